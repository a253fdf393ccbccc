//! `delete_many`, `delete_range` and `clear`.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, mpsc};

use pinslot::{Collection, CollectionOptions, Error, Existing, Order, Ordered, Result, Unordered};

use crate::support::*;

#[test]
fn many_keys_and_ranges_go_and_their_neighbours_stay() {
    in_each_mode(config(), |engine| {
        let tree = engine.fixed_tree::<u32, u32>("tree").unwrap();
        tree.put_many((0..20_000).map(|key| (key, key))).unwrap();
        let (removals, heard) = mpsc::channel();
        let hook =
            tree.hook(Existing::Skip, move |&key, _, _| removals.send(key).unwrap()).unwrap();
        tree.delete_range(3..19_000).unwrap();
        tree.delete_range((std::ops::Bound::Excluded(19_001), std::ops::Bound::Unbounded)).unwrap();
        tree.delete_range(1..1).unwrap();
        tree.delete_many([0, 2, 2, 5]).unwrap();
        assert_eq!(all(tree.iter()), [(1, 1), (19_000, 19_000), (19_001, 19_001)]);
        hook.wait().unwrap();
        assert_eq!(heard.try_iter().count(), 20_000 - 3);
    });
}

#[test]
fn delete_range_ends_though_a_writer_appends_faster() {
    let (_scratch, engine) = store(batched());
    let log = engine.fixed_tree::<u64, u8>("log").unwrap();
    let append =
        |round| log.put_many((round * 100..round * 100 + 100).map(|key| (key, 0))).unwrap();
    under_load(append, || {
        eventually("there is much to delete", || log.len() > 20_000);
        let (last, _) = log.last().unwrap().unwrap();
        log.delete_range(..).unwrap();
        assert!(log.first().unwrap().is_none_or(|(key, _)| key > last - 100));
    });
}

fn clear_with_readers<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Order>() {
    in_each_mode(config().snapshot_bytes_max(8 << 20), |engine| {
        let entries: Collection<K, V, O> =
            engine.collection("entries", CollectionOptions::default()).unwrap();
        let stamps = Arc::new(Mutex::new(std::collections::BTreeSet::new()));
        let mirror = Arc::clone(&stamps);
        let hook = entries.hook(Existing::Skip, move |_, old, new| {
            let stamp = |value: &V| u64::from_le_bytes(*value.as_ref().first_chunk().unwrap());
            let mut stamps = mirror.lock().unwrap();
            assert!(old.is_none_or(|old| stamps.remove(&stamp(old))));
            assert!(new.is_none_or(|new| stamps.insert(stamp(new))));
        });
        let (mut model, mut snapshots) = (BTreeMap::new(), Vec::new());
        for round in 0..4 {
            let mut put = |numbers: std::ops::Range<u64>, base| {
                let pairs = numbers.map(|n| (K::key(n), V::value(round * 10_000 + base + n)));
                entries.put_many(pairs.clone()).unwrap();
                model.extend(pairs);
                model.clone()
            };
            let seen = put(round * 100..round * 100 + 600, 0);
            snapshots.push((engine.snapshot().unwrap(), seen));
            put(550..750, 5000);
            entries.clear().unwrap();
            model.clear();
            assert!(entries.is_empty() && entries.iter().next().is_none());
            assert_eq!(entries.get(K::key(560).borrow()).unwrap(), None);
            if round == 2 {
                // Its slots are free again, among those that the others still read.
                snapshots.remove(0);
                engine.shrink().unwrap();
            }
        }
        entries.put(K::key(300).borrow(), V::value(7).borrow()).unwrap();
        assert!(engine.verify(None).unwrap().is_intact());
        for (snapshot, seen) in snapshots {
            assert_eq!(snapshot.len(&entries).unwrap(), seen.len());
            assert!(sorted(snapshot.iter(&entries)) == Vec::from_iter(seen.clone()));
            for key in (0..1000).step_by(7).map(K::key) {
                assert!(
                    snapshot.get(&entries, key.borrow()).unwrap().as_ref()
                        == seen.get::<K::Owned>(&key)
                );
            }
        }
        hook.unwrap().wait().unwrap();
        assert_eq!(*stamps.lock().unwrap(), [7].into());
    });
}

#[test]
fn clear_leaves_handles_snapshots_and_hooks_whole() {
    clear_with_readers::<i64, Record, Unordered>();
    clear_with_readers::<i64, Record, Ordered>();
    clear_with_readers::<[u8], [u8], Unordered>();
    clear_with_readers::<[u8], [u8], Ordered>();
}

