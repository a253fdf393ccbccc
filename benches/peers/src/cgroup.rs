//! A memory cgroup, which limits a process and its share of the page cache together.
//!
//! Under version 1 it is made inside this process's own cgroup, and under version 2 beside it.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};

/// Removed when dropped, which must be after its members have exited.
pub struct Cgroup(PathBuf);

impl Cgroup {
    pub fn create(limit_bytes: u64) -> Result<Self> {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let memberships = fs::read_to_string("/proc/self/cgroup")?;
        let own = |marker| memberships.lines().find_map(|line| Some(line.split_once(marker)?.1));
        let (parent, limit_file, swap_file) = match own(":memory:/") {
            Some(own) => {
                let parent = Path::new("/sys/fs/cgroup/memory").join(own);
                (parent, "memory.limit_in_bytes", "memory.swappiness")
            }
            None => {
                // Version 2 gives no controller to the children of a cgroup that has processes,
                // so the limited ones become siblings of ours.
                let own = Path::new(own("0::/").context("this process is in no cgroup")?);
                let parent = Path::new("/sys/fs/cgroup").join(own.parent().unwrap_or(own));
                (parent, "memory.max", "memory.swap.max")
            }
        };
        let serial = CREATED.fetch_add(1, Ordering::Relaxed);
        let path = parent.join(format!("pinslot-peers-{}-{serial}", std::process::id()));
        fs::create_dir(&path).with_context(|| format!("cannot create {}", path.display()))?;
        let cgroup = Self(path);
        cgroup.set(limit_file, limit_bytes)?;
        if cgroup.0.join(swap_file).exists() {
            cgroup.set(swap_file, 0)?;
        }
        Ok(cgroup)
    }

    pub fn admit(&self, process_id: u32) -> Result<()> {
        self.set("cgroup.procs", process_id.into())
    }

    fn set(&self, file: &str, value: u64) -> Result<()> {
        let path = self.0.join(file);
        fs::write(&path, value.to_string())
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.0) {
            eprintln!("warning: cannot remove {}: {error}", self.0.display());
        }
    }
}
