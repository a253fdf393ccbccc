//! What the tests share.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use pinslot_ring::*;
use tempfile::TempDir;

pub const BLOCK: u64 = BLOCK_BYTES as u64;
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Goes past the harness's capture, so that a test which cannot run does not pass quietly.
pub fn skip(reason: impl std::fmt::Display) {
    io::stderr().write_all(format!("SKIPPED: {reason}\n").as_bytes()).unwrap();
}

pub fn open(path: &Path) -> io::Result<OsDirectory> {
    OsDirectory::open(path, DirectoryOptions { direct: true, ..DirectoryOptions::default() })
}

pub fn scratch() -> (TempDir, OsDirectory) {
    let scratch = tempfile::tempdir().unwrap();
    let directory = open(scratch.path()).unwrap();
    (scratch, directory)
}

pub fn on(backend: Backend) -> RingOptions {
    RingOptions { backend, ..RingOptions::default() }
}

pub fn has_io_uring() -> bool {
    scratch().1.ring(&on(Backend::IoUring)).map_err(skip).is_ok()
}

/// Runs `test` in a new directory for each real way of doing I/O.
pub fn on_real_rings(depth: u32, test: impl Fn(&dyn Directory, Box<dyn Ring>)) {
    let mut variants = vec![(Backend::Blocking, false)];
    if has_io_uring() {
        variants.extend([(Backend::IoUring, false), (Backend::IoUring, true)]);
    }
    for (backend, polling) in variants {
        for direct in [true, false] {
            let scratch = tempfile::tempdir().unwrap();
            let options = DirectoryOptions { direct, ..DirectoryOptions::default() };
            let directory = OsDirectory::open(scratch.path(), options).unwrap();
            let options = RingOptions { depth, sqpoll: polling, iopoll: polling, ..on(backend) };
            let ring = directory.ring(&options).unwrap();
            println!("direct: {direct}, {:?}", ring.mode());
            assert_eq!(ring.mode().io_uring, backend == Backend::IoUring);
            test(&directory, ring);
        }
    }
}

pub fn attach_new(directory: &dyn Directory, ring: &mut dyn Ring, name: &str) -> FileId {
    ring.attach(directory.open(name, Access::Create).unwrap())
}

pub fn filled(byte: u8, blocks: usize) -> Buffer {
    Buffer::padded(&vec![byte; blocks * BLOCK_BYTES])
}

pub fn write(block: u64, buffer: Buffer, sync: Option<SyncMethod>) -> Operation {
    Operation::Write { offset: block * BLOCK, buffer, sync }
}

pub fn read(block: u64, blocks: usize) -> Operation {
    Operation::Read { offset: block * BLOCK, buffer: Buffer::zeroed(blocks * BLOCK_BYTES) }
}

/// Waits for the completions of the tokens below `count`, and returns them in that order.
pub fn collect(ring: &mut dyn Ring, count: u64) -> Vec<Completion> {
    let start = Instant::now();
    let mut completions = Vec::new();
    while (completions.len() as u64) < count {
        ring.wait(Some(PATIENCE), &mut completions).unwrap();
        assert!(start.elapsed() < PATIENCE, "{} of {count} completed", completions.len());
    }
    completions.sort_by_key(|completion| completion.token);
    assert!(completions.iter().map(|completion| completion.token).eq(0..count));
    completions
}

pub fn run(ring: &mut dyn Ring, file: FileId, operation: Operation) -> io::Result<usize> {
    ring.submit(0, file, operation);
    collect(ring, 1).remove(0).result
}

/// Writes `count` runs of three blocks at once, by every sync method, and reads them back.
pub fn round_trip(directory: &dyn Directory, ring: &mut dyn Ring, count: u64) {
    let file = attach_new(directory, ring, "round-trip");
    let pattern = |token: u64| (0..3 * BLOCK).map(move |at| (at / 509 + token) as u8);
    for token in 0..count {
        let mut buffer = ring.buffer(3 * BLOCK_BYTES - 1);
        buffer.copy_from_slice(&pattern(token).collect::<Vec<_>>());
        let sync = [None, Some(SyncMethod::Fdatasync), Some(SyncMethod::Dsync)][token as usize % 3];
        ring.submit(token, file, write(3 * token, buffer, sync));
    }
    for completion in collect(ring, count) {
        assert_eq!(completion.result.unwrap(), 3 * BLOCK_BYTES);
    }
    assert_eq!(run(ring, file, Operation::Sync).unwrap(), 0);
    for token in 0..count {
        let buffer = ring.buffer(3 * BLOCK_BYTES);
        ring.submit(token, file, Operation::Read { offset: 3 * token * BLOCK, buffer });
    }
    for Completion { token, result, buffer } in collect(ring, count) {
        assert_eq!(result.unwrap(), 3 * BLOCK_BYTES);
        assert!(buffer.unwrap().iter().copied().eq(pattern(token)));
    }
    ring.detach(file);
}
