//! One shard's share of the configuration, with every default worked out.

use pinslot_ring::{RingOptions, SyncMethod};

use crate::config::{Config, Durability};
use crate::format::PAGE_BYTES;
use crate::link::write_buffer::CELL_BYTES;

#[derive(Clone, Debug)]
pub struct Limits {
    pub durability: Durability,
    pub sync_method: SyncMethod,
    pub ring: RingOptions,
    pub direct_io: bool,
    pub spin: std::time::Duration,
    /// The pages that the cache may hold.
    pub cache_pages: usize,
    batch_headroom_pages: usize,
    pub index_bytes_max: usize,
    pub snapshot_bytes_max: usize,
    /// The size of a full journal record, and of any other single write.
    pub transfer_bytes: usize,
    /// What may be queued in each lane.
    pub allowance_bytes: usize,
    pub journal_bytes: Option<u64>,
}

impl Limits {
    /// `memory_bytes` is what the host allows the whole process.
    pub fn new(config: &Config, shard_count: u8, memory_bytes: u64) -> Self {
        let share = |bytes: u64| (bytes.min(memory_bytes) / u64::from(shard_count)) as usize;
        let budget = config.memory_budget.unwrap_or(memory_bytes / 2).min(memory_bytes);
        let index_default = (memory_bytes - budget).max(memory_bytes / 4);
        let transfer_bytes =
            (share(budget) / 128).clamp(16 << 10, 1 << 20) / PAGE_BYTES * PAGE_BYTES;
        // Groups with their bookkeeping, registered and recycled buffers, both lanes, a round of
        // write-back, and what the allocator keeps of all those. The factor is measured.
        let buffer_bytes = 41 * transfer_bytes;
        // A frame's own bookkeeping is about 1% of it.
        let cache_pages = share(budget).saturating_sub(buffer_bytes) / (PAGE_BYTES + 48);
        Self {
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
            spin: config.spin,
            cache_pages: cache_pages.min(1 << 28),
            batch_headroom_pages: config.batch_headroom_pages,
            index_bytes_max: share(config.index_bytes_max.unwrap_or(index_default)).min(1 << 40),
            snapshot_bytes_max: share(
                config.snapshot_bytes_max.unwrap_or((budget / 4).max(1 << 20)),
            ),
            transfer_bytes,
            allowance_bytes: 4 * transfer_bytes,
            journal_bytes: config.journal_bytes.map(|bytes| bytes.min(1 << 40)),
        }
    }

    /// The size of the ring of queued writes. It is a quarter of an allowance, so that the margin
    /// below the index limit covers all that can be queued before callers hear of that limit.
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
        2 * self.cache_pages + 4096 + if has_headroom { self.batch_headroom_pages } else { 0 }
    }

    /// A store that filled its indexes has to open again, though a new seed splits them differently.
    pub fn index_bytes_at_open_max(&self) -> usize {
        self.index_bytes_max / 8 * 9 + (64 << 10)
    }

    /// The frames to reserve. The margin covers reads in flight, and index growth from writes
    /// that were accepted before the limit was reached.
    pub fn arena_frames(&self) -> usize {
        self.pages_max() + self.index_bytes_at_open_max() / PAGE_BYTES + 4096
    }
}
