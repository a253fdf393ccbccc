//! The caller's side of the engine, on plain bytes. Each operation is written here once, as a
//! future; the typed and the blocking faces in `api` add nothing but conversions.

pub mod atomic;
pub mod catalog;
pub mod copy;
mod expiry;
mod generation;
pub mod hook;
pub mod listing;
pub mod open;
pub mod range;
mod read;
mod removal;
#[cfg(feature = "replication")]
pub mod replica;
pub mod running;
mod shutdown;
pub mod transaction;
pub mod verify;
pub mod view;
mod write;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;
use pinslot_ring::Process;

use crate::config::Config;
use crate::error::{Error, Result};
use crate::format::deadline::deadline_bytes;
use crate::format::lineage::Role;
use crate::format::manifest::Schema;
use crate::format::routing::Router;
use crate::format::slot::{KEY_BYTES_MAX, Shape, Stored, VALUE_BYTES_MAX};
use crate::ids::{CollectionId, HashSeed, ShardId, ShardSet};
use crate::link::dispatcher::Dispatcher;
use crate::link::ops::{Op, Verb};
use crate::link::port::Port;
use crate::link::reply::Reply;
use crate::link::request::Task;
use crate::link::throttle::Throttle;
use crate::memory::arena::Arena;
use crate::memory::shared_table::SharedTable;

/// The bits of an entry's state. With neither, it can be read.
const DROPPED: u8 = 1;
const INCOMPLETE: u8 = 2;

/// What all handles on an engine share. Holding it does not keep the engine open.
pub struct Core {
    pub path: PathBuf,
    pub config: Config,
    pub dispatcher: Dispatcher,
    pub seed: HashSeed,
    /// The pages that each shard's cache may hold.
    pub cache_pages: usize,
    /// The one that has its threads.
    pub process: Process,
    hooks: shutdown::HookRegistry,
    sequencer: CachePadded<Mutex<transaction::Sequencer>>,
    arenas: Vec<Arc<Arena>>,
    /// A [`Role`]. It changes only while the catalog is locked.
    role: AtomicU8,
    generation: generation::GenerationCounter,
    /// The manifest has been saved in the second format.
    is_upgraded: AtomicBool,
    /// The store has had an expiring collection since it was opened.
    has_expiring: AtomicBool,
    /// `None` once the engine has closed, which unlocks the directory.
    catalog: Mutex<Option<catalog::Catalog>>,
}

/// A collection, whichever handles it has.
pub struct CollectionState {
    pub id: CollectionId,
    /// It is replaced only while the catalog is locked.
    schema: Arc<ArcSwap<Schema>>,
    pub shape: Shape,
    pub is_expiring: bool,
    pub router: Router,
    /// By shard.
    pub partitions: Box<[Partition]>,
    throttle: Arc<Throttle>,
    state: AtomicU8,
    /// A transaction has used it, and all of its partitions have been told so.
    is_watched: AtomicBool,
    /// Its shards have been told to remove what expires.
    is_swept: AtomicBool,
    /// The engine's, kept beside the state because every read checks both.
    process: Process,
    /// Replication's own way in, which writes whatever the store's role.
    is_privileged: bool,
}

pub struct Partition {
    pub port: Arc<Port>,
    pub shared: Arc<SharedTable>,
}

/// A collection as keys and values of bytes.
#[derive(Clone)]
pub struct RawCollection {
    pub core: Arc<Core>,
    pub entry: Arc<CollectionState>,
}

impl Core {
    /// One with no catalog yet.
    fn new(
        path: PathBuf,
        config: Config,
        dispatcher: Dispatcher,
        seed: HashSeed,
        cache_pages: usize,
        arenas: Vec<Arc<Arena>>,
        role: Role,
    ) -> Self {
        let (role, catalog) = (AtomicU8::new(role as u8), Mutex::new(None));
        let (process, hooks, generation) =
            (Process::current(), Default::default(), Default::default());
        let sequencer =
            CachePadded::new(Mutex::new(transaction::Sequencer::new(&dispatcher, seed)));
        Self {
            path,
            config,
            dispatcher,
            seed,
            cache_pages,
            process,
            hooks,
            sequencer,
            arenas,
            role,
            generation,
            is_upgraded: false.into(),
            has_expiring: false.into(),
            catalog,
        }
    }

    pub fn ports(&self) -> &[Arc<Port>] {
        &self.dispatcher.ports
    }

    pub fn all_shards(&self) -> ShardSet {
        self.ports().iter().map(|port| port.id).collect()
    }

    /// In a forked child, any of the engine's locks may be held for ever. So this comes first.
    pub fn check_process(&self) -> Result<()> {
        if self.process.is_current() { Ok(()) } else { Err(Error::Forked) }
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        if self.config.read_only {
            return Err(Error::ReadOnly);
        }
        if self.has_role(Role::Leader) { Ok(()) } else { Err(Error::Following) }
    }

    pub fn check_complete(&self) -> Result<()> {
        if self.has_role(Role::CatchingUp) { Err(Error::CatchingUp) } else { Ok(()) }
    }

    #[inline]
    fn has_role(&self, role: Role) -> bool {
        self.role.load(Ordering::Acquire) == role as u8
    }

