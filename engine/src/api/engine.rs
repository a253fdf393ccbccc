//! The engine handle: opening, collections, batches, snapshots and closing.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::{
    Batch, BytesMap, BytesTree, Collection, CollectionInfo, CollectionOptions, FixedMap, FixedTree,
    Key, Order, Snapshot, Value,
};
use crate::client::open::OpenMode;
use crate::client::running::Running;
use crate::client::{Core, RawCollection};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::link::wait::{block_on, unblock};
use crate::stats::Stats;

/// An open store: a directory, and a thread for each of its shards.
///
/// Handles are cheap to clone and can be shared between threads. The engine closes when
/// [`close`](Self::close) is called, or when the last handle on it, on one of its collections or
/// on a snapshot is dropped. That blocks, so async code should call
/// [`close_async`](Self::close_async) first. If a waker drops it on one of the engine's own
/// threads, the engine closes in the background.
///
/// ```
/// use pinslot::{Config, Engine, FixedMap};
///
/// # let dir = tempfile::tempdir()?;
/// let engine = Engine::open(&dir, Config::default())?;
/// let scores: FixedMap<u32, u64> = engine.fixed_map("scores")?;
/// std::thread::scope(|scope| {
///     for player in 0..8 {
///         let scores = &scores;
///         // Writes that overlap share a sync.
///         scope.spawn(move || scores.put(&player, &0).unwrap());
///     }
/// });
/// engine.close()?;
///
/// let engine = Engine::open(&dir, Config::default())?;
/// assert_eq!(engine.fixed_map::<u32, u64>("scores")?.len(), 8);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Engine {
    pub(crate) running: Arc<Running>,
}

impl Engine {
    /// Opens the store in `directory`, creating it if the directory is empty or absent.
    ///
    /// This reads all the data once, to check it and to build the indexes, and after a crash it
    /// replays the journal.
    ///
    /// # Errors
    ///
    /// - [`Invalid`](Error::Invalid): a setting in `config` is out of range.
    /// - [`NotAStore`](Error::NotAStore): the directory holds something else, or holds nothing and
    ///   `config` forbids creating a store.
    /// - [`Locked`](Error::Locked): another engine still has it open after two seconds.
    /// - [`NewerFormat`](Error::NewerFormat): a later release wrote it.
    /// - [`Damaged`](Error::Damaged): a file fails its checks. See [`salvage`](Self::salvage).
    /// - [`OutOfMemory`](Error::OutOfMemory): the indexes exceed [`Config::index_bytes_max`].
    /// - [`Io`](Error::Io) or [`DiskFull`](Error::DiskFull): the operating system refused
    ///   something.
    ///
    /// The first four change nothing.
    pub fn open(directory: impl AsRef<Path>, config: Config) -> Result<Self> {
        let (running, _) = Running::start(directory.as_ref(), config, OpenMode::Use)?;
        Ok(Self { running: Arc::new(running) })
    }

