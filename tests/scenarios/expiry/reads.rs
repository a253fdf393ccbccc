//! What reads and conditions make of deadlines.

use std::borrow::Borrow;
use std::time::{Duration, SystemTime};

use pinslot::{
    Batch, BytesMap, Collection, CollectionOptions, Config, Engine, Error, FixedMap, ManualClock,
    Order, Ordered, Result, Unordered,
};

use super::{SECOND, expiring, with_clock};
use crate::support::*;

/// Key `n` expires after `n` seconds. Each read is the first to meet the latest expiry.
fn each_read_in_turn<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Order>() {
    with_clock(|engine, clock| {
        let entries: Collection<K, V, O> = expiring(engine);
        // The first stamp gives a large value, if values vary.
        let value = |n: u64| V::value(60 + n);
        type Check<'a, K, V> = &'a dyn Fn(&K, &V) -> bool;
        let checks: [Check<K, V>; 11] = [
            &|key, old| !entries.compare_and_swap(key, Some(old), None).unwrap(),
            &|key, _| entries.get(key).unwrap().is_none(),
            &|key, _| !entries.contains(key).unwrap(),
            &|key, _| entries.get_many([key]).unwrap() == [None],
            &|key, _| entries.time_left(key).unwrap().is_none(),
            &|key, _| entries.take(key).unwrap().is_none(),
            &|key, _| !entries.set_time_left(key, SECOND).unwrap(),
            &|key, _| entries.update(key, |old| old.map(|_| value(0))).unwrap().is_none(),
            &|key, _| engine.snapshot().unwrap().get(&entries, key).unwrap().is_none(),
            &|_, old| all(entries.iter()).iter().all(|(_, it)| it.as_ref() != old.as_ref()),
            &|key, _| {
                let mut batch = Batch::new();
                batch.require(&entries, key, None);
                engine.commit(batch).is_ok()
            },
        ];
        for n in 1..=24 {
            entries.put_for(K::key(n).borrow(), value(n).borrow(), n as u32 * SECOND).unwrap();
        }
        for (n, check) in (1..).zip(checks.iter().chain(&checks)) {
            let key = K::key(n);
            clock.advance(SECOND - Duration::from_nanos(1));
            assert_eq!(entries.get(key.borrow()).unwrap(), Some(value(n)));
            assert_eq!(entries.time_left(key.borrow()).unwrap(), Some(Duration::from_nanos(1)));
            clock.advance(Duration::from_nanos(1));
            assert!(check(key.borrow(), value(n).borrow()), "check {n}");
            assert_eq!(entries.len(), 24 - n as usize);
        }
        clock.advance(SECOND);
        assert_eq!(entries.len(), 1);
    });
}

#[test]
fn an_expired_key_is_absent_to_every_read_and_condition() {
    each_read_in_turn::<i64, Record, Unordered>();
    each_read_in_turn::<i64, Record, Ordered>();
    each_read_in_turn::<[u8], [u8], Unordered>();
    each_read_in_turn::<[u8], [u8], Ordered>();
}

#[test]
fn only_update_keeps_a_deadline() {
    with_clock(|engine, clock| {
        let counts: FixedMap<u8, u64> = expiring(engine);
        (0..5).for_each(|key| counts.put_for(&key, &1, 10 * SECOND).unwrap());
        clock.advance(SECOND);
        counts.update(&0, |old| old.map(|count| count + 1)).unwrap();
        counts.put(&1, &2).unwrap();
        assert_eq!(counts.swap(&2, &2).unwrap(), Some(1));
        assert!(counts.compare_and_swap(&3, Some(&1), Some(&2)).unwrap());
        assert!(counts.set_time_left(&4, Duration::MAX).unwrap());
        let left = |key| counts.time_left(&key).unwrap().unwrap();
        assert_eq!(left(0), 9 * SECOND);
        assert_eq!([1, 2, 3, 4].map(left), [Duration::MAX; 4]);
        clock.advance(9 * SECOND);
        assert_eq!(sorted(counts.iter()), [(1, 2), (2, 2), (3, 2), (4, 1)]);
    });
}

