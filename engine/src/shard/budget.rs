//! Holds a shard's memory to its limits, going by its [`Account`].
//!
//! - Indexes cannot shrink to order, so their limit refuses writes that add keys.
//! - The cache can, so it gets what the budget has left after all else.
//! - Limits that were left to the defaults also apply to the sums over the process's engines. A shard
//!   may use what others do not, but can always count on an equal share.
//! - A replication leader's backlog has a limit of its own, and is no part of the budget.

use std::sync::Arc;

use super::limits::{CACHED_PAGE_BYTES, Limits, PooledLimits};
use crate::error::Error;
use crate::ids::ShardId;
use crate::link::memory_pool::{Membership, Usage};
use crate::link::port::Port;
use crate::memory::STEP_BYTES_MAX;
use crate::memory::account::{Account, Charge, Use};

/// A shard tells its pool of a change once that is this fraction of the pool, so that the shards
/// seldom write to the memory that they share.
const REPORTS_PER_POOL: usize = 2048;

pub struct Budget {
    shard: ShardId,
    shard_count: usize,
    account: Arc<Account>,
    /// For what the components hold and do not charge for themselves.
    buffers: Charge,
    /// The part of that which is free frames. The cache can use those, so they leave it no less.
    idle_bytes: usize,
    cache_bytes_max: usize,
    index_bytes_max: usize,
    pool: Option<(PooledLimits, Membership)>,
    /// What the pool leaves this shard, as of the last update.
    allowed: Usage,
}

impl Budget {
    pub fn new(limits: &Limits, port: &Arc<Port>) -> Self {
        let account = Arc::clone(&port.counters.memory);
        let mut budget = Self {
            shard: port.id,
            shard_count: limits.shard_count.into(),
            buffers: account.charge(Use::Buffers),
            account,
            idle_bytes: 0,
            cache_bytes_max: limits.cache_pages() * CACHED_PAGE_BYTES,
            index_bytes_max: limits.index_bytes_max,
            pool: limits.pooled.clone().map(|limits| (limits.clone(), limits.pool.join(port))),
            allowed: Usage { data_bytes: usize::MAX, index_bytes: usize::MAX, data_sharers: 1 },
        };
        budget.update();
        budget
    }

    #[inline]
    pub fn account(&self) -> &Arc<Account> {
        &self.account
    }

    /// `idle_bytes` are in frames that are free, and have not gone back to the kernel.
    #[inline]
    pub fn charge_buffers(&mut self, bytes: usize, idle_bytes: usize) {
        self.buffers.set(bytes + idle_bytes);
        self.idle_bytes = idle_bytes;
    }

    /// How many pages the cache may hold, given the memory of the tables' bitmaps and digests.
    #[inline]
    pub fn cache_pages(&self, bookkeeping_bytes: usize) -> usize {
        // The budget has room set aside for buffers at their largest, and the pool does not.
        let in_budget = self.cache_bytes_max.saturating_sub(self.held_bytes() + bookkeeping_bytes);
        let in_pool = self.allowed.data_bytes.saturating_sub(self.uncached_bytes());
        in_budget.min(in_pool) / CACHED_PAGE_BYTES
    }

    /// What is held for snapshots and hooks.
    #[inline]
    fn held_bytes(&self) -> usize {
        self.account.bytes(Use::Snapshots) + self.account.bytes(Use::Hooks)
    }

    /// What the pool counts as data, apart from the cache. An arena grows in steps, and the unused
    /// part of the last one is counted at its largest, since it changes with every page.
    #[inline]
    fn uncached_bytes(&self) -> usize {
        let step_bytes = self.account.bytes(Use::Cache).min(STEP_BYTES_MAX);
        self.held_bytes() + self.account.bytes(Use::Buffers) - self.idle_bytes + step_bytes
    }

    /// Whether the indexes would be within their limit with `more_bytes`.
    #[inline]
    pub fn has_index_room(&self, more_bytes: usize) -> bool {
        self.account.bytes(Use::Index) + more_bytes
            <= self.index_bytes_max.min(self.allowed.index_bytes)
    }

    /// The same for a follower, whose keys could fit in `bytes_min`. Its indexes may come out larger
    /// than its leader's, and it is to keep up under the same limit. A default limit is the host's
    /// and not the leader's, and is never passed.
    pub fn has_follower_index_room(&self, bytes_min: usize, more_bytes: usize) -> bool {
        self.pool.as_ref().is_none_or(|(limits, _)| limits.index_bytes.is_none())
            && bytes_min + more_bytes <= self.index_bytes_max
            && self.account.bytes(Use::Index) + more_bytes <= 2 * self.index_bytes_max
    }

