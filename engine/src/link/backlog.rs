//! The way from a shard to its followers: its latest settled groups, in bounded memory.
//!
//! A shard never waits for a follower. It drops the oldest groups instead, and since the rest are
//! numbered without a gap, a reader that needed one of those finds out.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use event_listener::Event;

use super::fetched::Lease;
use crate::format::slot::BlobRef;
use crate::ids::{ChangeNo, SlotId};
use crate::sync::lock;

/// A lease holds disk space rather than memory, and counts for this fraction of its blob.
const BLOB_DISCOUNT: usize = 8;

/// Slot images as journal entries, with leases on the blobs that they refer to.
#[derive(Default)]
pub struct Images {
    pub payload: Vec<u64>,
    /// In order of offset.
    blobs: Vec<Lease>,
}

impl Images {
    pub fn new(payload: Vec<u64>, mut blobs: Vec<Lease>) -> Self {
        blobs.sort_unstable_by_key(|blob| blob.offset.get());
        Self { payload, blobs }
    }

    /// There is none if the blob's collection had been dropped.
    pub fn lease(&self, blob: BlobRef) -> Option<&Lease> {
        let first = self.blobs.partition_point(|other| other.offset.get() < blob.offset.get());
        self.blobs[first..].iter().find(|other| ***other == blob)
    }
}

/// A group that no crash can take back. It has an entry for each change.
#[derive(Default)]
pub struct Settled {
    pub changes: Range<ChangeNo>,
    pub images: Images,
    /// The runs of changes that have to appear together, in order.
    pub atomic: Vec<Range<ChangeNo>>,
    /// The changes that only move a value to another slot, in order.
    pub relocations: Vec<ChangeNo>,
}

impl Settled {
    fn cost(&self) -> usize {
        let blob_bytes: u64 = self.images.blobs.iter().map(|blob| blob.padded_bytes()).sum();
        2 * size_of::<Self>()
            + size_of_val(&self.images.payload[..])
            + size_of_val(&self.atomic[..])
            + size_of_val(&self.relocations[..])
            + blob_bytes as usize / BLOB_DISCOUNT
    }
}

/// Consecutive occupied slots of one table, all as they were at one moment.
#[derive(Default)]
pub struct Excerpt {
    /// The moment. Under `Durability::Batched` it may not have settled yet.
    pub at: ChangeNo,
    /// Empty only if there is no occupied slot left.
    pub images: Images,
    pub next: Option<SlotId>,
}

pub struct Backlog {
    kept: Mutex<Kept>,
    bytes_max: usize,
    /// Notified of each new group. The backlogs of an engine's shards share it.
    news: Arc<Event>,
}

#[derive(Default)]
struct Kept {
    groups: VecDeque<Arc<Settled>>,
    bytes: usize,
}

impl Backlog {
    pub fn new(bytes_max: usize, news: Arc<Event>) -> Self {
        Self { kept: Mutex::default(), bytes_max, news }
    }

    /// The newest group stays, whatever its size.
    pub fn push(&self, group: Arc<Settled>) {
        let mut kept = lock(&self.kept);
        kept.bytes += group.cost();
        kept.groups.push_back(group);
        while kept.bytes > self.bytes_max && kept.groups.len() > 1 {
            kept.bytes -= kept.groups.pop_front().expect("there are two").cost();
        }
        drop(kept);
        self.news.notify(usize::MAX);
    }

    /// Where the oldest group starts.
    pub fn start(&self) -> ChangeNo {
        lock(&self.kept).groups.front().map_or(ChangeNo(0), |group| group.changes.start)
    }

    /// Where the newest group ends.
    pub fn end(&self) -> ChangeNo {
        lock(&self.kept).groups.back().map_or(ChangeNo(0), |group| group.changes.end)
    }

    /// The group that holds `change`, unless that has been dropped or has yet to settle.
    pub fn find(&self, change: ChangeNo) -> Option<Arc<Settled>> {
        let kept = lock(&self.kept);
        let at = kept.groups.partition_point(|group| group.changes.end <= change);
        kept.groups.get(at).filter(|group| group.changes.start <= change).cloned()
    }
}
