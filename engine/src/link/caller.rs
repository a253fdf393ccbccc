//! Who is calling the engine, where that limits what the call may wait for.
//!
//! The application's code also runs on the engine's own threads: a hook on its thread, and a waker,
//! with whatever that polls or drops, on a shard's. Neither may wait for itself.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::hook_queue::HookQueue;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Thread {
    Other,
    Shard,
    /// A shard's, inside a blocking call.
    BlockedShard,
}

thread_local! {
    static THREAD: Cell<Thread> = const { Cell::new(Thread::Other) };
    static HOOK: RefCell<Option<Arc<HookQueue>>> = const { RefCell::new(None) };
}

/// Marks this thread as a shard's, for the rest of its life.
pub fn become_shard() {
    THREAD.set(Thread::Shard);
}

pub fn is_shard() -> bool {
    THREAD.get() != Thread::Other
}

/// Whether a shard stands still until the present call returns.
#[inline(always)]
pub fn is_blocking_shard() -> bool {
    THREAD.get() == Thread::BlockedShard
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
