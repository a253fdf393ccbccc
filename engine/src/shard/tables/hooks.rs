//! A table's side of its hooks: it gathers the changes of a round, and hands them to each.

use std::sync::Arc;

use crate::ids::ShardId;
use crate::link::hook_queue::{Delivery, Event, HookQueue, Producer};
use crate::link::retainer::Retainer;
use crate::memory::account::Account;
use crate::store::StoreFile;

#[derive(Default)]
pub struct Hooks {
    queues: Vec<Arc<Producer>>,
    /// Published, but not yet delivered.
    events: Vec<Event>,
}

impl Hooks {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn is_lagging(&self) -> bool {
        self.queues.first().is_some_and(|queue| queue.0.is_collection_throttled())
    }

    /// Call this between rounds. `entries` is a snapshot of the table just before it was cleared.
    pub fn deliver_clear(&self, shard: ShardId, entries: Retainer, account: &Arc<Account>) {
        let cleared = Some((shard, Arc::new(entries)));
        for queue in &self.queues {
            queue.0.deliver(
                Delivery { cleared: cleared.clone(), events: Vec::new(), blobs: None },
                account,
            );
        }
    }

    pub fn add(&mut self, queue: Arc<Producer>) {
        self.queues.push(queue);
    }

    pub fn remove(&mut self, queue: &Arc<HookQueue>) {
        self.queues.retain(|other| !Arc::ptr_eq(&other.0, queue));
    }

    pub(super) fn note(&mut self, event: Event) {
        self.events.push(event);
    }

    pub(super) fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// A hook reads large values from `blobs` for itself.
    #[inline]
    pub(super) fn deliver(&mut self, blobs: Option<&StoreFile>, account: &Arc<Account>) {
        if !self.events.is_empty() {
            let copies = std::iter::repeat_n(self.take_events(), self.queues.len());
            for (queue, events) in self.queues.iter().zip(copies) {
                queue.0.deliver(Delivery { cleared: None, events, blobs: blobs.cloned() }, account);
            }
        }
    }
}
