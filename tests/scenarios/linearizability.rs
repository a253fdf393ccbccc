//! Threads race on a few keys, while the index grows and slots are freed, reused and moved around
//! them. What they saw must have a legal order.

use std::borrow::Borrow;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use pinslot::{Batch, Collection, CollectionOptions, Engine, Error, Order, Ordered, Unordered};

use crate::checker::{self, Call, Event, State};
use crate::support::*;

const KEYS: u64 = 4;
const WRITERS: u64 = 4;
const WRITES_EACH: u64 = 120;

struct Race<'a, K: ?Sized, V: ?Sized, O> {
    engine: &'a Engine,
    map: Collection<K, V, O>,
    clock: AtomicU64,
}

/// One thread's calls, by key.
type Log = [Vec<Event>; KEYS as usize];

impl<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Order> Race<'_, K, V, O> {
    fn record(&self, log: &mut Log, key: u64, call: impl FnOnce(&K) -> Call) {
        let real_key = K::key(key);
        let began = self.clock.fetch_add(1, SeqCst);
        let call = call(real_key.borrow());
        log[key as usize].push(Event { began, ended: self.clock.fetch_add(1, SeqCst), call });
    }

    fn get(&self, key: &K) -> State {
        self.map.get(key).unwrap().as_ref().map(V::stamp)
    }

    fn read(&self, key: &K, manner: u8) -> Call {
        let value = match manner {
            0 => return Call::Contains(self.map.contains(key).unwrap()),
            1 => self.map.get_many([key]).unwrap().remove(0),
            2 => self.engine.snapshot().unwrap().get(&self.map, key).unwrap(),
            _ => return Call::Get(self.get(key)),
        };
        Call::Get(value.as_ref().map(V::stamp))
    }

    fn write(&self, key: &K, new: State, manner: u8) -> Call {
        let (map, owned) = (&self.map, new.map(V::value));
        let value = owned.as_ref().map(Borrow::borrow);
        if manner == 0 {
            value.map_or_else(|| map.delete(key), |value| map.put(key, value)).unwrap();
            return Call::Set(new);
        } else if manner == 1 {
            let old = value.map_or_else(|| map.take(key), |value| map.swap(key, value));
            return Call::Swap { old: old.unwrap().as_ref().map(V::stamp), new };
        }
        let old = map.get(key).unwrap();
        let (expected, old) = (old.as_ref().map(V::stamp), old.as_ref().map(Borrow::borrow));
        let swapped = match value {
            Some(value) if manner == 2 => {
                // The second key takes most of these batches across shards.
                let mut batch = Batch::new();
                batch.require(map, key, old).put(map, key, value);
                batch.put(map, K::key(KEYS).borrow(), value);
                match self.engine.commit(batch) {
                    Err(Error::ConditionFailed { .. }) => false,
                    outcome => outcome.map(|()| true).unwrap(),
                }
            }
            _ => map.compare_and_swap(key, old, value).unwrap(),
        };
        Call::CompareAndSwap { expected, new, swapped }
    }

    fn write_and_read(&self, thread: u64) -> Log {
        let (mut log, mut random) = (Log::default(), fastrand::Rng::with_seed(thread));
        for stamp in thread * WRITES_EACH..(thread + 1) * WRITES_EACH {
            let new = (random.u8(..4) > 0).then_some(stamp);
            self.record(&mut log, random.u64(..KEYS), |key| self.write(key, new, random.u8(..4)));
            for _ in 0..4 {
                self.record(&mut log, random.u64(..KEYS), |key| self.read(key, random.u8(..12)));
            }
        }
        log
    }

    /// Adds other keys, and deletes half of them.
    fn churn(&self, round: u64) {
        let keys = (round % 64 + 1) * 400..(round % 64 + 2) * 400;
        self.map.put_many(keys.clone().map(|key| (K::key(key), V::value(3)))).unwrap();
        let mut batch = Batch::new();
        for key in keys.step_by(2) {
            batch.delete(&self.map, K::key(key).borrow());
        }
        self.engine.commit(batch).unwrap();
        if round % 8 == 7 {
            self.engine.shrink().unwrap();
        }
    }

    fn run(engine: &Engine) {
        let map = engine.collection("race", CollectionOptions::default()).unwrap();
        let race = Race::<K, V, O> { engine, map, clock: AtomicU64::new(0) };
        let mut watched = Log::default();
        // This one reads in bursts, so as to be in the middle of a read when a write lands.
        let watch = |turn: u64| {
            race.record(&mut watched, turn % KEYS, |key| Call::Get(race.get(key)));
            if turn.is_multiple_of(64) {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        };
        let contend = || in_parallel(WRITERS, |thread| race.write_and_read(thread));
        let mut logs = under_load(|round| race.churn(round), || under_load(watch, contend));
        logs.push(watched);
        for key in 0..KEYS as usize {
            let history: Vec<_> = logs.iter().map(|log| log[key].clone()).collect();
            if let Err(stuck) = checker::check(&history) {
                panic!("no call on key {key} can come next: {stuck:#?}");
            }
        }
    }
}

#[test]
fn a_fixed_map_is_linearizable() {
    for &backend in backends() {
        let config = config().io_backend(backend).snapshot_bytes_max(1 << 30);
        in_each_mode(config, Race::<i64, Record, Unordered>::run);
    }
}

#[test]
fn a_bytes_tree_is_linearizable_while_values_change_class() {
    for &backend in backends() {
        let config = config().io_backend(backend).snapshot_bytes_max(1 << 30);
        in_each_mode(config, Race::<[u8], [u8], Ordered>::run);
    }
}

#[test]
fn concurrent_updates_lose_no_increment() {
    in_each_mode(config(), |engine| {
        let counters = engine.fixed_map::<u8, u64>("counters").unwrap();
        let increment = |_| counters.update(&0, |count| Some(count.map_or(1, |count| count + 1)));
        let mut counts = in_parallel(4, |_| all((0..50).map(increment))).concat();
        counts.sort();
        assert!(counts.into_iter().eq((1..=200).map(Some)));
    });
}
