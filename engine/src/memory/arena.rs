//! A shard's memory, as 4 KiB frames that hold slot pages and index segments alike.
//!
//! Frames are committed from the lowest up, and only a free tail is given back, so shrinking means
//! moving what is in high frames to low ones. A frame that was ever in use stays readable. Readers
//! get frames' ids only from page tables and directories, never from a frame's contents, so even a
//! stale one reaches no other frame.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::recycler::Recycler;
use super::region::Region;
use super::sequence;
use crate::format::{PAGE_BYTES, PAGE_WORDS};
use crate::ids::FrameId;
use crate::sync::{AtomicU64, Ordering};

/// Packing waits for this many free frames, and for a share of those in use, so that memory
/// whose use goes up and down a little is not given back and taken again each time.
const PACKED_FREE_MIN: usize = 64;
const IN_USE_PER_FREE_MAX: usize = 16;

pub type Frame = [AtomicU64; PAGE_WORDS];

pub struct Arena {
    region: Region,
    pub recycler: CachePadded<Recycler>,
}

impl Arena {
    pub fn reserve(frames: usize) -> io::Result<Self> {
        Ok(Self { region: Region::reserve(frames * PAGE_WORDS)?, recycler: CachePadded::default() })
    }

    #[inline(always)]
    pub fn frame(&self, id: FrameId) -> &Frame {
        &self.region.words().as_chunks().0[id.0 as usize]
    }

    pub fn copy_out(&self, id: FrameId, page: &mut [u64]) {
        sequence::copy_out(self.frame(id), page);
    }
}

/// Hands out an arena's frames, the lowest first. Only the shard has one. It charges no account:
/// whoever takes a frame does.
pub struct Frames {
    pub arena: Arc<Arena>,
    /// The free frames below `fresh`.
    free: BTreeSet<FrameId>,
    /// Frames from here on are free, and hold zeros.
    fresh: usize,
    /// Frames below this can be written.
    committed: usize,
}

impl Frames {
    pub fn new(arena: Arc<Arena>) -> Self {
        Self { arena, free: BTreeSet::new(), fresh: 0, committed: 0 }
    }

    pub fn in_use(&self) -> usize {
        self.fresh - self.free.len()
    }

    /// Memory that is committed but not in use. All of it is resident, except that without huge
    /// pages or `mlockall` the unused part of the last step is not yet.
    pub fn idle_bytes(&self) -> usize {
        (self.committed - self.in_use()) * PAGE_BYTES
    }

    /// A frame that holds `contents`, or zeros.
    ///
    /// # Panics
    ///
    /// If the kernel refuses the memory. The arena itself is reserved with room above the limits
    /// that the shard enforces.
    pub fn allocate(&mut self, contents: Option<&[u64]>) -> FrameId {
        let reused = self.free.pop_first();
        let id = reused.unwrap_or_else(|| self.take_fresh());
        let frame = self.arena.frame(id);
        match contents {
            Some(words) => sequence::copy_in(words, frame),
            None if reused.is_some() => frame.iter().for_each(|w| w.store(0, Ordering::Relaxed)),
            // Were it read first, the kernel would map its shared zero page, and then have to
            // interrupt every core to replace that.
            None => frame[0].store(0, Ordering::Relaxed),
        }
        id
    }

    fn take_fresh(&mut self) -> FrameId {
        if self.fresh == self.committed {
            let end = round_up_to_step(self.committed + 1);
            if let Err(error) =
                self.arena.region.commit(self.committed * PAGE_WORDS..end * PAGE_WORDS)
            {
                panic!(
                    "cannot grow a shard's memory to {} bytes: {error}; lower \
                     Config::memory_budget, or raise the host's limit on committed memory",
                    end * PAGE_BYTES
                );
            }
            self.committed = end;
        }
        self.fresh += 1;
        FrameId(self.fresh as u32 - 1)
    }

    /// Takes back a frame that readers can no longer find, though some may still be reading it.
    pub fn release(&mut self, id: FrameId) {
        self.arena.recycler.recycle();
        assert!(self.free.insert(id), "a frame is released once");
    }

    /// The frame below which all that are in use would fit, if enough memory is idle to make that
    /// worth the copying. Relocate those at or above it, and then `trim`.
    pub fn packing_bound(&self) -> Option<FrameId> {
        let bound = round_up_to_step(self.in_use());
        let free_min = PACKED_FREE_MIN.max(self.in_use() / IN_USE_PER_FREE_MAX);
        (self.free.len() >= free_min && bound < self.committed).then_some(FrameId(bound as u32))
    }

    /// Moves a frame's contents to the lowest free frame, and returns where they now are. `repoint`
    /// has to make readers find them there. If no free frame is lower, nothing happens.
    pub fn relocate(&mut self, old: FrameId, repoint: impl FnOnce(FrameId)) -> FrameId {
        if self.free.first().is_none_or(|&lowest| lowest > old) {
            return old;
        }
        let mut contents = [0; PAGE_WORDS];
        self.arena.copy_out(old, &mut contents);
        let new = self.allocate(Some(&contents));
        repoint(new);
        // A reader in the old frame would miss the shard's next write to the new one. Releasing the
        // frame puts that reader's stamp out of date first.
        self.release(old);
        new
    }

    /// Gives the whole steps above the highest frame in use back to the kernel.
    pub fn trim(&mut self) {
        let downwards = self.free.iter().rev().zip((0..self.fresh).rev());
        let free_tail = downwards.take_while(|&(free, at)| free.0 as usize == at).count();
        let end = round_up_to_step(self.fresh - free_tail);
        // If the kernel refuses, the frames stay as they are, and can be used again.
        if end < self.committed
            && self.arena.region.decommit(end * PAGE_WORDS..self.committed * PAGE_WORDS).is_ok()
        {
            self.free.split_off(&FrameId(end as u32));
            (self.fresh, self.committed) = (self.fresh.min(end), end);
        }
    }
}

fn round_up_to_step(frames: usize) -> usize {
    Region::round_up_to_step(frames * PAGE_WORDS) / PAGE_WORDS
}