    #[cold]
    pub fn index_full(&self) -> Error {
        let (shard, bytes) = (self.shard, self.index_bytes_max.min(self.allowed.index_bytes));
        let sharing = match self.index_bytes_max - bytes > self.index_bytes_max / 16 {
            true => ", whose default is shared by this process's engines",
            false => "",
        };
        Error::OutOfMemory(format!(
            "the indexes of shard {shard} need more than their {bytes} bytes; \
             raise Config::index_bytes_max{sharing}"
        ))
    }

    /// Tells the pool what the shard holds, and finds out what it may.
    #[inline]
    pub fn update(&mut self) {
        let data_bytes = self.account.bytes(Use::Cache) + self.uncached_bytes();
        let Some((limits, membership)) = &mut self.pool else { return };
        let data_sharers = usize::from(limits.data_bytes.is_some());
        let index_bytes = self.account.bytes(Use::Index);
        let usage = Usage { data_bytes: data_sharers * data_bytes, index_bytes, data_sharers };
        let before = membership.own();
        let change =
            usage.data_bytes.abs_diff(before.data_bytes) + index_bytes.abs_diff(before.index_bytes);
        let is_news =
            change > limits.total_bytes / REPORTS_PER_POOL || data_sharers != before.data_sharers;
        if is_news {
            membership.report(usage);
        }

        let (own, total) = (membership.own(), membership.total());
        let beside_indexes = limits.total_bytes.saturating_sub(total.index_bytes);
        let data_limit = limits.data_bytes.map_or(beside_indexes, |it| it.min(beside_indexes));
        if limits.data_bytes.is_some() {
            let unclaimed = data_limit.saturating_sub(total.data_bytes - own.data_bytes);
            self.allowed.data_bytes = unclaimed.max(data_limit / total.data_sharers);
        }
        if let Some(index_limit) = limits.index_bytes {
            let room = index_limit.saturating_sub(total.index_bytes);
            self.allowed.index_bytes = own.index_bytes + room / self.shard_count;
        }
        let has_grown = usage.data_bytes + index_bytes > before.data_bytes + before.index_bytes;
        if is_news && has_grown && total.data_bytes > data_limit {
            membership.wake_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;
    use crate::host::AllowedMemory;
    use crate::link::memory_pool::MemoryPool;

    const MIB: usize = 1 << 20;

    /// An engine of one shard in a process that may use 128 MiB, holding so many MiB.
    fn join(
        pool: &Arc<MemoryPool>,
        config: Config,
        [cache, index]: [usize; 2],
    ) -> (Budget, [Charge; 2]) {
        let allowed = AllowedMemory::exactly(128 << 20);
        let limits = Limits::new(&config, 1, allowed, Arc::clone(pool));
        let mut budget =
            Budget::new(&limits, &Arc::new(Port::new(ShardId(0), 0, None, Arc::default()).0));
        let mut charges = [Use::Cache, Use::Index].map(|used_for| budget.account.charge(used_for));
        charges[0].set(cache * MIB);
        charges[1].set(index * MIB);
        budget.update();
        (budget, charges)
    }

    fn cache_mib(budget: &mut Budget) -> usize {
        budget.update();
        (budget.cache_pages(0) * CACHED_PAGE_BYTES).div_ceil(MIB)
    }

    #[test]
    fn a_default_budget_gives_way_to_indexes_and_to_other_engines() {
        let pool = Arc::default();
        let (mut first, _held) = join(&pool, Config::default(), [50, 0]);
        let alone = cache_mib(&mut first);
        assert!((41..64).contains(&alone), "{alone}");
        let mut second = join(&pool, Config::default(), [24, 0]);
        assert_eq!([cache_mib(&mut first), cache_mib(&mut second.0)], [36, 30]);
        let third = join(&pool, Config::default().memory_budget(1 << 30), [100, 32]);
        assert_eq!(cache_mib(&mut first), 36);
        let fourth = join(&pool, Config::default().memory_budget(1 << 30), [0, 16]);
        assert_eq!(cache_mib(&mut first), 22);
        drop((second, third, fourth));
        assert_eq!(cache_mib(&mut first), alone);
    }

    #[test]
    fn only_a_default_index_limit_is_shared() {
        let pool = Arc::default();
        let _other = join(&pool, Config::default(), [0, 40]);
        let (own, _held) = join(&pool, Config::default().index_bytes_max(60 << 20), [0, 0]);
        let (shared, _held) = join(&pool, Config::default(), [0, 10]);
        assert!(shared.has_index_room(14 * MIB) && !shared.has_index_room(15 * MIB));
        assert!(shared.index_full().to_string().contains("shared by this process's engines"));
        assert!(own.has_index_room(60 * MIB) && !own.has_index_room(61 * MIB));
    }
}