    /// See [`open`](Self::open).
    pub async fn open_async(directory: impl AsRef<Path>, config: Config) -> Result<Self> {
        let directory = directory.as_ref().to_owned();
        unblock(move || Self::open(directory, config)).await
    }

    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.running.core
    }

    /// Runs blocking work on another thread. That has no handle, which would outlive a dropped
    /// future and keep the drop of the caller's last handle from closing the engine.
    pub(super) async fn unblock<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Core>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let core = Arc::clone(self.core());
        unblock(move || work(&core)).await
    }

    /// Opens or creates a [`FixedMap`], as [`collection`](Self::collection) does by default.
    pub fn fixed_map<K: Key<Owned = K>, V: Value<Owned = V>>(
        &self,
        name: &str,
    ) -> Result<FixedMap<K, V>> {
        self.collection(name, CollectionOptions::default())
    }

    /// Opens or creates a [`FixedTree`], as [`collection`](Self::collection) does by default.
    pub fn fixed_tree<K: Key<Owned = K>, V: Value<Owned = V>>(
        &self,
        name: &str,
    ) -> Result<FixedTree<K, V>> {
        self.collection(name, CollectionOptions::default())
    }

    /// Opens or creates a [`BytesMap`], as [`collection`](Self::collection) does by default.
    pub fn bytes_map(&self, name: &str) -> Result<BytesMap> {
        self.collection(name, CollectionOptions::default())
    }

    /// Opens or creates a [`BytesTree`], as [`collection`](Self::collection) does by default.
    pub fn bytes_tree(&self, name: &str) -> Result<BytesTree> {
        self.collection(name, CollectionOptions::default())
    }

    /// Opens or creates a collection of any kind, with options.
    ///
    /// A name takes 1 to 255 bytes, and a store holds up to 4,096 collections, each with one or two
    /// open files for every shard.
    ///
    /// # Errors
    ///
    /// - [`WrongType`](Error::WrongType): it exists as another kind, with other types, or with
    ///   other `prefix_bits` than `options` sets.
    /// - [`NoSuchCollection`](Error::NoSuchCollection): it does not exist, and the engine is
    ///   read-only or a follower.
    /// - [`Invalid`](Error::Invalid): the name, a size or an option is beyond its limit.
    ///
    /// # Example
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// use pinslot::{CollectionOptions, FixedTree};
    ///
    /// // All of a customer's orders live on one shard.
    /// let by_customer = CollectionOptions::default().prefix_bits(32);
    /// let orders: FixedTree<(u32, u64), u64> = engine.collection("orders", by_customer)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn collection<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        name: &str,
        options: CollectionOptions,
    ) -> Result<Collection<K, V, O>> {
        let info = CollectionInfo::of::<K, V, O>(name, &options);
        Ok(Collection::new(self, open_raw(self.core(), info, options.sets_routing())?))
    }

    /// See [`collection`](Self::collection). This is how async code opens every kind.
    pub async fn collection_async<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        name: &str,
        options: CollectionOptions,
    ) -> Result<Collection<K, V, O>> {
        let info = CollectionInfo::of::<K, V, O>(name, &options);
        let raw = self.unblock(move |core| open_raw(core, info, options.sets_routing())).await?;
        Ok(Collection::new(self, raw))
    }

    /// Opens or creates the collection that `info` describes, for a tool that does not know its
    /// types. Keys and values are given and returned as they are stored: see [`Key`] and
    /// [`Value`]. Any collection opens as a [`BytesMap`], and a tree also as a [`BytesTree`].
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// engine.fixed_map::<u16, u16>("ports")?.put(&0x0102, &0x0304)?;
    /// for info in engine.collections()? {
    ///     let stored: pinslot::BytesMap = engine.untyped(&info)?;
    ///     assert_eq!(stored.get(&[1, 2])?.unwrap(), [4, 3]);
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn untyped<O: Order>(&self, info: &CollectionInfo) -> Result<Collection<[u8], [u8], O>> {
        if O::IS_ORDERED && !info.ordered {
            let (name, stored) = (info.name.clone(), info.to_string());
            return Err(Error::WrongType { name, stored, requested: "tree".into() });
        }
        Ok(Collection::new(self, open_raw(self.core(), info.clone(), true)?))
    }

    /// The collections, in order of name.
    pub fn collections(&self) -> Result<Vec<CollectionInfo>> {
        list(self.core())
    }

    /// See [`collections`](Self::collections).
    pub async fn collections_async(&self) -> Result<Vec<CollectionInfo>> {
        self.unblock(list).await
    }

    /// Deletes a collection and all its data, durably. Its handles, and reads of it through
    /// snapshots, then fail with [`Error::NoSuchCollection`].
    ///
    /// After an I/O error the collection may be unusable, and the next open finds it whole or gone.
    pub fn drop_collection(&self, name: &str) -> Result<()> {
        self.core().drop_collection(name)
    }

    /// See [`drop_collection`](Self::drop_collection).
    pub async fn drop_collection_async(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.unblock(move |core| core.drop_collection(&name)).await
    }

    /// Applies all of `batch` or none of it, in one round of syncs. [`Batch`] has an example.
    ///
    /// # Errors
    ///
    /// - [`ConditionFailed`](Error::ConditionFailed): a [`Batch::require`] does not hold.
    /// - [`Invalid`](Error::Invalid): the batch is too large, has a key or a value of a bad size,
    ///   or names a collection of another engine.
    ///
    /// It can also fail as [any write](Collection#errors) can.
    pub fn commit(&self, batch: Batch) -> Result<()> {
        block_on(self.commit_async(batch))
    }

    /// See [`commit`](Self::commit).
    pub async fn commit_async(&self, batch: Batch) -> Result<()> {
        batch.0.commit(self.core()).await
    }

    /// A view of all collections that holds every write that has returned, and that does not
    /// change.
    pub fn snapshot(&self) -> Result<Snapshot> {
        block_on(self.snapshot_async())
    }

    /// See [`snapshot`](Self::snapshot).
    pub async fn snapshot_async(&self) -> Result<Snapshot> {
        Ok(Snapshot { view: Arc::new(self.core().snapshot().await?), engine: self.clone() })
    }

    /// Waits until every write that has returned is durable. Only
    /// [`Durability::Batched`](crate::Durability::Batched) needs this.
    pub fn flush(&self) -> Result<()> {
        block_on(self.flush_async())
    }

    /// See [`flush`](Self::flush).
    pub async fn flush_async(&self) -> Result<()> {
        self.core().flush().await
    }

    /// Each shard's counters and health. This never waits for a shard, and works after `close`.
    #[must_use]
    pub fn stats(&self) -> Stats {
        Stats { shards: self.core().ports().iter().map(|port| port.stats()).collect() }
    }

    /// Makes all accepted writes durable, takes a last checkpoint, stops the threads and unlocks
    /// the directory. From then on every call that can fail returns [`Error::Closed`].
    ///
    /// It waits until every [hook](Collection::hook) has seen every write that has returned, but
    /// for one that is making this call. Meanwhile only hooks can write.
    ///
    /// Dropping the last handle does the same, but can only log an error. Closing again returns
    /// what the first call did.
    pub fn close(&self) -> Result<()> {
        self.running.close()
    }

    /// See [`close`](Self::close). Once the future has been polled, dropping it does not stop that.
    pub async fn close_async(&self) -> Result<()> {
        unblock(self.running.closer()).await
    }
}

fn open_raw(
    core: &Arc<Core>,
    info: CollectionInfo,
    routing_matters: bool,
) -> Result<RawCollection> {
    let raw = core.open_collection(&info.to_schema()?)?;
    info.check_against(&raw.entry.schema, routing_matters).map(|()| raw)
}

fn list(core: &Arc<Core>) -> Result<Vec<CollectionInfo>> {
    let collections = core.collections()?;
    let schemas = collections.iter().map(|raw| &*raw.entry.schema);
    Ok(schemas.filter(|schema| !schema.is_hidden()).map(CollectionInfo::from_schema).collect())
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let core = self.core();
        f.debug_struct("Engine")
            .field("path", &core.path)
            .field("shards", &core.ports().len())
            .finish()
    }
}
