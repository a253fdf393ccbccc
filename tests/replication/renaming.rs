//! Collections that are renamed or replaced, or have their fields recorded.

use std::time::Duration;

use pinslot::{CollectionOptions, Engine, Error, Field, FixedMap, Unordered};

use crate::proxy::Proxy;
use crate::relay::{CATALOG, CATALOG_REACHED, Relay};
use crate::support::*;

/// Enough for several cuts.
const KEYS: u64 = 700;

fn open(engine: &Engine, name: &str) -> FixedMap<u64, u64> {
    engine.fixed_map(name).unwrap()
}

fn fill(engine: &Engine, name: &str, value: u64) {
    open(engine, name).put_many((0..KEYS).map(|key| (key, value))).unwrap();
}

/// What a collection was filled with, if it is there. It must be whole.
#[track_caller]
fn filling(engine: &Engine, name: &str) -> Option<u64> {
    let existing = CollectionOptions::default().create(false);
    let map: FixedMap<u64, u64> = match engine.collection(name, existing) {
        Err(Error::NoSuchCollection(_)) => return None,
        opened => opened.unwrap(),
    };
    let values: Vec<_> = map.iter().map(|entry| entry.unwrap().1).collect();
    assert_eq!(values.len() as u64, KEYS, "{name} shows in part");
    assert!(values.iter().all(|&value| value == values[0]));
    Some(values[0])
}

fn migrate(engine: &Engine, value: u64) {
    fill(engine, "v2", value);
    engine.replace_collection("v2", "orders").unwrap();
}

fn swap(engine: &Engine) {
    for (from, to) in [("a", "spare"), ("b", "a"), ("spare", "b")] {
        engine.rename_collection(from, to).unwrap();
    }
}

#[test]
fn a_migration_can_be_repeated_while_the_follower_streams_or_is_away() {
    let (primary, there) = (Primary::new(), directory());
    fill(&primary.engine, "orders", 0);
    let follower = follow(&there, primary.address());
    primary.assert_copied_to(&[&follower]);
    let first = open(follower.engine(), "orders");
    for round in 1..4 {
        migrate(&primary.engine, round);
        primary.leader.wait_for_followers(1, PATIENCE).unwrap();
        assert_eq!(filling(follower.engine(), "orders"), Some(round));
    }
    assert!(matches!(first.get(&0), Err(Error::NoSuchCollection(_))));
    // It leaves with a "v2" that is not the last of that name.
    open(&primary.engine, "v2").put(&0, &4).unwrap();
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 1);
    drop((follower, first));

    (4..7).for_each(|round| migrate(&primary.engine, round));
    open(&primary.engine, "v2").put(&1, &7).unwrap();
    let follower = follow(&there, primary.address());
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 0);
}

#[test]
fn a_new_name_shows_only_with_all_earlier_writes_wherever_the_follower_stops() {
    let (primary, there) = (Primary::new(), directory());
    fill(&primary.engine, "orders", 0);
    open(&primary.engine, "known");
    primary.assert_copied_to(&[&follow(&there, primary.address())]);
    migrate(&primary.engine, 1);
    for (from, to) in [("known", "renamed"), ("unknown", "fresh")] {
        fill(&primary.engine, from, 1);
        primary.engine.rename_collection(from, to).unwrap();
    }

    for frames in [1, 2].into_iter().chain(std::iter::repeat(5)) {
        let mut relay = Relay::new(&there, primary.address());
        let is_reached = (0..frames).any(|_| relay.pass() == CATALOG_REACHED);
        relay.hang_up();
        let shown =
            ["orders", "renamed", "fresh"].map(|name| filling(relay.follower.engine(), name));
        assert_eq!(shown, if is_reached { [Some(1); 3] } else { [Some(0), None, None] });
        assert_eq!(relay.follower.status().rescans, 0);
        if is_reached {
            return assert_same(&primary.engine, relay.follower.engine());
        }
    }
}

#[test]
fn a_collection_that_was_only_created_shows_at_once() {
    let (primary, there) = (Primary::new(), directory());
    migrate(&primary.engine, 0);
    primary.assert_copied_to(&[&follow(&there, primary.address())]);
    primary.engine.drop_collection("orders").unwrap();
    fill(&primary.engine, "new", 1);
    let mut relay = Relay::new(&there, primary.address());
    relay.pass_until(CATALOG_REACHED);
    relay.hang_up();
    assert_same(&primary.engine, relay.follower.engine());
}

