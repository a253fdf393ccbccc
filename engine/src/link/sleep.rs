//! Lets a shard sleep without missing work, and lets senders skip the system call while it does
//! not.
//!
//! The shard announces that it will sleep, fences, and looks for work once more. A sender makes
//! its work visible, fences, and looks for the announcement. One of the two must see the other.

use crate::sync::{AtomicU64, Ordering, fence};

const AWAKE: u64 = u64::MAX;

/// What any request counts for against its lane's allowance, beyond its payload.
pub const REQUEST_BYTES: usize = 256;

/// How pressing a sender's work is: the bytes that are queued, or [`Urgency::NOW`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Urgency(pub u64);

impl Urgency {
    /// As a threshold: wake for anything.
    pub const ANY: Self = Self(0);
    pub const NOW: Self = Self(AWAKE - 1);

    /// The urgency of `count` small writes.
    #[inline(always)]
    pub fn of_writes(count: usize) -> Self {
        Self(count.saturating_mul(REQUEST_BYTES) as u64)
    }
}

pub struct SleepState(AtomicU64);

impl Default for SleepState {
    fn default() -> Self {
        Self(AtomicU64::new(AWAKE))
    }
}

impl SleepState {
    /// The shard is about to sleep, and wants to be woken for work of at least this urgency. It
    /// may ask for more than `ANY` only if a timer or a completion will wake it anyway.
    pub fn announce_sleep(&self, threshold: Urgency) {
        self.0.store(threshold.0, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    pub fn announce_awake(&self) {
        self.0.store(AWAKE, Ordering::Relaxed);
    }

    /// Whether this sender is the one that has to wake the shard.
    #[inline]
    #[must_use]
    pub fn claim_wakeup(&self, urgency: Urgency) -> bool {
        fence(Ordering::SeqCst);
        urgency.0 >= self.0.load(Ordering::Relaxed)
            && self.0.swap(AWAKE, Ordering::Relaxed) != AWAKE
    }
}
