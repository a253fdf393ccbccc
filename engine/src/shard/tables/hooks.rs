//! A table's side of its hooks: it gathers the changes of a round, and hands them to each.

use std::sync::Arc;

use crate::link::hook_queue::{Delivery, Event, HookQueue, Producer};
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
                queue.0.deliver(Delivery { events, blobs: blobs.cloned() }, account);
            }
        }
    }
}