#[test]
fn handles_follow_swapped_names_through_an_absence_a_restart_and_a_rescan() {
    let (mut primary, there) = (Primary::new(), directory());
    fill(&primary.engine, "a", 1);
    fill(&primary.engine, "b", 2);
    let proxy = Proxy::to(primary.address());
    let follower = follow(&there, proxy.address);
    primary.assert_copied_to(&[&follower]);
    let first = open(follower.engine(), "a");
    let listener = listen(&first);

    for (restarts, misses_a_write, name) in
        [(false, false, "b"), (true, false, "a"), (true, true, "b")]
    {
        proxy.redirect(None);
        swap(&primary.engine);
        if misses_a_write {
            assert_eq!(heard(&listener), []);
            open(&primary.engine, "a").delete(&0).unwrap();
        }
        if restarts {
            primary = primary.restart();
        }
        proxy.redirect(Some(primary.address()));
        primary.assert_copied_to(&[&follower]);
        assert_eq!((first.get(&1).unwrap(), &first.info().name[..]), (Some(1), name));
        assert_eq!(follower.status().rescans, 1 + u64::from(misses_a_write));
    }
}

#[test]
fn a_rescan_keeps_nothing_of_a_collection_that_was_waiting_for_its_name() {
    let (mut primary, there) = (Primary::new(), directory());
    fill(&primary.engine, "orders", 0);
    primary.assert_copied_to(&[&follow(&there, primary.address())]);
    migrate(&primary.engine, 1);
    let mut relay = Relay::new(&there, primary.address());
    relay.pass_until(CATALOG_REACHED);
    relay.hang_up();
    drop(relay);

    open(&primary.engine, "orders").delete(&0).unwrap();
    primary = primary.restart();
    let follower = follow(&there, primary.address());
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 1);
}

#[test]
fn a_replace_counts_for_waiting_and_for_promotion_only_once_it_has_taken_effect() {
    for is_reached in [false, true] {
        let (primary, there) = (Primary::new(), directory());
        fill(&primary.engine, "orders", 0);
        primary.assert_copied_to(&[&follow(&there, primary.address())]);
        migrate(&primary.engine, 1);
        let mut relay = Relay::new(&there, primary.address());
        let reached = relay.pass_until(CATALOG_REACHED);
        if is_reached {
            relay.send(&reached);
        }
        let timeout = if is_reached { PATIENCE } else { Duration::from_millis(200) };
        assert_eq!(primary.leader.wait_for_followers(1, timeout).is_ok(), is_reached);
        relay.hang_up();

        let promoted = Primary::of(relay.follower.promote().unwrap(), there);
        assert_eq!(filling(&promoted.engine, "orders"), Some(is_reached.into()));
        assert_eq!(promoted.engine.collections().unwrap().len(), 1);
        drop(primary.leader);
        primary.engine.close().unwrap();
        // Otherwise the old leader would give up the only copy of the new orders.
        let joined = follow(&primary.directory, promoted.address()).wait_until_streaming(PATIENCE);
        match is_reached {
            true => joined.unwrap(),
            false => assert!(matches!(joined, Err(Error::Diverged(_))), "{joined:?}"),
        }
    }
}

#[test]
fn later_changes_to_the_collections_do_not_put_a_rename_off() {
    let (primary, there) = (Primary::new(), directory());
    let wide: FixedMap<u64, [u8; 20_000]> = primary.engine.fixed_map("wide").unwrap();
    primary.assert_copied_to(&[&follow(&there, primary.address())]);
    // More than the sockets hold, so the leader is still sending these at the next change.
    wide.put_many((0..600).map(|_| (0, [0; 20_000]))).unwrap();
    primary.engine.rename_collection("wide", "renamed").unwrap();
    let mut relay = Relay::new(&there, primary.address());
    relay.pass_until(CATALOG);
    open(&primary.engine, "later");
    let mut kinds = std::iter::repeat_with(|| relay.receive().kind);
    assert_eq!(kinds.find(|&it| it == CATALOG || it == CATALOG_REACHED), Some(CATALOG_REACHED));
}

#[test]
fn fields_that_are_recorded_later_reach_the_follower() {
    let (primary, there) = (Primary::new(), directory());
    fill(&primary.engine, "orders", 0);
    let follower = follow(&there, primary.address());
    primary.assert_copied_to(&[&follower]);
    let (copy, fields) = (open(follower.engine(), "orders"), [Field::new("cents", "u64", 8)]);
    let recorded = CollectionOptions::default().fields(fields.clone());
    primary.engine.collection::<u64, u64, Unordered>("orders", recorded).unwrap();
    primary.assert_copied_to(&[&follower]);
    assert_eq!((copy.info().fields, follower.status().rescans), (fields.into(), 1));
}
