//! A table's side of its hooks: it gathers the changes of a round, and hands them to each.

use std::collections::HashMap;
use std::sync::Arc;

use super::table::Table;
use crate::link::hook_queue::{Delivery, Event, HookQueue, Producer};
use crate::link::ops::{Ops, Verb};
use crate::memory::account::Account;
use crate::memory::ordered::KeyBytes;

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

    pub fn note(&mut self, event: Event) {
        self.events.push(event);
    }
}

impl Table {
    #[inline]
    pub fn deliver_events(&mut self, account: &Arc<Account>) {
        if self.hooks.events.is_empty() {
            return;
        }
        let copies =
            std::iter::repeat_n(std::mem::take(&mut self.hooks.events), self.hooks.queues.len());
        for (queue, events) in self.hooks.queues.iter().zip(copies) {
            let blobs = self.blobs.as_ref().map(|blobs| blobs.file.file.clone());
            queue.0.deliver(Delivery { events, blobs }, account);
        }
    }

    /// The undelivered events are those of one batch, which applied only the last of `writes` to
    /// each key. This replaces them with an event for every one that was a change.
    pub fn expand_events(&mut self, writes: &Ops) {
        let before = self.hooks.events.drain(..).map(|event| (event.key, event.old));
        let (mut values, id): (HashMap<_, _>, _) = (before.collect(), self.id);
        for op in writes.iter().filter(|op| op.collection == id) {
            let key = KeyBytes::from_slice(op.key);
            let new = (op.verb == Verb::Put).then(|| self.fetch(op.value));
            let old = values.insert(key.clone(), new.clone()).flatten();
            if old.is_some() || new.is_some() {
                self.hooks.note(Event { key, old, new });
            }
        }
    }
}
