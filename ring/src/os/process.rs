//! Tells the process that made something from a child that `fork` has copied it into.
//!
//! Asking for the process id would cost a system call, and two processes in different namespaces
//! can have the same one. So a handler counts the forks that lie behind this process.

#![allow(unsafe_code)]

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

static FORKS: AtomicU32 = AtomicU32::new(0);
static IS_COUNTING: AtomicBool = AtomicBool::new(false);

/// A process, as distinct from its descendants.
#[derive(Clone, Copy, Debug)]
pub struct Process(u32);

impl Process {
    /// The calling process.
    pub fn current() -> Self {
        extern "C" fn count() {
            FORKS.fetch_add(1, Relaxed);
        }
        // A `Once` could be copied into a child half done. Counting a fork twice does no harm.
        if !IS_COUNTING.load(Acquire) {
            // SAFETY: the handler only adds to an atomic, which is allowed in a forked child.
            let status = unsafe { libc::pthread_atfork(None, None, Some(count)) };
            IS_COUNTING.fetch_or(status == 0, Release);
        }
        Self(FORKS.load(Relaxed))
    }

    /// Whether the caller is still that process. This is one load, of a word that never changes.
    #[inline(always)]
    pub fn is_current(self) -> bool {
        FORKS.load(Relaxed) == self.0
    }
}
