//! Promotion, and the histories that must not mix.

use std::path::Path;

use pinslot::replication::{self, Follower, Leader, Options};
use pinslot::{Engine, Error};
use tempfile::TempDir;

use crate::support::*;

/// A leader with some data, and the directories of followers that have all of it.
pub fn family<const N: usize>() -> (Primary, [TempDir; N]) {
    let (primary, directories) = (Primary::new(), [(); N].map(|()| directory()));
    let mut random = fastrand::Rng::with_seed(3);
    (0..100).for_each(|_| churn(&primary.engine, &mut random));
    // Otherwise compaction might add its moves to the changes that a test goes on to count.
    primary.engine.shrink().unwrap();
    let followers = directories.each_ref().map(|there| follow(there, primary.address()));
    primary.assert_copied_to(&followers.each_ref());
    (primary, directories)
}

pub fn promoted(directory: TempDir) -> Primary {
    Primary::of(replication::promote(&directory, config(2)).unwrap(), directory)
}

pub fn retire(primary: Primary) -> TempDir {
    primary.engine.close().unwrap();
    primary.directory
}

/// Returns why the store is refused, having checked that it is left as it was.
#[track_caller]
fn refusal(store: &Path, leader: &Primary, options: Options) -> Error {
    let before = contents(&Engine::open(store, config(2)).unwrap());
    let error =
        follow_with(store, leader.address(), options).wait_until_streaming(PATIENCE).unwrap_err();
    assert!(contents(&Engine::open(store, config(2)).unwrap()) == before);
    error
}

#[track_caller]
pub fn assert_diverged(store: &TempDir, leader: &Primary, reason: &str) {
    let error = refusal(store.path(), leader, Options::default());
    assert!(matches!(&error, Error::Diverged(text) if text.contains(reason)), "{error}");
}

#[test]
fn after_a_switchover_the_old_leader_and_its_followers_follow_the_new() {
    let (old, [heir, sibling]) = family();
    let (old, new) = (retire(old), promoted(heir));
    new.numbers().put(&1, &1234).unwrap();
    let followers = [&old, &sibling].map(|store| follow(store, new.address()));
    new.assert_copied_to(&followers.each_ref());
    assert_eq!((new.leader.status().epoch, followers[0].status().epoch), (1, 1));

    // And back again, by the other call.
    drop(followers);
    let follower = follow(&old, new.address());
    follower.wait_until_streaming(PATIENCE).unwrap();
    let (new, engine) = (retire(new), follower.promote().unwrap());
    let again = Primary::of(engine, old);
    again.numbers().put(&2, &5678).unwrap();
    again.assert_copied_to(&[&follow(&new, again.address())]);
    assert_eq!(again.leader.status().epoch, 2);
}

#[test]
fn a_former_leader_with_unshipped_writes_is_told_and_may_discard_them() {
    let (old, [heir, sibling]) = family();
    let new = promoted(heir);
    old.numbers().put_many([(1, 1), (2, 2)]).unwrap();
    old.assert_copied_to(&[&follow(&sibling, old.address())]);
    let old = retire(old);
    for store in [&old, &sibling] {
        assert_diverged(store, &new, "2 changes of epoch 0 that the leader lacks");
    }
    Engine::open(&old, config(2)).unwrap().bytes_map("still a leader").unwrap();
    let discarding = Options::default().discard_diverged(true);
    new.assert_copied_to(&[&follow_with(&old, new.address(), discarding)]);
}

#[test]
fn a_follower_refuses_a_deposed_leader_and_a_rival_one() {
    let (old, [first, second, third]) = family();
    let (new, rival) = (promoted(first), promoted(second));
    new.assert_copied_to(&[&follow(&third, new.address())]);
    assert_diverged(&third, &old, "the leader is still in epoch 0");
    assert_diverged(&third, &rival, "different promotions");
}

#[test]
fn a_follower_can_move_between_two_leaders_of_one_engine() {
    let (primary, [there]) = family();
    let second = Leader::start(&primary.engine, ANY_PORT, Options::default()).unwrap();
    primary.numbers().put(&9001, &1).unwrap();
    primary.assert_copied_to(&[&follow(&there, primary.address())]);
    let follower = follow(&there, second.address());
    follower.wait_until_streaming(PATIENCE).unwrap();
    assert_eq!(follower.status().rescans, 0);
}

#[test]
fn an_unrelated_store_is_refused_untouched() {
    let ((stranger, [strangers_follower]), primary) = (family(), Primary::new());
    for store in [retire(stranger), strangers_follower] {
        let error = refusal(store.path(), &primary, Options::default().discard_diverged(true));
        assert!(matches!(error, Error::Unrelated(_)), "{error}");
    }
}

#[test]
fn the_collection_that_holds_the_position_cannot_be_dropped() {
    let (_old, [heir]) = family();
    let error = promoted(heir).engine.drop_collection("\0pinslot:position").unwrap_err();
    assert!(matches!(&error, Error::Invalid(text) if text.contains("reserved")), "{error}");
}

#[test]
fn only_a_follower_can_be_promoted() {
    let (here, missing) = (retire(Primary::new()), directory());
    assert!(matches!(replication::promote(&here, config(2)), Err(Error::Invalid(_))));
    assert!(matches!(replication::promote(&missing, config(2)), Err(Error::NotAStore { .. })));
    let read_only = Follower::open(&here, config(2).read_only(true), ANY_PORT, Options::default());
    assert!(matches!(read_only, Err(Error::Invalid(_))));
}
