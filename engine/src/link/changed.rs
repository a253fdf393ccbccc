//! What a snapshot's readers share with the shards: which keys may have changed since it was taken.
//!
//! - A shard marks a key before it changes it. A reader that reads the live value and then finds
//!   the key unmarked has therefore read the snapshot's value. Any other reader asks the shard.
//! - Each shard has a Bloom filter for each collection that it has changed. A full filter grows by
//!   a larger layer and keeps the old ones, because a shard does not remember the keys that it has
//!   inserted, and so could not mark them again.
//! - The shard owns the filters. They are freed with its [`FilterWriter`], however long the
//!   application keeps the snapshot.

use std::sync::Arc;

use crate::ids::{CollectionId, KeyHash, ShardId, Time};
use crate::sync::{ArcSwapOption, AtomicBool, AtomicU64, Ordering};

/// A full layer then takes about one unchanged key in a thousand for a changed one.
const KEYS_PER_WORD: usize = 2;
const FIRST_LAYER_WORDS: usize = 32;
/// A reader looks at every layer, so there have to be few.
const GROWTH_FACTOR: usize = 4;

pub struct ChangedKeys {
    shards: Box<[ShardFilters]>,
    expired: AtomicBool,
    /// It shows the entries whose deadlines are later than this. A hook's has zero, and so shows all
    /// whose removal the hook has yet to hear of.
    time: AtomicU64,
}

#[derive(Default)]
struct ShardFilters {
    /// Has the [`collection_bit`] of each changed collection. It spares the readers of the others
    /// the cost of loading `layers`.
    collections: AtomicU64,
    /// In order of collection, and then of age. `None` vouches for no key.
    layers: ArcSwapOption<Vec<Layer>>,
}

#[inline(always)]
fn collection_bit(collection: CollectionId) -> u64 {
    1 << (collection.0 % 64)
}

#[derive(Clone)]
struct Layer {
    collection: CollectionId,
    /// Their number is a power of two.
    words: Arc<[AtomicU64]>,
    /// How many keys it has. Only the writer's copy is kept up to date.
    keys: usize,
}

impl Layer {
    /// A key's four bits are all in one word, so that it costs one cache miss.
    #[inline(always)]
    fn bits(&self, hash: KeyHash) -> (&AtomicU64, u64) {
        let word = &self.words[(hash.0 >> 24) as usize & (self.words.len() - 1)];
        (word, (0..4).fold(0, |bits, at| bits | 1 << (hash.0 >> (6 * at) & 63)))
    }

    #[inline(always)]
    fn contains(&self, hash: KeyHash) -> bool {
        let (word, bits) = self.bits(hash);
        word.load(Ordering::Acquire) & bits == bits
    }

    fn insert(&mut self, hash: KeyHash) {
        let (word, bits) = self.bits(hash);
        word.store(word.load(Ordering::Relaxed) | bits, Ordering::Release);
        self.keys += 1;
    }

    /// The memory of a layer of `words`, with its entries in the writer's and the readers' lists.
    fn bytes(words: usize) -> usize {
        words * size_of::<u64>() + 2 * size_of::<usize>() + 2 * size_of::<Self>()
    }
}

/// Where the layers of `collection` are.
#[inline]
fn positions(layers: &[Layer], collection: CollectionId) -> std::ops::Range<usize> {
    layers.partition_point(|layer| layer.collection < collection)
        ..layers.partition_point(|layer| layer.collection <= collection)
}

impl ChangedKeys {
    pub fn new(shard_count: usize) -> Self {
        let shards = std::iter::repeat_with(ShardFilters::default).take(shard_count).collect();
        Self { shards, expired: AtomicBool::new(false), time: AtomicU64::new(0) }
    }

    #[inline]
    pub fn time(&self) -> Time {
        Time(self.time.load(Ordering::Relaxed))
    }

    /// Call this before the snapshot is taken.
    pub fn set_time(&self, time: Time) {
        self.time.store(time.0, Ordering::Relaxed);
    }

