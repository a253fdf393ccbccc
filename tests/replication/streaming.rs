//! What a follower shows while it is connected.

use std::os::unix::fs::FileExt;
use std::sync::mpsc;
use std::time::Duration;

use pinslot::replication::{Follower, FollowerState, Leader, Options};
use pinslot::{Batch, CollectionOptions, Durability, Engine, Error, Existing, FixedMap, FixedTree};

use crate::proxy::Proxy;
use crate::support::*;

#[test]
fn followers_join_under_load_and_never_show_part_of_a_batch() {
    for durability in [Durability::Sync, Durability::batched()] {
        let primary = Primary::with(config(3).durability(durability), Options::default());
        let (mut random, directories) =
            (fastrand::Rng::with_seed(1), [(); 3].map(|()| directory()));
        (0..300).for_each(|_| churn(&primary.engine, &mut random));
        let address = primary.address().to_string();
        let followers = during(
            || churn(&primary.engine, &mut random),
            || {
                [1, 2, 5].map(|shards| {
                    let (at, config) =
                        (&directories[shards / 2], config(shards).durability(durability));
                    let follower =
                        Follower::open(at, config, &address, Options::default()).unwrap();
                    follower.wait_until_streaming(PATIENCE).unwrap();
                    let goal = follower.status().position + 5000;
                    eventually("it has streamed a while", || {
                        // Dropping a collection may force a reconnect, but never a copy.
                        audit(follower.engine()).unwrap();
                        follower.status().position > goal
                    });
                    follower
                })
            },
        );
        primary.engine.shrink().unwrap();
        primary.assert_copied_to(&followers.each_ref());
    }
}

#[test]
fn collections_come_and_go_with_their_kinds_and_options() {
    let (primary, there) = (Primary::new(), directory());
    let follower = follow(&there, primary.address());
    let by_prefix = CollectionOptions::default().prefix_bits(32).value_type("Cents");
    let _: FixedTree<(u32, u64), u64> = primary.engine.collection("orders", by_prefix).unwrap();
    primary.numbers().put(&1, &1).unwrap();
    primary.assert_copied_to(&[&follower]);

    let old: FixedMap<u64, u64> = follower.engine().fixed_map("numbers").unwrap();
    primary.engine.drop_collection("numbers").unwrap();
    primary.numbers().put(&2, &2).unwrap();
    primary.assert_copied_to(&[&follower]);
    assert!(matches!(old.get(&1), Err(Error::NoSuchCollection(_))));

    primary.engine.drop_collection("orders").unwrap();
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.engine().collections().unwrap().len(), 1);
}

#[test]
fn the_largest_batch_and_the_largest_value_arrive() {
    let (primary, there) = (Primary::with(config(2), Options::default()), directory());
    // With one shard, all of the batch and the position share a journal record.
    let address = primary.address().to_string();
    let follower = Follower::open(&there, config(1), &address, Options::default()).unwrap();
    follower.wait_until_streaming(PATIENCE).unwrap();
    let wide: FixedMap<u64, [u8; 32]> = primary.engine.fixed_map("wide").unwrap();
    let mut batch = Batch::new();
    (0..131_072).for_each(|key| _ = batch.put(&wide, &key, &[1; 32]));
    let numbers = primary.numbers();
    during(
        || numbers.put_many((0..400).map(|key| (key, 0))).unwrap(),
        || primary.engine.commit(batch),
    )
    .unwrap();
    primary.engine.bytes_map("large").unwrap().put(&[9; 1024], &vec![5; 16 << 20]).unwrap();
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 1);
}

#[test]
fn stores_larger_than_their_memory_are_copied() {
    let small = |shards| config(shards).memory_budget(1 << 20);
    let (primary, there) = (Primary::with(small(2), Options::default()), directory());
    let wide: FixedMap<u64, [u8; 2000]> = primary.engine.fixed_map("wide").unwrap();
    wide.put_many((0..10_000).map(|key| (key, [key as u8; 2000]))).unwrap();
    let address = primary.address().to_string();
    let follower = Follower::open(&there, small(1), &address, Options::default()).unwrap();
    follower.wait_until_streaming(PATIENCE).unwrap();
    wide.put_many((0..10_000).map(|key| (key * 7919 % 10_000, [3; 2000]))).unwrap();
    primary.assert_copied_to(&[&follower]);
}

#[test]
fn a_copy_outlasts_many_laps_of_the_backlog() {
    const BACKLOG_BYTES: u64 = 256 << 10;
    let primary = Primary::with(config(1), Options::default().backlog_bytes(BACKLOG_BYTES));
    let (numbers, there) = (primary.numbers(), directory());
    let bulk: FixedMap<u64, [u8; 1000]> = primary.engine.fixed_map("bulk").unwrap();
    bulk.put_many((0..40_000).map(|key| (key, [1; 1000]))).unwrap();
    let proxy = Proxy::to(primary.address());
    proxy.state().piece_bytes = Some(16 << 10);
    let (follower, mut written) = (follow(&there, proxy.address), 0);
    // Writes keep step with the copy, so that the test holds on a machine of any speed.
    eventually("it streams", || {
        if written < proxy.state().bytes_passed as u64 / 1000 {
            numbers.put_many((written..written + 100).map(|key| (key % 500, key))).unwrap();
            written += 100;
        }
        follower.status().state == FollowerState::Streaming
    });
    assert!(written * 40 > BACKLOG_BYTES, "only {written} writes came during the copy");
    primary.assert_copied_to(&[&follower]);
}

