//! Futures whose work is done on a thread: dropping one stops the work, and leaves nothing behind.

use std::num::NonZeroU64;
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use pinslot::{Config, Engine, Error, FixedMap, Unordered};

use crate::support::*;

/// So slow that it would never end.
const CRAWL: Option<NonZeroU64> = NonZeroU64::new(1);

fn filled(config: Config) -> (Scratch, Engine, FixedMap<u64, u64>) {
    let (scratch, engine) = store(config);
    let map = engine.fixed_map("map").unwrap();
    map.put_many((0..10_000).map(|key| (key, 0))).unwrap();
    (scratch, engine, map)
}

#[test]
fn the_last_handle_closes_the_engine_whatever_futures_have_been_dropped() {
    for kind in 0..5 {
        let ((scratch, engine, map), target) = (filled(batched()), Scratch::new());
        match kind {
            0 => drop(engine.verify_async(CRAWL).now_or_never()),
            1 => drop(engine.shrink_async().now_or_never()),
            2 => drop(engine.backup_async(target.path(), None).now_or_never()),
            3 => drop(
                engine
                    .collection_async::<u8, u8, Unordered>("new", Default::default())
                    .now_or_never(),
            ),
            _ => drop(engine.close_async().now_or_never()),
        }
        let was_put = map.put(&0, &1).is_ok();
        drop((engine, map));
        let is_unlocked = std::fs::File::open(scratch.path()).unwrap().try_lock().is_ok();
        assert!(is_unlocked, "the engine is still open after future {kind}");
        let map = scratch.open(config()).fixed_map::<u64, u64>("map").unwrap();
        assert_eq!(map.get(&0).unwrap(), Some(was_put.into()));
    }
}

#[test]
fn a_dropped_creation_or_drop_comes_before_later_calls_or_never() {
    let (_scratch, engine) = store(config().shards(1));
    for turn in 0..30 {
        let (name, head_start) = (format!("map-{turn}"), Duration::from_micros(turn % 10 * 40));
        let settle = || thread::sleep(Duration::from_millis(20));
        let mut creation =
            engine.collection_async::<u8, u8, Unordered>(&name, Default::default()).boxed();
        (&mut creation).now_or_never();
        thread::sleep(head_start);
        drop(creation);
        let _ = engine.drop_collection(&name);
        settle();
        assert!(engine.collections().unwrap().iter().all(|info| info.name != name));

        let map = engine.fixed_map::<u8, u8>(&name).unwrap();
        let mut removal = engine.drop_collection_async(&name).boxed();
        (&mut removal).now_or_never();
        thread::sleep(head_start);
        drop(removal);
        let was_there = map.get(&0).is_ok();
        settle();
        assert_eq!(map.put(&0, &0).is_ok(), was_there);
    }
}

#[test]
fn a_slow_verify_ends_when_the_engine_closes() {
    let (_scratch, engine, _map) = filled(config().shards(1));
    let before = total(&engine, |shard| shard.bytes_read);
    thread::scope(|scope| {
        let verify = scope.spawn(|| engine.verify(CRAWL));
        eventually("it reads", || total(&engine, |shard| shard.bytes_read) > before);
        engine.close().unwrap();
        assert_fails!(verify.join().unwrap(), Error::Closed);
    });
}
