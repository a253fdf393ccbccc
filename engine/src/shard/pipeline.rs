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
use std::sync::Arc;
use std::time::Instant;

use super::chains::Chains;
use super::group::{Change, Contents, Effect, Group, GroupState};
use super::withdraw::Withdrawals;
use crate::error::Result;
use crate::format::journal::{Marker, Place, SlotWrite};
use crate::format::slot::Shape;
use crate::ids::{BatchId, ChangeNo, CollectionId, KeyHash};
use crate::link::hook_queue::HookQueue;
use crate::link::ops::Op;
use crate::link::reply::Reply;
use crate::link::request::{Observe, Outcome, Retained};
use crate::link::write_buffer::Ticket;
use crate::memory::pages::CachedSlot;

/// One in flight, one forming, and slack for those that wait for another shard.
pub const GROUPS_MAX: usize = 4;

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
        retained: Option<Box<Retained>>,
    },
    Notify(Reply<()>),
    Observe(Box<Observe>),
    Unhook(CollectionId, Arc<HookQueue>),
    Checkpoint,
    /// The queued writes up to here are in the tables.
    Dequeue(Ticket),
}

pub struct Pipeline {
    pub groups: VecDeque<Group>,
    pub steps: VecDeque<Step>,
    spare: Vec<Contents>,
    pub chains: Chains,
    /// Where the forming group goes, or else the next.
    pub tail: Place,
    pub staged: ChangeNo,
    pub durable: ChangeNo,
    pub published: ChangeNo,
    pub settled: ChangeNo,
    /// The last batch that was staged.
    pub last_batch: BatchId,
    pub withdrawals: Withdrawals,
}

impl Pipeline {
    pub fn new(tail: Place, changes: ChangeNo) -> Self {
        let (groups, steps, spare, chains, last_batch, withdrawals) = Default::default();
        let [staged, durable, published, settled] = [changes; 4];
        Self {
            groups,
            steps,
            spare,
            chains,
            tail,
            staged,
            durable,
            published,
            settled,
            last_batch,
            withdrawals,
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

    /// The last unpublished change to `op`'s key, with its image. `None` means that the tables are
    /// current for it.
    #[inline(always)]
    pub fn latest(&self, op: &Op<'_>, shape: Shape) -> Option<(&Change, &[u64])> {
        self.chains.walk(&self.groups, self.published, op.hash).find(|(change, image)| {
            (change.hash, change.collection) == (op.hash, op.collection)
                && shape.has_key(image, op.key)
        })
    }

    /// Appends an entry whose image `fill` writes, returning the entry's header.
    #[inline(always)]
    pub fn stage(
        &mut self,
        now: Instant,
        (hash, cached): (KeyHash, CachedSlot),
        effect: Effect,
        image_words: usize,
        fill: impl FnOnce(&mut [u64]) -> SlotWrite,
    ) {
        self.chains.make_room(&mut self.groups, (self.staged.0 - self.published.0) as usize);
        let earlier = self.chains.add(self.staged, hash, effect);
        self.open(now).contents.push((hash, cached), effect, earlier, image_words, fill);
        self.staged.0 += 1;
    }

    pub fn stage_marker(&mut self, now: Instant, marker: Marker) {
        let group = self.open(now);
        // Other shards can settle nothing more until this is durable.
        group.urgent = true;
        group.contents.push_marker(marker);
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
                contents.clear();
                self.spare.push(contents);
            }
        }
        if self.groups.is_empty() {
            self.chains.trim(keep_words);
        }
        self.settled != before
    }
}
