//! What recovery, and nothing else, may do to a table.
//!
//! It takes a table through four stages: the bitmap and digests of a checkpoint; the journal's
//! images laid over its pages; a layout that has been checked; and the indexes. The table's
//! invariants hold only after [`TableMut::finish_restoring`].

use super::allocator::Allocator;
use super::inspect::Chunk;
use super::set::Tables;
use super::table::Table;
use super::table_mut::TableMut;
use crate::error::Result;
use crate::format::geometry::{Pages, SLAB_SLOTS};
use crate::format::journal::SlotWrite;
use crate::format::slot::{Head, Record, Shape, Status};
use crate::format::{PAGE_BYTES, PAGE_WORDS};
use crate::ids::{PageNo, SlotId};
use crate::memory::bitmap::Bitmap;
use crate::memory::index::Tag;
use crate::shard::io::{Io, PendingRead};

/// By chance alone, no tag is shared by this many keys.
const TAG_SHARERS_MAX: usize = 16;

impl Tables {
    /// Empties the cache, which has to be clean.
    pub fn drop_cache(&mut self) {
        self.cache.discard(|(id, _)| Some(&self.by_id[&id]));
    }
}

impl Table {
    /// There is no read if a salvage has found no file, which then reads as zeros.
    pub fn start_read(&self, io: &mut Io, pages: Pages) -> Option<PendingRead> {
        let file = self.file.attached();
        (!file.file.is_missing()).then(|| io.start_read(file, pages.file_offset(), pages.bytes()))
    }

    pub fn prefetch_write(&self, write: SlotWrite) {
        self.shared.pages.prefetch(self.shape.span(write.slot, write.slot_words.into()));
    }

    pub fn prefetch_tag(&self, tag: Tag) {
        self.shared.index.prefetch(&self.shared.pages.arena, tag);
    }

    /// The occupied slots that start in `page`.
    pub fn starting_in(&self, page: PageNo) -> impl Iterator<Item = SlotId> {
        self.occupied_in(Pages::one(page)).filter(move |&slot| self.span(slot).first_page() == page)
    }

    /// Whether its slots matter to more than the hash index.
    pub fn needs_records(&self) -> bool {
        self.tree.is_some() || self.blobs.is_some() || self.is_expiring()
    }
}

