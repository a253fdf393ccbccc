//! The memory that a process's engines share when their limits are left to the defaults.
//!
//! Each shard reports what it holds, and works out its own allowance from the sums. One that finds
//! the pool over its limit wakes the others, since an idle shard may be the one that has to shrink.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};

use arc_swap::ArcSwapOption;
use pinslot_ring::Process;
use slab::Slab;

use super::port::Port;
use crate::sync::lock;

/// What some shards hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// All that a memory budget covers.
    pub data_bytes: usize,
    pub index_bytes: usize,
    /// How many of the shards have a default budget.
    pub data_sharers: usize,
}

pub struct MemoryPool {
    process: Process,
    sums: [AtomicUsize; 3],
    members: Mutex<Slab<Weak<Port>>>,
}

/// One shard's place in a pool. Dropping it takes the shard's usage out of the sums.
pub struct Membership {
    pool: Arc<MemoryPool>,
    key: usize,
    reported: Usage,
}

impl Default for MemoryPool {
    fn default() -> Self {
        let (sums, members) = Default::default();
        Self { process: Process::current(), sums, members }
    }
}

impl MemoryPool {
    /// A forked child gets a pool of its own, since its parent's shards would never leave a copy.
    pub fn of_process() -> Arc<Self> {
        static POOL: ArcSwapOption<MemoryPool> = ArcSwapOption::const_empty();
        POOL.rcu(|pool| {
            Some(pool.clone().filter(|it| it.process.is_current()).unwrap_or_default())
        });
        POOL.load_full().expect("it has just been set")
    }

    pub fn join(self: &Arc<Self>, port: &Arc<Port>) -> Membership {
        let key = lock(&self.members).insert(Arc::downgrade(port));
        Membership { pool: Arc::clone(self), key, reported: Usage::default() }
    }
}

impl Membership {
    /// What this shard last reported.
    pub fn own(&self) -> Usage {
        self.reported
    }

    /// What all have reported, this one included.
    #[inline]
    pub fn total(&self) -> Usage {
        let [data_bytes, index_bytes, data_sharers] =
            self.pool.sums.each_ref().map(|sum| sum.load(Ordering::Relaxed));
        Usage { data_bytes, index_bytes, data_sharers }
    }

    pub fn report(&mut self, usage: Usage) {
        let parts = |it: Usage| [it.data_bytes, it.index_bytes, it.data_sharers];
        let before = parts(std::mem::replace(&mut self.reported, usage));
        for ((sum, now), before) in self.pool.sums.iter().zip(parts(usage)).zip(before) {
            // A decrease wraps around, which subtracts.
            sum.fetch_add(now.wrapping_sub(before), Ordering::Relaxed);
        }
    }

    /// Has every shard work out its allowance again.
    pub fn wake_all(&self) {
        let ports: Vec<_> = lock(&self.pool.members).iter().map(|(_, it)| it.upgrade()).collect();
        ports.iter().flatten().for_each(|port| port.wake());
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.report(Usage::default());
        lock(&self.pool.members).remove(self.key);
    }
}
