//! A hook that is behind slows those who write to its collection, and nobody else.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use futures::executor::block_on;
use pinslot::{Batch, Config, Durability, Engine, Existing, FixedMap, Hook};

use crate::support::*;
use crate::wakers::{Held, key_on, poll_once};

type Map = FixedMap<u64, [u8; 1000]>;

const VALUE: [u8; 1000] = [7; 1000];
/// Many times what a hook may be behind under [`in_both_modes`].
const FLOOD: u64 = 4000;

fn in_both_modes(test: impl Fn(&Engine, [Map; 2])) {
    for config in [config(), batched()] {
        let (_scratch, engine) = store(config.memory_budget(8 << 20));
        test(&engine, ["first", "second"].map(|name| engine.fixed_map(name).unwrap()));
        engine.close().unwrap();
    }
}

/// A hook that does not return until the sender is dropped.
fn stuck_hook(map: &Map) -> (Hook, mpsc::Sender<()>) {
    let (release, gate) = mpsc::channel();
    (map.hook(Existing::Skip, move |_, _, _| gate.recv().unwrap_or(())).unwrap(), release)
}

/// Writes [`FLOOD`] keys, and counts them.
fn flood(map: &Map, written: &AtomicU64) {
    for first in (0..FLOOD).step_by(20) {
        map.put_many((first..first + 20).map(|key| (key, VALUE))).unwrap();
        written.fetch_add(20, SeqCst);
    }
}

/// Waits until `count` has stopped growing, and returns it.
fn settled(count: impl Fn() -> u64) -> u64 {
    eventually("the writer stops", || {
        let before = count();
        thread::sleep(Duration::from_millis(300));
        before > 0 && before == count()
    });
    count()
}

#[test]
fn a_stuck_hook_slows_only_its_own_collection_and_only_until_it_is_removed() {
    in_both_modes(|engine, [hooked, other]| {
        let written = AtomicU64::new(0);
        thread::scope(|scope| {
            let (hook, _release) = stuck_hook(&hooked);
            let writer = scope.spawn(|| flood(&hooked, &written));
            assert!(settled(|| written.load(SeqCst)) < FLOOD);

            flood(&other, &AtomicU64::new(0));
            let mut batch = Batch::new();
            batch.require(&hooked, &0, Some(&VALUE)).delete(&other, &0);
            engine.commit(batch).unwrap();
            engine.bytes_map("large").unwrap().put(b"key", &noise(0, MIB)).unwrap();
            engine.flush().unwrap();
            engine.shrink().unwrap();
            assert!(engine.verify(None).unwrap().is_intact());
            assert_eq!(engine.snapshot().unwrap().len(&other).unwrap(), FLOOD as usize - 1);
            assert!(hooked.len() < FLOOD as usize);

            hook.remove();
            writer.join().unwrap();
        });
    });
}

#[test]
fn nobody_waits_for_a_hook_whose_future_is_not_polled() {
    in_both_modes(|engine, [map, _]| {
        let held = Held::shard(engine, 0);
        let mut kept = pin!(map.hook_async(Existing::Skip, |_, _, _| ()));
        assert!(poll_once(kept.as_mut()).is_pending());
        drop(held);
        flood(&map, &AtomicU64::new(0));
        engine.flush().unwrap();
        block_on(kept).unwrap().wait().unwrap();
    });
}

#[test]
fn dropping_the_future_of_a_hook_removes_it() {
    in_both_modes(|engine, [map, _]| {
        for pause in [0, 20] {
            let (held, (calls, seen)) = (Held::shard(engine, 0), mpsc::channel());
            let mut future =
                Box::pin(map.hook_async(Existing::Skip, move |_, _, _| calls.send(()).unwrap()));
            assert!(poll_once(future.as_mut()).is_pending());
            drop(held);
            thread::sleep(Duration::from_millis(pause));
            drop(future);
            assert_eq!(seen.iter().count(), 0);
        }
    });
}

#[test]
fn the_consumer_of_a_hook_can_take_snapshots() {
    in_both_modes(|engine, [map, _]| {
        let (keys, seen) = mpsc::sync_channel(1);
        map.hook(Existing::Skip, move |&key, _, _| keys.send(key).unwrap()).unwrap();
        let written = AtomicU64::new(0);
        thread::scope(|scope| {
            scope.spawn(|| flood(&map, &written));
            settled(|| written.load(SeqCst));
            for key in seen.iter().take(FLOOD as usize).filter(|key| key % 40 == 0) {
                assert!(engine.snapshot().unwrap().contains(&map, &key).unwrap());
            }
        });
    });
}

