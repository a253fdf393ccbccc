//! The writes that every kind of collection has.

use std::borrow::Borrow;

use super::{Collection, Key, Order, Value};
use crate::error::Result;
use crate::format::deadline::ANY_DEADLINE;
use crate::ids::Time;
use crate::link::ops::Verb;
use crate::link::request::WriteMode;
use crate::link::wait::block_on;

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Collection<K, V, O> {
    /// Sets the key's value. In an [expiring](crate::CollectionOptions::expiring) collection it then has
    /// no deadline, even if it had one.
    #[inline]
    pub fn put(&self, key: &K, value: &V) -> Result<()> {
        block_on(self.put_async(key, value))
    }

    /// See [`put`](Self::put).
    #[inline]
    pub async fn put_async(&self, key: &K, value: &V) -> Result<()> {
        let value = self.encode(value, Time::NEVER)?;
        self.raw.write(key.encode_key().as_ref(), Some(&value), WriteMode::Each).await.map(drop)
    }

    /// Sets many values, and waits once. If a key comes twice, the later value wins.
    ///
    /// This is not atomic: a reader, a crash or an error may find only some of them done. For
    /// that, use a [`Batch`](crate::Batch). Memory stays bounded however many there are.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// let squares: pinslot::FixedMap<u64, u64> = engine.fixed_map("squares")?;
    /// squares.put_many((0..10_000).map(|n| (n, n * n)))?;
    /// assert_eq!(squares.get_many([3, 10_000])?, [Some(9), None]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn put_many(
        &self,
        pairs: impl IntoIterator<Item = (impl Borrow<K>, impl Borrow<V>)>,
    ) -> Result<()> {
        block_on(self.put_many_async(pairs))
    }

    /// See [`put_many`](Self::put_many).
    // Here and in `get_many_async`, the iterator has a type parameter of its own. The compiler
    // cannot otherwise prove the future `Send` if the iterator has a closure that takes a
    // reference.
    pub async fn put_many_async(
        &self,
        pairs: impl IntoIterator<IntoIter = impl Iterator<Item = (impl Borrow<K>, impl Borrow<V>)>>,
    ) -> Result<()> {
        let pairs = pairs.into_iter();
        let (mut bulk, mut outcome) = (self.raw.bulk(pairs.size_hint().0)?, Ok(()));
        for (key, value) in pairs {
            let key = key.borrow().encode_key();
            let value = match self.encode(value.borrow(), Time::NEVER) {
                Ok(value) => value,
                Err(error) => return bulk.finish(Err(error)).await,
            };
            outcome = match bulk.try_add(Verb::Put, key.as_ref(), &value) {
                Ok(true) => continue,
                Ok(false) => bulk.add(Verb::Put, key.as_ref(), &value).await,
                Err(error) => Err(error),
            };
            if outcome.is_err() {
                break;
            }
        }
        bulk.finish(outcome).await
    }

    /// Removes the key, if it is there.
    pub fn delete(&self, key: &K) -> Result<()> {
        block_on(self.delete_async(key))
    }

    /// See [`delete`](Self::delete).
    pub async fn delete_async(&self, key: &K) -> Result<()> {
        self.raw.write(key.encode_key().as_ref(), None, WriteMode::Each).await.map(drop)
    }

    /// Sets the key's value only if it has none, and says whether it did.
    pub fn insert(&self, key: &K, value: &V) -> Result<bool> {
        self.compare_and_swap(key, None, Some(value))
    }

    /// See [`insert`](Self::insert).
    pub async fn insert_async(&self, key: &K, value: &V) -> Result<bool> {
        self.compare_and_swap_async(key, None, Some(value)).await
    }

    /// Sets the key's value, and returns the one before. If that is a large value and cannot be
    /// read, the error comes after the write is done.
    pub fn swap(&self, key: &K, value: &V) -> Result<Option<V::Owned>> {
        block_on(self.swap_async(key, value))
    }

    /// See [`swap`](Self::swap).
    pub async fn swap_async(&self, key: &K, value: &V) -> Result<Option<V::Owned>> {
        let value = self.encode(value, Time::NEVER)?;
        self.decode(self.raw.write(key.encode_key().as_ref(), Some(&value), WriteMode::Swap).await?)
    }

    /// Removes the key, and returns its value. As with [`swap`](Self::swap), an error in reading a
    /// large value comes after the key is gone.
    pub fn take(&self, key: &K) -> Result<Option<V::Owned>> {
        block_on(self.take_async(key))
    }

    /// See [`take`](Self::take).
    pub async fn take_async(&self, key: &K) -> Result<Option<V::Owned>> {
        self.decode(self.raw.write(key.encode_key().as_ref(), None, WriteMode::Swap).await?)
    }

    /// Sets the key to `new` if it is now `expected`, byte for byte, and says whether it did.
    /// `None` stands for no value on either side.
    pub fn compare_and_swap(&self, key: &K, expected: Option<&V>, new: Option<&V>) -> Result<bool> {
        block_on(self.compare_and_swap_async(key, expected, new))
    }

    /// See [`compare_and_swap`](Self::compare_and_swap).
    pub async fn compare_and_swap_async(
        &self,
        key: &K,
        expected: Option<&V>,
        new: Option<&V>,
    ) -> Result<bool> {
        let expected = self.encode_optional(expected, ANY_DEADLINE)?;
        let new = self.encode_optional(new, Time::NEVER)?;
        self.raw
            .compare_and_swap(key.encode_key().as_ref(), expected.as_deref(), new.as_deref())
            .await
    }

    /// Replaces the key's value with what `change` makes of it, and returns that. `None` stands
    /// for no value on either side.
    ///
    /// This is a [transaction](crate::Engine::transact) on one key, so it stays fast however many
    /// callers want that key. `change` is its closure: it runs on the calling thread, may run more
    /// than once, and may be shown a value that is not durable yet. Unlike other writes, it keeps
    /// the deadline of an entry that has one.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// let visits: pinslot::FixedMap<u32, u64> = engine.fixed_map("visits")?;
    /// let count = |old: Option<&u64>| Some(old.unwrap_or(&0) + 1);
    /// assert_eq!(visits.update(&7, count)?, Some(1));
    /// assert_eq!(visits.update(&7, count)?, Some(2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn update(
        &self,
        key: &K,
        mut change: impl FnMut(Option<&V>) -> Option<V::Owned>,
    ) -> Result<Option<V::Owned>> {
        self.engine.transact(|tx| tx.update(self, key, &mut change))
    }

    /// See [`update`](Self::update).
    pub async fn update_async(
        &self,
        key: &K,
        mut change: impl FnMut(Option<&V>) -> Option<V::Owned>,
    ) -> Result<Option<V::Owned>> {
        self.engine.transact_async(|tx| tx.update(self, key, &mut change)).await
    }
}
