//! A tree's keys in order: a persistent B+ tree from key to slot.
//!
//! Point operations go through the hash index; this serves scans, and changes only when a key
//! appears or disappears. The shard copies a node before changing it if anyone else holds it, so
//! a clone of the root is an immutable view: scans never block the writer, and a snapshot is free.

use std::cmp::Ordering;
use std::ops::{Bound, Range};
use std::sync::Arc;

use smallvec::SmallVec;

use super::prefetch;
use crate::ids::SlotId;

/// With keys of 1,024 bytes, the most whose tails 16-bit offsets can reach.
const FANOUT: usize = 64;

pub type KeyBytes = SmallVec<[u8; 32]>;

/// A key, split so that most comparisons are of one integer. The fields are in comparison order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyRef<'a> {
    /// The first eight bytes, big-endian, padded with zeros.
    head: u64,
    head_bytes: u8,
    tail: &'a [u8],
}

impl<'a> KeyRef<'a> {
    #[inline]
    pub fn new(key: &'a [u8]) -> Self {
        let (start, tail) = key.split_at(key.len().min(8));
        let mut head = [0; 8];
        head[..start.len()].copy_from_slice(start);
        Self { head: u64::from_be_bytes(head), head_bytes: start.len() as u8, tail }
    }

    #[inline]
    pub fn to_bytes(self) -> KeyBytes {
        let mut buffer = [0; 32];
        buffer[..8].copy_from_slice(&self.head.to_be_bytes());
        let mut key = KeyBytes::from_buf_and_len(buffer, self.head_bytes.into());
        if !self.tail.is_empty() {
            key.extend_from_slice(self.tail);
        }
        key
    }

    /// Compares like `cmp`, but inlined for keys that differ in their first eight bytes.
    #[inline(always)]
    pub fn order(&self, other: &Self) -> Ordering {
        self.head.cmp(&other.head).then_with(|| self.cmp(other))
    }
}

#[derive(Clone, Copy)]
struct KeyEntry {
    head: u64,
    slot: SlotId,
    tail_start: u16,
    key_bytes: u16,
}

/// In an inner node, entry `i` is a lower bound of the keys under child `i`; entry 0 is not used.
#[derive(Clone, Default)]
pub struct Node {
    entries: Vec<KeyEntry>,
    /// The entries' tails, in order and without gaps.
    tails: Vec<u8>,
    children: Vec<Arc<Node>>,
}

