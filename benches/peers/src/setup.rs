//! The kind and size of the store that a workload runs on.

use serde::{Deserialize, Serialize};

pub const MIB: u64 = 1 << 20;

/// Which of an engine's collections to use, where it has several.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Map,
    Tree,
    /// A tree that takes atomic batches.
    AtomicTree,
    /// A tree with the 24-byte random keys and 150-byte values of redb's workload.
    WideTree,
    Bytes,
}

/// The store that a group of rows runs on.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Setup {
    pub kind: Kind,
    pub keys: u64,
    pub value_bytes: usize,
    /// Whether a write may return before it is synced.
    pub batched: bool,
    /// The memory to plan for; without one, all the data is to stay in memory.
    pub budget_bytes: Option<u64>,
    /// pinslot's shard count, where it is not the default.
    pub shards: Option<usize>,
    /// Whether pinslot syncs with `RWF_DSYNC`, which is not its default.
    pub dsync: bool,
    /// Whether the keys are accounts, which the engine keeps as a `Bank` and not as a `Store`.
    pub bank: bool,
    /// Whether RocksDB changes accounts with a merge operator and not in transactions.
    pub merge: bool,
}

impl Setup {
    pub const FIXED_VALUE_BYTES: usize = 32;
    pub const WIDE_KEY_BYTES: usize = 24;
    pub const WIDE_VALUE_BYTES: usize = 150;

    pub fn resident(kind: Kind, keys: u64) -> Self {
        let wide = kind == Kind::WideTree;
        let value_bytes = if wide { Self::WIDE_VALUE_BYTES } else { Self::FIXED_VALUE_BYTES };
        Self {
            kind,
            keys,
            value_bytes,
            batched: false,
            budget_bytes: None,
            shards: None,
            dsync: false,
            bank: false,
            merge: false,
        }
    }

    #[inline]
    pub fn key_bytes(&self) -> usize {
        match self.kind {
            Kind::Map | Kind::Tree | Kind::AtomicTree => 8,
            Kind::Bytes => 16,
            Kind::WideTree => Self::WIDE_KEY_BYTES,
        }
    }

    pub fn entry_bytes(&self) -> u64 {
        (self.key_bytes() + self.value_bytes) as u64
    }

    pub fn holds_blobs(&self) -> bool {
        self.value_bytes > 64 << 10
    }

    /// The size of an LSM tree's memtable.
    pub fn memtable_bytes(&self) -> u64 {
        self.budget_bytes.map_or(64 * MIB, |budget| budget / 8)
    }

    /// A cache with room for everything, or else the budget over `divisor`.
    pub fn cache_bytes(&self, divisor: u64) -> u64 {
        let everything = (4 * self.keys * self.entry_bytes()).max(1024 * MIB);
        self.budget_bytes.map_or(everything, |budget| budget / divisor)
    }
}
