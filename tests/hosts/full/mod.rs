//! A disk that fills at each step of a store's life, and is then freed.
//!
//! Each step is tried with no space, and then with more and more until it succeeds, so that the
//! disk fills at many points within it.

mod copy_on_write;
mod disk;
mod steps;

use std::fs;
use std::path::Path;

use pinslot::{Durability, Engine, Error, IoBackend};
use rustix::process::Resource;

use self::disk::Disk;
use self::steps::Trial;
use crate::support::child::{in_child, in_child_with};
use crate::support::mount::Mount;
use crate::support::system::{count_signals, limit};
use crate::support::{BACKENDS, MODES, Receipts, wait_until};
use crate::workload;

const DISK_BYTES: u64 = 48 << 20;
const FREE_BLOCKS: [u64; 12] = [0, 1, 2, 3, 5, 9, 17, 33, 70, 150, 600, 4000];

/// Runs `test` with each durability on each back end: io_uring on ext4 with direct I/O, and
/// pwrite on tmpfs.
fn on_small_disks(test: impl Fn(&Disk, IoBackend, Durability)) {
    let mount = |scratch: &Path| {
        let ext4 = Mount::ext4(&scratch.join("ext4"), 512, DISK_BYTES)?;
        Ok([ext4, Mount::in_memory(&scratch.join("tmpfs"), "tmpfs", DISK_BYTES)?])
    };
    in_child_with(mount, |scratch| {
        for (name, backend) in ["ext4", "tmpfs"].into_iter().zip(BACKENDS) {
            for mode in MODES {
                println!("on {name}, {mode:?}");
                test(&Disk::new(scratch.join(name)), backend, mode);
            }
        }
    });
}

fn sweep(step: fn(&mut Trial<'_>) -> pinslot::Result<()>) {
    on_small_disks(|disk, backend, mode| {
        let enough = FREE_BLOCKS.into_iter().find(|&free_blocks| {
            println!("with {free_blocks} free blocks");
            let mut trial = Trial::new(disk, free_blocks, backend, mode);
            let outcome = step(&mut trial).inspect_err(assert_full);
            trial.resume();
            fs::remove_dir_all(disk.store()).unwrap();
            outcome.is_ok()
        });
        assert!(enough.is_some_and(|blocks| blocks > 0), "it took {enough:?} free blocks");
    });
}

#[track_caller]
fn assert_full(error: &Error) {
    assert!(matches!(error, Error::DiskFull { .. }), "{error}");
}

/// A shard that has found the disk full pauses before it looks again.
#[track_caller]
fn retry(mut call: impl FnMut() -> pinslot::Result<()>) {
    wait_until("the engine notices the space", || call().inspect_err(assert_full).is_ok());
}

#[test]
fn creating_the_store() {
    sweep(steps::create_store);
}

#[test]
fn creating_a_collection() {
    sweep(steps::create_collection);
}

#[test]
fn growing_the_journal() {
    sweep(steps::grow_journal);
}

#[test]
fn taking_a_checkpoint() {
    sweep(steps::checkpoint);
}

#[test]
fn writing_a_large_value() {
    sweep(steps::write_large_value);
}

#[test]
fn closing() {
    sweep(steps::close);
}

/// Runs the whole workload into the wall, and on again without a reopen.
fn outlast(store: &Path, backend: IoBackend, mode: Durability, fill: impl Fn(), free: impl Fn()) {
    let config = workload::config().io_backend(backend).durability(mode);
    let (engine, receipts) = (Engine::open(store, config.clone()).unwrap(), Receipts::default());
    receipts.write(&engine, mode, 5).unwrap();
    fill();
    assert_full(&receipts.write_until_error(&engine, mode));
    free();
    retry(|| engine.flush().and_then(|()| engine.verify(None)).map(drop));
    receipts.write_some(&engine, mode);
    receipts.check(&engine);
    engine.close().unwrap();
    receipts.check(&Engine::open(store, config).unwrap());
    fs::remove_dir_all(store).unwrap();
}

#[test]
fn under_load() {
    on_small_disks(|disk, backend, mode| {
        for free_blocks in [0, 60, 400] {
            outlast(&disk.store(), backend, mode, || disk.fill(free_blocks), || disk.free());
        }
    });
}

#[test]
fn under_a_limit_on_file_size() {
    in_child(|scratch| {
        // Left alone, this signal kills any process that meets the limit.
        count_signals(libc::SIGXFSZ);
        for (backend, mode) in BACKENDS.into_iter().flat_map(|b| MODES.map(|mode| (b, mode))) {
            // Under the second, the kernel cuts a write short in the middle of a sector.
            for bytes in [300 << 10, 400_001] {
                println!("{backend:?}, {mode:?}, {bytes} bytes");
                let [fill, free] = [bytes, u64::MAX].map(|to| move || limit(Resource::Fsize, to));
                outlast(&scratch.join("store"), backend, mode, fill, free);
            }
        }
    });
}
