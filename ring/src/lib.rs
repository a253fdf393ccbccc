//! Completion-based file I/O with owned, aligned buffers.
//!
//! A [`Directory`] opens [`File`]s and makes [`Ring`]s. An operation owns its [`Buffer`] until its
//! [`Completion`] hands it back, so the kernel never uses memory that has been freed.
//! [`OsDirectory`] runs on io_uring, or on pread/pwrite where that is denied. The `simulation`
//! feature adds a disk that reorders, tears and fails I/O from a seed.
//!
//! This crate is a part of `pinslot`, which depends on one exact version of it and exposes none of
//! its types. It does what these pages say, but its API may change with any release, even a patch.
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

#[cfg(not(all(target_os = "linux", target_pointer_width = "64", target_endian = "little")))]
compile_error!("pinslot runs only on 64-bit little-endian Linux");

// Elsewhere the crate is empty, so that the message above is the only one.
#[cfg(target_os = "linux")]
mod attachments;
#[cfg(target_os = "linux")]
mod blocking;
#[cfg(target_os = "linux")]
mod buffer;
#[cfg(target_os = "linux")]
mod interface;
#[cfg(target_os = "linux")]
mod job;
#[cfg(target_os = "linux")]
mod os;
#[cfg(target_os = "linux")]
mod pool;
#[cfg(target_os = "linux")]
mod resume;
#[cfg(all(target_os = "linux", feature = "simulation"))]
pub mod simulation;
#[cfg(target_os = "linux")]
mod uring;
#[cfg(target_os = "linux")]
mod waker;

#[cfg(target_os = "linux")]
pub use buffer::Buffer;
#[cfg(target_os = "linux")]
pub use interface::*;
#[cfg(target_os = "linux")]
pub use os::{DirectoryOptions, MemoryDirectory, OsDirectory, Process};

/// Ignores poison: these locks are taken in destructors, where a second panic would abort.
#[cfg(target_os = "linux")]
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
