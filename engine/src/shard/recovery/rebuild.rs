//! Reads every occupied slot once, checks it, and builds what lives only in memory: the indexes,
//! the allocator and the blob file's free space. Pages stay in the cache while there is room.

use pinslot_ring::Buffer;

use super::{DamageReport, Recovery};
use crate::error::{DamageKind, Result};
use crate::format::geometry::{Pages, SLAB_SLOTS};
use crate::format::routing::Router;
use crate::format::slot::{BlobRef, Head, Shape, Stored};
use crate::format::{PAGE_BYTES, PAGE_WORDS, as_words, as_words_mut};
use crate::ids::{CollectionId, PageNo, SlotId};
use crate::memory::index::Tag;
use crate::memory::pages::Touch;
use crate::shard::ahead::BURST_OPS;
use crate::shard::allocator::Allocator;
use crate::shard::inspect::{Chunk, Flaw, Stretch};
use crate::shard::io::{Io, PendingRead};
use crate::shard::table::Table;

const TAG_SHARERS_MAX: usize = 16;

impl Recovery {
    pub(super) fn rebuild(&mut self, id: CollectionId) -> Result<()> {
        let slab_words = self.slab_words.remove(&id).unwrap_or_default();
        let mut table = self.shard.tables.remove(&id).expect("it is one of the shard's");
        self.check_layout(&mut table, &slab_words)?;

        let index_room = self.index_room().unwrap_or(0);
        let (index, frames) = (&table.shared.index, &mut self.shard.cache.frames);
        table.index.reserve(index, frames, table.occupied.count(), index_room);

        let (mut blobs, mut coming) = (Vec::new(), self.start_stretch(&table, SlotId(0)));
        while let Some((stretch, pending)) = coming {
            coming = self.start_stretch(&table, stretch.next);
            let buffer = self.finish_stretch(&table, stretch.whole, pending)?;
            let chunk = Chunk { pages: stretch.whole, words: as_words(&buffer) };
            self.index_stretch(&mut table, chunk, stretch, &mut blobs)?;
            for page in stretch.whole.iter().filter(|&page| !table.shared.pages.holds(page)) {
                if self.shard.cache.pages() < self.shard.cache.capacity() {
                    self.shard.cache.install(&table, page, Some(chunk.page(page)));
                }
            }
            self.index_room().ok_or_else(|| self.shard.index_full_error())?;
        }
        self.place_blobs(&mut table, blobs)?;
        table.allocator = Allocator::new(table.shape, table.occupied.clone(), &slab_words);
        table.publish_summary();
        self.shard.tables.insert(id, table);
        Ok(())
    }

    /// Makes sure that every occupied slot has a place in the file, before anything relies on it.
    fn check_layout(&mut self, table: &mut Table, slab_words: &[u16]) -> Result<()> {
        let mut end = usize::MAX;
        while let Some(last) = table.occupied.last_before(end) {
            let (slab, shape) = (last / SLAB_SLOTS, table.shape);
            let words = slab_words.get(slab).map_or(0, |&words| usize::from(words));
            if slab < shape.slabs_max()
                && shape.allows_slot_words(words)
                && last % SLAB_SLOTS < shape.slab_capacity(words)
                && shape.span(SlotId(last as u32), words).first_page().0 < table.extent()
            {
                let pages = shape.span(SlotId(last as u32), words).pages().end;
                table.digests.resize(table.digests.len().max(pages as usize), 0);
                if shape == Shape::Variable {
                    table.shared.set_slab_words(slab, words);
                }
                end = slab * SLAB_SLOTS;
            } else {
                self.losses.note(self.checkpoint_damage.clone(), Some(table.id))?;
                table.occupied.remove(last);
                end = last;
            }
        }
        Ok(())
    }

    /// The bytes that indexes may still take, unless they are over their limit.
    fn index_room(&self) -> Option<usize> {
        let used = self.shard.index_bytes();
        self.shard.limits.index_bytes_at_open_max().checked_sub(used)
    }

