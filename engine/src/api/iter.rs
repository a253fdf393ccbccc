//! The iterator of every scan.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;
use std::sync::Arc;

use super::{Collection, Key, Order, Ordered, Value};
use crate::client::listing::Lister;
use crate::client::range::{RangeScan, ScanStep};
use crate::client::view::SnapshotView;
use crate::error::{Error, Result};
use crate::link::wait::block_on;
use crate::memory::ordered::{Direction, KeyBytes};

/// A lazy scan, which holds bounded memory and never blocks a writer.
///
/// A scan of a [`Snapshot`](crate::Snapshot) sees one point in time. A scan of a live collection
/// does not:
///
/// - a key that is there throughout is seen exactly once;
/// - its value is one that it had at some moment during the scan;
/// - a key that is added or removed meanwhile may or may not be seen, so one scan can find one key
///   of a concurrent batch changed and another not yet.
///
/// A map that is larger than memory is read far faster through a snapshot, which goes in the order
/// of the files.
///
/// An error means that the scan is incomplete. It may end there, or go on if only one entry was
/// affected. Like any handle, a scan keeps the engine open.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// let balances: pinslot::FixedMap<u32, i64> = engine.fixed_map("balances")?;
/// balances.put_many([(1, 70), (2, 30)])?;
/// let mut total = 0;
/// for entry in &balances {
///     let (_account, balance) = entry?;
///     total += balance;
/// }
/// assert_eq!(total, 100);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a scan reads nothing until it is advanced"]
pub struct Iter<K: ?Sized, V: ?Sized, O> {
    collection: Collection<K, V, O>,
    state: IterState,
}

#[expect(clippy::large_enum_variant, reason = "a short scan should not allocate")]
enum IterState {
    Listed(Lister),
    Ranged(RangeScan),
    Refused(Option<Error>),
}

pub(super) type Entry<K, V> = Result<(<K as Key>::Owned, <V as Value>::Owned)>;

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Iter<K, V, O> {
    pub(super) fn all(collection: &Collection<K, V, O>, view: Option<Arc<SnapshotView>>) -> Self {
        if O::IS_ORDERED {
            return Self::range(collection, view, [Bound::Unbounded, Bound::Unbounded]);
        }
        Self { collection: collection.clone(), state: IterState::Listed(Lister::new(view)) }
    }

    pub(super) fn range(
        collection: &Collection<K, V, O>,
        view: Option<Arc<SnapshotView>>,
        bounds: [Bound<KeyBytes>; 2],
    ) -> Self {
        Self {
            collection: collection.clone(),
            state: IterState::Ranged(RangeScan::new(view, bounds)),
        }
    }

    pub(super) fn prefix(
        collection: &Collection<K, V, O>,
        view: Option<Arc<SnapshotView>>,
        prefix: &[u8],
    ) -> Self {
        let scan = RangeScan::prefix(&collection.raw, view, prefix);
        Self { collection: collection.clone(), state: IterState::Ranged(scan) }
    }

    /// Makes `outcome`'s error, if it is one, the only item.
    pub(super) fn unless(mut self, outcome: Result<()>) -> Self {
        if let Err(error) = outcome {
            self.state = IterState::Refused(Some(error));
        }
        self
    }

    /// [`Iterator::next`] as a future. Dropping the future loses no entry.
    pub async fn next_async(&mut self) -> Option<Result<(K::Owned, V::Owned)>> {
        self.advance_async(Direction::Forward).await
    }

    /// `Err` means that the next entry has to be waited for.
    #[inline(always)]
    pub(super) fn try_advance(&mut self, direction: Direction) -> Result<Option<Entry<K, V>>, ()> {
        let stored = &*self.collection.raw.entry;
        let entry = |key: &[u8], value: Result<_>| {
            Some(stored.decode_key::<K>(key).and_then(|key| Ok((key, value?))))
        };
        match &mut self.state {
            IterState::Ranged(scan) => {
                let (raw, shape) = (&self.collection.raw, self.collection.shape());
                match scan.step(raw, direction, shape, |it| stored.try_decode::<V>(it)) {
                    ScanStep::Read(key, value) => Ok(entry(key, Ok(value))),
                    ScanStep::Fetched(key, value) => Ok(entry(key, stored.decode::<V>(value))),
                    ScanStep::End => Ok(None),
                    ScanStep::Wait => Err(()),
                }
            }
            IterState::Listed(lister) => lister
                .try_next()
                .map(|(key, value)| entry(&key, stored.decode::<V>(value)))
                .ok_or(()),
            IterState::Refused(error) => Ok(error.take().map(Err)),
        }
    }

    #[inline(always)]
    fn advance(&mut self, direction: Direction) -> Option<Entry<K, V>> {
        self.try_advance(direction).unwrap_or_else(|()| self.advance_slowly(direction))
    }

    #[cold]
    fn advance_slowly(&mut self, direction: Direction) -> Option<Entry<K, V>> {
        block_on(self.advance_async(direction))
    }

    pub(super) async fn advance_async(&mut self, direction: Direction) -> Option<Entry<K, V>> {
        loop {
            if let Ok(entry) = self.try_advance(direction) {
                return entry;
            }
            let raw = &self.collection.raw;
            match &mut self.state {
                IterState::Ranged(scan) => {
                    if let Err(error) = scan.wait(raw, direction).await {
                        return Some(Err(error));
                    }
                }
                IterState::Listed(lister) => {
                    let decode = |(key, value): (KeyBytes, Result<_>)| {
                        Ok((raw.entry.decode_key::<K>(&key)?, raw.entry.decode::<V>(value?)?))
                    };
                    return Some(lister.next(raw).await.transpose()?.and_then(decode));
                }
                IterState::Refused(_) => unreachable!("it never waits"),
            }
        }
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> Iter<K, V, Ordered> {
    /// [`DoubleEndedIterator::next_back`] as a future. Dropping the future loses no entry.
    pub async fn next_back_async(&mut self) -> Option<Result<(K::Owned, V::Owned)>> {
        self.advance_async(Direction::Backward).await
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Iterator for Iter<K, V, O> {
    type Item = Result<(K::Owned, V::Owned)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.advance(Direction::Forward)
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> DoubleEndedIterator for Iter<K, V, Ordered> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.advance(Direction::Backward)
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> FusedIterator for Iter<K, V, O> {}

impl<K: ?Sized, V: ?Sized, O> fmt::Debug for Iter<K, V, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("collection", &self.collection).finish_non_exhaustive()
    }
}
