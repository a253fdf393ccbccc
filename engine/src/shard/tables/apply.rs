//! Makes changes visible to readers and hooks. Only the publisher does this.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::hooks::Hooks;
use super::table::Table;
use super::table_mut::{TableMut, fetch};
use crate::format::geometry::Span;
use crate::format::slot::{Shape, Stored};
use crate::ids::{SlotId, Time};
use crate::link::hook_queue::Event;
use crate::link::ops::{Op, Ops, Verb};
use crate::link::request::Lease;
use crate::memory::account::Account;
use crate::memory::index::Tag;
use crate::memory::ordered::{KeyBytes, Tree, bytes_per_key_min};
use crate::shard::pipeline::{Effect, SlotChange};

impl TableMut<'_> {
    /// Writes a change's image to its slot, and unpins that. If the change replaces a blob, a lease
    /// on that is added to `replaced`. `horizon` is the last that was published.
    #[inline(always)]
    pub fn apply(
        &mut self,
        change: &SlotChange,
        image: &[u64],
        horizon: Time,
        replaced: &mut Vec<Lease>,
    ) {
        if self.is_expiring() {
            self.note_deadline(change, image);
        }
        if !self.hooks.is_empty() || self.blobs.is_some() {
            replaced.extend(self.note_values(change, image, horizon));
        }
        let (table, frames) = (&mut *self.table, self.cache.frames_mut());
        let (slot, tag) = (change.slot, || Tag::of(change.hash));
        let (shared, arena) = (&*table.shared, &*table.shared.pages.arena);
        // An entry is added or repointed while the slot is locked. Earlier, a reader could find
        // whatever the free slot held; later, one could see the value and then miss the key.
        shared.pages.write(change.cached, image, || match change.effect {
            Effect::Insert => table.index.insert(&shared.index, frames, tag(), slot),
            Effect::Resize { from } | Effect::Relocate { from } => {
                table.index.repoint(arena, tag(), from, slot);
                arena.recycler.recycle();
            }
            Effect::Remove => table.index.remove(&shared.index, frames, tag(), slot),
            Effect::Update | Effect::Vacate | Effect::Marker | Effect::Directive => {}
        });
        table.note_write(Span { words: image.len(), ..change.cached.span }, change.digest_delta);
        if change.effect != Effect::Update {
            table.note_occupancy(change, image);
        }
        self.unpin(change.cached);
    }

    /// Call this before the change is applied.
    fn note_deadline(&mut self, &SlotChange { slot, effect, .. }: &SlotChange, image: &[u64]) {
        let table = &mut *self.table;
        let is_freed = matches!(effect, Effect::Remove | Effect::Vacate);
        let old = (is_freed || effect == Effect::Update).then(|| table.read(slot, self.scratch));
        let new = table.shape.decode(image).filter(|_| !is_freed);
        let [old, new] = [old, new].map(|it| it.map_or(Time::NEVER, |it| it.value.deadline()));
        if let Some(deadlines) = table.deadlines.as_mut().filter(|_| old != new) {
            deadlines.remove(old, slot);
            deadlines.add(new, slot);
        }
    }

    /// Before a change is applied: notes it for hooks, and counts the references to blobs that it
    /// adds and removes. Returns a lease on a blob that it replaces.
    fn note_values(&mut self, change: &SlotChange, image: &[u64], horizon: Time) -> Option<Lease> {
        let table = &mut *self.table;
        let written = table.shape.decode(image).expect("the shard encoded it");
        let new = Some(written.value).filter(|_| change.effect != Effect::Remove);
        let old = match change.effect {
            Effect::Update | Effect::Remove => Some(change.slot),
            Effect::Resize { from } => Some(from),
            Effect::Insert => None,
            // The value stays as it was, or has been dealt with.
            Effect::Relocate { .. } | Effect::Vacate | Effect::Marker | Effect::Directive => {
                return None;
            }
        };
        let old = old.map(|slot| table.read(slot, self.scratch).value);
        if !table.hooks.is_empty() {
            let [old, new] = [old, new].map(|it| it.map(|value| fetch(&mut table.blobs, value)));
            table.note_for_hooks(
                Event { key: KeyBytes::from_slice(written.key), old, new },
                horizon,
            );
        }
        let blobs = table.blobs.as_mut()?;
        if let Some(Stored::Blob(blob)) = new {
            blobs.reference(blob);
        }
        let Some(Stored::Blob(blob)) = old else { return None };
        Some(blobs.unreference(blob))
    }

    /// Shows callers the length and the order of keys as they now are, and hands hooks the changes
    /// since the last call.
    pub fn finish_round(&mut self, account: &Arc<Account>) {
        let table = &mut *self.table;
        table.publish_summary();
        table.hooks.deliver(table.blobs.as_ref().map(|blobs| &blobs.attached().file), account);
    }

    /// Shows scans the order of keys ahead of the end of the round.
    pub fn publish_tree(&mut self) {
        self.table.publish_tree();
    }

    pub fn hooks_mut(&mut self) -> &mut Hooks {
        &mut self.table.hooks
    }

    /// The undelivered events are those of one batch, which applied only the last of `writes` to
    /// each key. This replaces them with an event for every one that was a change.
    pub fn expand_events(&mut self, writes: &Ops, now: Time) {
        // Of two events for a key, the first has its old value.
        let before = self.table.hooks.take_events().into_iter().rev().map(|it| (it.key, it.old));
        let (mut values, id): (HashMap<_, _>, _) = (before.collect(), self.id);
        for op in writes.iter().filter(|op| op.collection == id) {
            let key = KeyBytes::from_slice(op.key);
            let new = (op.verb == Verb::Put).then(|| self.fetch(op.value));
            let old = values.insert(key.clone(), new.clone()).flatten();
            if old.is_some() || new.is_some() {
                self.table.note_for_hooks(Event { key, old, new }, now);
            }
        }
    }
}

