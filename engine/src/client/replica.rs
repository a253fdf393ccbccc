//! What replication may do and callers may not: change a store's role, and write to a follower.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::atomic::Atomic;
use super::expiry::HOOK_GRACE;
use super::{CollectionState, Core, INCOMPLETE, Partition, RawCollection};
use crate::error::Result;
use crate::format::history::History;
use crate::format::journal::{BATCH_BYTES_MAX, RECORD_BYTES_MAX};
use crate::format::lineage::{Lineage, Role};
use crate::format::manifest::{HIDDEN_PREFIX, Schema};
use crate::ids::ChangeNo;

/// Room beside a leader's largest batch for the writes that travel with it, and for a position.
const HEADROOM_BYTES: usize = 512 << 10;
// A record also holds a full group, and headers.
const _: () = assert!(BATCH_BYTES_MAX + HEADROOM_BYTES + (1 << 20) < RECORD_BYTES_MAX);

impl Atomic {
    pub fn with_headroom() -> Self {
        let mut atomic = Self::default();
        atomic.headroom_bytes = HEADROOM_BYTES;
        atomic
    }
}

impl Core {
    pub fn is_following(&self) -> bool {
        !self.has_role(Role::Leader)
    }

    /// Makes an ordinary store refuse writes until it is closed, without changing its files.
    pub fn refuse_writes(&self) -> Result<()> {
        self.with_catalog(|_| {
            if self.has_role(Role::Leader) {
                self.role.store(Role::Follower as u8, Ordering::SeqCst);
            }
            Ok(())
        })
    }

    /// A leader removes what expires even if nothing has opened the collection, since its followers
    /// may not. This blocks.
    pub fn sweep_for_followers(self: &Arc<Self>) -> Result<()> {
        self.collections()?.iter().for_each(|raw| self.start_sweeping(&raw.entry, HOOK_GRACE));
        Ok(())
    }

    /// This store's own: that of its list of collections, then each shard's as far as `changes`.
    pub fn histories(&self, changes: &[ChangeNo]) -> Result<Vec<History>> {
        let catalog = self.with_catalog(|catalog| Ok(catalog.manifest.document.history.clone()))?;
        let shards = self.ports().iter().zip(changes).map(|(port, &changes)| History {
            changes,
            openings: port.openings.get().expect("the shard has recovered").clone(),
        });
        Ok(std::iter::once(catalog).chain(shards).collect())
    }

    /// Records `lineage` durably, and then has every handle act on its role. This blocks.
    pub fn set_lineage(&self, lineage: Lineage) -> Result<()> {
        self.with_catalog(|catalog| {
            let role = lineage.role;
            let before = std::mem::replace(&mut catalog.manifest.document.lineage, lineage);
            catalog.save().inspect_err(|_| catalog.manifest.document.lineage = before)?;
            if self.has_role(Role::CatchingUp) && role != Role::CatchingUp {
                self.generation.advance();
            }
            self.role.store(role as u8, Ordering::SeqCst);
            // An entry in the catalog has not been dropped.
            let state = if role == Role::CatchingUp { INCOMPLETE } else { 0 };
            catalog.entries.values().for_each(|entry| entry.state.store(state, Ordering::SeqCst));
            Ok(())
        })
    }

    /// Opens or creates a map of byte strings that callers do not see. This blocks.
    pub fn open_hidden(self: &Arc<Self>, name: &str) -> Result<RawCollection> {
        self.open_privileged(&Schema::of_bytes(format!("{HIDDEN_PREFIX}{name}")))
    }

    /// Opens or creates a collection, even a hidden one, whatever the store's role. This blocks.
    pub fn open_privileged(self: &Arc<Self>, schema: &Schema) -> Result<RawCollection> {
        let entry = self.with_catalog(|catalog| match catalog.entries.get(&schema.name) {
            Some(entry) => Ok(Arc::clone(entry)),
            None => self.create_collection(catalog, schema),
        })?;
        Ok(RawCollection { core: Arc::clone(self), entry }.privileged())
    }
}

impl RawCollection {
    /// A handle that reads and writes whatever the store's role. Only the shards tell it when the
    /// collection has been dropped.
    pub fn privileged(&self) -> Self {
        let CollectionState { id, schema, router, partitions, .. } = &*self.entry;
        let share = |partition: &Partition| Partition {
            port: partition.port.clone(),
            shared: partition.shared.clone(),
        };
        let entry = CollectionState {
            id: *id,
            schema: Arc::clone(schema),
            shape: self.entry.shape,
            is_expiring: self.entry.is_expiring,
            router: *router,
            partitions: partitions.iter().map(share).collect(),
            state: 0.into(),
            is_watched: false.into(),
            is_swept: false.into(),
            throttle: Arc::clone(&self.entry.throttle),
            process: self.entry.process,
            is_privileged: true,
        };
        Self { core: Arc::clone(&self.core), entry: Arc::new(entry) }
    }
}
