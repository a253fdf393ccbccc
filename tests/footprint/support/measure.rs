//! What a store takes, as the engine tells it and as the kernel does.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pinslot::{Engine, ShardStats};

use super::bounds::{Bound, bytes};
use super::{MIB, SHARDS};

/// Thread stacks, the allocator's own memory and the test's, none of which the engine counts.
const UNCOUNTED_BYTES: u64 = 3 * MIB;

/// The most that files or a cache may take for so much data. Each shard may leave a little waste
/// that is not worth compacting.
pub fn twice(data_bytes: u64) -> u64 {
    2 * data_bytes + SHARDS * 2 * MIB
}

/// The most that may be resident when the statistics say `counted_bytes`.
pub fn resident_bytes_max(counted_bytes: u64) -> u64 {
    (counted_bytes + UNCOUNTED_BYTES) * 10 / 9
}

/// A counter, over all shards.
pub fn total(engine: &Engine, counter: impl Fn(&ShardStats) -> u64) -> u64 {
    engine.stats().shards.iter().map(counter).sum()
}

/// The blocks that are allocated to the files with one of `kinds` in their names. Holes are free.
pub fn disk_bytes(store: &Path, kinds: &[&str]) -> u64 {
    let files = fs::read_dir(store).unwrap().map(Result::unwrap);
    files
        .filter(|file| kinds.iter().any(|kind| file.file_name().to_str().unwrap().contains(kind)))
        // The files of a dropped collection may go between the listing and this.
        .filter_map(|file| file.metadata().ok())
        .map(|metadata| metadata.blocks() * 512)
        .sum()
}

pub fn data_file_bytes(store: &Path) -> u64 {
    disk_bytes(store, &[".slots", ".blobs"])
}

/// How far a figure in `/proc/self/status` has grown. It means something only in a child.
pub struct Growth {
    field: &'static str,
    start_bytes: u64,
}

impl Growth {
    pub fn of_resident_set() -> Self {
        Self::of("RssAnon:")
    }

    /// These are what strict overcommit charges a process for.
    pub fn of_private_writable_mappings() -> Self {
        Self::of("VmData:")
    }

    fn of(field: &'static str) -> Self {
        Self { field, start_bytes: Self { field, start_bytes: 0 }.bytes() }
    }

    pub fn bytes(&self) -> u64 {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(self.field)).unwrap();
        let kibibytes: u64 = line.trim_end_matches("kB").trim().parse().unwrap();
        (kibibytes << 10).saturating_sub(self.start_bytes)
    }

    /// The statistics are within a tenth of this growth.
    pub fn agrees_with(&self, engine: &Engine) -> Bound {
        let counted = total(engine, ShardStats::memory_bytes);
        let least = counted.saturating_sub(UNCOUNTED_BYTES) * 10 / 11;
        bytes("resident, by the stats", self.bytes(), least..=resident_bytes_max(counted))
    }
}
