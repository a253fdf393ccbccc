//! Resource limits, as a user who notices them. The limit on file size is with the full disks.

use std::{fs, hint};

use pinslot::{Config, Durability, Engine, Error};
use rustix::process::Resource;

use crate::support::child::in_child;
use crate::support::system::{give_up_root, limit};
use crate::support::{BACKENDS, Receipts, errno, exercise};
use crate::workload;

fn many_shards_with_locked_memory_of(bytes: u64) {
    in_child(|scratch| {
        limit(Resource::Memlock, bytes);
        give_up_root();
        // The budget is large enough that every shard asks for megabytes of registered buffers.
        let config = workload::config().shards(24).memory_budget(2 << 30);
        let stats = exercise(&scratch.join("store"), &config);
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
