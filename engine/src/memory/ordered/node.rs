//! How one node of a tree is stored, and what it is charged.
//!
//! A node has room for only a few more entries than it holds, and its charge is always what it
//! takes from the heap.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use super::key::KeyRef;
use crate::ids::SlotId;
use crate::memory::account::{Account, Charge, Use, heap_bytes};
use crate::memory::prefetch;

/// A node splits when it reaches this many entries. With keys of 1,024 bytes, it is the most whose
/// tails 16-bit offsets can reach.
pub const FANOUT: usize = 64;
/// A node that has run out of room grows by this many entries.
const GROWTH_ENTRIES: usize = 8;
/// A node with room for this many more entries is worth copying to a smaller one.
const SPARE_ENTRIES_MAX: usize = 12;

#[derive(Clone, Copy)]
struct KeyEntry {
    head: u64,
    slot: SlotId,
    tail_start: u16,
    key_bytes: u16,
}

/// In an inner node, entry `i` is a lower bound of the keys under child `i`. Searches skip entry 0,
/// but except at the tree's left edge it equals the parent's entry for the node, so the entries of
/// two neighbours can be joined as they are.
#[derive(Default)]
pub struct Node {
    entries: Vec<KeyEntry>,
    /// The entries' tails, in order and without gaps.
    tails: Vec<u8>,
    children: Vec<Arc<Node>>,
    /// Only the default node, which belongs to no tree, has none.
    charge: Option<Charge>,
}

/// What a key takes in a leaf.
pub fn entry_bytes(key_bytes: usize) -> usize {
    size_of::<KeyEntry>() + key_bytes.saturating_sub(8)
}

impl Node {
    /// A node with these runs of other nodes' entries and children, and no room to spare.
    pub(super) fn join(runs: &[(&Self, Range<usize>)], account: &Arc<Account>) -> Self {
        let count = runs.iter().map(|(_, run)| run.len()).sum();
        let tail_bytes = runs.iter().map(|(from, run)| from.tails_of(run).len()).sum();
        let is_leaf = runs.iter().all(|(from, _)| from.is_leaf());
        Self::with_capacity([count, tail_bytes, if is_leaf { 0 } else { count }], runs, account)
    }

    /// The copy keeps the node's spare room, because it is about to be changed.
    pub(super) fn copy(&self, account: &Arc<Account>) -> Self {
        let capacity = [self.entries.capacity(), self.tails.capacity(), self.children.capacity()];
        Self::with_capacity(capacity, &[(self, 0..self.len())], account)
    }

    #[inline]
    fn with_capacity(
        [entries, tail_bytes, children]: [usize; 3],
        runs: &[(&Self, Range<usize>)],
        account: &Arc<Account>,
    ) -> Self {
        let mut node = Self {
            entries: Vec::with_capacity(entries),
            tails: Vec::with_capacity(tail_bytes),
            children: Vec::with_capacity(children),
            charge: Some(account.charge(Use::Index)),
        };
        for (from, run) in runs {
            let tails = from.tails_of(run);
            let shift = node.tails.len().wrapping_sub(tails.start) as u16;
            let shifted = |entry: &KeyEntry| KeyEntry {
                tail_start: entry.tail_start.wrapping_add(shift),
                ..*entry
            };
            node.entries.extend(from.entries[run.clone()].iter().map(shifted));
            node.tails.extend_from_slice(&from.tails[tails]);
            if !from.is_leaf() {
                node.children.extend_from_slice(&from.children[run.clone()]);
            }
        }
        node.update_charge();
        node
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline(always)]
    pub(super) fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    #[inline(always)]
    pub(super) fn children(&self) -> &[Arc<Self>] {
        &self.children
    }

    #[inline(always)]
    pub(super) fn child_mut(&mut self, at: usize) -> &mut Arc<Self> {
        &mut self.children[at]
    }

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

    /// Starts fetching the node itself, which says where its entries are.
    #[inline]
    pub(super) fn prefetch_header(&self) {
        prefetch(&self.entries);
        prefetch(&self.children);
    }

    #[inline]
    pub(super) fn prefetch_keys(&self) {
        self.prefetch_entries();
        self.tails.iter().step_by(64).for_each(prefetch);
    }