#[test]
fn what_is_cleared_does_not_count_against_a_snapshot() {
    let (_scratch, engine) = store(config().snapshot_bytes_max(64 << 10));
    let tree = engine.fixed_tree::<u64, u64>("tree").unwrap();
    tree.put_many((0..100_000).map(|key| (key, key))).unwrap();
    let snapshot = engine.snapshot().unwrap();
    tree.clear().unwrap();
    tree.put_many((0..100_000).map(|key| (key, 0))).unwrap();
    assert!(all(snapshot.iter(&tree)).into_iter().eq((0..100_000).map(|key| (key, key))));
}

#[test]
fn a_clear_lasts_and_its_space_comes_back() {
    let (scratch, engine) = store(config());
    let files = engine.bytes_map("files").unwrap();
    let file = |n: u32| (n.to_be_bytes(), vec![1; if n < 100 { 100 * KIB } else { KIB }]);
    files.put_many((0..10_000).map(file)).unwrap();
    let engine = scratch.reopen(engine, config());
    let (files, snapshot) = (engine.bytes_map("files").unwrap(), engine.snapshot().unwrap());
    files.clear().unwrap();
    files.put(b"new", b"value").unwrap();
    // Its checkpoint has to leave out what the snapshot still holds.
    let engine = scratch.reopen(engine, config());
    drop(snapshot);
    let files = engine.bytes_map("files").unwrap();
    assert_eq!(files.len(), 1);
    files.put_many((0..10_000).map(file)).unwrap();
    files.clear().unwrap();
    let held = || scratch.disk_bytes(".slots") + scratch.disk_bytes(".blobs");
    eventually("the space is back", || held() < MIB);
}

#[test]
fn a_clear_is_atomic_to_transactions_and_snapshots() {
    in_each_mode(config(), |engine| {
        let map = engine.fixed_map::<u8, u64>("map").unwrap();
        let add_to_all = |_| {
            let add = engine.transact(|tx| -> Result<()> {
                let counts = (0..8).map(|key| tx.get(&map, &key)).collect::<Result<Vec<_>>>()?;
                assert!(counts.iter().all(|count| *count == counts[0]), "{counts:?}");
                (0..8).try_for_each(|key| tx.put(&map, &key, &(counts[0].unwrap_or(0) + 1)))
            });
            add.unwrap();
        };
        under_load(add_to_all, || {
            for _ in 0..100 {
                map.clear().unwrap();
                let seen = all(engine.snapshot().unwrap().iter(&map));
                assert!(seen.len().is_multiple_of(8) && seen.iter().all(|it| it.1 == seen[0].1));
            }
        });
    });
}

#[test]
fn removal_fails_as_other_writes_do() {
    let (scratch, engine) = store(config());
    let tree = engine.bytes_tree("tree").unwrap();
    assert_fails!(tree.delete_many([&b"key"[..], b""]), Error::Invalid(_), "key");
    engine.drop_collection("tree").unwrap();
    assert_fails!(tree.clear(), Error::NoSuchCollection(_), "tree");
    assert_fails!(tree.delete_range(..), Error::NoSuchCollection(_), "tree");
    engine.bytes_tree("tree").unwrap();
    let engine = scratch.reopen(engine, config().read_only(true));
    assert_fails!(engine.bytes_tree("tree").unwrap().clear(), Error::ReadOnly);
}

#[test]
fn a_clear_restarts_only_the_transactions_that_have_read_its_collection() {
    let (_scratch, engine) = store(config());
    let [tree, cache] = ["tree", "cache"].map(|it| engine.fixed_tree::<u8, u8>(it).unwrap());
    let runs_if_it_clears = |cleared: &Collection<u8, u8, Ordered>| {
        let mut runs = 0;
        tree.put(&1, &1).unwrap();
        let scan = engine.transact(|tx| -> Result<()> {
            runs += 1;
            let count = tx.range(&tree, ..).count() as u8;
            if runs == 1 {
                cleared.clear()?;
            }
            tx.put(&tree, &2, &count)
        });
        scan.map(|()| runs).unwrap()
    };
    assert_eq!(runs_if_it_clears(&cache), 1);
    // Transactions now hear of its writes.
    cache.update(&1, |_| Some(1)).unwrap();
    assert_eq!(runs_if_it_clears(&cache), 1);
    assert_eq!((runs_if_it_clears(&tree), all(tree.iter())), (2, vec![(2, 0)]));
}
