//! Entries that expire: setting, reading and changing the time that they have left.

use std::borrow::Cow;
use std::time::Duration;

use super::{Batch, Collection, Key, Order, Snapshot, Transaction, Value};
use crate::error::Result;
use crate::link::request::WriteMode;
use crate::link::wait::block_on;

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Collection<K, V, O> {
    /// Sets the key's value, and has it expire after `time_left`. [`Duration::MAX`] means never. The
    /// collection has to be [expiring](crate::CollectionOptions::expiring), which says what that means.
    pub fn put_for(&self, key: &K, value: &V, time_left: Duration) -> Result<()> {
        block_on(self.put_for_async(key, value, time_left))
    }

    /// See [`put_for`](Self::put_for).
    pub async fn put_for_async(&self, key: &K, value: &V, time_left: Duration) -> Result<()> {
        let value = self.encode_for(value, time_left)?;
        self.raw.write(key.encode_key().as_ref(), Some(&value), WriteMode::Each).await.map(drop)
    }

    /// Like [`put_for`](Self::put_for), but only if the key has no value. Says whether it had none.
    ///
    /// ```
    /// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
    /// let options = pinslot::CollectionOptions::default().expiring();
    /// let leases: pinslot::Map<str, str> = engine.collection("leases", options)?;
    /// let term = std::time::Duration::from_secs(30);
    /// assert!(leases.insert_for("billing", "worker-1", term)?);
    /// assert!(!leases.insert_for("billing", "worker-2", term)?);
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn insert_for(&self, key: &K, value: &V, time_left: Duration) -> Result<bool> {
        block_on(self.insert_for_async(key, value, time_left))
    }

    /// See [`insert_for`](Self::insert_for).
    pub async fn insert_for_async(&self, key: &K, value: &V, time_left: Duration) -> Result<bool> {
        let value = self.encode_for(value, time_left)?;
        self.raw.compare_and_swap(key.encode_key().as_ref(), None, Some(&value)).await
    }

    fn encode_for<'a>(&self, value: &'a V, time_left: Duration) -> Result<Cow<'a, [u8]>> {
        self.raw.check_expiring()?;
        self.encode(value, self.raw.core.clock().now().plus(time_left))
    }

    /// How long it is until the key expires: [`Duration::MAX`] if it never will, and `None` if it has
    /// no value.
    pub fn time_left(&self, key: &K) -> Result<Option<Duration>> {
        block_on(self.time_left_async(key))
    }

    /// See [`time_left`](Self::time_left).
    pub async fn time_left_async(&self, key: &K) -> Result<Option<Duration>> {
        self.raw.time_left(key.encode_key().as_ref(), None).await
    }

    /// Has the key expire after `time_left` from now, and says whether it had a value. This is a write
    /// of the whole value, and hooks hear of it as one.
    pub fn set_time_left(&self, key: &K, time_left: Duration) -> Result<bool> {
        self.engine.transact(|tx| tx.set_time_left(self, key, time_left))
    }

    /// See [`set_time_left`](Self::set_time_left).
    pub async fn set_time_left_async(&self, key: &K, time_left: Duration) -> Result<bool> {
        self.engine.transact_async(|tx| tx.set_time_left(self, key, time_left)).await
    }
}

impl Batch {
    /// See [`Collection::put_for`]. All of a batch's times count from its first call of this, so
    /// entries with equal ones expire together.
    pub fn put_for<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &mut self,
        collection: &Collection<K, V, O>,
        key: &K,
        value: &V,
        time_left: Duration,
    ) -> &mut Self {
        if let Err(error) = collection.raw.check_expiring() {
            self.0.refuse(error);
            return self;
        }
        let deadline = self.0.time(&collection.raw).plus(time_left);
        self.put_until(collection, key, value, deadline)
    }
}

impl Transaction<'_> {
    /// See [`Collection::put_for`]. All of a transaction's times count from one moment in its run.
    pub fn put_for<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &mut self,
        of: &Collection<K, V, O>,
        key: &K,
        value: &V,
        time_left: Duration,
    ) -> Result<()> {
        let value = of.encode_own(value)?;
        self.0.borrow_mut().put_for(&of.raw, key.encode_key().as_ref(), &value, time_left)
    }

    /// See [`Collection::time_left`]. Giving the result to [`put_for`](Self::put_for) keeps the
    /// deadline exactly.
    pub fn time_left<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<Option<Duration>> {
        self.0.borrow_mut().time_left(&of.raw, key.encode_key().as_ref())
    }

    /// See [`Collection::set_time_left`].
    pub fn set_time_left<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &mut self,
        of: &Collection<K, V, O>,
        key: &K,
        time_left: Duration,
    ) -> Result<bool> {
        of.raw.check_expiring()?;
        let (key, mut attempt) = (key.encode_key(), self.0.borrow_mut());
        let stored = attempt.get(&of.raw, key.as_ref(), |bytes| Ok(bytes.into()), Ok)?;
        let Some(stored) = stored else { return Ok(false) };
        attempt
            .put_for(&of.raw, key.as_ref(), of.raw.entry.own_bytes(&stored), time_left)
            .map(|()| true)
    }
}

impl Snapshot {
    /// See [`Collection::time_left`]. It counts from the moment of the snapshot.
    pub fn time_left<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<Option<Duration>> {
        block_on(self.time_left_async(of, key))
    }

    /// See [`time_left`](Self::time_left).
    pub async fn time_left_async<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<Option<Duration>> {
        of.raw.time_left(key.encode_key().as_ref(), Some(self.changed(of)?)).await
    }
}
