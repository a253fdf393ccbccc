//! Writes that are all or nothing: a batch, and the conditional operations on one key.

use std::sync::Arc;

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{Core, RawCollection, name_dropped};
use crate::error::{Error, Result};
use crate::format::journal::{BATCH_BYTES_MAX, ENTRY_HEADER_WORDS};
use crate::format::slot::{BlobRef, Shape, Stored};
use crate::ids::{ShardId, ShardSet, Time};
use crate::link::barrier::Author;
use crate::link::ops::{Op, Ops, Verb};
use crate::link::reply::{self, Receipt};
use crate::link::request::{Fetched, Lease, Outcome, Retained, Task, WriteMode, WriteRequest};
use crate::memory::ordered::KeyBytes;

/// The most that the values of a batch that go to blob files may take together.
pub const LARGE_BYTES_MAX: usize = 256 << 20;

/// A value for the blob file. Until it is resolved, its op refers to its position among these.
struct Large {
    raw: RawCollection,
    shard: ShardId,
    key: KeyBytes,
    value: Vec<u8>,
    /// Which condition it is, if it is one.
    condition: Option<usize>,
}

#[derive(Default)]
struct Share {
    conditions: Ops,
    /// The number that the caller knows each condition by.
    numbers: SmallVec<[usize; 2]>,
    writes: Ops,
}

#[derive(Default)]
pub struct Atomic {
    /// Each with whether the batch writes to it.
    collections: SmallVec<[(RawCollection, bool); 2]>,
    shares: Vec<Share>,
    large: Vec<Large>,
    conditions: usize,
    clears: bool,
    has_expiring_conditions: bool,
    /// What times to live are counted from, once one has been given.
    time: Option<Time>,
    count: usize,
    journal_bytes: usize,
    large_bytes: usize,
    /// How far it may go beyond a caller's limits.
    pub(super) headroom_bytes: usize,
    /// The first thing that was wrong with it. From then on nothing more is kept.
    error: Option<Error>,
}

impl Atomic {
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn write(&mut self, raw: &RawCollection, key: &[u8], value: Option<&[u8]>) {
        self.push(raw, if value.is_some() { Verb::Put } else { Verb::Delete }, key, value);
    }

    pub fn require(&mut self, raw: &RawCollection, key: &[u8], value: Option<&[u8]>) {
        self.push(
            raw,
            if value.is_some() { Verb::RequireValue } else { Verb::RequireAbsent },
            key,
            value,
        );
        self.conditions += 1;
        self.has_expiring_conditions |= raw.entry.is_expiring;
    }

    /// Empties a collection. Call this first, and write nothing else to that collection.
    pub fn clear(&mut self, raw: &RawCollection) {
        self.enter(raw, true);
        let op = Op::keyless(Verb::Clear, raw.entry.id);
        self.shares.iter_mut().for_each(|share| share.writes.push(op));
        (self.clears, self.count) = (true, self.count + 1);
    }

    /// Counts a write or a condition that cannot be made.
    pub fn refuse(&mut self, error: Error) {
        self.count += 1;
        self.error.get_or_insert(error);
    }

    pub fn time(&mut self, raw: &RawCollection) -> Time {
        *self.time.get_or_insert_with(|| raw.core.clock().now())
    }

    #[inline]
    fn enter(&mut self, raw: &RawCollection, writes: bool) {
        match self.collections.iter_mut().find(|(known, _)| Arc::ptr_eq(&known.entry, &raw.entry)) {
            Some((_, is_written)) => *is_written |= writes,
            None => {
                self.collections.push((raw.clone(), writes));
                let count = self.shares.len().max(raw.entry.partitions.len());
                self.shares.resize_with(count, Share::default);
            }
        }
    }

    #[inline]
    fn push(&mut self, raw: &RawCollection, verb: Verb, key: &[u8], value: Option<&[u8]>) {
        self.count += 1;
        if self.error.is_none() {
            self.error = self.try_push(raw, verb, key, value).err();
        }
    }

