//! One adapter an engine, each behind the cargo feature of its name.

#[cfg(feature = "armdb")]
mod armdb;
#[cfg(feature = "fjall")]
mod fjall;
#[cfg(feature = "lmdb")]
mod lmdb;
mod pinslot;
#[cfg(feature = "redb")]
mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;

use anyhow::Result;

use crate::worker::{Assignment, serve};

/// The engine that the ratios and targets are about.
pub const SUBJECT: &str = "pinslot";

/// An engine's name, and the main function of a worker process that runs it.
pub type Adapter = (&'static str, fn(&Assignment) -> Result<()>);

/// The engines in this build.
pub const ALL: &[Adapter] = &[
    (SUBJECT, pinslot::serve_kind),
    #[cfg(feature = "armdb")]
    ("armdb", armdb::serve_kind),
    #[cfg(feature = "rocksdb")]
    ("rocksdb", serve::<rocksdb::RocksDb>),
    #[cfg(feature = "fjall")]
    ("fjall", serve::<fjall::Fjall>),
    #[cfg(feature = "redb")]
    ("redb", serve::<redb::Redb>),
    #[cfg(feature = "lmdb")]
    ("lmdb", serve::<lmdb::Lmdb>),
];

/// An engine's name as its makers write it.
pub fn title(name: &str) -> &str {
    match name {
        "rocksdb" => "RocksDB",
        "lmdb" => "LMDB",
        name => name,
    }
}

/// A crate's name and the version of it that was built.
fn crate_version(name: &str) -> String {
    let heading = format!("name = \"{name}\"\nversion = \"");
    let rest = include_str!("../../Cargo.lock").split_once(&heading).map(|(_, rest)| rest);
    format!("{name} {}", rest.and_then(|rest| rest.split('"').next()).unwrap_or("(unknown)"))
}
