//! Writes on their way from being accepted to being beyond recall.
//!
//! Changes are numbered as they are staged, and four marks follow them along:
//!
//! - `staged`: in a group, where later writes can see them and readers cannot;
//! - `durable`: in the journal, and synced;
//! - `published`: in the tables. This trails `durable`, except under `Durability::Batched`;
//! - `settled`: durable, published, and behind no batch that another shard could still lose.
//!
//! Only settled changes may reach a slot file, or free a blob's space.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use crate::error::Result;
use crate::format::geometry::Span;
use crate::format::journal::{ENTRY_HEADER_WORDS, Marker, Place, SlotWrite};
use crate::format::slot::Shape;
use crate::ids::{BatchId, ChangeNo, CollectionId, FrameId, KeyHash, SlotId};
use crate::link::intake::Ticket;
use crate::link::ops::Op;
use crate::link::request::{Lease, Observe, Outcome, Reply};
use crate::memory::pages::Seat;
use crate::memory::prefetch;

/// One in flight, one forming, and slack for those that wait for another shard.
pub const GROUPS_MAX: usize = 4;
const BUCKETS_MIN: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Insert,
    Update,
    Remove,
    /// A new value in a slot of another size. `Vacate` follows.
    Move {
        from: SlotId,
    },
    /// The same value in a lower slot. `Vacate` follows.
    Relocate {
        from: SlotId,
    },
    Vacate,
    /// A batch's marker, which belongs to no table.
    Marker,
}

/// One journal entry, with what publishing it needs.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    pub collection: CollectionId,
    pub hash: KeyHash,
    pub slot: SlotId,
    /// Its pages are pinned until it is published.
    pub seat: Seat,
    pub effect: Effect,
    pub digest_delta: u32,
    image_start: u32,
    image_words: u32,
    /// The link that it replaced in its bucket.
    earlier: Link,
}

/// A staged change, by the number that follows it. It means nothing once `published` reaches it, so
/// links never have to be cleared.
#[derive(Clone, Copy, Debug, Default)]
struct Link(ChangeNo);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupState {
    Forming,
    Closed,
    Writing,
    Durable,
}

/// The changes that share one journal record, and so one sync.
pub struct Group {
    pub state: GroupState,
    pub place: Place,
    pub opened: Instant,
    /// Somebody is waiting for it to be durable.
    pub urgent: bool,
    pub first: ChangeNo,
    pub contents: Contents,
}

/// The allocations of a group, which the next one reuses.
#[derive(Default)]
pub struct Contents {
    pub payload: Vec<u64>,
    pub changes: Vec<Change>,
    pub batches: Vec<BatchId>,
    /// Blobs that the group replaced, which a crash would bring back.
    pub replaced: Vec<Lease>,
    /// The changes that have to appear together. They are noted only while the shard is tapped.
    pub atomic: Vec<Range<ChangeNo>>,
}

/// Something to do when publishing gets this far.
pub struct Step {
    /// Changes that have to appear all at once. It is empty for a step that has none.
    pub changes: Range<ChangeNo>,
    pub batch: Option<BatchId>,
    pub then: Then,
}

pub enum Then {
    Answer {
        reply: Reply<Outcome>,
        result: Result<Outcome>,
        _leases: Vec<Lease>,
    },
    Notify(Reply<()>),
    Observe(Box<Observe>),
    Checkpoint,
    /// The queued writes up to here are in the tables.
    Dequeue(Ticket),
}

pub struct Pipeline {
    pub groups: VecDeque<Group>,
    pub steps: VecDeque<Step>,
    spare: Vec<Contents>,
    /// Chains the unpublished changes by hash, latest first. Its length is a power of two.
    buckets: Vec<Link>,
    /// Where the forming group goes, or else the next.
    pub tail: Place,
    pub staged: ChangeNo,
    pub durable: ChangeNo,
    pub published: ChangeNo,
    pub settled: ChangeNo,
    /// The last batch that was staged.
    pub last_batch: BatchId,
}

impl Link {
    /// Puts it first in its bucket if its change says where a key now stands, and returns the rest.
    #[inline(always)]
    fn file(self, buckets: &mut [Self], hash: KeyHash, effect: Effect) -> Self {
        match effect {
            Effect::Vacate | Effect::Marker => Self::default(),
            _ => std::mem::replace(&mut buckets[hash.0 as usize & (buckets.len() - 1)], self),
        }
    }
}

impl Change {
    /// `payload` is its group's.
    #[inline(always)]
    pub fn image<'a>(&self, payload: &'a [u64]) -> &'a [u64] {
        &payload[self.image_start as usize..][..self.image_words as usize]
    }
}

impl Group {
    pub fn end(&self) -> ChangeNo {
        ChangeNo(self.first.0 + self.contents.changes.len() as u64)
    }
}

impl Pipeline {
    pub fn new(tail: Place, changes: ChangeNo) -> Self {
        let (groups, steps, spare, last_batch) = Default::default();
        let [staged, durable, published, settled] = [changes; 4];
        let buckets = vec![Link::default(); BUCKETS_MIN];
        Self {
            groups,
            steps,
            spare,
            buckets,
            tail,
            staged,
            durable,
            published,
            settled,
            last_batch,
        }
    }

    /// Counts a change that recovery has found in the journal.
    pub fn count_replayed(&mut self) {
        self.staged.0 += 1;
        [self.durable, self.published, self.settled] = [self.staged; 3];
    }

    #[inline]
    pub fn forming(&self) -> Option<&Group> {
        self.groups.back().filter(|group| group.state == GroupState::Forming)
    }