    #[inline]
    fn try_push(
        &mut self,
        raw: &RawCollection,
        verb: Verb,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        let writes = matches!(verb, Verb::Put | Verb::Delete);
        self.enter(raw, writes);
        value.map_or(Ok(()), |value| raw.entry.check_value(value))?;
        let value = value.unwrap_or_default();
        let (shard, mut op) = raw.op(verb, key, Stored::Inline(value))?;
        let condition = (!writes).then_some(self.conditions);
        if raw.is_large(value) {
            self.large_bytes += value.len();
            check_limit("large values", self.large_bytes, LARGE_BYTES_MAX + self.headroom_bytes)?;
            let deadline = if raw.entry.is_expiring { Time::NEVER } else { Time(0) };
            op.value = Stored::Blob(BlobRef::new(self.large.len() as u64, 0, 0, deadline));
            self.large.push(Large {
                raw: raw.clone(),
                shard,
                key: key.into(),
                value: value.into(),
                condition,
            });
        }
        self.journal_bytes += journal_bytes(raw.entry.shape, &op);
        check_limit("slots", self.journal_bytes, BATCH_BYTES_MAX + self.headroom_bytes)?;
        let share = &mut self.shares[shard.index()];
        share.numbers.extend(condition);
        if condition.is_some() {
            share.conditions.push(op)
        } else {
            share.writes.push(op)
        }
        Ok(())
    }

    pub async fn commit(self, core: &Arc<Core>) -> Result<()> {
        core.check_writable()?;
        self.apply(core).await
    }

    /// The same, whatever the store's role.
    pub async fn apply(mut self, core: &Arc<Core>) -> Result<()> {
        self.error.take().map_or(Ok(()), Err)?;
        self.collections.iter().try_for_each(|(raw, _)| core.check_owns(raw))?;
        for (raw, _) in self.collections.iter().filter(|(_, is_written)| *is_written) {
            let is_held_back = raw.holds_back(self.shares.iter().flat_map(|it| it.writes.iter()));
            raw.await_throttle(is_held_back).await?;
        }
        let mut leases = self.upload().await?;
        loop {
            self.resolve_conditions(&mut leases).await?;
            let leases: Vec<_> = leases.iter().flatten().cloned().collect();
            let unmet = self.attempt(core, leases).await;
            let unmet = unmet.map_err(|error| {
                name_dropped(self.collections.iter().map(|(raw, _)| raw), error)
            })?;
            match unmet {
                None => return Ok(()),
                // The blob has been replaced, but perhaps by an equal one.
                Some(index) if self.large.iter().any(|large| large.condition == Some(index)) => {}
                Some(index) => return Err(Error::ConditionFailed { index }),
            }
        }
    }

    /// Returns a lease for each large value that is written.
    async fn upload(&self) -> Result<Vec<Option<Lease>>> {
        let mut receipts = Vec::new();
        for Large { raw, shard, value, condition, .. } in &self.large {
            receipts.push(if condition.is_none() {
                Some(raw.upload(*shard, value).await?)
            } else {
                None
            });
        }
        let mut leases = Vec::new();
        for (Large { raw, shard, .. }, receipt) in self.large.iter().zip(receipts) {
            leases.push(match receipt {
                Some(receipt) => Some(raw.answer(*shard, receipt).await?),
                None => None,
            });
        }
        Ok(leases)
    }

    /// Compares large values here, so that the shard has only to compare references. The lease
    /// keeps a reference from coming to mean another value.
    async fn resolve_conditions(&self, leases: &mut [Option<Lease>]) -> Result<()> {
        for (Large { raw, shard, key, value, condition }, lease) in self.large.iter().zip(leases) {
            let Some(index) = *condition else { continue };
            *lease = match raw.fetch(key, None).await? {
                Some(Fetched::Blob(blob))
                    if raw
                        .entry
                        .own_bytes(&raw.load(*shard, Fetched::Blob(blob.clone())).await?)
                        == raw.entry.own_bytes(value) =>
                {
                    Some(blob)
                }
                _ => return Err(Error::ConditionFailed { index }),
            };
        }
        Ok(())
    }

