//! What a transaction's closure reads and writes through.

use std::borrow::Borrow;
use std::cell::RefCell;
use std::fmt;
use std::iter::FusedIterator;
use std::time::Duration;

use super::{Collection, Key, KeyRange, Order, Ordered, Prefix, Value};
use crate::client::transaction::{Attempt, TransactionScan};
use crate::error::Result;
use crate::ids::Time;
use crate::memory::ordered::{Direction, KeyBytes};

/// The reads and writes of one transaction, on any collections of its engine. See
/// [`Engine::transact`](crate::Engine::transact).
///
/// Reads see the transaction's own writes, over a state that other writes have left whole.
///
/// # Errors
///
/// Pass every error on, with `?`. Any method can fail as [a collection's](Collection#errors) can, and
/// in two more ways:
///
/// - [`Restart`](crate::Error::Restart): the closure has to return, and will be run again.
/// - [`Invalid`](crate::Error::Invalid): the collection belongs to another engine, or the
///   transaction is too large.
///
/// # Limits
///
/// | | at most | counted as |
/// |---|---|---|
/// | writes | 8 MiB | in a [`Batch`](crate::Batch), and once for each key |
/// | reads | 64 MiB | 192 bytes plus the key and the value for each key, and 4 KiB for each scan |
/// | values over 30 KiB, read or written | 256 MiB | their size |
///
/// A transaction that goes over one of these limits, or meets an error in reading from the disk, fails with that
/// error even if its closure ignores it. It also fails if, in 100 runs in a row, an entry that it has
/// read expires before it can commit.
pub struct Transaction<'t>(pub(super) &'t RefCell<Attempt>);

impl Transaction<'_> {
    /// The key's value.
    #[inline]
    pub fn get<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<Option<V::Owned>> {
        let entry = &*of.raw.entry;
        let take =
            |it: &[u8]| entry.try_decode::<V>(it).map_or_else(|| entry.decode::<V>(it.into()), Ok);
        self.0
            .borrow_mut()
            .get(&of.raw, key.encode_key().as_ref(), take, |it| entry.decode::<V>(it))
    }

    /// Whether the key has a value. A large one is not read.
    #[inline]
    pub fn contains<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<bool> {
        self.0.borrow_mut().contains(&of.raw, key.encode_key().as_ref())
    }

    /// Sets the key's value, which does not expire.
    #[inline]
    pub fn put<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &mut self,
        of: &Collection<K, V, O>,
        key: &K,
        value: &V,
    ) -> Result<()> {
        self.0.borrow_mut().write(
            &of.raw,
            key.encode_key().as_ref(),
            Some(&of.encode(value, Time::NEVER)?),
        )
    }

    /// Replaces the key's value with what `change` makes of it, and returns that. `None` stands for no
    /// value on either side. Unlike a `get` and a `put`, this keeps the deadline of an entry that has one.
    pub fn update<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &mut self,
        of: &Collection<K, V, O>,
        key: &K,
        change: impl FnOnce(Option<&V>) -> Option<V::Owned>,
    ) -> Result<Option<V::Owned>> {
        let new = change(self.get(of, key)?.as_ref().map(Borrow::borrow));
        match new.as_ref().map(Borrow::borrow) {
            Some(value) if of.raw.entry.is_expiring => {
                let time_left = self.time_left(of, key)?.unwrap_or(Duration::MAX);
                self.put_for(of, key, value, time_left)?;
            }
            Some(value) => self.put(of, key, value)?,
            None => self.delete(of, key)?,
        }
        Ok(new)
    }

    /// Removes the key, if it is there.
    pub fn delete<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        &mut self,
        of: &Collection<K, V, O>,
        key: &K,
    ) -> Result<()> {
        self.0.borrow_mut().write(&of.raw, key.encode_key().as_ref(), None)
    }

    /// The entries whose keys are in `range`, in key order from either end.
    ///
    /// The transaction commits only if no key has come, gone or changed in the part of the range
    /// that the scan has passed. The rest does not matter to it.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// let jobs: pinslot::FixedTree<u64, u32> = engine.fixed_tree("jobs")?;
    /// jobs.put_many([(1, 10), (2, 20)])?;
    /// // However many workers do this, each job goes to one of them.
    /// let job = engine.transact(|tx| {
    ///     let Some((id, job)) = tx.range(&jobs, ..).next().transpose()? else { return Ok(None) };
    ///     tx.delete(&jobs, &id)?;
    ///     Ok::<_, pinslot::Error>(Some(job))
    /// })?;
    /// assert_eq!(job, Some(10));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn range<'s, K: Key + ?Sized, V: Value + ?Sized>(
        &'s self,
        of: &'s Collection<K, V, Ordered>,
        range: impl KeyRange<K>,
    ) -> TransactionIter<'s, K, V> {
        let scan = TransactionScan::new(&of.raw, range.encode_range());
        TransactionIter { attempt: self.0, collection: of, scan }
    }

    /// The entries whose keys start with `prefix`, as [`range`](Self::range) gives them.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// let loans: pinslot::FixedTree<(u32, u64), u8> = engine.fixed_tree("loans")?;
    /// let borrow = |reader: u32, book: u64| {
    ///     engine.transact(|tx| {
    ///         let held = tx.prefix(&loans, &reader).collect::<Result<Vec<_>, _>>()?;
    ///         if held.len() < 2 {
    ///             tx.put(&loans, &(reader, book), &0)?;
    ///         }
    ///         Ok::<_, pinslot::Error>(held.len() < 2)
    ///     })
    /// };
    /// assert_eq!([borrow(7, 1)?, borrow(7, 2)?, borrow(7, 3)?], [true, true, false]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn prefix<'s, K: Key + ?Sized, V: Value + ?Sized>(
        &'s self,
        of: &'s Collection<K, V, Ordered>,
        prefix: &(impl Prefix<K> + ?Sized),
    ) -> TransactionIter<'s, K, V> {
        let scan = TransactionScan::prefix(&of.raw, &prefix.encode_prefix());
        TransactionIter { attempt: self.0, collection: of, scan }
    }
}

/// A lazy scan within a [`Transaction`]. It ends after an error.
///
/// The transaction can read while this exists. To write what it finds, collect that first.
#[must_use = "a scan reads nothing until it is advanced"]
pub struct TransactionIter<'t, K: ?Sized, V: ?Sized> {
    attempt: &'t RefCell<Attempt>,
    collection: &'t Collection<K, V, Ordered>,
    scan: TransactionScan,
}

impl<K: Key + ?Sized, V: Value + ?Sized> TransactionIter<'_, K, V> {
    fn advance(&mut self, direction: Direction) -> Option<Result<(K::Owned, V::Owned)>> {
        let entry = self.scan.next(&mut self.attempt.borrow_mut(), &self.collection.raw, direction);
        let stored = &*self.collection.raw.entry;
        let decode = |(key, value): (KeyBytes, _)| {
            Ok((stored.decode_key::<K>(&key)?, stored.decode::<V>(value)?))
        };
        Some(entry.transpose()?.and_then(decode))
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> Iterator for TransactionIter<'_, K, V> {
    type Item = Result<(K::Owned, V::Owned)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance(Direction::Forward)
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> DoubleEndedIterator for TransactionIter<'_, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.advance(Direction::Backward)
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> FusedIterator for TransactionIter<'_, K, V> {}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for TransactionIter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransactionIter")
            .field("collection", self.collection)
            .finish_non_exhaustive()
    }
}
