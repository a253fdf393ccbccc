//! Keeps a snapshot open on the shards.

use std::sync::Arc;

use super::changed::ChangedKeys;
use super::coordinator::Coordinator;

/// Dropping this ends the snapshot, and wakes the shards so that even an idle one lets go of it.
pub struct Retainer {
    pub changed: Arc<ChangedKeys>,
    coordinator: Arc<Coordinator>,
}

impl Retainer {
    pub fn new(shard_count: usize, coordinator: &Arc<Coordinator>) -> Self {
        let changed = Arc::new(ChangedKeys::new(shard_count));
        Self { changed, coordinator: Arc::clone(coordinator) }
    }
}

impl Drop for Retainer {
    fn drop(&mut self) {
        self.changed.expire();
        self.coordinator.wake_all();
    }
}
