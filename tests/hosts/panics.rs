//! A panic on a shard's thread. A log subscriber runs there, which is a way in from outside.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::thread;

use futures::executor::block_on;
use futures::future::{LocalBoxFuture, join_all};
use futures::{FutureExt, TryFutureExt};
use pinslot::{Batch, Engine, Error, FixedMap, Health};

use crate::support::child::in_child;
use crate::support::{MODES, Receipts, events, wait_until};
use crate::workload;

/// Once the flag is set, the next shard to complete a checkpoint calls `before`, and panics.
fn panic_at_checkpoint(before: impl Fn() + Send + Sync + 'static) -> &'static AtomicBool {
    static IS_ARMED: AtomicBool = AtomicBool::new(false);
    events::listen(move |_, text| {
        if text.contains("checkpoint complete") && IS_ARMED.swap(false, SeqCst) {
            before();
            panic!("provoked");
        }
    });
    &IS_ARMED
}

#[track_caller]
fn assert_blames_panic(error: &Error) {
    let is_clear = matches!(error, Error::ShardFailed { cause, .. } if cause.contains("provoked"));
    assert!(is_clear, "{error}");
}

#[test]
fn every_waiting_caller_gets_an_error() {
    in_child(|scratch| {
        let meeting = Arc::new(Barrier::new(2));
        let shard = Arc::clone(&meeting);
        let is_armed = panic_at_checkpoint(move || (0..2).for_each(|_| _ = shard.wait()));
        let config = workload::config().shards(1).journal_bytes(1 << 30);
        let engine = Engine::open(scratch.join("store"), config.clone()).unwrap();
        let map: FixedMap<u64, u64> = engine.fixed_map("map").unwrap();
        let large = engine.bytes_map("large").unwrap();
        let value = vec![7; 100_000];
        map.put(&0, &1).unwrap();
        large.put(b"old", &value).unwrap();

        is_armed.store(true, SeqCst);
        let mut verify = engine.verify_async(None).map_ok(drop).boxed_local();
        assert!((&mut verify).now_or_never().is_none());
        meeting.wait();

        // The shard is held until all of these wait: some in its queues, and some for room there.
        let mut batch = Batch::new();
        batch.put(&map, &1, &1).put(&map, &2, &2);
        let mut calls: Vec<LocalBoxFuture<'_, _>> = vec![
            verify,
            engine.commit_async(batch).boxed_local(),
            engine.snapshot_async().map_ok(drop).boxed_local(),
            engine.shrink_async().boxed_local(),
            large.put_async(b"new", &value).boxed_local(),
            map.take_async(&0).map_ok(drop).boxed_local(),
            map.put_many_async((0..100_000).map(|key| (key, key))).boxed_local(),
        ];
        let put = async |key| map.put_async(&key, &key).await;
        calls.extend((0..3000).map(|key| put(key).boxed_local()));
        calls.extend((0..3000).map(|_| large.get_async(b"old").map_ok(drop).boxed_local()));
        assert!(calls.iter_mut().all(|call| call.now_or_never().is_none()));
        meeting.wait();

        for (number, outcome) in block_on(join_all(calls)).into_iter().enumerate() {
            assert_blames_panic(&outcome.expect_err(&format!("call {number} succeeded")));
        }
        assert_blames_panic(&map.put(&0, &2).unwrap_err());
        assert_blames_panic(&engine.close().unwrap_err());

        let engine = Engine::open(scratch.join("store"), config).unwrap();
        let map: FixedMap<u64, u64> = engine.fixed_map("map").unwrap();
        assert_eq!(map.iter().collect::<Result<Vec<_>, _>>().unwrap(), [(0, 1)]);
    });
}

#[test]
fn one_shard_of_several_panics_under_load() {
    in_child(|scratch| {
        let (is_armed, receipts) = (panic_at_checkpoint(|| ()), Receipts::default());
        let open = |mode| Engine::open(scratch.join("store"), workload::config().durability(mode));
        for mode in MODES.repeat(3) {
            let engine = open(mode).unwrap();
            receipts.check(&engine);
            let enough = receipts.count() + 20;
            thread::scope(|scope| {
                let writer = scope.spawn(|| receipts.write_until_error(&engine, mode));
                wait_until("it writes", || receipts.count() >= enough || writer.is_finished());
                is_armed.store(true, SeqCst);
                assert_blames_panic(&writer.join().unwrap());
            });
            let mut shards = engine.stats().shards.into_iter();
            assert!(shards.any(|shard| matches!(shard.health, Health::Failed(_))));
            assert_blames_panic(&engine.close().unwrap_err());

            // Opening takes a checkpoint too.
            is_armed.store(true, SeqCst);
            assert_blames_panic(&open(mode).unwrap_err());
        }
        receipts.check(&open(MODES[0]).unwrap());
    });
}
