//! What the machine allows this process: cores, memory and open files.

mod memory;
mod placement;
mod topology;

use rustix::process::{Resource, getrlimit};

pub use self::memory::AllowedMemory;
pub use self::placement::{Placement, Placer, pin};

/// A shard keeps six files open, and one or two more for each collection. This many leave room for
/// a dozen collections while a backup doubles all of them, or else for twice as many.
const OPEN_FILES_PER_SHARD: u64 = 64;

/// How many threads can run at once, by both the affinity mask and the CPU quota.
pub fn parallelism() -> u8 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().min(255) as u8)
}

/// A shard for each core, as far as the limit on open files allows.
pub fn default_shard_count() -> u8 {
    shard_count_within(parallelism(), getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
}

fn shard_count_within(cores: u8, open_files_max: u64) -> u8 {
    (open_files_max / OPEN_FILES_PER_SHARD).min(cores.into()).max(1) as u8
}

/// Unpredictable bits, for ids, salts and the index's seed.
pub fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::time::SystemTime::now())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_shard_count_fits_the_limit_on_open_files() {
        assert_eq!([2, 64, 192].map(|cores| shard_count_within(cores, 1024)), [2, 16, 16]);
        assert_eq!([0, 65_536, u64::MAX].map(|max| shard_count_within(192, max)), [1, 192, 192]);
    }
}
