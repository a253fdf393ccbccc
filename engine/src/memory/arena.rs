//! A shard's memory, as 4 KiB frames that hold slot pages and index segments alike.

use std::io;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::recycler::Recycler;
use super::region::Region;
use super::sequence;
use crate::format::PAGE_WORDS;
use crate::ids::FrameId;
use crate::sync::{AtomicU64, Ordering};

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

/// Hands out an arena's frames. Only the shard has one.
pub struct Frames {
    pub arena: Arc<Arena>,
    free: Vec<FrameId>,
    /// Frames from here on have never been touched, and are still zero.
    fresh: u32,
}

impl Frames {
    pub fn new(arena: Arc<Arena>) -> Self {
        Self { arena, free: Vec::new(), fresh: 0 }
    }

    pub fn in_use(&self) -> usize {
        self.fresh as usize - self.free.len()
    }

    /// A frame that holds `contents`, or zeros. The arena is reserved with room above the limits
    /// that the shard enforces, so this cannot run out.
    pub fn allocate(&mut self, contents: Option<&[u64]>) -> FrameId {
        let reused = self.free.pop();
        let id = reused.unwrap_or(FrameId(self.fresh));
        self.fresh += u32::from(reused.is_none());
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

    /// Takes back a frame that readers can no longer find, though some may still be reading it.
    pub fn release(&mut self, id: FrameId) {
        self.arena.recycler.recycle();
        self.free.push(id);
    }
}
