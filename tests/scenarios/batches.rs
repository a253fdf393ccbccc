//! Atomic batches: their conditions, their limits, and what other threads see of them.

use pinslot::{Batch, Engine, Error};

use crate::support::*;

#[test]
fn a_failed_condition_says_which_and_changes_nothing() {
    in_each_mode(config(), |engine| {
        let map = engine.fixed_map::<u64, u64>("map").unwrap();
        let blobs = engine.bytes_map("blobs").unwrap();
        map.put_many((0..8).map(|key| (key, key))).unwrap();
        for culprit in 0..8 {
            let mut batch = Batch::new();
            batch.put(&blobs, b"large", &noise(0, 100 * KIB));
            for key in 0..8 {
                batch.delete(&map, &key).require(&map, &key, (key != culprit).then_some(&key));
            }
            let Err(Error::ConditionFailed { index, .. }) = engine.commit(batch) else {
                panic!("condition {culprit} was not refused");
            };
            assert_eq!((index, map.len(), blobs.len()), (culprit as usize, 8, 0));
        }
    });
}

#[test]
fn conditions_look_at_the_state_before_and_the_last_write_wins() {
    let (_scratch, engine) = store(config());
    let map = engine.fixed_map::<u8, u8>("map").unwrap();
    engine.commit(Batch::new()).unwrap();
    let mut batch = Batch::new();
    batch.put(&map, &1, &1).require(&map, &1, None).delete(&map, &1).put(&map, &1, &3);
    batch.put(&map, &2, &2).delete(&map, &2);
    assert_eq!(batch.len(), 6);
    engine.commit(batch).unwrap();
    assert_eq!(all(map.iter()), [(1, 3)]);
}

#[test]
fn the_largest_batch_commits_and_one_entry_more_is_refused() {
    const ENTRIES_MAX: u64 = 131_072;
    for config in [config(), starved(config()), starved(batched()).shards(1)] {
        let (scratch, engine) = store(config.clone());
        let open = |engine: &Engine| engine.fixed_map::<u64, [u8; 32]>("map").unwrap();
        let map = open(&engine);
        let commit = |entries| {
            let mut batch = Batch::new();
            for key in 0..entries {
                batch.put(&map, &key, &[7; 32]);
            }
            engine.commit(batch)
        };
        assert_fails!(commit(ENTRIES_MAX + 1), Error::Invalid(_), "batch");
        assert!(map.is_empty());
        commit(ENTRIES_MAX).unwrap();
        assert_eq!(open(&scratch.reopen(engine, config)).len(), ENTRIES_MAX as usize);
    }
}

#[test]
fn one_bad_entry_refuses_the_whole_batch() {
    let (_scratch, engine) = store(config());
    let map = engine.bytes_map("map").unwrap();
    let mut batch = Batch::new();
    batch.put(&map, b"before", b"").put(&map, b"", b"").put(&map, b"after", b"");
    assert_fails!(engine.commit(batch), Error::Invalid(_), "key");
    assert!(map.is_empty());
}

#[test]
fn a_reader_that_has_seen_part_of_a_batch_sees_the_rest() {
    const KEYS: u64 = 12;
    in_each_mode(config(), |engine| {
        let maps = ["a", "b"].map(|name| engine.fixed_map::<u64, u64>(name).unwrap());
        let map_of = |key: u64| &maps[key as usize % 2];
        let write_all = |round| {
            let mut batch = Batch::new();
            for key in 0..KEYS {
                batch.put(map_of(key), &key, &round);
            }
            engine.commit(batch).unwrap();
        };
        let watch = |thread| {
            let (mut random, mut latest) = (fastrand::Rng::with_seed(thread), 0);
            while latest < 100 {
                let key = random.u64(..KEYS);
                let round = map_of(key).get(&key).unwrap().unwrap();
                assert!(round >= latest, "key {key} is from batch {round}, after one of {latest}");
                latest = round;
            }
        };
        under_load(write_all, || in_parallel(1, watch));
    });
}

#[test]
fn batches_in_opposite_key_orders_neither_deadlock_nor_interleave() {
    in_each_mode(config(), |engine| {
        let map = engine.fixed_map::<u64, u64>("map").unwrap();
        in_parallel(6, |thread| {
            for round in 0..40 {
                let mut batch = Batch::new();
                for key in (0..10).map(|key| if thread % 2 == 0 { key } else { 9 - key }) {
                    batch.put(&map, &key, &(round * 6 + thread));
                }
                engine.commit(batch).unwrap();
                let values = engine.snapshot().unwrap().get_many(&map, 0..10).unwrap();
                assert_eq!(values, [values[0]; 10]);
            }
        });
    });
}

#[test]
fn of_two_batches_that_each_forbid_the_other_exactly_one_commits() {
    in_each_mode(config(), |engine| {
        let on_call = engine.fixed_map::<(u64, u64), ()>("on call").unwrap();
        let barrier = std::sync::Barrier::new(2);
        let wins = in_parallel(2, |me| {
            let claim = |shift| {
                let mut batch = Batch::new();
                batch.require(&on_call, &(shift, 1 - me), None).put(&on_call, &(shift, me), &());
                barrier.wait();
                engine.commit(batch).is_ok()
            };
            (0..60).map(claim).collect::<Vec<_>>()
        });
        assert!(wins[0].iter().zip(&wins[1]).all(|(mine, yours)| mine != yours));
        assert_eq!(on_call.len(), 60);
    });
}
