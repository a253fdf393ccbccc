//! Resource limits, as a user who notices them. The limit on file size is with the full disks.

use std::path::Path;
use std::process::Command;
use std::{fs, hint};

use pinslot::{Config, Durability, Engine, Error};
use rustix::process::Resource;

use crate::support::child::{in_child, in_child_with};
use crate::support::system::{Answer, give_up_root, intercept, limit};
use crate::support::{
    BACKENDS, Receipts, errno, events, exercise, names, needs_io_uring, needs_two_cores,
};
use crate::workload;

fn many_shards_with_locked_memory_of(bytes: u64) {
    in_child(|scratch| {
        limit(Resource::Memlock, bytes);
        give_up_root();
        // The budget is large enough that every shard asks for megabytes of registered buffers.
        let config = workload::config().shards(24).memory_budget(2 << 30);
        let warnings = events::warnings();
        let stats = exercise(&scratch.join("store"), &config);
        for shortfall in stats.shards.iter().flat_map(|shard| &shard.io.shortfalls) {
            assert!(warnings.lock().unwrap().contains(shortfall), "no warning that {shortfall}");
        }
        let mut modes = stats.shards.iter().map(|shard| &shard.io);
        assert!(modes.clone().any(|io| !io.registered_buffers), "the limit did not bite");
        assert!(modes.all(|io| io.registered_buffers || !io.shortfalls.is_empty()), "{stats:#?}");
    });
}

#[test]
fn locked_memory_of_64_kib() {
    many_shards_with_locked_memory_of(64 << 10);
}

#[test]
fn locked_memory_of_8_mib() {
    many_shards_with_locked_memory_of(8 << 20);
}

/// The user's other processes have taken all the locked memory but what the first shard gets.
#[test]
fn later_shards_that_fall_back_get_one_warning() {
    in_child_with(needs_io_uring, |scratch| {
        let warnings = events::warnings();
        intercept(&[libc::SYS_io_uring_setup], |call| {
            let name = fs::read_to_string(format!("/proc/self/task/{}/comm", call.thread)).unwrap();
            if name.trim() == "pinslot-0" { Answer::Proceed } else { Answer::Fail(libc::ENOMEM) }
        });
        Engine::open(scratch.join("store"), workload::config()).unwrap();
        let warnings = warnings.lock().unwrap();
        assert!(warnings.contains("on 2 of 3 shards, using pread/pwrite"), "{warnings}");
        assert_eq!(warnings.matches("raise `ulimit -l`").count(), 1, "{warnings}");
    });
}

/// The limit is to two cores what 1,024 is to 32.
#[test]
fn the_default_shard_count_leaves_open_files_for_collections() {
    in_child_with(needs_two_cores, |scratch| {
        limit(Resource::Nofile, 64);
        let engine = Engine::open(scratch.join("store"), Config::default()).unwrap();
        (0..20).for_each(|number| drop(engine.bytes_map(&number.to_string()).unwrap()));
    });
}

#[test]
fn the_shards_that_1024_open_files_allow_hold_a_dozen_collections_through_a_backup() {
    in_child(|scratch| {
        limit(Resource::Nofile, 1024);
        let engine = Engine::open(scratch.join("store"), workload::config().shards(16)).unwrap();
        let create = |number: u32| engine.bytes_map(&number.to_string()).map(drop);
        (0..12).try_for_each(create).unwrap();
        engine.backup(scratch.join("backup"), None).unwrap();
        (12..28).try_for_each(create).unwrap();
        let error = (28..32).try_for_each(create).unwrap_err().to_string();
        assert!(error.contains("each collection") && error.contains("ulimit -n"), "{error}");
    });
}

