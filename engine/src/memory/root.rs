//! Where scans find a tree, and how the shard gets it to itself while nothing scans it.
//!
//! A tree that readers can reach has to be copied, a path for each key that comes or goes, and that
//! is most of the cost of an insert. So the shard withdraws it for each round of publishing, and
//! changes it in place. A scan that finds it gone says so, and asks the shard, which then leaves it
//! up for a while.

use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};

use super::ordered::Node;
use crate::sync::{AtomicBool, Ordering};

/// For how many rounds that change it a tree stays up, once a scan has missed it.
const SHARED_ROUNDS: u32 = 4096;

pub struct Root {
    node: ArcSwapOption<Node>,
    was_missed: AtomicBool,
}

impl Default for Root {
    fn default() -> Self {
        Self {
            node: ArcSwapOption::from_pointee(Node::default()),
            was_missed: AtomicBool::new(false),
        }
    }
}

impl Root {
    /// It is `None` only in the midst of a round, so a request to the shard outlasts that.
    #[inline]
    pub fn load(&self) -> Guard<Option<Arc<Node>>> {
        let node = self.node.load();
        if node.is_none() {
            self.was_missed.store(true, Ordering::Relaxed);
        }
        node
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
    pub fn prepare(&mut self, root: &Root) {
        if std::mem::replace(&mut self.is_changing, true) {
            return;
        }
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
        }
    }
}
