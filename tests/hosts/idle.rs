//! An idle engine costs nothing.

use std::num::NonZeroU64;
use std::time::Duration;
use std::{fs, io, thread};

use futures::FutureExt;
use pinslot::{CollectionOptions, Config, Engine, Map};

use crate::support::child::in_child;
use crate::support::system::other_threads;
use crate::support::{BACKENDS, MODES, Receipts, wait_until};
use crate::workload;

/// For every other thread: its context switches, its CPU time and its I/O.
fn activity() -> Vec<String> {
    let of_thread = |(_, path): (_, std::path::PathBuf)| {
        let read = |name| fs::read_to_string(path.join(name)).unwrap_or_default();
        let (status, stat, io) = (read("status"), read("stat"), read("io"));
        // The kernel wakes each ring's last idle worker every 5 s. Its CPU time and I/O still count.
        let lines = status.lines().filter(|_| !read("comm").starts_with("iou-wrk"));
        let switches: Vec<_> = lines.filter(|line| line.contains("ctxt")).collect();
        let ticks: Vec<_> = stat.rsplit(')').take(1).flat_map(str::split_whitespace).collect();
        format!("{} {switches:?} {:?} {io:?}", read("comm").trim(), ticks.get(11..13))
    };
    other_threads().into_iter().map(of_thread).collect()
}

#[test]
fn an_idle_engine_never_wakes() {
    in_child(|scratch| {
        let settings = BACKENDS.into_iter().flat_map(|backend| MODES.map(|mode| (backend, mode)));
        let engines = settings.enumerate().map(|(number, (backend, mode))| {
            let config = workload::config().io_backend(backend).durability(mode);
            let engine = Engine::open(scratch.join(number.to_string()), config).unwrap();
            Receipts::default().write_some(&engine, mode);
            // Under `Batched` this leaves a timer to run out.
            engine.bytes_map("last").unwrap().put(b"key", b"value").unwrap();
            // One has expired by the time that it rests, and the other is a long way off.
            let options = CollectionOptions::default().expiring();
            let codes: Map<u8, u8> = engine.collection("codes", options).unwrap();
            codes.put_for(&1, &0, Duration::from_millis(100)).unwrap();
            codes.put_for(&2, &0, Duration::from_secs(400 * 365 * 86_400)).unwrap();
            engine
        });
        let engines: Vec<_> = engines.collect();

        // Background work has to end first, and the kernel retires its workers after a while.
        let observe =
            || (activity(), format!("{:?}", Vec::from_iter(engines.iter().map(Engine::stats))));
        let mut changes = Vec::new();
        for _ in 0..15 {
            let before = observe();
            thread::sleep(Duration::from_secs(3));
            let after = observe();
            assert!(after.0.len() >= 12 && after.0.iter().any(|line| line.contains("ctxt")));
            if before == after {
                return;
            }
            changes = after.0.into_iter().filter(|line| !before.0.contains(line)).collect();
        }
        panic!("the engines never came to rest: {changes:#?}");
    });
}

#[test]
fn dropped_futures_leave_no_thread_running() {
    in_child(|scratch| {
        let engine = Engine::open(scratch.join("store"), Config::default()).unwrap();
        engine
            .fixed_map::<u64, u64>("map")
            .unwrap()
            .put_many((0..10_000).map(|key| (key, 0)))
            .unwrap();
        for turn in 0..50 {
            let mut verify = engine.verify_async(NonZeroU64::new(1)).boxed();
            assert!((&mut verify).now_or_never().is_none());
            thread::sleep(Duration::from_millis(turn % 10 * 3));
        }
        let is_worker = |task: io::Result<fs::DirEntry>| {
            let name = fs::read_to_string(task.unwrap().path().join("comm"));
            name.is_ok_and(|name| name.trim() == "pinslot-task")
        };
        wait_until("they end", || !fs::read_dir("/proc/self/task").unwrap().any(is_worker));
    });
}
