//! Keeps readers out of a shard's memory while that may show part of a batch.
//!
//! It is raised on all of a batch's shards before any of them publishes, and each lowers its own
//! when it has. So whoever has seen one write of a batch finds, on any shard, either the barrier
//! raised or the other writes there.

use crate::sync::{AtomicU64, Ordering};

/// Where a write comes from. Transactions know of each other's writes before a shard does, and have
/// to be told of all the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    Plain,
    Transaction,
}

impl Author {
    /// Each counts in its own half of the barrier.
    fn weight(self) -> u64 {
        1 << (32 * self as u32)
    }
}

#[derive(Default)]
pub struct ReadBarrier(AtomicU64);

/// The raisings that a shard has to undo at the end of a round.
#[derive(Default)]
pub struct Raised(u64);

impl Raised {
    pub fn add(&mut self, author: Author) {
        self.0 += author.weight();
    }
}

impl ReadBarrier {
    #[inline(always)]
    pub fn is_lowered(&self) -> bool {
        self.0.load(Ordering::Acquire) == 0
    }

    /// A transaction does not read from a shard the keys that other transactions are writing, so
    /// only plain batches keep it out.
    #[inline]
    pub fn admits_transactions(&self) -> bool {
        self.0.load(Ordering::Acquire).is_multiple_of(Author::Transaction.weight())
    }

    pub fn raise(&self, author: Author) {
        self.0.fetch_add(author.weight(), Ordering::AcqRel);
    }

    #[inline]
    pub fn lower(&self, raised: Raised) {
        if raised.0 > 0 {
            self.0.fetch_sub(raised.0, Ordering::AcqRel);
        }
    }
}
