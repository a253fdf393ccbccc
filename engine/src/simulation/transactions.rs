//! Transactions, where it matters just when a shard gets its turn or the disk fails.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Duration;

use fastrand::Rng;
use pinslot_ring::simulation::{Faults, Overwrites, SimDisk};

use super::machine::{Call, Machine};
use super::{key_on, keys_on};
use crate::client::open::OpenMode;
use crate::link::barrier::Author;
use crate::link::port::Lane;
use crate::{Config, Durability, Engine, Error, FixedMap, Result, Transaction};

type Map = FixedMap<u32, u32>;

/// Only a flush, a batch across shards or the tenth write starts a sync.
const BATCHED: Durability = Durability::Batched { interval: Duration::from_secs(60), writes: 10 };

struct Store {
    disk: SimDisk,
    machine: Machine,
    engine: Engine,
    map: Map,
    /// How often any closure has run.
    runs: Rc<Cell<usize>>,
}

impl Store {
    fn open(disk: SimDisk, seed: u64, durability: Durability) -> Self {
        let mut machine = Machine::new(Rng::with_seed(seed));
        let engine = machine
            .open(&disk, Config::default().shards(2).durability(durability), OpenMode::Use)
            .unwrap();
        let map = engine.fixed_map("map").unwrap();
        Self { disk, machine, engine, map, runs: Rc::default() }
    }

    fn new(seed: u64) -> Self {
        Self::open(SimDisk::new(seed), seed, Durability::Sync)
    }

    fn transact<T: 'static>(
        &mut self,
        mut closure: impl FnMut(&mut Transaction, &Map) -> Result<T> + 'static,
    ) -> Call<Result<T>> {
        let (engine, map, runs) = (self.engine.clone(), self.map.clone(), Rc::clone(&self.runs));
        let counted = move |tx: &mut Transaction| {
            runs.set(runs.get() + 1);
            closure(tx, &map)
        };
        self.machine.start(async move { engine.transact_async(counted).await })
    }

    fn put(&mut self, key: u32, value: u32) -> Call<Result<()>> {
        let map = self.map.clone();
        self.machine.start(async move { map.put_async(&key, &value).await })
    }

    /// Runs until a call's write is on its way to the disk. If the disk happens to answer at once,
    /// this returns `false`.
    fn reaches_disk<T>(&mut self, call: &Call<T>) -> bool {
        self.machine.run_until(|_| self.disk.pending() > 0 || call.borrow().is_some());
        self.disk.pending() > 0
    }

    fn get(&mut self, keys: impl IntoIterator<Item = u32> + 'static) -> Vec<Option<u32>> {
        let map = self.map.clone();
        self.machine.block_on(async move { map.get_many_async(keys).await }).unwrap()
    }

    fn syncs(&self) -> u64 {
        self.engine.stats().shards.iter().map(|shard| shard.syncs).sum()
    }
}

fn read(tx: &Transaction, map: &Map, key: u32) -> Result<u32> {
    Ok(tx.get(map, &key)?.unwrap_or(0))
}

/// Adds one to each of `keys`, and returns the last sum.
fn add(keys: Vec<u32>) -> impl FnMut(&mut Transaction, &Map) -> Result<u32> {
    move |tx, map| {
        keys.iter().try_fold(0, |_, &key| {
            let sum = read(tx, map, key)? + 1;
            tx.put(map, &key, &sum).map(|()| sum)
        })
    }
}

#[test]
fn transactions_on_a_hot_key_run_once_and_share_one_round_of_syncs() {
    let mut it = Store::new(0);
    let calls =
        Vec::from_iter(keys_on(1).take(100).map(|key| it.transact(add(vec![key, key_on(0)]))));
    assert!(calls.iter().map(|call| it.machine.finish(call).unwrap()).eq(1..=100));
    assert_eq!((it.runs.get(), it.syncs()), (100, 2));
}