impl Node {
    #[inline(always)]
    pub fn key(&self, at: usize) -> KeyRef<'_> {
        self.key_of(&self.entries[at])
    }

    /// Where the key was when it was filed. It may have moved since.
    #[inline(always)]
    pub fn slot(&self, at: usize) -> SlotId {
        self.entries[at].slot
    }

    #[inline(always)]
    fn key_of(&self, entry: &KeyEntry) -> KeyRef<'_> {
        let tail = match usize::from(entry.key_bytes).saturating_sub(8) {
            0 => &[],
            bytes => &self.tails[entry.tail_start.into()..][..bytes],
        };
        KeyRef { head: entry.head, head_bytes: entry.key_bytes.min(8) as u8, tail }
    }

    #[inline]
    fn prefetch_entries(&self) {
        self.entries.iter().step_by(4).for_each(prefetch);
    }

    /// How many entries are below `key`, or also equal to it.
    #[inline]
    fn rank(&self, key: KeyRef<'_>, or_equal: bool) -> usize {
        // A cold node costs one round of cache misses this way, and six by bisection alone.
        self.prefetch_entries();
        let skipped = usize::from(!self.children.is_empty());
        let below = |entry: &KeyEntry| match self.key_of(entry).order(&key) {
            Ordering::Equal => or_equal,
            order => order == Ordering::Less,
        };
        skipped + self.entries[skipped..].partition_point(below)
    }

    fn tail_start(&self, at: usize) -> usize {
        self.entries.get(at).map_or(self.tails.len(), |entry| entry.tail_start.into())
    }

    fn insert_entry(&mut self, at: usize, key: KeyRef<'_>, slot: SlotId) {
        let (start, tail_bytes) = (self.tail_start(at), key.tail.len() as u16);
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(8);
        }
        let key_bytes = u16::from(key.head_bytes) + tail_bytes;
        self.entries
            .insert(at, KeyEntry { head: key.head, slot, tail_start: start as u16, key_bytes });
        if tail_bytes > 0 {
            self.tails.splice(start..start, key.tail.iter().copied());
            self.entries[at + 1..].iter_mut().for_each(|entry| entry.tail_start += tail_bytes);
        }
    }

    fn remove_entry(&mut self, at: usize) {
        let tail = self.tail_start(at)..self.tail_start(at + 1);
        self.entries.remove(at);
        self.entries[at..].iter_mut().for_each(|entry| entry.tail_start -= tail.len() as u16);
        self.tails.drain(tail);
    }

    fn split_off(&mut self, at: usize) -> Self {
        let start = self.tail_start(at);
        let mut entries = self.entries.split_off(at);
        entries.iter_mut().for_each(|entry| entry.tail_start -= start as u16);
        self.entries.shrink_to_fit();
        let children = self.children.split_off(at.min(self.children.len()));
        Self { entries, tails: self.tails.split_off(start), children }
    }

    fn adopt(&mut self, at: usize, child: Arc<Self>) {
        self.insert_entry(at, child.key(0), SlotId(0));
        self.children.insert(at, child);
    }

    /// Returns the new right sibling, if the node had to split.
    fn insert(&mut self, key: KeyRef<'_>, slot: SlotId, is_last: bool) -> Option<Self> {
        let at = self.rank(key, true);
        let appending = is_last && at == self.entries.len();
        if !self.children.is_empty() {
            let sibling = Arc::make_mut(&mut self.children[at - 1]).insert(key, slot, appending)?;
            self.adopt(at, Arc::new(sibling));
        } else if at > 0 && self.key(at - 1) == key {
            self.entries[at - 1].slot = slot;
        } else {
            self.insert_entry(at, key, slot);
        }
        // Ascending keys leave full nodes behind them rather than half-empty ones.
        let cut = if appending { FANOUT - 1 } else { FANOUT / 2 };
        (self.entries.len() == FANOUT).then(|| self.split_off(cut))
    }

    /// Nodes are dropped when empty, and never merged.
    fn remove(&mut self, key: KeyRef<'_>) {
        let Some(at) = self.rank(key, true).checked_sub(1) else { return };
        if let Some(child) = self.children.get_mut(at) {
            Arc::make_mut(child).remove(key);
            if child.entries.is_empty() {
                self.children.remove(at);
                self.remove_entry(at);
            }
        } else if self.key(at) == key {
            self.remove_entry(at);
        }
    }

    fn seek(self: &Arc<Self>, from: Bound<KeyRef<'_>>, direction: Direction) -> Option<Run> {
        let (count, forward) = (self.entries.len(), direction == Direction::Forward);
        let is_leaf = self.children.is_empty();
        let at = match from {
            Bound::Unbounded if forward => usize::from(!is_leaf),
            Bound::Unbounded => count,
            Bound::Included(key) => self.rank(key, !is_leaf || !forward),
            Bound::Excluded(key) => self.rank(key, !is_leaf || forward),
        };
        if is_leaf {
            let positions = if forward { at..count } else { 0..at };
            return (!positions.is_empty()).then(|| Run { leaf: Arc::clone(self), positions });
        }
        self.children[at - 1].seek(from, direction).or_else(|| {
            let neighbour = if forward { at } else { at.checked_sub(2)? };
            self.children.get(neighbour)?.seek(Bound::Unbounded, direction)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// Whether `a` comes before `b`, going this way.
    #[inline(always)]
    pub fn order(self, a: &KeyRef<'_>, b: &KeyRef<'_>) -> Ordering {
        if self == Self::Forward { a.order(b) } else { b.order(a) }
    }
}

/// Neighbouring keys of one leaf. It is never empty when returned.
pub struct Run {
    pub leaf: Arc<Node>,
    pub positions: Range<usize>,
}

#[derive(Clone, Default)]
pub struct Tree(pub Arc<Node>);

impl Tree {
    /// Files `key`, or notes its new slot.
    pub fn insert(&mut self, key: &[u8], slot: SlotId) {
        if let Some(sibling) = Arc::make_mut(&mut self.0).insert(KeyRef::new(key), slot, true) {
            let mut root = Node::default();
            root.adopt(0, std::mem::take(&mut self.0));
            root.adopt(1, Arc::new(sibling));
            self.0 = Arc::new(root);
        }
    }

    /// Brings the leaves of `keys` into the CPU's cache. It goes down a level at a time, so that
    /// the misses of all the keys overlap.
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let mut paths: SmallVec<[_; 64]> = keys.map(|key| (KeyRef::new(key), &*self.0)).collect();
        while paths.len() > 1 && !paths[0].1.children.is_empty() {
            for (key, node) in &mut paths {
                *node = &node.children[node.rank(*key, true) - 1];
                prefetch(&node.entries);
                prefetch(&node.children);
            }
        }
        for (_, leaf) in paths {
            leaf.prefetch_entries();
            leaf.tails.iter().step_by(64).for_each(prefetch);
        }
    }

    pub fn remove(&mut self, key: &[u8]) {
        Arc::make_mut(&mut self.0).remove(KeyRef::new(key));
        while let [only] = &self.0.children[..] {
            self.0 = Arc::clone(only);
        }
    }
}

/// The nearest keys under `root` that lie in `direction` of `from`.
pub fn seek(root: &Arc<Node>, from: Bound<&[u8]>, direction: Direction) -> Option<Run> {
    root.seek(from.map(KeyRef::new), direction)
}

/// An estimate of the memory that one key takes, nodes and slack included.
pub fn bytes_per_key(key_bytes: usize) -> usize {
    size_of::<KeyEntry>() + 6 + key_bytes.saturating_sub(8) * 3 / 2
}
