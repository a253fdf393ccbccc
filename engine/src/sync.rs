//! The atomics of the lock-free modules, named once so that the model checker can swap them.

pub use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};
