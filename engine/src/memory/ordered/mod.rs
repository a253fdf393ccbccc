//! A tree's keys in order: a persistent B+ tree from key to slot.
//!
//! Point operations go through the hash index; this serves scans, and changes only when a key
//! appears or disappears. The shard copies a node before changing it if anyone else holds it, so
//! a clone of the root is an immutable view: scans never block the writer, and a snapshot is free.
//!
//! Every node has at least [`ENTRIES_MIN`] entries, except at the right edge, where a leaf may have
//! one and an inner node two. Only a root is ever empty. The nodes of the current tree are charged
//! to `Use::Index`, and those that only older views hold to `Use::Snapshots`.

mod key;
mod node;

use std::ops::{Bound, Range};
use std::sync::Arc;

use smallvec::SmallVec;

pub use self::key::{Direction, KeyBytes, KeyRef};
pub use self::node::Node;
use self::node::{FANOUT, entry_bytes};
use super::account::Account;
use crate::ids::SlotId;

/// A node that a removal leaves with fewer entries merges with a neighbour, or borrows from it.
const ENTRIES_MIN: usize = FANOUT * 3 / 8;
/// Two nodes with more entries than this stay two, because one would soon split again.
const MERGED_ENTRIES_MAX: usize = FANOUT * 7 / 8;

pub struct Tree {
    root: Arc<Node>,
    account: Arc<Account>,
}

impl Tree {
    pub fn new(account: &Arc<Account>) -> Self {
        Self { root: Arc::new(Node::join(&[], account)), account: Arc::clone(account) }
    }

    /// A clone of this is a view of the tree as it is now.
    pub fn root(&self) -> &Arc<Node> {
        &self.root
    }

    /// Files `key`, or notes its new slot.
    pub fn insert(&mut self, key: &[u8], slot: SlotId) {
        self.own_root();
        let Self { root, account } = self;
        if let Some(sibling) = insert(root, KeyRef::new(key), slot, true, account) {
            let mut parent = Node::join(&[], account);
            parent.insert_child(0, Arc::clone(root));
            parent.insert_child(1, Arc::new(sibling));
            *root = Arc::new(parent);
        }
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.own_root();
        remove(&mut self.root, KeyRef::new(key), &self.account);
        // The removal made the root the tree's own, so no view is left holding it.
        if let [only] = self.root.children() {
            self.root = Arc::clone(only);
        }
    }

    /// Unlike other nodes, the root may also be held weakly, by the scans of a snapshot that has
    /// expired. They must never find it changed.
    #[inline]
    fn own_root(&mut self) {
        if Arc::get_mut(&mut self.root).is_none() {
            replace_with_copy(&mut self.root, &self.account);
        }
    }

    /// Brings the leaves of `keys` into the CPU's cache. It goes down a level at a time, so that
    /// the misses of all the keys overlap.
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let mut paths: SmallVec<[_; 64]> =
            keys.map(|key| (KeyRef::new(key), &*self.root)).collect();
        while paths.len() > 1 && !paths[0].1.is_leaf() {
            for (key, node) in &mut paths {
                *node = &node.children()[node.rank(*key, true) - 1];
                node.prefetch_header();
            }
        }
        paths.into_iter().for_each(|(_, leaf)| leaf.prefetch_keys());
    }
}

impl Drop for Tree {
    /// Whatever outlasts the tree is held by a view.
    fn drop(&mut self) {
        let mut nodes = vec![(&self.root, false)];
        while let Some((node, is_under_shared)) = nodes.pop() {
            let outlasts = is_under_shared || is_shared(node);
            if outlasts {
                node.charge_to_snapshots();
            }
            nodes.extend(node.children().iter().map(|child| (child, outlasts)));
        }
    }
}

/// Whether a view holds the node too, given that none holds its parent.
#[inline]
fn is_shared(node: &Arc<Node>) -> bool {
    Arc::strong_count(node) > 1
}

/// Lets go of a node that has left the tree.
fn retire(node: Arc<Node>) {
    if is_shared(&node) {
        node.charge_to_snapshots();
    }
}

/// The node, or a copy in its place if a view holds it.
#[inline]
fn make_mut<'a>(node: &'a mut Arc<Node>, account: &Arc<Account>) -> &'a mut Node {
    if is_shared(node) {
        replace_with_copy(node, account);
    }
    Arc::get_mut(node).expect("nobody else can reach the node")
}

fn replace_with_copy(node: &mut Arc<Node>, account: &Arc<Account>) {
    let copy = Arc::new(node.copy(account));
    retire(std::mem::replace(node, copy));
}

/// Returns the new right sibling, if the node had to split.
fn insert(
    node: &mut Arc<Node>,
    key: KeyRef<'_>,
    slot: SlotId,
    is_rightmost: bool,
    account: &Arc<Account>,
) -> Option<Node> {
    let node = make_mut(node, account);
    let at = node.rank(key, true);
    let is_appending = is_rightmost && at == node.len();
    if !node.is_leaf() {
        let sibling = insert(node.child_mut(at - 1), key, slot, is_appending, account)?;
        node.insert_child(at, Arc::new(sibling));
    } else if at > 0 && node.key(at - 1) == key {
        node.set_slot(at - 1, slot);
    } else {
        node.insert_entry(at, key, slot);
    }
    (node.len() == FANOUT).then(|| split(node, is_appending, account))
}

