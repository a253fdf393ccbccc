//! Hands out slots, always the lowest that will do, so that files stay dense.
//!
//! A slot is taken from the moment that a write plans to use it until its deletion is published.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::format::geometry::{SLAB_SLOTS, slab_of};
use crate::format::slot::Shape;
use crate::ids::SlotId;
use crate::memory::bitmap::Bitmap;

#[derive(Clone, Copy, Default)]
struct Slab {
    slot_words: u16,
    taken: u16,
    /// No slot below this one is free.
    search_from: u16,
}

pub struct Allocator {
    shape: Shape,
    taken: Bitmap,
    taken_words: u64,
    slabs: Vec<Slab>,
    /// Slabs that are neither full nor empty, by slot size.
    roomy: BTreeSet<(u16, usize)>,
    empty: BTreeSet<usize>,
    /// The slab that was last taken from. It stays the lowest with room for its size until some slab
    /// fills, empties or stops being full, so this saves a search.
    open: Option<usize>,
}

impl Allocator {
    pub fn new(shape: Shape, taken: Bitmap, slab_words: &[u16]) -> Self {
        let count = |words: &[u64]| words.iter().map(|word| word.count_ones() as u16).sum();
        let counts: Vec<u16> = taken.words().chunks(SLAB_SLOTS / 64).map(count).collect();
        let (taken_words, slabs, roomy, empty, open) = Default::default();
        let mut allocator = Self { shape, taken, taken_words, slabs, roomy, empty, open };
        for (number, &slot_words) in slab_words.iter().enumerate() {
            let taken = counts.get(number).copied().unwrap_or(0);
            allocator.taken_words += u64::from(taken) * u64::from(slot_words);
            allocator.slabs.push(Slab { slot_words, taken, search_from: 0 });
            allocator.relist(number);
        }
        allocator
    }

    pub fn slab_words(&self) -> Vec<u16> {
        self.slabs.iter().map(|slab| slab.slot_words).collect()
    }

    /// No slot from this one on is taken.
    pub fn end(&self) -> SlotId {
        SlotId((self.slabs.len() * SLAB_SLOTS) as u32)
    }

    /// Whether any of these slots is taken.
    pub fn has_taken(&self, slots: Range<usize>) -> bool {
        self.taken.within(slots).next().is_some()
    }

    /// The size of all the slots that are taken.
    pub fn taken_bytes(&self) -> u64 {
        self.taken_words * size_of::<u64>() as u64
    }

    /// Its own memory.
    pub fn bytes(&self) -> usize {
        self.taken.bytes() + self.slabs.capacity() * size_of::<Slab>()
    }

    /// The slot to use next, unless the file is at its limit.
    #[inline]
    pub fn lowest_free(&self, slot_words: usize) -> Option<SlotId> {
        let words = slot_words as u16;
        let open = self.open.filter(|&number| self.slabs[number].slot_words == words);
        let number = open.unwrap_or_else(|| self.lowest_slab(words));
        let from = self.slabs.get(number).map_or(0, |slab| usize::from(slab.search_from));
        let slot = self.taken.first_gap_from(number * SLAB_SLOTS + from);
        (number < self.shape.slabs_max()).then_some(SlotId(slot as u32))
    }

    fn lowest_slab(&self, words: u16) -> usize {
        let roomy = self.roomy.range((words, 0)..=(words, usize::MAX)).next().map(|&(_, at)| at);
        roomy.into_iter().chain(self.empty.first().copied()).min().unwrap_or(self.slabs.len())
    }

    /// Takes a slot that `lowest_free` has just returned.
    #[inline]
    pub fn take(&mut self, slot: SlotId, slot_words: usize) {
        let number = slab_of(slot);
        if number == self.slabs.len() {
            self.slabs.push(Slab::default());
        }
        self.taken.insert(slot.index());
        self.taken_words += slot_words as u64;
        self.open = Some(number);
        let slab = &mut self.slabs[number];
        slab.slot_words = slot_words as u16;
        slab.taken += 1;
        slab.search_from = (slot.index() % SLAB_SLOTS + 1) as u16;
        if slab.taken == 1 || usize::from(slab.taken) == self.shape.slab_capacity(slot_words) {
            self.relist(number);
        }
    }

    pub fn release(&mut self, slot: SlotId) {
        self.taken.remove(slot.index());
        let slab = &mut self.slabs[slab_of(slot)];
        let was_full = usize::from(slab.taken) == self.shape.slab_capacity(slab.slot_words.into());
        self.taken_words -= u64::from(slab.slot_words);
        slab.taken -= 1;
        slab.search_from = slab.search_from.min((slot.index() % SLAB_SLOTS) as u16);
        if was_full || slab.taken == 0 {
            self.relist(slab_of(slot));
        }
    }

    pub fn release_all(&mut self, slots: &Bitmap) {
        self.taken.remove_all(slots);
        *self = Self::new(self.shape, std::mem::take(&mut self.taken), &self.slab_words());
    }

    /// Forgets the empty slabs at the end, and returns the highest slot that is taken.
    pub fn trim(&mut self) -> Option<SlotId> {
        let highest = self.taken.last_before(usize::MAX).map(|slot| SlotId(slot as u32));
        self.slabs.truncate(highest.map_or(0, |slot| slab_of(slot) + 1));
        self.empty.split_off(&self.slabs.len());
        self.slabs.shrink_to_fit();
        self.taken.shrink_to_fit();
        highest
    }

    /// Puts a slab in the one list where it belongs, if any.
    fn relist(&mut self, number: usize) {
        let Slab { slot_words, taken, .. } = self.slabs[number];
        self.open = None;
        self.roomy.remove(&(slot_words, number));
        self.empty.remove(&number);
        if taken == 0 {
            self.empty.insert(number);
        } else if usize::from(taken) < self.shape.slab_capacity(slot_words.into()) {
            self.roomy.insert((slot_words, number));
        }
    }
}
