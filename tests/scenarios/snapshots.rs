//! Snapshots and the backups that are made from them.

use pinslot::{Engine, Error, FixedTree};

use crate::bank::Bank;
use crate::support::*;

fn snapshot_bytes(engine: &Engine) -> usize {
    total(engine, |shard| shard.snapshot_bytes)
}

fn fill(tree: &FixedTree<u64, Record>, keys: u64, stamp: u64) {
    tree.put_many((0..keys).map(|key| (key, Record::value(stamp)))).unwrap();
}

#[test]
fn the_transfer_total_holds_in_every_snapshot() {
    in_each_mode(config().snapshot_bytes_max(1 << 30), |engine| {
        let bank = Bank::found(engine);
        let oldest = engine.snapshot().unwrap();
        bank.while_trading(|| {
            in_parallel(2, |_| (0..20).for_each(|_| bank.audit(&engine.snapshot().unwrap())))
        });
        bank.audit(&oldest);
    });
}

#[test]
fn a_snapshot_never_holds_a_write_without_those_that_returned_before_it() {
    const KEYS: u64 = 8;
    in_each_mode(config(), |engine| {
        let map = engine.fixed_map::<u64, u64>("map").unwrap();
        let write = |turn| map.put(&(turn % KEYS), &turn).unwrap();
        (0..KEYS).for_each(write);
        under_load(
            |turn| write(turn + KEYS),
            || {
                for _ in 0..150 {
                    let before = map.get(&0).unwrap();
                    let turns = engine.snapshot().unwrap().get_many(&map, 0..KEYS).unwrap();
                    let span = turns.iter().flatten().max().zip(turns.iter().flatten().min());
                    assert_eq!(span.map(|(last, first)| last - first), Some(KEYS - 1), "{turns:?}");
                    assert!(turns[0] >= before);
                }
            },
        );
    });
}

#[test]
fn old_versions_are_kept_only_while_a_snapshot_or_its_scan_lives() {
    let (_scratch, engine) = store(config());
    let tree = engine.fixed_tree("tree").unwrap();
    (0..2).for_each(|stamp| fill(&tree, 3000, stamp));
    assert_eq!(snapshot_bytes(&engine), 0);

    let scan = engine.snapshot().unwrap().iter(&tree);
    fill(&tree, 3000, 2);
    eventually("old versions count", || snapshot_bytes(&engine) >= 3000 * size_of::<Record>());
    assert!(all(scan).into_iter().eq((0..3000).map(|key| (key, Record::value(1)))));
    eventually("they are given back", || snapshot_bytes(&engine) == 0);
}

#[test]
fn rewriting_one_key_for_ever_expires_no_snapshot() {
    let (_scratch, engine) = store(batched().snapshot_bytes_max(64 << 10));
    let tree = engine.fixed_tree("tree").unwrap();
    fill(&tree, 1, 0);
    let snapshot = engine.snapshot().unwrap();
    (1..5000).for_each(|stamp| fill(&tree, 1, stamp));
    engine.flush().unwrap();
    assert_eq!(snapshot.get(&tree, &0).unwrap(), Some(Record::value(0)));
}

#[test]
fn past_the_limit_the_snapshot_fails_and_the_writers_do_not() {
    in_each_mode(config().snapshot_bytes_max(256 << 10), |engine| {
        let tree = engine.fixed_tree("tree").unwrap();
        fill(&tree, 5000, 0);
        let snapshot = engine.snapshot().unwrap();
        let mut scan = snapshot.iter(&tree);
        assert_eq!(scan.next().unwrap().unwrap().0, 0);
        fill(&tree, 5000, 1);
        engine.flush().unwrap();

        assert_fails!(snapshot.get(&tree, &1), Error::SnapshotExpired, "snapshot_bytes_max");
        assert_fails!(snapshot.get_many(&tree, [1]), Error::SnapshotExpired);
        let rest = scan.try_for_each(|entry| entry.map(|(_, old)| assert_eq!(old[0], 0)));
        assert_fails!(rest, Error::SnapshotExpired);
        eventually("its memory is given back", || snapshot_bytes(engine) == 0);
        assert_eq!(engine.snapshot().unwrap().get(&tree, &1).unwrap(), Some(Record::value(1)));
    });
}

#[test]
fn a_backup_under_load_is_one_point_in_time_with_any_shard_count() {
    in_each_mode(config().snapshot_bytes_max(1 << 30), |engine| {
        let bank = Bank::found(engine);
        for shards in [None, Some(1), Some(4)] {
            let target = Scratch::new();
            bank.while_trading(|| engine.backup(target.path(), shards).unwrap());
            let copy = target.open(config().create(false));
            assert_eq!(copy.stats().shards.len(), shards.unwrap_or(SHARDS));
            Bank::open(&copy).audit(&copy.snapshot().unwrap());
        }
    });
}

#[test]
fn a_backup_keeps_types_routing_empty_collections_and_large_values() {
    let (_scratch, engine) = store(starved(batched()));
    let routed = pinslot::CollectionOptions::default().prefix_bits(8);
    let tree: pinslot::BytesTree = engine.collection("tree", routed).unwrap();
    tree.put_many((0..500).map(|key| (<[u8]>::key(key), <[u8]>::value(key)))).unwrap();
    engine.fixed_map::<(u8, i32), f64>("empty").unwrap();
    let target = Scratch::new();
    engine.backup(target.path(), Some(2)).unwrap();
    let copy = target.open(config());
    assert_eq!(copy.collections().unwrap(), engine.collections().unwrap());
    assert!(all(copy.bytes_tree("tree").unwrap().iter()) == all(tree.iter()));
}

#[test]
fn a_backup_overwrites_nothing() {
    let (_scratch, engine) = store(config());
    let (other, foreign) = (Scratch::new(), Scratch::new());
    engine.backup(other.path(), None).unwrap();
    std::fs::write(foreign.path().join("notes.txt"), "mine").unwrap();
    let before = [other.fingerprint(), foreign.fingerprint()];
    assert_fails!(engine.backup(other.path(), None), Error::Invalid(_), "already holds a store");
    assert_fails!(engine.backup(foreign.path(), None), Error::NotAStore { .. });
    assert_fails!(engine.backup(foreign.path().join("new"), Some(0)), Error::Invalid(_), "shards");
    assert_eq!([other.fingerprint(), foreign.fingerprint()], before);
}

#[test]
fn a_backup_that_close_interrupts_is_whole_or_does_not_open() {
    let (_scratch, engine) = store(starved(config()));
    fill(&engine.fixed_tree("tree").unwrap(), 30_000, 0);
    let target = Scratch::new();
    let outcome = std::thread::scope(|scope| {
        let backup = scope.spawn(|| engine.backup(target.path(), None));
        eventually("the copy has begun", || !target.files(".slots").is_empty());
        engine.close().unwrap();
        backup.join().unwrap()
    });
    match (outcome, Engine::open(target.path(), config())) {
        (Ok(()), Ok(copy)) => {
            assert_eq!(copy.fixed_tree::<u64, Record>("tree").unwrap().len(), 30_000)
        }
        (Err(Error::Closed), Err(Error::NotAStore { .. })) => {}
        other => panic!("{other:?}"),
    }
}
