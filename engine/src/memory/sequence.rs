//! A slot's head as a sequence lock over its body.
//!
//! Every write gives the head a new version and a new CRC, so a reader that finds the same head
//! before and after copying the body has copied one image.

use crate::format::slot::{Head, Status};
use crate::sync::{AtomicU64, Ordering, fence};

/// Marks the slot as being overwritten. Stores to the body may follow.
#[inline]
pub fn lock(head: &AtomicU64) {
    head.store(Head::BUSY.0, Ordering::Release);
    fence(Ordering::Release);
}

/// Publishes the stores since `lock`.
#[inline]
pub fn unlock(head: &AtomicU64, new: Head) {
    head.store(new.0, Ordering::Release);
}

/// Runs `copy_body` and returns the head that goes with what it copied, unless a write interfered.
#[inline(always)]
pub fn read(head: &AtomicU64, copy_body: impl FnOnce() -> Option<()>) -> Option<Head> {
    let before = Head(head.load(Ordering::Acquire));
    copy_body()?;
    fence(Ordering::Acquire);
    let unchanged = head.load(Ordering::Relaxed) == before.0;
    (unchanged && before.status() != Status::Busy).then_some(before)
}

#[inline(always)]
pub fn copy_out(from: &[AtomicU64], to: &mut [u64]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = from.load(Ordering::Relaxed));
}

#[inline(always)]
pub fn copy_in(from: &[u64], to: &[AtomicU64]) {
    from.iter().zip(to).for_each(|(from, to)| to.store(*from, Ordering::Relaxed));
}
