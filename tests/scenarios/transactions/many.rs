//! `transact_many`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use futures::FutureExt;
use futures::executor::block_on;
use pinslot::{Error, Existing, Result};

use super::{Refused, accounts, increment, transfer};
use crate::support::*;

#[test]
fn items_see_each_other_and_fail_alone() {
    in_each_mode(config(), |engine| {
        let map = accounts(engine, 1, 100);
        let items = [(0, 1, 60), (0, 2, 60), (1, 0, 50), (0, 2, 60), (3, 0, 1)];
        let results = engine.transact_many(items, |tx, &item| transfer(tx, &map, item));
        let funds = |result: Result<u64, Refused>| match result {
            Err(Refused::Store(error)) => panic!("{error}"),
            other => other.ok(),
        };
        assert!(results.into_iter().map(funds).eq([Some(40), None, Some(10), Some(30), None]));
        assert_eq!(sorted(map.iter()), [(0, 30), (1, 10), (2, 60)]);
        assert!(engine.transact_many(0..0, |tx, &key| increment(tx, &map, key)).is_empty());
    });
}

#[test]
fn together_they_may_be_larger_than_a_batch_and_change_a_values_size() {
    let (scratch, engine) = store(config());
    let map = engine.bytes_map("map").unwrap();
    let value = |item: u64| (item % 7 < 6).then(|| <[u8] as SampleValue>::value(item / 2));
    let closure = |tx: &mut pinslot::Transaction, &item: &u64| {
        assert!(tx.get(&map, b"hot")? == item.checked_sub(1).and_then(value));
        tx.put(&map, &item.to_be_bytes(), &[0; 20_000])?;
        match value(item) {
            Some(value) => tx.put(&map, b"hot", &value),
            None => tx.delete(&map, b"hot"),
        }
    };
    all(block_on(engine.transact_many_async(0..500, closure)).into_iter());
    let map = scratch.reopen(engine, config()).bytes_map("map").unwrap();
    assert!(map.len() == 501 && map.get(b"hot").unwrap() == value(499));
}

/// A few items keep losing to the plain writes, and the rest have no reason of their own to.
#[test]
fn a_hook_sees_each_item_once_and_in_order_however_often_they_are_run() {
    const ITEMS: u64 = 3000;
    in_each_mode(config(), |engine| {
        let (contested, log) =
            (accounts(engine, 1, 0), engine.fixed_map::<u8, u64>("log").unwrap());
        let (sender, seen) = mpsc::channel();
        let hook = log.hook(Existing::Skip, move |&key, old, new| {
            sender.send((key, old.copied(), new.copied())).unwrap();
        });
        let hook = hook.unwrap();
        let closure = |tx: &mut pinslot::Transaction, &item: &u64| {
            if item % 100 == 0 {
                tx.get(&contested, &0)?;
            }
            tx.put(&log, &((item % 5) as u8), &item)
        };
        let load = |turn| contested.put(&0, &turn).unwrap();
        all(under_load(load, || engine.transact_many(0..ITEMS, closure)).into_iter());
        hook.wait().unwrap();
        let mut changes: Vec<_> = seen.try_iter().collect();
        changes.sort_by_key(|&(key, ..)| key);
        let of_key =
            |key| (key..ITEMS).step_by(5).map(move |it| (key as u8, it.checked_sub(5), Some(it)));
        assert!(changes.into_iter().eq((0..5).flat_map(of_key)));
    });
}

#[test]
fn a_panic_keeps_the_items_before_it() {
    let (_scratch, engine) = store(config());
    let map = accounts(&engine, 0, 0);
    let closure = |tx: &mut pinslot::Transaction, &item: &u64| {
        increment(tx, &map, 0).inspect(|_| assert!(item != 70, "provoked"))
    };
    assert!(catch_unwind(AssertUnwindSafe(|| engine.transact_many(0..100, closure))).is_err());
    assert_eq!(map.get(&0).unwrap(), Some(70));
}

#[test]
fn a_shards_refusal_goes_only_to_the_items_that_caused_it() {
    let (_scratch, engine) = store(config().shards(1).index_bytes_max(64 << 10));
    let map = accounts(&engine, 1, 0);
    let first_refused =
        (1..).step_by(50).find(|&key| map.put_many((key..key + 50).map(|key| (key, 0))).is_err());
    let fresh = first_refused.unwrap() + 50;
    let results = engine.transact_many(0..30, |tx, &item: &u64| {
        if item % 3 == 1 {
            (0..200).try_for_each(|key| tx.put(&map, &(fresh + key), &0))?;
        }
        increment(tx, &map, 0)
    });
    let (refused, applied): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_err);
    assert!(all(applied.into_iter()).into_iter().eq(1..=20));
    refused.into_iter().for_each(|result| assert_fails!(result, Error::OutOfMemory(_)));
    assert_eq!(map.get_many([0, fresh]).unwrap(), [Some(20), None]);
}

#[test]
fn a_long_future_lets_its_executor_run_other_tasks() {
    let (_scratch, engine) = store(config());
    let map = accounts(&engine, 1, 5);
    let mut call = engine.transact_many_async(0..5000, |tx, _| tx.get(&map, &0)).boxed();
    assert!((&mut call).now_or_never().is_none());
    assert_eq!(all(block_on(call).into_iter()), [Some(5); 5000]);
}
