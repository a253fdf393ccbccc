//! Reads every occupied slot once, checks it, and builds what lives only in memory: the indexes,
//! the allocator and the blob file's free space. Pages stay in the cache while there is room.

use pinslot_ring::Buffer;

use super::loss::{DamageReport, Losses};
use crate::error::{Damage, Result};
use crate::format::geometry::Pages;
use crate::format::routing::Router;
use crate::format::slot::{BlobRef, Stored};
use crate::format::{PAGE_BYTES, as_words, as_words_mut};
use crate::ids::{CollectionId, HashSeed, SlotId};
use crate::memory::index::Tag;
use crate::shard::context::Context;
use crate::shard::io::PendingRead;
use crate::shard::tables::{BURST_OPS, Chunk, Flaw, Stretch, Table, TableMut, Tables};

pub struct Rebuild<'a> {
    cx: &'a mut Context,
    losses: &'a mut Losses,
    seed: HashSeed,
    checkpoint_damage: &'a Damage,
}

impl<'a> Rebuild<'a> {
    pub fn new(
        cx: &'a mut Context,
        losses: &'a mut Losses,
        seed: HashSeed,
        checkpoint_damage: &'a Damage,
    ) -> Self {
        Self { cx, losses, seed, checkpoint_damage }
    }

    pub fn table(
        &mut self,
        tables: &mut Tables,
        id: CollectionId,
        slab_words: &[u16],
    ) -> Result<()> {
        const KNOWN: &str = "it is one of the shard's";
        let room = self.cx.limits.index_bytes_tolerated().saturating_sub(hash_bytes(tables));
        let mut table = tables.get_mut(id).expect(KNOWN);
        table.restore_layout(slab_words, || {
            self.losses.note(self.checkpoint_damage.clone(), Some(id))
        })?;
        table.reserve_index(room);

        let (mut blobs, mut coming) = (Vec::new(), self.start_stretch(&table, SlotId(0)));
        while let Some((stretch, pending)) = coming {
            // The cache gives way as the indexes grow.
            self.cx.budget.update();
            tables.follow_budget(self.cx);
            let mut table = tables.get_mut(id).expect(KNOWN);
            coming = self.start_stretch(&table, stretch.next);
            let buffer = self.finish_stretch(&table, stretch.whole, pending)?;
            let chunk = Chunk { pages: stretch.whole, words: as_words(&buffer) };
            self.index_stretch(&mut table, chunk, stretch, &mut blobs)?;
            table.keep_pages(chunk);
            self.check_index_limit(tables)?;
        }
        let mut table = tables.get_mut(id).expect(KNOWN);
        table.finish_restoring(slab_words);
        let Some(space) = table.into_blobs() else { return Ok(()) };
        blobs.iter().for_each(|&blob| space.reference(blob));
        // A salvage writes nothing, and finds out about each blob when it reads it.
        if self.losses.are_accepted() { Ok(()) } else { space.restore(blobs) }
    }

    /// What indexes take depends on the seed and on the order of the keys, so they may come out
    /// larger than when they were written. Keys that could fit the limit are therefore never refused.
    fn check_index_limit(&self, tables: &Tables) -> Result<()> {
        // What follows visits every table, so it is left until the indexes are over their limit.
        if self.cx.budget.has_index_room(0) {
            return Ok(());
        }
        let (limits, least) = (&self.cx.limits, tables.index_bytes_min());
        if least.hash + least.tree > limits.index_bytes_at_open_max
            && hash_bytes(tables) + least.tree > limits.index_bytes_tolerated()
        {
            return Err(self.cx.budget.index_full());
        }
        Ok(())
    }

    /// Chooses the next stretch, and starts to read it unless replay has left it all in memory.
    fn start_stretch(
        &mut self,
        table: &Table,
        from: SlotId,
    ) -> Option<(Stretch, Option<PendingRead>)> {
        // With the pages that its last slot runs on into, it is to fit one of the ring's buffers.
        let transfer_pages = self.cx.limits.transfer_pages();
        let pages = transfer_pages.saturating_sub(table.shape().slot_pages_max());
        let stretch = table.stretch(from, pages.max(transfer_pages / 2))?;
        // Unlike a clean page, a dirty one cannot be evicted before it is wanted.
        let is_replayed = stretch.whole.iter().all(|page| table.file().is_dirty(page));
        let start = || table.start_read(&mut self.cx.io, stretch.whole);
        Some((stretch, (!is_replayed).then(start).flatten()))
    }

