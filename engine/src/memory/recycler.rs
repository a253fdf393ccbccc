//! Tells a reader whether memory was put to a new use while it read.
//!
//! The shard first makes the memory unreachable, then calls `recycle`, then reuses it. A reader
//! that saw any of the new contents therefore finds its stamp out of date. There is no "in
//! progress" state, so a descheduled shard never holds up a reader.

use crate::sync::{AtomicU64, Ordering, fence};

#[derive(Default)]
pub struct Recycler(AtomicU64);

#[derive(Clone, Copy)]
pub struct Stamp(u64);

impl Recycler {
    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        Stamp(self.0.load(Ordering::Acquire))
    }

    /// Whether everything read since `stamp` was what it was taken for.
    #[inline(always)]
    pub fn still(&self, stamp: Stamp) -> bool {
        fence(Ordering::Acquire);
        self.0.load(Ordering::Relaxed) == stamp.0
    }

    /// Only the shard calls this.
    pub fn recycle(&self) {
        self.0.store(self.0.load(Ordering::Relaxed) + 1, Ordering::Release);
        fence(Ordering::Release);
    }
}
