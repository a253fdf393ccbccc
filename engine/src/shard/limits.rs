//! One shard's share of the configuration, with every default worked out.

use std::sync::Arc;

use pinslot_ring::{RingOptions, SyncMethod};

use crate::config::{Config, Durability};
use crate::format::PAGE_BYTES;
use crate::format::manifest::COLLECTIONS_MAX;
use crate::host::AllowedMemory;
use crate::link::memory_pool::MemoryPool;
use crate::link::write_buffer::CELL_BYTES;

/// A frame, and what it takes to keep track of it.
pub(super) const CACHED_PAGE_BYTES: usize = PAGE_BYTES + 48;
const INDEX_BYTES_MAX: usize = 1 << 40;

#[derive(Clone)]
pub struct Limits {
    pub shard_count: u8,
    pub durability: Durability,
    pub sync_method: SyncMethod,
    pub ring: RingOptions,
    pub direct_io: bool,
    pub read_only: bool,
    pub spin: std::time::Duration,
    /// Its share of the memory budget.
    pub budget_bytes: usize,
    pub index_bytes_max: usize,
    /// A store opens if its keys could fit in this. It is never below `index_bytes_max`.
    pub index_bytes_at_open_max: usize,
    pub snapshot_bytes_max: usize,
    /// What lowers the budget and the index limit when other engines take memory too.
    pub pooled: Option<PooledLimits>,
    /// The most pages that may be in memory while a caller's batch needs them all at once.
    batch_pages_max: usize,
    batch_headroom_pages: usize,
    /// The size of a full journal record, and of any other single write.
    pub transfer_bytes: usize,
    /// What may be queued in each lane.
    pub allowance_bytes: usize,
    pub journal_bytes: Option<u64>,
}

/// Limits on the sums over a pool. Each is `None` if the engine has been given a limit of its own.
#[derive(Clone)]
pub struct PooledLimits {
    pub pool: Arc<MemoryPool>,
    /// For data and indexes together. The rest of the allowed memory is left to the application.
    pub total_bytes: usize,
    pub data_bytes: Option<usize>,
    pub index_bytes: Option<usize>,
}

impl Limits {
    pub fn new(
        config: &Config,
        shard_count: u8,
        allowed: AllowedMemory,
        pool: Arc<MemoryPool>,
    ) -> Self {
        let AllowedMemory { hard_bytes, soft_bytes } = allowed;
        let share = |bytes: u64| (bytes.min(hard_bytes) / u64::from(shard_count)) as usize;
        let budget_within = |bytes: u64| config.memory_budget.unwrap_or(bytes / 2).min(hard_bytes);
        let (budget, total) = (budget_within(soft_bytes), soft_bytes / 4 * 3);
        // A default budget gives way to the indexes, so they can have half.
        let index_default =
            config.memory_budget.map_or(soft_bytes / 2, |_| total.saturating_sub(budget));
        let index_default = index_default.max(soft_bytes / 4);
        // What decides whether a store opens, or a batch is taken, rests on the hard limit alone and
        // leaves nothing to the application. So it does not depend on what else is open.
        let hard_budget = budget_within(hard_bytes);
        let index_at_open =
            config.index_bytes_max.unwrap_or((hard_bytes - hard_budget).max(hard_bytes / 4));
        let pages_within = |bytes| {
            (share(bytes).saturating_sub(buffer_bytes(transfer_bytes(share(bytes))))
                / CACHED_PAGE_BYTES)
                .min(1 << 28)
        };
        // Buffers cannot give way to other engines as a cache does, so by default they are smaller.
        let transfer_bytes =
            transfer_bytes(share(config.memory_budget.map_or(budget / 2, |_| budget)));
        let pooled = PooledLimits {
            pool,
            total_bytes: total as usize,
            data_bytes: config.memory_budget.is_none().then_some(budget as usize),
            index_bytes: config.index_bytes_max.is_none().then_some(index_default as usize),
        };
        Self {
            shard_count,
            durability: config.durability,
            sync_method: config.sync_method.for_ring(),
            ring: RingOptions {
                backend: config.io_backend.for_ring(),
                depth: config.ring_depth,
                sqpoll: config.sqpoll,
                sqpoll_core: None,
                iopoll: config.iopoll,
                registered_buffers: 3,
                registered_buffer_bytes: transfer_bytes,
            },
            direct_io: config.direct_io,
            read_only: config.read_only,
            spin: config.spin,
            budget_bytes: share(budget).min(CACHED_PAGE_BYTES << 28),
            index_bytes_max: share(config.index_bytes_max.unwrap_or(index_default))
                .min(INDEX_BYTES_MAX),
            index_bytes_at_open_max: share(index_at_open).min(INDEX_BYTES_MAX),
            snapshot_bytes_max: share(
                config.snapshot_bytes_max.unwrap_or((budget / 4).max(1 << 20)),
            )
            // However low the limit, there is room for a snapshot that has saved nothing.
            .max(16 << 10),
            pooled: Some(pooled).filter(|it| it.data_bytes.is_some() || it.index_bytes.is_some()),
            batch_pages_max: 2 * pages_within(hard_budget) + 4096,
            batch_headroom_pages: config.batch_headroom_pages,
            transfer_bytes,
            allowance_bytes: 4 * transfer_bytes,
            journal_bytes: config.journal_bytes.map(|bytes| bytes.min(1 << 40)),
        }
    }

