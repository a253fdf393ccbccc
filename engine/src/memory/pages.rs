//! Which frame holds each page of a slot file, and copying slots to and from those frames.

use std::sync::Arc;

use super::arena::{Arena, Frame};
use super::growable::GrowableArray;
use super::{prefetch, sequence};
use crate::format::PAGE_WORDS;
use crate::format::geometry::{Pages, Span};
use crate::format::slot::Head;
use crate::ids::{FrameId, PageNo};
use crate::sync::{AtomicU64, Ordering};

/// The low bit of an entry. The rest is the frame's id plus one, or zero if the page is on disk.
const REFERENCED: u32 = 1;

/// Whether a read counts towards keeping its page in memory. Those of a scan do not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Touch {
    Reference,
    Pass,
}

/// A slot whose pages are all in memory, and the frame of the first. Nearly always that is its only
/// page, so using it takes no further look at the page table. It is valid until the shard evicts or
/// relocates one of those pages.
#[derive(Clone, Copy, Debug)]
pub struct CachedSlot {
    pub span: Span,
    pub frame: FrameId,
}

pub struct PageTable {
    pub arena: Arc<Arena>,
    entries: GrowableArray,
}

impl PageTable {
    pub fn new(arena: Arc<Arena>) -> Self {
        Self { arena, entries: GrowableArray::default() }
    }

    /// The memory of the table itself, without the frames.
    pub fn bytes(&self) -> usize {
        self.entries.bytes()
    }

    #[inline(always)]
    pub fn frame_of(&self, page: PageNo, touch: Touch) -> Option<FrameId> {
        let entry = self.entries.current().get(page.index())?;
        let bits = entry.load(Ordering::Acquire);
        let frame = FrameId((bits >> 1).checked_sub(1)?);
        if touch == Touch::Reference && bits & REFERENCED == 0 {
            entry.fetch_or(REFERENCED, Ordering::Relaxed);
        }
        Some(frame)
    }

    #[inline(always)]
    pub fn holds(&self, page: PageNo) -> bool {
        self.frame_of(page, Touch::Pass).is_some()
    }

    #[inline(always)]
    fn frame(&self, page: PageNo, touch: Touch) -> Option<&Frame> {
        self.frame_of(page, touch).map(|id| self.arena.frame(id))
    }

    /// Copies the slot at `span`, unless part of it is on disk or a write interferes.
    #[inline(always)]
    pub fn read(&self, span: Span, touch: Touch, image: &mut [u64]) -> Option<Head> {
        let frame = self.frame(span.first_page(), touch)?;
        let within = span.start as usize % PAGE_WORDS;
        sequence::read(&frame[within], || match frame.get(within..within + image.len()) {
            Some(words) => {
                sequence::copy_out(words, image);
                Some(())
            }
            None => self.copy_out(span, touch, image),
        })
    }

    /// Like `read`, for a slot within one page, in few enough instructions that the CPU can run ahead
    /// into the caller's next read, and overlap their cache misses.
    #[inline(always)]
    pub fn read_whole(&self, span: Span, touch: Touch, image: &mut [u64]) -> Option<Head> {
        let within = span.start as usize % PAGE_WORDS;
        let words = self.frame(span.first_page(), touch)?.get(within..within + image.len())?;
        sequence::read(
            &words[0],
            #[inline(always)]
            || {
                sequence::copy_out(&words[1..], &mut image[1..]);
                Some(())
            },
        )
    }

    /// Copies words across pages, with no regard for writers.
    pub fn copy_out(&self, span: Span, touch: Touch, image: &mut [u64]) -> Option<()> {
        for (page, in_page, in_image) in (Span { words: image.len(), ..span }).pieces() {
            sequence::copy_out(&self.frame(page, touch)?[in_page], &mut image[in_image]);
        }
        Some(())
    }

    #[inline(always)]
    pub fn cached(&self, span: Span) -> Option<CachedSlot> {
        let frame = self.frame_of(span.first_page(), Touch::Pass)?;
        let is_whole = !span.straddles() || self.holds_all(span.pages());
        is_whole.then_some(CachedSlot { span, frame })
    }

    #[cold]
    fn holds_all(&self, pages: Pages) -> bool {
        pages.iter().all(|page| self.holds(page))
    }

    /// The part of a slot that is in its first page.
    #[inline(always)]
    fn first_words(&self, CachedSlot { span, frame }: CachedSlot) -> &[AtomicU64] {
        let rest = &self.arena.frame(frame)[span.start as usize % PAGE_WORDS..];
        &rest[..span.words.min(rest.len())]
    }

    /// Starts bringing a slot into the CPU's cache, if it is in memory.
    #[inline(always)]
    pub fn prefetch(&self, span: Span) {
        if let Some(frame) = self.frame_of(span.first_page(), Touch::Pass) {
            self.prefetch_cached(CachedSlot { span, frame });
        }
    }

    #[inline(always)]
    pub fn prefetch_cached(&self, cached: CachedSlot) {
        let words = self.first_words(cached);
        // The CPU finds the rest of a long slot for itself.
        words.iter().step_by(8).take(4).chain(words.last()).for_each(prefetch);
    }

    // Only the shard calls the methods from here on.

    #[inline(always)]
    pub fn head(&self, cached: CachedSlot) -> Head {
        Head(self.first_words(cached)[0].load(Ordering::Relaxed))
    }

    /// Copies the start of a slot, or all of it.
    #[inline(always)]
    pub fn read_cached(&self, cached: CachedSlot, image: &mut [u64]) {
        match self.first_words(cached).get(..image.len()) {
            Some(words) => sequence::copy_out(words, image),
            None => self.copy_out(cached.span, Touch::Pass, image).expect("the slot is in memory"),
        }
    }

    /// Overwrites a slot. `while_locked` runs once readers can no longer see the old image, and
    /// before they can see the new one.
    #[inline(always)]
    pub fn write(&self, cached: CachedSlot, image: &[u64], while_locked: impl FnOnce()) {
        let words = self.first_words(cached);
        sequence::lock(&words[0]);
        while_locked();
        match words.get(1..image.len()) {
            Some(body) => sequence::copy_in(&image[1..], body),
            None => self.copy_in(cached.span.start + 1, &image[1..]),
        }
        sequence::unlock(&words[0], Head(image[0]));
    }

    /// Stores words with no regard for readers, passing over pages that are not in memory.
    #[inline]
    pub fn copy_in(&self, start: u64, words: &[u64]) {
        for (page, in_page, in_words) in (Span { start, words: words.len() }).pieces() {
            if let Some(frame) = self.frame(page, Touch::Pass) {
                sequence::copy_in(&words[in_words], &frame[in_page]);
            }
        }
    }

    /// Puts a page in a frame. A page that only moves from another frame stays referenced if it was.
    pub fn map(&self, page: PageNo, frame: FrameId) {
        let entry = self.entries.get_or_grow(page.index());
        let referenced = entry.load(Ordering::Relaxed) & REFERENCED;
        entry.store((frame.0 + 1) << 1 | referenced, Ordering::Release);
    }

    pub fn unmap(&self, page: PageNo) {
        // A swap, like the readers' updates of this word, so that loom can order them.
        self.entries.get_or_grow(page.index()).swap(0, Ordering::Release);
    }

    /// Whether a reader has used the page since the last call.
    pub fn take_reference(&self, page: PageNo) -> bool {
        let entry = self.entries.get_or_grow(page.index());
        entry.load(Ordering::Relaxed) & REFERENCED != 0
            && entry.fetch_and(!REFERENCED, Ordering::Relaxed) != 0
    }
}