#[test]
fn doctor_agrees_with_the_engine_about_open_files() {
    in_child_with(needs_two_cores, |scratch| {
        let store = scratch.join("store");
        let diagnose = |directory: &Path, files: u64| {
            limit(Resource::Nofile, files);
            let mut doctor = Command::new(env!("CARGO_BIN_EXE_pinslot"));
            let report = doctor.args(["doctor", "--json"]).arg(directory).output().unwrap().stdout;
            let report: serde_json::Value = serde_json::from_slice(&report).unwrap();
            let mut findings = report["findings"].as_array().unwrap().iter();
            let finding = findings.find(|it| it["subject"] == "open files").unwrap();
            (finding["found"].as_str().unwrap().to_owned(), finding["status"] == "ok")
        };
        assert_eq!(diagnose(scratch, 127), ("127; a new store gets 1 shard".into(), false));
        let default = Engine::open(scratch.join("default"), Config::default()).unwrap();
        assert_eq!(default.stats().shards.len(), 1);

        limit(Resource::Nofile, 1024);
        let before = names("/proc/self/fd".as_ref()).len();
        let engine = Engine::open(&store, workload::config()).unwrap();
        (0..10).for_each(|number| drop(engine.bytes_map(&number.to_string()).unwrap()));
        let kept = names("/proc/self/fd".as_ref()).len() - before;
        // The doctor counts on a ring for each shard.
        let kept = kept + engine.stats().shards.iter().filter(|shard| !shard.io.io_uring).count();
        for (files, is_enough) in [(150, false), (1024, true)] {
            let found = format!("{files}; this store keeps {kept} open");
            assert_eq!(diagnose(&store, files), (found, is_enough));
        }
    });
}

/// Raises the limit one file at a time, so that each `open` in turn is the one that fails.
#[test]
fn too_few_open_files() {
    in_child(|scratch| {
        give_up_root();
        let open_files = || fs::read_dir("/proc/self/fd").unwrap().count() as u64;
        let (baseline, mode) = (open_files(), Durability::Sync);
        for backend in BACKENDS {
            let config = workload::config().shards(2).io_backend(backend);
            let (store, receipts) = (scratch.join(format!("{backend:?}")), Receipts::default());
            let attempt = |files: u64| {
                limit(Resource::Nofile, files);
                let outcome = Engine::open(&store, config.clone())
                    .map_err(Into::into)
                    .and_then(|engine| receipts.write(&engine, mode, 20).and(Ok(engine.close()?)));
                limit(Resource::Nofile, 1024);
                assert_eq!(open_files(), baseline, "files leaked at a limit of {files}");
                outcome.map_err(|error| {
                    let error = error.downcast::<Error>().unwrap();
                    assert_eq!(errno(&error), Some(libc::EMFILE), "with {files} files: {error}");
                })
            };
            // The first sweep creates the store and its collections, and the second opens them.
            for _ in 0..2 {
                let enough = (baseline - 1..200).find(|&files| attempt(files).is_ok()).unwrap();
                assert!(enough > baseline + 10);
                receipts.check(&Engine::open(&store, config.clone()).unwrap());
            }
        }
    });
}

#[test]
fn little_address_space() {
    const LIMIT_BYTES: usize = 6 << 30;
    in_child(|scratch| {
        limit(Resource::As, LIMIT_BYTES as u64);
        give_up_root();
        let (store, config) = (scratch.join("store"), Config::default().shards(2));
        let receipts = Receipts::default();
        receipts.exercise(&store, &config);

        let status = fs::read_to_string("/proc/self/status").unwrap();
        let used = status.lines().find_map(|line| line.strip_prefix("VmSize:")).unwrap();
        let used_kib: usize = used.trim_end_matches("kB").trim().parse().unwrap();
        let ballast = Vec::<u8>::with_capacity(LIMIT_BYTES - (used_kib << 10) - (100 << 20));
        let error = Engine::open(&store, config.clone()).unwrap_err();
        assert!(matches!(error, Error::OutOfMemory(_)), "{error}");
        drop(hint::black_box(ballast));
        receipts.check(&Engine::open(&store, config).unwrap());
    });
}
