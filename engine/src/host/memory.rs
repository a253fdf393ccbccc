//! How much memory this process may use.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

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
