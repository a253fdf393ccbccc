//! Read-only followers over TCP, and a live path from and to armdb.
//!
//! A [`Leader`] ships an engine's durable writes to any number of [`Follower`]s. Each of those is
//! a store of its own, which serves reads and refuses writes until it is promoted.
//!
//! ```
//! use std::time::Duration;
//!
//! use pinslot::replication::{Follower, Leader, Options};
//! use pinslot::{Config, Engine, FixedMap};
//!
//! # let (here, there) = (tempfile::tempdir()?, tempfile::tempdir()?);
//! let engine = Engine::open(&here, Config::default())?;
//! let leader = Leader::start(&engine, "127.0.0.1:0", Options::default())?;
//! let address = leader.address().to_string();
//! let follower = Follower::open(&there, Config::default(), &address, Options::default())?;
//!
//! let balances: FixedMap<u64, i64> = engine.fixed_map("balances")?;
//! balances.put(&7, &100)?;
//! leader.wait_for_followers(1, Duration::from_secs(60))?;
//!
//! let copy: FixedMap<u64, i64> = follower.engine().fixed_map("balances")?;
//! assert_eq!(copy.get(&7)?, Some(100));
//! assert!(copy.put(&7, &0).is_err());
//!
//! drop(leader);
//! follower.promote()?;
//! copy.put(&7, &0)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! There are no elections and no consensus. Nothing here notices that a leader has died, and
//! nothing stops an old leader from taking writes: that is up to whoever promotes a follower.
//!
//! This module needs the `replication` feature. Its calls block, and have no `_async` twins.

mod follower;
mod history;
mod leader;
mod options;
mod socket;
mod threads;
mod tls;
mod wire;

pub use self::follower::{Follower, FollowerState, FollowerStatus, promote};
pub use self::leader::{Leader, LeaderStatus, PeerStatus};
pub use self::options::Options;
pub use self::tls::Tls;
#[cfg(fuzzing)]
pub use self::wire::decode_anything;
