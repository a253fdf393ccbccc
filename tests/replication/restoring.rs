//! Leaders whose files were put back from a copy, and honest restarts that must not pass for that.

use pinslot::replication::Options;
use pinslot::{Engine, FixedMap};
use tempfile::TempDir;

use crate::history::{assert_diverged, family, promoted, retire};
use crate::proxy::Proxy;
use crate::support::*;

const LACKS: &str = "that the leader lacks";

/// Of a store that is open and idle, this is also what a crash would leave.
fn copy(store: &TempDir) -> TempDir {
    let saved = directory();
    for file in std::fs::read_dir(store).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), saved.path().join(file.file_name())).unwrap();
    }
    saved
}

fn lead(store: TempDir) -> Primary {
    Primary::of(Engine::open(&store, config(3)).unwrap(), store)
}

/// Makes `count` changes, all on the same shard, in an opening that no leader sees.
fn write(store: TempDir, count: usize, value: u64) -> TempDir {
    let engine = Engine::open(&store, config(3)).unwrap();
    let numbers: FixedMap<u64, u64> = engine.fixed_map("numbers").unwrap();
    (0..count).for_each(|_| numbers.put(&9001, &value).unwrap());
    engine.close().unwrap();
    store
}

#[track_caller]
fn assert_follows(store: &TempDir, leader: &Primary, rescans: u64) {
    let follower = follow(store, leader.address());
    follower.wait_until_streaming(PATIENCE).unwrap();
    assert_eq!(follower.status().rescans, rescans);
    assert_same(&leader.engine, follower.engine());
}

#[test]
fn a_follower_with_a_lost_write_stops_however_many_the_leader_has_made_since() {
    let (primary, [there]) = family();
    let while_running = copy(&primary.directory);
    primary.numbers().put(&9001, &1).unwrap();
    let here = retire(primary);
    let while_closed = copy(&here);
    let current = lead(write(here, 1, 1));
    assert_follows(&there, &current, 1);

    // Fewer changes than were lost, as many, and more.
    for (saved, lost) in [(&while_running, 2), (&while_closed, 1)] {
        for count in lost - 1..=lost + 1 {
            assert_diverged(&there, &lead(write(copy(saved), count, 2)), LACKS);
        }
    }
    let restored = lead(write(while_closed, 1, 2));
    assert_diverged(&retire(current), &restored, "both are leaders");
    let discarding = Options::default().discard_diverged(true);
    restored.assert_copied_to(&[&follow_with(&there, restored.address(), discarding)]);
}

#[test]
fn a_copy_does_not_vouch_for_the_rest_of_the_opening_that_it_was_taken_in() {
    let (primary, [ahead, level]) = family();
    let saved = copy(&primary.directory);
    primary.numbers().put(&9001, &1).unwrap();
    assert_follows(&ahead, &primary, 0);

    let restored = lead(saved);
    restored.numbers().put(&9001, &2).unwrap();
    assert_diverged(&ahead, &restored, "put back from a copy");
    assert_follows(&copy(&level), &restored, 0);
    let restarted = lead(retire(restored));
    assert_diverged(&ahead, &restarted, "put back from a copy");
    assert_follows(&level, &restarted, 1);
}

#[test]
fn a_lost_creation_or_drop_is_a_lost_write() {
    let (primary, [there]) = family();
    let saved = copy(&primary.directory);
    primary.engine.drop_collection("numbers").unwrap();
    primary.numbers();
    primary.assert_copied_to(&[&follow(&there, primary.address())]);

    let restored = lead(saved);
    assert_diverged(&there, &restored, LACKS);
    restored.engine.bytes_map("other").unwrap();
    restored.engine.drop_collection("other").unwrap();
    assert_diverged(&there, &restored, "put back from a copy");
}

#[test]
fn a_drop_counts_once_it_is_made_though_the_cut_behind_it_never_comes() {
    let (primary, [there]) = family();
    let saved = copy(&primary.directory);
    assert!(!primary.numbers().is_empty());
    primary.engine.drop_collection("numbers").unwrap();
    primary.numbers();

    // A twin finds out how long the stream is, and the follower gets all but the last byte.
    let (proxy, twin) = (Proxy::to(primary.address()), copy(&there));
    follow(&twin, proxy.address).wait_until_streaming(PATIENCE).unwrap();
    let stream_bytes = proxy.state().bytes_passed;
    let proxy = Proxy::to(primary.address());
    proxy.state().freeze_after = Some(stream_bytes - 1);
    let follower = follow(&there, proxy.address);
    eventually("it has the new collection", || {
        follower.engine().fixed_map::<u64, u64>("numbers").is_ok_and(|it| it.iter().count() == 0)
    });
    drop(follower);
    assert_diverged(&there, &lead(saved), LACKS);
}

#[test]
fn a_creation_that_failed_does_not_hide_the_next_one_from_a_follower() {
    let (primary, [there]) = family();
    let slots = |id| primary.directory.path().join(format!("shard-000.{id:04}.slots"));
    let obstacles: Vec<_> = (1..100).map(slots).filter(|path| !path.exists()).collect();
    obstacles.iter().for_each(|path| std::fs::create_dir(path).unwrap());
    primary.engine.bytes_map("never").unwrap_err();
    obstacles.iter().for_each(|path| std::fs::remove_dir(path).unwrap());
    assert_follows(&there, &primary, 0);

    let restarted = lead(retire(primary));
    restarted.engine.drop_collection("numbers").unwrap();
    restarted.numbers();
    assert_follows(&there, &restarted, 0);
}

#[test]
fn a_promoted_store_knows_which_writes_its_leader_had_lost() {
    let (primary, [heir, ahead, behind]) = family();
    let saved = copy(&primary.directory);
    primary.numbers().put(&9001, &1).unwrap();
    assert_follows(&ahead, &primary, 0);

    let restored = lead(saved);
    restored.numbers().put(&9001, &2).unwrap();
    assert_follows(&heir, &restored, 0);
    let new = promoted(heir);
    assert_diverged(&ahead, &new, "put back from a copy");
    assert_diverged(&retire(primary), &new, "put back from a copy");
    assert_follows(&behind, &new, 1);
    assert_follows(&retire(restored), &new, 1);

    // It can be put back in its turn.
    let saved = copy(&new.directory);
    new.numbers().put(&9001, &3).unwrap();
    assert_follows(&behind, &new, 0);
    assert_diverged(&behind, &lead(write(saved, 1, 4)), "put back from a copy");
}

#[test]
fn honest_restarts_are_not_taken_for_a_restore() {
    let (mut primary, [there, absent]) = family();
    for round in 0..4 {
        let mut store = if round % 2 == 0 { copy(&primary.directory) } else { retire(primary) };
        let reader = Engine::open(&store, config(3).read_only(true)).unwrap();
        let reader = Primary::of(reader, store);
        assert_follows(&there, &reader, 0);
        store = write(write(retire(reader), 0, 0), 0, 0);

        primary = lead(store);
        assert_follows(&there, &primary, 0);
        primary.engine.bytes_map(&format!("round {round}")).unwrap();
        primary.numbers().put(&round, &round).unwrap();
        primary.assert_copied_to(&[&follow(&there, primary.address())]);
    }
    let primary = lead(write(write(retire(primary), 1, 1), 1, 2));
    assert_follows(&there, &primary, 1);
    assert_follows(&absent, &primary, 1);
}
