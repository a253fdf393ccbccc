//! Requests that span shards: agreeing on them, and knowing when they are committed.
//!
//! 1. **Post.** The caller queues a task on each shard under one lock, so all shards meet any two
//!    cross-shard requests in the same order. That is why they cannot deadlock.
//! 2. **Vote.** A shard that reaches its task checks the conditions, secures what it needs, votes,
//!    and stages nothing else until all have. The last vote gives the batch its id.
//! 3. **Commit.** Each shard journals its share behind a marker. A batch is committed when it and
//!    every batch with a lower id is durable on all of its shards; that takes one round of syncs.
//!
//! Under `Durability::Sync` a shard publishes nothing from a marker on until that batch is
//! committed. So recovery may cut every journal at the first batch that is incomplete.
//!
//! A snapshot has nothing to secure or commit. A shard votes for it once all before it is
//! published, and publishes nothing more until all have, so there is a moment at which it is true.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use crossbeam_utils::CachePadded;

use super::barrier::Author;
use crate::error::{Error, Result};
use crate::format::journal::Marker;
use crate::ids::{BatchId, ShardId, ShardSet};
use crate::sync::lock;

#[derive(Clone, Copy, Debug)]
pub enum Decision {
    /// With the marker to journal, if the request writes.
    Agreed(Option<Marker>),
    Abandoned,
}

struct Agreement {
    coordinator: Arc<Coordinator>,
    shards: ShardSet,
    /// `None` for a snapshot, which writes nothing.
    author: Option<Author>,
    votes_missing: AtomicUsize,
    decision: OnceLock<Decision>,
}

/// One shard's vote on a cross-shard request. Dropping it before the decision abandons the request.
pub struct Participant {
    agreement: Arc<Agreement>,
    voted: bool,
}

impl Participant {
    pub fn decision(&self) -> Option<Decision> {
        self.agreement.decision.get().copied()
    }

    pub fn has_voted(&self) -> bool {
        self.voted
    }

    /// Promises that this shard can and will apply its share if all agree.
    pub fn vote(&mut self) -> Result<()> {
        let agreement = &*self.agreement;
        if std::mem::replace(&mut self.voted, true) {
            return Ok(());
        }
        if agreement.votes_missing.fetch_sub(1, Ordering::AcqRel) > 1 {
            // The others may have been letting their tasks wait for a sync to end.
            agreement.coordinator.wake(agreement.shards);
            return Ok(());
        }
        let mut outcome = Ok(());
        agreement.decide(|| {
            let open = |author| agreement.coordinator.open_batch(agreement.shards, author);
            match agreement.author.map(open).transpose() {
                Ok(marker) => Decision::Agreed(marker),
                Err(error) => {
                    outcome = Err(error);
                    Decision::Abandoned
                }
            }
        });
        outcome
    }
}

impl Drop for Participant {
    fn drop(&mut self) {
        if self.decision().is_none() {
            self.agreement.decide(|| Decision::Abandoned);
        }
    }
}

impl Agreement {
    fn decide(&self, decision: impl FnOnce() -> Decision) {
        self.decision.get_or_init(decision);
        self.coordinator.wake(self.shards);
    }
}

/// What the coordinator can do to a shard.
pub trait Member: Send + Sync {
    fn wake(&self);
    fn raise_barrier(&self, author: Author);
}

/// What the shards share. Requests on a single shard never write to it.
pub struct Coordinator {
    /// By shard.
    members: Box<[Arc<dyn Member>]>,
    /// Whether batches become visible when agreed, rather than when committed.
    batched: bool,
    state: Mutex<CommitState>,
    committed: CachePadded<AtomicU64>,
    /// The first batch that can never commit, because one of its shards failed.
    doomed_from: CachePadded<AtomicU64>,
    /// How many shards the state lists as stalled.
    stalled_count: CachePadded<AtomicUsize>,
    /// How many [`Stopping`]s there are.
    stopping_count: AtomicUsize,
}

/// Somebody is stopping the engine or its follower, which has to end every call that is under way.
/// Until this is dropped, a stalled journal gets one more attempt and then fails its shard.
pub struct Stopping<'a>(&'a Coordinator);

impl Drop for Stopping<'_> {
    fn drop(&mut self) {
        self.0.stopping_count.fetch_sub(1, Ordering::AcqRel);
    }
}

#[derive(Default)]
struct CommitState {
    /// The batches after `committed`, in order.
    open: VecDeque<OpenBatch>,
    /// What a new batch that needs one of these shards, or any once one is doomed, is told.
    failed: Vec<(ShardId, Error)>,
    /// The shards whose journals are waiting for disk space.
    stalled: Vec<(ShardId, Error)>,
}

struct OpenBatch {
    shards: ShardSet,
    not_durable: ShardSet,
    author: Author,
}

impl Coordinator {
    pub fn new(members: Box<[Arc<dyn Member>]>, batched: bool) -> Self {
        Self {
            members,
            batched,
            state: Mutex::default(),
            committed: CachePadded::default(),
            doomed_from: CachePadded::new(AtomicU64::new(u64::MAX)),
            stalled_count: CachePadded::default(),
            stopping_count: AtomicUsize::new(0),
        }
    }

