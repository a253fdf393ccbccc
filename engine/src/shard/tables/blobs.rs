//! The space of a blob file, which holds a table's large values.
//!
//! A blob is written once, to free space. That is free again when no published slot refers to it
//! and nobody holds a lease on it: not a reader, a snapshot or a hook, nor the group that replaced
//! it, which holds one until it has settled. Free space is not recorded; recovery works it out from
//! the slots.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::extents::Extents;
use crate::error::{DamageKind, Result};
use crate::format::PAGE_BYTES;
use crate::format::slot::BlobRef;
use crate::ids::Time;
use crate::link::request::Lease;
use crate::memory::bitmap::Bitmap;
use crate::shard::io::Attached;

const GROWTH_BYTES_MAX: u64 = 64 << 20;
/// A lease has 32 bits for its length.
const HOLE_BYTES_MAX: u64 = 1 << 30;
/// About what an entry of a B-tree here takes, with its lease.
const ENTRY_BYTES: usize = 80;

pub struct Blobs {
    attached: Attached,
    extents: Extents,
    /// By offset. A blob that is not here is referenced, and has no lease.
    leased: BTreeMap<u64, Lease>,
    /// Those that published slots refer to, by offset.
    referenced: BTreeMap<u64, BlobRef>,
    sweep_at: usize,
    /// The length of the file, once what has been asked of it is done.
    file_bytes: u64,
    /// Free space that is being kept from new blobs until it has been punched out.
    vacancies: Vec<Lease>,
    /// The blocks that have been punched out, and have held no blob since.
    holes: Bitmap,
}

impl Blobs {
    pub(super) fn new(attached: Attached) -> Self {
        let extents = Extents::new();
        let (leased, referenced, sweep_at, vacancies, holes) = Default::default();
        Self {
            attached,
            file_bytes: extents.end(),
            extents,
            leased,
            referenced,
            sweep_at,
            vacancies,
            holes,
        }
    }

    /// Takes the space of the blobs that recovery has found in slots.
    pub fn restore(&mut self, mut blobs: Vec<BlobRef>) -> Result<()> {
        let file = &self.attached.file;
        self.file_bytes = file.size()?;
        blobs.sort_unstable_by_key(|blob| blob.offset.get());
        for blob in blobs {
            if !self.extents.take_above(blob.offset.get(), blob.padded_bytes()) {
                return Err(file.damage(blob.offset.get(), DamageKind::Malformed).into());
            }
        }
        if self.extents.end() > self.file_bytes {
            return Err(file.damage(self.file_bytes, DamageKind::Truncated).into());
        }
        Ok(())
    }

    pub fn attached(&self) -> &Attached {
        &self.attached
    }

    pub fn lease(&mut self, blob: BlobRef) -> Lease {
        if self.leased.len() >= self.sweep_at && !self.leased.contains_key(&blob.offset.get()) {
            self.sweep();
        }
        Arc::clone(self.leased.entry(blob.offset.get()).or_insert_with(|| Arc::new(blob)))
    }

    pub fn reference(&mut self, blob: BlobRef) {
        self.referenced.insert(blob.offset.get(), blob);
    }

    /// Its space is free once this lease and any others have ended.
    pub(super) fn unreference(&mut self, blob: BlobRef) -> Lease {
        let lease = self.lease(blob);
        self.referenced.remove(&blob.offset.get());
        lease
    }

    pub(super) fn unreference_all(&mut self) -> Vec<Lease> {
        let blobs: Vec<_> = self.referenced.values().copied().collect();
        blobs.into_iter().map(|blob| self.unreference(blob)).collect()
    }

    /// Forgets the leases that have ended, and frees what only they were keeping.
    pub(super) fn sweep(&mut self) {
        self.leased.retain(|&offset, lease| {
            let has_ended = Arc::get_mut(lease).is_some();
            if has_ended && !self.referenced.contains_key(&offset) {
                self.extents.release(offset, lease.padded_bytes());
            }
            !has_ended
        });
        self.sweep_at = 2 * self.leased.len() + 64;
    }

    /// Finds space for a new blob. Also returns a range to grow the file by, if it is time to:
    /// writes that extend a file go one at a time, so the space should be there before them.
    pub fn allocate(
        &mut self,
        bytes: u32,
        crc: u32,
        deadline: Time,
    ) -> (Lease, Option<Range<u64>>) {
        self.sweep();
        let padded_bytes = u64::from(bytes).next_multiple_of(PAGE_BYTES as u64);
        let offset = self.extents.take(padded_bytes);
        blocks(offset, padded_bytes).for_each(|block| self.holes.remove(block));

        let end = self.extents.end();
        let step = (end / 16).min(GROWTH_BYTES_MAX) / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        let start = self.file_bytes.max(end);
        let grows = end + step / 2 > self.file_bytes && step >= padded_bytes;
        self.file_bytes = if grows { start + step } else { start };
        (
            self.lease(BlobRef::new(offset, bytes, crc, deadline)),
            grows.then_some(start..self.file_bytes),
        )
    }

    /// Cuts the free space off the end of the file, and sets the rest aside to be punched out.
    pub(super) fn truncate(&mut self) -> Result<()> {
        self.sweep();
        self.file_bytes = self.extents.end();
        self.holes.truncate(self.file_bytes as usize / PAGE_BYTES);
        self.attached.file.truncate(self.file_bytes)?;
        for (offset, bytes) in self.extents.take_holes(HOLE_BYTES_MAX) {
            if blocks(offset, bytes).all(|block| self.holes.contains(block)) {
                self.extents.release(offset, bytes);
            } else {
                let lease = self.lease(BlobRef::new(offset, bytes as u32, 0, Time(0)));
                self.vacancies.push(lease);
            }
        }
        Ok(())
    }

    /// One of the ranges that [`Self::truncate`] set aside. It counts as a hole from now on.
    pub(super) fn take_vacancy(&mut self) -> Option<Lease> {
        let lease = self.vacancies.pop()?;
        self.vacancies.shrink_to(2 * self.vacancies.len());
        blocks(lease.offset.get(), lease.padded_bytes()).for_each(|it| self.holes.insert(it));
        Some(lease)
    }

    pub(super) fn taken_bytes(&self) -> u64 {
        self.extents.taken_bytes()
    }

    /// What the file takes of the disk.
    pub(super) fn held_bytes(&self) -> u64 {
        self.file_bytes - (self.holes.count() * PAGE_BYTES) as u64
    }

    pub(super) fn bookkeeping_bytes(&self) -> usize {
        (self.leased.len() + self.referenced.len() + self.extents.hole_count()) * ENTRY_BYTES
            + self.holes.bytes()
    }
}

fn blocks(offset: u64, bytes: u64) -> Range<usize> {
    offset as usize / PAGE_BYTES..(offset + bytes) as usize / PAGE_BYTES
}