    /// Returns the number of a condition that does not hold.
    async fn attempt(&mut self, core: &Core, leases: Vec<Lease>) -> Result<Option<usize>> {
        let is_used = |share: &Share| share.conditions.count() + share.writes.count() > 0;
        let shards =
            ShardId::all(self.shares.len() as u8).filter(|id| is_used(&self.shares[id.index()]));
        let (shards, may_retry): (ShardSet, _) = (shards.collect(), !self.large.is_empty());
        let is_followers = self.collections.iter().any(|(raw, _)| raw.entry.is_privileged);
        let is_hooked = || self.collections.iter().any(|(raw, _)| raw.entry.throttle.has_hooks());
        let mut receipts: SmallVec<[(ShardId, Receipt<Outcome>); 2]> = SmallVec::new();
        let mut rendezvous = match shards.iter().count() {
            count @ 2.. if self.has_expiring_conditions => core.rendezvous(count),
            _ => Vec::new(),
        };
        let mut write = |shard: ShardId, mode| {
            let (reply, receipt) = reply::pair();
            receipts.push((shard, receipt));
            let share = &mut self.shares[shard.index()];
            let mut retained = Retained::leases(leases.clone());
            if let Some(part) = rendezvous.pop() {
                retained.get_or_insert_default().rendezvous = Some(part);
            }
            if is_followers {
                // It stands for many of the leader's writes, and each of those was a change.
                let retained = retained.get_or_insert_default();
                retained.history = is_hooked().then(|| resolve(share.writes.iter(), &leases));
                retained.is_replicated = true;
            }
            Task::Write(WriteRequest::new(
                share.assemble(&leases, may_retry),
                mode,
                retained,
                reply,
            ))
        };
        match shards.iter().collect::<SmallVec<[_; 2]>>()[..] {
            [] => return if core.is_closing() { Err(Error::Closed) } else { Ok(None) },
            // A clear always has a marker, so that it is never withdrawn.
            [only] if !self.clears => {
                core.ports()[only.index()].post_task(write(only, WriteMode::Atomic)).await?
            }
            _ => {
                core.dispatcher.admit(shards).await?;
                core.dispatcher.post(shards, Some(Author::Plain), |shard, participant| {
                    write(shard, WriteMode::CrossShard(participant))
                })?;
            }
        }
        let (mut unmet, mut failure, mut was_abandoned) = (None, None, false);
        for (shard, receipt) in receipts {
            match core.ports()[shard.index()].answer(receipt).await {
                Ok(Outcome::Applied(_)) => {}
                Ok(Outcome::Abandoned) => was_abandoned = true,
                Ok(Outcome::Unmet(at)) => {
                    unmet = unmet.into_iter().chain([self.shares[shard.index()].numbers[at]]).min();
                }
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        assert!(!was_abandoned || unmet.is_some() || failure.is_some(), "some shard refused it");
        failure.map_or(Ok(unmet), Err)
    }
}

impl Share {
    /// The conditions, then the last write to each key, with large values resolved.
    fn assemble(&mut self, leases: &[Lease], may_retry: bool) -> Ops {
        let superseded = superseded(&self.writes);
        if !may_retry && superseded.is_empty() && self.conditions.count() == 0 {
            return std::mem::take(&mut self.writes);
        }
        let writes =
            self.writes.iter().enumerate().filter(|(at, _)| superseded.binary_search(at).is_err());
        resolve(self.conditions.iter().chain(writes.map(|(_, op)| op)), leases)
    }
}

/// Replaces the position of each large value with its blob.
fn resolve<'a>(ops: impl Iterator<Item = Op<'a>>, leases: &[Lease]) -> Ops {
    let mut resolved = Ops::default();
    for mut op in ops {
        if let Stored::Blob(placeholder) = op.value {
            op.value = Stored::Blob(*leases[placeholder.offset.get() as usize]);
        }
        resolved.push(op);
    }
    resolved
}

/// The positions of the writes that a later one to the same key overrides, in order.
fn superseded(writes: &Ops) -> Vec<usize> {
    let mut positions = Vec::new();
    if writes.count() > 1 {
        let mut latest: HashTable<(u64, u32, &[u8], usize)> =
            HashTable::with_capacity(writes.count());
        for (at, op) in writes.iter().enumerate() {
            let (hash, collection, key) = (op.hash.0, op.collection.0, op.key);
            let same = |seen: &(u64, u32, &[u8], usize)| {
                (seen.0, seen.1, seen.2) == (hash, collection, key)
            };
            let entry =
                latest.entry(hash, same, |seen| seen.0).or_insert((hash, collection, key, at));
            positions.extend(
                Some(std::mem::replace(&mut entry.into_mut().3, at)).filter(|&was| was != at),
            );
        }
        positions.sort_unstable();
    }
    positions
}

/// The most that an op can add to a journal record: its slot, and one that it may vacate.
#[inline]
pub(super) fn journal_bytes(shape: Shape, op: &Op<'_>) -> usize {
    let slot = |value_bytes| {
        ENTRY_HEADER_WORDS + shape.slot_words(shape.image_words(op.key.len(), value_bytes))
    };
    8 * (slot(op.value.bytes().len()) + if shape == Shape::Variable { slot(0) } else { 0 })
}

#[inline]
fn check_limit(what: &str, bytes: usize, bytes_max: usize) -> Result<()> {
    if bytes <= bytes_max {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "the {what} of a batch take at most {} MiB; split it",
        bytes_max >> 20
    )))
}

impl RawCollection {
    /// Writes `new` if the key holds `expected`, and says whether it did.
    pub async fn compare_and_swap(
        &self,
        key: &[u8],
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        let mut atomic = Atomic::default();
        atomic.require(self, key, expected);
        atomic.write(self, key, new);
        match atomic.commit(&self.core).await {
            Err(Error::ConditionFailed { .. }) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }
}
