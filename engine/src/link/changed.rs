//! What a snapshot's readers share with the shards: which keys may have changed since it was taken.
//!
//! A shard marks a key before it changes it. A reader that reads the live value and then finds the
//! key unmarked has therefore read the snapshot's value; any other asks the shard. Dropping
//! the snapshot expires its marks, and the shards then let go of it.

use crate::ids::{KeyHash, ShardId};
use crate::sync::{AtomicBool, AtomicU64, Ordering};

pub const SHARD_WORDS: usize = 2048;

pub struct ChangedKeys {
    changed: Box<[AtomicU64]>,
    expired: AtomicBool,
}

impl ChangedKeys {
    pub fn new(shard_count: usize) -> Self {
        let changed = std::iter::repeat_with(|| AtomicU64::new(0)).take(shard_count * SHARD_WORDS);
        Self { changed: changed.collect(), expired: AtomicBool::new(false) }
    }

    #[inline]
    fn bit(&self, shard: ShardId, hash: KeyHash) -> (&AtomicU64, u64) {
        let word = shard.index() * SHARD_WORDS + (hash.0 >> 6) as usize % SHARD_WORDS;
        (&self.changed[word], 1 << (hash.0 % 64))
    }

    pub fn mark(&self, shard: ShardId, hash: KeyHash) {
        let (word, bit) = self.bit(shard, hash);
        word.store(word.load(Ordering::Relaxed) | bit, Ordering::Release);
    }

    /// Whether a live value that has just been read is also the snapshot's.
    #[inline]
    pub fn is_unchanged(&self, shard: ShardId, hash: KeyHash) -> bool {
        let (word, bit) = self.bit(shard, hash);
        word.load(Ordering::Acquire) & bit == 0 && !self.is_expired()
    }

    /// This comes before any shard stops marking.
    pub fn expire(&self) {
        self.expired.store(true, Ordering::Release);
    }

    #[inline]
    pub fn is_expired(&self) -> bool {
        self.expired.load(Ordering::Acquire)
    }
}
