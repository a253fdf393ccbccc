//! Empties a table without visiting its keys.
//!
//! A clear sets the table's indexes aside, and its slots become *retired*. To callers, followers and
//! checkpoints those are free from then on. To the cache and the allocator they stay occupied and
//! unchanged, for as long as a snapshot or a hook may read them.

use std::sync::Arc;

use super::deadlines::Deadlines;
use super::retired::{Contents, Retirement};
use super::set::Tables;
use super::table::Table;
use super::table_mut::TableMut;
use crate::format::geometry::Span;
use crate::ids::{KeyHash, SlotId};
use crate::link::request::Lease;
use crate::memory::account::Account;
use crate::memory::bitmap::Bitmap;
use crate::memory::ordered::Tree;

fn subtract(digests: &mut [u32], part: &[u32]) {
    digests.iter_mut().zip(part).for_each(|(sum, part)| *sum = sum.wrapping_sub(*part));
}

impl Table {
    /// The bitmap and the digests, less what is retired.
    pub(super) fn live_slots(&self) -> (Bitmap, Vec<u32>) {
        let (mut slots, mut digests) = (self.occupied.clone(), self.digests.clone());
        slots.remove_all(&self.retired.slots);
        self.retired.contents.iter().for_each(|it| subtract(&mut digests, &it.digests));
        (slots, digests)
    }

    /// The first slot from `from` that holds a key, or that did before the given clear.
    pub fn first_entry_from(&self, before: Option<&Retirement>, from: SlotId) -> Option<SlotId> {
        let found = match before {
            Some(name) => self.retired.get(name).slots.first_from(from.index()),
            None => self.occupied.first_outside(&self.retired.slots, from.index()),
        };
        found.map(|slot| SlotId(slot as u32))
    }
}

impl TableMut<'_> {
    /// Leases on its blobs are added to `replaced`. Nothing may be planned or staged for the table.
    pub fn clear(&mut self, account: &Arc<Account>, replaced: &mut Vec<Lease>) -> Retirement {
        let (table, name) = (&mut *self.table, Retirement::default());
        let (slots, digests) = table.live_slots();
        table.retired.slots.add_all(&slots);
        let frames = self.cache.frames_mut();
        let (writer, index) = table.index.hand_over(&table.shared.index, frames, account);
        let _tree = table.tree.is_some().then(|| {
            table.tree_bytes_min = 0;
            std::mem::replace(table.tree_mut(), Tree::new(account))
        });
        table.deadlines.iter_mut().for_each(|deadlines| *deadlines = Deadlines::new(account));
        let _blobs = table.blobs.as_mut().map(|blobs| blobs.unreference_all()).unwrap_or_default();
        replaced.extend(_blobs.iter().cloned());
        let contents =
            Contents { name: name.clone(), slots, digests, writer, index, _tree, _blobs };
        table.retired.contents.push(contents);
        name
    }

    /// Like [`Self::find`], for the table as it was before a clear.
    pub fn find_retired(
        &mut self,
        name: &Retirement,
        key: &[u8],
        hash: KeyHash,
    ) -> Result<Option<SlotId>, Span> {
        let found =
            self.table.find_in(&self.table.retired.get(name).index, key, hash, self.scratch);
        Ok(found?.map(|(slot, _)| slot))
    }
}

impl Tables {
    /// Frees what was retired and is no longer kept, and says whether there was any.
    pub fn free_retired(&mut self) -> bool {
        let mut has_freed = false;
        for table in self.by_id.values_mut() {
            let Table { retired, occupied, digests, allocator, .. } = &mut **table;
            for mut contents in retired.contents.extract_if(.., |it| !it.has_readers()) {
                contents.writer.release(self.cache.frames_mut());
                occupied.remove_all(&contents.slots);
                subtract(digests, &contents.digests);
                allocator.release_all(&contents.slots);
                retired.slots.remove_all(&contents.slots);
                retired.slots.shrink_to_fit();
                has_freed = true;
            }
        }
        has_freed
    }
}
