//! Reads at a point in time.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use super::{Collection, Engine, Iter, Key, KeyRange, Order, Ordered, Prefix, Value};
use crate::client::view::SnapshotView;
use crate::error::Result;
use crate::link::changed::ChangedKeys;
use crate::link::wait::block_on;

/// The whole engine as it was at one moment, across shards and collections.
///
/// Time stands still in it too: it has the entries that had not expired by then.
///
/// Taking one copies nothing. While it or any of its scans lives, the engine keeps the old value of
/// each key that changes. If those outgrow
/// [`Config::snapshot_bytes_max`](crate::Config::snapshot_bytes_max), reads of the oldest snapshot
/// fail with [`SnapshotExpired`](crate::Error::SnapshotExpired); writers never notice. Reading a
/// collection of another engine is [`Invalid`](crate::Error::Invalid).
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// let prices: pinslot::FixedMap<u32, u64> = engine.fixed_map("prices")?;
/// prices.put(&1, &10)?;
/// let snapshot = engine.snapshot()?;
/// prices.put(&1, &11)?;
/// assert_eq!(snapshot.get(&prices, &1)?, Some(10));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Snapshot {
    pub(super) engine: Engine,
    pub(super) view: Arc<SnapshotView>,
}

impl Snapshot {
    pub(super) fn changed<K: ?Sized, V: ?Sized, O>(
        &self,
        of: &Collection<K, V, O>,
    ) -> Result<&Arc<ChangedKeys>> {
        self.engine.core().check_owns(&of.raw).map(|()| &self.view.changed)
    }

    /// See [`Collection::get`].
    pub fn get<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<Option<V::Owned>> {
        of.get_at(key, Some(self.changed(of)?))
    }

    /// See [`Collection::get`].
    pub async fn get_async<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<Option<V::Owned>> {
        of.get_at_async(key, Some(self.changed(of)?)).await
    }

    /// See [`Collection::get_many`].
    pub fn get_many<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        keys: impl IntoIterator<Item = impl Borrow<K>>,
    ) -> Result<Vec<Option<V::Owned>>> {
        block_on(self.get_many_async(of, keys))
    }

    /// See [`Collection::get_many`].
    pub async fn get_many_async<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        keys: impl IntoIterator<IntoIter = impl Iterator<Item = impl Borrow<K>>>,
    ) -> Result<Vec<Option<V::Owned>>> {
        of.get_many_at(keys, Some(self.changed(of)?)).await
    }

    /// See [`Collection::contains`].
    pub fn contains<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<bool> {
        block_on(self.contains_async(of, key))
    }

    /// See [`Collection::contains`].
    pub async fn contains_async<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<bool> {
        of.contains_at(key, Some(self.changed(of)?)).await
    }

    /// How many keys the collection had.
    pub fn len<K: ?Sized, V: ?Sized, O>(&self, of: &Collection<K, V, O>) -> Result<usize> {
        self.changed(of).map(|_| self.view.len(&of.raw))
    }

    /// See [`Collection::iter`].
    pub fn iter<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
    ) -> Iter<K, V, O> {
        Iter::all(of, Some(Arc::clone(&self.view))).unless(self.changed(of).map(drop))
    }

    /// See [`Collection::range`].
    pub fn range<K: Key + ?Sized, V: Value + ?Sized>(
        &self,
        of: &Collection<K, V, Ordered>,
        range: impl KeyRange<K>,
    ) -> Iter<K, V, Ordered> {
        Iter::range(of, Some(Arc::clone(&self.view)), range.encode_range())
            .unless(self.changed(of).map(drop))
    }

    /// See [`Collection::prefix`].
    pub fn prefix<K: Key + ?Sized, V: Value + ?Sized>(
        &self,
        of: &Collection<K, V, Ordered>,
        prefix: &(impl Prefix<K> + ?Sized),
    ) -> Iter<K, V, Ordered> {
        Iter::prefix(of, Some(Arc::clone(&self.view)), &prefix.encode_prefix())
            .unless(self.changed(of).map(drop))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot")
            .field("expired", &self.view.changed.is_expired())
            .finish_non_exhaustive()
    }
}