    pub fn transfer_pages(&self) -> usize {
        self.transfer_bytes / PAGE_BYTES
    }

    /// The most of its budget that the cache can have. The rest is kept for buffers.
    #[inline]
    pub fn cache_bytes(&self) -> usize {
        self.budget_bytes.saturating_sub(buffer_bytes(self.transfer_bytes))
    }

    pub fn cache_pages(&self) -> usize {
        (self.cache_bytes() / CACHED_PAGE_BYTES).min((self.batch_pages_max - 4096) / 2)
    }

    /// The size of the write buffer. It is a quarter of an allowance, so that the margin below the
    /// index limit covers all that can be buffered before callers hear of that limit.
    pub fn write_buffer_cells(&self) -> usize {
        (1 << self.transfer_bytes.ilog2()) / CELL_BYTES
    }

    /// The most pages that may be in memory while a batch, or a replay that may not write, needs
    /// them all at once.
    pub fn pages_max(&self) -> usize {
        self.batch_pages_max(true)
    }

    /// The same for one batch. Only a follower's has headroom, even once it has been promoted.
    pub fn batch_pages_max(&self, has_headroom: bool) -> usize {
        self.batch_pages_max + if has_headroom { self.batch_headroom_pages } else { 0 }
    }

    /// A store also opens if its indexes turn out to take no more than this.
    pub fn index_bytes_tolerated(&self) -> usize {
        self.index_bytes_at_open_max / 8 * 9 + (64 << 10)
    }

    /// The frames to reserve address space for. A hash index takes less than twice the least that it
    /// could, and at least a frame. The margin covers reads in flight, and index growth from writes
    /// that were accepted before the limit was reached.
    pub fn arena_frames(&self) -> usize {
        self.pages_max() + 2 * self.index_bytes_tolerated() / PAGE_BYTES + COLLECTIONS_MAX + 4096
    }
}

fn transfer_bytes(budget_bytes: usize) -> usize {
    (budget_bytes / 128).clamp(16 << 10, 1 << 20) / PAGE_BYTES * PAGE_BYTES
}

/// The most that buffers take: groups with their bookkeeping, registered and recycled buffers, both
/// lanes, a round of write-back, and what the allocator keeps of all those. The factor is measured.
#[inline]
fn buffer_bytes(transfer_bytes: usize) -> usize {
    41 * transfer_bytes
}
