//! The statistics, for whichever exporter of the `metrics` facade the application has installed.
//!
//! They are copied on request, so the feature adds no thread and no work to a read or a write.

use ::metrics::{Label, counter, describe_counter, describe_gauge, gauge};

use crate::stats::{Health, Latency, ShardStats, Stats};

impl Stats {
    /// Hands these figures to the [`metrics`](::metrics) recorder, under names that start with
    /// `pinslot_` and with the labels `store` and `shard`. Call it before each scrape, or on a
    /// timer. It needs the `metrics` feature.
    ///
    /// The counters start again when a store is reopened. Recorders never let a counter fall, so
    /// give each opening within one process a `store` label of its own.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// engine.stats().record_metrics("orders");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn record_metrics(&self, store: &str) {
        for (number, shard) in self.shards.iter().enumerate() {
            let store = Label::new("store", store.to_owned());
            record(shard, &[store, Label::new("shard", number.to_string())]);
        }
    }
}

fn record(shard: &ShardStats, labels: &[Label]) {
    for (name, value, meaning) in [
        ("pinslot_writes_total", shard.writes, "Slot writes made durable"),
        ("pinslot_reads_total", shard.reads, "Reads that came to the shard's thread"),
        ("pinslot_syncs_total", shard.syncs, "Journal syncs"),
        ("pinslot_checkpoints_total", shard.checkpoints, "Checkpoints completed"),
        ("pinslot_written_bytes_total", shard.bytes_written, "Bytes written to all files"),
        ("pinslot_read_bytes_total", shard.bytes_read, "Bytes read from slot and blob files"),
    ] {
        describe_counter!(name, meaning);
        counter!(name, labels.to_vec()).absolute(value);
    }

    let is_healthy = matches!(shard.health, Health::Healthy);
    for (name, value, meaning) in [
        ("pinslot_cache_bytes", shard.cache_bytes, "Memory that holds slots"),
        ("pinslot_index_bytes", shard.index_bytes, "Memory that holds indexes"),
        ("pinslot_snapshot_bytes", shard.snapshot_bytes, "Old versions held for snapshots"),
        ("pinslot_hook_bytes", shard.hook_bytes, "Changes that hooks have yet to see"),
        ("pinslot_replication_bytes", shard.replication_bytes, "Changes kept for followers"),
        ("pinslot_buffer_bytes", shard.buffer_bytes, "Memory that holds buffers and bitmaps"),
        ("pinslot_replayed_records", shard.replayed_records, "Records replayed at opening"),
        ("pinslot_healthy", is_healthy.into(), "1 if the shard takes writes"),
        ("pinslot_io_uring", shard.io.io_uring.into(), "1 if it runs on io_uring"),
        ("pinslot_direct_io", shard.io.direct.into(), "1 if it bypasses the page cache"),
    ] {
        describe_gauge!(name, meaning);
        gauge!(name, labels.to_vec()).set(value as f64);
    }

    let (name, Latency { p50, p99, p999, max }) = ("pinslot_sync_seconds", shard.sync_latency);
    describe_gauge!(name, "Journal sync latency since opening");
    for (quantile, latency) in [("0.5", p50), ("0.99", p99), ("0.999", p999), ("1", max)] {
        gauge!(name, [labels, &[Label::new("quantile", quantile)]].concat()).set(latency);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::collections::HashMap;
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU64, Ordering};

    use ::metrics::{
        Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit,
    };

    use crate::{Config, Engine};

    /// Each series by its name and its label values, with spaces between.
    #[derive(Default)]
    struct Series(RefCell<HashMap<String, Arc<AtomicU64>>>);

    impl Series {
        fn cell(&self, key: &Key) -> Arc<AtomicU64> {
            let name = key.labels().fold(key.name().to_owned(), |name, it| name + " " + it.value());
            Arc::clone(self.0.borrow_mut().entry(name).or_default())
        }
    }

    impl Recorder for Series {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

        fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
            Counter::from_arc(self.cell(key))
        }

        fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
            Gauge::from_arc(self.cell(key))
        }

        fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
            Histogram::noop()
        }
    }

    #[test]
    fn recording_twice_does_not_count_twice() {
        let directory = tempfile::tempdir().unwrap();
        let engine = Engine::open(&directory, Config::default().shards(1)).unwrap();
        let (map, series) = (engine.fixed_map::<u8, u8>("map").unwrap(), Series::default());
        for key in 0..3 {
            map.put(&key, &0).unwrap();
            ::metrics::with_local_recorder(&series, || engine.stats().record_metrics("shop"));
        }
        let bits = |name: &str| series.0.borrow()[name].load(Ordering::Relaxed);
        assert_eq!(bits("pinslot_writes_total shop 0"), 3);
        assert_eq!(f64::from_bits(bits("pinslot_healthy shop 0")), 1.0);
        assert!(f64::from_bits(bits("pinslot_sync_seconds shop 0 0.99")) > 0.0);
    }
}
