//! Entries that expire, on a leader and a follower that each have their own clock.

use std::time::{Duration, SystemTime};

use pinslot::replication::{Follower, Options};
use pinslot::{BytesMap, CollectionOptions, Engine, FixedTree, ManualClock};
use tempfile::TempDir;

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);
/// Longer than a collection is left alone after it is opened.
const SWEEP_TIME: Duration = Duration::from_millis(1300);

fn clock() -> ManualClock {
    let clock = ManualClock::new();
    clock.set(SystemTime::UNIX_EPOCH + 30_000_000 * MINUTE);
    clock
}

fn lead(clock: &ManualClock) -> Primary {
    Primary::with(config(3).clock(clock), Options::default())
}

fn follow_by(clock: &ManualClock, there: &TempDir, primary: &Primary) -> Follower {
    let address = primary.address().to_string();
    Follower::open(there, config(2).clock(clock), &address, Options::default()).unwrap()
}

fn sessions(engine: &Engine) -> FixedTree<u64, u64> {
    engine.collection("sessions", CollectionOptions::default().expiring()).unwrap()
}

#[test]
fn deadlines_arrive_exactly_in_a_copy_and_in_the_stream() {
    let (clock, there) = (clock(), directory());
    let primary = lead(&clock);
    let files = |engine: &Engine| -> BytesMap {
        engine.collection("files", CollectionOptions::default().expiring()).unwrap()
    };
    let sizes = [0, 100, (30 << 10) - 8, 30 << 10, 100_000];
    let write = |round: u8| {
        for (at, bytes) in (1..).zip(sizes) {
            let value = vec![at; bytes];
            files(&primary.engine).put_for(&[round, at], &value, MINUTE * at.into()).unwrap();
        }
        sessions(&primary.engine).put(&round.into(), &0).unwrap();
    };
    write(0);
    let follower = follow_by(&clock, &there, &primary);
    primary.assert_copied_to(&[&follower]);
    write(1);
    primary.assert_copied_to(&[&follower]);
    for round in 0..2 {
        let never = sessions(follower.engine()).time_left(&round.into()).unwrap();
        assert_eq!(never, Some(Duration::MAX));
        for at in 1..=5 {
            let left = files(follower.engine()).time_left(&[round, at]).unwrap();
            assert_eq!(left, Some(MINUTE * at.into()));
        }
    }
    clock.advance(4 * MINUTE);
    primary.assert_copied_to(&[&follower]);
    assert_eq!(files(follower.engine()).len(), 2);
}

#[test]
fn a_follower_hides_by_its_own_clock_and_leaves_removal_to_its_leader() {
    let (ours, theirs, there) = (clock(), clock(), directory());
    let primary = lead(&ours);
    let original = sessions(&primary.engine);
    (0..20).for_each(|key| original.put_for(&key, &key, MINUTE).unwrap());
    let follower = follow_by(&theirs, &there, &primary);
    primary.assert_copied_to(&[&follower]);
    let copy = sessions(follower.engine());
    let listener = listen(&copy);

    theirs.advance(MINUTE);
    assert_eq!((copy.get(&1).unwrap(), copy.len(), copy.iter().count()), (None, 0, 0));
    std::thread::sleep(SWEEP_TIME);
    assert_eq!((heard(&listener), original.len()), (vec![], 20));

    // The leader's clock says that this is in time.
    assert!(original.set_time_left(&0, 5 * MINUTE).unwrap());
    primary.leader.wait_for_followers(1, PATIENCE).unwrap();
    assert_eq!(copy.time_left(&0).unwrap(), Some(4 * MINUTE));
    assert_eq!(heard(&listener).last(), Some(&(0, None, Some(0))));

    ours.advance(MINUTE);
    let mut changes: Vec<_> = (1..20).map(|_| listener.1.recv_timeout(PATIENCE).unwrap()).collect();
    changes.sort();
    assert!(changes.into_iter().eq((1..20).map(|key| (key, Some(key), None))));
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 1);
}

#[test]
fn a_follower_whose_clock_is_behind_gets_the_deletions_of_a_collection_that_nobody_opened() {
    let (ours, theirs, here, there) = (clock(), clock(), directory(), directory());
    let open = || Engine::open(&here, config(3).clock(&ours)).unwrap();
    sessions(&open()).put_for(&1, &1, MINUTE).unwrap();
    let primary = Primary::of(open(), here);
    let follower = follow_by(&theirs, &there, &primary);
    follower.wait_until_streaming(PATIENCE).unwrap();
    let copy = sessions(follower.engine());
    assert_eq!(copy.get(&1).unwrap(), Some(1));
    ours.advance(MINUTE);
    eventually("the deletion arrives", || copy.is_empty());
}

#[test]
fn a_hook_hears_of_an_expired_entry_that_the_leader_writes_again() {
    let (ours, theirs, there) = (clock(), clock(), directory());
    let primary = lead(&ours);
    sessions(&primary.engine).put_for(&1, &10, MINUTE).unwrap();
    let follower = follow_by(&theirs, &there, &primary);
    primary.assert_copied_to(&[&follower]);
    let copy = sessions(follower.engine());
    let listener = listen(&copy);
    theirs.advance(MINUTE);
    assert_eq!(copy.get(&1).unwrap(), None);
    sessions(&primary.engine).put(&1, &11).unwrap();
    primary.assert_copied_to(&[&follower]);
    assert_eq!(heard(&listener), [(1, Some(10), None), (1, None, Some(11))]);
}

#[test]
fn a_promoted_follower_starts_removing() {
    let (ours, theirs, there) = (clock(), clock(), directory());
    let primary = lead(&ours);
    sessions(&primary.engine).put_for(&1, &10, MINUTE).unwrap();
    let follower = follow_by(&theirs, &there, &primary);
    primary.assert_copied_to(&[&follower]);
    let (_hook, seen) = listen(&sessions(follower.engine()));
    theirs.advance(MINUTE);
    let _engine = follower.promote().unwrap();
    assert_eq!(seen.recv_timeout(PATIENCE), Ok((1, Some(10), None)));
}

#[test]
fn a_rescan_removes_entries_that_the_follower_was_only_hiding() {
    let (ours, theirs, there) = (clock(), clock(), directory());
    let mut primary = lead(&ours);
    sessions(&primary.engine).put_for(&1, &10, MINUTE).unwrap();
    primary.assert_copied_to(&[&follow_by(&theirs, &there, &primary)]);
    sessions(&primary.engine).delete(&1).unwrap();
    primary = primary.restart();

    theirs.advance(MINUTE);
    let follower = follow_by(&theirs, &there, &primary);
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 1);
    // An entry that was still stored would be reported as it is removed.
    let listener = listen(&sessions(follower.engine()));
    let engine = follower.promote().unwrap();
    engine.shrink().unwrap();
    assert_eq!(heard(&listener), []);
}

#[test]
fn a_follower_counts_from_the_time_of_a_leader_whose_clock_is_ahead() {
    let (ours, theirs, there) = (clock(), clock(), directory());
    let primary = lead(&ours);
    let follower = follow_by(&theirs, &there, &primary);
    ours.advance(1000 * MINUTE);
    sessions(&primary.engine).put_for(&1, &10, MINUTE).unwrap();
    primary.assert_copied_to(&[&follower]);
    let engine = follower.promote().unwrap();
    assert_eq!(sessions(&engine).time_left(&1).unwrap(), Some(MINUTE));
}
