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
//! | `serde` | `Serde`, which makes a value of any type that serde can write and read |
//! | `uuid` | `uuid::Uuid` as a key |
//! | `replication` | the `replication` module: leaders and read-only followers over TCP |
//! | `metrics` | `Stats::record_metrics`, for the `metrics` facade |
//!
//! None is on by default, and a store opens the same with or without any.
//!
//! # Compatibility
//!
//! Every later release opens the stores that this one writes. The API follows semantic versioning,
//! except for items that are hidden from these pages and for the wording of messages.
//!
//! A store stays in format 1, which release 0.1.0 reads, until it first has a collection that is
//! expiring, has its fields recorded, or is cleared or renamed. It then moves to format 2, in one
//! atomic step, and release 0.1.0 refuses to open or to follow it.
//!
//! These crates show in the API: [`zerocopy`] 0.8, whose traits make a type a [`Value`]; `futures-core`
//! 0.3, for streams; and `serde` 1 and `uuid` 1. Events go to `tracing` 0.1, and figures to `metrics`
//! 0.24. A move to an incompatible version of any of them counts as a breaking change.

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
pub use self::link::clock::ManualClock;
pub use self::stats::{Health, IoMode, Latency, ShardStats, Stats};