impl Table {
    /// A write to a key that had expired by `time` is two events, as if the sweeper had come first.
    fn note_for_hooks(&mut self, mut event: Event, time: Time) {
        let is_split = self.is_expiring() && event.new.is_some();
        if let Some(old) = event.old.take_if(|old| is_split && old.as_stored().deadline() <= time) {
            self.hooks.note(Event { key: event.key.clone(), old: Some(old), new: None });
        }
        self.hooks.note(event);
    }

    /// The keys whose values `changes` change.
    pub fn changed_keys<'a>(
        &self,
        changes: &'a [SlotChange],
        payload: &'a [u64],
    ) -> impl Iterator<Item = Op<'a>> {
        let moves = |effect| matches!(effect, Effect::Relocate { .. } | Effect::Vacate);
        changes.iter().filter(move |change| !moves(change.effect)).map(|change| {
            let key = self.shape.decode(change.image(payload)).expect("the shard encoded it").key;
            Op {
                verb: Verb::Get,
                collection: self.id,
                hash: change.hash,
                key,
                value: Stored::EMPTY,
            }
        })
    }

    #[inline(always)]
    fn note_write(&mut self, written: Span, digest_delta: u32) {
        self.file.mark_dirty(written.first_page());
        if written.straddles() {
            written.pages().iter().for_each(|page| self.file.mark_dirty(page));
        }
        let digest = &mut self.digests[written.first_page().index()];
        *digest = digest.wrapping_add(digest_delta);
    }

    fn note_occupancy(&mut self, change: &SlotChange, image: &[u64]) {
        if matches!(change.effect, Effect::Remove | Effect::Vacate) {
            self.occupied.remove(change.slot.index());
            self.allocator.release(change.slot);
        } else {
            self.occupied.insert(change.slot.index());
            self.file.mark_used(change.cached.span);
        }
        if self.tree.is_none() {
            return;
        }
        let key = self.shape.decode(image).expect("the shard encoded it").key;
        match change.effect {
            Effect::Insert => self.add_to_tree(key, change.slot),
            Effect::Remove => {
                self.tree_bytes_min -= bytes_per_key_min(key.len());
                self.tree_mut().remove(key);
            }
            // Scans go straight to a fixed slot, and look a variable one up by its hash.
            Effect::Relocate { .. } if self.shape != Shape::Variable => {
                self.tree_mut().insert(key, change.slot)
            }
            _ => {}
        }
    }

    pub(super) fn add_to_tree(&mut self, key: &[u8], slot: SlotId) {
        self.tree_bytes_min += bytes_per_key_min(key.len());
        self.tree_mut().insert(key, slot);
    }

    pub(super) fn tree_mut(&mut self) -> &mut Tree {
        self.root.prepare(&self.shared.root, self.is_watched());
        self.tree.as_mut().expect("only trees have their keys in order")
    }

    pub(super) fn publish_summary(&mut self) {
        let len = self.key_count() as u64;
        if self.shared.len.load(Ordering::Relaxed) != len {
            self.shared.len.store(len, Ordering::Release);
        }
        if let Some(deadlines) = &self.deadlines {
            self.shared.first_deadline.store(deadlines.first().0, Ordering::Release);
        }
        self.publish_tree();
    }

    fn publish_tree(&mut self) {
        if let Some(tree) = &self.tree {
            self.root.publish(&self.shared.root, tree.root());
        }
    }
}
