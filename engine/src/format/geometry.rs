//! Where each slot lies in its file.
//!
//! Slot ids come in slabs of 8,192. Fixed slots lie end to end. A variable collection gives each
//! slab 256 KiB and one size class, and uses as many of the slab's ids as slots of that size fit.
//! Either way a slot may straddle pages, so no space is lost to them.

use std::ops::Range;

use super::slot::Shape;
use super::{PAGE_BYTES, PAGE_WORDS};
use crate::ids::{PageNo, SlotId};

pub const SLAB_SLOTS: usize = 8192;
const SLAB_WORDS: usize = 32_768;
const CLASS_WORDS_MIN: usize = SLAB_WORDS / SLAB_SLOTS;
const CLASS_WORDS_MAX: usize = SLAB_WORDS / 8;

/// The words of a slot, counted from the end of the file's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u64,
    pub words: usize,
}

impl Span {
    #[inline(always)]
    pub fn first_page(self) -> PageNo {
        PageNo((self.start / PAGE_WORDS as u64) as u32)
    }

    #[inline(always)]
    pub fn pages(self) -> Pages {
        let end = (self.start + self.words as u64).div_ceil(PAGE_WORDS as u64);
        Pages { start: self.first_page().0, end: end as u32 }
    }

    /// Whether it runs on past its first page.
    #[inline(always)]
    pub fn straddles(self) -> bool {
        self.start as usize % PAGE_WORDS + self.words > PAGE_WORDS
    }

    /// Splits the span at page boundaries: each page, the words in it, and the words of the span.
    #[inline(always)]
    pub fn pieces(self) -> impl Iterator<Item = (PageNo, Range<usize>, Range<usize>)> {
        let mut done = 0;
        self.pages().iter().map(move |page| {
            let within = (self.start as usize + done) % PAGE_WORDS;
            let count = (self.words - done).min(PAGE_WORDS - within);
            done += count;
            (page, within..within + count, done - count..done)
        })
    }

    pub fn file_offset(self) -> u64 {
        PAGE_BYTES as u64 + self.start * 8
    }
}

/// A run of pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pages {
    pub start: u32,
    pub end: u32,
}

impl Pages {
    pub fn one(page: PageNo) -> Self {
        Self { start: page.0, end: page.0 + 1 }
    }

    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = PageNo> {
        (self.start..self.end).map(PageNo)
    }

    pub fn contains(self, page: PageNo) -> bool {
        (self.start..self.end).contains(&page.0)
    }

    pub fn count(self) -> usize {
        (self.end - self.start) as usize
    }

    pub fn bytes(self) -> usize {
        self.count() * PAGE_BYTES
    }

    pub fn file_offset(self) -> u64 {
        file_bytes(self.start)
    }

    /// The same run, in words.
    pub fn words(self) -> Range<u64> {
        u64::from(self.start) * PAGE_WORDS as u64..u64::from(self.end) * PAGE_WORDS as u64
    }
}

/// The length of a slot file of this many pages.
pub fn file_bytes(pages: u32) -> u64 {
    (u64::from(pages) + 1) * PAGE_BYTES as u64
}

#[inline]
pub fn slab_of(slot: SlotId) -> usize {
    slot.index() / SLAB_SLOTS
}

impl Shape {
    /// The size of the slot that holds an image of this length: exact up to 256 bytes, then in
    /// steps of a sixteenth or so, each widened to use up its slab.
    #[inline]
    pub fn slot_words(self, image_words: usize) -> usize {
        match self {
            Self::Fixed { .. } => image_words,
            Self::Variable if image_words <= 32 => image_words.max(CLASS_WORDS_MIN),
            Self::Variable => {
                let stepped = image_words.next_multiple_of(1 << (image_words.ilog2() - 4));
                SLAB_WORDS / (SLAB_WORDS / stepped)
            }
        }
    }

    pub fn allows_slot_words(self, words: usize) -> bool {
        match self.fixed_words() {
            Some(fixed) => words == fixed,
            None => (CLASS_WORDS_MIN..=CLASS_WORDS_MAX).contains(&words),
        }
    }

    /// The most pages that one slot touches.
    pub fn slot_pages_max(self) -> usize {
        self.fixed_words().unwrap_or(CLASS_WORDS_MAX).div_ceil(PAGE_WORDS) + 1
    }

    /// How many slots of this size a slab holds.
    #[inline]
    pub fn slab_capacity(self, slot_words: usize) -> usize {
        self.slab_words() / slot_words
    }

    /// How many slabs a file may have: 2^30 fixed slots within 8 TiB, or 64 GiB of variable ones.
    pub fn slabs_max(self) -> usize {
        match self {
            Self::Fixed { .. } => (1 << 17).min((1 << 31) / (self.slab_words() / PAGE_WORDS)),
            Self::Variable => 1 << 18,
        }
    }

    #[inline(always)]
    fn slab_words(self) -> usize {
        self.fixed_words().map_or(SLAB_WORDS, |words| words * SLAB_SLOTS)
    }

    /// Where `slot` lies, given the size of the slots in its slab.
    #[inline(always)]
    pub fn span(self, slot: SlotId, slot_words: usize) -> Span {
        let start = match self {
            Self::Fixed { .. } => slot.index() * slot_words,
            Self::Variable => slab_of(slot) * SLAB_WORDS + slot.index() % SLAB_SLOTS * slot_words,
        };
        Span { start: start as u64, words: slot_words }
    }

    /// The ids of the slots that overlap `pages`, given each slab's slot size (zero if it has
    /// none). The range may include ids that a slab has no room for.
    pub fn slots_in(self, pages: Pages, slot_words: impl Fn(usize) -> usize) -> Range<usize> {
        let slot_at = |word: u64| {
            let (slab, within) =
                (word as usize / self.slab_words(), word as usize % self.slab_words());
            slab * SLAB_SLOTS + within.checked_div(slot_words(slab)).unwrap_or(0)
        };
        slot_at(pages.words().start)..slot_at(pages.words().end - 1) + 1
    }
}
