//! Which shard owns a key. This is part of the format, and matches armdb's routing.

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use crate::ids::ShardId;

#[derive(Clone, Copy, Debug)]
pub struct Router {
    pub shard_count: u8,
    /// Zero hashes the whole key, as does a key with no more bits than this.
    pub prefix_bits: u16,
}

impl Router {
    #[inline(always)]
    pub fn shard_of(self, key: &[u8]) -> ShardId {
        let bits = usize::from(self.prefix_bits);
        let whole = bits == 0 || bits >= key.len() * 8;
        let hash = if whole { xxh3_64(key) } else { hash_prefix(key, bits) };
        ShardId((hash % u64::from(self.shard_count)) as u8)
    }

    /// The shard of all keys that start with `prefix`, if they share one.
    pub fn shard_of_prefix(self, prefix: &[u8]) -> Option<ShardId> {
        let confined = (1..=prefix.len() * 8).contains(&usize::from(self.prefix_bits));
        confined.then(|| self.shard_of(prefix))
    }
}

fn hash_prefix(key: &[u8], bits: usize) -> u64 {
    let mut prefix = SmallVec::<[u8; 32]>::from_slice(&key[..bits.div_ceil(8)]);
    if !bits.is_multiple_of(8) {
        prefix[bits / 8] &= !(0xff >> (bits % 8));
    }
    xxh3_64(&prefix)
}
