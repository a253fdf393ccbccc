//! Opening, listing, renaming and dropping collections.

use std::sync::Arc;

use super::{
    BytesMap, BytesTree, Collection, CollectionInfo, CollectionOptions, Engine, FixedMap,
    FixedTree, Key, Map, Order, Tree, Value,
};
use crate::client::{Core, RawCollection};
use crate::error::{Error, Result};

impl Engine {
    /// Opens or creates a [`Map`], as [`collection`](Self::collection) does by default.
    pub fn map<K: Key + ?Sized, V: Value + ?Sized>(&self, name: &str) -> Result<Map<K, V>> {
        self.collection(name, CollectionOptions::default())
    }

    /// Opens or creates a [`Tree`], as [`collection`](Self::collection) does by default.
    pub fn tree<K: Key + ?Sized, V: Value + ?Sized>(&self, name: &str) -> Result<Tree<K, V>> {
        self.collection(name, CollectionOptions::default())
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
    /// - [`WrongType`](Error::WrongType): it exists as another kind, with other types, or
    ///   otherwise than `options` says.
    /// - [`NoSuchCollection`](Error::NoSuchCollection): it does not exist, and `options` forbids
    ///   creating it, or the engine is read-only or a follower.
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
        let info = CollectionInfo::of::<K, V, O>(name, &options)?;
        Ok(Collection::new(self, open_raw(self.core(), info, &options)?))
    }

    /// See [`collection`](Self::collection). This is how async code opens every kind.
    pub async fn collection_async<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        name: &str,
        options: CollectionOptions,
    ) -> Result<Collection<K, V, O>> {
        let info = CollectionInfo::of::<K, V, O>(name, &options)?;
        let raw = self.unblock(move |core| open_raw(core, info, &options)).await?;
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
        let options = CollectionOptions::default().prefix_bits(info.prefix_bits);
        Ok(Collection::new(self, open_raw(self.core(), info.clone(), &options)?))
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

    /// Gives a collection another name, atomically and durably. Its handles, hooks and snapshots stay
    /// valid. This moves the store to [format 2](crate#compatibility).
    ///
    /// # Errors
    ///
    /// - [`NoSuchCollection`](Error::NoSuchCollection): there is no `from`.
    /// - [`CollectionExists`](Error::CollectionExists): there is a `to`.
    ///
    /// After an I/O error, the next open finds it under either name.
    pub fn rename_collection(&self, from: &str, to: &str) -> Result<()> {
        self.core().rename_collection(from, to, false)
    }

    /// See [`rename_collection`](Self::rename_collection).
    pub async fn rename_collection_async(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (from.to_owned(), to.to_owned());
        self.unblock(move |core| core.rename_collection(&from, &to, false)).await
    }

    /// Like [`rename_collection`](Self::rename_collection), but a collection that is called `to` is
    /// [dropped](Self::drop_collection) in the same step. Every write to `from` that has returned is
    /// durable first. So a crash leaves either both as they were, or all of `from` under its new name.
    ///
    /// After an I/O error it may have taken effect. If so, no collection opens until that has been saved.
    ///
    /// ```
    /// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
    /// let old: pinslot::FixedMap<u32, u32> = engine.fixed_map("totals")?;
    /// old.put(&1, &50)?;
    ///
    /// let new: pinslot::FixedMap<u32, u64> = engine.fixed_map("totals-wide")?;
    /// for entry in &old {
    ///     let (key, total) = entry?;
    ///     new.put(&key, &total.into())?;
    /// }
    /// engine.replace_collection("totals-wide", "totals")?;
    /// assert_eq!(engine.fixed_map::<u32, u64>("totals")?.get(&1)?, Some(50));
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn replace_collection(&self, from: &str, to: &str) -> Result<()> {
        self.core().rename_collection(from, to, true)
    }

    /// See [`replace_collection`](Self::replace_collection).
    pub async fn replace_collection_async(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (from.to_owned(), to.to_owned());
        self.unblock(move |core| core.rename_collection(&from, &to, true)).await
    }
}

fn open_raw(
    core: &Arc<Core>,
    info: CollectionInfo,
    options: &CollectionOptions,
) -> Result<RawCollection> {
    let raw = core.open_collection(&info.to_schema()?, options.may_create())?;
    let check = || info.check_against(&raw.entry.schema(), options.sets_routing());
    check()?;
    if !info.fields.is_empty() {
        core.record_fields(&raw.entry, info.fields.clone())?;
        // Another caller may have recorded its own first.
        check()?;
    }
    Ok(raw)
}

fn list(core: &Arc<Core>) -> Result<Vec<CollectionInfo>> {
    let schemas =
        core.with_catalog(|it| Ok(Vec::from_iter(it.entries.values().map(|it| it.schema()))))?;
    Ok(schemas
        .iter()
        .filter(|it| !it.is_hidden())
        .map(|it| CollectionInfo::from_schema(it))
        .collect())
}
