//! What callers can see of one collection on one shard, and the lock-free read itself.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::arena::Arena;
use super::growable::GrowableArray;
use super::index::{Index, Tag};
use super::pages::{PageTable, Touch};
use super::root::Root;
use crate::format::geometry::{Span, slab_of};
use crate::format::slot::{Shape, Status, Stored};
use crate::ids::{KeyHash, SlotId};
use crate::sync::{AtomicBool, AtomicU64, Ordering};

/// Slots up to this size are copied to the stack.
const STACK_WORDS: usize = 48;

/// The outcome of a lock-free read.
pub enum Peek<T> {
    Found(T),
    Absent,
    /// The slot is on disk, or is changing: ask the shard.
    Unknown,
}

/// The methods take the shape as an argument because a typed caller knows it at compile time.
pub struct SharedTable {
    pub pages: PageTable,
    pub index: Index,
    /// The slot size of each slab of a variable collection, in words.
    slab_words: GrowableArray,
    /// Empty unless the collection is a tree.
    pub root: CachePadded<Root>,
    pub len: CachePadded<AtomicU64>,
    /// The earliest deadline of those entries. It is stored after `len`.
    pub first_deadline: AtomicU64,
    /// Transactions use the collection, so the shard has to list the keys of its plain writes.
    pub is_watched: AtomicBool,
}

impl SharedTable {
    pub fn new(arena: Arc<Arena>) -> Self {
        Self {
            pages: PageTable::new(arena),
            index: Index::default(),
            slab_words: GrowableArray::default(),
            root: CachePadded::default(),
            len: CachePadded::default(),
            first_deadline: AtomicU64::new(u64::MAX),
            is_watched: AtomicBool::new(false),
        }
    }

    /// Zero for a slab that has never been used.
    #[inline(always)]
    pub fn slab_words(&self, shape: Shape, slab: usize) -> usize {
        let variable =
            || self.slab_words.current().get(slab).map_or(0, |w| w.load(Ordering::Acquire));
        shape.fixed_words().unwrap_or_else(|| variable() as usize)
    }

    /// Gives a slab with no occupied slot a new size. Only the shard calls this.
    pub fn set_slab_words(&self, slab: usize, words: usize) {
        // A reader with a slot id from the old layout must not trust what it finds in the new.
        self.pages.arena.recycler.recycle();
        self.slab_words.get_or_grow(slab).store(words as u32, Ordering::Release);
    }

    #[inline(always)]
    pub fn span(&self, shape: Shape, slot: SlotId) -> Span {
        shape.span(slot, self.slab_words(shape, slab_of(slot)))
    }

    /// Looks `key` up without a lock. A race may show `take` garbage, and its result is then dropped.
    #[inline(always)]
    pub fn peek<T>(
        &self,
        shape: Shape,
        key: &[u8],
        hash: KeyHash,
        touch: Touch,
        take: impl Fn(Stored<'_>) -> Option<T>,
    ) -> Peek<T> {
        let arena = &*self.pages.arena;
        let stamp = arena.recycler.stamp();
        let mut outcome = Peek::Absent;
        for slot in self.index.candidates(arena, Tag::of(hash)) {
            outcome = self.peek_unstamped(shape, slot, key, touch, &take);
            if !matches!(outcome, Peek::Absent) {
                break;
            }
        }
        if arena.recycler.still(stamp) { outcome } else { Peek::Unknown }
    }

    /// A faster `peek` for the usual case: the key is in the first slot that might hold it, which
    /// is small and lies within a page. In any other case it returns `None`, so use `peek`.
    #[inline(always)]
    pub fn glance<T>(
        &self,
        shape: Shape,
        key: &[u8],
        hash: KeyHash,
        take: impl Fn(&[u8]) -> Option<T>,
    ) -> Option<T> {
        let arena = &*self.pages.arena;
        let stamp = arena.recycler.stamp();
        let slot = self.index.candidates(arena, Tag::of(hash)).next()?;
        let value = self.glance_unstamped(shape, slot, key, Touch::Reference, take)?;
        arena.recycler.still(stamp).then_some(value)
    }

    /// Like `glance`, but in a given fixed slot, where the key may or may not still be.
    #[inline(always)]
    pub fn glance_at<T>(
        &self,
        shape: Shape,
        slot: SlotId,
        key: &[u8],
        take: impl Fn(&[u8]) -> Option<T>,
    ) -> Option<T> {
        let recycler = &self.pages.arena.recycler;
        let stamp = recycler.stamp();
        let value = self.glance_unstamped(shape, slot, key, Touch::Pass, take)?;
        recycler.still(stamp).then_some(value)
    }

    #[inline(always)]
    fn glance_unstamped<T>(
        &self,
        shape: Shape,
        slot: SlotId,
        key: &[u8],
        touch: Touch,
        take: impl Fn(&[u8]) -> Option<T>,
    ) -> Option<T> {
        let (span, mut stack) = (self.span(shape, slot), [0; STACK_WORDS]);
        let image = stack.get_mut(..span.words.max(1))?;
        let head = self.pages.read_whole(span, touch, image)?;
        let record = shape.decode(image)?;
        if head.status() == Status::Occupied && record.key == key {
            take(record.value.inline()?)
        } else {
            None
        }
    }

    #[inline(always)]
    fn peek_unstamped<T>(
        &self,
        shape: Shape,
        slot: SlotId,
        key: &[u8],
        touch: Touch,
        take: &impl Fn(Stored<'_>) -> Option<T>,
    ) -> Peek<T> {
        let span = self.span(shape, slot);
        let (mut stack, mut heap);
        let image = if span.words <= STACK_WORDS {
            stack = [0; STACK_WORDS];
            &mut stack[..span.words]
        } else {
            heap = vec![0; span.words];
            &mut heap[..]
        };
        let Some(head) = self.pages.read(span, touch, image) else { return Peek::Unknown };
        match shape.decode(image) {
            Some(record) if head.status() == Status::Occupied && record.key == key => {
                take(record.value).map_or(Peek::Unknown, Peek::Found)
            }
            _ => Peek::Absent,
        }
    }

    /// Starts fetching a key's slot, once `prefetch_index` has had time to work. If the slot is not
    /// in memory, this returns its span.
    #[inline(always)]
    pub fn prefetch_slot(&self, shape: Shape, hash: KeyHash) -> Option<Span> {
        let slot = self.index.candidates(&self.pages.arena, Tag::of(hash)).next()?;
        let span = self.span(shape, slot);
        self.pages
            .cached(span)
            .map(|cached| self.pages.prefetch_cached(cached))
            .is_none()
            .then_some(span)
    }

    /// Starts bringing a key's index entry into the CPU's cache.
    #[inline(always)]
    pub fn prefetch_index(&self, hash: KeyHash) {
        self.index.prefetch(&self.pages.arena, Tag::of(hash));
    }
}
