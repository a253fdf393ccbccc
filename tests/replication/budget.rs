//! Followers that have far less memory than their leaders.

use std::time::Duration;

use pinslot::replication::{Follower, FollowerState, Leader, Options};
use pinslot::{Batch, BytesMap, Config, Engine, Error};
use tempfile::TempDir;

use crate::support::*;

/// The largest value that is kept in its slot, which then covers up to 9 pages.
static LARGE: [u8; 30 << 10] = [7; 30 << 10];

fn small() -> Config {
    config(1).memory_budget(512 << 10)
}

fn open(there: &TempDir, config: Config, primary: &Primary) -> Follower {
    Follower::open(there, config, &primary.address().to_string(), Options::default()).unwrap()
}

fn fill(map: &BytesMap, keys: u32, value: &[u8]) {
    map.put_many((0..keys).map(|key| (key.to_be_bytes(), value))).unwrap();
}

fn fill_in_one_batch(primary: &Primary, map: &BytesMap, keys: u32, value: &[u8]) {
    let mut batch = Batch::new();
    (0..keys).for_each(|key| _ = batch.put(map, &key.to_be_bytes(), value));
    primary.engine.commit(batch).unwrap();
}

/// Fails as soon as the follower has run out of memory.
#[track_caller]
fn assert_keeps_up(primary: &Primary, follower: &Follower) {
    eventually("it has every write", || {
        let status = follower.status();
        assert!(!matches!(status.error, Some(Error::OutOfMemory(_))), "{status:?}");
        primary.leader.wait_for_followers(1, Duration::from_millis(100)).is_ok()
    });
    assert_same(&primary.engine, follower.engine());
}

#[test]
fn a_small_follower_keeps_up_whether_the_old_values_or_the_new_are_large() {
    let (mut primary, there) = (Primary::with(config(1), Options::default()), directory());
    let map = primary.engine.bytes_map("values").unwrap();
    fill(&map, 1200, &LARGE);
    let follower = open(&there, small(), &primary);
    assert_keeps_up(&primary, &follower);
    drop(follower);

    // The follower is away, so that it is sent cuts that are as full as they can be.
    for value in [&b"small"[..], &LARGE] {
        fill(&map, 1200, value);
        let follower = open(&there, small(), &primary);
        assert_keeps_up(&primary, &follower);
        assert_eq!(follower.status().rescans, 0);
    }

    // A rescan deletes the large values, and the small ones arrive while it copies.
    map.delete(&0u32.to_be_bytes()).unwrap();
    primary.leader = Leader::start(&primary.engine, ANY_PORT, Options::default()).unwrap();
    let follower = open(&there, small(), &primary);
    eventually("the rescan has begun", || follower.status().rescans > 0);
    fill(&map, 1200, b"smaller");
    assert_keeps_up(&primary, &follower);
}

/// The first release's leader puts up to 512 separate writes in a cut. A batch of as many comes in
/// the very same frame.
#[test]
fn a_small_follower_takes_the_fullest_cut_of_the_first_release() {
    let (primary, there) = (Primary::with(config(1), Options::default()), directory());
    let (map, follower) =
        (primary.engine.bytes_map("values").unwrap(), open(&there, small(), &primary));
    fill(&map, 512, &LARGE);
    assert_keeps_up(&primary, &follower);
    fill_in_one_batch(&primary, &map, 512, b"small");
    assert_keeps_up(&primary, &follower);
}

#[test]
fn a_batch_that_cannot_fit_stops_the_follower_until_it_has_more_memory() {
    let (primary, there) = (Primary::with(config(1), Options::default()), directory());
    let (map, follower) =
        (primary.engine.bytes_map("values").unwrap(), open(&there, small(), &primary));
    fill(&map, 1500, &LARGE);
    assert_keeps_up(&primary, &follower);
    let before = contents(follower.engine());

    fill_in_one_batch(&primary, &map, 1500, b"small");
    await_error(&follower, "Config::memory_budget");
    assert_eq!(follower.status().state, FollowerState::Stopped);
    let error = follower.wait_until_streaming(PATIENCE).unwrap_err();
    let blames_batch = |text: &str| text.contains("1500 writes from its leader");
    assert!(matches!(&error, Error::OutOfMemory(text) if blames_batch(text)), "{error}");
    assert!(contents(follower.engine()) == before, "part of the batch shows");
    drop(follower);

    let follower = open(&there, config(1), &primary);
    assert_keeps_up(&primary, &follower);
    assert_eq!(follower.status().rescans, 0);
}

/// Its own followers could not take such a batch.
#[test]
fn a_promoted_follower_admits_no_larger_batch_than_any_other_engine() {
    let (primary, there) = (Primary::with(config(1), Options::default()), directory());
    fill(&primary.engine.bytes_map("values").unwrap(), 700, &LARGE);
    let follower = open(&there, small(), &primary);
    assert_keeps_up(&primary, &follower);
    let (engine, mut batch) = (follower.promote().unwrap(), Batch::new());
    let map = engine.bytes_map("values").unwrap();
    (0..700u32).for_each(|key| _ = batch.delete(&map, &key.to_be_bytes()));
    assert!(matches!(engine.commit(batch), Err(Error::OutOfMemory(_))));
}

#[test]
fn a_follower_takes_all_that_a_leader_with_the_same_index_limit_took() {
    let limited = || config(2).index_bytes_max(1 << 20);
    let (here, there) = (directory(), [(); 2].map(|()| directory()));
    let primary = Primary::of(Engine::open(&here, limited()).unwrap(), here);
    let streaming = open(&there[0], limited(), &primary);
    streaming.wait_until_streaming(PATIENCE).unwrap();
    let tree = primary.engine.fixed_tree::<u64, u64>("tree").unwrap();
    let refusal =
        (0..).find_map(|at| tree.put_many((at * 50..at * 50 + 50).map(|it| (it, it))).err());
    assert!(matches!(refusal, Some(Error::OutOfMemory(_))));

    let rescanning = open(&there[1], limited(), &primary);
    primary.assert_copied_to(&[&streaming, &rescanning]);
    drop((streaming, rescanning));
    for store in &there {
        assert_same(&primary.engine, &Engine::open(store, limited()).unwrap());
    }
}
