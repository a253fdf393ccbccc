//! Which cores are hardware threads (SMT siblings) of one physical core.
//!
//! As in the API, a *core* is whatever the kernel numbers and schedules a thread on.

use std::fs;
use std::path::Path;

use rustix::thread::CpuSet;

/// Where the kernel describes the cores.
pub const SYSFS_CORES: &str = "/sys/devices/system/cpu";

#[derive(Clone, Debug)]
pub struct Core {
    pub id: usize,
    /// The cores that share its physical core, itself included.
    pub siblings: Vec<usize>,
}

impl Core {
    /// A container may hide `sysfs`. The core then counts as a physical one.
    pub fn describe(sysfs: &Path, id: usize) -> Self {
        let list = fs::read_to_string(sysfs.join(format!("cpu{id}/topology/thread_siblings_list")));
        Self { id, siblings: list.ok().and_then(|list| parse_list(&list)).unwrap_or(vec![id]) }
    }
}

/// Reads the kernel's notation for a set of cores, such as `0-1,64`.
fn parse_list(list: &str) -> Option<Vec<usize>> {
    let core = |text: &str| text.parse().ok().filter(|&core: &usize| core < CpuSet::MAX_CPU);
    let mut cores = Vec::new();
    for range in list.trim().split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cores.extend(core(first)?..=core(last)?);
    }
    Some(cores)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_of_cores_are_read_or_refused() {
        assert_eq!(parse_list("0-2,64\n"), Some(vec![0, 1, 2, 64]));
        for list in ["", "0-", "a", "0-99999999999"] {
            assert_eq!(parse_list(list), None, "{list}");
        }
    }
}
