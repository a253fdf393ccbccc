//! Key order, ranges and prefixes, and what a scan sees of concurrent writes.

use std::fmt::Debug;
use std::ops::Bound::{Excluded, Included};

use pinslot::{CollectionOptions, Engine, FixedTree, Key, Order, Ordered, Unordered};

use crate::support::*;

fn keys_of<K, V>(scan: impl Iterator<Item = pinslot::Result<(K, V)>>) -> Vec<K> {
    all(scan).into_iter().map(|(key, _)| key).collect()
}

#[test]
fn keys_sort_as_rust_sorts_them() {
    fn check<K: Key<Owned = K> + Ord + Copy + Debug>(engine: &Engine, keys: &mut [K]) {
        let tree = engine.fixed_tree::<K, ()>(std::any::type_name::<K>()).unwrap();
        assert_eq!((tree.first().unwrap(), tree.last().unwrap()), (None, None));
        tree.put_many(keys.iter().map(|&key| (key, ()))).unwrap();
        keys.sort();
        assert_eq!(keys_of(tree.iter()), keys);
        assert_eq!(tree.first().unwrap().unwrap().0, keys[0]);
        assert_eq!(tree.last().unwrap().unwrap().0, keys[keys.len() - 1]);
    }
    let (_scratch, engine) = store(config());
    check(&engine, &mut [0, -1, i8::MAX, 1, i8::MIN]);
    check(&engine, &mut [256, 0, u64::MAX, 255, 1 << 63]);
    check(&engine, &mut [1 << 64, -1, i128::MAX, 0, i128::MIN, 1]);
    check(&engine, &mut [[1u8, 0, 0], [0, 255, 255], [0; 3], [255; 3]]);
    check(&engine, &mut [(1u8, -1i64, [2u8; 9]), (1, 0, [1; 9]), (0, 5, [0; 9]), (1, -1, [1; 9])]);
}

#[test]
#[expect(clippy::reversed_empty_ranges)]
fn ranges_hold_at_the_ends_of_the_key_space() {
    let (_scratch, engine) = store(config());
    let tree = engine.fixed_tree::<u8, ()>("tree").unwrap();
    tree.put_many((0..=255).map(|key| (key, ()))).unwrap();
    assert_eq!(keys_of(tree.range(..=0)), [0]);
    assert_eq!(keys_of(tree.range(254..).rev()), [255, 254]);
    assert_eq!(keys_of(tree.range(7..=7)), [7]);
    let exclusive = [(Excluded(7), Excluded(7)), (Excluded(255), Included(255))];
    let empty = [..0].map(|range| tree.range(range)).into_iter().chain([tree.range(9..3)]);
    for mut scan in empty.chain(exclusive.map(|range| tree.range(range))) {
        assert!(scan.next_back().is_none() && scan.next().is_none());
    }
}

#[test]
fn a_prefix_scan_finds_exactly_its_keys_however_they_are_routed() {
    let (_scratch, engine) = store(config());
    // Every string of up to four of these bytes.
    let mut strings = vec![vec![]];
    for at in 0..1 + 3 + 9 + 27 {
        strings.extend([0, 0x7f, 0xff].map(|byte| [&strings[at][..], &[byte]].concat()));
    }
    strings.sort();
    for bits in [0, 4, 8, 12, 16] {
        let options = CollectionOptions::default().prefix_bits(bits);
        let tree = engine.collection::<[u8], [u8], Ordered>(&bits.to_string(), options).unwrap();
        tree.put_many(strings[1..].iter().map(|key| (&key[..], &key[..]))).unwrap();
        let snapshot = engine.snapshot().unwrap();
        for prefix in &strings {
            let expected = strings[1..].iter().filter(|key| key.starts_with(prefix));
            assert!(keys_of(tree.prefix(&prefix[..])).into_iter().eq(expected.clone()));
            let backwards = keys_of(snapshot.prefix(&tree, &prefix[..]).rev());
            assert!(backwards.into_iter().eq(expected.rev()));
        }
    }
}

