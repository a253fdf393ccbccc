//! The operations that only trees have.

use super::{Collection, Iter, Key, KeyRange, Ordered, Prefix, Value};
use crate::error::Result;

impl<K: Key + ?Sized, V: Value + ?Sized> Collection<K, V, Ordered> {
    /// The entries whose keys are in `range`, in key order from either end. A range that ends
    /// before it starts is empty.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// let squares: pinslot::FixedTree<u64, u64> = engine.fixed_tree("squares")?;
    /// squares.put_many((0..100).map(|n| (n, n * n)))?;
    /// let top: Vec<_> = squares.range(10..20).rev().take(2).collect::<Result<_, _>>()?;
    /// assert_eq!(top, [(19, 361), (18, 324)]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn range(&self, range: impl KeyRange<K>) -> Iter<K, V, Ordered> {
        Iter::range(self, None, range.encode_range())
    }

    /// The entries whose keys start with `prefix`, in key order from either end. If the prefix
    /// covers the collection's [`prefix_bits`](crate::CollectionOptions::prefix_bits), this
    /// touches only one shard.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// let orders: pinslot::FixedTree<(u32, u64), u8> = engine.fixed_tree("by_customer")?;
    /// orders.put_many([((7, 1), 0), ((7, 2), 0), ((8, 1), 0)])?;
    /// assert_eq!(orders.prefix(&7).count(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn prefix(&self, prefix: &(impl Prefix<K> + ?Sized)) -> Iter<K, V, Ordered> {
        Iter::prefix(self, None, &prefix.encode_prefix())
    }

    /// The entry with the lowest key.
    pub fn first(&self) -> Result<Option<(K::Owned, V::Owned)>> {
        self.iter().next().transpose()
    }

    /// See [`first`](Self::first).
    pub async fn first_async(&self) -> Result<Option<(K::Owned, V::Owned)>> {
        self.iter().next_async().await.transpose()
    }

    /// The entry with the highest key.
    pub fn last(&self) -> Result<Option<(K::Owned, V::Owned)>> {
        self.iter().next_back().transpose()
    }

    /// See [`last`](Self::last).
    pub async fn last_async(&self) -> Result<Option<(K::Owned, V::Owned)>> {
        self.iter().next_back_async().await.transpose()
    }
}
