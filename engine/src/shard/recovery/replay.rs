//! Lays the journal over the slot files.
//!
//! Entries are whole images, so replay is idempotent, and it repairs any slot that a checkpoint
//! tore. A first pass finds the journal's end and the pages that it touches. If those do not fit
//! in the cache they are taken a cacheful at a time, with a pass over the journal for each.

use std::collections::BTreeMap;

use super::reader::{Found, Reader};
use super::{Evidence, Recovery, Verdict};
use crate::error::{DamageKind, Error, Result};
use crate::format::geometry::{Pages, SLAB_SLOTS, Span, slab_of};
use crate::format::journal::{JournalEntry, SlotWrite};
use crate::format::slot::{Head, Shape, Status};
use crate::format::{PAGE_BYTES, as_words};
use crate::ids::{CollectionId, PageNo, RecordNo};
use crate::memory::bitmap::Bitmap;
use crate::shard::ahead::BURST_OPS;
use crate::shard::inspect::Chunk;
use crate::shard::io::Io;
use crate::shard::table::{Table, Tables};

/// What the first pass found.
#[derive(Default)]
pub struct Survey {
    /// The first record not to replay, if there is anything to replay.
    end: Option<RecordNo>,
    touched: BTreeMap<CollectionId, Touched>,
}

impl Recovery {
    pub(super) fn survey(&mut self, evidence: &mut Evidence) -> Result<()> {
        // Two slabs; or in a salvage, all that a lost record could have filled.
        let leap_pages = if self.losses.are_accepted() { 8192 } else { 128 };
        let mut reader = Reader::new(&self.journals, &mut self.shard.io, &self.checkpoint)?;
        loop {
            let (place, witness, mut payload) = match reader.next()? {
                Found::Record { place, witness, payload } => (place, witness, payload),
                Found::Damage(damage) => {
                    self.losses.note(damage, None)?;
                    continue;
                }
                Found::End => break,
            };
            evidence.witnessed = evidence.witnessed.max(witness.committed);
            let mut is_sound = true;
            while is_sound && !payload.is_empty() {
                is_sound = match JournalEntry::take(&mut payload) {
                    None => false,
                    Some(JournalEntry::Batch(marker)) => evidence.add(marker),
                    Some(JournalEntry::Slot(write, image)) => {
                        match self.shard.tables.get(&write.collection) {
                            Some(table) => {
                                let fresh =
                                    || Touched { pages: Bitmap::default(), reach: table.extent() };
                                let touched =
                                    self.survey.touched.entry(table.id).or_insert_with(fresh);
                                touched.admit(table.shape, write, image, leap_pages)
                            }
                            // The collection has been dropped.
                            None => true,
                        }
                    }
                };
            }
            if !is_sound {
                self.losses.note(reader.damage(place, DamageKind::Malformed), None)?;
                break;
            }
            self.survey.end = Some(RecordNo(place.number.0 + 1));
            self.shard.port.counters.replayed_records.add(1);
        }
        evidence.end = reader.damage(reader.place, DamageKind::LostRecord);
        Ok(())
    }

    pub(super) fn replay(&mut self, verdict: Verdict) -> Result<()> {
        let Some(end) = self.survey.end else { return Ok(()) };
        let mut touched = std::mem::take(&mut self.survey.touched);
        let on_disk: BTreeMap<_, _> =
            self.shard.tables.values().map(|t| (t.id, t.extent())).collect();
        let is_read_only = self.shard.checkpointer.is_read_only();
        let room =
            if is_read_only { self.shard.limits.pages_max() } else { self.shard.cache.capacity() };
        let mut is_first = true;
        loop {
            for (&id, Touched { pages, .. }) in &mut touched {
                self.load_touched(id, pages, on_disk[&id], room)?;
            }
            let is_last = touched.values().all(|touched| touched.pages.count() == 0);
            if is_read_only && !is_last {
                return Err(Error::OutOfMemory(
                    "a read-only open has to hold all the pages that the journal changes; \
                     raise Config::memory_budget, or unless the store is damaged, open it once for writing"
                        .into(),
                ));
            }
            self.apply_journal(end, verdict, std::mem::take(&mut is_first))?;
            if is_last {
                return Ok(());
            }
            self.shard.drive_until(|shard| {
                shard.write_back.wanted = true;
                shard.write_back.is_idle() && shard.tables.values().all(|t| t.dirty.count() == 0)
            })?;
            for table in self.shard.tables.values_mut() {
                self.shard.cache.discard_from(table, PageNo(0));
            }
        }
    }

