//! A shard's side of snapshots: the old contents of slots that have changed since each was taken.
//!
//! Taking a snapshot copies nothing. From then on the first change to a slot saves what it held,
//! so the snapshot's view is the live table with the saved slots laid over it.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashTable;

use super::Shard;
use super::group::Change;
use super::table::Table;
use crate::error::{Error, Result};
use crate::ids::{CollectionId, KeyHash, ShardId, SlotId};
use crate::link::changed::{ChangedKeys, FilterWriter};
use crate::link::coordinator::{Coordinator, Decision};
use crate::link::request::{Fetched, Observe, Observed, Summary};
use crate::memory::ordered::{KeyBytes, Node};

/// What a saved slot costs beyond its key and value.
const SAVED_BYTES: usize = 160;
/// However low the limit, there is room for a snapshot that has saved nothing.
const BYTES_MAX_MIN: usize = 16 << 10;

pub struct TableView {
    /// Slots from here on were free.
    pub end: SlotId,
    /// `None` for a slot that was free.
    pub saved: BTreeMap<SlotId, Option<(KeyBytes, Fetched)>>,
    by_key: HashTable<(KeyHash, SlotId)>,
    saved_bytes: usize,
    /// Keeps the tree alive for the snapshot's scans, which hold it weakly.
    _root: Option<Arc<Node>>,
}

struct View {
    filters: FilterWriter,
    tables: BTreeMap<CollectionId, TableView>,
    bytes: usize,
    /// A hook's view must miss nothing. Each change that it saves also slows the writers, and even
    /// once the hook is removed it saves no slot twice.
    can_expire: bool,
}

pub struct Views {
    shard: ShardId,
    coordinator: Arc<Coordinator>,
    /// Oldest first.
    open: Vec<View>,
    bytes: usize,
    bytes_max: usize,
}

impl TableView {
    /// The old value of a key that has changed.
    pub fn saved_value(&self, key: &[u8], hash: KeyHash) -> Option<&Fetched> {
        let slots = self.by_key.iter_hash(hash.0).filter(|(other, _)| *other == hash);
        let mut saved = slots.filter_map(|(_, slot)| self.saved[slot].as_ref());
        saved.find(|(other, _)| **other == *key).map(|(_, value)| value)
    }

    /// Whether the live slot is as the snapshot found it.
    pub fn is_unchanged(&self, slot: SlotId) -> bool {
        slot < self.end && !self.saved.contains_key(&slot)
    }
}