    #[inline]
    fn prefetch_entries(&self) {
        self.entries.iter().step_by(4).for_each(prefetch);
    }

    /// How many entries are below `key`, or also equal to it.
    #[inline]
    pub(super) fn rank(&self, key: KeyRef<'_>, or_equal: bool) -> usize {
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

    fn tails_of(&self, run: &Range<usize>) -> Range<usize> {
        self.tail_start(run.start)..self.tail_start(run.end)
    }

    pub(super) fn set_slot(&mut self, at: usize, slot: SlotId) {
        self.entries[at].slot = slot;
    }

    pub(super) fn insert_entry(&mut self, at: usize, key: KeyRef<'_>, slot: SlotId) {
        let (start, tail_bytes) = (self.tail_start(at), key.tail.len() as u16);
        if spare(&self.entries) == 0 || spare(&self.tails) < key.tail.len() {
            self.grow(key.tail.len());
        }
        let key_bytes = u16::from(key.head_bytes) + tail_bytes;
        self.entries
            .insert(at, KeyEntry { head: key.head, slot, tail_start: start as u16, key_bytes });
        if tail_bytes > 0 {
            self.tails.splice(start..start, key.tail.iter().copied());
            self.entries[at + 1..].iter_mut().for_each(|entry| entry.tail_start += tail_bytes);
        }
    }

    /// Makes room for an entry with a tail of this size, and for a few more of the average size.
    fn grow(&mut self, tail_bytes: usize) {
        let more = GROWTH_ENTRIES.min(FANOUT - self.len());
        let average_bytes = (self.tails.len() + tail_bytes) / (self.len() + 1);
        self.entries.reserve_exact(more);
        self.tails.reserve_exact(tail_bytes + (more - 1) * average_bytes);
        self.update_charge();
    }

    pub(super) fn remove_entry(&mut self, at: usize) {
        let tail = self.tails_of(&(at..at + 1));
        self.entries.remove(at);
        self.entries[at..].iter_mut().for_each(|entry| entry.tail_start -= tail.len() as u16);
        self.tails.drain(tail);
    }

    pub(super) fn insert_child(&mut self, at: usize, child: Arc<Self>) {
        self.insert_entry(at, child.key(0), SlotId(0));
        self.children.reserve_exact(self.entries.capacity() - self.children.len());
        self.children.insert(at, child);
        self.update_charge();
    }

    pub(super) fn remove_child(&mut self, at: usize) -> Arc<Self> {
        self.remove_entry(at);
        self.children.remove(at)
    }

    /// Whether removals have left it with much more room than it needs.
    pub(super) fn is_oversized(&self) -> bool {
        let used_bytes = size_of_val(&self.entries[..]) + self.tails.len();
        let spare_bytes = spare(&self.entries) * size_of::<KeyEntry>() + spare(&self.tails);
        spare_bytes * self.len() >= SPARE_ENTRIES_MAX * used_bytes
    }

    /// What it takes from the heap, not counting its children.
    fn footprint_bytes(&self) -> usize {
        // An `Arc` keeps two counts in front of the node.
        heap_bytes(2 * size_of::<usize>() + size_of::<Self>())
            + heap_bytes(self.entries.capacity() * size_of::<KeyEntry>())
            + heap_bytes(self.tails.capacity())
            + heap_bytes(self.children.capacity() * size_of::<Arc<Self>>())
    }

    #[cfg(test)]
    pub fn subtree_bytes(&self) -> usize {
        self.footprint_bytes()
            + self.children.iter().map(|child| child.subtree_bytes()).sum::<usize>()
    }

    fn update_charge(&mut self) {
        let bytes = self.footprint_bytes();
        self.charge.iter_mut().for_each(|charge| charge.set(bytes));
    }

    /// Notes that the node has left its tree, and now lasts only for those who look at the past.
    pub(super) fn charge_to_snapshots(&self) {
        self.charge.iter().for_each(|charge| charge.transfer(Use::Snapshots));
    }
}

#[inline]
fn spare<T>(vector: &Vec<T>) -> usize {
    vector.capacity() - vector.len()
}
