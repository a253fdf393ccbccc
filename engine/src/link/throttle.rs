//! Slows the writers of one collection to the pace of its hooks, and nobody else.
//!
//! A hook is a writer too when it writes, so the pressure passes back along a chain of hooks to
//! whoever started it. But a hook never begins a wait that leads back to its own collection, since
//! that could not end. Memory is bounded even so: the cycle's other writers are all held back.
//!
//! A transaction that keeps losing to plain writes also holds back the writers of its keys here.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::contested::ContestedKeys;
use super::ops::Op;
use super::signal::Signal;
use crate::sync::lock;

/// The collections whose hooks are waiting, each with the one that it waits for. It has no cycle.
/// A hook may write to another engine, so this is for the whole process.
static WAITS: Mutex<Vec<Wait>> = Mutex::new(Vec::new());

#[derive(Default)]
pub struct Throttle {
    hooks: AtomicUsize,
    /// How far its hooks are behind, beyond what each is allowed.
    excess_bytes: AtomicUsize,
    /// How many of its hooks other hooks must not wait for just now.
    exemptions: AtomicUsize,
    /// How many transactions are holding back plain writers, and how many have let go.
    holds: AtomicUsize,
    releases: AtomicUsize,
    /// The keys that they hold back. `holds` changes only under this lock.
    held: Mutex<ContestedKeys>,
    has_halted_following: AtomicBool,
    relieved: Signal,
}

/// Collections, by the addresses of their throttles.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Wait {
    from: usize,
    to: usize,
}

/// An entry in [`WAITS`], until it is dropped.
struct Waiting(Wait);

impl Throttle {
    #[inline(always)]
    pub fn has_hooks(&self) -> bool {
        self.hooks.load(Ordering::Acquire) > 0
    }

    #[inline(always)]
    pub fn excess_bytes(&self) -> usize {
        self.excess_bytes.load(Ordering::Acquire)
    }

    #[inline(always)]
    pub fn is_held(&self) -> bool {
        self.holds.load(Ordering::Acquire) > 0
    }

    /// Whether any of `writes`, which are to this collection, has to wait for a transaction.
    #[inline]
    pub fn holds_back<'a>(&self, mut writes: impl Iterator<Item = Op<'a>>) -> bool {
        self.is_held() && {
            let held = lock(&self.held);
            writes.any(|op| held.contains(&op))
        }
    }

    /// Begins a hold, or adds to one.
    pub(super) fn hold(&self, keys: &ContestedKeys, is_new: bool) {
        let mut held = lock(&self.held);
        held.add_all(keys);
        self.holds.fetch_add(is_new.into(), Ordering::AcqRel);
    }

    pub(super) fn release(&self) {
        let mut held = lock(&self.held);
        if self.holds.fetch_sub(1, Ordering::AcqRel) == 1 {
            *held = ContestedKeys::default();
        }
        drop(held);
        self.releases.fetch_add(1, Ordering::AcqRel);
        self.relieved.notify();
    }

    /// Waits for one hold to end, and not for all, so that plain writers cannot starve either.
    pub async fn await_release(&self) {
        let releases = || self.releases.load(Ordering::Acquire);
        let (before, has_halted) =
            (releases(), || self.has_halted_following.load(Ordering::Acquire));
        self.relieved.until(|| !self.is_held() || releases() != before || has_halted()).await;
    }

    pub(super) fn add_hook(&self) {
        self.hooks.fetch_add(1, Ordering::AcqRel);
    }

    pub(super) fn remove_hook(&self) {
        self.hooks.fetch_sub(1, Ordering::AcqRel);
    }

    pub(super) fn add_exemption(&self) {
        self.exemptions.fetch_add(1, Ordering::AcqRel);
        self.relieved.notify();
    }

    pub(super) fn remove_exemption(&self) {
        self.exemptions.fetch_sub(1, Ordering::AcqRel);
    }

    /// Replaces one hook's share of the excess. Call `notify` next, with no lock held.
    pub(super) fn adjust(&self, old_bytes: usize, new_bytes: usize) {
        if old_bytes != new_bytes {
            self.excess_bytes.fetch_add(new_bytes.wrapping_sub(old_bytes), Ordering::AcqRel);
        }
    }

    pub(super) fn notify(&self) {
        if self.excess_bytes() == 0 {
            self.relieved.notify();
        }
    }

    /// Waits until no hook of the collection is beyond its allowance.
    pub async fn await_relief(&self) {
        self.relieved.until(|| self.excess_bytes() == 0).await;
    }

    /// Like `await_relief`, for a follower, which a stuck hook must not keep from being stopped or
    /// promoted.
    pub async fn await_relief_or_halt(&self) {
        let has_halted = || self.has_halted_following.load(Ordering::Acquire);
        self.relieved.until(|| self.excess_bytes() == 0 || has_halted()).await;
    }

    #[cfg(feature = "replication")]
    pub fn halt_following(&self) {
        self.has_halted_following.store(true, Ordering::Release);
        self.relieved.notify();
    }

    /// Like `await_relief`, for a hook of `own`. It returns at once if waiting would close a cycle.
    pub(super) async fn await_relief_from(self: &Arc<Self>, own: &Arc<Self>) {
        let [from, to] = [own, self].map(|throttle| Arc::as_ptr(throttle).addr());
        if let Some(_waiting) = Waiting::begin(Wait { from, to }) {
            let is_exempt = || self.exemptions.load(Ordering::Acquire) > 0;
            self.relieved.until(|| self.excess_bytes() == 0 || is_exempt()).await;
        }
    }
}

impl Waiting {
    fn begin(wait: Wait) -> Option<Self> {
        let mut waits = lock(&WAITS);
        let (mut reached, mut next) = (vec![wait.to], 0);
        while let Some(&from) = reached.get(next) {
            if from == wait.from {
                return None;
            }
            for onward in waits.iter().filter(|other| other.from == from) {
                if !reached.contains(&onward.to) {
                    reached.push(onward.to);
                }
            }
            next += 1;
        }
        waits.push(wait);
        Some(Self(wait))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        let mut waits = lock(&WAITS);
        let at = waits.iter().position(|wait| *wait == self.0).expect("it was entered");
        waits.swap_remove(at);
    }
}
