//! The cores that a ring's helper threads may use.
//!
//! A ring's own thread is usually pinned to one core, and the kernel's defaults ignore `taskset`.
//! So helpers are offered the cores of the thread that opened the directory.

use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

/// Empty if the host would not say.
#[derive(Clone)]
pub(crate) struct Cores(CpuSet);

impl Cores {
    pub(crate) fn of_this_thread() -> Self {
        Self(sched_getaffinity(None).unwrap_or_default())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = usize> {
        (0..CpuSet::MAX_CPU).filter(|&core| self.0.is_set(core))
    }

    pub(crate) fn admit_this_thread(&self) {
        // On failure the thread keeps the cores it inherited, which costs only speed.
        let _ = sched_setaffinity(None, &self.0);
    }

    /// A core other than the caller's, for a thread that spins on its behalf. Rings tend to fill
    /// the set from the bottom, so their pollers fill it from the top.
    pub(crate) fn opposite_this_thread(&self) -> Option<usize> {
        let own = sched_getcpu();
        let cores: Vec<_> = self.iter().collect();
        let rank = cores.iter().position(|&core| core == own).unwrap_or(0);
        cores.iter().copied().rev().cycle().skip(rank).take(2).find(|&core| core != own)
    }
}
