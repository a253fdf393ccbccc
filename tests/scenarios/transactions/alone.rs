//! What one transaction does, with nobody else about.

use std::ops::Bound::{Excluded, Included};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use futures::executor::block_on;
use pinslot::{Bytes, CollectionOptions, Durability, Error, Existing, FixedTree, Result};

use super::{Refused, accounts, increment, transfer};
use crate::support::*;

#[test]
fn an_error_or_a_panic_changes_nothing() {
    for durability in [Durability::Sync, Durability::SyncEach, Durability::batched()] {
        let (scratch, engine) = store(config().durability(durability));
        let map = accounts(&engine, 2, 100);
        assert_eq!(engine.transact(|tx| transfer(tx, &map, (0, 1, 70))).unwrap(), 30);
        assert_eq!(engine.transact(|tx| transfer(tx, &map, (0, 0, 30))).unwrap(), 0);
        let twice = engine.transact(|tx| {
            transfer(tx, &map, (0, 2, 20))?;
            transfer(tx, &map, (0, 2, 20))
        });
        assert!(matches!(twice, Err(Refused::Funds)));
        let panics = || engine.transact(|tx| increment(tx, &map, 0).map(|_| panic!("provoked")));
        let payload = catch_unwind(AssertUnwindSafe(panics)).map(drop::<Result<()>>).unwrap_err();
        assert_eq!(payload.downcast_ref(), Some(&"provoked"));

        let engine = scratch.reopen(engine, config());
        assert_eq!(sorted(accounts(&engine, 0, 0).iter()), [(0, 30), (1, 170)]);
    }
}

#[test]
fn a_scan_sees_the_transactions_own_writes_and_takes_any_bounds() {
    in_each_mode(config(), |engine| {
        let tree = engine.bytes_tree("tree").unwrap();
        let (longest, too_long) = (vec![b'c'; 1024], vec![b'c'; 100_000]);
        tree.put_many([&b"a"[..], b"b", &longest, b"d"].map(|key| (key, &b"old"[..]))).unwrap();
        let lengths = engine.transact(|tx| {
            tx.delete(&tree, b"a")?;
            tx.put(&tree, b"b", b"newer")?;
            tx.put(&tree, b"bb", &[0; 40_000])?;
            let ranges = [
                (Included(&b""[..]), Excluded(&too_long[..])),
                (Included(&too_long[..]), Included(&b"z"[..])),
                (Excluded(&b"b"[..]), Excluded(&longest[..])),
                (Included(&b"d"[..]), Excluded(&b"a"[..])),
            ];
            let scan = |range| tx.range(&tree, range).map(|entry| Ok(entry?.1.len())).collect();
            ranges.into_iter().map(scan).collect::<Result<Vec<Vec<_>>>>()
        });
        assert_eq!(lengths.unwrap(), [&[5, 40_000, 3][..], &[3], &[40_000], &[]]);
    });
}

#[test]
fn a_prefix_that_names_a_shard_troubles_no_other() {
    let (_scratch, engine) = store(config());
    let options = CollectionOptions::default().prefix_bits(32);
    let loans: FixedTree<(u32, u32), u8> = engine.collection("loans", options).unwrap();
    let lend = |book| {
        engine.transact(|tx| {
            let held = tx.prefix(&loans, &7).collect::<Result<Vec<_>>>()?.len();
            tx.put(&loans, &(7, book), &0).map(|()| held)
        })
    };
    assert_eq!(all((0..3).map(lend)), [0, 1, 2]);
    assert_eq!(engine.stats().shards.iter().filter(|shard| shard.syncs > 0).count(), 1);
}

#[test]
fn data_on_disk_is_read_by_blocking_or_by_running_again() {
    const KEYS: u64 = 6000;
    let (_scratch, engine) = store(starved(config()));
    let (tree, blobs) = (engine.fixed_tree("tree").unwrap(), engine.bytes_map("blobs").unwrap());
    tree.put_many((0..KEYS).map(|key| (key, Record::value(key)))).unwrap();
    blobs.put(b"large", &noise(0, 100 * KIB)).unwrap();
    for (round, is_async) in [(0, false), (1, true)] {
        let (mut runs, before) = (0, total(&engine, |shard| shard.bytes_read));
        let closure = |tx: &mut pinslot::Transaction| -> Result<u64> {
            runs += 1;
            assert!(tx.get(&blobs, b"large")?.unwrap() == noise(round, 100 * KIB));
            tx.put(&blobs, b"large", &noise(round + 1, 100 * KIB))?;
            tx.range::<u64, Record>(&tree, ..).map(|entry| Ok(Record::stamp(&entry?.1))).sum()
        };
        let sum = match is_async {
            true => block_on(engine.transact_async(closure)),
            false => engine.transact(closure),
        };
        assert_eq!(sum.unwrap(), (0..KEYS).sum::<u64>());
        assert!(total(&engine, |shard| shard.bytes_read) > before + MIB / 2, "it was in memory");
        // A scan fetches ahead, or there would be a run for every page.
        assert!(if is_async { (2..60).contains(&runs) } else { runs == 1 }, "{runs} runs");
    }
}

#[test]
fn an_async_scan_fetches_large_values_ahead_too() {
    let (_scratch, engine) = store(config());
    let (tree, mut runs) = (engine.bytes_tree("tree").unwrap(), 0);
    tree.put_many((0..200).map(|key| ([key], noise(key.into(), 32 * KIB)))).unwrap();
    let entries = block_on(engine.transact_async(|tx| {
        runs += 1;
        tx.prefix(&tree, b"").collect::<Result<Vec<_>>>()
    }));
    let is_whole = |(key, value): &(Bytes, Bytes)| *value == noise(key[0].into(), 32 * KIB);
    assert_eq!(entries.unwrap().into_iter().filter(is_whole).count(), 200);
    assert!(runs < 40, "{runs} runs");
}

