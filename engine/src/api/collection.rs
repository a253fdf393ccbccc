//! The collection handle, and the reads that every kind of collection has.

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::{CollectionInfo, Engine, Iter, Key, Order, Value};
use crate::bytes::Bytes;
use crate::client::RawCollection;
#[cfg(doc)]
use crate::error::Error;
use crate::error::Result;
use crate::format::slot::{Shape, Stored};
use crate::link::changed::ChangedKeys;
use crate::link::ops::{Ops, Verb};
use crate::link::wait::block_on;
use crate::memory::pages::Touch;
use crate::memory::shared_table::Peek;

/// A handle on a named set of keys and values. It is usually known by one of its aliases:
/// [`Map`](super::Map), [`Tree`](super::Tree), [`FixedMap`](super::FixedMap), [`FixedTree`](super::FixedTree),
/// [`BytesMap`](super::BytesMap) and [`BytesTree`](super::BytesTree).
///
/// Handles are cheap to clone, can be shared between threads, and keep the engine open. Operations
/// on one key are linearizable. When a write counts as done depends on the
/// [`Durability`](crate::Durability).
///
/// Every method that can wait has an `_async` twin, which works on any executor and never blocks
/// it. Dropping such a future is safe: each write in it happens whole or not at all. If it happens,
/// that is before any later write to its key. Futures that are in flight together take effect in no
/// particular order.
///
/// # Errors
///
/// | any call | |
/// |---|---|
/// | [`Invalid`](Error::Invalid) | A key or a value is too long or does not fit its type, or a key is empty. |
/// | [`NoSuchCollection`](Error::NoSuchCollection) | The collection has been dropped. |
/// | [`Damaged`](Error::Damaged), [`Io`](Error::Io) | It needed data that cannot be read. |
/// | [`CatchingUp`](Error::CatchingUp) | The store is a follower with a partial copy. |
/// | [`Closed`](Error::Closed) | The engine has been closed. |
/// | [`Forked`](Error::Forked) | The engine belongs to this process's parent. |
///
/// | a write | |
/// |---|---|
/// | [`DiskFull`](Error::DiskFull) | Try again when there is space. |
/// | [`OutOfMemory`](Error::OutOfMemory) | The indexes have no room for another key. |
/// | [`ShardFailed`](Error::ShardFailed) | The store has to be reopened. |
/// | [`ReadOnly`](Error::ReadOnly), [`Following`](Error::Following) | The store takes no writes. |
///
/// # Example
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// let stock: pinslot::FixedMap<u32, u64> = engine.fixed_map("stock")?;
/// stock.put(&7, &100)?;
/// stock.update(&7, |count| count.map(|count| count - 1))?;
/// assert_eq!(stock.get(&7)?, Some(99));
/// assert!(!stock.insert(&7, &0)?);
/// assert_eq!(stock.take(&7)?, Some(99));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Collection<K: ?Sized, V: ?Sized, O> {
    pub(super) raw: RawCollection,
    pub(super) engine: Engine,
    types: PhantomData<fn(&K, &V, O)>,
}

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Collection<K, V, O> {
    pub(super) fn new(engine: &Engine, raw: RawCollection) -> Self {
        Self { raw, engine: engine.clone(), types: PhantomData }
    }

    /// What the store records about it.
    #[must_use]
    pub fn info(&self) -> CollectionInfo {
        CollectionInfo::from_schema(&self.raw.entry.schema())
    }

    /// The key's value. If that is in memory, this takes no lock and stays on the calling thread.
    #[inline(always)]
    pub fn get(&self, key: &K) -> Result<Option<V::Owned>> {
        if const { K::WIDTH.is_some() && V::WIDTH.is_some() }
            && !self.raw.entry.is_expiring
            && let Some(value) =
                self.raw.glance(self.shape(), key.encode_key().as_ref(), V::decode_value)
        {
            return Ok(Some(value));
        }
        self.get_at(key, None)
    }

    /// See [`get`](Self::get).
    pub async fn get_async(&self, key: &K) -> Result<Option<V::Owned>> {
        self.get_at_async(key, None).await
    }

    /// The values of `keys`, in their order. This is much faster than a loop of `get`, above all
    /// for data on disk. It is not a point in time; a [`Snapshot`](crate::Snapshot) is.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl Borrow<K>>,
    ) -> Result<Vec<Option<V::Owned>>> {
        block_on(self.get_many_async(keys))
    }

    /// See [`get_many`](Self::get_many).
    pub async fn get_many_async(
        &self,
        keys: impl IntoIterator<IntoIter = impl Iterator<Item = impl Borrow<K>>>,
    ) -> Result<Vec<Option<V::Owned>>> {
        self.get_many_at(keys, None).await
    }

    /// Whether the key has a value. A large one is not read.
    pub fn contains(&self, key: &K) -> Result<bool> {
        block_on(self.contains_async(key))
    }

    /// See [`contains`](Self::contains).
    pub async fn contains_async(&self, key: &K) -> Result<bool> {
        self.contains_at(key, None).await
    }

    /// How many keys there are. Under concurrent writes this adds up each shard's count at a
    /// slightly different moment. It is zero for a collection that has been dropped, on a
    /// follower with a partial copy, and in a forked child.
    #[must_use]
    pub fn len(&self) -> usize {
        block_on(self.len_async())
    }

    /// See [`len`](Self::len).
    pub async fn len_async(&self) -> usize {
        self.raw.len().await
    }

    /// Whether there are no keys.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// See [`is_empty`](Self::is_empty).
    pub async fn is_empty_async(&self) -> bool {
        self.len_async().await == 0
    }

    /// Every entry: in key order for a tree, and in no particular order for a map. [`Iter`] says
    /// what it sees of concurrent writes.
    pub fn iter(&self) -> Iter<K, V, O> {
        Iter::all(self, None)
    }
}

