//! What the tests share.

pub mod bounds;
pub mod child;
pub mod entries;
pub mod measure;

use std::io::{self, Write};
use std::time::Duration;
use std::{fmt, thread};

use pinslot::{Config, Pinning};
use tempfile::TempDir;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const SHARDS: u64 = 2;

/// Leaves the limits on memory to the engine. Many stores run at once, so none takes a core.
pub fn default_limits() -> Config {
    Config::default().shards(SHARDS as usize).pinning(Pinning::Off).spin(Duration::ZERO)
}

/// Has room for all that any test writes, so that the budget is never why memory goes back.
pub fn roomy() -> Config {
    default_limits().memory_budget(1024 * MIB).index_bytes_max(1024 * MIB)
}

/// This is not under `/tmp`, which may be a tmpfs, whose files a cgroup counts as memory.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Says, past the harness's capture, that the current test cannot do its job here.
pub fn skip(reason: impl fmt::Display) {
    let line = format!("SKIPPED {}: {reason}\n", thread::current().name().unwrap());
    io::stderr().write_all(line.as_bytes()).unwrap();
}
