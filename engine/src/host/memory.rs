//! How much memory this process may use.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

/// How much memory the process may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllowedMemory {
    /// The least of the machine's memory, the limits of the enclosing cgroups, and what a limit on
    /// address space leaves once arenas have reserved their margins.
    pub hard_bytes: u64,
    /// The same, or less if a cgroup's `memory.high` would throttle the process before that.
    pub soft_bytes: u64,
}

impl AllowedMemory {
    pub fn of_process() -> Self {
        let machine = rustix::system::sysinfo();
        let machine = (machine.totalram as u64).saturating_mul(machine.mem_unit.into());
        let address_space = [Resource::As, Resource::Data].map(|limit| getrlimit(limit).current);
        let bytes =
            address_space.into_iter().flatten().map(|bytes| bytes / 8).fold(machine, u64::min);
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self::exactly(bytes).within_cgroups(Path::new("/sys/fs/cgroup"), &membership)
    }

    pub fn exactly(bytes: u64) -> Self {
        Self { hard_bytes: bytes, soft_bytes: bytes }
    }

    fn within_cgroups(self, root: &Path, membership: &str) -> Self {
        let limit = |file| cgroup_limit(root, membership, file).unwrap_or(u64::MAX);
        let hard_bytes = self.hard_bytes.min(limit("memory.max"));
        Self { hard_bytes, soft_bytes: hard_bytes.min(limit("memory.high")) }
    }
}

/// The tightest limit on the cgroups in `membership`, or on their parents. It is in `file` under
/// version 2. Version 1 has only a hard limit.
fn cgroup_limit(root: &Path, membership: &str, file: &str) -> Option<u64> {
    let groups = membership.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let group = Path::new(group.trim_start_matches('/'));
        match controllers {
            "" => Some((root.to_owned(), group, file)),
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
        write("pod/throttled/memory.high", "2048\n");
        let within = |groups| AllowedMemory::exactly(9000).within_cgroups(root.path(), groups);
        assert_eq!(within("0::/pod/app\n"), AllowedMemory::exactly(4096));
        assert_eq!(within("3:cpu:/pod\n2:memory:/old\n"), AllowedMemory::exactly(1024));
        assert_eq!(within("0::/elsewhere\n"), AllowedMemory::exactly(9000));
        let throttled = AllowedMemory { hard_bytes: 4096, soft_bytes: 2048 };
        assert_eq!(within("0::/pod/throttled\n"), throttled);
    }
}
