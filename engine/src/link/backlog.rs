//! A shard's latest settled groups, kept in bounded memory for its followers.
//!
//! A shard never waits for a follower. It drops the oldest groups instead, and since the rest are
//! numbered without a gap, a reader that needed one of those finds out.

use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::sync::{Arc, Mutex};

use event_listener::Event;

use super::fetched::Lease;
use crate::format::slot::BlobRef;
use crate::ids::{ChangeNo, SlotId};
use crate::memory::account::{Account, Charge, Use};
use crate::sync::lock;

/// A lease holds disk space rather than memory, and counts for this fraction of its blob.
pub const BLOB_DISCOUNT: usize = 8;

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

/// A group as backlogs and their readers share it. It is charged once, until the last lets go.
pub struct ChargedGroup {
    group: Settled,
    _charge: Charge,
}

impl Deref for ChargedGroup {
    type Target = Settled;

    #[inline]
    fn deref(&self) -> &Settled {
        &self.group
    }
}

impl Settled {
    /// `account` is that of the shard whose changes these are.
    pub fn charge_to(self, account: &Arc<Account>) -> Arc<ChargedGroup> {
        fn allocated<T>(items: &Vec<T>) -> usize {
            items.capacity() * size_of::<T>()
        }
        // Two reference counts, and an entry in a queue that is about half full.
        let overhead_bytes = size_of::<ChargedGroup>() + 4 * size_of::<usize>();
        let mut charge = account.charge(Use::Replication);
        charge.set(
            overhead_bytes
                + allocated(&self.images.payload)
                + allocated(&self.images.blobs)
                + allocated(&self.atomic)
                + allocated(&self.relocations),
        );
        Arc::new(ChargedGroup { group: self, _charge: charge })
    }

    /// What it counts for against a backlog's limit.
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
    groups: VecDeque<Arc<ChargedGroup>>,
    bytes: usize,
}

impl Backlog {
    pub fn new(bytes_max: usize, news: Arc<Event>) -> Self {
        Self { kept: Mutex::default(), bytes_max, news }
    }

    pub fn bytes_max(&self) -> usize {
        self.bytes_max
    }

    /// The newest group stays, whatever its size.
    pub fn push(&self, group: Arc<ChargedGroup>) {
        let mut kept = lock(&self.kept);
        kept.bytes += group.cost();
        kept.groups.push_back(group);
        while kept.bytes > self.bytes_max && kept.groups.len() > 1 {
            kept.bytes -= kept.groups.pop_front().expect("there are two").cost();
        }
        // A few large groups may have displaced many small ones.
        let count = kept.groups.len();
        if kept.groups.capacity() > 4 * count {
            kept.groups.shrink_to(2 * count);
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
    pub fn find(&self, change: ChangeNo) -> Option<Arc<ChargedGroup>> {
        let kept = lock(&self.kept);
        let at = kept.groups.partition_point(|group| group.changes.end <= change);
        kept.groups.get(at).filter(|group| group.changes.start <= change).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(change: u64, payload: Vec<u64>, account: &Arc<Account>) -> Arc<ChargedGroup> {
        let (changes, images) =
            (ChangeNo(change)..ChangeNo(change + 1), Images::new(payload, vec![]));
        Settled { changes, images, ..Settled::default() }.charge_to(account)
    }

    #[test]
    fn a_group_is_charged_once_until_its_last_holder_lets_go() {
        let account = Arc::<Account>::default();
        let backlogs = [(); 2].map(|()| Backlog::new(1 << 20, Arc::default()));
        let shared = group(0, Vec::with_capacity(1000), &account);
        backlogs.iter().for_each(|backlog| backlog.push(Arc::clone(&shared)));
        drop(backlogs);
        assert!((8000..8256).contains(&account.bytes(Use::Replication)));
        drop(shared);
        assert_eq!(account.total_bytes(), 0);
    }

    #[test]
    fn groups_that_are_displaced_leave_no_memory_behind() {
        let (account, backlog) = (Arc::default(), Backlog::new(1 << 20, Arc::default()));
        (0..1000).for_each(|change| backlog.push(group(change, vec![0], &account)));
        backlog.push(group(1000, vec![0; 1 << 17], &account));
        assert_eq!(account.bytes(Use::Replication) >> 10, 1024);
        assert!(lock(&backlog.kept).groups.capacity() <= 4);
    }
}
