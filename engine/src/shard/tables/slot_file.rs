//! A table's slot file, and how each of its pages stands against the copy in memory.

use crate::error::Result;
use crate::format::PAGE_BYTES;
use crate::format::geometry::{Pages, Span, file_bytes};
use crate::ids::PageNo;
use crate::memory::bitmap::Bitmap;
use crate::shard::io::Attached;

pub struct SlotFile {
    attached: Attached,
    /// How much of it has had space set aside.
    allocated_bytes: u64,
    /// The pages that are newer in memory than on disk.
    dirty: Bitmap,
    /// The dirty pages that the checkpoint under way is waiting for.
    due: Bitmap,
    /// The pages that have been written since the last sync began.
    unsynced: Bitmap,
    /// The pages that have held no slot since the checkpoint under way began, for it to punch out.
    vacant: Bitmap,
    /// The pages that have been punched out, and have held no slot since.
    holes: Bitmap,
}

impl SlotFile {
    pub(super) fn new(attached: Attached) -> Self {
        let (allocated_bytes, dirty, due, unsynced, vacant, holes) = Default::default();
        Self { attached, allocated_bytes, dirty, due, unsynced, vacant, holes }
    }

    pub fn attached(&self) -> &Attached {
        &self.attached
    }

    pub fn allocated_bytes(&self) -> u64 {
        self.allocated_bytes
    }

    pub fn set_allocated_bytes(&mut self, bytes: u64) {
        self.allocated_bytes = bytes;
    }

    #[inline]
    pub fn is_dirty(&self, page: PageNo) -> bool {
        self.dirty.contains(page.index())
    }

    pub fn dirty_pages(&self) -> usize {
        self.dirty.count()
    }

    pub fn due_pages(&self) -> usize {
        self.due.count()
    }

    #[inline(always)]
    pub(super) fn mark_dirty(&mut self, page: PageNo) {
        self.dirty.insert(page.index());
    }

    /// Makes a checkpoint wait for all the pages that are dirty now.
    pub fn mark_due(&mut self) {
        self.due = self.dirty.clone();
    }

    /// Makes a checkpoint wait for a page to be written once more.
    pub(super) fn mark_due_again(&mut self, page: PageNo) {
        self.dirty.insert(page.index());
        self.due.insert(page.index());
    }

    /// Marks as clean the next run of dirty pages from `from`, wrapping round. While any page is
    /// due, a run starts only at one that is.
    pub(super) fn take_dirty_run(&mut self, from: PageNo, pages_max: usize) -> Option<Pages> {
        let starts = if self.due.count() > 0 { &self.due } else { &self.dirty };
        let start = starts.first_from(from.index()).or_else(|| starts.first_from(0))?;
        let run = take_run(&mut self.dirty, start, pages_max)?;
        run.iter().for_each(|page| self.due.remove(page.index()));
        Some(run)
    }

    pub fn mark_unsynced(&mut self, written: Pages) {
        written.iter().for_each(|page| self.unsynced.insert(page.index()));
    }

    pub(super) fn unsynced(&self) -> &Bitmap {
        &self.unsynced
    }

    /// The pages that a sync would cover if it began now, unless there are none.
    pub fn take_unsynced(&mut self) -> Option<Bitmap> {
        (self.unsynced.count() > 0).then(|| std::mem::take(&mut self.unsynced))
    }

    /// Notes that what a page holds no longer matters, in memory or on disk.
    pub(super) fn forget(&mut self, page: PageNo) {
        self.dirty.remove(page.index());
        self.unsynced.remove(page.index());
    }

    pub(super) fn mark_vacant(&mut self, page: PageNo) {
        if !self.holes.contains(page.index()) {
            self.vacant.insert(page.index());
        }
    }

    /// Notes that a slot has become occupied.
    #[inline]
    pub(super) fn mark_used(&mut self, span: Span) {
        if self.vacant.count() + self.holes.count() > 0 {
            for page in span.pages().iter() {
                self.vacant.remove(page.index());
                self.holes.remove(page.index());
            }
        }
    }

    /// The next run of vacant pages from `from`, which counts as a hole from now on.
    pub(super) fn take_vacant_run(&mut self, from: PageNo) -> Option<Pages> {
        let start = self.vacant.first_from(from.index())?;
        let run = take_run(&mut self.vacant, start, usize::MAX)?;
        run.iter().for_each(|page| self.holes.insert(page.index()));
        Some(run)
    }

    pub(super) fn hole_bytes(&self) -> u64 {
        (self.holes.count() * PAGE_BYTES) as u64
    }

    /// Forgets all pages from `end` on.
    pub(super) fn forget_from(&mut self, end: PageNo) {
        for pages in [&mut self.dirty, &mut self.unsynced, &mut self.holes] {
            pages.truncate(end.index());
        }
        self.due.shrink_to_fit();
        self.vacant.shrink_to_fit();
    }

    /// Cuts the file to `pages`.
    pub(super) fn truncate(&mut self, pages: u32) -> Result<()> {
        self.allocated_bytes = self.allocated_bytes.min(file_bytes(pages));
        self.attached.file.truncate(file_bytes(pages))
    }

    pub(super) fn bookkeeping_bytes(&self) -> usize {
        let bitmaps = [&self.dirty, &self.due, &self.unsynced, &self.vacant, &self.holes];
        bitmaps.map(Bitmap::bytes).iter().sum()
    }
}

/// Removes from `pages` the run that starts at `start`, as far as `pages_max`.
fn take_run(pages: &mut Bitmap, start: usize, pages_max: usize) -> Option<Pages> {
    let count = (start..).take(pages_max).take_while(|&page| pages.contains(page)).count();
    (start..start + count).for_each(|page| pages.remove(page));
    (count > 0).then_some(Pages { start: start as u32, end: (start + count) as u32 })
}
