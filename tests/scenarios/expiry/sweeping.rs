//! The removal of expired entries, and what hooks hear of it.

use std::sync::mpsc;
use std::time::Duration;

use pinslot::{Batch, BytesMap, Engine, Existing, FixedMap, ManualClock};

use super::{SECOND, expiring, with_clock};
use crate::support::*;

type Change = (u32, Option<u32>, Option<u32>);

fn listen(map: &FixedMap<u32, u32>, existing: Existing) -> mpsc::Receiver<Change> {
    let (changes, heard) = mpsc::channel();
    let hook = move |&key: &u32, old: Option<&u32>, new: Option<&u32>| {
        let _ = changes.send((key, old.copied(), new.copied()));
    };
    map.hook(existing, hook).unwrap();
    heard
}

#[test]
fn space_comes_back_with_nobody_asking() {
    let clock = ManualClock::new();
    for config in [config(), starved(batched())] {
        let (scratch, engine) = store(config.clock(&clock));
        let files: BytesMap = expiring(&engine);
        for keys in (0..30_000u32).collect::<Vec<_>>().chunks(100) {
            let mut batch = Batch::new();
            for key in keys {
                let bytes = if key % 500 == 0 { 100 * KIB } else { 300 };
                batch.put_for(&files, &key.to_be_bytes(), &vec![1; bytes], SECOND);
            }
            engine.commit(batch).unwrap();
        }
        files.put(b"stays", b"here").unwrap();
        engine.shrink().unwrap();
        let held = || scratch.disk_bytes(".slots") + scratch.disk_bytes(".blobs");
        assert!(held() > 14 * MIB);
        clock.advance(SECOND);
        eventually("the space is back", || held() < 4 * MIB);
        assert_eq!(files.len(), 1);
    }
}

#[test]
fn a_hook_hears_of_each_expiry_once() {
    with_clock(|engine, clock| {
        let map: FixedMap<u32, u32> = expiring(engine);
        (0..600).for_each(|key| map.put_for(&key, &key, SECOND).unwrap());
        let heard = listen(&map, Existing::Skip);
        clock.advance(SECOND);
        // These race with the sweeper, and are insertions whichever wins.
        map.put_many((0..600).rev().step_by(2).map(|key| (key, 0))).unwrap();
        let mut changes: Vec<_> = heard.iter().take(900).collect();
        changes.sort_by_key(|change| change.0);
        let of_key = |key| [(key, Some(key), None), (key, None, Some(0))].into_iter();
        let expected = (0..600).flat_map(|key| of_key(key).take(1 + key as usize % 2));
        assert_eq!(changes, expected.collect::<Vec<_>>());
    });
}

#[test]
fn a_hook_hears_of_what_expired_while_the_store_was_closed() {
    let clock = ManualClock::new();
    let (scratch, engine) = store(config().clock(&clock));
    expiring::<u32, u32, pinslot::Unordered>(&engine).put_for(&1, &5, SECOND).unwrap();
    engine.close().unwrap();
    clock.advance(SECOND);
    let engine = scratch.open(config().clock(&clock));
    // However long the application takes to get to this collection.
    std::thread::sleep(Duration::from_millis(1200));
    let heard = listen(&expiring(&engine), Existing::Replay);
    assert_eq!(heard.iter().take(2).collect::<Vec<_>>(), [(1, None, Some(5)), (1, Some(5), None)]);
}

#[test]
fn shrink_removes_at_once_what_has_expired() {
    let clock = ManualClock::new();
    let (scratch, engine) = store(config().clock(&clock));
    let map: FixedMap<u32, [u8; 1000]> = expiring(&engine);
    (0..500).for_each(|key| map.put_for(&key, &[1; 1000], SECOND).unwrap());
    let engine = scratch.reopen(engine, config().clock(&clock));
    clock.advance(SECOND);
    engine.shrink().unwrap();
    assert!(scratch.disk_bytes(".slots") < 50 * KIB);
}

#[test]
fn the_real_clock_wakes_an_idle_engine() {
    let engine = Engine::temporary(config()).unwrap();
    let map: FixedMap<u32, u32> = expiring(&engine);
    let heard = listen(&map, Existing::Skip);
    // By then the shards' other timers have stopped.
    map.put_for(&1, &5, Duration::from_millis(1500)).unwrap();
    let next = || heard.recv_timeout(60 * SECOND).unwrap();
    assert_eq!([next(), next()], [(1, None, Some(5)), (1, Some(5), None)]);
}

#[test]
fn removal_waits_rather_than_expire_a_snapshot() {
    let clock = ManualClock::new();
    let (_scratch, engine) = store(config().snapshot_bytes_max(600 << 10).clock(&clock));
    let map: FixedMap<u32, u32> = expiring(&engine);
    let mut batch = Batch::new();
    (0..20_000).for_each(|key| _ = batch.put_for(&map, &key, &key, SECOND));
    engine.commit(batch).unwrap();
    let (heard, snapshot) = (listen(&map, Existing::Skip), engine.snapshot().unwrap());
    clock.advance(SECOND);
    heard.recv().unwrap();
    let removed = 1 + std::iter::from_fn(|| heard.recv_timeout(SECOND / 2).ok()).count();
    assert_eq!(all(snapshot.iter(&map)).len(), 20_000);
    drop(snapshot);
    assert_eq!(heard.iter().take(20_000 - removed).count(), 20_000 - removed);
}
