//! Atomic batches.

use std::fmt;

use super::{Collection, Key, Order, Value};
use crate::client::atomic::Atomic;
use crate::format::deadline::ANY_DEADLINE;
use crate::ids::Time;

/// Writes and conditions, on any collections of one engine, that
/// [`Engine::commit`](crate::Engine::commit) applies all together or not at all.
///
/// That holds through any crash, and for readers: one that has seen any of a batch's writes will
/// see all the others. Conditions are checked against the state before the batch, wherever in it
/// they stand. If a key is written twice, the later write wins. To compute the writes from
/// what is stored, use [`Engine::transact`](crate::Engine::transact).
///
/// A batch may hold 8 MiB of slots, at about 24 bytes plus the key and the value for each entry
/// (so 131,072 entries of 8 + 32 bytes), and 256 MiB of values larger than 30 KiB. An entry of a
/// variable-length collection counts its key and its overhead twice. Anything wrong with a batch is
/// reported by `commit`.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// let accounts: pinslot::FixedMap<u32, i64> = engine.fixed_map("accounts")?;
/// accounts.put_many([(1, 100), (2, 0)])?;
///
/// let mut transfer = pinslot::Batch::new();
/// transfer.require(&accounts, &1, Some(&100)).put(&accounts, &1, &70);
/// transfer.require(&accounts, &2, Some(&0)).put(&accounts, &2, &30);
/// engine.commit(transfer)?;
/// assert_eq!(accounts.get_many([1, 2])?, [Some(70), Some(30)]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Default)]
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch(pub(super) Atomic);

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the key's value, which does not expire.
    #[inline]
    pub fn put<K, V, O>(
        &mut self,
        collection: &Collection<K, V, O>,
        key: &K,
        value: &V,
    ) -> &mut Self
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
        O: Order,
    {
        self.put_until(collection, key, value, Time::NEVER)
    }

    #[inline]
    pub(super) fn put_until<K, V, O>(
        &mut self,
        collection: &Collection<K, V, O>,
        key: &K,
        value: &V,
        deadline: Time,
    ) -> &mut Self
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
        O: Order,
    {
        match collection.encode(value, deadline) {
            Ok(value) => self.0.write(&collection.raw, key.encode_key().as_ref(), Some(&value)),
            Err(error) => self.0.refuse(error),
        }
        self
    }

    /// Removes the key, if it is there.
    pub fn delete<K, V, O>(&mut self, collection: &Collection<K, V, O>, key: &K) -> &mut Self
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
        O: Order,
    {
        self.0.write(&collection.raw, key.encode_key().as_ref(), None);
        self
    }

    /// Makes the batch depend on the key holding `value`, or with `None`, on it being absent.
    /// If it does not, `commit` fails with [`ConditionFailed`](crate::Error::ConditionFailed).
    pub fn require<K, V, O>(
        &mut self,
        collection: &Collection<K, V, O>,
        key: &K,
        value: Option<&V>,
    ) -> &mut Self
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
        O: Order,
    {
        match collection.encode_optional(value, ANY_DEADLINE) {
            Ok(value) => {
                self.0.require(&collection.raw, key.encode_key().as_ref(), value.as_deref())
            }
            Err(error) => self.0.refuse(error),
        }
        self
    }

    /// How many writes and conditions have been added.
    #[must_use]
    pub fn len(&self) -> usize {
        self.0.count()
    }

    /// Whether nothing has been added.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field("len", &self.len()).finish_non_exhaustive()
    }
}