    /// Continues the numbering that recovery found.
    pub fn resume_after(&self, last: BatchId) {
        self.committed.store(last.0, Ordering::Release);
    }

    /// Starts an agreement, and returns the participant of each of `shards`.
    pub(super) fn propose(
        self: &Arc<Self>,
        shards: ShardSet,
        author: Option<Author>,
    ) -> impl Iterator<Item = (ShardId, Participant)> {
        let votes_missing = AtomicUsize::new(shards.iter().count());
        let (coordinator, decision) = (Arc::clone(self), OnceLock::new());
        let agreement =
            Arc::new(Agreement { coordinator, shards, author, votes_missing, decision });
        let participant = move || Participant { agreement: Arc::clone(&agreement), voted: false };
        shards.iter().map(move |shard| (shard, participant()))
    }

    #[inline]
    pub fn committed(&self) -> BatchId {
        BatchId(self.committed.load(Ordering::Acquire))
    }

    #[inline]
    pub fn is_doomed(&self, batch: BatchId) -> bool {
        batch.0 >= self.doomed_from.load(Ordering::Acquire)
    }

    /// The failure that has doomed batches.
    pub fn first_failure(&self) -> Option<Error> {
        lock(&self.state).failed.first().map(|(_, error)| error.clone())
    }

    fn open_batch(&self, shards: ShardSet, author: Author) -> Result<Marker> {
        let mut state = lock(&self.state);
        let id = BatchId(self.committed().0 + state.open.len() as u64 + 1);
        let blocks = |(shard, _): &&(ShardId, Error)| shards.contains(*shard) || self.is_doomed(id);
        if let Some((_, error)) = state.failed.iter().find(blocks) {
            return Err(error.clone());
        }
        state.open.push_back(OpenBatch { shards, not_durable: shards, author });
        if self.batched {
            self.raise_barriers(shards, author);
        }
        Ok(Marker { id, shards })
    }

    /// Notes that `shard`'s shares of `batches` are durable, and commits what that completes.
    pub fn report_durable(&self, shard: ShardId, batches: &[BatchId]) {
        let mut state = lock(&self.state);
        let mut committed = self.committed();
        for batch in batches {
            state.open[(batch.0 - committed.0 - 1) as usize].not_durable.remove(shard);
        }
        let mut concerned = ShardSet::default();
        while state.open.front().is_some_and(|batch| batch.not_durable.is_empty()) {
            let OpenBatch { shards, author, .. } =
                state.open.pop_front().expect("it was just seen");
            if !self.batched {
                self.raise_barriers(shards, author);
            }
            shards.iter().for_each(|shard| concerned.insert(shard));
            committed.0 += 1;
        }
        self.committed.store(committed.0, Ordering::Release);
        drop(state);
        self.wake(concerned);
    }

    /// Notes that `shard` will never report again. Whether its last writes reached the disk is
    /// unknown until the next recovery, so every shard that depends on them has to stop too.
    pub fn report_failed(&self, shard: ShardId, error: Error) {
        let mut state = lock(&self.state);
        state.failed.push((shard, error));
        if let Some(at) = state.open.iter().position(|batch| batch.not_durable.contains(shard)) {
            self.doomed_from.fetch_min(self.committed().0 + at as u64 + 1, Ordering::AcqRel);
        }
        drop(state);
        self.wake_all();
    }

    /// Notes that `shard`'s journal is waiting for disk space or, with `None`, no longer is.
    pub fn report_stall(&self, shard: ShardId, error: Option<Error>) {
        let mut state = lock(&self.state);
        state.stalled.retain(|(other, _)| *other != shard);
        state.stalled.extend(error.map(|error| (shard, error)));
        self.stalled_count.store(state.stalled.len(), Ordering::Release);
        drop(state);
        self.wake_all();
    }

    pub fn begin_stopping(&self) -> Stopping<'_> {
        self.stopping_count.fetch_add(1, Ordering::AcqRel);
        Stopping(self)
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.stopping_count.load(Ordering::Acquire) > 0
    }

    /// The full disk that keeps `batch` from being committed, if one does.
    #[inline]
    pub fn stall(&self, batch: BatchId) -> Option<Error> {
        if self.stalled_count.load(Ordering::Acquire) == 0 {
            return None;
        }
        let state = lock(&self.state);
        let needed = state.open.iter().take(batch.0.saturating_sub(self.committed().0) as usize);
        let is_awaited = |shard| needed.clone().any(|open| open.not_durable.contains(shard));
        state.stalled.iter().find(|(shard, _)| is_awaited(*shard)).map(|(_, error)| error.clone())
    }

    fn raise_barriers(&self, shards: ShardSet, author: Author) {
        shards.iter().for_each(|shard| self.members[shard.index()].raise_barrier(author));
    }

    fn wake(&self, shards: ShardSet) {
        shards.iter().for_each(|shard| self.members[shard.index()].wake());
    }

    pub fn wake_all(&self) {
        self.members.iter().for_each(|member| member.wake());
    }
}
