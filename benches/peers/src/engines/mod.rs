//! One adapter an engine, each behind the cargo feature of its name.

#[cfg(feature = "armdb")]
mod armdb;
mod bank;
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
use crate::worker::bank::serve as serve_bank;

/// The engine that the ratios and targets are about.
pub const SUBJECT: &str = "pinslot";

/// The main function of a worker process.
type Serve = fn(&Assignment) -> Result<()>;

/// An engine's name, what runs it as a store, and what runs it as a bank.
pub type Adapter = (&'static str, Serve, Serve);

/// The engines in this build.
pub const ALL: &[Adapter] = &[
    (SUBJECT, pinslot::serve_kind, serve_bank::<bank::pinslot::Pinslot>),
    #[cfg(feature = "armdb")]
    ("armdb", armdb::serve_kind, serve_bank::<bank::armdb::Armdb>),
    #[cfg(feature = "rocksdb")]
    ("rocksdb", crate::worker::serve::<rocksdb::RocksDb>, bank::rocksdb::serve_chosen),
    #[cfg(feature = "fjall")]
    ("fjall", crate::worker::serve::<fjall::Fjall>, serve_bank::<fjall::Fjall>),
    #[cfg(feature = "redb")]
    ("redb", crate::worker::serve::<redb::Redb>, serve_bank::<bank::redb::Redb>),
    #[cfg(feature = "lmdb")]
    ("lmdb", crate::worker::serve::<lmdb::Lmdb>, serve_bank::<lmdb::Lmdb>),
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
    let adapter = ALL.iter().find(|(name, ..)| *name == assignment.engine);
    let (_, as_store, as_bank) = adapter.context("no such engine")?;
    if assignment.setup.bank { as_bank(assignment) } else { as_store(assignment) }
}
