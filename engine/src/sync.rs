//! The atomics of the lock-free modules, named once so that the model checker can swap them, and
//! the one way in which the rest takes a mutex.

pub use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use arc_swap::ArcSwapOption;

/// Ignores poisoning: an engine has to report a panic, and close, after one.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
