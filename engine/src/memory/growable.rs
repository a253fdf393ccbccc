//! An array of atomics that the shard replaces with a longer one while readers are in it.
//!
//! Old copies stay, and together take less than the current one. A reader in an old copy sees the
//! array as it was, which is no worse than having read it just before a change.

use std::sync::OnceLock;

use crate::sync::{AtomicU32, Ordering};

#[derive(Default)]
pub struct GrowableArray {
    /// Which copy is current. Copy `n` has `2^n` elements.
    bits: AtomicU32,
    copies: [OnceLock<Box<[AtomicU32]>>; 32],
}

impl GrowableArray {
    #[inline(always)]
    pub fn current(&self) -> &[AtomicU32] {
        let bits = self.bits.load(Ordering::Acquire) as usize;
        self.copies[bits % self.copies.len()].get().map_or(&[], |copy| copy)
    }

    /// Moves on to a copy of `length` elements, which is a power of two and more than before.
    pub fn replace(&self, length: usize, element: impl Fn(usize) -> u32) {
        let copy = (0..length).map(|at| AtomicU32::new(element(at))).collect();
        assert!(self.copies[length.ilog2() as usize].set(copy).is_ok(), "it only grows");
        self.bits.store(length.ilog2(), Ordering::Release);
    }

    /// The element at `index`, which starts as zero. Only the shard calls this.
    #[inline]
    pub fn get_or_grow(&self, index: usize) -> &AtomicU32 {
        let old = self.current();
        old.get(index).unwrap_or_else(|| {
            let element = |at| old.get(at).map_or(0, |old: &AtomicU32| old.load(Ordering::Relaxed));
            self.replace((index + 1).next_power_of_two(), element);
            &self.current()[index]
        })
    }
}
