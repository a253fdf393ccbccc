//! Completion-based file I/O with owned, aligned buffers.
//!
//! A [`Directory`] opens [`File`]s and makes [`Ring`]s. An operation owns its [`Buffer`] until its
//! [`Completion`] hands it back, so the kernel never uses memory that has been freed.
//! [`OsDirectory`] runs on io_uring, or on pread/pwrite where that is denied. The `simulation`
//! feature adds a disk that reorders, tears and fails I/O from a seed.
//!
//! ```
//! use pinslot_ring::*;
//!
//! # let scratch = tempfile::tempdir()?;
//! # let path = scratch.path();
//! let options = DirectoryOptions { create: true, ..DirectoryOptions::default() };
//! let directory = OsDirectory::open(path, options)?;
//! let mut ring = directory.ring(&RingOptions::default())?;
//! let file = ring.attach(directory.open("journal", Access::Create)?);
//! directory.sync()?;
//!
//! let buffer = Buffer::padded(b"hello");
//! ring.submit(7, file, Operation::Write { offset: 0, buffer, sync: Some(SyncMethod::Fdatasync) });
//! let mut completions = Vec::new();
//! while completions.is_empty() {
//!     ring.wait(None, &mut completions)?;
//! }
//! assert_eq!(completions.remove(0).result?, BLOCK_BYTES);
//! # Ok::<(), std::io::Error>(())
//! ```

#[cfg(not(target_os = "linux"))]
compile_error!("pinslot runs on Linux only: it is built on io_uring, O_DIRECT and eventfd");

mod attachments;
mod blocking;
mod buffer;
mod doorbell;
mod interface;
mod job;
mod os;
mod pool;
mod resume;
#[cfg(feature = "simulation")]
pub mod simulation;
mod uring;

pub use buffer::Buffer;
pub use interface::*;
pub use os::{DirectoryOptions, OsDirectory};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Ignores poison: these locks are taken in destructors, where a second panic would abort.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
