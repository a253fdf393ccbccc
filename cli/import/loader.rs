//! Puts entries into a store in bulk, and keeps count of those that are durable.
//!
//! The store is opened by the first line that needs it, so input that is no export creates nothing.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;

use pinslot::{Batch, CollectionInfo, Engine};
use serde::Serialize;

use crate::deadline::{Clock, Deadline};
use crate::failure::{Exit, Result};
use crate::table::Table;
use crate::{progress, store, units};

const PENDING_BYTES_MAX: usize = 8 << 20;
/// About what the allocator and the hash table add to each pending entry.
const ENTRY_OVERHEAD_BYTES: usize = 100;
/// Well within the limit of a batch, however the library rounds up its slots.
const BATCH_BYTES_MAX: usize = 2 << 20;

#[derive(Default, Serialize)]
pub struct Tally {
    /// Entries that are now in the store, counting the unchanged ones.
    imported: u64,
    /// Those that it already had.
    unchanged: u64,
    pub new_store: bool,
    /// Entries that were left out, because their deadlines had passed.
    #[serde(skip_serializing_if = "is_zero")]
    pub expired: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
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
    pending: HashMap<Vec<u8>, (Vec<u8>, Deadline)>,
}

impl Target {
    /// The value and the deadline that the key has, in the store or earlier in the input.
    fn current(&self, key: &[u8], clock: Clock) -> Result<Option<(Vec<u8>, Deadline)>> {
        if let Some(pending) = self.pending.get(key) {
            return Ok(Some(pending.clone()));
        }
        let Some(value) = self.table.map.get(key)? else { return Ok(None) };
        Ok(Some((value.to_vec(), clock.deadline(&self.table, key)?)))
    }

    fn flush(&mut self, engine: &Engine, clock: Clock) -> Result {
        let map = &self.table.map;
        let lasting = self.pending.iter().filter(|(_, (_, deadline))| deadline.is_never());
        map.put_many(lasting.map(|(key, (value, _))| (&key[..], &value[..])))?;

        // `put_many` takes no deadlines, so the rest go in batches.
        let expiring = self.pending.iter().filter(|(_, (_, deadline))| !deadline.is_never());
        let (mut batch, mut batch_bytes) = (Batch::new(), 0);
        for (key, (value, deadline)) in expiring {
            if batch_bytes >= BATCH_BYTES_MAX {
                engine.commit(std::mem::take(&mut batch))?;
                batch_bytes = 0;
            }
            batch.put_for(map, key, value, clock.time_left(*deadline));
            batch_bytes += 2 * key.len() + value.len() + ENTRY_OVERHEAD_BYTES;
        }
        if !batch.is_empty() {
            engine.commit(batch)?;
        }
        self.pending = HashMap::new();
        Ok(())
    }
}

pub struct Loader<'a> {
    directory: &'a Path,
    shards: Option<u8>,
    overwrite: bool,
    opened: Option<(Engine, Clock)>,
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
            opened: None,
            targets: HashMap::new(),
            pending_bytes: 0,
            accepted: Tally::default(),
            durable_entries: 0,
        }
    }

    pub fn engine(&mut self, may_create: bool) -> Result<&Engine> {
        self.open(may_create).map(|(engine, _)| engine)
    }

    fn open(&mut self, may_create: bool) -> Result<&(Engine, Clock)> {
        let opened = match self.opened.take() {
            Some(opened) => opened,
            None => match Clock::open(self.directory, store::config()) {
                Err(failure) if may_create && failure.exit == Exit::NotFound => {
                    self.accepted.new_store = true;
                    Clock::open(self.directory, store::creating(self.directory, self.shards)?)?
                }
                opened => opened?,
            },
        };
        Ok(self.opened.insert(opened))
    }

    /// Creates the collection, or checks that the one in the store is the same.
    pub fn define(&mut self, info: CollectionInfo) -> Result {
        let table = Table::new(self.engine(true)?, info)?;
        // This may have recorded fields that it lacked when its earlier entries were read.
        if let Some(target) = self.targets.get_mut(&table.info.name) {
            target.table = table;
        }
        Ok(())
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

    pub fn put(
        &mut self,
        collection: &str,
        key: Vec<u8>,
        value: Vec<u8>,
        deadline: Deadline,
    ) -> Result {
        let (overwrite, bytes) = (self.overwrite, key.len() + value.len() + ENTRY_OVERHEAD_BYTES);
        let clock = self.open(false)?.1;
        let target = self.target(collection)?;
        if !deadline.is_never() {
            target.table.check_expiring()?;
        }
        if clock.time_left(deadline).is_zero() {
            self.accepted.expired += 1;
            return Ok(());
        }
        let current = match target.current(&key, clock) {
            // The old value may be damaged, and that must not stand in the way of replacing it.
            Err(_) if overwrite => None,
            current => current?,
        };
        match current.map(|(old, old_deadline)| (old == value, old_deadline == deadline)) {
            Some((true, true)) => self.accepted.unchanged += 1,
            Some((is_same_value, _)) if !overwrite => {
                return Err(Exit::WouldOverwrite.because(format!(
                    "key {} of {collection:?} already has another {}, which only --overwrite replaces",
                    target.table.keys.to_text(&key),
                    if is_same_value { "deadline" } else { "value" }
                )));
            }
            _ => {
                target.pending.insert(key, (value, deadline));
                self.pending_bytes += bytes;
            }
        }
        self.accepted.imported += 1;
        if self.pending_bytes >= PENDING_BYTES_MAX { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result {
        let Some((engine, clock)) = &self.opened else { return Ok(()) };
        for target in self.targets.values_mut().filter(|target| !target.pending.is_empty()) {
            target.flush(engine, *clock)?;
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
        let closed = self.opened.as_ref().map_or(Ok(()), |(engine, _)| engine.close());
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
