//! Followers that were away, frozen or cut off.

use pinslot::replication::{FollowerState, Leader, Options};
use pinslot::{Batch, Engine, Error, FixedMap, FixedTree};

use crate::proxy::Proxy;
use crate::support::*;

#[test]
fn a_follower_that_returns_resumes_and_streams_again() {
    let (primary, there, mut random) = (Primary::new(), directory(), fastrand::Rng::with_seed(2));
    primary.numbers().put_many((0..50_000).map(|key| (key, key))).unwrap();
    let proxy = Proxy::to(primary.address());
    let follower = follow(&there, proxy.address);
    primary.assert_copied_to(&[&follower]);

    proxy.redirect(None);
    await_error(&follower, "failed");
    let before = proxy.state().bytes_passed;
    primary.numbers().delete(&7).unwrap();
    proxy.redirect(Some(primary.address()));
    primary.assert_copied_to(&[&follower]);
    assert!(proxy.state().bytes_passed - before < before / 10, "it was sent everything again");
    (0..200).for_each(|_| churn(&primary.engine, &mut random));
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 1);

    drop(follower);
    primary.engine.drop_collection("numbers").unwrap();
    (0..200).for_each(|_| churn(&primary.engine, &mut random));
    let follower = follow(&there, proxy.address);
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 0);
}

#[test]
fn a_restarted_leader_needs_a_rescan_only_for_writes_that_were_missed() {
    let (mut primary, there) = (Primary::new(), directory());
    let proxy = Proxy::to(primary.address());
    let follower = follow(&there, proxy.address);
    for (missed, rescans) in [(0, 1), (1, 2)] {
        primary.numbers().put_many((0..100).map(|key| (key, missed))).unwrap();
        primary.assert_copied_to(&[&follower]);
        let (numbers, Primary { leader, engine, directory }) = (primary.numbers(), primary);
        drop(leader);
        (0..missed).for_each(|key| numbers.delete(&key).unwrap());
        engine.close().unwrap();

        primary = Primary::of(Engine::open(&directory, config(3)).unwrap(), directory);
        proxy.redirect(Some(primary.address()));
        primary.assert_copied_to(&[&follower]);
        assert_eq!(follower.status().rescans, rescans);
    }
}

#[test]
fn a_frozen_follower_holds_up_nobody_and_then_rescans() {
    let primary = Primary::with(config(2), Options::default().backlog_bytes(256 << 10));
    let (proxy, there) = (Proxy::to(primary.address()), directory());
    let wide: FixedMap<u64, [u8; 1000]> = primary.engine.fixed_map("wide").unwrap();
    wide.put_many((0..1000).map(|key| (key, [0; 1000]))).unwrap();
    let follower = follow(&there, proxy.address);
    primary.assert_copied_to(&[&follower]);
    let copy: FixedMap<u64, [u8; 1000]> = follower.engine().fixed_map("wide").unwrap();
    let rescans = follower.status().rescans;

    // Far more than the sockets hold. Each new key takes the slot of one that is deleted.
    proxy.state().is_frozen = true;
    for round in 1..=40 {
        wide.delete(&round).unwrap();
        wide.put_many((100..1000).chain([1000 + round]).map(|key| (key, [round as u8; 1000])))
            .unwrap();
    }
    assert_eq!(copy.get(&1).unwrap(), Some([0; 1000]), "it serves what it has");
    proxy.state().is_frozen = false;
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, rescans + 1);
    assert_eq!((copy.get(&1).unwrap(), copy.len()), (None, 1000));
}

