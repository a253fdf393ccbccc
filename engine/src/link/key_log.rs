//! How transactions hear of plain writes: a shard's list of the keys that those have changed.
//!
//! - It covers only the collections that a transaction has used.
//! - A key is listed before its change can be seen, and the list stays locked until it can. So
//!   whoever has seen a change will find its key, and whoever has taken a key will see its change.
//! - A clear is listed as an op with no key.
//! - It is bounded. One that nobody empties overflows, and then costs nothing until somebody does.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard};

use super::ops::{Op, Ops};
use crate::memory::account::Charge;
use crate::sync::lock;

pub struct KeyLog {
    /// How many times keys have been added.
    version: AtomicU64,
    bytes_max: usize,
    list: Mutex<List>,
}

struct List {
    /// `None` once it has overflowed.
    keys: Option<Ops>,
    charge: Charge,
}

/// The shard holds this while it publishes plain writes.
pub struct Recorder<'a>(&'a KeyLog, MutexGuard<'a, List>);

impl KeyLog {
    pub fn new(bytes_max: usize, charge: Charge) -> Self {
        let list = Mutex::new(List { keys: Some(Ops::default()), charge });
        Self { version: AtomicU64::new(0), bytes_max, list }
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    #[inline]
    pub fn recorder(&self) -> Recorder<'_> {
        Recorder(self, lock(&self.list))
    }

    /// Empties the list, and returns its version and its keys. `None` stands for any key at all.
    pub fn take(&self) -> (u64, Option<Ops>) {
        let mut list = lock(&self.list);
        list.charge.set(0);
        (self.version(), list.keys.replace(Ops::default()))
    }
}

impl Recorder<'_> {
    pub fn record<'a>(&mut self, changed: impl Iterator<Item = Op<'a>>) {
        let Self(log, list) = self;
        if let Some(keys) = &mut list.keys {
            changed.for_each(|op| keys.push(op));
        }
        list.keys.take_if(|keys| keys.size_bytes() > log.bytes_max);
        let bytes = list.keys.as_ref().map_or(0, Ops::size_bytes);
        list.charge.set(bytes);
        log.version.fetch_add(1, Ordering::SeqCst);
    }
}
