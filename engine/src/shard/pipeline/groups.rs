//! The queue of groups, from the one that is forming to the oldest that has not settled.

use std::collections::VecDeque;
use std::time::Instant;

use super::chains::Chains;
use super::change::{Effect, SlotChange};
use super::group::{Group, GroupContents, GroupState};
use crate::format::journal::{Directive, Marker, Place};
use crate::format::slot::Shape;
use crate::ids::{BatchId, ChangeNo, CollectionId, KeyHash, Time};
use crate::link::ops::Op;
use crate::link::request::Lease;

/// One in flight, one forming, and slack for those that wait for another shard.
const GROUPS_MAX: usize = 4;

/// Durable groups come first, and only the last can be forming.
pub struct Pipeline {
    groups: VecDeque<Group>,
    spare: Vec<GroupContents>,
    chains: Chains,
    tail: Place,
    staged: ChangeNo,
    durable: ChangeNo,
    published: ChangeNo,
    settled: ChangeNo,
    last_batch: BatchId,
    index_bytes: usize,
    horizon: Time,
    /// The end of the last clear.
    cleared: ChangeNo,
}

impl Pipeline {
    /// An empty one, which follows `changes` earlier changes.
    pub fn new(tail: Place, changes: ChangeNo, horizon: Time) -> Self {
        let (groups, spare, chains, last_batch, index_bytes) = Default::default();
        let [staged, durable, published, settled, cleared] = [changes; 5];
        Self {
            groups,
            spare,
            chains,
            tail,
            staged,
            durable,
            published,
            settled,
            last_batch,
            index_bytes,
            horizon,
            cleared,
        }
    }

    #[inline]
    pub fn staged(&self) -> ChangeNo {
        self.staged
    }

    pub fn durable(&self) -> ChangeNo {
        self.durable
    }

    pub fn published(&self) -> ChangeNo {
        self.published
    }

    pub fn settled(&self) -> ChangeNo {
        self.settled
    }

    /// Where in the journal the forming group goes, or else the next.
    #[inline]
    pub fn tail(&self) -> Place {
        self.tail
    }

    /// The last cross-shard batch that was staged.
    #[inline]
    pub fn last_batch(&self) -> BatchId {
        self.last_batch
    }

    /// What the unpublished changes may add to the indexes.
    #[inline]
    pub fn index_bytes(&self) -> usize {
        self.index_bytes
    }

    /// The time of the last tick that was staged.
    #[inline]
    pub fn horizon(&self) -> Time {
        self.horizon
    }

    /// Whether a clear has been staged, and has yet to reach the tables.
    #[inline]
    pub fn is_clearing(&self) -> bool {
        self.cleared > self.published
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Whether there is no room for another group.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.groups.len() >= GROUPS_MAX
    }

    #[inline]
    pub fn forming(&self) -> Option<&Group> {
        self.groups.back().filter(|group| group.is_forming())
    }

    /// The groups that the journal has yet to make durable, in order.
    pub fn uncommitted(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().filter(|group| group.state != GroupState::Durable)
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: KeyHash) {
        self.chains.prefetch(hash);
    }

    /// The last unpublished change to `op`'s key, with its image. `None` means that the tables are
    /// current for it.
    #[inline(always)]
    pub fn latest(&self, op: &Op<'_>, shape: Shape) -> Option<(&SlotChange, &[u64])> {
        self.chains.walk(&self.groups, self.published, op.hash).find(|(change, image)| {
            (change.hash, change.collection) == (op.hash, op.collection)
                && shape.has_key(image, op.key)
        })
    }

    /// Every change that is not in the tables yet, in order, with its image.
    pub fn unpublished(&self) -> impl Iterator<Item = (&SlotChange, &[u64])> {
        self.groups.iter().flat_map(|Group { first, contents, .. }| {
            let changes = contents.changes.iter();
            let unpublished = changes.skip(self.published.0.saturating_sub(first.0) as usize);
            unpublished.map(|change| (change, change.image(&contents.payload)))
        })
    }

    /// Whether any of those gives a key of `collection` a new value in place of another.
    pub fn is_updating(&self, collection: CollectionId) -> bool {
        let updates = |effect| matches!(effect, Effect::Update | Effect::Resize { .. });
        self.unpublished()
            .any(|(change, _)| change.collection == collection && updates(change.effect))
    }

    /// Adds a change to the forming group. `fill` writes its image, and returns what that adds to
    /// its page's digest.
    #[inline(always)]
    pub fn stage(
        &mut self,
        now: Instant,
        mut change: SlotChange,
        image_words: usize,
        fill: impl FnOnce(&mut [u64]) -> u32,
    ) {
        self.chains.make_room(&mut self.groups, (self.staged.0 - self.published.0) as usize);
        change.earlier = self.chains.add(self.staged, change.hash, change.effect);
        self.index_bytes += change.index_bytes as usize;
        self.open(now).contents.push(change, image_words, fill);
        self.staged.0 += 1;
    }

    pub fn stage_marker(&mut self, now: Instant, marker: Marker) {
        let group = self.open(now);
        // Other shards can settle nothing more until this is durable.
        group.is_urgent = true;
        group.contents.push_marker(marker);
        self.staged.0 += 1;
        self.last_batch = marker.id;
    }

