//! A shard's counters, where they can be read even if its thread is stuck or gone.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::memory::account::{Account, Use};
use crate::stats::{Health, IoMode, Latency, ShardStats};
use crate::sync::lock;

/// A number that only the shard writes.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: usize) {
        self.0.store(self.get() + amount as u64, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub struct Counters {
    pub core: OnceLock<usize>,
    pub io: Mutex<IoMode>,
    pub writes: Counter,
    pub reads: Counter,
    pub syncs: Counter,
    pub checkpoints: Counter,
    /// Keys that compaction has moved.
    pub relocations: Counter,
    pub replayed_records: Counter,
    pub bytes_written: Counter,
    pub bytes_read: Counter,
    pub memory: Arc<Account>,
    sync_nanos: Mutex<Option<Histogram<u64>>>,
}

impl Counters {
    pub fn record_sync(&self, writes: usize, took: Duration) {
        self.writes.add(writes);
        self.syncs.add(1);
        let mut histogram = lock(&self.sync_nanos);
        let histogram = histogram.get_or_insert_with(|| {
            Histogram::new_with_bounds(128, 1 << 40, 2).expect("the bounds are valid")
        });
        histogram.saturating_record(took.as_nanos() as u64);
    }

    pub fn read(&self, health: Health) -> ShardStats {
        // Copy it, so that the shard never waits while quantiles are worked out.
        let histogram = lock(&self.sync_nanos).clone();
        let at = |quantile| {
            Duration::from_nanos(histogram.as_ref().map_or(0, |h| h.value_at_quantile(quantile)))
        };
        ShardStats {
            core: self.core.get().copied(),
            io: lock(&self.io).clone(),
            health,
            writes: self.writes.get(),
            reads: self.reads.get(),
            syncs: self.syncs.get(),
            sync_latency: Latency { p50: at(0.5), p99: at(0.99), p999: at(0.999), max: at(1.0) },
            checkpoints: self.checkpoints.get(),
            replayed_records: self.replayed_records.get(),
            bytes_written: self.bytes_written.get(),
            bytes_read: self.bytes_read.get(),
            cache_bytes: self.memory.bytes(Use::Cache) as u64,
            index_bytes: self.memory.bytes(Use::Index) as u64,
            snapshot_bytes: self.memory.bytes(Use::Snapshots) as u64,
            hook_bytes: self.memory.bytes(Use::Hooks) as u64,
            replication_bytes: self.memory.bytes(Use::Replication) as u64,
            buffer_bytes: self.memory.bytes(Use::Buffers) as u64,
        }
    }
}
