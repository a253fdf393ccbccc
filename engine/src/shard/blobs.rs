//! Large values, which are written once, to free space in a file of their own.
//!
//! A blob is synced before its caller may put a reference to it in a slot. Its space is free
//! again when no published slot refers to it and nobody holds a lease on it: not a reader, a
//! snapshot or a hook, nor the group that replaced it, which holds one until it has settled.
//! Free space is not recorded; recovery works it out from the slots.
//!
//! A sync that finds the disk full may have dropped any write that began before it ended. All of
//! those uploads are refused, and nothing ever refers to what they wrote.

use std::collections::BTreeMap;
use std::sync::Arc;

use pinslot_ring::{Buffer, Operation};

use super::Shard;
use super::extents::Extents;
use super::io::{Attached, Done, Purpose};
use crate::error::{Error, Result};
use crate::format::slot::BlobRef;
use crate::ids::CollectionId;
use crate::link::port::Lane;
use crate::link::reply::Reply;
use crate::link::request::{Lease, Upload};

struct Leased {
    lease: Lease,
    referenced: bool,
}

pub struct Blobs {
    pub file: Attached,
    pub extents: Extents,
    /// By offset. A blob that is not here is referenced, and has no lease.
    leased: BTreeMap<u64, Leased>,
    sweep_at: usize,
    allocated_bytes: u64,
    /// Written, and waiting for the next sync.
    unsynced: Vec<Uploading>,
    syncing: bool,
    /// How many uploads have begun, which gives each its number.
    uploads: u64,
    /// Why the last sync that failed did, and how many uploads had begun by then.
    failed_sync: Option<(Error, u64)>,
}

pub struct Uploading {
    number: u64,
    collection: CollectionId,
    lease: Lease,
    reply: Reply<Lease>,
}

pub struct Download {
    _lease: Lease,
    reply: Reply<Buffer>,
    cost: usize,
}

impl Blobs {
    pub fn new(file: Attached) -> Self {
        Self {
            file,
            extents: Extents::new(),
            leased: BTreeMap::new(),
            sweep_at: 0,
            allocated_bytes: 0,
            unsynced: Vec::new(),
            syncing: false,
            uploads: 0,
            failed_sync: None,
        }
    }

    fn entry(&mut self, blob: BlobRef) -> &mut Leased {
        if self.leased.len() >= self.sweep_at && !self.leased.contains_key(&blob.offset.get()) {
            self.sweep();
        }
        let fresh = || Leased { lease: Arc::new(blob), referenced: true };
        self.leased.entry(blob.offset.get()).or_insert_with(fresh)
    }

    pub fn lease(&mut self, blob: BlobRef) -> Lease {
        Arc::clone(&self.entry(blob).lease)
    }

    pub fn set_referenced(&mut self, blob: BlobRef, referenced: bool) -> Lease {
        let entry = self.entry(blob);
        entry.referenced = referenced;
        Arc::clone(&entry.lease)
    }

    /// The collection has been dropped.
    pub fn refuse_uploads(self) {
        self.unsynced.into_iter().for_each(|upload| upload.reply.send(Err(super::dropped())));
    }

    /// Fails if a sync may have dropped what `uploading` wrote.
    fn check_kept(&self, uploading: &Uploading) -> Result<()> {
        match &self.failed_sync {
            Some((error, uploads)) if uploading.number < *uploads => Err(error.clone()),
            _ => Ok(()),
        }
    }

    /// Forgets the leases that have ended, and frees what only they were keeping.
    fn sweep(&mut self) {
        self.leased.retain(|&offset, entry| {
            let has_ended = Arc::get_mut(&mut entry.lease).is_some();
            if has_ended && !entry.referenced {
                self.extents.release(offset, entry.lease.padded_bytes());
            }
            !has_ended
        });
        self.sweep_at = 2 * self.leased.len() + 64;
    }

    /// Leases out space that has just been taken from `extents`.
    fn lease_unreferenced(&mut self, offset: u64, bytes: u32, crc: u32) -> Lease {
        let blob = BlobRef { offset: offset.into(), bytes: bytes.into(), crc: crc.into() };
        self.set_referenced(blob, false)
    }
}

impl Shard {
    fn blobs(&mut self, collection: CollectionId) -> Result<&mut Blobs> {
        self.tables.get_mut(&collection).map(|table| table.blobs_mut()).ok_or_else(super::dropped)
    }