    /// Chooses the next stretch, and starts to read it unless replay has left it all in memory.
    fn start_stretch(
        &mut self,
        table: &Table,
        from: SlotId,
    ) -> Option<(Stretch, Option<PendingRead>)> {
        // With the pages that its last slot runs on into, it is to fit one of the ring's buffers.
        let transfer_pages = self.shard.limits.transfer_bytes / PAGE_BYTES;
        let pages = transfer_pages.saturating_sub(table.shape.slot_pages_max());
        let stretch = table.stretch(from, pages.max(transfer_pages / 2))?;
        let is_resident = stretch.whole.iter().all(|page| table.shared.pages.holds(page));
        let start = || table.start_read(&mut self.shard.io, stretch.whole);
        Some((stretch, (!is_resident).then(start).flatten()))
    }

    /// Pages that replay has changed come from memory, and the rest from the file.
    fn finish_stretch(
        &mut self,
        table: &Table,
        pages: Pages,
        pending: Option<PendingRead>,
    ) -> Result<Buffer> {
        let was_read = pending.is_some();
        let mut buffer = match pending {
            Some(pending) => self.shard.io.finish_read(pending)?,
            None => self.shard.io.buffer(pages.bytes()),
        };
        for (page, copy) in pages.iter().zip(as_words_mut(&mut buffer).chunks_mut(PAGE_WORDS)) {
            match table.shared.pages.frame_of(page, Touch::Pass) {
                Some(frame) => self.shard.cache.frames.arena.copy_out(frame, copy),
                None if was_read => {}
                None => copy.fill(0),
            }
        }
        Ok(buffer)
    }

    fn index_stretch(
        &mut self,
        table: &mut Table,
        chunk: Chunk<'_>,
        stretch: Stretch,
        blobs: &mut Vec<BlobRef>,
    ) -> Result<()> {
        let shard_count = self.shard.coordinator.shard_count() as u8;
        let router = Router { shard_count, prefix_bits: table.schema.prefix_bits };
        let (mut found, mut strays) = (Vec::new(), Vec::new());
        let flaws = table.inspect(chunk, stretch.own, |slot, record| {
            found.push((Tag::of(self.seed.hash(record.key)), slot));
            strays.extend(
                (router.shard_of(record.key) != self.shard.port.id).then_some(Flaw::Stray(slot)),
            );
        });
        flaws.into_iter().chain(strays).try_for_each(|flaw| self.excise(table, chunk, flaw))?;
        for burst in found.chunks(BURST_OPS) {
            let arena = &self.shard.cache.frames.arena;
            burst.iter().for_each(|&(tag, _)| table.shared.index.prefetch(arena, tag));
            for &(tag, slot) in burst {
                if !table.occupied.contains(slot.index()) {
                    continue;
                } else if table.is_duplicate(chunk, tag, slot, &mut self.shard.scratch) {
                    self.excise(table, chunk, Flaw::Stray(slot))?;
                } else {
                    table.index.insert(
                        &table.shared.index,
                        &mut self.shard.cache.frames,
                        tag,
                        slot,
                    );
                }
            }
        }
        if self.losses.are_accepted() {
            table.recount_digests(chunk, stretch.own);
            found.retain(|(_, slot)| table.occupied.contains(slot.index()));
        }
        if table.tree.is_none() && table.blobs.is_none() {
            return Ok(());
        }
        let record = |&(_, slot): &(Tag, SlotId)| {
            let record = chunk.slot(table.span(slot)).and_then(|image| table.shape.decode(image));
            (slot, record.expect("it passed inspection"))
        };
        let records: Vec<_> = found.iter().map(record).collect();
        for burst in records.chunks(BURST_OPS) {
            if let Some(tree) = &table.tree {
                tree.prefetch(burst.iter().map(|(_, record)| record.key));
                burst.iter().for_each(|(slot, record)| table.add_to_tree(record.key, *slot));
            }
            for (_, record) in burst {
                if let Stored::Blob(blob) = record.value {
                    blobs.push(blob);
                }
            }
        }
        Ok(())
    }