/// A deletion is a few bytes in a frame, and a whole slot in the follower's journal.
#[test]
fn deletions_from_wide_slots_fit_the_followers_batches() {
    static VALUE: [u8; 40_000] = [7; 40_000];
    let (mut primary, there) = (Primary::with(config(1), Options::default()), directory());
    let wide: FixedMap<u64, [u8; 40_000]> = primary.engine.fixed_map("wide").unwrap();
    (0..1200).for_each(|key| wide.put(&key, &VALUE).unwrap());
    primary.assert_copied_to(&[&follow(&there, primary.address())]);

    // Small batches, and then one that is nearly as large as a batch can be.
    for keys in (0..300).step_by(20).map(|at| at..at + 20).chain(std::iter::once(300..505)) {
        let mut batch = Batch::new();
        keys.for_each(|key| _ = batch.delete(&wide, &key));
        primary.engine.commit(batch).unwrap();
    }
    let follower = follow(&there, primary.address());
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 0);
    drop(follower);

    // A rescan begins by deleting the rest.
    wide.delete(&505).unwrap();
    primary.leader = Leader::start(&primary.engine, ANY_PORT, Options::default()).unwrap();
    let follower = follow(&there, primary.address());
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 1);
}

#[test]
fn reads_fail_during_a_rescan_even_after_a_restart() {
    let primary = Primary::with(config(2), Options::default().backlog_bytes(0));
    let (proxy, there, backup) = (Proxy::to(primary.address()), directory(), directory());
    let tree: FixedTree<u64, u64> = primary.engine.fixed_tree("tree").unwrap();
    tree.put_many((0..20_000).map(|key| (key, key))).unwrap();
    let follower = follow(&there, proxy.address);
    primary.assert_copied_to(&[&follower]);
    let copy: FixedTree<u64, u64> = follower.engine().fixed_tree("tree").unwrap();
    let mut scan = copy.iter();
    assert_eq!(scan.next().unwrap().unwrap(), (0, 0));

    proxy.redirect(None);
    (0..20).for_each(|key| tree.delete(&key).unwrap());
    proxy.state().freeze_after = Some(100_000);
    proxy.redirect(Some(primary.address()));
    eventually("the copy is under way", || proxy.state().is_frozen);
    let assert_unreadable = |engine: &Engine| {
        let copy: FixedTree<u64, u64> = engine.fixed_tree("tree").unwrap();
        let reads = [
            copy.get(&100).map(drop),
            copy.get_many([100, 200]).map(drop),
            copy.range(100..).next().unwrap().map(drop),
            engine.snapshot().map(drop),
            engine.backup(tempfile::tempdir_in(&backup).unwrap(), None),
        ];
        reads.iter().for_each(|read| assert!(matches!(read, Err(Error::CatchingUp)), "{read:?}"));
    };
    assert_unreadable(follower.engine());
    assert!(matches!(scan.last(), Some(Err(Error::CatchingUp))), "an open scan ended quietly");
    assert_eq!(follower.status().state, FollowerState::CatchingUp);
    drop((follower, copy));
    assert_unreadable(&Engine::open(&there, config(2)).unwrap());

    proxy.redirect(Some(primary.address()));
    primary.assert_copied_to(&[&follow(&there, proxy.address)]);
}

#[test]
fn attempts_to_reconnect_grow_further_apart() {
    let (primary, there) = (Primary::new(), directory());
    let proxy = Proxy::to(primary.address());
    proxy.redirect(None);
    let started = std::time::Instant::now();
    let follower = follow(&there, proxy.address);
    eventually("it has tried six times", || proxy.state().connections >= 6);
    // Each pause is at least half of 50, 100, 200, 400 and 800 ms.
    assert!(started.elapsed().as_millis() >= 775);
    assert!(matches!(follower.wait_until_streaming(Default::default()), Err(Error::TimedOut(_))));
    proxy.redirect(Some(primary.address()));
    follower.wait_until_streaming(PATIENCE).unwrap();
}

#[test]
fn closing_an_engine_ends_its_side_of_replication() {
    let (primary, directories) = (Primary::new(), [directory(), directory()]);
    let [first, second] = directories.each_ref().map(|there| follow(there, primary.address()));
    primary.assert_copied_to(&[&first, &second]);
    first.engine().close().unwrap();
    eventually("it stops", || first.status().state == FollowerState::Stopped);
    assert!(matches!(first.wait_until_streaming(PATIENCE), Err(Error::Closed)));
    primary.engine.close().unwrap();
    await_error(&second, "closed");
}
