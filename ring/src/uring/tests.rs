//! Drives the polled ring even on a device without poll queues, where no caller could reach it.

use std::fs;
use std::io::Write;

use super::*;
use crate::{Access, BLOCK_BYTES, Directory, DirectoryOptions, OsDirectory};

#[test]
fn polled_reads_complete_or_step_down() {
    let scratch = tempfile::tempdir().unwrap();
    let contents: Vec<u8> = (0..100).flat_map(|block| [block; BLOCK_BYTES]).collect();
    fs::write(scratch.path().join("data"), contents).unwrap();
    let options = DirectoryOptions { direct: true, shared: true, ..DirectoryOptions::default() };
    let file =
        OsDirectory::open(scratch.path(), options).unwrap().open("data", Access::Read).unwrap();

    let descriptor = fs::File::open(scratch.path()).unwrap().into();
    let lock = Arc::new(DirectoryLock::take(descriptor, true, Duration::ZERO).unwrap());
    let cores = Cores::of_this_thread();
    let ring = UringRing::new(&lock, &cores, &RingOptions::default());
    let (Ok(mut ring), true) = (ring, file.is_direct()) else {
        return writeln!(io::stderr(), "SKIPPED: polled reads need io_uring and O_DIRECT").unwrap();
    };
    ring.start_polling(8, &lock, &cores).unwrap();

    let file = ring.attach(file);
    for block in 0..100 {
        let buffer = ring.buffer(BLOCK_BYTES);
        ring.submit(block, file, Operation::Read { offset: block * BLOCK_BYTES as u64, buffer });
    }
    assert!(ring.main.is_idle());
    let mut completions = Vec::new();
    while completions.len() < 100 {
        ring.wait(None, &mut completions).unwrap();
    }
    for Completion { token, result, buffer } in completions {
        assert_eq!(result.unwrap(), BLOCK_BYTES);
        assert_eq!(*buffer.unwrap(), [token as u8; BLOCK_BYTES]);
    }
    let mode = ring.mode();
    assert_ne!(mode.iopoll, mode.shortfalls.iter().any(|line| line.contains("IOPOLL")));
}
