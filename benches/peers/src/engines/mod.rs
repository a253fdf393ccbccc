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
mod version;

use anyhow::{Context, Result};

use crate::worker::Assignment;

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
    ("rocksdb", crate::worker::serve::<rocksdb::RocksDb>),
    #[cfg(feature = "fjall")]
    ("fjall", crate::worker::serve::<fjall::Fjall>),
    #[cfg(feature = "redb")]
    ("redb", crate::worker::serve::<redb::Redb>),
    #[cfg(feature = "lmdb")]
    ("lmdb", crate::worker::serve::<lmdb::Lmdb>),
];

/// An engine's name as its makers write it.
pub fn title(name: &str) -> &str {
    match name {
        "rocksdb" => "RocksDB",
        "lmdb" => "LMDB",
        name => name,
    }
}

/// The main function of a worker process.
pub fn serve_assigned(assignment: &Assignment) -> Result<()> {
    let adapter = ALL.iter().find(|(name, _)| *name == assignment.engine);
    adapter.context("no such engine")?.1(assignment)
}