impl TableMut<'_> {
    pub fn measure_file(&mut self) -> Result<()> {
        // XFS wants free space for all of a range that it is asked for, even if it has it already.
        let bytes = self.file.attached().file.size()? / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        self.table.file.set_allocated_bytes(bytes);
        Ok(())
    }

    pub fn restore_checkpoint(&mut self, occupied: Bitmap, digests: Vec<u32>) {
        (self.table.occupied, self.table.digests) = (occupied, digests);
    }

    /// Caches a page that replay is about to change. It is not checked, since it may be torn.
    pub fn install_for_replay(&mut self, page: PageNo, contents: Option<&[u64]>) {
        self.extend_to(page.0 + 1);
        self.cache.install(self.table, page, contents);
        self.table.file.mark_dirty(page);
    }

    /// Copies as much of a journal entry's image as falls in cached pages.
    #[inline]
    pub fn replay_image(&mut self, write: SlotWrite, image: &[u64]) {
        let span = self.shape.span(write.slot, write.slot_words.into());
        self.shared.pages.copy_in(span.start, image);
    }

    /// Brings the bitmap and the digests up to a journal entry. Call this once for each.
    #[inline]
    pub fn replay_bookkeeping(&mut self, write: SlotWrite, head: Head) {
        match head.status() {
            Status::Occupied => self.table.occupied.insert(write.slot.index()),
            _ => self.table.occupied.remove(write.slot.index()),
        }
        let span = self.shape.span(write.slot, write.slot_words.into());
        self.extend_to(span.pages().end);
        let digest = &mut self.table.digests[span.first_page().index()];
        *digest = digest.wrapping_add(write.digest_delta);
    }

    /// Call this once for each clear in the journal.
    pub fn replay_clear(&mut self) {
        self.table.occupied = Bitmap::default();
        self.table.digests.fill(0);
    }

    #[inline]
    fn extend_to(&mut self, pages: u32) {
        self.table.digests.resize(self.extent().max(pages) as usize, 0);
    }

    /// Gives each slab that is in use its slot size. An occupied slot that would then have no place
    /// in the file is left out, if `on_misplaced` allows.
    pub fn restore_layout(
        &mut self,
        slab_words: &[u16],
        mut on_misplaced: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        let (shape, mut end) = (self.shape, usize::MAX);
        while let Some(last) = self.occupied.last_before(end) {
            let (slab, slot) = (last / SLAB_SLOTS, SlotId(last as u32));
            let words = slab_words.get(slab).map_or(0, |&words| usize::from(words));
            if slab < shape.slabs_max()
                && shape.allows_slot_words(words)
                && last % SLAB_SLOTS < shape.slab_capacity(words)
                && shape.span(slot, words).first_page().0 < self.extent()
            {
                self.extend_to(shape.span(slot, words).pages().end);
                if shape == Shape::Variable {
                    self.shared.set_slab_words(slab, words);
                }
                end = slab * SLAB_SLOTS;
            } else {
                on_misplaced()?;
                self.table.occupied.remove(last);
                end = last;
            }
        }
        Ok(())
    }

    /// Gives the hash index its final size at once, if that fits `bytes_max`.
    pub fn reserve_index(&mut self, bytes_max: usize) {
        let Table { index, shared, occupied, .. } = &mut *self.table;
        index.reserve(&shared.index, self.cache.frames_mut(), occupied.count(), bytes_max);
    }

    /// Adds a slot of `chunk` to the hash index, unless its key seems to be there already. Slots
    /// that are on disk are not read to find out.
    #[inline]
    pub fn index_slot(&mut self, chunk: Chunk<'_>, tag: Tag, slot: SlotId) -> bool {
        let table = &mut *self.table;
        let key_in = |slot| Some(table.shape.decode(chunk.slot(table.span(slot))?)?.key);
        let others = table.shared.index.candidates(&table.shared.pages.arena, tag);
        let is_duplicate = others.enumerate().any(|(count, other)| {
            let cached = table.cached(other).is_ok().then(|| table.read(other, self.scratch).key);
            count >= TAG_SHARERS_MAX || key_in(other).or(cached) == key_in(slot)
        });
        if !is_duplicate {
            table.index.insert(&table.shared.index, self.cache.frames_mut(), tag, slot);
        }
        !is_duplicate
    }

    /// Adds entries to the table's tree and to its deadlines, if it has those.
    pub fn order_keys(&mut self, burst: &[(SlotId, Record<'_>)]) {
        if let Some(deadlines) = &mut self.table.deadlines {
            burst.iter().for_each(|(slot, record)| deadlines.add(record.value.deadline(), *slot));
        }
        if let Some(tree) = &self.tree {
            tree.prefetch(burst.iter().map(|(_, record)| record.key));
            burst.iter().for_each(|(slot, record)| self.table.add_to_tree(record.key, *slot));
        }
    }

    /// Keeps the pages of a checked `chunk` that hold slots, while the cache has room.
    pub fn keep_pages(&mut self, chunk: Chunk<'_>) {
        for page in chunk.pages.iter() {
            if self.cache.page_count() < self.cache.capacity()
                && !self.is_cached(page)
                && self.occupied_in(Pages::one(page)).next().is_some()
            {
                self.cache.install(self.table, page, Some(chunk.page(page)));
            }
        }
    }

    /// Leaves a damaged slot out of a salvage.
    pub fn excise(&mut self, slot: SlotId) {
        self.table.occupied.remove(slot.index());
    }

    /// Makes the digests agree with the slots that a salvage has kept.
    pub fn recount_digests(&mut self, chunk: Chunk<'_>, pages: Pages) {
        for page in pages.iter() {
            let head = |slot| Head(chunk.page(page)[self.span(slot).start as usize % PAGE_WORDS]);
            let digests = self.starting_in(page).map(|slot| head(slot).digest());
            self.table.digests[page.index()] = digests.fold(0, u32::wrapping_add);
        }
    }

    pub fn finish_restoring(&mut self, slab_words: &[u16]) {
        self.table.allocator = Allocator::new(self.shape, self.occupied.clone(), slab_words);
        self.table.publish_summary();
    }
}