    pub fn check_owns(self: &Arc<Self>, raw: &RawCollection) -> Result<()> {
        if Arc::ptr_eq(&raw.core, self) {
            return raw.entry.check_alive();
        }
        Err(Error::Invalid(format!("collection {:?} belongs to another engine", raw.entry.name())))
    }

    /// Sends a task to every shard, and waits for them all.
    pub async fn ask_all(&self, make: impl Fn(Reply<()>) -> Task) -> Result<()> {
        let mut receipts = Vec::new();
        for port in self.ports() {
            receipts.push(port.post(&make).await);
        }
        let mut outcome = Ok(());
        for (port, receipt) in self.ports().iter().zip(receipts) {
            let answer = match receipt {
                Ok(receipt) => port.answer(receipt).await,
                Err(error) => Err(error),
            };
            outcome = outcome.and(answer);
        }
        outcome
    }

    pub async fn flush(&self) -> Result<()> {
        self.ask_all(Task::Flush).await
    }

    /// It first removes the expired entries of `collections`.
    pub async fn shrink(&self, collections: &[RawCollection]) -> Result<()> {
        self.check_writable()?;
        self.sweep(collections).await?;
        self.ask_all(Task::Compact).await
    }
}

impl CollectionState {
    pub fn schema(&self) -> Arc<Schema> {
        self.schema.load_full()
    }

    pub fn name(&self) -> String {
        self.schema.load().name.clone()
    }

    /// How much of the end of each stored value is not the caller's.
    #[inline(always)]
    pub fn deadline_bytes(&self) -> usize {
        deadline_bytes(self.is_expiring)
    }

    /// The caller's part of a stored value.
    #[inline(always)]
    pub fn own_bytes<'a>(&self, stored: &'a [u8]) -> &'a [u8] {
        &stored[..stored.len().saturating_sub(self.deadline_bytes())]
    }

    #[inline(always)]
    pub fn is_alive(&self) -> bool {
        self.state.load(Ordering::Acquire) == 0 && self.process.is_current()
    }

    pub fn is_dropped(&self) -> bool {
        self.state.load(Ordering::Acquire) & DROPPED != 0
    }

    fn is_incomplete(&self) -> bool {
        self.state.load(Ordering::Acquire) == INCOMPLETE
    }

    #[inline]
    pub fn check_alive(&self) -> Result<()> {
        match self.state.load(Ordering::Acquire) {
            _ if !self.process.is_current() => Err(Error::Forked),
            0 => Ok(()),
            INCOMPLETE => Err(Error::CatchingUp),
            _ => Err(self.no_such_collection()),
        }
    }

    #[cold]
    fn no_such_collection(&self) -> Error {
        Error::NoSuchCollection(self.name())
    }

    /// Puts the collection's name into an error from a shard that has forgotten it.
    pub fn named(&self, error: Error) -> Error {
        match error {
            Error::NoSuchCollection(_) => self.no_such_collection(),
            other => other,
        }
    }

    #[inline(always)]
    pub fn check_key(&self, key: &[u8]) -> Result<()> {
        let (least, most) = match self.shape {
            Shape::Fixed { key_bytes, .. } => (key_bytes.into(), key_bytes.into()),
            Shape::Variable => (1, KEY_BYTES_MAX),
        };
        if (least..=most).contains(&key.len()) {
            return Ok(());
        }
        Err(self.wrong_size("key", key.len(), least, most))
    }

    #[inline(always)]
    pub fn check_value(&self, stored: &[u8]) -> Result<()> {
        let (least, most) = match self.shape {
            Shape::Fixed { value_bytes, .. } => (value_bytes.into(), value_bytes.into()),
            Shape::Variable => (self.deadline_bytes(), VALUE_BYTES_MAX + self.deadline_bytes()),
        };
        if (least..=most).contains(&stored.len()) {
            return Ok(());
        }
        let [given, least, most] =
            [stored.len(), least, most].map(|it| it.saturating_sub(self.deadline_bytes()));
        Err(self.wrong_size("value", given, least, most))
    }

    #[cold]
    pub fn wrong_size(&self, what: &str, given: usize, least: usize, most: usize) -> Error {
        let allowed = if least == most { format!("{most}") } else { format!("{least} to {most}") };
        let name = self.name();
        Error::Invalid(format!(
            "a {what} of collection {name:?} takes {allowed} bytes, not {given}"
        ))
    }
}

/// Like [`CollectionState::named`], for a request on several collections.
fn name_dropped<'a>(
    mut collections: impl Iterator<Item = &'a RawCollection>,
    error: Error,
) -> Error {
    match collections.find(|raw| raw.entry.is_dropped()) {
        Some(dropped) => dropped.entry.named(error),
        None => error,
    }
}

impl RawCollection {
    #[inline(always)]
    pub fn port(&self, shard: ShardId) -> &Port {
        &self.entry.partitions[shard.index()].port
    }

    /// Checks `key`, and says which shard the op is for.
    #[inline(always)]
    pub fn op<'a>(
        &self,
        verb: Verb,
        key: &'a [u8],
        value: Stored<'a>,
    ) -> Result<(ShardId, Op<'a>)> {
        self.entry.check_key(key)?;
        let op = Op { verb, collection: self.entry.id, hash: self.core.seed.hash(key), key, value };
        Ok((self.entry.router.shard_of(key), op))
    }
}
