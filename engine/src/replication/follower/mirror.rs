//! What one shard of an armdb leader holds in each slot, which turns its entries into writes.
//!
//! An entry names a slot, and not the key that the slot held before. Every connection starts with
//! a scan, so this is rebuilt each time and is never stored: a key that was here before the scan,
//! and is not in it, has been deleted, whatever has become of its slot.

use std::collections::HashMap;

use crate::format::slot::Status;
use crate::ids::SlotId;
use crate::memory::ordered::KeyBytes;
use crate::replication::wire::{SlotEntry, Version};

#[derive(Default)]
pub struct Mirror {
    /// A map, so that its size follows what has arrived and not the ids that the leader picks.
    slots: HashMap<SlotId, (Version, Option<KeyBytes>)>,
    /// Every key that the store may hold, with its slot once this connection has named one.
    homes: HashMap<KeyBytes, Option<SlotId>>,
    /// Keys whose deletion is not known to have been committed.
    leaving: Vec<KeyBytes>,
}

impl Mirror {
    /// Notes a key that the store had when it was opened.
    pub fn inherit(&mut self, key: KeyBytes) {
        self.homes.insert(key, None);
    }

    pub fn begin_scan(&mut self) {
        self.slots.clear();
        self.homes.values_mut().for_each(|home| *home = None);
        self.homes.extend(self.leaving.drain(..).map(|key| (key, None)));
    }

    /// The keys that the scan has left out.
    pub fn end_scan(&mut self) -> &[KeyBytes] {
        self.leaving.extend(self.homes.extract_if(|_, home| home.is_none()).map(|(key, _)| key));
        &self.leaving
    }

    /// Says that all the writes so far have been committed.
    pub fn settle(&mut self) {
        self.leaving = Vec::new();
    }

    /// Gives `write` the deletion and the put that `entry` comes to. Returns whether it was new.
    ///
    /// The stream repeats changes that the scan has seen. An older one is skipped, but one of the
    /// same version is applied again: if its key has moved here, a deletion came just before it.
    pub fn apply(
        &mut self,
        entry: SlotEntry<'_>,
        mut write: impl FnMut(&[u8], Option<&[u8]>),
    ) -> bool {
        let SlotEntry { slot, version, status, key, value } = entry;
        let held = self.slots.get(&slot).map(|&(held, _)| held);
        if held.is_some_and(|held| held != version && !version.is_newer_than(held)) {
            return false;
        }
        let new = (status == Status::Occupied).then(|| KeyBytes::from_slice(key));
        if let Some((_, Some(old))) = self.slots.insert(slot, (version, new.clone()))
            && Some(&old) != new.as_ref()
            && self.homes.get(&old) == Some(&Some(slot))
        {
            write(&old, None);
            self.homes.remove(&old);
            self.leaving.push(old);
        }
        if let Some(new) = new {
            write(key, Some(value));
            self.homes.insert(new, Some(slot));
        }
        held != Some(version)
    }
}
