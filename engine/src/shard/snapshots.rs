//! A shard's side of snapshots: the old contents of slots that have changed since each was taken.
//!
//! - Taking a snapshot copies nothing. From then on the first change to a slot saves what it held,
//!   so the snapshot is the live table with the saved slots laid over it.
//! - It also holds each tree's root. The nodes that the shard then replaces are charged as old
//!   versions, like the saved slots.
//! - When old versions pass their limit, the oldest snapshot expires, and all that it held is freed.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashTable;

use super::context::Context;
use super::pipeline::SlotChange;
use super::tables::{Retirement, Table, TableMut};
use crate::error::{Error, Result};
use crate::format::slot::{Shape, Stored};
use crate::ids::{CollectionId, KeyHash, SlotId};
use crate::link::changed::{ChangedKeys, FilterWriter};
use crate::link::request::{Fetched, Summary};
use crate::memory::account::{Charge, Use};
use crate::memory::ordered::{KeyBytes, Node, bytes_per_copy_max};

/// What a saved slot costs beyond its key and value.
const SAVED_BYTES: usize = 160;

/// A table as a snapshot sees it.
pub struct TableVersion {
    /// Slots from here on were free.
    end: SlotId,
    /// `None` for a slot that was free.
    saved: BTreeMap<SlotId, Option<(KeyBytes, Fetched)>>,
    by_key: HashTable<(KeyHash, SlotId)>,
    charge: Charge,
    /// The disk space that its leases keep from being reused. The limit covers that too.
    blob_bytes: usize,
    /// The snapshot's scans hold this only weakly.
    _root: Option<Arc<Node>>,
    /// Once the table has been cleared, this stands in for it, and no more is saved.
    retirement: Option<Retirement>,
}

struct OpenSnapshot {
    filters: FilterWriter,
    tables: BTreeMap<CollectionId, TableVersion>,
    /// For itself and its filters.
    charge: Charge,
    /// A hook's snapshot must miss nothing. It needs no limit, since each change that it saves also
    /// slows the writers, and even once the hook is removed it saves no slot twice.
    can_expire: bool,
}

#[derive(Default)]
pub struct Snapshots {
    /// Oldest first.
    open: Vec<OpenSnapshot>,
    blob_bytes: usize,
    /// Old tree nodes that scans were holding before any of the open snapshots was taken. No expiry
    /// would free those, so they do not count towards the limit.
    scan_bytes: usize,
    /// What a clear has retired may have lost its last reader.
    has_let_go: bool,
}

impl TableVersion {
    pub fn retirement(&self) -> Option<&Retirement> {
        self.retirement.as_ref()
    }

    /// The old value of a key that has changed.
    pub fn saved_value(&self, key: &[u8], hash: KeyHash) -> Option<&Fetched> {
        let slots = self.by_key.iter_hash(hash.0).filter(|(other, _)| *other == hash);
        let mut saved = slots.filter_map(|(_, slot)| self.saved[slot].as_ref());
        saved.find(|(other, _)| **other == *key).map(|(_, value)| value)
    }

    /// The first slot from `from` that has changed, and what it held.
    pub fn first_saved_from(&self, from: SlotId) -> Option<(SlotId, Option<&(KeyBytes, Fetched)>)> {
        self.saved.range(from..).next().map(|(&slot, entry)| (slot, entry.as_ref()))
    }

    /// Whether the slot may have held a key.
    pub fn covers(&self, slot: SlotId) -> bool {
        slot < self.end
    }

    /// Whether the live slot is as the snapshot found it.
    pub fn is_unchanged(&self, slot: SlotId) -> bool {
        self.covers(slot) && !self.saved.contains_key(&slot)
    }

    /// Returns the bytes of the blob that it now keeps, if any.
    fn save(&mut self, table: &mut TableMut<'_>, change: &SlotChange) -> usize {
        let old = table.is_occupied(change.slot).then(|| table.entry(change.slot));
        let (mut bytes, mut blob_bytes) = (SAVED_BYTES, 0);
        if let Some((key, value)) = &old {
            self.by_key.insert_unique(change.hash.0, (change.hash, change.slot), |it| it.0.0);
            bytes += key.len();
            match value {
                Fetched::Inline(_) => bytes += value.held_bytes(),
                Fetched::Blob(_) => blob_bytes = value.held_bytes(),
            }
        }
        self.saved.insert(change.slot, old);
        self.charge.set(self.charge.bytes() + bytes);
        self.blob_bytes += blob_bytes;
        blob_bytes
    }
}

