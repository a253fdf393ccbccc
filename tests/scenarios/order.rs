//! Requests take effect in one order, whatever becomes of their futures and however busy a shard is.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use pinslot::{Batch, Engine, Error, FixedMap, Pinning};

use crate::support::*;
use crate::wakers::{Held, key_on, poll_once};

type Numbers = FixedMap<u64, u64>;

/// Keys below 60,000, of which few are in memory.
fn cold_map(engine: &Engine) -> FixedMap<u64, [u8; 248]> {
    let map = engine.fixed_map("cold").unwrap();
    map.put_many((0..60_000).map(|key| (key, [0; 248]))).unwrap();
    map
}

#[test]
fn a_dropped_write_that_waits_for_the_disk_is_not_overtaken_on_its_key() {
    for config in [config(), batched()] {
        let (_scratch, engine) = store(config.memory_budget(2 << 20));
        let map = cold_map(&engine);
        let keys = || (0..200).map(|turn| turn * 251);
        let last = |key: u64| (!key.is_multiple_of(3)).then_some([3; 248]);
        for key in keys() {
            map.swap_async(&key, &[1; 248]).now_or_never();
            map.put_async(&key, &[2; 248]).now_or_never();
            let mut batch = Batch::new();
            batch.put(&map, &key, &[3; 248]).delete(&map, &(key + 1)).delete(&map, &(key + 2));
            match key % 3 {
                0 => map.delete(&key).unwrap(),
                1 => map.put(&key, &[3; 248]).unwrap(),
                _ => engine.commit(batch).unwrap(),
            }
        }
        engine.flush().unwrap();
        assert_eq!(keys().filter(|key| map.get(key).unwrap() != last(*key)).count(), 0);
    }
}

#[test]
fn a_flush_or_a_snapshot_follows_a_dropped_write_that_waits_for_the_disk() {
    let (_scratch, engine) = store(config().memory_budget(2 << 20));
    let map = cold_map(&engine);
    for key in (0..100).map(|turn| turn * 251) {
        map.put_async(&key, &[1; 248]).now_or_never();
        let found = match key % 2 {
            0 => engine.flush().and_then(|()| map.get(&key)),
            _ => engine.snapshot().and_then(|snapshot| snapshot.get(&map, &key)),
        };
        assert_eq!(found.unwrap(), Some([1; 248]), "key {key}");
    }
}

#[test]
fn a_put_is_not_seen_ahead_of_a_batch_that_was_queued_before_it() {
    for (has_condition, data_shard) in [(true, 0), (true, 1), (false, 0), (false, 1)] {
        let (_scratch, engine) = store(batched());
        let map: Numbers = engine.fixed_map("map").unwrap();
        let (guard, data) = (key_on(&engine, 0, 0), key_on(&engine, data_shard, 100));
        map.put_many([(guard, 0), (data, 0)]).unwrap();
        let held = Held::shard(&engine, 0);

        let mut batch = Batch::new();
        batch.put(&map, &data, &1);
        match has_condition {
            true => batch.require(&map, &guard, Some(&0)),
            false => batch.put(&map, &guard, &1),
        };
        let mut commit = pin!(engine.commit_async(batch));
        assert!(poll_once(commit.as_mut()).is_pending());
        map.put_async(&guard, &2).now_or_never();
        let early = map.get_many([guard, data]).unwrap();
        drop(held);
        block_on(commit).unwrap();
        engine.flush().unwrap();

        assert_eq!(map.get_many([guard, data]).unwrap(), [Some(2), Some(1)]);
        assert_ne!(early, [Some(2), Some(0)], "the put came both before and after the batch");
    }
}

#[test]
fn a_put_is_not_seen_ahead_of_a_snapshot_that_lacks_it() {
    let (_scratch, engine) = store(batched());
    let map: Numbers = engine.fixed_map("map").unwrap();
    let (swapped, put) = (key_on(&engine, 0, 0), key_on(&engine, 1, 0));
    let held = Held::shard(&engine, 0);
    map.swap_async(&swapped, &1).now_or_never();
    let mut snapshot = pin!(engine.snapshot_async());
    assert!(poll_once(snapshot.as_mut()).is_pending());
    map.put_async(&put, &1).now_or_never();
    let early = map.get_many([put, swapped]).unwrap();
    drop(held);

    assert_eq!(
        block_on(snapshot).unwrap().get_many(&map, [put, swapped]).unwrap(),
        [None, Some(1)]
    );
    assert_ne!(early, [Some(1), None], "the two writes were seen in both orders");
}

/// A snapshot is queued on one shard after another, and many shards make that take a while.
#[test]
fn a_snapshot_that_is_half_queued_never_holds_a_write_and_lacks_an_earlier_one() {
    const MANY: usize = 24;
    let (_scratch, engine) = store(batched().shards(MANY).pinning(Pinning::Off).memory_budget(1));
    let map: Numbers = engine.fixed_map("map").unwrap();
    let (first, last) = (key_on(&engine, 0, 0), key_on(&engine, MANY - 1, 0));
    let swaps = AtomicBool::new(false);
    let write = |turn: u64| {
        map.put(&first, &turn).unwrap();
        match swaps.load(Ordering::Relaxed) {
            true => drop(map.swap_async(&last, &turn).now_or_never()),
            false => map.put(&last, &turn).unwrap(),
        }
    };
    under_load(write, || {
        for turn in 0..300 {
            swaps.store(turn % 4 > 0, Ordering::Relaxed);
            let seen = engine.snapshot().unwrap().get_many(&map, [first, last]).unwrap();
            assert!(seen[0] >= seen[1], "{seen:?}");
        }
    });
}

#[test]
fn a_backup_beside_a_move_between_collections_is_a_state_that_existed() {
    let ((_scratch, engine), target) = (store(batched().shards(1)), Scratch::new());
    let [old, new]: [Numbers; 2] = ["old", "new"].map(|name| engine.fixed_map(name).unwrap());
    old.put_many((0..100).map(|key| (key, key))).unwrap();
    let held = Held::shard(&engine, 0);
    // The pauses only steer towards the race. The outcome has to be right whenever each step comes.
    let outcome = thread::scope(|scope| {
        let backup = scope.spawn(|| engine.backup(target.path(), None));
        eventually("the backup begins", || !target.files("manifest.b").is_empty());
        thread::sleep(Duration::from_millis(500));
        scope.spawn(|| {
            new.put_many((0..100).map(|key| (key, old.get(&key).unwrap().unwrap()))).unwrap();
            engine.drop_collection("old").unwrap();
        });
        thread::sleep(Duration::from_millis(300));
        drop(held);
        backup.join().unwrap()
    });
    if outcome.is_err() {
        return assert_fails!(outcome, Error::Invalid(_), "dropped during the backup");
    }
    let copy = target.open(config());
    let lengths = ["old", "new"].map(|name| copy.fixed_map::<u64, u64>(name).unwrap().len());
    assert!(lengths.contains(&100), "{lengths:?}");
}

#[test]
fn an_endless_put_many_ends_when_the_index_is_full() {
    for config in [config(), batched()] {
        let (_scratch, engine) =
            store(config.shards(1).index_bytes_max(1 << 20).memory_budget(8 << 20));
        let map: Numbers = engine.fixed_map("map").unwrap();
        assert_fails!(map.put_many((0..).map(|key| (key, key))), Error::OutOfMemory(_));
    }
}
