//! One way of closing, from whichever thread: nothing acknowledged is lost, and hooks see it all.

use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::task::Context;
use std::thread;
use std::time::Duration;

use futures::executor::block_on;
use pinslot::{BytesMap, Config, Durability, Engine, Error, Existing, FixedMap, Hook};

use crate::support::*;
use crate::wakers::{Held, run_on_wake};

const LARGE: usize = 40_000;

fn never_syncing() -> Config {
    config()
        .durability(Durability::Batched { interval: Duration::from_secs(3600), writes: u32::MAX })
}

fn write_500(engine: &Engine) -> FixedMap<u64, u64> {
    let map = engine.fixed_map("map").unwrap();
    (0..500).for_each(|key| map.put(&key, &key).unwrap());
    map
}

/// Waits for the engine that is closing in the background, and counts the keys of `write_500`.
fn count_when_closed(scratch: &Scratch) -> usize {
    let mut engine = None;
    eventually("the engine closes", || {
        engine = Engine::open(scratch.path(), config()).ok();
        engine.is_some()
    });
    let keys = engine.unwrap().fixed_map::<u64, u64>("map").unwrap().iter();
    all(keys).into_iter().filter(|(key, _)| *key < 500).count()
}

#[test]
fn a_shard_can_drop_the_last_handle() {
    let (scratch, engine) = store(never_syncing());
    let map = write_500(&engine);
    let seen = count_changes(&engine.bytes_map("hooked").unwrap(), || ()).1;
    engine.bytes_map("hooked").unwrap().put(b"key", b"value").unwrap();
    let held = Held::shard(&engine, 0);
    drop(engine);
    held.release_with(move || drop(map));
    assert_eq!((count_when_closed(&scratch), seen.load(SeqCst)), (500, 1));
}

/// An executor that has gone drops a task when it is woken. These wait for room in a queue.
#[test]
fn a_shard_can_drop_the_futures_that_it_wakes() {
    type Task = Pin<Box<dyn Future<Output = ()> + Send>>;
    let (scratch, engine) = store(never_syncing().shards(1).memory_budget(1));
    let (map, held) = (write_500(&engine), Held::shard(&engine, 0));
    for key in 1000..2000 {
        let map = map.clone();
        let task: Task = Box::pin(async move { drop(map.swap_async(&key, &0).await) });
        let task = Arc::new(Mutex::new(Some(task)));
        let owner = Arc::clone(&task);
        let waker =
            run_on_wake(move || drop(owner.try_lock().ok().and_then(|mut task| task.take())));
        let mut task = task.lock().unwrap();
        assert!(
            task.as_mut().unwrap().as_mut().poll(&mut Context::from_waker(&waker)).is_pending()
        );
    }
    drop((engine, map, held));
    assert_eq!(count_when_closed(&scratch), 500);
}

