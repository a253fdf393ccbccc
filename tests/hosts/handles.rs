//! Callers that crowd the engine, give up on it, outlive it or copy it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, thread};

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::try_join_all;
use pinslot::{Batch, Engine, Error, FixedMap};

use crate::support::child::in_child;
use crate::support::{BACKENDS, MODES, Receipts, wait_until};
use crate::workload::{self, Receipt};

#[test]
fn ten_thousand_requests_share_a_ring_of_depth_4() {
    in_child(|scratch| {
        for backend in BACKENDS {
            let config = workload::config().shards(1).ring_depth(4).io_backend(backend);
            let engine = Engine::open(scratch.join(format!("{backend:?}")), config).unwrap();
            let map = engine.bytes_map("map").unwrap();
            let value =
                |key: u32| key.to_le_bytes().repeat(if key % 50 == 7 { 10_000 } else { 100 });
            let put = async |key: u32| map.put_async(&key.to_le_bytes(), &value(key)).await;
            let get = async |key: u32| {
                let found = map.get_async(&key.to_le_bytes()).await;
                found.map(|found| assert!(found.as_deref() == Some(&value(key)), "key {key}"))
            };
            let mut keys: Vec<_> = (0..10_000).collect();
            block_on(try_join_all(keys.iter().copied().map(put))).unwrap();
            fastrand::shuffle(&mut keys);
            block_on(try_join_all(keys.iter().copied().map(get))).unwrap();
            assert!(engine.stats().shards[0].reads > 5000, "the reads did not reach the disk");
        }
    });
}

#[test]
fn a_dropped_future_writes_all_or_nothing() {
    const KEYS: u8 = 8;
    in_child(|scratch| {
        for (backend, mode) in BACKENDS.into_iter().zip(MODES) {
            let config = workload::config().io_backend(backend).durability(mode);
            let open = || Engine::open(scratch.join(format!("{backend:?}")), config.clone());
            let engine = open().unwrap();
            let map = engine.bytes_map("map").unwrap();
            let mut dropped = 0;
            for round in 0..=255 {
                let value = vec![round; [10, 3000, 40_000][usize::from(round % 3)]];
                let mut batch = Batch::new();
                (0..KEYS).for_each(|key| _ = batch.put(&map, &[key], &value));
                let mut calls = vec![
                    engine.commit_async(batch).boxed(),
                    map.put_async(b"lone", &value).boxed(),
                    map.get_async(b"lone").map(|found| found.map(drop)).boxed(),
                ];
                for _ in 0..=fastrand::u32(..6) {
                    calls.retain_mut(|call| call.now_or_never().map(Result::unwrap).is_none());
                    thread::sleep(std::time::Duration::from_micros(fastrand::u64(..300)));
                }
                dropped += calls.len();
            }
            assert!(dropped > 0);
            map.put(b"after", b"").unwrap();
            engine.close().unwrap();

            let engine = open().unwrap();
            let map = engine.bytes_map("map").unwrap();
            let parts = map.get_many((0..KEYS).map(|key| vec![key])).unwrap();
            assert!(parts.iter().all(|part| *part == parts[0]), "a batch is torn");
            for value in [&parts[0], &map.get(b"lone").unwrap()].into_iter().flatten() {
                assert_eq!(value.len(), [10, 3000, 40_000][usize::from(value[0] % 3)]);
                assert!(value.iter().all(|&byte| byte == value[0]));
            }
            assert!(engine.verify(None).unwrap().is_intact());
        }
    });
}

#[test]
fn handles_outlive_close() {
    in_child(|scratch| {
        let receipts = Receipts::default();
        for mode in MODES.repeat(3) {
            let config = workload::config().durability(mode);
            let engine = Engine::open(scratch.join("store"), config.clone()).unwrap();
            let map: FixedMap<u8, u8> = engine.fixed_map("map").unwrap();
            map.put(&1, &1).unwrap();
            let (snapshot, enough) = (engine.snapshot().unwrap(), receipts.count() + 30);
            let interrupted = thread::scope(|scope| {
                let writer = scope.spawn(|| receipts.write_until_error(&engine, mode));
                wait_until("it writes", || receipts.count() >= enough || writer.is_finished());
                engine.close().unwrap();
                writer.join().unwrap()
            });

            // The old handles do not hold the lock.
            receipts.check(&Engine::open(scratch.join("store"), config).unwrap());
            let outcomes = [
                Err(interrupted),
                map.put(&1, &2),
                map.get(&1).map(drop),
                map.iter().next().transpose().map(drop),
                snapshot.get(&map, &1).map(drop),
                engine.flush(),
                engine.snapshot().map(drop),
                engine.bytes_map("new").map(drop),
                engine.verify(None).map(drop),
            ];
            assert!(outcomes.iter().all(|it| matches!(it, Err(Error::Closed))), "{outcomes:#?}");
        }
    });
}

#[test]
fn a_backup_under_load_shows_one_point_in_time() {
    in_child(|scratch| {
        for mode in MODES {
            let config = workload::config().memory_budget(256 << 20).durability(mode);
            let engine = Engine::open(scratch.join(format!("{mode:?}")), config).unwrap();
            let (receipts, is_over) = (Receipts::default(), AtomicBool::new(false));
            let report = |receipt| {
                receipts.add(receipt);
                if is_over.load(Ordering::Relaxed) { Err(io::Error::other("over")) } else { Ok(()) }
            };
            let backups = thread::scope(|scope| {
                let writer = scope.spawn(|| workload::write(&engine, mode, u64::MAX, &report));
                let backups = [3, 1, 4].map(|shards| {
                    let enough = receipts.count() + 40;
                    wait_until("it writes", || receipts.count() >= enough || writer.is_finished());
                    let (path, before) =
                        (scratch.join(format!("{mode:?}{shards}")), receipts.to_vec());
                    engine.backup(&path, Some(shards)).map(|()| (path, before))
                });
                is_over.store(true, Ordering::Relaxed);
                assert_eq!(writer.join().unwrap().unwrap_err().to_string(), "over");
                backups
            });
            for (path, before) in backups.map(Result::unwrap) {
                // It holds all that was acknowledged before it began, and may hold more.
                let unbounded = |receipt| Receipt { limit: u64::MAX, ..receipt };
                let mut before: Vec<_> = before.into_iter().map(unbounded).collect();
                let starts = receipts.to_vec().into_iter().filter(|receipt| receipt.done == 0);
                before.splice(..0, starts.map(unbounded));
                workload::check(&Engine::open(path, workload::config()).unwrap(), &before).unwrap();
            }
        }
    });
}
