//! Where scans find a tree, and how the shard gets it to itself while nothing scans it.
//!
//! A tree that readers can reach has to be copied, a path for each key that comes or goes, and that
//! is most of the cost of an insert. So the shard withdraws it for each round of publishing, and
//! changes it in place. A scan that finds it gone sets a flag and asks the shard, which then goes
//! back to copying for a while, so that scans need not wait.

use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};

use super::ordered::Node;
use crate::sync::{AtomicBool, Ordering};

/// Once a scan has missed a tree, it is not withdrawn for this many of the rounds that change it.
const SHARED_ROUNDS: u32 = 4096;

pub struct Root {
    node: ArcSwapOption<Node>,
    was_missed: AtomicBool,
    /// The slots have changes that the tree lacks, and that transactions have not been told of.
    is_behind: AtomicBool,
}

impl Default for Root {
    fn default() -> Self {
        Self {
            node: ArcSwapOption::from_pointee(Node::default()),
            was_missed: AtomicBool::new(false),
            is_behind: AtomicBool::new(false),
        }
    }
}

impl Root {
    /// This is `None` while the tree is withdrawn. The shard answers requests only between rounds,
    /// so a caller can wait for the tree by sending one.
    #[inline]
    pub fn load(&self) -> Guard<Option<Arc<Node>>> {
        let node = self.node.load();
        if node.is_none() {
            self.was_missed.store(true, Ordering::Relaxed);
        }
        node
    }

    /// The same for a transaction. The first to use a tree may come in the middle of a round.
    pub fn load_current(&self) -> Option<Arc<Node>> {
        if self.is_behind.load(Ordering::Acquire) { None } else { self.load().clone() }
    }

    /// For a collection that has been dropped.
    pub fn clear(&self) {
        self.node.store(Some(Arc::default()));
    }
}

/// The shard's side.
#[derive(Default)]
pub struct RootWriter {
    is_changing: bool,
    shared_rounds_left: u32,
}

impl RootWriter {
    /// Call this before each change to the tree.
    #[inline]
    pub fn prepare(&mut self, root: &Root, is_watched: bool) {
        if std::mem::replace(&mut self.is_changing, true) {
            return;
        }
        root.is_behind.store(!is_watched, Ordering::Relaxed);
        if root.was_missed.swap(false, Ordering::Relaxed) {
            self.shared_rounds_left = SHARED_ROUNDS;
        }
        match self.shared_rounds_left.checked_sub(1) {
            Some(left) => self.shared_rounds_left = left,
            None => root.node.store(None),
        }
    }

    /// Ends a round.
    pub fn publish(&mut self, root: &Root, node: &Arc<Node>) {
        if std::mem::take(&mut self.is_changing) {
            root.node.store(Some(Arc::clone(node)));
            root.is_behind.store(false, Ordering::Release);
        }
    }
}