    /// Pages that replay has changed come from memory, and the rest from the file.
    fn finish_stretch(
        &mut self,
        table: &TableMut<'_>,
        pages: Pages,
        pending: Option<PendingRead>,
    ) -> Result<Buffer> {
        let mut buffer = match pending {
            Some(pending) => self.cx.io.finish_read(pending)?,
            None => {
                let mut buffer = self.cx.io.buffer(pages.bytes());
                if !pages.iter().all(|page| table.is_cached(page)) {
                    buffer.fill(0);
                }
                buffer
            }
        };
        table.copy_cached(pages, as_words_mut(&mut buffer));
        Ok(buffer)
    }

    fn index_stretch(
        &mut self,
        table: &mut TableMut<'_>,
        chunk: Chunk<'_>,
        stretch: Stretch,
        blobs: &mut Vec<BlobRef>,
    ) -> Result<()> {
        let (shard_count, prefix_bits) = (self.cx.limits.shard_count, table.schema().prefix_bits);
        let router = Router { shard_count, prefix_bits };
        let (mut found, mut strays) = (Vec::new(), Vec::new());
        let flaws = table.inspect(chunk, stretch.own, |slot, record| {
            found.push((Tag::of(self.seed.hash(record.key)), slot));
            strays.extend(
                (router.shard_of(record.key) != self.cx.port.id).then_some(Flaw::Stray(slot)),
            );
        });
        flaws.into_iter().chain(strays).try_for_each(|flaw| self.excise(table, chunk, flaw))?;
        for burst in found.chunks(BURST_OPS) {
            burst.iter().for_each(|&(tag, _)| table.prefetch_tag(tag));
            for &(tag, slot) in burst {
                if table.is_occupied(slot) && !table.index_slot(chunk, tag, slot) {
                    self.excise(table, chunk, Flaw::Stray(slot))?;
                }
            }
        }
        if self.losses.are_accepted() {
            table.recount_digests(chunk, stretch.own);
            found.retain(|&(_, slot)| table.is_occupied(slot));
        }
        if table.needs_records() {
            let record = |&(_, slot): &(Tag, SlotId)| {
                let record = chunk.slot(table.span(slot)).and_then(|it| table.shape().decode(it));
                (slot, record.expect("it passed inspection"))
            };
            let records: Vec<_> = found.iter().map(record).collect();
            records.chunks(BURST_OPS).for_each(|burst| table.order_keys(burst));
            blobs.extend(records.iter().filter_map(|(_, record)| match record.value {
                Stored::Blob(blob) => Some(blob),
                Stored::Inline(_) => None,
            }));
        }
        Ok(())
    }

    /// Stops at a flaw or, in a salvage, leaves out the slots that it puts in doubt.
    fn excise(&mut self, table: &mut TableMut<'_>, chunk: Chunk<'_>, flaw: Flaw) -> Result<()> {
        let slots: Vec<_> = match flaw {
            Flaw::Slot(slot) | Flaw::Stray(slot) => vec![slot],
            Flaw::Page(page) => table.starting_in(page).collect(),
        };
        let whole = |&slot: &SlotId| {
            let record = table.shape().decode_checked(
                table.crc_seed(),
                slot,
                chunk.slot(table.span(slot))?,
            )?;
            let Stored::Inline(value) = record.value else { return None };
            Some((record.key.to_vec(), value.to_vec()))
        };
        let doubtful = slots.iter().filter_map(whole).collect();
        let (damage, collection) = (table.damage(flaw), Some(table.id()));
        self.losses.accept(DamageReport { damage, collection, doubtful })?;
        slots.into_iter().for_each(|slot| table.excise(slot));
        Ok(())
    }
}

fn hash_bytes(tables: &Tables) -> usize {
    tables.cache().index_frames() * PAGE_BYTES
}