#[test]
fn a_hook_that_feeds_a_stuck_one_slows_the_first_writer() {
    in_both_modes(|engine, [first, second]| {
        // Each collection is on a shard of its own.
        let [from, to] = [0, 1].map(|shard| key_on(engine, shard, 0));
        let ((_, release), target) = (stuck_hook(&second), second.clone());
        let relay = first.hook(Existing::Skip, move |_, _, _| target.put(&to, &VALUE).unwrap());
        let written = AtomicU64::new(0);
        thread::scope(|scope| {
            let _release = release;
            scope.spawn(|| {
                for _ in 0..FLOOD / 4 {
                    first.put(&from, &VALUE).unwrap();
                    written.fetch_add(1, SeqCst);
                }
            });
            assert!(settled(|| written.load(SeqCst)) < FLOOD / 4);
        });
        relay.unwrap().wait().unwrap();
    });
}

#[test]
fn one_call_of_a_hook_cannot_outrun_a_stuck_one_without_end() {
    const MANY: u64 = 30_000;
    in_both_modes(|_, [first, second]| {
        let ((_, release), target) = (stuck_hook(&second), second.clone());
        let fill = move || target.put_many((0..MANY).map(|key| (key, VALUE))).unwrap();
        let filler = first.hook(Existing::Skip, move |_, _, _| fill()).unwrap();
        first.put(&0, &VALUE).unwrap();
        assert!(settled(|| second.len() as u64) < MANY / 2);
        drop(release);
        filler.wait().unwrap();
        assert_eq!(second.len() as u64, MANY);
    });
}

/// Each also holds a lock that the other needs while it writes.
#[test]
fn hooks_that_feed_each_other_do_not_deadlock() {
    in_both_modes(|_, [first, second]| {
        let calls = Arc::new(Mutex::new(0));
        for (from, to) in [(&first, second.clone()), (&second, first.clone())] {
            let calls = Arc::clone(&calls);
            let pass_on = move |key: &u64, _: Option<&[u8; 1000]>, new: Option<&[u8; 1000]>| {
                let mut calls = calls.lock().unwrap();
                if let Some(left) = new.unwrap()[0].checked_sub(1) {
                    to.put(key, &[left; 1000]).unwrap();
                }
                *calls += 1;
            };
            from.hook(Existing::Skip, pass_on).unwrap();
        }
        in_parallel(2, |number| {
            let map = [&first, &second][number as usize];
            map.put_many((0..500).map(|key| (key, [2; 1000]))).unwrap();
        });
        eventually("every write has gone round", || *calls.lock().unwrap() == 3000);
    });
}

#[test]
fn a_hook_can_wait_for_administration_on_other_threads_while_writers_wait_for_it() {
    in_both_modes(|engine, [map, _]| {
        let (target, written) = (Scratch::new(), Arc::new(AtomicU64::new(0)));
        let (inner, path, count) = (engine.clone(), target.path().to_owned(), Arc::clone(&written));
        let mut administer = Some(move || {
            settled(|| count.load(SeqCst));
            block_on(inner.shrink_async()).unwrap();
            assert!(block_on(inner.verify_async(None)).unwrap().is_intact());
            block_on(inner.backup_async(path, None)).unwrap();
        });
        let hook = map
            .hook(Existing::Skip, move |_, _, _| administer.take().into_iter().for_each(|it| it()));
        flood(&map, &written);
        hook.unwrap().wait().unwrap();
        assert!(!target.open(config()).fixed_map::<u64, [u8; 1000]>("first").unwrap().is_empty());
    });
}

fn never_syncing() -> Config {
    let durability = Durability::Batched { interval: Duration::from_secs(3600), writes: u32::MAX };
    config().shards(1).durability(durability)
}

#[test]
fn a_hook_is_called_without_waiting_for_the_next_sync() {
    let (_scratch, engine) = store(never_syncing());
    let (map, (keys, seen)) = (engine.fixed_map::<u64, u64>("map").unwrap(), mpsc::channel());
    map.hook(Existing::Skip, move |&key, _, _| keys.send(key).unwrap()).unwrap();
    for key in 0..3 {
        map.put(&key, &0).unwrap();
        assert_eq!(seen.recv(), Ok(key));
        // Long enough for the shard to fall asleep.
        thread::sleep(Duration::from_millis(100));
    }
}

#[test]
fn a_hook_sees_the_queued_writes_from_before_its_end_and_no_later_one() {
    for drops in [false, true] {
        let (_scratch, engine) = store(never_syncing());
        let (map, (keys, seen)) = (engine.fixed_map::<u64, u64>("map").unwrap(), mpsc::channel());
        let hook = map.hook(Existing::Skip, move |&key, _, _| keys.send(key).unwrap()).unwrap();
        let held = Held::shard(&engine, 0);
        (0..1000).for_each(|key| map.put(&key, &0).unwrap());
        held.release_with(|| thread::sleep(Duration::from_millis(100)));
        if drops {
            engine.drop_collection("map").unwrap();
        } else {
            hook.remove();
            map.put(&1000, &0).unwrap();
        }
        assert!(seen.iter().eq(0..1000));
    }
}