#[test]
fn no_result_leaves_before_the_write_that_it_saw_is_durable() {
    let (mut it, key) = (Store::new(0), key_on(0));
    it.machine.stalled = Some(1);
    let write = it.transact(add(vec![key_on(1), key]));
    let looks = it.transact(move |tx, map| read(tx, map, key));
    let refuses =
        it.transact(move |tx, map| Err::<(), _>(Error::Invalid(read(tx, map, key)?.to_string())));
    it.machine.run_until_quiet();
    assert!(looks.borrow().is_none() && refuses.borrow().is_none());
    it.machine.stalled = None;
    assert_eq!([write, looks].map(|call| it.machine.finish(&call).unwrap()), [1, 1]);
    assert_eq!(it.machine.finish(&refuses).unwrap_err().to_string(), "1");
}

#[test]
fn a_failed_sync_fails_all_that_was_computed_from_it_on_any_shard() {
    let mut chains = 0;
    for seed in 0..40 {
        let (mut it, [first, second]) = (Store::new(seed), [0, 1].map(key_on));
        it.disk.set_faults(Faults { sync_error: 1.0, ..Faults::default() });
        let mut calls = vec![it.transact(add(vec![first]))];
        chains += usize::from(it.reaches_disk(&calls[0]));
        calls.push(it.transact(move |tx, map| {
            let seen = read(tx, map, first)?;
            tx.put(map, &second, &seen).map(|()| seen)
        }));
        calls.push(it.transact(move |tx, map| read(tx, map, first)));
        let last = it.transact(move |tx, map| read(tx, map, second));
        it.machine.run_until(|_| it.disk.faults_injected() > 0);
        it.disk.set_faults(Faults::default());
        // Each one fails, or runs again without the write.
        for call in calls.iter().chain([&last]) {
            let result = it.machine.finish(call);
            assert!(matches!(result, Err(Error::ShardFailed { .. }) | Ok(0)), "{result:?}");
        }
        assert_eq!(it.get([first, second]), [None, None]);
    }
    assert!(chains > 0);
}

#[test]
fn what_rested_on_a_withdrawn_write_runs_again_without_it() {
    let mut chains = 0;
    for seed in 0..40 {
        let (mut it, key) = (Store::new(seed), key_on(0));
        it.disk.set_overwrites(Overwrites::Copied);
        it.disk.set_full(true);
        let first = it.transact(add(vec![key]));
        chains += usize::from(it.reaches_disk(&first));
        let later = [(); 3].map(|()| it.transact(add(vec![key])));
        assert!(matches!(it.machine.finish(&first), Err(Error::DiskFull { .. })));
        it.disk.set_full(false);
        let mut sums = Vec::from_iter(later.iter().filter_map(|call| it.machine.finish(call).ok()));
        sums.sort_unstable();
        assert!(sums.iter().copied().eq(1..=sums.len() as u32), "{sums:?}");
        assert_eq!(it.get([key]), [sums.last().copied()]);
    }
    assert!(chains > 0);
}

/// The plain put is queued first, so the transaction that it contradicts will be rejected.
#[test]
fn no_closure_sees_a_plain_write_beside_a_queued_one_that_it_has_doomed() {
    let (mut it, [theirs, mine]) = (Store::new(0), [0, 1].map(key_on));
    let plain = it.put(theirs, 1);
    it.machine.stalled = Some(1);
    let doomed = it.transact(move |tx, map| match read(tx, map, theirs)? {
        0 => tx.put(map, &mine, &1),
        _ => Ok(()),
    });
    it.machine.finish(&plain).unwrap();

    let seen = Rc::new(RefCell::new(Vec::new()));
    let sink = Rc::clone(&seen);
    let look = it.transact(move |tx, map| {
        let both = (read(tx, map, mine)?, read(tx, map, theirs)?);
        sink.borrow_mut().push(both);
        Ok(())
    });
    it.machine.stalled = None;
    [doomed, look].iter().for_each(|call| it.machine.finish(call).unwrap());
    assert_eq!(*seen.borrow(), [(0, 1)]);
}