impl Views {
    pub fn new(shard: ShardId, coordinator: Arc<Coordinator>, bytes_max: usize) -> Self {
        Self {
            shard,
            coordinator,
            open: Vec::new(),
            bytes: 0,
            bytes_max: bytes_max.max(BYTES_MAX_MIN),
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// `Ok(None)` for a collection that is younger than the snapshot.
    pub fn table(
        &self,
        changed: &Arc<ChangedKeys>,
        collection: CollectionId,
    ) -> Result<Option<&TableView>> {
        let view = self.open.iter().find(|view| Arc::ptr_eq(view.filters.changed(), changed));
        let view = view.filter(|_| !changed.is_expired()).ok_or(Error::SnapshotExpired)?;
        Ok(view.tables.get(&collection))
    }

    /// Forgets the snapshots that have been dropped, or have expired on any shard.
    #[inline]
    pub fn prune(&mut self) {
        if !self.open.is_empty() {
            self.open.retain(|view| !view.filters.changed().is_expired());
            self.bytes = self.open.iter().map(|view| view.bytes).sum();
        }
    }

    /// Lets go of all that was kept of a collection that has been dropped.
    pub fn forget(&mut self, collection: CollectionId) {
        for view in &mut self.open {
            let before = view.filters.bytes();
            view.filters.forget(collection);
            view.bytes -= before - view.filters.bytes();
            view.bytes -= view.tables.remove(&collection).map_or(0, |table| table.saved_bytes);
        }
        self.prune();
    }

    /// Saves what `change` is about to overwrite.
    #[inline]
    pub fn preserve(&mut self, table: &mut Table, change: &Change, scratch: &mut [u64]) {
        if !self.open.is_empty() {
            self.save(table, change, scratch);
        }
    }

    fn save(&mut self, table: &mut Table, change: &Change, scratch: &mut [u64]) {
        for view in &mut self.open {
            let seen = view.tables.get_mut(&table.id);
            // A collection that is younger than a snapshot has to look empty, so it is marked too.
            // A hook reads no collection but its own.
            if seen.is_some() || view.can_expire {
                // Half of the room is left for old versions, which cannot do without it.
                let spare_bytes = self.bytes_max.saturating_sub(self.bytes) / 2;
                let before = view.filters.bytes();
                view.filters.mark(table.id, change.hash, spare_bytes);
                view.bytes += view.filters.bytes() - before;
                self.bytes += view.filters.bytes() - before;
            }
            let Some(seen) = seen.filter(|seen| seen.is_unchanged(change.slot)) else { continue };
            let mut bytes = SAVED_BYTES;
            let old = table.occupied.contains(change.slot.index()).then(|| {
                let record = table.read(change.slot, scratch);
                let value = table.fetch(record.value);
                bytes += record.key.len() + value.held_bytes();
                seen.by_key.insert_unique(change.hash.0, (change.hash, change.slot), |e| e.0.0);
                (KeyBytes::from_slice(record.key), value)
            });
            seen.saved.insert(change.slot, old);
            seen.saved_bytes += bytes;
            view.bytes += bytes;
            self.bytes += bytes;
        }
        self.enforce_limit();
    }

    fn enforce_limit(&mut self) {
        while self.bytes > self.bytes_max
            && let Some(at) = self.open.iter().position(|view| view.can_expire)
        {
            let oldest = self.open.remove(at);
            self.bytes -= oldest.bytes;
            if !oldest.filters.changed().is_expired() {
                tracing::warn!(
                    shard = self.shard.0,
                    bytes = oldest.bytes,
                    "a snapshot has expired"
                );
                oldest.filters.changed().expire();
                // An idle shard has to let go of it too.
                self.coordinator.wake_all();
            }
        }
    }
}

impl Shard {
    /// Starts a snapshot, a hook or both at the point that publishing has reached.
    pub(super) fn observe(&mut self, observe: Observe) {
        if matches!(observe.participant.decision(), Some(Decision::Abandoned)) {
            return observe.reply.send(Ok(None));
        }
        // Events so far are for the hooks that were there before.
        self.publish_tables();
        let only = observe.hook.as_ref().map(|&(collection, _)| collection);
        if let Some((collection, queue)) = observe.hook
            && let Some(table) = self.tables.get_mut(&collection)
        {
            table.hooks.add(queue);
        }
        let mut summaries = Vec::new();
        if let Some(changed) = observe.changed {
            let (filters, bytes) = (FilterWriter::new(changed, self.port.id), size_of::<View>());
            let mut view =
                View { filters, tables: BTreeMap::new(), bytes, can_expire: only.is_none() };
            for table in self.tables.values().filter(|table| only.is_none_or(|id| id == table.id)) {
                let (saved, by_key, saved_bytes) = Default::default();
                let (end, _root) =
                    (table.allocator.end(), table.tree.as_ref().map(|it| Arc::clone(it.root())));
                let (len, root) =
                    (table.occupied.count() as u64, _root.as_ref().map(Arc::downgrade));
                view.tables.insert(table.id, TableView { end, saved, by_key, saved_bytes, _root });
                summaries.push(Summary { collection: table.id, len, root });
            }
            self.views.open.push(view);
            self.views.prune();
            self.views.enforce_limit();
        }
        drop(observe.pause);
        observe.reply.send(Ok(Some(Observed { change: self.pipeline.published, summaries })));
    }
}