    pub fn stage_directive(&mut self, now: Instant, directive: Directive) {
        self.open(now).contents.push_directive(directive);
        self.staged.0 += 1;
        match directive {
            Directive::Tick(time) => self.horizon = time,
            Directive::Clear(_) => self.cleared = self.staged,
        }
    }

    /// Notes that the changes staged since `first` have to appear together on a follower.
    pub fn note_atomic(&mut self, first: ChangeNo) {
        if self.staged.0 - first.0 > 1 {
            let group = self.groups.back_mut().expect("they were just staged");
            group.contents.atomic.push(first..self.staged);
        }
    }

    #[inline]
    fn open(&mut self, now: Instant) -> &mut Group {
        if self.forming().is_none() {
            self.groups.push_back(Group {
                state: GroupState::Forming,
                place: self.tail,
                opened: now,
                is_urgent: false,
                first: self.staged,
                horizon_before: self.horizon,
                contents: self.spare.pop().unwrap_or_default(),
            });
        }
        self.groups.back_mut().expect("there is a forming group")
    }

    /// Ends the forming group, if there is one.
    pub fn close(&mut self) {
        if let Some(group) = self.groups.back_mut().filter(|group| group.is_forming()) {
            group.state = GroupState::Closed;
            self.tail = self.tail.after(group.contents.payload.len());
        }
    }

    /// Has later groups go to the start of the journal's other file, and returns that place.
    pub fn start_lap(&mut self) -> Place {
        self.close();
        self.tail = self.tail.next_lap();
        self.tail
    }

    /// Has everything before `end` synced without waiting for the timer.
    pub fn hurry(&mut self, end: ChangeNo) {
        if let Some(group) = self.groups.back_mut().filter(|group| group.first < end) {
            group.is_urgent = true;
        }
    }

    /// Notes that the first of the uncommitted groups is in the journal, and returns it.
    pub fn mark_durable(&mut self) -> &Group {
        let group = self.groups.iter_mut().find(|group| group.state == GroupState::Closed);
        let group = group.expect("a group is closed before it is written");
        group.state = GroupState::Durable;
        self.durable = group.end();
        group
    }

    /// Shows `apply` the unpublished changes before `end`, a group at a time, with their payload.
    /// It adds leases on the blobs that they replace, which are kept until the group has settled.
    #[inline]
    pub fn publish_until(
        &mut self,
        end: ChangeNo,
        mut apply: impl FnMut(&[SlotChange], &[u64], &mut Vec<Lease>),
    ) {
        for group in &mut self.groups {
            let position =
                |at: ChangeNo| (at.clamp(group.first, group.end()).0 - group.first.0) as usize;
            let unpublished = position(self.published)..position(end);
            let GroupContents { changes, payload, replaced, .. } = &mut group.contents;
            apply(&changes[unpublished.clone()], payload, replaced);
            if self.index_bytes > 0 {
                self.index_bytes -= index_bytes_of(&changes[unpublished]);
            }
        }
        self.published = end;
    }

    /// Lets go of the groups that have settled, showing each to `visit`, and says if there were any.
    /// It keeps for reuse no allocation of more than `keep_words`.
    pub fn retire(
        &mut self,
        committed: BatchId,
        keep_words: usize,
        mut visit: impl FnMut(&Group),
    ) -> bool {
        let before = self.settled;
        while let Some(group) = self.groups.pop_front_if(|group| {
            group.state == GroupState::Durable
                && group.end() <= self.published
                && group.contents.batches.last().is_none_or(|&batch| batch <= committed)
        }) {
            self.settled = group.end();
            visit(&group);
            let mut contents = group.contents;
            if contents.payload.capacity() <= keep_words {
                contents.clear();
                self.spare.push(contents);
            }
        }
        if self.groups.is_empty() && self.chains.bytes() > keep_words * size_of::<u64>() {
            self.chains = Chains::default();
        }
        self.settled != before
    }

    /// Takes back every group that is not durable, as if it had never been staged, and returns
    /// their changes. There has to be such a group, and none may be published or hold a marker.
    #[cold]
    pub fn withdraw(&mut self) -> impl Iterator<Item = SlotChange> + use<> {
        let kept = self.groups.partition_point(|group| group.state == GroupState::Durable);
        let withdrawn = self.groups.split_off(kept);
        (self.staged, self.tail) = (self.durable, withdrawn[0].place);
        self.horizon = withdrawn[0].horizon_before;
        self.chains.rebuild(&mut self.groups);
        for group in &withdrawn {
            debug_assert!(group.contents.changes.iter().all(|it| it.effect != Effect::Marker));
            self.index_bytes -= index_bytes_of(&group.contents.changes);
        }
        withdrawn.into_iter().flat_map(|group| group.contents.changes)
    }

    pub fn bytes(&self) -> usize {
        let contents = self.groups.iter().map(|group| &group.contents).chain(&self.spare);
        contents.map(GroupContents::bytes).sum::<usize>() + self.chains.bytes()
    }

    /// Frees what it keeps only for later writes.
    pub fn release_spares(&mut self) {
        self.spare.clear();
        if self.groups.is_empty() {
            self.chains = Chains::default();
        }
    }
}

fn index_bytes_of(changes: &[SlotChange]) -> usize {
    changes.iter().map(|change| change.index_bytes as usize).sum()
}
