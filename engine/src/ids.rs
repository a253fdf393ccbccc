//! Identifiers and positions. Each is its own type, so that one cannot be passed for another.

use std::fmt;
use std::time::Duration;

/// A store's identity, drawn at random when it is created and stamped on each of its files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoreId(pub u128);

/// A shard's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardId(pub u8);

impl ShardId {
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    /// The shards of a store that has `count`.
    pub fn all(count: u8) -> impl Iterator<Item = Self> {
        (0..count).map(Self)
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A set of shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet(pub [u64; 4]);

impl ShardSet {
    #[inline]
    pub fn insert(&mut self, shard: ShardId) {
        self.0[shard.index() / 64] |= 1 << (shard.0 % 64);
    }

    pub fn remove(&mut self, shard: ShardId) {
        self.0[shard.index() / 64] &= !(1 << (shard.0 % 64));
    }

    pub fn contains(&self, shard: ShardId) -> bool {
        self.0[shard.index() / 64] >> (shard.0 % 64) & 1 == 1
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0 == [0; 4]
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    #[inline]
    pub fn first(self) -> Option<ShardId> {
        self.iter().next()
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = ShardId> {
        let (mut word, mut bits) = (0, self.0[0]);
        std::iter::from_fn(move || {
            while bits == 0 {
                word += 1;
                bits = *self.0.get(word)?;
            }
            let shard = ShardId((word * 64) as u8 + bits.trailing_zeros() as u8);
            bits &= bits - 1;
            Some(shard)
        })
    }
}

impl FromIterator<ShardId> for ShardSet {
    fn from_iter<I: IntoIterator<Item = ShardId>>(shards: I) -> Self {
        let mut set = Self::default();
        shards.into_iter().for_each(|shard| set.insert(shard));
        set
    }
}

/// A collection's number. Numbers start at 1 and are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CollectionId(pub u32);

/// A slot's number within its slot file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SlotId(pub u32);

impl SlotId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A 4 KiB page of a slot file, counted from the end of the file's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageNo(pub u32);

impl PageNo {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A 4 KiB frame of a shard's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FrameId(pub u32);

/// A journal record's sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RecordNo(pub u64);

/// How many changes a shard has made since its store was created. Each journal entry is one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChangeNo(pub u64);

/// A cross-shard batch's place in the order that all shards agree on. Zero is "none yet".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId(pub u64);

/// A moment on an engine's clock, in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// No clock gets this far.
    pub const NEVER: Self = Self(u64::MAX);

    /// Anything beyond the year 2554 is never.
    #[inline]
    pub fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }

    /// Zero if `later` is not, and [`Duration::MAX`] if it is never.
    pub fn until(self, later: Self) -> Duration {
        match later {
            Self::NEVER => Duration::MAX,
            _ => Duration::from_nanos(later.0.saturating_sub(self.0)),
        }
    }
}

/// A key's hash under this process's secret seed. It is never stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyHash(pub u64);

/// The secret behind [`KeyHash`], which keeps chosen keys from colliding in the index.
#[derive(Clone, Copy, Debug)]
pub struct HashSeed(pub u64);

impl HashSeed {
    #[inline(always)]
    pub fn hash(self, key: &[u8]) -> KeyHash {
        KeyHash(xxhash_rust::xxh3::xxh3_64_with_seed(key, self.0))
    }
}

/// One of a pair of files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    A,
    B,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::A, Self::B];

    pub fn other(self) -> Self {
        match self {
            Self::A => Self::B,
            Self::B => Self::A,
        }
    }

    #[inline]
    pub fn index(self) -> usize {
        self as usize
    }
}
