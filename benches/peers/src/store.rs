//! What a workload needs of an engine.
//!
//! Workloads are generic over [`Store`], and reads lend their values to a closure, so the harness
//! adds no virtual call, copy or allocation to an operation.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use crate::data::{Entry, Key};
use crate::setup::Setup;

/// Under batched durability, a sync starts after this long or after [`BATCHED_WRITES`].
pub const BATCHED_INTERVAL: Duration = Duration::from_millis(50);
pub const BATCHED_WRITES: u32 = 1000;

/// The error of an operation that an engine does not offer. Its cell shows n/a and this reason.
#[derive(Debug)]
pub struct Unsupported(pub &'static str);

impl fmt::Display for Unsupported {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0)
    }
}

impl std::error::Error for Unsupported {}

/// An engine's own account of its work, summed over its shards.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub shards: u64,
    pub writes: u64,
    pub syncs: u64,
    pub checkpoints: u64,
    pub bytes_written: u64,
    pub index_bytes: u64,
    pub replayed_records: u64,
}

impl Counters {
    /// The work done since `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            writes: self.writes - earlier.writes,
            syncs: self.syncs - earlier.syncs,
            checkpoints: self.checkpoints - earlier.checkpoints,
            bytes_written: self.bytes_written - earlier.bytes_written,
            ..self
        }
    }
}

/// One open collection. Unless the setup is batched, every write is durable when it returns.
pub trait Store: Sized + Sync {
    /// Whether the engine times its own syncs when batched. If not, a thread calls `sync` for it.
    const SYNCS_ITSELF: bool = false;

    fn open(dir: &Path, setup: &Setup) -> Result<Self>;

    /// The engine's version, and its settings in every suite.
    fn describe(&self) -> String;

    /// Looks up one key after another, within one read transaction if the engine needs any.
    fn get_each(&self, keys: &[Key], visit: impl Lookup) -> Result<()>;

    /// Looks up all the keys in one request, so that the engine can overlap their reads.
    fn get_many(&self, _keys: &[Key], _visit: impl Lookup) -> Result<()> {
        Err(Unsupported("no call that reads several keys at once").into())
    }

    /// Visits up to `limit` entries in key order from each start, within one read transaction.
    fn scan(&self, _starts: &[Key], _limit: usize, _visit: impl Visit) -> Result<()> {
        Err(Unsupported("the collection is not ordered").into())
    }

    /// Writes all the entries or none.
    fn commit(&self, entries: &[Entry]) -> Result<()>;

    /// Writes the entries in the fastest way that has one wait, atomic or not.
    fn put_many(&self, entries: &[Entry]) -> Result<()> {
        self.commit(entries)
    }

    fn put(&self, entry: &Entry) -> Result<()> {
        self.put_many(std::slice::from_ref(entry))
    }

    /// Removes the keys durably, with as few waits as the engine allows.
    fn remove_many(&self, _keys: &[Key]) -> Result<()> {
        Err(Unsupported("the harness removes keys only from trees").into())
    }

    /// Makes every write that has returned durable.
    fn sync(&self) -> Result<()>;

    /// Brings a newly loaded store into the state in which it would serve reads.
    fn settle(&self) -> Result<()> {
        Ok(())
    }

    fn counters(&self) -> Option<Counters> {
        None
    }

    fn close(self) -> Result<()> {
        Ok(())
    }
}

/// Takes a key that was looked up, and what was found.
pub trait Lookup: FnMut(&Key, Option<&[u8]>) -> Result<()> {}
impl<F: FnMut(&Key, Option<&[u8]>) -> Result<()>> Lookup for F {}

/// Takes the start of a scan, and the key and the value of an entry that it reached.
pub trait Visit: FnMut(&Key, &[u8], &[u8]) -> Result<()> {}
impl<F: FnMut(&Key, &[u8], &[u8]) -> Result<()>> Visit for F {}