#[test]
fn a_prefix_that_routing_confines_touches_one_shard() {
    let (scratch, engine) = store(config());
    let open = |engine: &Engine| -> FixedTree<(u32, u32), Record> {
        engine.collection("orders", CollectionOptions::default().prefix_bits(32)).unwrap()
    };
    let orders = (0..12).flat_map(|customer| (0..1000).map(move |order| (customer, order)));
    open(&engine).put_many(orders.map(|key| (key, Record::value(0)))).unwrap();
    let engine = scratch.reopen(engine, starved(config()));
    assert!(keys_of(open(&engine).prefix(&5)).into_iter().eq((0..1000).map(|order| (5, order))));
    engine.close().unwrap();
    assert_eq!(engine.stats().shards.iter().filter(|shard| shard.reads > 0).count(), 1);
}

#[test]
fn a_scan_is_lazy_and_a_paused_one_blocks_no_writer() {
    let (_scratch, engine) = store(config());
    let tree = engine.fixed_tree::<u64, u64>("tree").unwrap();
    tree.put_many((0..50_000).map(|key| (key, 0))).unwrap();
    let mut scan = tree.iter();
    assert_eq!(scan.next().unwrap().unwrap(), (0, 0));
    tree.put_many((0..50_000).map(|key| (key, 1))).unwrap();
    let rest = all(scan);
    assert_eq!((rest.len(), rest.last()), (49_999, Some(&(49_999, 1))));
}

/// Even keys stay, though their values change class. Odd ones come and go, and `shrink` moves both.
fn scan_under_writes<O: Order>(engine: &Engine, check_order: impl Fn(&[u64])) {
    const KEYS: u64 = 2000;
    let name = std::any::type_name::<O>();
    let map = engine.collection::<u64, [u8], O>(name, CollectionOptions::default()).unwrap();
    let write = |round: u64| {
        map.put_many((0..KEYS).map(|key| (key, <[u8]>::value(round * KEYS + key)))).unwrap();
        let mut batch = pinslot::Batch::new();
        for key in (1..KEYS).step_by(2) {
            batch.delete(&map, &key);
        }
        engine.commit(batch).unwrap();
        engine.shrink().unwrap();
    };
    under_load(write, || {
        for _ in 0..8 {
            let entries = all(map.iter());
            assert!(entries.iter().all(|(key, value)| <[u8]>::stamp(value) % KEYS == *key));
            let mut keys: Vec<_> = entries.into_iter().map(|(key, _)| key).collect();
            check_order(&keys);
            keys.retain(|key| key.is_multiple_of(2));
            keys.sort();
            assert!(keys.into_iter().eq((0..KEYS).step_by(2)));
        }
    });
}

#[test]
fn a_live_scan_sees_each_key_that_stays_exactly_once() {
    in_each_mode(config(), |engine| {
        scan_under_writes::<Ordered>(engine, |keys| assert!(keys.is_sorted_by(u64::lt)));
        scan_under_writes::<Unordered>(engine, |_| {});
    });
}

/// A shard has a tree to itself until a scan first misses it, so each round takes a new one.
#[test]
fn a_scan_resumes_when_it_finds_its_tree_withdrawn() {
    const KEPT: u64 = 2000;
    in_each_mode(config(), |engine| {
        for round in 0..6 {
            let tree = engine.fixed_tree::<(u64, u64), u64>(&format!("tree {round}")).unwrap();
            tree.put_many((0..KEPT).map(|key| ((key, 0), key))).unwrap();
            let mut scan = tree.iter();
            let (first, last) = (scan.next().unwrap(), scan.next_back().unwrap());
            let grow = (1..10).flat_map(|turn| (0..KEPT - 1).map(move |key| ((key, turn), key)));
            let mut keys = std::thread::scope(|scope| {
                scope.spawn(|| tree.put_many(grow).unwrap());
                eventually("it grows", || tree.len() > KEPT as usize);
                keys_of([first].into_iter().chain(scan))
            });
            keys.push(last.unwrap().0);
            assert!(keys.is_sorted_by(|a, b| a < b));
            keys.retain(|&(_, turn)| turn == 0);
            assert!(keys.into_iter().eq((0..KEPT).map(|key| (key, 0))));
        }
    });
}
