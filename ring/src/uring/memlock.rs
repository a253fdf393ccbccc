//! Shares `RLIMIT_MEMLOCK` among the rings of a process.
//!
//! Rings and registered buffers both count against it. Buffers are a luxury, so together they get
//! half the limit at most: otherwise the first few rings would leave no room for the rest.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

/// Under a limit below this, rings start at the greatest depth that fits in two pages.
const TIGHT_LIMIT_BYTES: u64 = 1 << 20;
const TIGHT_DEPTH: u32 = 64;

static RESERVED_BYTES: AtomicU64 = AtomicU64::new(0);

fn limit_bytes() -> u64 {
    let exempt =
        capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    getrlimit(Resource::Memlock).current.filter(|_| !exempt).unwrap_or(u64::MAX)
}

pub(super) fn affordable_depth(depth: u32) -> u32 {
    if limit_bytes() < TIGHT_LIMIT_BYTES { depth.min(TIGHT_DEPTH) } else { depth }
}

/// A claim on the buffers' half, until it is dropped.
pub(super) struct Reservation(u64);

impl Reservation {
    pub(super) fn new(bytes: u64) -> Option<Self> {
        let share = limit_bytes() / 2;
        let add = |reserved: u64| reserved.checked_add(bytes).filter(|&total| total <= share);
        RESERVED_BYTES.fetch_update(Relaxed, Relaxed, add).ok().map(|_| Self(bytes))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        RESERVED_BYTES.fetch_sub(self.0, Relaxed);
    }
}
