//! Model-checks the lock-free code: every interleaving, and every stale load that loom allows.
//!
//! The engine's own source files are compiled here a second time, against loom's atomics. Only
//! three things are stood in for: the arena's mapping, `ArcSwapOption`, and the size of a page,
//! which shrinks to eight words so that slots straddle pages and index segments split after a
//! handful of writes.

// The included files have more in them than the models use.
#![allow(dead_code)]

mod keys;
mod reads;
mod signals;
mod write_buffer;

#[path = "../../src/ids.rs"]
mod ids;

mod sync {
    pub use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};

    pub use crate::signals::ArcSwapOption;

    /// No model takes a lock on two threads.
    pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
        mutex.lock().unwrap()
    }
}

#[path = "../../src/format"]
mod format {
    pub mod geometry;
    pub mod slot;

    pub const PAGE_WORDS: usize = 8;
    pub const PAGE_BYTES: usize = PAGE_WORDS * 8;
}

#[path = "../../src/link"]
mod link {
    pub mod barrier;
    pub mod changed;
    pub mod ops;
    pub mod sleep;
    pub mod write_buffer;
}

#[path = "../../src/memory"]
mod memory {
    pub mod account;
    pub mod arena;
    mod growable;
    pub mod index;
    #[allow(unused_imports, reason = "it exports more than the models use")]
    mod ordered;
    pub mod pages;
    mod recycler;
    mod root;
    mod sequence;
    pub mod shared_table;

    fn prefetch<T>(_: &T) {}

    mod region {
        use std::ops::Range;

        use crate::sync::{AtomicU64, Ordering};

        pub struct Region(Vec<AtomicU64>);

        impl Region {
            pub fn reserve(words: usize) -> std::io::Result<Self> {
                Ok(Self((0..words).map(|_| AtomicU64::new(0)).collect()))
            }

            pub fn round_up_to_step(words: usize) -> usize {
                words
            }

            pub fn commit(&self, _: Range<usize>) -> std::io::Result<()> {
                Ok(())
            }

            pub fn decommit(&self, words: Range<usize>) -> std::io::Result<()> {
                self.0[words].iter().for_each(|word| word.store(0, Ordering::Relaxed));
                Ok(())
            }

            pub fn words(&self) -> &[AtomicU64] {
                &self.0
            }
        }
    }
}

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::{Arc, Mutex};

/// Runs `model` under every schedule, and checks that its results are exactly `expected`: a result
/// that never turns up means that the model has stopped reaching the race that it is about.
fn outcomes_are<T: Ord + Debug + Send + 'static>(
    expected: impl IntoIterator<Item = T>,
    model: impl Fn() -> T + Send + Sync + 'static,
) {
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let (mut builder, record) = (loom::model::Builder::new(), Arc::clone(&seen));
    builder.max_branches = 10_000;
    // `LOOM_MAX_PREEMPTIONS` overrides this.
    builder.preemption_bound.get_or_insert(3);
    builder.check(move || {
        let outcome = model();
        record.lock().unwrap().insert(outcome);
    });
    assert_eq!(*seen.lock().unwrap(), expected.into_iter().collect());
}

/// Runs `write` against `read`, and returns what was read.
///
/// The writer has to be the thread that loom tries first. Loom remembers only an atomic's last
/// access, so a writer's own load would hide an earlier reader's, and most orders would be missed.
fn race<T: 'static>(write: impl FnOnce(), read: impl FnOnce() -> T + 'static) -> T {
    let reader = loom::thread::spawn(read);
    write();
    reader.join().unwrap()
}
