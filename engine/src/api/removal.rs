//! Removing many entries in one call.

use std::borrow::Borrow;

use super::{Collection, Key, KeyRange, Order, Ordered, Value};
use crate::error::Result;
use crate::link::key_interval::KeyInterval;
use crate::link::ops::Verb;
use crate::link::wait::block_on;

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Collection<K, V, O> {
    /// Removes those of `keys` that are there, and waits once. Like [`put_many`](Self::put_many), this
    /// is not atomic, and its memory stays bounded.
    ///
    /// ```
    /// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
    /// let carts: pinslot::FixedMap<u32, u64> = engine.fixed_map("carts")?;
    /// carts.put_many([(1, 10), (2, 20), (3, 30)])?;
    /// carts.delete_many([1, 3, 5])?;
    /// assert_eq!(carts.len(), 1);
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn delete_many(&self, keys: impl IntoIterator<Item = impl Borrow<K>>) -> Result<()> {
        block_on(self.delete_many_async(keys))
    }

    /// See [`delete_many`](Self::delete_many).
    pub async fn delete_many_async(
        &self,
        keys: impl IntoIterator<IntoIter = impl Iterator<Item = impl Borrow<K>>>,
    ) -> Result<()> {
        let keys = keys.into_iter();
        let (mut bulk, mut outcome) = (self.raw.bulk(keys.size_hint().0)?, Ok(()));
        for key in keys {
            let key = key.borrow().encode_key();
            outcome = bulk.add(Verb::Delete, key.as_ref(), &[]).await;
            if outcome.is_err() {
                break;
            }
        }
        bulk.finish(outcome).await
    }

    /// Removes every entry, in one atomic write that takes no time for each.
    ///
    /// Handles stay valid. Snapshots go on showing the old entries, which do not count towards their
    /// limit: the old indexes and disk space are kept until no snapshot or hook needs them. A hook hears
    /// of each entry, unless the collection is dropped, or the hook closes the engine, before it gets there.
    ///
    /// The first clear moves the store to [format 2](crate#compatibility).
    ///
    /// ```
    /// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
    /// let cache: pinslot::FixedMap<u32, u64> = engine.fixed_map("cache")?;
    /// cache.put_many((0..1000).map(|key| (key, 0)))?;
    /// let before = engine.snapshot()?;
    /// cache.clear()?;
    /// assert_eq!((cache.len(), before.len(&cache)?), (0, 1000));
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn clear(&self) -> Result<()> {
        self.raw.check_writable()?;
        self.raw.core.upgrade()?;
        block_on(self.raw.clear())
    }

    /// See [`clear`](Self::clear).
    pub async fn clear_async(&self) -> Result<()> {
        self.raw.check_writable()?;
        if !self.raw.core.is_upgraded() {
            self.engine.unblock(|core| core.upgrade()).await?;
        }
        self.raw.clear().await
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> Collection<K, V, Ordered> {
    /// Removes the entries whose keys are in `range`, however many, in bounded memory.
    ///
    /// This is not atomic: a reader, a crash or an error may find only some of them gone, and a key that
    /// is written meanwhile may or may not stay.
    ///
    /// ```
    /// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
    /// let events: pinslot::FixedTree<(u32, u64), u8> = engine.fixed_tree("events")?;
    /// events.put_many((0..100).map(|time| ((7, time), 0)))?;
    /// events.delete_range((7, ..90))?;
    /// assert_eq!(events.first()?, Some(((7, 90), 0)));
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn delete_range(&self, range: impl KeyRange<K>) -> Result<()> {
        block_on(self.delete_range_async(range))
    }

    /// See [`delete_range`](Self::delete_range).
    pub async fn delete_range_async(&self, range: impl KeyRange<K>) -> Result<()> {
        self.raw.delete_range(KeyInterval::new(range.encode_range())).await
    }
}