#[test]
fn the_largest_value_can_expire_and_be_required() {
    let clock = ManualClock::new();
    let (scratch, engine) = store(config().clock(&clock));
    let files: BytesMap = expiring(&engine);
    let large = noise(1, 16 * MIB);
    files.put_for(b"key", &large, SECOND).unwrap();
    assert_fails!(files.put(b"key", &noise(1, 16 * MIB + 1)), Error::Invalid(_), "not 16777217");
    let engine = scratch.reopen(engine, config().clock(&clock));
    let files = engine.bytes_map("expiring").unwrap();
    let mut batch = Batch::new();
    batch.require(&files, b"key", Some(&large)).put_for(&files, b"other", &large, 2 * SECOND);
    engine.commit(batch).unwrap();
    clock.advance(SECOND);
    assert!(sorted(files.iter()) == [(b"other"[..].into(), large.into())]);
}

#[test]
fn a_transaction_scans_past_what_has_expired() {
    with_clock(|engine, clock| {
        let jobs: Collection<u32, u32, Ordered> = expiring(engine);
        (0..50).for_each(|id| jobs.put_for(&id, &id, (id + 1) * SECOND).unwrap());
        clock.advance(30 * SECOND);
        let pop = || {
            engine.transact(|tx| -> Result<_> {
                let (id, _) = tx.range(&jobs, ..).next().unwrap()?;
                tx.put_for(&jobs, &id, &0, Duration::ZERO)?;
                assert!(!tx.contains(&jobs, &id)?);
                Ok(id)
            })
        };
        assert_eq!([pop().unwrap(), pop().unwrap()], [30, 31]);
    });
}

#[test]
fn a_transaction_that_outlives_what_it_has_read_runs_again() {
    with_clock(|engine, clock| {
        let leases: FixedMap<u32, u32> = expiring(engine);
        let log = engine.fixed_map::<u32, u32>("log").unwrap();
        (1..300).for_each(|key| leases.put_for(&key, &key, key * SECOND).unwrap());
        let held = engine.transact(|tx| -> Result<_> {
            let held = tx.get(&leases, &1)?;
            clock.advance(SECOND);
            tx.put(&log, &0, &held.unwrap_or(0)).map(|()| held)
        });
        assert_eq!((held.unwrap(), log.get(&0).unwrap()), (None, Some(0)));

        let never = engine.transact(|tx| -> Result<_> {
            (1..300).try_for_each(|key| tx.get(&leases, &key).map(drop))?;
            clock.advance(SECOND);
            tx.put(&log, &0, &1)
        });
        assert_fails!(never, Error::Invalid(_), "expired before it ended");
        assert_eq!(log.get(&0).unwrap(), Some(0));
    });
}

#[test]
fn a_snapshot_and_a_backup_keep_their_moment() {
    with_clock(|engine, clock| {
        let codes: Collection<u32, u32, Ordered> = expiring(engine);
        (1..=3).for_each(|key| codes.put_for(&key, &key, key * SECOND).unwrap());
        clock.advance(SECOND);
        let (snapshot, copy) = (engine.snapshot().unwrap(), Scratch::new());
        engine.backup(copy.path(), Some(2)).unwrap();
        clock.advance(SECOND);
        assert_eq!(codes.len(), 1);
        assert_eq!(all(snapshot.iter(&codes)), [(2, 2), (3, 3)]);
        assert_eq!(snapshot.len(&codes).unwrap(), 2);
        assert_eq!(snapshot.time_left(&codes, &2).unwrap(), Some(SECOND));

        let copy = copy.open(Config::default().clock(clock).read_only(true));
        let codes = copy.fixed_tree::<u32, u32>("expiring").unwrap();
        assert_eq!((codes.len(), all(codes.iter())), (1, vec![(3, 3)]));
        assert_eq!(codes.time_left(&3).unwrap(), Some(SECOND));
    });
}

#[test]
fn what_was_seen_to_expire_stays_so_when_the_clock_steps_back() {
    let (clock, long_ago) = (ManualClock::new(), SystemTime::now() - 3600 * SECOND);
    let config = config().clock(&clock);
    let (scratch, engine) = store(config.clone());
    let codes: FixedMap<u32, u32> = expiring(&engine);
    (1..=2).for_each(|key| codes.put_for(&key, &key, key * 10 * SECOND).unwrap());
    // Nothing is swept just after an opening, so the entry is still stored at the next.
    let engine = scratch.reopen(engine, config.clone());
    let codes: FixedMap<u32, u32> = expiring(&engine);
    clock.advance(10 * SECOND);
    assert_eq!(codes.get(&1).unwrap(), None);
    clock.set(long_ago);
    assert_eq!(codes.get(&1).unwrap(), None);

    let engine = scratch.reopen(engine, config);
    let codes: FixedMap<u32, u32> = expiring(&engine);
    assert_eq!(codes.get_many([1, 2]).unwrap(), [None, Some(2)]);
    // Time goes on passing, though the wall clock is behind.
    clock.advance(10 * SECOND);
    assert!(codes.is_empty());
}