    pub(super) fn upload(&mut self, upload: Upload) {
        let cost = upload.cost();
        let Upload { collection, contents, bytes, crc, reply } = upload;
        let blobs = match (self.port.failure(), self.tables.get_mut(&collection)) {
            (None, Some(table)) => table.blobs_mut(),
            (failure, _) => {
                self.line.finished_bytes += cost;
                return reply.send(Err(failure.cloned().unwrap_or_else(super::dropped)));
            }
        };
        blobs.sweep();
        let offset = blobs.extents.take(contents.len() as u64);
        let lease = blobs.lease_unreferenced(offset, bytes, crc);
        // Writes that extend a file go one at a time, so have the space there before them. If
        // that fails, they find out for themselves.
        let (end, step) = (blobs.extents.end(), (blobs.extents.end() / 16).min(64 << 20));
        if end + step / 2 > blobs.allocated_bytes && step >= contents.len() as u64 {
            let offset = blobs.allocated_bytes.max(end);
            self.io.submit(
                &blobs.file,
                Operation::Allocate { offset, bytes: step },
                Purpose::GrowBlobs,
            );
            blobs.allocated_bytes = offset + step;
        }
        let purpose =
            Purpose::Upload(Uploading { number: blobs.uploads, collection, lease, reply });
        blobs.uploads += 1;
        self.io.write(&blobs.file, offset, contents, purpose);
    }

    pub(super) fn handle_upload(&mut self, uploading: Uploading, done: Done) {
        let collection = uploading.collection;
        let cost = Upload::cost_of(uploading.lease.padded_bytes() as usize);
        self.line.finished_bytes += cost;
        match done.result.and_then(|()| self.blobs(collection)) {
            Ok(blobs) => blobs.unsynced.push(uploading),
            Err(error) => uploading.reply.send(Err(error)),
        }
        self.sync_blobs(collection);
    }

    /// One sync at a time, shared by all the writes that ended before it.
    fn sync_blobs(&mut self, collection: CollectionId) {
        let Some(blobs) = self.tables.get_mut(&collection).map(|table| table.blobs_mut()) else {
            return;
        };
        if !blobs.syncing && !blobs.unsynced.is_empty() {
            blobs.syncing = true;
            let purpose = Purpose::SyncBlobs(collection, std::mem::take(&mut blobs.unsynced));
            self.io.submit(&blobs.file, Operation::Sync, purpose);
        }
    }

    pub(super) fn handle_blob_sync(
        &mut self,
        id: CollectionId,
        synced: Vec<Uploading>,
        done: Done,
    ) {
        match (done.result, self.blobs(id)) {
            (Err(error @ Error::DiskFull { .. }), Ok(blobs)) => {
                blobs.failed_sync = Some((error, blobs.uploads));
            }
            (Ok(()) | Err(Error::DiskFull { .. }), _) => {}
            (Err(error), _) => self.fail(&error),
        }
        for uploading in synced {
            let kept = match self.port.failure() {
                Some(error) => Err(error.clone()),
                None => self.blobs(id).and_then(|blobs| blobs.check_kept(&uploading)),
            };
            uploading.reply.send(kept.map(|()| uploading.lease));
        }
        if let Ok(blobs) = self.blobs(id) {
            blobs.syncing = false;
        }
        self.sync_blobs(id);
    }

    pub(super) fn download(
        &mut self,
        id: CollectionId,
        blob: Lease,
        reply: Reply<Buffer>,
        cost: usize,
    ) {
        let (offset, bytes) = (blob.offset.get(), blob.padded_bytes() as usize);
        let download = Download { _lease: blob, reply, cost };
        match self.tables.get_mut(&id) {
            Some(table) => {
                // The caller keeps it for as long as it likes, so it is not one of the ring's.
                let read = Operation::Read { offset, buffer: Buffer::zeroed(bytes) };
                self.io.submit(&table.blobs_mut().file, read, Purpose::Download(download));
            }
            None => self.finish_download(download, Err(super::dropped())),
        }
    }

    pub(super) fn finish_download(&mut self, download: Download, result: Result<Buffer, Error>) {
        self.port.release(Lane::Read, download.cost);
        download.reply.send(result);
    }

    /// Cuts the free space off the end of the file, and leases out the rest of it.
    pub(super) fn reclaim_blobs(&mut self, collection: CollectionId) -> Result<Vec<Lease>> {
        // A failed shard cannot tell which blobs the journal refers to.
        self.port.failure().cloned().map_or(Ok(()), Err)?;
        self.views.prune();
        let blobs = self.blobs(collection)?;
        blobs.sweep();
        blobs.allocated_bytes = blobs.extents.end();
        blobs.file.file.truncate(blobs.extents.end())?;
        let holes = blobs.extents.take_holes(1 << 30);
        Ok(holes
            .into_iter()
            .map(|(at, bytes)| blobs.lease_unreferenced(at, bytes as u32, 0))
            .collect())
    }
}
