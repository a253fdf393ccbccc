//! An embedded storage engine for many small, often-updated records, which makes durable writes
//! fast by sharing syncs between them.
//!
//! ```
//! use pinslot::{Config, Engine, FixedMap};
//!
//! # let dir = tempfile::tempdir()?;
//! let engine = Engine::open(&dir, Config::default())?;
//! let balances: FixedMap<u64, i64> = engine.fixed_map("balances")?;
//! balances.put(&7, &100)?; // It is on disk when this returns.
//! assert_eq!(balances.get(&7)?, Some(100));
//! engine.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Start from [`Engine`] and [`Collection`]; to read and write in one step, from
//! [`Engine::transact`]. [`Config`] has the settings, and [`Durability`] the
//! promises. A call that fails returns an [`Error`]: no argument and no file makes one panic.
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | `replication` | the `replication` module: leaders and read-only followers over TCP |
//! | `metrics` | `Stats::record_metrics`, for the `metrics` facade |
//!
//! Neither is on by default, and neither changes the files of a store.
//!
//! # Compatibility
//!
//! Every later release opens the stores that this one writes. The API follows semantic versioning,
//! except for items that are hidden from these pages and for the wording of messages.
//!
//! Only one other crate shows in it: [`zerocopy`] 0.8, whose traits make a type a [`Value`]. Events
//! go to `tracing` 0.1, and figures to `metrics` 0.24. A move to an incompatible version of any of
//! the three counts as a breaking change.

// Each layer uses only those below it: replication, api, client, shard, link, memory, store, format.

#![warn(missing_debug_implementations)]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64", target_endian = "little")))]
compile_error!("pinslot runs only on 64-bit little-endian Linux");

mod api;
mod bytes;
mod client;
mod config;
mod error;
mod format;
mod host;
mod ids;
mod link;
mod memory;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(feature = "replication")]
pub mod replication;
mod shard;
#[cfg(test)]
mod simulation;
mod stats;
mod store;
mod sync;

/// The version of `zerocopy` whose traits make a type a [`Value`].
pub use zerocopy;

pub use self::api::*;
pub use self::bytes::Bytes;
pub use self::client::copy::{Loss, Salvage};
pub use self::client::verify::Verification;
pub use self::config::{Config, Durability, IoBackend, Pinning, SyncMethod};
pub use self::error::{Damage, DamageKind, Error, Result};
pub use self::stats::{Health, IoMode, Latency, ShardStats, Stats};