impl OpenSnapshot {
    fn update_charge(&mut self) {
        let own_bytes = size_of::<Self>() + self.tables.len() * size_of::<TableVersion>();
        self.charge.set(own_bytes + self.filters.bytes());
    }

    fn is_expired(&self) -> bool {
        self.filters.changed().is_expired()
    }
}

impl Snapshots {
    /// Takes a snapshot of `tables` as they are now.
    pub fn open<'a>(
        &mut self,
        cx: &mut Context,
        changed: Arc<ChangedKeys>,
        tables: impl Iterator<Item = &'a Table>,
        can_expire: bool,
    ) -> Vec<Summary> {
        self.prune(cx);
        let account = cx.budget.account();
        if self.open.is_empty() {
            self.scan_bytes = account.bytes(Use::Snapshots);
        }
        let (mut versions, mut summaries) = (BTreeMap::new(), Vec::new());
        for table in tables {
            let (collection, len) = (table.id(), table.key_count_at(changed.time()) as u64);
            let (end, charge) = (table.slots_end(), account.charge(Use::Snapshots));
            let ((saved, by_key, blob_bytes, retirement), _root) =
                (Default::default(), table.tree_root().cloned());
            summaries.push(Summary { collection, len, root: _root.as_ref().map(Arc::downgrade) });
            versions.insert(
                collection,
                TableVersion { end, saved, by_key, charge, blob_bytes, _root, retirement },
            );
        }
        let (filters, charge) =
            (FilterWriter::new(changed, cx.port.id), account.charge(Use::Snapshots));
        let mut snapshot = OpenSnapshot { filters, tables: versions, charge, can_expire };
        snapshot.update_charge();
        self.open.push(snapshot);
        self.enforce_limit(cx);
        summaries
    }

    /// `Ok(None)` for a collection that is younger than the snapshot.
    pub fn table(
        &self,
        changed: &Arc<ChangedKeys>,
        collection: CollectionId,
    ) -> Result<Option<&TableVersion>> {
        let snapshot = self.open.iter().find(|it| Arc::ptr_eq(it.filters.changed(), changed));
        let snapshot = snapshot.filter(|_| !changed.is_expired()).ok_or(Error::SnapshotExpired)?;
        Ok(snapshot.tables.get(&collection))
    }

    /// Frees the snapshots that have been dropped, or have expired on any shard.
    #[inline]
    pub fn prune(&mut self, cx: &mut Context) {
        if self.open.iter().any(OpenSnapshot::is_expired) {
            for snapshot in self.open.extract_if(.., |snapshot| snapshot.is_expired()) {
                self.has_let_go |= snapshot.tables.values().any(|it| it.retirement.is_some());
            }
            self.count_blob_bytes();
            cx.progress();
        }
    }

    /// Has `clear` empty a table. The snapshots go on with what that retires.
    pub fn retire(&mut self, collection: CollectionId, clear: impl FnOnce() -> Retirement) {
        let is_affected = |snapshot: &&mut OpenSnapshot| {
            snapshot.tables.get(&collection).is_some_and(|version| version.retirement.is_none())
        };
        let mut affected: Vec<_> = self.open.iter_mut().filter(is_affected).collect();
        affected.iter_mut().for_each(|snapshot| snapshot.filters.mark_all(collection));
        let retirement = clear();
        for snapshot in affected {
            snapshot
                .tables
                .entry(collection)
                .and_modify(|it| it.retirement = Some(retirement.clone()));
            snapshot.update_charge();
        }
        self.has_let_go = true;
    }

    /// Whether anything that was retired may have lost its last reader since the last call.
    #[inline]
    pub fn take_let_go(&mut self) -> bool {
        std::mem::take(&mut self.has_let_go)
    }

    /// Frees all that was kept of a collection that has been dropped.
    pub fn detach(&mut self, collection: CollectionId) {
        for snapshot in &mut self.open {
            snapshot.filters.forget(collection);
            snapshot.tables.remove(&collection);
            snapshot.update_charge();
        }
        self.count_blob_bytes();
    }

    fn count_blob_bytes(&mut self) {
        let versions = self.open.iter().flat_map(|snapshot| snapshot.tables.values());
        self.blob_bytes = versions.map(|version| version.blob_bytes).sum();
    }

    /// What counts towards the limit.
    pub fn bytes(&self, cx: &Context) -> usize {
        if self.open.is_empty() {
            return 0;
        }
        cx.budget.account().bytes(Use::Snapshots).saturating_sub(self.scan_bytes) + self.blob_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// How much each snapshot can save for compaction and the sweeper, which get a quarter of the limit.
    pub fn room_for_moves(&self, cx: &Context) -> usize {
        (cx.limits.snapshot_bytes_max / 4).saturating_sub(self.bytes(cx)) / self.open.len().max(1)
    }

    /// What a snapshot saves when a slot moves: its contents, that the new slot was free, and the
    /// old nodes of a tree that refers to slots.
    pub fn move_bytes(table: &mut TableMut<'_>, slot: SlotId) -> usize {
        let changes_tree = table.tree_root().is_some() && table.shape() != Shape::Variable;
        SAVED_BYTES + Self::saved_bytes(table, slot, changes_tree)
    }

    /// What a snapshot saves when a key is removed.
    pub fn removal_bytes(table: &mut TableMut<'_>, slot: SlotId) -> usize {
        Self::saved_bytes(table, slot, table.tree_root().is_some())
    }

    fn saved_bytes(table: &mut TableMut<'_>, slot: SlotId, changes_tree: bool) -> usize {
        let record = table.record(slot);
        let value_bytes = match record.value {
            Stored::Inline(bytes) => bytes.len(),
            Stored::Blob(blob) => blob.padded_bytes() as usize,
        };
        let node_bytes = if changes_tree { bytes_per_copy_max(record.key.len()) } else { 0 };
        SAVED_BYTES + record.key.len() + value_bytes + node_bytes
    }

    /// Saves what `change` is about to overwrite.
    #[inline]
    pub fn preserve(&mut self, cx: &mut Context, table: &mut TableMut<'_>, change: &SlotChange) {
        if !self.open.is_empty() {
            self.save(cx, table, change);
        }
    }

    fn save(&mut self, cx: &mut Context, table: &mut TableMut<'_>, change: &SlotChange) {
        // Half of the room is left for old versions, which cannot do without it.
        let spare_bytes = cx.limits.snapshot_bytes_max.saturating_sub(self.bytes(cx)) / 2;
        let spare_bytes = spare_bytes / self.open.len();
        for snapshot in &mut self.open {
            let version = snapshot.tables.get_mut(&table.id());
            // A collection that is younger than a snapshot has to look empty, so it is marked too.
            // A hook reads no collection but its own.
            let is_read = version.is_some() || snapshot.can_expire;
            if let Some(version) =
                version.filter(|it| it.retirement.is_none() && it.is_unchanged(change.slot))
            {
                self.blob_bytes += version.save(table, change);
            }
            if is_read {
                snapshot.filters.mark(table.id(), change.hash, spare_bytes);
                snapshot.update_charge();
            }
        }
        self.enforce_limit(cx);
    }

    /// Call this after trees have changed, too.
    #[inline]
    pub fn enforce_limit(&mut self, cx: &mut Context) {
        if self.open.is_empty() {
            return;
        }
        self.scan_bytes = self.scan_bytes.min(cx.budget.account().bytes(Use::Snapshots));
        while self.bytes(cx) > cx.limits.snapshot_bytes_max
            && let Some(oldest) = self.open.iter().find(|snapshot| snapshot.can_expire)
        {
            if !oldest.is_expired() {
                let (shard, bytes) = (cx.port.id.0, self.bytes(cx));
                tracing::warn!(shard, bytes, "a snapshot has expired");
                oldest.filters.changed().expire();
                // An idle shard has to let go of it too.
                cx.coordinator.wake_all();
            }
            self.prune(cx);
        }
    }
}