    /// Moves pages from `touched` into the cache until it holds `room`. They are not checked, as
    /// they may be torn; what replay makes of them is.
    fn load_touched(
        &mut self,
        id: CollectionId,
        touched: &mut Bitmap,
        on_disk: u32,
        room: usize,
    ) -> Result<()> {
        let table = self.shard.tables.get_mut(&id).expect("only known tables are surveyed");
        let (cache, io) = (&mut self.shard.cache, &mut self.shard.io);
        let run_pages = self.shard.limits.transfer_bytes / PAGE_BYTES;
        let chosen: Vec<_> =
            touched.within(0..usize::MAX).take(room.saturating_sub(cache.pages())).collect();
        // Reading across gaps is cheaper than many small reads.
        let runs = chosen.chunk_by(|a, b| a / run_pages == b / run_pages).map(|wanted| {
            (wanted, Pages { start: wanted[0] as u32, end: wanted[wanted.len() - 1] as u32 + 1 })
        });
        let (mut runs, mut coming) = (runs.peekable(), None);
        while let Some((wanted, pages)) = runs.next() {
            let start = |io: &mut Io, pages: Pages| {
                (pages.start < on_disk).then(|| table.start_read(io, pages)).flatten()
            };
            let pending = coming.take().or_else(|| start(io, pages));
            coming = runs.peek().and_then(|&(_, next)| start(io, next));
            let buffer = pending.map(|pending| io.finish_read(pending)).transpose()?;
            let chunk = buffer.as_ref().map(|buffer| Chunk { pages, words: as_words(buffer) });
            table.digests.resize(table.digests.len().max(pages.end as usize), 0);
            for page in wanted.iter().map(|&page| PageNo(page as u32)) {
                let contents = chunk.filter(|_| page.0 < on_disk).map(|chunk| chunk.page(page));
                cache.install(table, page, contents);
                table.dirty.insert(page.index());
                touched.remove(page.index());
            }
        }
        Ok(())
    }

    /// Copies the images that fall in cached pages. The first pass also does the bookkeeping.
    fn apply_journal(&mut self, end: RecordNo, verdict: Verdict, is_first: bool) -> Result<()> {
        let mut reader = Reader::new(&self.journals, &mut self.shard.io, &self.checkpoint)?;
        while reader.place.number < end {
            let mut payload = match reader.next()? {
                Found::Record { payload, .. } => payload,
                // The survey has accepted it.
                Found::Damage(_) if self.losses.are_accepted() => continue,
                Found::Damage(_) | Found::End => {
                    return Err(reader.damage(reader.place, DamageKind::LostRecord).into());
                }
            };
            let mut ahead = payload;
            while let Some(entry) = JournalEntry::take(&mut payload) {
                if ahead.len() > payload.len() {
                    prefetch_burst(&self.shard.tables, &mut ahead);
                }
                if matches!(entry, JournalEntry::Batch(marker) if marker.id > verdict.last) {
                    return Ok(());
                }
                if is_first {
                    self.shard.pipeline.count_replayed();
                }
                match entry {
                    JournalEntry::Batch(marker) => self.shard.publisher.last_batch = marker.id,
                    JournalEntry::Slot(write, image) => {
                        let Some(table) = self.shard.tables.get_mut(&write.collection) else {
                            continue;
                        };
                        let span = table.shape.span(write.slot, write.slot_words.into());
                        table.shared.pages.copy_in(span.start, image);
                        if is_first {
                            let slabs = self.slab_words.entry(table.id).or_default();
                            slabs.resize(slabs.len().max(slab_of(write.slot) + 1), 0);
                            slabs[slab_of(write.slot)] = write.slot_words;
                            table.account_replayed(write, span, Head(image[0]));
                        }
                    }
                }
            }
        }
        Ok(())
    }
}

fn prefetch_burst(tables: &Tables, payload: &mut &[u64]) {
    for entry in std::iter::from_fn(|| JournalEntry::take(payload)).take(BURST_OPS) {
        if let JournalEntry::Slot(write, _) = entry
            && let Some(table) = tables.get(&write.collection)
        {
            table.shared.pages.prefetch(table.shape.span(write.slot, write.slot_words.into()));
        }
    }
}

impl Table {
    #[inline]
    fn account_replayed(&mut self, write: SlotWrite, span: Span, head: Head) {
        match head.status() {
            Status::Occupied => self.occupied.insert(write.slot.index()),
            _ => self.occupied.remove(write.slot.index()),
        }
        self.digests.resize(self.digests.len().max(span.pages().end as usize), 0);
        let digest = &mut self.digests[span.first_page().index()];
        *digest = digest.wrapping_add(write.digest_delta);
    }
}

/// The pages of one table that the journal writes to.
struct Touched {
    pages: Bitmap,
    /// The end of the pages that have been in use.
    reach: u32,
}

impl Touched {
    /// Returns `false` for an entry that no shard could have written. Slots are taken lowest
    /// first, so one is never far beyond all before it; that bounds what a forgery can allocate.
    #[inline]
    fn admit(&mut self, shape: Shape, write: SlotWrite, image: &[u64], leap_pages: u32) -> bool {
        let slot_words = usize::from(write.slot_words);
        let fits = shape.allows_slot_words(slot_words)
            && (shape.fixed_words().unwrap_or(0)..=slot_words).contains(&image.len())
            && write.slot.index() % SLAB_SLOTS < shape.slab_capacity(slot_words)
            && slab_of(write.slot) < shape.slabs_max()
            && Head(image[0]).status() != Status::Busy;
        let pages =
            fits.then(|| Span { words: image.len(), ..shape.span(write.slot, slot_words) }.pages());
        let Some(pages) = pages.filter(|pages| pages.start <= self.reach + leap_pages) else {
            return false;
        };
        self.reach = self.reach.max(pages.end);
        pages.iter().for_each(|page| self.pages.insert(page.index()));
        true
    }
}
