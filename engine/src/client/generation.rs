//! Tells a read whether a follower's rescan has overlapped it.
//!
//! A rescan deletes every key and copies it again, so a read in the midst of one can find a key
//! missing that never was. Asking afterwards whether the store is whole is not enough: the thread
//! may have been descheduled, or the future left unpolled, until the rescan was over. So a read
//! that can report an absence notes the generation first, and compares it when it has finished.

use std::sync::atomic::{AtomicU64, Ordering};

use super::RawCollection;
use crate::error::{Error, Result};

/// How many rescans had ended, since the store was opened, when a read began.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Generation(u64);

#[derive(Default)]
pub struct GenerationCounter(AtomicU64);

impl GenerationCounter {
    #[inline(always)]
    pub fn current(&self) -> Generation {
        Generation(self.0.load(Ordering::Acquire))
    }

    /// Call this when the copy is whole, and before any reader is told so.
    #[cfg(feature = "replication")]
    pub fn advance(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }

    /// Fails if a rescan has ended since `began`. Check first that none is under way: in the other
    /// order, one could end between the two checks.
    pub fn check(&self, began: Generation) -> Result<()> {
        if self.current() == began { Ok(()) } else { Err(Error::CatchingUp) }
    }
}

impl RawCollection {
    /// Whether the collection has been neither dropped nor incomplete at any time since `began`.
    #[inline(always)]
    pub fn is_alive_since(&self, began: Generation) -> bool {
        self.entry.is_alive() && self.core.generation.current() == began
    }
}