#[test]
fn a_follower_refuses_writes_even_when_opened_plainly() {
    let (primary, there, copy) = (Primary::new(), directory(), directory());
    primary.numbers().put(&1, &1).unwrap();
    let assert_refuses = |engine: &Engine| {
        let numbers: FixedMap<u64, u64> = engine.fixed_map("numbers").unwrap();
        let mut batch = Batch::new();
        batch.delete(&numbers, &1);
        let refusals = [
            numbers.put(&1, &2),
            numbers.delete(&1),
            numbers.put_many([(1, 2)]),
            numbers.compare_and_swap(&1, Some(&1), None).map(drop),
            engine.commit(batch),
            engine.drop_collection("numbers"),
        ];
        refusals.iter().for_each(|it| assert!(matches!(it, Err(Error::Following)), "{it:?}"));
        assert!(matches!(engine.bytes_map("new"), Err(Error::NoSuchCollection(_))));
        assert!(matches!(
            Leader::start(engine, ANY_PORT, Options::default()),
            Err(Error::Invalid(_))
        ));
        assert_same(&primary.engine, engine);
    };
    let follower = follow(&there, primary.address());
    follower.wait_until_streaming(PATIENCE).unwrap();
    assert_refuses(follower.engine());
    follower.engine().backup(&copy, None).unwrap();
    drop(follower);
    assert_refuses(&Engine::open(&there, config(2)).unwrap());

    let backup = Engine::open(&copy, config(2)).unwrap();
    assert_same(&primary.engine, &backup);
    backup.fixed_map::<u64, u64>("numbers").unwrap().put(&1, &2).unwrap();
}

#[test]
fn only_durable_writes_are_shipped() {
    let never = Durability::Batched { interval: Duration::from_secs(3600), writes: u32::MAX };
    let (primary, there) =
        (Primary::with(config(2).durability(never), Options::default()), directory());
    let (numbers, syncs) = (primary.numbers(), || primary.leader.status().position);
    numbers.put(&1, &1).unwrap();
    assert_eq!(syncs(), 0);
    let follower = follow(&there, primary.address());
    follower.wait_until_streaming(PATIENCE).unwrap();
    let copy: FixedMap<u64, u64> = follower.engine().fixed_map("numbers").unwrap();
    assert_eq!((copy.get(&1).unwrap(), syncs()), (Some(1), 1), "a copy syncs what it takes");

    numbers.put(&1, &2).unwrap();
    assert_eq!(numbers.get(&1).unwrap(), Some(2));
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(copy.get(&1).unwrap(), Some(1));
    primary.engine.flush().unwrap();
    eventually("the flushed write arrives", || copy.get(&1).unwrap() == Some(2));
}

#[test]
fn a_damaged_slot_is_reported_and_not_shipped() {
    let primary = Primary::with(config(1).memory_budget(1 << 20), Options::default());
    primary.numbers().put_many((0..200_000).map(|key| (key, key))).unwrap();
    assert!(primary.engine.verify(None).unwrap().is_intact());
    let path = primary.directory.path().join("shard-000.0001.slots");
    let file = std::fs::File::options().write(true).open(path).unwrap();
    (100..1000).for_each(|page| file.write_all_at(&[0xAA], page * 4096 + 2047).unwrap());
    file.sync_all().unwrap();

    let there = directory();
    let follower = follow(&there, primary.address());
    await_error(&follower, "is damaged at offset");
    assert!(matches!(follower.promote(), Err(Error::CatchingUp)));
}

#[test]
fn both_sides_report_position_and_lag_and_a_wait_counts_followers() {
    let (primary, directories) = (Primary::new(), [directory(), directory()]);
    let proxy = Proxy::to(primary.address());
    let (near, far) =
        (follow(&directories[0], primary.address()), follow(&directories[1], proxy.address));
    primary.numbers().put_many((0..10).map(|key| (key, key))).unwrap();
    primary.assert_copied_to(&[&near, &far]);
    assert_eq!((far.status().position, far.status().lag), (10, Some(0)));

    proxy.state().is_frozen = true;
    primary.numbers().put_many((0..5).map(|key| (key, 0))).unwrap();
    primary.leader.wait_for_followers(1, PATIENCE).unwrap();
    let error = primary.leader.wait_for_followers(2, Duration::from_millis(100)).unwrap_err();
    assert!(matches!(&error, Error::TimedOut(text) if text.contains("1 of 2")), "{error}");
    let status = primary.leader.status();
    let mut peers: Vec<_> = status.followers.iter().map(|it| (it.position, it.lag)).collect();
    peers.sort();
    assert_eq!((status.position, peers), (15, vec![(Some(10), Some(5)), (Some(15), Some(0))]));
    proxy.state().is_frozen = false;
    primary.assert_copied_to(&[&near, &far]);
}

#[test]
fn a_hook_on_a_follower_sees_the_leaders_writes() {
    let (primary, there) = (Primary::new(), directory());
    let (numbers, follower) = (primary.numbers(), follow(&there, primary.address()));
    follower.wait_until_streaming(PATIENCE).unwrap();
    let copy: FixedMap<u64, u64> = follower.engine().fixed_map("numbers").unwrap();
    let (seen, changes) = mpsc::channel();
    let _hook = copy
        .hook(Existing::Skip, move |key, old, new| {
            _ = seen.send((*key, old.copied(), new.copied()))
        })
        .unwrap();
    numbers.put(&1, &2).unwrap();
    assert_eq!(changes.recv_timeout(PATIENCE), Ok((1, None, Some(2))));
}
