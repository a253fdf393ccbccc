//! Puts entries into a store in bulk, and keeps count of those that are durable.
//!
//! The store is opened by the first line that needs it, so input that is no export creates nothing.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;

use pinslot::{CollectionInfo, Engine};
use serde::Serialize;

use crate::failure::{Exit, Result};
use crate::table::Table;
use crate::{progress, store, units};

const PENDING_BYTES_MAX: usize = 8 << 20;
/// About what the allocator and the hash table add to each pending entry.
const ENTRY_OVERHEAD_BYTES: usize = 100;

#[derive(Default, Serialize)]
pub struct Tally {
    /// Entries that are now in the store, counting the unchanged ones.
    imported: u64,
    /// Those that it already had.
    unchanged: u64,
    pub new_store: bool,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", units::counted(self.imported, "entry"))?;
        match self.unchanged {
            0 => Ok(()),
            unchanged => write!(f, " ({} already there)", units::count(unchanged)),
        }
    }
}

struct Target {
    table: Table,
    pending: HashMap<Vec<u8>, Vec<u8>>,
}

pub struct Loader<'a> {
    directory: &'a Path,
    shards: Option<u8>,
    overwrite: bool,
    engine: Option<Engine>,
    targets: HashMap<String, Target>,
    pending_bytes: usize,
    /// Counts pending entries too.
    accepted: Tally,
    durable_entries: u64,
}

impl<'a> Loader<'a> {
    pub fn new(directory: &'a Path, shards: Option<u8>, overwrite: bool) -> Self {
        Self {
            directory,
            shards,
            overwrite,
            engine: None,
            targets: HashMap::new(),
            pending_bytes: 0,
            accepted: Tally::default(),
            durable_entries: 0,
        }
    }

    pub fn engine(&mut self, may_create: bool) -> Result<&Engine> {
        let engine = match self.engine.take() {
            Some(engine) => engine,
            None => match store::open(self.directory, store::config()) {
                Err(failure) if may_create && failure.exit == Exit::NotFound => {
                    self.accepted.new_store = true;
                    store::create(self.directory, self.shards)?
                }
                opened => opened?,
            },
        };
        Ok(self.engine.insert(engine))
    }

    /// Creates the collection, or checks that the one in the store is the same.
    pub fn define(&mut self, info: CollectionInfo) -> Result {
        Table::new(self.engine(true)?, info).map(drop)
    }

    pub fn table(&mut self, name: &str) -> Result<&Table> {
        self.target(name).map(|target| &target.table)
    }

    fn target(&mut self, name: &str) -> Result<&mut Target> {
        if !self.targets.contains_key(name) {
            let table = Table::find(self.engine(false)?, name)?;
            self.targets.insert(name.into(), Target { table, pending: HashMap::new() });
        }
        Ok(self.targets.get_mut(name).expect("it is there by now"))
    }

    pub fn put(&mut self, collection: &str, key: Vec<u8>, value: Vec<u8>) -> Result {
        let (overwrite, bytes) = (self.overwrite, key.len() + value.len() + ENTRY_OVERHEAD_BYTES);
        let Target { table, pending } = self.target(collection)?;
        let is_same = match pending.get(&key) {
            Some(old) => Some(*old == value),
            // The old value may be damaged, and that must not stand in the way of replacing it.
            None if overwrite => table.map.get(&key).ok().flatten().map(|old| old == value),
            None => table.map.get(&key)?.map(|old| old == value),
        };
        match is_same {
            Some(true) => self.accepted.unchanged += 1,
            Some(false) if !overwrite => {
                return Err(Exit::WouldOverwrite.because(format!(
                    "key {} of {collection:?} already has another value, which only --overwrite replaces",
                    table.keys.to_text(&key)
                )));
            }
            _ => {
                pending.insert(key, value);
                self.pending_bytes += bytes;
            }
        }
        self.accepted.imported += 1;
        if self.pending_bytes >= PENDING_BYTES_MAX { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result {
        for Target { table, pending } in self.targets.values_mut() {
            if !pending.is_empty() {
                table.map.put_many(pending.iter().map(|(key, value)| (&key[..], &value[..])))?;
                *pending = HashMap::new();
            }
        }
        (self.pending_bytes, self.durable_entries) = (0, self.accepted.imported);
        Ok(())
    }

    /// Saves what was accepted, even if `outcome` says that the input then went wrong.
    pub fn finish(mut self, outcome: Result) -> Result<Tally> {
        let _spinner = progress::spinner("closing the store");
        if let Err(failure) = self.flush() {
            let entries = units::counted(self.durable_entries, "entry");
            return Err(
                failure.and(format!("imported so far: the first {entries}, and perhaps more"))
            );
        }
        let closed = self.engine.as_ref().map_or(Ok(()), Engine::close);
        let tally = self.accepted;
        match outcome.and(closed.map_err(Into::into)) {
            Ok(()) => Ok(tally),
            Err(failure) if tally.imported == 0 => Err(failure.and("no entries were imported")),
            Err(failure) => {
                Err(failure.and(format!("everything before that was imported: {tally}")))
            }
        }
    }
}
