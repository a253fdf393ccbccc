//! The lock-free side of a hash index.

use super::segment::{EMPTY, Tag, unpack};
use crate::format::PAGE_WORDS;
use crate::ids::{FrameId, SlotId};
use crate::memory::arena::{Arena, Frame};
use crate::memory::growable::GrowableArray;
use crate::memory::prefetch;
use crate::sync::Ordering;

#[derive(Default)]
pub struct Index {
    /// The frame of each range of tags.
    pub(super) directory: GrowableArray,
}

impl Index {
    #[inline(always)]
    fn segment<'a>(&self, arena: &'a Arena, tag: Tag) -> Option<&'a Frame> {
        let directory = self.directory.current();
        let entry = directory.get(tag.position_among(directory.len()))?;
        Some(arena.frame(FrameId(entry.load(Ordering::Acquire))))
    }

    /// The slots filed under `tag`. Nearly always there is at most one.
    #[inline(always)]
    pub fn candidates<'a>(&self, arena: &'a Arena, tag: Tag) -> Candidates<'a> {
        Candidates { segment: self.segment(arena, tag), tag, step: 0 }
    }

    #[inline(always)]
    pub fn prefetch(&self, arena: &Arena, tag: Tag) {
        if let Some(segment) = self.segment(arena, tag) {
            prefetch(&segment[tag.0 as usize % PAGE_WORDS]);
            // A probe often runs on into the next cache line, above all for a key that is absent.
            prefetch(&segment[(tag.0 as usize + 6) % PAGE_WORDS]);
        }
    }
}

pub struct Candidates<'a> {
    segment: Option<&'a Frame>,
    tag: Tag,
    step: usize,
}

impl Iterator for Candidates<'_> {
    type Item = SlotId;

    #[inline(always)]
    fn next(&mut self) -> Option<SlotId> {
        let segment = self.segment?;
        // A recycled frame may have no empty entry, hence the bound.
        while self.step < PAGE_WORDS {
            let entry =
                segment[(self.tag.0 as usize + self.step) % PAGE_WORDS].load(Ordering::Acquire);
            self.step += 1;
            if (entry >> 32) as u32 == self.tag.0
                && let Some((_, slot)) = unpack(entry)
            {
                return Some(slot);
            }
            if entry == EMPTY {
                break;
            }
        }
        None
    }
}