    /// Ends the forming group, if there is one.
    pub fn close(&mut self) {
        if let Some(group) = self.groups.back_mut().filter(|g| g.state == GroupState::Forming) {
            group.state = GroupState::Closed;
            self.tail = self.tail.after(group.contents.payload.len());
        }
    }

    /// Has everything up to `change` synced without waiting for the timer.
    pub fn hurry(&mut self, change: ChangeNo) {
        if let Some(group) = self.groups.back_mut().filter(|group| group.first < change) {
            group.urgent = true;
        }
    }

    #[inline(always)]
    fn bucket(&self, hash: KeyHash) -> &Link {
        &self.buckets[hash.0 as usize & (self.buckets.len() - 1)]
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(self.bucket(hash));
    }

    /// The last unpublished change to `op`'s key, with its image. `None` means that the tables are
    /// current for it.
    #[inline(always)]
    pub fn latest(&self, op: &Op<'_>, shape: Shape) -> Option<(&Change, &[u64])> {
        let mut link = *self.bucket(op.hash);
        while link.0 > self.published {
            let group = self.groups.iter().rfind(|group| group.first < link.0);
            let Group { first, contents, .. } = group.expect("an unpublished change has a group");
            let change = &contents.changes[(link.0.0 - first.0 - 1) as usize];
            if (change.hash, change.collection) == (op.hash, op.collection)
                && shape.has_key(change.image(&contents.payload), op.key)
            {
                return Some((change, change.image(&contents.payload)));
            }
            link = change.earlier;
        }
        None
    }

    /// Appends an entry whose image `fill` writes, returning the entry's header.
    #[inline(always)]
    pub fn stage(
        &mut self,
        now: Instant,
        (hash, seat): (KeyHash, Seat),
        effect: Effect,
        image_words: usize,
        fill: impl FnOnce(&mut [u64]) -> SlotWrite,
    ) {
        if 2 * (self.staged.0 - self.published.0) as usize > self.buckets.len() {
            self.double_buckets();
        }
        let link = Link(ChangeNo(self.staged.0 + 1));
        let earlier = link.file(&mut self.buckets, hash, effect);
        let Contents { payload, changes, .. } = &mut self.open(now).contents;
        let start = payload.len();
        payload.resize(start + ENTRY_HEADER_WORDS + image_words, 0);
        let (header, image) = payload[start..].split_at_mut(ENTRY_HEADER_WORDS);
        let write = fill(image);
        header.copy_from_slice(&write.encode(image_words));
        changes.push(Change {
            collection: write.collection,
            hash,
            slot: write.slot,
            seat,
            effect,
            digest_delta: write.digest_delta,
            image_start: (start + ENTRY_HEADER_WORDS) as u32,
            image_words: image_words as u32,
            earlier,
        });
        self.staged = link.0;
    }

    #[cold]
    fn double_buckets(&mut self) {
        self.buckets = vec![Link::default(); 2 * self.buckets.len()];
        for group in &mut self.groups {
            for (change, end) in group.contents.changes.iter_mut().zip(group.first.0 + 1..) {
                change.earlier =
                    Link(ChangeNo(end)).file(&mut self.buckets, change.hash, change.effect);
            }
        }
    }

    pub fn stage_marker(&mut self, now: Instant, marker: Marker) {
        let group = self.open(now);
        // Other shards can settle nothing more until this is durable.
        group.urgent = true;
        group.contents.payload.extend(marker.encode());
        group.contents.batches.push(marker.id);
        group.contents.changes.push(Change {
            collection: CollectionId(0),
            hash: KeyHash(0),
            slot: SlotId(0),
            seat: Seat { span: Span { start: 0, words: 0 }, frame: FrameId(0) },
            effect: Effect::Marker,
            digest_delta: 0,
            image_start: 0,
            image_words: 0,
            earlier: Link::default(),
        });
        self.staged.0 += 1;
        self.last_batch = marker.id;
    }

    /// Queues something to do once all that is staged has been published.
    pub fn then(&mut self, then: Then) {
        self.steps.push_back(Step { changes: self.staged..self.staged, batch: None, then });
    }

    #[inline]
    fn open(&mut self, now: Instant) -> &mut Group {
        if self.forming().is_none() {
            self.groups.push_back(Group {
                state: GroupState::Forming,
                place: self.tail,
                opened: now,
                urgent: false,
                first: self.staged,
                contents: self.spare.pop().unwrap_or_default(),
            });
        }
        self.groups.back_mut().expect("there is a forming group")
    }

    /// Lets go of the groups that have settled, showing each to `visit`. Says if there were any.
    pub fn retire(
        &mut self,
        committed: BatchId,
        keep_words: usize,
        mut visit: impl FnMut(&Group),
    ) -> bool {
        let before = self.settled;
        while self.groups.front().is_some_and(|group| {
            group.state == GroupState::Durable
                && group.end() <= self.published
                && group.contents.batches.last().is_none_or(|&batch| batch <= committed)
        }) {
            let group = self.groups.pop_front().expect("it was just seen");
            self.settled = group.end();
            visit(&group);
            let mut contents = group.contents;
            if contents.payload.capacity() <= keep_words {
                contents.payload.clear();
                contents.changes.clear();
                contents.batches.clear();
                contents.replaced.clear();
                contents.atomic.clear();
                self.spare.push(contents);
            }
        }
        if self.groups.is_empty() && self.buckets.len() > keep_words {
            self.buckets = vec![Link::default(); BUCKETS_MIN];
        }
        self.settled != before
    }
}
