//! The keys of one collection over which a transaction keeps losing to plain writes.

use std::collections::HashSet;

use super::key_interval::KeyInterval;
use super::ops::Op;
use crate::ids::KeyHash;

/// With more than these, every key counts.
const KEYS_MAX: usize = 1 << 16;
const RANGES_MAX: usize = 64;

#[derive(Default)]
pub struct ContestedKeys {
    /// Two keys with one hash count as one key, which costs only a needless wait.
    hashes: HashSet<u64>,
    ranges: Vec<KeyInterval>,
    is_everything: bool,
}

impl ContestedKeys {
    pub fn everything() -> Self {
        Self { is_everything: true, ..Self::default() }
    }

    pub fn add_key(&mut self, hash: KeyHash) {
        self.is_everything |= self.hashes.len() == KEYS_MAX;
        if !self.is_everything {
            self.hashes.insert(hash.0);
        }
    }

    pub fn add_range(&mut self, range: &KeyInterval) {
        self.is_everything |= self.ranges.len() == RANGES_MAX;
        if !self.is_everything && !self.ranges.contains(range) {
            self.ranges.push(range.clone());
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        self.is_everything |= other.is_everything;
        other.hashes.iter().for_each(|&hash| self.add_key(KeyHash(hash)));
        other.ranges.iter().for_each(|range| self.add_range(range));
    }

    pub fn contains(&self, op: &Op<'_>) -> bool {
        self.is_everything
            || self.hashes.contains(&op.hash.0)
            || self.ranges.iter().any(|range| range.contains(op.key))
    }
}
