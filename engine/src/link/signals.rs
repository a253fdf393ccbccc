//! The two reasons for which a read may not trust a shard's memory, and must ask the shard.

use crate::ids::KeyHash;
use crate::sync::{AtomicU32, Ordering};

/// Raised while a shard's memory may show part of a batch.
///
/// It goes up on all of a batch's shards before any of them publishes, and each lowers its own
/// when it has. So whoever has seen one write of a batch finds, on any shard, either the gate
/// raised or the other writes there.
#[derive(Default)]
pub struct Gate(AtomicU32);

impl Gate {
    #[inline(always)]
    pub fn is_down(&self) -> bool {
        self.0.load(Ordering::Acquire) == 0
    }

    pub fn raise(&self) {
        self.0.fetch_add(1, Ordering::AcqRel);
    }

    pub fn lower(&self, times: u32) {
        self.0.fetch_sub(times, Ordering::AcqRel);
    }
}

/// Counts, by key hash, the writes that have been acknowledged and are not yet in memory. Only
/// `Durability::Batched` has any.
pub struct Stripes(Box<[AtomicU32]>);

impl Stripes {
    /// `count` is a power of two.
    pub fn new(count: usize) -> Self {
        Self(std::iter::repeat_with(|| AtomicU32::new(0)).take(count).collect())
    }

    #[inline(always)]
    fn stripe(&self, hash: KeyHash) -> &AtomicU32 {
        &self.0[hash.0 as usize & (self.0.len() - 1)]
    }

    #[inline(always)]
    pub fn is_clear(&self, hash: KeyHash) -> bool {
        self.stripe(hash).load(Ordering::Acquire) == 0
    }

    /// Before the write is queued.
    #[inline]
    pub fn mark(&self, hash: KeyHash) {
        self.stripe(hash).fetch_add(1, Ordering::Relaxed);
    }

    /// After the write is published.
    #[inline]
    pub fn unmark(&self, hash: KeyHash) {
        self.stripe(hash).fetch_sub(1, Ordering::Release);
    }
}