#[test]
fn a_transaction_does_not_join_a_bundle_ahead_of_an_earlier_write() {
    let (mut it, key) = (Store::new(0), key_on(0));
    let set = |value| move |tx: &mut Transaction, map: &Map| tx.put(map, &key, &value);
    let calls = [it.transact(set(1)), it.put(key, 2), it.transact(set(3))];
    calls.iter().for_each(|call| it.machine.finish(call).unwrap());
    assert_eq!(it.get([key]), [Some(3)]);
}

/// The items have no key in common, so nothing but their order holds them together.
#[test]
fn a_crash_keeps_the_items_of_a_call_up_to_some_point() {
    let keys = Vec::from_iter(keys_on(0).take(3).chain(keys_on(1).take(3)));
    let mut lengths = std::collections::BTreeSet::new();
    for seed in 0..200 {
        let mut it = Store::new(seed);
        let (engine, map, items) = (it.engine.clone(), it.map.clone(), keys.clone());
        it.disk.cut_power_after(seed % 8);
        it.machine.block_on(async move {
            engine.transact_many_async(items, |tx, key| tx.put(&map, key, &1)).await
        });
        it.disk.restore_power();
        let found = Store::open(it.disk.clone(), seed, Durability::Sync).get(keys.clone());
        assert!(found.is_sorted_by(|a, b| a >= b), "{found:?}");
        lengths.insert(found.iter().flatten().count());
    }
    assert!(lengths.into_iter().eq([0, 3, 6]));
}

#[test]
fn a_later_item_is_not_applied_ahead_of_one_that_has_to_run_again() {
    let (mut it, contested, counter) = (Store::new(0), key_on(0), key_on(1));
    let plain = it.put(contested, 7);
    let (engine, map) = (it.engine.clone(), it.map.clone());
    let many = it.machine.start(async move {
        let closure = |tx: &mut Transaction, &key: &u32| add(vec![key])(tx, &map);
        engine.transact_many_async([contested, counter], closure).await
    });
    it.machine.finish(&plain).unwrap();
    assert!(it.machine.finish(&many).into_iter().map(Result::unwrap).eq([8, 1]));
}

#[test]
fn under_batched_a_later_item_does_not_outlast_one_that_is_applied_and_not_synced() {
    let it = Rc::new(RefCell::new(Store::open(SimDisk::new(0), 0, BATCHED)));
    let (engine, map) = (it.borrow().engine.clone(), it.borrow().map.clone());
    let (keys, shards) = ([key_on(0), key_on(1)], Rc::clone(&it));
    let closure = move |tx: &mut Transaction, key: &u32| {
        if *key == keys[1] {
            let machine = &mut shards.borrow_mut().machine;
            machine.run_until(|_| map.get(&keys[0]).unwrap().is_some());
            machine.run_until_quiet();
        }
        tx.put(&map, key, &1)
    };
    let mut call = Box::pin(async move { engine.transact_many_async(keys, closure).await });
    assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    let it = &mut *it.borrow_mut();
    keys_on(1).skip(1).take(10).for_each(|key| drop(it.put(key, 0)));
    it.machine.run_until_quiet();
    it.disk.restore_power();
    assert_eq!(Store::open(it.disk.clone(), 0, BATCHED).get(keys), [Some(1); 2]);
}

#[test]
fn under_batched_no_put_is_acknowledged_ahead_of_the_items_that_it_follows() {
    let mut it = Store::open(SimDisk::new(0), 0, BATCHED);
    let (engine, map, keys) =
        (it.engine.clone(), it.map.clone(), Vec::from_iter(keys_on(0).take(2)));
    let put_key = keys[1];
    it.machine.start(async move {
        engine.transact_many_async(keys, |tx, key| tx.put(&map, key, &1)).await
    });
    assert!(it.put(put_key, 2).borrow().is_none());
}

