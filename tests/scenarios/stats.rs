//! What `stats` reports, and what it shows of when syncs happen.

use std::time::Duration;

use futures::executor::block_on;
use futures::future::try_join_all;
use pinslot::{Config, Durability, Engine, FixedMap, Health, IoBackend, Pinning};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

fn one_shard(durability: Durability) -> (Scratch, Engine, FixedMap<u64, u64>) {
    let (scratch, engine) = store(Config::default().shards(1).durability(durability));
    let map = engine.fixed_map("map").unwrap();
    (scratch, engine, map)
}

fn durable_writes(engine: &Engine) -> usize {
    total(engine, |shard| shard.writes)
}

#[test]
fn each_shard_reports_its_work_and_its_back_end() {
    for &backend in backends() {
        let (scratch, engine) = store(config().io_backend(backend));
        let map = engine.fixed_map::<u64, u64>("map").unwrap();
        map.put_many((0..3000).map(|key| (key, key))).unwrap();
        let reports = |shard: &pinslot::ShardStats| {
            let sizes = [shard.syncs, shard.bytes_written, shard.cache_bytes, shard.index_bytes];
            !sizes.contains(&0)
        };
        eventually("every shard reports", || engine.stats().shards.iter().all(reports));
        engine.close().unwrap();
        assert_eq!(durable_writes(&engine), 3000);
        for shard in engine.stats().shards {
            let latency = shard.sync_latency;
            assert!([Duration::from_nanos(1), latency.p50, latency.p99, latency.max].is_sorted());
            assert!(matches!(shard.health, Health::Healthy));
            assert_eq!(shard.io.io_uring, backend == IoBackend::IoUring);
        }
        assert_eq!(total(&scratch.open(config()), |shard| shard.replayed_records), 0);
    }
}

#[test]
fn shards_are_pinned_as_asked() {
    let cores = |pinning| {
        let (_scratch, engine) = store(config().pinning(pinning));
        engine.stats().shards.iter().map(|shard| shard.core).collect::<Vec<_>>()
    };
    let allowed = cores(Pinning::Auto)[1].expect("shards are pinned by default");
    assert_eq!(cores(Pinning::Cores(vec![allowed])), [Some(allowed); SHARDS]);
    assert_eq!(cores(Pinning::Off), [None; SHARDS]);
}

#[test]
fn concurrent_writes_share_syncs_except_under_sync_each() {
    let writes_per_sync = |durability| {
        let (_scratch, engine, map) = one_shard(durability);
        let keys: Vec<u64> = (0..300).collect();
        block_on(try_join_all(keys.iter().map(|key| map.put_async(key, key)))).unwrap();
        engine.close().unwrap();
        engine.stats().shards[0].writes_per_sync()
    };
    assert!(writes_per_sync(Durability::Sync) > 1.0);
    assert!(writes_per_sync(Durability::SyncEach) <= 1.0);
}

#[test]
fn reads_of_resident_data_do_not_go_to_the_shard() {
    let (_scratch, engine, map) = one_shard(Durability::Sync);
    map.put_many((0..500).map(|key| (key, key))).unwrap();
    assert_eq!((0..1000).filter_map(|key| map.get(&key).unwrap()).count(), 500);
    engine.close().unwrap();
    assert_eq!(total(&engine, |shard| shard.reads), 0);
}

#[test]
fn the_batched_timer_syncs_a_lone_write() {
    let interval = Duration::from_millis(20);
    let (_scratch, engine, map) = one_shard(Durability::Batched { interval, writes: u32::MAX });
    for count in 1..=3 {
        map.put(&1, &1).unwrap();
        eventually("the write is synced", || durable_writes(&engine) == count);
    }
}

#[test]
fn batched_writes_wait_for_their_limit_or_a_flush() {
    let (_scratch, engine, map) = one_shard(Durability::Batched { interval: HOUR, writes: 100 });
    (0..99).for_each(|key| map.put(&key, &key).unwrap());
    assert_eq!((map.get(&98).unwrap(), map.len()), (Some(98), 99));
    std::thread::sleep(Duration::from_millis(100));
    assert_eq!(durable_writes(&engine), 0);

    map.put(&99, &99).unwrap();
    eventually("the limit starts a sync", || durable_writes(&engine) == 100);
    map.put(&100, &100).unwrap();
    engine.flush().unwrap();
    assert_eq!(durable_writes(&engine), 101);
}
