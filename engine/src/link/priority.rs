//! The right of way of a transaction that keeps losing to other writes.
//!
//! While it lasts, other transactions wait before they change what its holder has read, and plain
//! writers of the keys that it holds back wait before they send anything.
//!
//! It only ever delays: nothing that is safe depends on it. So it can end at any moment, and does
//! when its term runs out. A closure that blocks, or a future that nobody polls, therefore holds
//! others up for a bounded time. Callers have no timers, so a shard keeps that one.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::contested::ContestedKeys;
use super::signal::Signal;
use super::throttle::Throttle;
use crate::sync::lock;

/// The order in which transactions first asked for priority. The lowest gets it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seniority(pub u64);

pub struct Priority {
    pub seniority: Seniority,
    pub term: Duration,
    /// `None` once it has ended.
    held_back: Mutex<Option<Vec<Arc<Throttle>>>>,
    has_timer: AtomicBool,
    has_expired: AtomicBool,
    ended: Signal,
}

/// Ends a priority when it is dropped, whether by a shard whose clock says so or by one that stops.
pub struct TermTimer(pub Arc<Priority>);

impl Priority {
    pub fn new(seniority: Seniority, term: Duration) -> Self {
        let (has_timer, has_expired, ended) = Default::default();
        let held_back = Mutex::new(Some(Vec::new()));
        Self { seniority, term, held_back, has_timer, has_expired, ended }
    }

    pub fn is_in_force(&self) -> bool {
        lock(&self.held_back).is_some()
    }

    pub fn has_expired(&self) -> bool {
        self.has_expired.load(Ordering::Acquire)
    }

    /// The term starts when somebody may first have to wait. Only that caller gets the timer.
    pub fn start_term(self: &Arc<Self>) -> Option<TermTimer> {
        (!self.has_timer.swap(true, Ordering::AcqRel)).then(|| TermTimer(Arc::clone(self)))
    }

    /// Holds back the plain writers of some of a collection's keys.
    pub fn hold_back(&self, throttle: &Arc<Throttle>, keys: &ContestedKeys) {
        if let Some(held_back) = &mut *lock(&self.held_back) {
            let is_new = !held_back.iter().any(|held| Arc::ptr_eq(held, throttle));
            throttle.hold(keys, is_new);
            held_back.extend(is_new.then(|| Arc::clone(throttle)));
        }
    }

    /// This runs wakers, so hold no lock.
    pub fn end(&self) {
        let held_back = lock(&self.held_back).take();
        held_back.into_iter().flatten().for_each(|throttle| throttle.release());
        self.ended.notify();
    }

    pub async fn await_end(&self) {
        self.ended.until(|| !self.is_in_force()).await;
    }
}

impl Drop for TermTimer {
    fn drop(&mut self) {
        self.0.has_expired.store(self.0.is_in_force(), Ordering::Release);
        self.0.end();
    }
}