/// If each scan passed all the keys that have been taken, this would be 50 million steps.
#[test]
fn a_transaction_can_take_a_trees_first_or_last_key_again_and_again() {
    const KEYS: u64 = 10_000;
    let (_scratch, engine) = store(config());
    let tree: FixedTree<u64, u8> = engine.fixed_tree("tree").unwrap();
    for is_backward in [false, true] {
        tree.put_many((0..KEYS).map(|key| (key, 0))).unwrap();
        let take = |tx: &mut pinslot::Transaction| {
            let mut scan = tx.range(&tree, ..);
            let (key, _) = if is_backward { scan.next_back() } else { scan.next() }.unwrap()?;
            tx.delete(&tree, &key).map(|()| key)
        };
        let taken = engine.transact(|tx| {
            let mut taken = (0..KEYS).map(|_| take(tx)).collect::<Result<Vec<_>>>()?;
            tx.put(&tree, &5000, &0)?;
            taken.push(take(tx)?);
            Ok::<_, Error>(taken)
        });
        let in_order = (0..KEYS).map(|key| if is_backward { KEYS - 1 - key } else { key });
        assert!(taken.unwrap().into_iter().eq(in_order.chain([5000])) && tree.is_empty());
    }
}

#[test]
fn a_transaction_over_a_limit_fails_even_if_its_closure_does_not_notice() {
    let (_scratch, engine) = store(config());
    let (wide, blobs) = (engine.fixed_map("wide").unwrap(), engine.bytes_map("blobs").unwrap());
    let tree = engine.fixed_tree::<u8, u8>("tree").unwrap();
    let writes = engine.transact(|tx| {
        (0..2000u32).for_each(|key| drop(tx.put(&wide, &key, &[0u8; 6000])));
        Ok(())
    });
    assert_fails!(writes, Error::Invalid(_), "too large", "writes", "8 MiB");
    let scans = engine
        .transact(|tx| (0..).try_for_each(|_| tx.range(&tree, ..).try_for_each(|it| it.map(drop))));
    assert_fails!(scans, Error::Invalid(_), "too large", "reads", "64 MiB");
    let value = vec![0; 16 * MIB];
    let large = engine.transact(|tx| (0..=16).try_for_each(|key| tx.put(&blobs, &[key], &value)));
    assert_fails!(large, Error::Invalid(_), "too large", "large values", "256 MiB");
    assert!(wide.is_empty() && blobs.is_empty());

    // Only the last write to a key counts.
    engine
        .transact(|tx| {
            (0..2000).try_for_each(|turn| tx.put(&wide, &0, &[(turn % 200) as u8; 6000]))
        })
        .unwrap();
    assert_eq!(wide.get(&0).unwrap(), Some([199; 6000]));
}

#[test]
fn what_cannot_be_done_is_named() {
    let ((scratch, engine), (_other_scratch, other)) = (store(config()), store(config()));
    let (map, bytes) = (accounts(&engine, 1, 5), engine.bytes_map("bytes").unwrap());
    assert_fails!(other.transact(|tx| tx.get(&map, &0)), Error::Invalid(_), "another engine");
    assert_fails!(engine.transact(|tx| tx.put(&bytes, b"", b"")), Error::Invalid(_), "key");
    let dropped_meanwhile = engine.transact(|tx| {
        increment(tx, &map, 0)?;
        tx.put(&bytes, b"key", b"")?;
        engine.drop_collection("bytes")
    });
    assert_fails!(dropped_meanwhile, Error::NoSuchCollection(_), "bytes");

    let engine = scratch.reopen(engine, config().read_only(true));
    assert_fails!(engine.transact(|tx| tx.get(&map, &0)), Error::Invalid(_), "another engine");
    let map = engine.fixed_map("accounts").unwrap();
    assert_eq!(engine.transact(|tx| tx.get(&map, &0)).unwrap(), Some(5));
    assert_fails!(engine.transact(|tx| increment(tx, &map, 0)), Error::ReadOnly);
    engine.close().unwrap();
    assert_fails!(engine.transact(|tx| tx.get(&map, &0)), Error::Closed);
}

#[test]
fn one_that_only_reads_what_is_durable_asks_nothing_of_a_shard() {
    let (_scratch, engine) = store(config());
    let map = accounts(&engine, 20, 1);
    engine.transact(|tx| increment(tx, &map, 0)).unwrap();
    let work = || total(&engine, |shard| shard.syncs + shard.reads);
    let before = work();
    let sum = engine.transact(|tx| (0..20).map(|key| Ok(tx.get(&map, &key)?.unwrap())).sum());
    assert!(matches!(sum, Ok::<u64, Error>(21)));
    assert_eq!(work(), before);
}

#[test]
fn a_hook_can_run_transactions() {
    let (_scratch, engine) = store(config());
    let (map, counts) = (accounts(&engine, 0, 0), engine.fixed_map("counts").unwrap());
    let (in_hook, (sender, seen)) = (engine.clone(), mpsc::channel());
    let hook = map.hook(Existing::Skip, move |_, _, _| {
        sender.send(in_hook.transact(|tx| increment(tx, &counts, 0)).unwrap()).unwrap();
    });
    let _hook = hook.unwrap();
    (0..20).for_each(|_| _ = engine.transact(|tx| increment(tx, &map, 0)).unwrap());
    engine.close().unwrap();
    assert!(seen.try_iter().eq(1..=20));
}