/// The put dooms the first item, and the second is then run while that is still in flight.
#[test]
fn no_closure_sees_an_item_without_the_one_before_it() {
    let it = Rc::new(RefCell::new(Store::new(0)));
    let (engine, map) = (it.borrow().engine.clone(), it.borrow().map.clone());
    let (contested, keys) = (key_on(0), Vec::from_iter(keys_on(1).take(2)));
    it.borrow_mut().machine.stalled = Some(1);
    let (plain, shards, second) = (it.borrow_mut().put(contested, 7), Rc::clone(&it), keys[1]);
    let closure = move |tx: &mut Transaction, &key: &u32| {
        if key == second {
            shards.borrow_mut().machine.finish(&plain).unwrap();
        } else {
            read(tx, &map, contested)?;
        }
        tx.put(&map, &key, &1)
    };
    let mut call = Box::pin(async move { engine.transact_many_async(keys, closure).await });
    assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    let look = it
        .borrow_mut()
        .transact(move |tx, map| Ok((read(tx, map, second)?, read(tx, map, key_on(0))?)));
    assert!(matches!(*look.borrow(), Some(Ok((0, 7)))));
}

/// A shard that has panicked leaves its barrier raised.
#[test]
fn a_transaction_does_not_depend_on_shards_that_it_does_not_use() {
    let (mut it, key) = (Store::new(0), key_on(0));
    it.engine.core().ports()[1].barrier.raise(Author::Plain);
    for turn in 0..2 {
        let (put, sum) = (it.put(key, turn), it.transact(add(vec![key, key])));
        assert_eq!(
            (it.machine.finish(&put).unwrap(), it.machine.finish(&sum).unwrap()),
            ((), turn + 2)
        );
    }
}

#[test]
fn a_scan_does_not_read_the_keys_that_earlier_transactions_have_removed() {
    let mut it = Store::new(0);
    let tree = it.engine.fixed_tree::<u32, u32>("jobs").unwrap();
    let (engine, jobs) = (it.engine.clone(), tree.clone());
    it.machine
        .block_on(async move { jobs.put_many_async((0..400).map(|job| (job, 0))).await })
        .unwrap();
    let (mut calls, mut bytes_max) = (std::collections::VecDeque::new(), 0);
    // There is always one in flight.
    for job in 0..400u32 {
        let (engine, jobs) = (engine.clone(), tree.clone());
        let take = move |tx: &mut Transaction| {
            let first = tx.range(&jobs, ..).next().expect("there is one")?.0;
            tx.delete(&jobs, &first).map(|()| first)
        };
        calls.push_back(it.machine.start(async move { engine.transact_async(take).await }));
        bytes_max = bytes_max.max(it.engine.core().ports()[0].used(Lane::Write));
        if job > 0 {
            it.machine.finish(&calls.pop_front().expect("it was pushed")).unwrap();
        }
    }
    assert!(bytes_max < 2000, "{bytes_max} bytes of conditions");
}

/// Its priority is no use against the plain writes that doom the others, unless they can share it.
#[test]
fn a_junior_transaction_holds_back_its_plain_writers_under_a_seniors_priority() {
    let (mut it, key) = (Store::new(0), key_on(0));
    let (senior, junior): (Map, Map) = (it.map.clone(), it.engine.fixed_map("other").unwrap());
    let mut kept = Vec::new();
    for map in [senior, junior.clone()] {
        // It is doomed three times, and is then left unpolled.
        let (engine, target) = (it.engine.clone(), map.clone());
        let closure = move |tx: &mut Transaction| add(vec![key])(tx, &target);
        let mut call = Box::pin(async move { engine.transact_async(closure).await });
        for turn in 1..=4 {
            let map = map.clone();
            if turn < 4 {
                it.machine.start(async move { map.put_async(&key, &(10 * turn)).await });
            }
            assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            it.machine.run_until_quiet();
        }
        kept.push(call);
    }
    let put = it.machine.start(async move { junior.put_async(&key, &0).await });
    it.machine.run_until_quiet();
    assert!(put.borrow().is_none());
    // The term ends, though neither is polled again.
    it.machine.finish(&put).unwrap();
}