    /// Whether a live value that has just been read is also the snapshot's. Check afterwards that
    /// the collection has not been dropped.
    #[inline]
    pub fn is_unchanged(&self, shard: ShardId, collection: CollectionId, hash: KeyHash) -> bool {
        let filters = &self.shards[shard.index()];
        let is_untouched =
            filters.collections.load(Ordering::Acquire) & collection_bit(collection) == 0;
        (is_untouched || filters.is_unmarked(collection, hash)) && !self.is_expired()
    }

    /// Fails all further reads, and tells the shards that they can let go of the snapshot.
    pub fn expire(&self) {
        self.expired.store(true, Ordering::Release);
    }

    #[inline]
    pub fn is_expired(&self) -> bool {
        self.expired.load(Ordering::Acquire)
    }
}

impl ShardFilters {
    #[inline(never)]
    fn is_unmarked(&self, collection: CollectionId, hash: KeyHash) -> bool {
        self.layers.load().as_ref().is_some_and(|layers| {
            !layers[positions(layers, collection)].iter().any(|layer| layer.contains(hash))
        })
    }
}

/// One shard's side of a snapshot's filters. Once it is dropped, all of that shard's keys count as
/// changed.
pub struct FilterWriter {
    changed: Arc<ChangedKeys>,
    shard: ShardId,
    layers: Vec<Layer>,
    bytes: usize,
}

impl FilterWriter {
    /// There must be only one for each shard of a snapshot.
    pub fn new(changed: Arc<ChangedKeys>, shard: ShardId) -> Self {
        Self { changed, shard, layers: Vec::new(), bytes: 0 }
    }

    pub fn changed(&self) -> &Arc<ChangedKeys> {
        &self.changed
    }

    /// The memory that the filters take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Call this before the key changes. A collection's first change always gets a small filter. A
    /// full one grows only if that takes at most `spare_bytes`, and otherwise loses precision.
    pub fn mark(&mut self, collection: CollectionId, hash: KeyHash, spare_bytes: usize) {
        let own = positions(&self.layers, collection);
        if self.layers[own.clone()].iter().any(|layer| layer.contains(hash)) {
            return;
        }
        let words = match self.layers[own.clone()].last_mut() {
            None => FIRST_LAYER_WORDS,
            Some(newest) => {
                let words = newest.words.len() * GROWTH_FACTOR;
                let is_full = newest.keys >= newest.words.len() * KEYS_PER_WORD;
                if !is_full || Layer::bytes(words) > spare_bytes {
                    return newest.insert(hash);
                }
                words
            }
        };
        let words = (0..words).map(|_| AtomicU64::new(0)).collect();
        let mut layer = Layer { collection, words, keys: 0 };
        layer.insert(hash);
        self.layers.insert(own.end, layer);
        self.publish();
        self.shared().collections.fetch_or(collection_bit(collection), Ordering::Release);
    }

    /// Call this before a collection is cleared.
    pub fn mark_all(&mut self, collection: CollectionId) {
        let full = Layer { collection, words: Arc::from([AtomicU64::new(u64::MAX)]), keys: 0 };
        self.layers.splice(positions(&self.layers, collection), [full]);
        self.publish();
        self.shared().collections.fetch_or(collection_bit(collection), Ordering::Release);
    }

    /// Frees the filter of a collection that has been dropped.
    pub fn forget(&mut self, collection: CollectionId) {
        self.layers.retain(|layer| layer.collection != collection);
        self.publish();
    }

    fn publish(&mut self) {
        self.bytes = self.layers.iter().map(|layer| Layer::bytes(layer.words.len())).sum();
        self.shared().layers.store(Some(Arc::new(self.layers.clone())));
    }

    fn shared(&self) -> &ShardFilters {
        &self.changed.shards[self.shard.index()]
    }
}

impl Drop for FilterWriter {
    fn drop(&mut self) {
        self.shared().layers.store(None);
        self.shared().collections.store(u64::MAX, Ordering::Release);
    }
}
