//! A table together with the cache, for finding keys and for holding on to slots and pages.

use std::ops::Deref;

use smallvec::SmallVec;

use super::blobs::Blobs;
use super::cache::Cache;
use super::slot_file::SlotFile;
use super::table::Table;
use crate::format::PAGE_WORDS;
use crate::format::geometry::{Pages, Span, slab_of};
use crate::format::slot::{Record, Stored};
use crate::ids::{KeyHash, PageNo, SlotId};
use crate::link::request::Fetched;
use crate::memory::bitmap::Bitmap;
use crate::memory::ordered::KeyBytes;
use crate::memory::pages::{CachedSlot, Touch};

pub struct TableMut<'a> {
    pub(super) table: &'a mut Table,
    pub(super) cache: &'a mut Cache,
    /// Room for any one slot.
    pub(super) scratch: &'a mut [u64],
}

impl Deref for TableMut<'_> {
    type Target = Table;

    #[inline(always)]
    fn deref(&self) -> &Table {
        self.table
    }
}

impl<'a> TableMut<'a> {
    /// The key's slot, which is then in memory; or a span that has to be loaded first.
    #[inline(always)]
    pub fn find(
        &mut self,
        key: &[u8],
        hash: KeyHash,
    ) -> Result<Option<(SlotId, CachedSlot)>, Span> {
        self.table.find_in(&self.table.shared.index, key, hash, self.scratch)
    }

    /// What is in an occupied slot that is in memory.
    pub fn record(&mut self, slot: SlotId) -> Record<'_> {
        self.table.read(slot, self.scratch)
    }

    /// The value in such a slot.
    pub fn value(&mut self, slot: SlotId) -> Fetched {
        let value = self.table.read(slot, self.scratch).value;
        fetch(&mut self.table.blobs, value)
    }

    pub fn entry(&mut self, slot: SlotId) -> (KeyBytes, Fetched) {
        let record = self.table.read(slot, self.scratch);
        (KeyBytes::from_slice(record.key), fetch(&mut self.table.blobs, record.value))
    }

    /// Makes a value fit to leave the shard: copies it, or leases its blob.
    pub fn fetch(&mut self, value: Stored<'_>) -> Fetched {
        fetch(&mut self.table.blobs, value)
    }

    /// Only variable collections have blobs.
    pub fn into_blobs(self) -> Option<&'a mut Blobs> {
        self.table.blobs.as_mut()
    }

    pub fn file_mut(&mut self) -> &mut SlotFile {
        &mut self.table.file
    }

    /// The slot that a new key of this size would get, unless the file is at its limit.
    #[inline]
    pub fn lowest_free(&mut self, slot_words: usize) -> Option<SlotId> {
        let slot = self.allocator.lowest_free(slot_words)?;
        if self.shared.slab_words(self.shape, slab_of(slot)) != slot_words {
            self.shared.set_slab_words(slab_of(slot), slot_words);
        }
        Some(slot)
    }

    /// Sets aside the slot that [`Self::lowest_free`] has just returned.
    #[inline]
    pub fn take(&mut self, slot: SlotId, slot_words: usize) {
        self.table.allocator.take(slot, slot_words);
    }

    /// Undoes [`Self::take`].
    pub fn give_back(&mut self, slot: SlotId) {
        self.table.allocator.release(slot);
    }

    #[inline(always)]
    pub fn pin(&mut self, cached: CachedSlot) {
        self.cache.add_slot_pins(self.table, cached, 1);
    }

    #[inline(always)]
    pub fn unpin(&mut self, cached: CachedSlot) {
        self.cache.add_slot_pins(self.table, cached, -1);
    }

    /// Marks as clean the next run of dirty pages from `from`, and pins it: it has to stay in memory
    /// until it has been written.
    pub fn pin_dirty_run(&mut self, from: PageNo, pages_max: usize) -> Option<Pages> {
        let run = self.table.file.take_dirty_run(from, pages_max)?;
        self.cache.add_pins(self.table, run, 1);
        Some(run)
    }

    pub fn unpin_run(&mut self, run: Pages) {
        self.cache.add_pins(self.table, run, -1);
    }

    /// Copies those of `pages` that are in memory to their places in `words`.
    pub fn copy_cached(&self, pages: Pages, words: &mut [u64]) {
        for (page, copy) in pages.iter().zip(words.chunks_mut(PAGE_WORDS)) {
            if let Some(frame) = self.shared.pages.frame_of(page, Touch::Pass) {
                self.shared.pages.arena.copy_out(frame, copy);
            }
        }
    }

    /// Makes due again every page that a failed sync may have dropped: those that it `covered`,
    /// and those written since it began. Returns `false` if one of them has left memory.
    pub fn redo_writes(&mut self, covered: &Bitmap) -> bool {
        let (in_use, unsynced) = (0..self.extent() as usize, self.file.unsynced().clone());
        for page in covered.within(in_use.clone()).chain(unsynced.within(in_use)) {
            if !self.is_cached(PageNo(page as u32)) {
                return false;
            }
            self.table.file.mark_due_again(PageNo(page as u32));
        }
        true
    }
}

pub(super) fn fetch(blobs: &mut Option<Blobs>, value: Stored<'_>) -> Fetched {
    match value {
        Stored::Inline(bytes) => Fetched::Inline(SmallVec::from_slice(bytes)),
        Stored::Blob(blob) => {
            Fetched::Blob(blobs.as_mut().expect("only variable collections have blobs").lease(blob))
        }
    }
}
