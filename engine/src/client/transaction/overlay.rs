//! The keys that running or queued transactions have touched. Laid over the shards' tables, it is
//! the state that the next closure sees.
//!
//! An entry lasts while an attempt or a bundle holds it, so the overlay is empty when they are done.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;

use crate::format::slot::Stored;
use crate::ids::{CollectionId, KeyHash};
use crate::link::bundle::BundleId;
use crate::link::fetched::Fetched;
use crate::link::key_interval::KeyInterval;
use crate::memory::ordered::{Direction, KeyBytes};

/// An empty overlay keeps room for this many, so that a busy one does not keep growing anew.
const SPARE_ENTRIES_MAX: usize = 8192;

/// What a key holds. `None` is no value.
pub type Value = Option<Fetched>;

#[inline]
pub fn stored(value: &Value) -> Option<Stored<'_>> {
    value.as_ref().map(Fetched::as_stored)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct EntryId(u32);

/// An attempt, as the sequencer knows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ReaderId(pub u32);

pub struct Entry {
    pub collection: CollectionId,
    pub hash: KeyHash,
    pub key: KeyBytes,
    /// What the newest bundle wrote, or else what the table holds. `None` if that is not known.
    pub value: Option<Value>,
    /// Moves on whenever the value may have changed.
    pub version: u64,
    /// The attempts to tell when it does.
    pub readers: SmallVec<[ReaderId; 4]>,
    /// The bundles in flight that read or write it.
    pub users: Bundles,
    /// Those that write it.
    pub writers: Bundles,
    holds: u32,
}

#[derive(Clone, Copy, Default)]
pub struct Bundles {
    pub count: u32,
    pub newest: BundleId,
}

impl Bundles {
    /// Says whether `bundle` is new here. Only a shard's last bundle is ever added to, so an older one
    /// cannot come again.
    #[inline]
    pub fn add(&mut self, bundle: BundleId) -> bool {
        let is_new = std::mem::replace(&mut self.newest, bundle) != bundle;
        self.count += u32::from(is_new);
        is_new
    }
}

#[derive(Default)]
pub struct Overlay {
    entries: Slab<Entry>,
    /// Each entry, with the low half of its hash.
    by_hash: HashTable<(u32, EntryId)>,
    /// The keys in order, for the collections that have been scanned since it was last empty.
    ordered: BTreeMap<CollectionId, BTreeMap<KeyBytes, EntryId>>,
}

/// The table keeps only half of a hash, and takes bits from both ends of what it is given.
#[inline]
fn spread(half: u32) -> u64 {
    u64::from(half) << 32 | u64::from(half)
}

impl Overlay {
    #[inline]
    pub fn find(&self, collection: CollectionId, hash: KeyHash, key: &[u8]) -> Option<EntryId> {
        let is_it = |&(half, id): &(u32, EntryId)| {
            half == hash.0 as u32 && self[id].collection == collection && *self[id].key == *key
        };
        self.by_hash.find(spread(hash.0 as u32), is_it).map(|&(_, id)| id)
    }

    /// Finds or makes the key's entry, and keeps it until it is released.
    #[inline]
    pub fn hold(&mut self, collection: CollectionId, hash: KeyHash, key: &[u8]) -> EntryId {
        let id = self.find(collection, hash, key).unwrap_or_else(|| {
            let (value, version, readers, users, writers, holds) = Default::default();
            let key = KeyBytes::from_slice(key);
            let entry =
                Entry { collection, hash, key, value, version, readers, users, writers, holds };
            let (half, id) = (hash.0 as u32, EntryId(self.entries.insert(entry) as u32));
            self.by_hash.insert_unique(spread(half), (half, id), |&(half, _)| spread(half));
            if let Some(keys) = self.ordered.get_mut(&collection) {
                keys.insert(self.entries[id.0 as usize].key.clone(), id);
            }
            id
        });
        self.hold_again(id);
        id
    }

    #[inline]
    pub fn hold_again(&mut self, id: EntryId) {
        self[id].holds += 1;
    }

    #[inline]
    pub fn release(&mut self, id: EntryId) {
        self[id].holds -= 1;
        if self[id].holds > 0 {
            return;
        }
        let Entry { collection, hash, key, .. } = self.entries.remove(id.0 as usize);
        if let Ok(filed) = self.by_hash.find_entry(spread(hash.0 as u32), |it| it.1 == id) {
            filed.remove();
        }
        if let Some(keys) = self.ordered.get_mut(&collection) {
            keys.remove(&key);
        }
        if self.entries.is_empty() {
            self.entries.clear();
            self.ordered.clear();
            if self.entries.capacity() > SPARE_ENTRIES_MAX {
                *self = Self::default();
            }
        }
    }

    pub fn ids(&self) -> Vec<EntryId> {
        self.by_hash.iter().map(|&(_, id)| id).collect()
    }

    /// The first key of `interval` in `direction` whose entry `counts`.
    pub fn nearest(
        &mut self,
        (collection, interval): (CollectionId, &KeyInterval),
        direction: Direction,
        counts: impl Fn(&Entry) -> bool,
    ) -> Option<KeyBytes> {
        if interval.is_empty() {
            return None;
        }
        let ordered = self.ordered.entry(collection).or_insert_with(|| {
            let entries = self.entries.iter().filter(|(_, entry)| entry.collection == collection);
            entries.map(|(id, entry)| (entry.key.clone(), EntryId(id as u32))).collect()
        });
        let [start, end] = interval.bounds();
        let entries = ordered.range::<[u8], _>((start, end));
        let mut keys = entries.filter(|(_, id)| counts(&self.entries[id.0 as usize]));
        if direction == Direction::Forward { keys.next() } else { keys.next_back() }
            .map(|(key, _)| key.clone())
    }

    /// The memory of its two tables.
    pub fn bytes(&self) -> usize {
        self.entries.capacity() * size_of::<Entry>() + self.by_hash.allocation_size()
    }
}

impl Index<EntryId> for Overlay {
    type Output = Entry;

    #[inline]
    fn index(&self, id: EntryId) -> &Entry {
        &self.entries[id.0 as usize]
    }
}

impl IndexMut<EntryId> for Overlay {
    #[inline]
    fn index_mut(&mut self, id: EntryId) -> &mut Entry {
        &mut self.entries[id.0 as usize]
    }
}