#[test]
fn a_waker_that_the_close_runs_can_call_the_engine() {
    let (_scratch, engine) = store(config().shards(1).memory_budget(1));
    let (map, held) = (write_500(&engine), Held::shard(&engine, 0));
    let (inner, (done, outcome)) = (engine.clone(), mpsc::channel());
    let waker = run_on_wake(move || done.send(inner.collections()).unwrap());
    // The last of these wait for room in the shard's queue.
    let put = async |key| map.put_async(&key, &0).await;
    let mut puts: Vec<_> = (0..1000).map(|key| Box::pin(put(key))).collect();
    for put in &mut puts {
        assert!(put.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    }
    thread::scope(|scope| {
        let _held = held;
        scope.spawn(|| engine.close().unwrap());
        assert_fails!(outcome.recv().unwrap(), Error::Closed);
    });
}

#[test]
fn a_blocking_call_on_a_shards_thread_is_refused() {
    let (scratch, engine) = store(never_syncing());
    let (map, (done, outcomes)) = (write_500(&engine), mpsc::channel());
    Held::shard(&engine, 0).release_with(move || {
        done.send([map.take(&0).map(drop), engine.flush(), engine.close()]).unwrap();
    });
    for outcome in outcomes.recv().unwrap() {
        assert_fails!(outcome, Error::Invalid(_), "shard's own thread");
    }
    assert_eq!(count_when_closed(&scratch), 500);
}

/// A hook that calls `also`, and counts the large values that it is shown whole.
fn count_changes(
    map: &BytesMap,
    mut also: impl FnMut() + Send + 'static,
) -> (Hook, Arc<AtomicU64>) {
    let seen = Arc::new(AtomicU64::new(0));
    let count = Arc::clone(&seen);
    let hook = map.hook(Existing::Skip, move |_, _, new| {
        also();
        count.fetch_add(u64::from(new.is_some()), SeqCst);
    });
    (hook.unwrap(), seen)
}

fn dawdle() {
    thread::sleep(Duration::from_millis(2));
}

fn put_large(map: &BytesMap, key: u64) -> pinslot::Result<()> {
    map.put(&key.to_be_bytes(), &noise(key, LARGE))
}

/// Runs `test` on a new store in each durability mode, with a collection for large values.
fn in_both_modes(test: impl Fn(&Engine, &BytesMap)) {
    for config in [config(), batched()] {
        let (_scratch, engine) = store(config);
        test(&engine, &engine.bytes_map("first").unwrap());
    }
}

#[test]
fn a_slow_hook_sees_every_large_value_of_a_writer_that_runs_on_during_the_close() {
    in_both_modes(|engine, map| {
        let (seen, written) = (count_changes(map, dawdle).1, AtomicU64::new(0));
        thread::scope(|scope| {
            scope.spawn(|| {
                let outcome = (0..).try_for_each(|key| {
                    put_large(map, key).map(|()| _ = written.fetch_add(1, SeqCst))
                });
                assert_fails!(outcome, Error::Closed);
            });
            eventually("it writes", || written.load(SeqCst) >= 50);
            engine.close().unwrap();
        });
        assert_eq!(seen.load(SeqCst), written.load(SeqCst));
    });
}

#[test]
fn a_hook_sees_every_large_value_after_it_is_removed_or_its_collection_is_dropped() {
    for drops in [false, true] {
        in_both_modes(|engine, map| {
            let (release, gate) = mpsc::channel::<()>();
            let (hook, seen) = count_changes(map, move || {
                gate.recv().unwrap_or(());
                dawdle();
            });
            (0..50).for_each(|key| put_large(map, key).unwrap());
            (0..50).for_each(|key| map.put(&[key], b"small").unwrap());
            if drops {
                engine.drop_collection("first").unwrap()
            } else {
                hook.remove()
            }
            drop(release);
            engine.close().unwrap();
            assert_eq!(seen.load(SeqCst), 100);
        });
    }
}

#[test]
fn a_chain_of_hooks_runs_to_its_end_during_the_close() {
    in_both_modes(|engine, first| {
        let [second, third] = ["second", "third"].map(|name| engine.bytes_map(name).unwrap());
        // The last is installed first, so that closing cannot get by on their order.
        let seen = count_changes(&third, dawdle).1;
        for (from, to) in [(&second, third.clone()), (first, second.clone())] {
            let copy = move |key: &[u8], _: Option<&[u8]>, new: Option<&[u8]>| {
                dawdle();
                to.put(key, new.unwrap()).unwrap();
            };
            from.hook(Existing::Skip, copy).unwrap();
        }
        first.put_many((0..50).map(|key| ([key], noise(0, LARGE)))).unwrap();
        engine.close().unwrap();
        assert_eq!(seen.load(SeqCst), 50);
    });
}

#[test]
fn a_cycle_of_hooks_that_never_ends_does_not_keep_the_engine_open() {
    for config in [config(), batched()] {
        let (scratch, engine) = store(config);
        let map = engine.fixed_map::<u64, u64>("map").unwrap();
        let (inner, (last, seen)) = (map.clone(), mpsc::channel());
        let count_up = move |key: &u64, _: Option<&u64>, new: Option<&u64>| {
            if let Err(error) = inner.put(key, &(new.unwrap() + 1)) {
                last.send((new.copied(), error)).unwrap();
            }
        };
        map.hook(Existing::Skip, count_up).unwrap();
        map.put(&0, &0).unwrap();
        let map = scratch.reopen(engine, Config::default()).fixed_map::<u64, u64>("map").unwrap();
        let (value, error) = seen.try_recv().unwrap();
        assert!(matches!(error, Error::Closed), "{error}");
        assert_eq!(map.get(&0).unwrap(), value);
    }
}

#[test]
fn a_hook_can_wait_for_a_close_on_another_thread() {
    let (scratch, engine) = store(batched());
    let (map, inner, (done, outcome)) = (write_500(&engine), engine.clone(), mpsc::channel());
    map.hook(Existing::Skip, move |_, _, _| done.send(block_on(inner.close_async())).unwrap())
        .unwrap();
    map.put(&0, &0).unwrap();
    outcome.recv().unwrap().unwrap();
    assert_eq!(count_when_closed(&scratch), 500);
}

#[test]
fn closing_syncs_before_it_waits_for_a_stuck_hook() {
    let (_scratch, engine) = store(never_syncing());
    let (map, (release, gate)) = (write_500(&engine), mpsc::channel::<()>());
    map.hook(Existing::Replay, move |_, _, _| gate.recv().unwrap_or(())).unwrap();
    thread::scope(|scope| {
        let _release = release;
        scope.spawn(|| engine.close().unwrap());
        eventually("the writes are durable", || total(&engine, |shard| shard.writes) == 500);
    });
}

#[test]
fn a_waker_that_panics_does_the_shard_no_harm() {
    let (scratch, engine) = store(never_syncing().shards(1).memory_budget(1));
    let (map, held) = (write_500(&engine), Held::shard(&engine, 0));
    // The first waits for its answer, and the last for room in the shard's queue.
    let swap = async |key| map.swap_async(&key, &0).await;
    let mut swaps: Vec<_> = (1000..2000).map(|key| Box::pin(swap(key))).collect();
    for (number, swap) in swaps.iter_mut().enumerate() {
        let waker = run_on_wake(move || assert!(number % 999 > 0, "the executor has gone"));
        assert!(swap.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    }
    drop(held);
    map.swap(&0, &0).unwrap();
    engine.close().unwrap();
    assert_eq!(count_when_closed(&scratch), 500);
}

#[test]
fn every_other_closer_waits_for_a_hook_that_closes_the_engine_too() {
    let (_scratch, engine) = store(config());
    let (map, inner) = (engine.bytes_map("map").unwrap(), engine.clone());
    let (release, gate) = mpsc::channel::<()>();
    let close_and_dawdle = move || {
        gate.recv().unwrap_or(());
        inner.close().unwrap();
        dawdle();
    };
    let seen = count_changes(&map, close_and_dawdle).1;
    map.put_many((0..100).map(|key| ([key], *b"value"))).unwrap();
    drop(release);
    assert_eq!(in_parallel(3, |_| engine.close().map(|()| seen.load(SeqCst)).unwrap()), [100; 3]);
}

#[test]
fn the_hooks_of_two_engines_can_close_each_other() {
    let (stores, (done, outcomes)) = ([(); 2].map(|()| store(config())), mpsc::channel());
    let meeting = Arc::new(Barrier::new(2));
    for (own, other) in [(0, 1), (1, 0)] {
        let (other, meeting, done) = (stores[other].1.clone(), Arc::clone(&meeting), done.clone());
        let map = stores[own].1.bytes_map("map").unwrap();
        count_changes(&map, move || {
            meeting.wait();
            done.send(other.close()).unwrap();
        });
        map.put(b"key", b"value").unwrap();
    }
    outcomes.iter().take(2).for_each(Result::unwrap);
}

#[test]
fn a_hook_can_close_an_engine_whose_hook_is_waiting_for_it() {
    let [(_first, closing), (_second, closed)] = [(); 2].map(|()| store(config().memory_budget(1)));
    let [behind, feeding] = [&closing, &closed].map(|engine| engine.bytes_map("map").unwrap());
    let ((release, gate), (done, outcome)) = (mpsc::channel::<()>(), mpsc::channel());
    let (target, mut to_close) = (behind.clone(), Some(closed));
    count_changes(&behind, move || {
        gate.recv().unwrap_or(());
        to_close.take().into_iter().for_each(|engine| done.send(engine.close()).unwrap());
    });
    let fed = count_changes(&feeding, move || put_large(&target, 0).unwrap()).1;
    feeding.put_many((0..20).map(|key| ([key], *b"value"))).unwrap();
    eventually("the first hook is behind", || fed.load(SeqCst) >= 3);
    drop(release);
    outcome.recv().unwrap().unwrap();
    assert_eq!(fed.load(SeqCst), 20);
}
