//! The engine handle: opening, collections, batches, snapshots and closing.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::{
    Batch, BytesMap, BytesTree, Collection, CollectionInfo, CollectionOptions, FixedMap, FixedTree,
    Key, Order, Snapshot, Value,
};
use crate::client::Core;
use crate::client::open::{Purpose, Running};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::link::wait::{block_on, unblock};
use crate::stats::Stats;

/// An open store: a directory, and a thread for each of its shards.
///
/// Handles are cheap to clone and can be shared between threads. The engine closes when
/// [`close`](Self::close) is called, or when the last handle on it, on one of its collections or
/// on a snapshot is dropped. That blocks, so async code should call
/// [`close_async`](Self::close_async) first.
#[derive(Clone)]
pub struct Engine {
    pub(crate) running: Arc<Running>,
}

impl Engine {
    /// Opens the store in `directory`, creating it if the directory is empty or absent.
    ///
    /// This reads all the data once, to check it and to build the indexes, and after a crash it
    /// replays the journal. A bad `config`, a directory with other contents, or a store in a newer
    /// format is an error that changes nothing.
    pub fn open(directory: impl AsRef<Path>, config: Config) -> Result<Self> {
        let (running, _) = Running::start(directory.as_ref(), config, Purpose::Use)?;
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

    /// Runs blocking work on another thread.
    pub(super) async fn unblock<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let engine = self.clone();
        unblock(move || work(&engine)).await
    }

    /// Opens or creates a map with keys and values of fixed sizes.
    pub fn fixed_map<K: Key<Owned = K>, V: Value<Owned = V>>(
        &self,
        name: &str,
    ) -> Result<FixedMap<K, V>> {
        self.collection(name, CollectionOptions::default())
    }

    /// Opens or creates a tree with keys and values of fixed sizes.
    pub fn fixed_tree<K: Key<Owned = K>, V: Value<Owned = V>>(
        &self,
        name: &str,
    ) -> Result<FixedTree<K, V>> {
        self.collection(name, CollectionOptions::default())
    }

    /// Opens or creates a map of byte strings.
    pub fn bytes_map(&self, name: &str) -> Result<BytesMap> {
        self.collection(name, CollectionOptions::default())
    }

    /// Opens or creates a tree of byte strings.
    pub fn bytes_tree(&self, name: &str) -> Result<BytesTree> {
        self.collection(name, CollectionOptions::default())
    }

    /// Opens or creates a collection of any kind, with options.
    ///
    /// A name takes 1 to 255 bytes, and a store holds up to 4,096 collections, each with one or two
    /// open files for every shard. Opening one as another kind, or with other types, fails with
    /// [`Error::WrongType`].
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
        self.open_as(CollectionInfo::of::<K, V, O>(name, &options), options.sets_routing())
    }

    /// See [`collection`](Self::collection).
    pub async fn collection_async<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        name: &str,
        options: CollectionOptions,
    ) -> Result<Collection<K, V, O>> {
        let name = name.to_owned();
        self.unblock(move |engine| engine.collection(&name, options)).await
    }

    /// Opens or creates the collection that `info` describes, for a tool that does not know its
    /// types. Keys and values are given and returned as they are stored: see [`Key`] and
    /// [`Value`]. Any collection opens as a [`BytesMap`], and a tree also as a [`BytesTree`].
    pub fn untyped<O: Order>(&self, info: &CollectionInfo) -> Result<Collection<[u8], [u8], O>> {
        if O::IS_ORDERED && !info.ordered {
            let (name, stored) = (info.name.clone(), info.to_string());
            return Err(Error::WrongType { name, stored, requested: "tree".into() });
        }
        self.open_as(info.clone(), true)
    }

    fn open_as<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        info: CollectionInfo,
        routing_matters: bool,
    ) -> Result<Collection<K, V, O>> {
        let raw = self.core().open_collection(&info.to_schema()?)?;
        info.check_against(&raw.entry.schema, routing_matters)?;
        Ok(Collection::new(self, raw))
    }

    /// The collections, in order of name.
    pub fn collections(&self) -> Result<Vec<CollectionInfo>> {
        let collections = self.core().collections()?;
        let schemas = collections.iter().map(|raw| &*raw.entry.schema);
        Ok(schemas.filter(|schema| !schema.is_hidden()).map(CollectionInfo::from_schema).collect())
    }

    /// See [`collections`](Self::collections).
    pub async fn collections_async(&self) -> Result<Vec<CollectionInfo>> {
        self.unblock(Self::collections).await
    }

    /// Deletes a collection and all its data, durably. Its handles, and reads of it through
    /// snapshots, then fail with [`Error::NoSuchCollection`].
    ///
    /// After an I/O error the collection is unusable, and the next open finds it whole or gone.
    pub fn drop_collection(&self, name: &str) -> Result<()> {
        self.core().drop_collection(name)
    }

    /// See [`drop_collection`](Self::drop_collection).
    pub async fn drop_collection_async(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.unblock(move |engine| engine.drop_collection(&name)).await
    }

    /// Applies all of `batch` or none of it, in one round of syncs.
    pub fn commit(&self, batch: Batch) -> Result<()> {
        block_on(self.commit_async(batch))
    }

    /// See [`commit`](Self::commit).
    pub async fn commit_async(&self, batch: Batch) -> Result<()> {
        batch.0.commit(self.core()).await
    }

    /// A view of all collections that holds every write that has returned, and that does not change.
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
    pub fn stats(&self) -> Stats {
        Stats { shards: self.core().ports().iter().map(|port| port.stats()).collect() }
    }

    /// Makes all accepted writes durable, takes a last checkpoint, stops the threads and unlocks
    /// the directory. From then on every handle fails with [`Error::Closed`].
    ///
    /// Dropping the last handle does the same, but can only log an error.
    pub fn close(&self) -> Result<()> {
        self.running.close()
    }

    /// See [`close`](Self::close).
    pub async fn close_async(&self) -> Result<()> {
        self.unblock(Self::close).await
    }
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
