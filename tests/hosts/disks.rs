//! File systems without direct I/O, drives with other sector sizes, and read-only mounts.

use std::path::Path;

use pinslot::{Durability, Engine, Error};

use crate::support::child::in_child_with;
use crate::support::mount::{Mount, remount_read_only};
use crate::support::{BACKENDS, Receipts, copy_store, errno, events};
use crate::workload;

const DISK_BYTES: u64 = 128 << 20;

fn works_buffered_on(kind: &str) {
    let mount = |scratch: &Path| Mount::in_memory(&scratch.join("disk"), kind, DISK_BYTES);
    in_child_with(mount, |scratch| {
        let (receipts, warnings) = (Receipts::default(), events::warnings());
        for backend in BACKENDS {
            let config = workload::config().io_backend(backend);
            for shard in receipts.exercise(&scratch.join("disk/store"), &config).shards {
                assert!(!shard.io.direct);
                assert!(shard.io.shortfalls.iter().any(|what| what.contains("direct I/O")));
            }
        }
        assert!(warnings.lock().unwrap().contains("direct I/O"));
    });
}

#[test]
fn tmpfs_ignores_direct_io() {
    works_buffered_on("tmpfs");
}

#[test]
fn ramfs_refuses_direct_io() {
    works_buffered_on("ramfs");
}

#[test]
fn a_store_is_copied_between_sector_sizes() {
    let mount = |scratch: &Path| {
        let small = Mount::ext4(&scratch.join("512"), 512, DISK_BYTES)?;
        Ok([small, Mount::ext4(&scratch.join("4096"), 4096, DISK_BYTES)?])
    };
    in_child_with(mount, |scratch| {
        for (backend, [here, there]) in BACKENDS.into_iter().zip([["512", "4096"], ["4096", "512"]])
        {
            let (config, receipts) = (workload::config().io_backend(backend), Receipts::default());
            let stops = [(here, "new"), (there, "copied"), (here, "back")];
            let stops = stops.map(|(disk, name)| scratch.join(disk).join(name));
            for (at, store) in stops.iter().enumerate() {
                if at > 0 {
                    copy_store(&stops[at - 1], store);
                }
                let stats = receipts.exercise(store, &config);
                assert!(stats.shards.iter().all(|shard| shard.io.direct), "{stats:#?}");
            }
        }
    });
}

#[test]
fn a_read_only_mount_opens_read_only_even_after_a_crash() {
    let mount = |scratch: &Path| Mount::ext4(&scratch.join("disk"), 512, DISK_BYTES);
    in_child_with(mount, |scratch| {
        let (disk, receipts) = (scratch.join("disk"), Receipts::default());
        let [closed, crashed] = ["closed", "crashed"].map(|name| disk.join(name));
        // With no checkpoint and no eviction the files are at rest, so a copy is a crash image.
        let roomy = workload::config().journal_bytes(1 << 30).memory_budget(256 << 20);
        let engine = Engine::open(&closed, roomy).unwrap();
        receipts.write_some(&engine, Durability::Sync);
        let last = engine.bytes_map("last").unwrap();
        last.put(b"key", b"value").unwrap();
        copy_store(&closed, &crashed);
        engine.close().unwrap();
        remount_read_only(&disk);

        for store in [&closed, &crashed, &disk.join("new")] {
            let error = Engine::open(store, workload::config()).unwrap_err();
            assert_eq!(errno(&error), Some(libc::EROFS), "{error}");
        }
        for (store, backend) in
            [&closed, &crashed].into_iter().flat_map(|s| BACKENDS.map(|b| (s, b)))
        {
            let config = workload::config().read_only(true).io_backend(backend);
            let engine = Engine::open(store, config).unwrap();
            receipts.check(&engine);
            let has_replayed = engine.stats().shards.iter().any(|s| s.replayed_records > 0);
            assert_eq!(has_replayed, store == &crashed);
            let last = engine.bytes_map("last").unwrap();
            assert_eq!(last.get(b"key").unwrap().as_deref(), Some(&b"value"[..]));
            assert!(matches!(last.put(b"key", b"other"), Err(Error::ReadOnly)));
            engine.close().unwrap();
        }
    });
}

#[test]
fn a_file_system_unmounts_straight_after_a_close() {
    let mount = |scratch: &Path| Mount::ext4(&scratch.join("disk"), 512, DISK_BYTES);
    in_child_with(mount, |scratch| {
        let [uring, blocking] = BACKENDS.map(|backend| workload::config().io_backend(backend));
        let configs = [uring.clone(), uring.clone().sqpoll(true), uring.read_only(true), blocking];
        for (round, config) in configs.iter().cycle().take(40).enumerate() {
            let point = scratch.join(round.to_string());
            let mount = Mount::bind(&scratch.join("disk"), &point).unwrap();
            let engine = Engine::open(point.join("store"), config.clone()).unwrap();
            // The handles outlive the close, and must hold no file either.
            let map = engine.bytes_map("map").unwrap();
            assert!(matches!(map.put(b"key", &[0; 40_000]), Ok(()) | Err(Error::ReadOnly)));
            engine.close().unwrap();
            assert_eq!(mount.unmount_at_once(), Ok(()), "{config:?}");
        }
    });
}
