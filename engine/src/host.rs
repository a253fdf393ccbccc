//! What the machine allows this process: cores and memory.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Resource, getrlimit};

use crate::config::Pinning;
use crate::error::{Error, Result};

/// The default shard count. The standard library weighs both the affinity mask and the CPU quota.
pub fn parallelism() -> u8 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().min(255) as u8)
}

/// The cores to deal out to shards in turn; none if they are not to be pinned.
pub fn cores(pinning: &Pinning) -> Result<Vec<usize>> {
    let allowed = core_affinity::get_core_ids().unwrap_or_default();
    let mut allowed: Vec<_> = allowed.into_iter().map(|core| core.id).collect();
    match pinning {
        Pinning::Off => Ok(Vec::new()),
        Pinning::Auto => {
            // Engines with fewer shards than cores should not all crowd onto the first.
            static ENGINES: AtomicUsize = AtomicUsize::new(0);
            let turn = ENGINES.fetch_add(1, Ordering::Relaxed) + std::process::id() as usize;
            let first = turn.checked_rem(allowed.len()).unwrap_or(0);
            allowed.rotate_left(first);
            Ok(allowed)
        }
        Pinning::Cores(cores) => match cores.iter().find(|core| !allowed.contains(core)) {
            None => Ok(cores.clone()),
            Some(core) => Err(Error::Invalid(format!(
                "bad config: cannot pin to core {core}; this thread may use only {allowed:?}"
            ))),
        },
    }
}

/// Pins the calling thread, and says whether that worked.
pub fn pin(core: usize) -> bool {
    core_affinity::set_for_current(core_affinity::CoreId { id: core })
}

/// The least of the machine's memory, the limits of the enclosing cgroups, and what a limit on
/// address space leaves once arenas have reserved their margins.
pub fn memory_bytes() -> u64 {
    let machine = rustix::system::sysinfo();
    let machine = (machine.totalram as u64).saturating_mul(machine.mem_unit.into());
    let address_space = [Resource::As, Resource::Data].map(|limit| getrlimit(limit).current);
    let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = cgroup_limit(Path::new("/sys/fs/cgroup"), &cgroups);
    address_space.into_iter().flatten().map(|bytes| bytes / 8).chain(limits).fold(machine, u64::min)
}

/// The tightest memory limit on the cgroups in `membership`, of either version, or their parents.
fn cgroup_limit(root: &Path, membership: &str) -> Option<u64> {
    let groups = membership.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let group = Path::new(group.trim_start_matches('/'));
        match controllers {
            "" => Some((root.to_owned(), group, "memory.max")),
            _ if controllers.split(',').any(|name| name == "memory") => {
                Some((root.join("memory"), group, "memory.limit_in_bytes"))
            }
            _ => None,
        }
    });
    let files = groups.flat_map(|(mount, group, file)| {
        group.ancestors().map(move |level| mount.join(level).join(file))
    });
    files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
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
    fn the_tightest_enclosing_cgroup_limit_wins() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        write("pod/app/memory.max", "max\n");
        write("pod/memory.max", "4096\n");
        write("memory/old/memory.limit_in_bytes", "1024\n");
        assert_eq!(cgroup_limit(root.path(), "0::/pod/app\n"), Some(4096));
        assert_eq!(cgroup_limit(root.path(), "3:cpu:/pod\n2:memory:/old\n"), Some(1024));
        assert_eq!(cgroup_limit(root.path(), "0::/elsewhere\n"), None);
    }
}
