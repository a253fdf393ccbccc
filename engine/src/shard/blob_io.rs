//! Writes and reads large values, which go to a table's blob file and not through the journal.
//!
//! - A blob is synced before its caller may put a reference to it in a slot.
//! - A file has one sync at a time, shared by all the writes that ended before it began.
//! - A sync that finds the disk full may have dropped any write that began before it ended. All of
//!   those uploads are refused, and nothing ever refers to what they wrote.

use std::collections::BTreeMap;

use pinslot_ring::{Buffer, Operation};
use slab::Slab;

use super::context::Context;
use super::io::{Attached, BlobOpId, Done, Purpose};
use super::stop::dropped;
use super::tables::{Blobs, Tables};
use crate::error::{Error, Result};
use crate::ids::CollectionId;
use crate::link::port::Lane;
use crate::link::reply::Reply;
use crate::link::request::{Lease, Upload};

struct Uploading {
    number: u64,
    lease: Lease,
    reply: Reply<Lease>,
}

enum BlobOp {
    Write { collection: CollectionId, upload: Uploading, cost: usize },
    Sync { collection: CollectionId, covered: Vec<Uploading> },
    Read { _lease: Lease, reply: Reply<Buffer>, cost: usize },
}

/// The uploads to one file.
struct Uploads {
    file: Attached,
    /// How many have begun, which gives each its number.
    count: u64,
    /// Written, and waiting for the next sync.
    unsynced: Vec<Uploading>,
    is_syncing: bool,
    /// Why the last sync that failed did, and how many uploads had begun by then.
    failed_sync: Option<(Error, u64)>,
}

#[derive(Default)]
pub struct BlobIo {
    in_flight: Slab<BlobOp>,
    uploads: BTreeMap<CollectionId, Uploads>,
}

impl BlobIo {
    pub fn upload(&mut self, cx: &mut Context, tables: &mut Tables, upload: Upload) {
        let cost = upload.cost();
        let Upload { collection, contents, bytes, crc, deadline, reply } = upload;
        let blobs = match cx.failure().cloned().map_or_else(|| blobs_of(tables, collection), Err) {
            Ok(blobs) => blobs,
            Err(error) => {
                cx.finish_request(cost);
                return reply.send(Err(error));
            }
        };
        let (lease, growth) = blobs.allocate(bytes, crc, deadline);
        let file = blobs.attached();
        if let Some(range) = growth {
            // If this fails, the writes find out for themselves.
            let grow = Operation::Allocate { offset: range.start, bytes: range.end - range.start };
            cx.io.submit(file, grow, Purpose::Unclaimed);
        }
        let uploads = self.uploads.entry(collection).or_insert_with(|| Uploads::new(file.clone()));
        let (offset, upload) =
            (lease.offset.get(), Uploading { number: uploads.count, lease, reply });
        uploads.count += 1;
        cx.io.write(file, offset, contents, self.track(BlobOp::Write { collection, upload, cost }));
    }

    /// Reads a blob. The caller checks its CRC.
    pub fn download(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        (collection, blob): (CollectionId, Lease),
        (reply, cost): (Reply<Buffer>, usize),
    ) {
        match blobs_of(tables, collection) {
            Ok(blobs) => {
                // The caller keeps the buffer for as long as it likes, so it is not one of the ring's.
                let buffer = Buffer::zeroed(blob.padded_bytes() as usize);
                let read = Operation::Read { offset: blob.offset.get(), buffer };
                let purpose = self.track(BlobOp::Read { _lease: blob, reply, cost });
                cx.io.submit(blobs.attached(), read, purpose);
            }
            Err(error) => {
                cx.port.release(Lane::Read, cost);
                reply.send(Err(error));
            }
        }
    }

    /// Refuses the uploads to a collection that has been dropped.
    pub fn detach(&mut self, collection: CollectionId) {
        let unsynced = self.uploads.remove(&collection).into_iter().flat_map(|it| it.unsynced);
        unsynced.for_each(|upload| upload.reply.send(Err(dropped())));
    }

    pub fn handle(&mut self, cx: &mut Context, id: BlobOpId, done: Done) {
        match self.in_flight.remove(id.0) {
            BlobOp::Write { collection, upload, cost } => {
                cx.finish_request(cost);
                match done
                    .result
                    .and_then(|()| self.uploads.get_mut(&collection).ok_or_else(dropped))
                {
                    Ok(uploads) => uploads.unsynced.push(upload),
                    Err(error) => upload.reply.send(Err(error)),
                }
                self.sync(cx, collection);
            }
            BlobOp::Sync { collection, covered } => {
                self.finish_sync(cx, collection, covered, done.result);
                self.sync(cx, collection);
            }
            BlobOp::Read { reply, cost, .. } => {
                cx.port.release(Lane::Read, cost);
                reply.send(done.into_buffer());
            }
        }
    }

    fn track(&mut self, op: BlobOp) -> Purpose {
        Purpose::Blob(BlobOpId(self.in_flight.insert(op)))
    }

    fn sync(&mut self, cx: &mut Context, collection: CollectionId) {
        let Some(uploads) = self.uploads.get_mut(&collection) else { return };
        if !uploads.is_syncing && !uploads.unsynced.is_empty() {
            uploads.is_syncing = true;
            let (file, covered) = (uploads.file.clone(), std::mem::take(&mut uploads.unsynced));
            cx.io.submit(&file, Operation::Sync, self.track(BlobOp::Sync { collection, covered }));
        }
    }

    fn finish_sync(
        &mut self,
        cx: &mut Context,
        collection: CollectionId,
        covered: Vec<Uploading>,
        result: Result<()>,
    ) {
        let mut uploads = self.uploads.get_mut(&collection);
        uploads.iter_mut().for_each(|uploads| uploads.is_syncing = false);
        match (result, &mut uploads) {
            (Err(error @ Error::DiskFull { .. }), Some(uploads)) => {
                uploads.failed_sync = Some((error, uploads.count));
            }
            (Ok(()) | Err(Error::DiskFull { .. }), _) => {}
            (Err(error), _) => cx.fail(&error),
        }
        for Uploading { number, lease, reply } in covered {
            reply.send(match (cx.failure(), uploads.as_ref().map(|it| &it.failed_sync)) {
                (Some(error), _) => Err(error.clone()),
                (None, None) => Err(dropped()),
                (None, Some(Some((error, begun)))) if number < *begun => Err(error.clone()),
                (None, Some(_)) => Ok(lease),
            });
        }
    }
}

impl Uploads {
    fn new(file: Attached) -> Self {
        Self { file, count: 0, unsynced: Vec::new(), is_syncing: false, failed_sync: None }
    }
}

fn blobs_of(tables: &mut Tables, collection: CollectionId) -> Result<&mut Blobs> {
    let table = tables.get_mut(collection).ok_or_else(dropped)?;
    Ok(table.into_blobs().expect("only variable collections have blobs"))
}
