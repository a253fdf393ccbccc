//! Keeps readers out of a shard's memory while that may show part of a batch.
//!
//! It is raised on all of a batch's shards before any of them publishes, and each lowers its own
//! when it has. So whoever has seen one write of a batch finds, on any shard, either the barrier
//! raised or the other writes there.

use crate::sync::{AtomicU32, Ordering};

#[derive(Default)]
pub struct ReadBarrier(AtomicU32);

impl ReadBarrier {
    #[inline(always)]
    pub fn is_lowered(&self) -> bool {
        self.0.load(Ordering::Acquire) == 0
    }

    pub fn raise(&self) {
        self.0.fetch_add(1, Ordering::AcqRel);
    }

    pub fn lower(&self, times: u32) {
        self.0.fetch_sub(times, Ordering::AcqRel);
    }
}