fn split(node: &mut Node, is_appending: bool, account: &Arc<Account>) -> Node {
    // Ascending keys leave full nodes behind them rather than half-empty ones. An inner node starts
    // with two children, so that each has a neighbour to merge with.
    let cut = match (is_appending, node.is_leaf()) {
        (false, _) => FANOUT / 2,
        (true, true) => FANOUT - 1,
        (true, false) => FANOUT - 2,
    };
    let sibling = Node::join(&[(node, cut..FANOUT)], account);
    *node = Node::join(&[(node, 0..cut)], account);
    sibling
}

fn remove(node: &mut Arc<Node>, key: KeyRef<'_>, account: &Arc<Account>) {
    let Some(at) = node.rank(key, true).checked_sub(1) else { return };
    let node = make_mut(node, account);
    if !node.is_leaf() {
        remove(node.child_mut(at), key, account);
        if node.children()[at].len() < ENTRIES_MIN {
            rebalance(node, at.saturating_sub(1), account);
        }
    } else if node.key(at) == key {
        node.remove_entry(at);
    }
    if node.is_oversized() {
        *node = Node::join(&[(node, 0..node.len())], account);
    }
}

/// Replaces children `at` and `at + 1` with one node, or with two of the same size.
fn rebalance(parent: &mut Node, at: usize, account: &Arc<Account>) {
    let right = parent.remove_child(at + 1);
    let left = &*parent.children()[at];
    let total = left.len() + right.len();
    let cut = if total <= MERGED_ENTRIES_MAX { total } else { total / 2 };
    let (left_cut, right_cut) = (cut.min(left.len()), cut.saturating_sub(left.len()));
    let lower = Node::join(&[(left, 0..left_cut), (&right, 0..right_cut)], account);
    if cut < total {
        let rest = [(left, left_cut..left.len()), (&*right, right_cut..right.len())];
        let upper = Node::join(&rest, account);
        parent.insert_child(at + 1, Arc::new(upper));
    }
    retire(std::mem::replace(parent.child_mut(at), Arc::new(lower)));
    retire(right);
}

/// Neighbouring keys of one leaf. It is never empty when returned.
pub struct Run {
    pub leaf: Arc<Node>,
    pub positions: Range<usize>,
}

impl Run {
    pub fn last_key(&self) -> KeyRef<'_> {
        self.leaf.key(self.positions.end - 1)
    }
}

/// The nearest keys under `root` that lie in `direction` of `from`.
pub fn seek(root: &Arc<Node>, from: Bound<&[u8]>, direction: Direction) -> Option<Run> {
    seek_under(root, from.map(KeyRef::new), direction)
}

/// The keys under `root` that are at least `start`, and less than any `end`, in order.
pub fn runs(root: &Arc<Node>, start: &[u8], end: Option<&[u8]>) -> impl Iterator<Item = Run> {
    let first = seek(root, Bound::Included(start), Direction::Forward);
    let next = |last: &Run| seek_under(root, Bound::Excluded(last.last_key()), Direction::Forward);
    std::iter::successors(first, next).map_while(move |mut run| {
        run.positions.end =
            end.map_or(run.positions.end, |end| run.leaf.rank(KeyRef::new(end), false));
        (!run.positions.is_empty()).then_some(run)
    })
}

/// How many those are.
pub fn count(root: &Arc<Node>, start: &[u8], end: Option<&[u8]>) -> usize {
    runs(root, start, end).map(|run| run.positions.len()).sum()
}

fn seek_under(node: &Arc<Node>, from: Bound<KeyRef<'_>>, direction: Direction) -> Option<Run> {
    let (count, is_leaf, forward) = (node.len(), node.is_leaf(), direction == Direction::Forward);
    let at = match from {
        Bound::Unbounded if forward => usize::from(!is_leaf),
        Bound::Unbounded => count,
        Bound::Included(key) => node.rank(key, !is_leaf || !forward),
        Bound::Excluded(key) => node.rank(key, !is_leaf || forward),
    };
    if is_leaf {
        let positions = if forward { at..count } else { 0..at };
        return (!positions.is_empty()).then(|| Run { leaf: Arc::clone(node), positions });
    }
    seek_under(&node.children()[at - 1], from, direction).or_else(|| {
        let neighbour = if forward { at } else { at.checked_sub(2)? };
        seek_under(node.children().get(neighbour)?, Bound::Unbounded, direction)
    })
}

/// The least that a key takes in any tree.
pub fn bytes_per_key_min(key_bytes: usize) -> usize {
    entry_bytes(key_bytes)
}

/// About what a change to one key copies while a view holds the tree: a full leaf and its parent.
/// The few nodes above those are shared by all the changes of a round.
pub fn bytes_per_copy_max(key_bytes: usize) -> usize {
    2 * FANOUT * bytes_per_key_max(key_bytes)
}

/// What a key adds to a tree, on average over many, if the order of keys leaves nodes half full.
/// It allows for their spare room, their headers and the inner nodes.
pub fn bytes_per_key_max(key_bytes: usize) -> usize {
    entry_bytes(key_bytes) * 5 / 4 + 6
}