/// Reads of either the live collection or a snapshot.
impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Collection<K, V, O> {
    /// A constant if the types have fixed sizes, which lets a read be unrolled. Reads of an
    /// expiring collection, whose slots are wider, do not go by it.
    #[inline(always)]
    pub(super) fn shape(&self) -> Shape {
        let known = const {
            match (K::WIDTH, V::WIDTH) {
                (Some(key_bytes), Some(value_bytes)) => Shape::fixed(key_bytes, value_bytes),
                _ => None,
            }
        };
        known.unwrap_or_else(|| self.raw.entry.shape)
    }

    /// `None` means that the shard has to be asked.
    #[inline(always)]
    fn peek(&self, key: &[u8], snapshot: Option<&Arc<ChangedKeys>>) -> Option<Option<V::Owned>> {
        if K::WIDTH.is_none() || V::WIDTH.is_none() {
            self.raw.entry.check_key(key).ok()?;
        }
        let take = |value: Stored<'_>| self.raw.entry.try_decode::<V>(value.inline()?);
        match self.raw.peek(self.shape(), key, snapshot, Touch::Reference, take) {
            Peek::Found(value) => Some(Some(value)),
            Peek::Absent => Some(None),
            Peek::Unknown => None,
        }
    }

    #[inline(never)]
    pub(super) fn get_at(
        &self,
        key: &K,
        snapshot: Option<&Arc<ChangedKeys>>,
    ) -> Result<Option<V::Owned>> {
        match self.peek(key.encode_key().as_ref(), snapshot) {
            Some(value) => Ok(value),
            None => self.get_slowly(key, snapshot),
        }
    }

    #[cold]
    fn get_slowly(&self, key: &K, snapshot: Option<&Arc<ChangedKeys>>) -> Result<Option<V::Owned>> {
        block_on(self.get_at_async(key, snapshot))
    }

    pub(super) async fn get_at_async(
        &self,
        key: &K,
        snapshot: Option<&Arc<ChangedKeys>>,
    ) -> Result<Option<V::Owned>> {
        let key = key.encode_key();
        match self.peek(key.as_ref(), snapshot) {
            Some(value) => Ok(value),
            None => self.decode(self.raw.get(key.as_ref(), snapshot).await?),
        }
    }

    pub(super) async fn contains_at(
        &self,
        key: &K,
        snapshot: Option<&Arc<ChangedKeys>>,
    ) -> Result<bool> {
        Ok(self.raw.fetch(key.encode_key().as_ref(), snapshot).await?.is_some())
    }

    pub(super) async fn get_many_at(
        &self,
        keys: impl IntoIterator<IntoIter = impl Iterator<Item = impl Borrow<K>>>,
        snapshot: Option<&Arc<ChangedKeys>>,
    ) -> Result<Vec<Option<V::Owned>>> {
        let (mut ops, mut shards) = (Ops::default(), Vec::new());
        for key in keys {
            let key = key.borrow().encode_key();
            let (shard, op) = self.raw.op(Verb::Get, key.as_ref(), Stored::EMPTY)?;
            ops.push(op);
            shards.push(shard);
        }
        let entry = &*self.raw.entry;
        self.raw
            .get_many(
                (&ops, &shards),
                snapshot,
                |it| entry.try_decode::<V>(it),
                |it| entry.decode::<V>(it),
            )
            .await
    }

    pub(super) fn decode(&self, value: Option<Bytes>) -> Result<Option<V::Owned>> {
        value.map(|value| self.raw.entry.decode::<V>(value)).transpose()
    }
}

impl<K: ?Sized, V: ?Sized, O> Clone for Collection<K, V, O> {
    fn clone(&self) -> Self {
        Self { raw: self.raw.clone(), engine: self.engine.clone(), types: PhantomData }
    }
}

impl<K: ?Sized, V: ?Sized, O> fmt::Debug for Collection<K, V, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Collection").field(&self.raw.entry.name()).finish()
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> IntoIterator for &Collection<K, V, O> {
    type Item = Result<(K::Owned, V::Owned)>;
    type IntoIter = Iter<K, V, O>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
