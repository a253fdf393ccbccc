//! The limit on open files, against what a new store or the one in a directory needs.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

use super::Finding;
use crate::units;

/// By default the engine makes at most one shard for this many.
const FILES_PER_SHARD: u64 = 64;
const SHARDS_MAX: u64 = 255;
/// Beside its files, a shard keeps a ring and an eventfd open.
const OTHER_DESCRIPTORS_PER_SHARD: u64 = 2;
const SUBJECT: &str = "open files";

pub(super) fn examine(directory: &Path, cores: usize) -> Finding {
    let Some(limit) = getrlimit(Resource::Nofile).current else {
        return Finding::new(SUBJECT, "unlimited");
    };
    let fix =
        |files: u64| format!("`ulimit -n {files}`, or LimitNOFILE={files} in the systemd unit");
    if let Some(needed) = needed_by_store(directory) {
        return Finding::new(SUBJECT, format!("{limit}; this store keeps {needed} open")).short_if(
            limit < 2 * needed,
            "opening it, adding a collection or a backup, which needs as many again, may fail",
            fix((2 * needed + 1).next_power_of_two().max(1024)),
        );
    }
    let cores = (cores as u64).min(SHARDS_MAX);
    let shards = units::counted((limit / FILES_PER_SHARD).min(cores).max(1), "shard");
    Finding::new(SUBJECT, format!("{limit}; a new store gets {shards}")).short_if(
        limit < FILES_PER_SHARD * cores,
        "a new store cannot have a shard for each core, and keeps the count that it starts with",
        fix(FILES_PER_SHARD * cores),
    )
}

/// An engine keeps the directory and every file in it open. `None` if there is no store.
fn needed_by_store(directory: &Path) -> Option<u64> {
    let (mut files, mut shards) = (0, 0);
    for entry in fs::read_dir(directory).ok()?.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        files += u64::from(name.starts_with("shard-") || name.starts_with("manifest."));
        shards += u64::from(name.starts_with("shard-") && name.ends_with(".journal.a"));
    }
    (shards > 0).then_some(1 + files + OTHER_DESCRIPTORS_PER_SHARD * shards)
}