#[test]
fn a_collection_is_expiring_from_its_creation_or_never() {
    let engine = Engine::temporary(config()).unwrap();
    let plain = engine.fixed_map::<u8, u8>("expiring").unwrap();
    assert_fails!(plain.put_for(&1, &1, SECOND), Error::Invalid(_), "expiring");
    assert_fails!(plain.set_time_left(&1, SECOND), Error::Invalid(_), "expiring");
    let mut batch = Batch::new();
    batch.put(&plain, &2, &2).put_for(&plain, &1, &1, SECOND);
    assert_fails!(engine.commit(batch), Error::Invalid(_), "expiring");
    assert!(plain.is_empty());
    plain.put(&1, &1).unwrap();
    assert_eq!(plain.time_left(&1).unwrap(), Some(Duration::MAX));
    let options = CollectionOptions::default().expiring();
    let reopened = engine.collection::<u8, u8, Unordered>("expiring", options.clone());
    assert_fails!(reopened, Error::WrongType { .. }, ", expiring");
    let too_wide = engine.collection::<u8, [u8; 65_519], Unordered>("wide", options);
    assert_fails!(too_wide, Error::Invalid(_), "65512");
}

#[test]
fn a_scan_that_has_fetched_ahead_yields_nothing_that_has_expired_since() {
    fn scan<O: Order>(engine: &Engine, clock: &ManualClock) {
        let entries: Collection<u32, Record, O> = expiring(engine);
        for keys in 0..30 {
            let mut batch = Batch::new();
            (0..100)
                .for_each(|it| _ = batch.put_for(&entries, &(keys * 100 + it), &[0; 203], SECOND));
            engine.commit(batch).unwrap();
        }
        let mut scan = entries.iter();
        let seen: Vec<_> = scan.by_ref().take(50).map(|it| it.unwrap().0).collect();
        let renewed = (0..).find(|key| !seen.contains(key)).unwrap();
        entries.set_time_left(&renewed, Duration::MAX).unwrap();
        clock.advance(SECOND);
        assert_eq!(all(scan), [(renewed, [0; 203])]);
        engine.drop_collection("expiring").unwrap();
    }
    with_clock(|engine, clock| {
        scan::<Unordered>(engine, clock);
        scan::<Ordered>(engine, clock);
    });
}

#[test]
fn an_entry_gains_no_time_from_a_clock_that_was_once_far_ahead() {
    let clock = ManualClock::new();
    let (config, today) = (config().clock(&clock), clock.now());
    let ((scratch, engine), copy) = (store(config.clone()), Scratch::new());
    let codes: FixedMap<u32, u32> = expiring(&engine);
    clock.set(today + 365 * 86_400 * SECOND);
    assert_eq!(codes.get(&1).unwrap(), None);
    clock.set(today);
    assert!(codes.insert_for(&1, &1, 60 * SECOND).unwrap());
    engine.backup(copy.path(), None).unwrap();
    for engine in [scratch.reopen(engine, config.clone()), copy.open(config)] {
        let codes: FixedMap<u32, u32> = expiring(&engine);
        assert_eq!(codes.time_left(&1).unwrap(), Some(60 * SECOND));
    }
}

#[test]
fn deadlines_count_towards_the_index_limit() {
    let limit = 2 * MIB;
    let (_scratch, engine) = store(config().index_bytes_max(limit as u64));
    let map: FixedMap<u32, u8> = expiring(&engine);
    for start in (0..70_000).step_by(1000) {
        map.put_many((start..start + 1000).map(|key| (key, 0))).unwrap();
    }
    let add_deadlines = |start: u32| {
        let mut batch = Batch::new();
        (start..start + 500).for_each(|key| _ = batch.put_for(&map, &key, &0, 3600 * SECOND));
        engine.commit(batch)
    };
    assert_fails!((0..70_000).step_by(500).try_for_each(add_deadlines), Error::OutOfMemory(_));
    assert!(total(&engine, |shard| shard.index_bytes) < limit * 11 / 10);
}
