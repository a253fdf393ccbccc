//! Data many times the size of the memory budget.

use std::time::Duration;

use pinslot::{Config, Engine, Error, FixedTree};

use crate::support::*;

const BUDGET_BYTES: usize = 4 * MIB;
const KEYS: u64 = 40_000;

type Row = [u64; 125];

fn tight() -> Config {
    config().shards(2).memory_budget(BUDGET_BYTES as u64)
}

fn rows(engine: &Engine) -> FixedTree<u64, Row> {
    engine.fixed_tree("rows").unwrap()
}

/// A store that holds ten times the budget.
fn large_store(config: Config) -> (Scratch, Engine) {
    let (scratch, engine) = store(config);
    rows(&engine).put_many((0..KEYS).map(|key| (key, [key; 125]))).unwrap();
    (scratch, engine)
}

#[track_caller]
fn assert_whole(scan: impl Iterator<Item = pinslot::Result<(u64, Row)>>) {
    let keys = scan.map(Result::unwrap).inspect(|&(key, row)| assert_eq!(row, [key; 125]));
    assert!(keys.map(|(key, _)| key).eq(0..KEYS));
}

/// A shard updates its counters between turns, so this makes each take another.
fn bytes_read(engine: &Engine) -> usize {
    engine.snapshot().and_then(|_| engine.snapshot()).unwrap();
    total(engine, |shard| shard.bytes_read)
}

#[test]
fn the_cache_stays_within_the_budget_whatever_is_going_on() {
    for &backend in backends() {
        let ((_scratch, engine), target) = (store(tight().io_backend(backend)), Scratch::new());
        let (tree, mut peak_bytes) = (rows(&engine), 0);
        let sample = |_| {
            peak_bytes = total(&engine, |shard| shard.cache_bytes).max(peak_bytes);
            std::thread::sleep(Duration::from_millis(1));
        };
        under_load(sample, || {
            tree.put_many((0..KEYS).map(|key| (key, [key; 125]))).unwrap();
            let scattered = || (0..4000).map(|turn| turn * 7919 % KEYS);
            tree.put_many(scattered().map(|key| (key, [key; 125]))).unwrap();
            let values = tree.get_many(scattered()).unwrap();
            assert!(values.into_iter().eq(scattered().map(|key| Some([key; 125]))));
            assert_whole(tree.iter());
            engine.backup(target.path(), None).unwrap();
        });
        assert!((BUDGET_BYTES / 4..=BUDGET_BYTES).contains(&peak_bytes), "{peak_bytes}");
        assert_eq!(rows(&target.open(tight())).len(), KEYS as usize);
    }
}

#[test]
fn a_store_opens_under_any_budget_and_data_that_fits_is_resident() {
    let (scratch, mut engine) = large_store(config());
    for (budget_bytes, fits) in [(1, false), (BUDGET_BYTES, false), (128 * MIB, true)] {
        engine = scratch.reopen(engine, config().memory_budget(budget_bytes as u64));
        let before = bytes_read(&engine);
        assert!(total(&engine, |shard| shard.cache_bytes) <= budget_bytes.max(MIB));
        assert_whole(rows(&engine).iter());
        assert_eq!(bytes_read(&engine) == before, fits);
    }
}

#[test]
fn a_scan_does_not_displace_the_hot_keys() {
    let (scratch, engine) = large_store(tight());
    let engine = scratch.reopen(engine, tight());
    let tree = rows(&engine);
    let read_hot_keys = || {
        let before = bytes_read(&engine);
        (0..100)
            .for_each(|hot| assert_eq!(tree.get(&(hot * 397)).unwrap(), Some([hot * 397; 125])));
        bytes_read(&engine) - before
    };
    let cold_bytes = read_hot_keys();
    assert!(cold_bytes > 50 * 4 * KIB);
    read_hot_keys();
    assert_whole(tree.iter());
    assert_whole(engine.snapshot().unwrap().iter(&tree));
    let after_scan_bytes = read_hot_keys();
    assert!(after_scan_bytes < cold_bytes / 4, "{after_scan_bytes} of {cold_bytes} read again");
}

#[test]
fn an_absent_key_costs_next_to_no_reading() {
    let (_scratch, engine) = large_store(tight());
    let before = bytes_read(&engine);
    assert!(rows(&engine).get_many(KEYS..KEYS + 2000).unwrap().iter().all(Option::is_none));
    assert!(bytes_read(&engine) - before < 200 * 4 * KIB);
}

#[test]
fn the_index_of_a_map_takes_at_most_16_bytes_a_key() {
    let (_scratch, engine) = store(tight());
    let map = engine.fixed_map::<u64, ()>("map").unwrap();
    for step in 1..=6 {
        map.put_many(((step - 1) * 50_000..step * 50_000).map(|key| (key, ()))).unwrap();
        let index_bytes = total(&engine, |shard| shard.index_bytes);
        assert!(index_bytes <= 16 * map.len(), "{index_bytes} bytes for {} keys", map.len());
    }
}

#[test]
fn a_full_index_refuses_new_keys_and_nothing_else() {
    let limited = || config().index_bytes_max(256 << 10);
    let (scratch, engine) = store(limited());
    let open = |engine: &Engine| engine.fixed_map::<u64, u64>("map").unwrap();
    let map = open(&engine);
    map.put(&0, &0).unwrap();
    let outcome = map.put_many((1..1_000_000).map(|key| (key, key)));
    assert_fails!(outcome, Error::OutOfMemory(_), "index_bytes_max");
    map.put(&0, &7).unwrap();
    assert_eq!(map.take(&0).unwrap(), Some(7));
    let entries = sorted(map.iter());

    // What was accepted under a limit opens under it.
    let engine = scratch.reopen(engine, limited());
    assert!(sorted(open(&engine).iter()) == entries);
    engine.close().unwrap();
    let refused = Engine::open(scratch.path(), config().index_bytes_max(16 << 10));
    assert_fails!(refused, Error::OutOfMemory(_), "index_bytes_max");
    open(&scratch.open(config())).put(&u64::MAX, &0).unwrap();
}