    /// Stops at a flaw or, in a salvage, leaves out the slots that it puts in doubt.
    fn excise(&mut self, table: &mut Table, chunk: Chunk<'_>, flaw: Flaw) -> Result<()> {
        let slots: Vec<_> = match flaw {
            Flaw::Slot(slot) | Flaw::Stray(slot) => vec![slot],
            Flaw::Page(page) => table.starting_in(page).collect(),
        };
        let whole = |&slot: &SlotId| {
            let record =
                table.shape.decode_checked(table.crc_seed, slot, chunk.slot(table.span(slot))?)?;
            let Stored::Inline(value) = record.value else { return None };
            Some((record.key.to_vec(), value.to_vec()))
        };
        let doubtful = slots.iter().filter_map(whole).collect();
        self.losses.accept(DamageReport {
            damage: table.damage(flaw),
            collection: Some(table.id),
            doubtful,
        })?;
        slots.into_iter().for_each(|slot| table.occupied.remove(slot.index()));
        Ok(())
    }

    fn place_blobs(&mut self, table: &mut Table, mut placed: Vec<BlobRef>) -> Result<()> {
        // A salvage writes nothing, and finds out about each blob when it reads it.
        let Some(blobs) = table.blobs.as_mut().filter(|_| !self.losses.are_accepted()) else {
            return Ok(());
        };
        placed.sort_unstable_by_key(|blob| blob.offset.get());
        let size = blobs.file.file.size()?;
        for blob in placed {
            if !blobs.extents.take_above(blob.offset.get(), blob.padded_bytes()) {
                return Err(blobs
                    .file
                    .file
                    .damage(blob.offset.get(), DamageKind::Malformed)
                    .into());
            }
        }
        if blobs.extents.end() > size {
            return Err(blobs.file.file.damage(size, DamageKind::Truncated).into());
        }
        Ok(())
    }
}

impl Table {
    /// There is no read if a salvage has found no file, which then reads as zeros.
    pub(super) fn start_read(&self, io: &mut Io, pages: Pages) -> Option<PendingRead> {
        (!self.slots.file.is_missing())
            .then(|| io.start_read(&self.slots, pages.file_offset(), pages.bytes()))
    }

    /// Whether the key in `slot` is in the index already. Slots that are on disk are not read to
    /// find out, but by chance alone no tag is shared by many.
    #[inline]
    fn is_duplicate(&self, chunk: Chunk<'_>, tag: Tag, slot: SlotId, scratch: &mut [u64]) -> bool {
        let key_in = |slot| Some(self.shape.decode(chunk.slot(self.span(slot))?)?.key);
        self.shared.index.candidates(&self.shared.pages.arena, tag).enumerate().any(
            |(count, other)| {
                let shared = self.cached(other).is_ok().then(|| self.read(other, scratch).key);
                count >= TAG_SHARERS_MAX || key_in(other).or(shared) == key_in(slot)
            },
        )
    }

    fn starting_in(&self, page: PageNo) -> impl Iterator<Item = SlotId> {
        self.occupied_in(Pages::one(page)).filter(move |&slot| self.span(slot).first_page() == page)
    }

    /// Makes the digests agree with the slots that a salvage has kept.
    fn recount_digests(&mut self, chunk: Chunk<'_>, pages: Pages) {
        for page in pages.iter() {
            let head = |slot| Head(chunk.page(page)[self.span(slot).start as usize % PAGE_WORDS]);
            let digest = self
                .starting_in(page)
                .fold(0u32, |sum, slot| sum.wrapping_add(head(slot).digest()));
            self.digests[page.index()] = digest;
        }
    }
}
