//! An array of atomics whose length the shard changes while readers are in it.
//!
//! There is one copy for each length that it has had, and none is freed, because a reader may be in
//! any of them. Together they take less than twice the longest. A reader in an old copy sees each
//! element as it was at some time during its read, which is no worse than having read it just
//! before a change.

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

    /// The memory of all its copies.
    pub fn bytes(&self) -> usize {
        self.copies.iter().filter_map(OnceLock::get).map(|copy| size_of_val(&**copy)).sum()
    }

    /// Changes to `length` elements, which is a power of two. Only the shard calls this.
    pub fn replace(&self, length: usize, element: impl Fn(usize) -> u32) {
        let copy = &self.copies[length.ilog2() as usize];
        if let Some(earlier) = copy.get() {
            for (at, shared) in earlier.iter().enumerate() {
                // A reader may have been in this copy since it was last current.
                shared.store(element(at), Ordering::Release);
            }
        } else {
            copy.get_or_init(|| (0..length).map(|at| AtomicU32::new(element(at))).collect());
        }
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
