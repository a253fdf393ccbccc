//! Who is calling the engine, where that limits what the call may wait for.
//!
//! The application's code also runs on the engine's own threads: a hook on its thread, and a waker,
//! with whatever that polls or drops, on a shard's. Neither may wait for itself. And a thread that
//! does blocking work for a future has to stop when that future is dropped. Nor may a transaction's
//! closure wait for that transaction.

use std::cell::{Cell, RefCell};
use std::sync::{Arc, Mutex};

use super::hook_queue::HookQueue;
use crate::error::{Error, Result};
use crate::sync::lock;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Thread {
    Other,
    Shard,
    /// A shard's, inside a blocking call.
    BlockedShard,
    /// One with a [`Cancellation`].
    Worker,
}

/// Whether the future that a thread is working for has been dropped.
#[derive(Clone, Default)]
pub struct Cancellation(Arc<Mutex<bool>>);

impl Cancellation {
    pub fn cancel(&self) {
        *lock(&self.0) = true;
    }
}

thread_local! {
    /// Within a transaction's closure: whether it has written past a transaction with priority.
    static CLOSURE: Cell<Option<bool>> = const { Cell::new(None) };
    static THREAD: Cell<Thread> = const { Cell::new(Thread::Other) };
    static HOOK: RefCell<Option<Arc<HookQueue>>> = const { RefCell::new(None) };
    static CANCELLATION: RefCell<Option<Cancellation>> = const { RefCell::new(None) };
}

/// Marks this thread as a shard's, for the rest of its life.
pub fn become_shard() {
    THREAD.set(Thread::Shard);
}

pub fn is_shard() -> bool {
    matches!(THREAD.get(), Thread::Shard | Thread::BlockedShard)
}

/// From now on, this thread's requests fail once `cancellation` is cancelled.
pub fn become_worker(cancellation: Cancellation) {
    THREAD.set(Thread::Worker);
    CANCELLATION.set(Some(cancellation));
}

/// For work that has to be finished once it is begun.
pub fn ignore_cancellation() {
    if THREAD.get() == Thread::Worker {
        THREAD.set(Thread::Other);
    }
}

/// Takes `step`, which must not wait, either before the caller's future is dropped or not at all.
pub fn unless_cancelled<T>(step: impl FnOnce() -> T) -> Result<T> {
    if THREAD.get() != Thread::Worker {
        return Ok(step());
    }
    let cancellation = CANCELLATION.with_borrow(Clone::clone).expect("a worker has one");
    let is_cancelled = lock(&cancellation.0);
    // Nobody is left to see the error.
    if *is_cancelled { Err(Error::Closed) } else { Ok(step()) }
}

/// Fails if this thread must not ask a shard for anything.
#[inline(always)]
pub fn check() -> Result<()> {
    match THREAD.get() {
        Thread::Other | Thread::Shard => Ok(()),
        Thread::BlockedShard => Err(Error::blocks_shard()),
        Thread::Worker => unless_cancelled(|| ()),
    }
}

/// A blocking call on a shard's thread, until it is dropped.
pub struct Blocking(());

#[inline(always)]
pub fn block() -> Option<Blocking> {
    (THREAD.get() == Thread::Shard).then(|| {
        THREAD.set(Thread::BlockedShard);
        Blocking(())
    })
}

impl Drop for Blocking {
    fn drop(&mut self) {
        THREAD.set(Thread::Shard);
    }
}

/// The hook on whose behalf this thread is working.
pub fn hook() -> Option<Arc<HookQueue>> {
    // The thread-local is gone if this is called from another one's destructor.
    HOOK.try_with(|hook| hook.borrow().clone()).ok().flatten()
}

pub fn set_hook(hook: Option<Arc<HookQueue>>) {
    HOOK.set(hook);
}

/// Runs a transaction's closure, which must not unwind. Also returns whether that was let past a
/// transaction with priority.
#[inline]
pub fn in_closure<T>(closure: impl FnOnce() -> T) -> (T, bool) {
    let outer = CLOSURE.replace(Some(false));
    let output = closure();
    let has_passed = CLOSURE.get() == Some(true);
    CLOSURE.set(outer.map(|outer| outer || has_passed));
    (output, has_passed)
}

/// Tries to let a write past a transaction that has priority. That succeeds, and is noted, if it comes
/// from within a closure, since the priority could be that closure's own.
pub fn pass_priority() -> bool {
    CLOSURE.set(CLOSURE.get().map(|_| true));
    CLOSURE.get().is_some()
}
