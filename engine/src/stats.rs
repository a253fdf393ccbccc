//! What an engine reports about itself.

use std::time::Duration;

use crate::error::Error;

/// An engine's counters since it was opened, from [`Engine::stats`](crate::Engine::stats).
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// use pinslot::{FixedMap, Health};
///
/// let balances: FixedMap<u64, i64> = engine.fixed_map("balances")?;
/// balances.put_many((0..1000).map(|account| (account, 0)))?;
/// for shard in engine.stats().shards {
///     assert!(matches!(shard.health, Health::Healthy));
///     println!("{:.0} writes a sync, p99 {:?}", shard.writes_per_sync(), shard.sync_latency.p99);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// One entry a shard, in order.
    pub shards: Vec<ShardStats>,
}

/// One shard's counters.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ShardStats {
    /// The core that its thread is pinned to, if it is.
    pub core: Option<usize>,
    /// How it does its I/O.
    pub io: IoMode,
    /// Whether it takes writes.
    pub health: Health,
    /// Slot writes that it has made durable.
    pub writes: u64,
    /// Reads that came to its thread. Lock-free reads are not counted: that would make readers
    /// write to shared memory.
    pub reads: u64,
    /// Journal syncs.
    pub syncs: u64,
    /// The time from submitting a journal write to learning that it is durable.
    pub sync_latency: Latency,
    /// Checkpoints completed, counting the one that opening takes.
    pub checkpoints: u64,
    /// Journal records replayed when it opened. This is zero after a clean close.
    pub replayed_records: u64,
    /// Bytes written to all of its files.
    pub bytes_written: u64,
    /// Bytes read from its slot and blob files, at opening and since.
    pub bytes_read: u64,
    /// Memory that holds slots.
    pub cache_bytes: u64,
    /// Memory that holds indexes.
    pub index_bytes: u64,
    /// Old versions held for snapshots.
    pub snapshot_bytes: u64,
    /// Changes that hooks have yet to see.
    pub hook_bytes: u64,
    /// Changes that a replication leader keeps for its followers.
    pub replication_bytes: u64,
    /// Buffers for I/O, writes on their way to the journal, and bitmaps.
    pub buffer_bytes: u64,
}

impl ShardStats {
    /// All the memory that it holds: the sum of the six kinds above.
    #[must_use]
    pub fn memory_bytes(&self) -> u64 {
        let held_for_others = self.snapshot_bytes + self.hook_bytes + self.replication_bytes;
        self.cache_bytes + self.index_bytes + self.buffer_bytes + held_for_others
    }

    /// How many writes have shared a sync, on average.
    #[must_use]
    pub fn writes_per_sync(&self) -> f64 {
        self.writes as f64 / self.syncs.max(1) as f64
    }
}

/// Points of a latency distribution, to two significant digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Latency {
    /// The median.
    pub p50: Duration,
    /// The 99th percentile.
    pub p99: Duration,
    /// The 99.9th percentile.
    pub p999: Duration,
    /// The longest.
    pub max: Duration,
}

/// What a shard got of the I/O features that it asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IoMode {
    /// io_uring rather than pread/pwrite.
    pub io_uring: bool,
    /// `O_DIRECT` rather than the page cache.
    pub direct: bool,
    /// Files are registered with the ring.
    pub registered_files: bool,
    /// Buffers are registered with the ring.
    pub registered_buffers: bool,
    /// A kernel thread polls for submissions.
    pub sqpoll: bool,
    /// Reads poll the device.
    pub iopoll: bool,
    /// A sentence for each thing that was asked for and refused, with the cause.
    pub shortfalls: Vec<String>,
}

/// Whether a shard takes writes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Health {
    /// It does.
    Healthy,
    /// Its last attempt to get disk space failed. It tries again with each write.
    DiskFull,
    /// It acknowledges nothing more, and the store must be reopened. It still serves reads,
    /// unless its thread panicked.
    Failed(Error),
}
