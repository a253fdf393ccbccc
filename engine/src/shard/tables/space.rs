//! Gives back the pages, frames and disk blocks that the tables no longer need.
//!
//! Disk space goes in three steps, which a checkpoint takes. Before it captures the tables,
//! [`Tables::forget_vacant_pages`] drops the pages that hold no slot, unwritten even if they are
//! dirty. Once it is saved, no recovery can need what those held, so [`Tables::truncate_files`] cuts
//! off the ones at the end, and [`Tables::next_holes`] names the rest.
//!
//! A write may have taken a slot in a page that is then punched out. That is safe: the page is
//! pinned in memory until the write is published, which makes it dirty.

use super::set::{Packing, Tables};
use super::table::Table;
use crate::error::Result;
use crate::format::PAGE_BYTES;
use crate::format::geometry::{Pages, SLAB_SLOTS};
use crate::format::slot::Shape;
use crate::ids::{FrameId, PageNo, SlotId};
use crate::link::request::Lease;
use crate::shard::io::Attached;

/// How many frames are moved in a step: about a millisecond's work.
const FRAMES_PER_STEP: usize = 1024;

/// How well the files are used.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// In slots and blobs that are in use.
    pub live_bytes: u64,
    /// In the rest of the files, less their holes.
    pub wasted_bytes: u64,
}

/// A range of a file that nothing needs.
pub struct Hole {
    pub file: Attached,
    pub offset: u64,
    pub bytes: u64,
    /// Keeps new blobs out of it. Keep this until the hole has been punched.
    pub lease: Option<Lease>,
}

impl Table {
    /// The highest occupied slot below `end` that could move to a lower one.
    pub fn last_misplaced_before(&self, end: SlotId) -> Option<SlotId> {
        // Retired slots cannot move, and will soon leave room enough.
        let mut end = self.retired.contents.is_empty().then_some(end.index())?;
        loop {
            let slot = SlotId(self.occupied.last_before(end)? as u32);
            if self.has_room_below(slot, self.span(slot).words) {
                return Some(slot);
            } else if self.shape != Shape::Variable {
                return None;
            }
            // Nothing in this slab can move, but slabs of other sizes may lie below.
            end = slot.index() / SLAB_SLOTS * SLAB_SLOTS;
        }
    }

    /// Whether a page holds nothing worth keeping. Within a fixed table, even a free slot holds the
    /// version that its next key goes on from.
    fn is_vacant(&self, page: PageNo) -> bool {
        page.0 >= self.extent()
            || (self.shape == Shape::Variable
                && !self.allocator.has_taken(self.slots_in(Pages::one(page))))
    }

    fn forget_vacant_pages(&mut self) {
        let extent = PageNo(self.allocator.trim().map_or(0, |slot| self.span(slot).pages().end));
        self.digests.truncate(extent.index());
        self.digests.shrink_to_fit();
        self.occupied.shrink_to_fit();
        self.file.forget_from(extent);
        if self.shape == Shape::Variable {
            for page in (0..extent.0).map(PageNo) {
                if self.is_vacant(page) {
                    self.file.forget(page);
                    self.file.mark_vacant(page);
                }
            }
        }
    }
}

impl Tables {
    /// This first frees the blobs whose last lease has ended.
    pub fn measure_space(&mut self) -> Space {
        let (mut live_bytes, mut held_bytes) = (0, 0);
        for table in self.by_id.values_mut() {
            live_bytes += table.allocator.taken_bytes();
            held_bytes += u64::from(table.extent()) * PAGE_BYTES as u64 - table.file.hole_bytes();
            if let Some(blobs) = &mut table.blobs {
                blobs.sweep();
                live_bytes += blobs.taken_bytes();
                held_bytes += blobs.held_bytes();
            }
        }
        Space { live_bytes, wasted_bytes: held_bytes.saturating_sub(live_bytes) }
    }

    /// No write-back may be under way, since that pins pages.
    pub fn forget_vacant_pages(&mut self) {
        for table in self.by_id.values_mut() {
            table.forget_vacant_pages();
            self.loads.cancel_from(table.id, PageNo(table.extent()));
        }
        self.cache.discard(|(id, page)| Some(&*self.by_id[&id]).filter(|it| it.is_vacant(page)));
        self.count_bookkeeping();
    }

    /// An extent can only have grown since its pages were forgotten, so this keeps all that replay needs.
    pub fn truncate_files(&mut self) -> Result<()> {
        self.by_id.values_mut().try_for_each(|table| {
            table.file.truncate(table.extent())?;
            table.blobs.as_mut().map_or(Ok(()), |blobs| blobs.truncate())
        })
    }

    /// Up to `count` more ranges to punch out. No page may be written until they have been.
    pub fn next_holes(&mut self, count: usize) -> Vec<Hole> {
        let mut holes = Vec::new();
        for table in self.by_id.values_mut() {
            let mut from = PageNo(0);
            while holes.len() < count
                && let Some(run) = table.file.take_vacant_run(from)
            {
                let (file, offset) = (table.file.attached().clone(), run.file_offset());
                holes.push(Hole { file, offset, bytes: run.bytes() as u64, lease: None });
                from = PageNo(run.end);
            }
            while holes.len() < count
                && let Some(blobs) = &mut table.blobs
                && let Some(lease) = blobs.take_vacancy()
            {
                let (offset, bytes) = (lease.offset.get(), lease.padded_bytes());
                holes.push(Hole {
                    file: blobs.attached().clone(),
                    offset,
                    bytes,
                    lease: Some(lease),
                });
            }
        }
        holes
    }

    /// Lets frames be packed once more, when enough of them are free.
    pub fn allow_packing(&mut self) {
        if matches!(self.packing, Packing::Done) {
            self.packing = Packing::Allowed;
        }
    }

    pub fn is_packing(&self) -> bool {
        match self.packing {
            Packing::Allowed => self.cache.frames().packing_bound().is_some(),
            Packing::Below(_) => true,
            Packing::Done => false,
        }
    }

    /// Does one step's share of the packing, and says whether there was any to do. A page that is
    /// pinned stays where it is, and so do the free frames below it.
    #[inline]
    pub fn pack_frames(&mut self) -> bool {
        if !self.is_packing() {
            return false;
        }
        let end =
            if let Packing::Below(end) = self.packing { end } else { self.cache.frames_end() };
        let bound = self.cache.frames().packing_bound();
        self.packing = bound.map_or(Packing::Done, |bound| self.lower_frames(bound, end));
        if matches!(self.packing, Packing::Done) {
            self.cache.trim();
        }
        true
    }

    /// Empties some of the frames from `bound` on. Those from `end` on hold no page that can move.
    fn lower_frames(&mut self, bound: FrameId, end: FrameId) -> Packing {
        let start = end.0.saturating_sub(FRAMES_PER_STEP as u32).max(bound.0).min(end.0);
        (start..end.0).rev().for_each(|frame| self.cache.lower(&self.by_id, FrameId(frame)));
        let mut moves_left = FRAMES_PER_STEP;
        for Table { index, shared, retired, .. } in
            self.by_id.values_mut().map(|table| &mut **table)
        {
            let retired = retired.contents.iter_mut().map(|it| (&mut it.writer, &it.index));
            for (writer, index) in retired.chain([(index, &shared.index)]) {
                moves_left -=
                    writer.lower_frames(index, self.cache.frames_mut(), bound, moves_left);
            }
        }
        if start > bound.0 || moves_left == 0 {
            Packing::Below(FrameId(start))
        } else {
            Packing::Done
        }
    }
}
