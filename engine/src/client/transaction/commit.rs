//! Puts a transaction into a bundle, and its writes into the overlay, in one step under the lock.
//! So the order in which closures see each other's writes is the order in which shards apply them.

use std::sync::Arc;

use smallvec::SmallVec;

use super::attempt::Attempt;
use super::footprint::Footprint;
use super::halt::Halt;
use super::overlay::{Overlay, stored};
use super::sequencer::Sequencer;
use crate::client::Core;
use crate::config::Durability;
use crate::format::slot::Stored;
use crate::ids::{ShardId, ShardSet};
use crate::link::barrier::Author;
use crate::link::bundle::{Bundle, BundleId, Contents};
use crate::link::caller;
use crate::link::dispatcher::Enqueued;
use crate::link::fetched::Fetched;
use crate::link::ops::{Op, Verb};
use crate::link::port::Lane;
use crate::link::priority::Priority;
use crate::link::request::{Task, WriteMode, WriteRequest};

/// Where a transaction has to stand among the others.
#[derive(Clone, Copy)]
pub struct Placement<'a> {
    /// Its own, and those of the same caller's earlier transactions that could still be undone. Then
    /// those shards know whether the earlier ones were applied, and a crash cannot keep the later
    /// without them.
    pub shards: ShardSet,
    /// The bundle of the same caller's last transaction, unless that is known to be applied.
    pub after: Option<&'a Arc<Bundle>>,
    /// It is one of a series, which has to stay in order.
    pub keeps_place: bool,
    /// More of the series will follow at once.
    pub expects_more: bool,
    /// It gets a bundle to itself, so that a refusal is known to be its own.
    pub is_alone: bool,
}

pub enum Commit {
    Queued(Arc<Bundle>),
    /// It would change what a transaction with priority has read.
    Yields(Arc<Priority>),
    /// The bundle that it follows may fail, and others must not see it without that.
    FollowsSuspect,
}

impl Attempt {
    /// If it is queued, the attempt is then like a new one. Wait for room in the queues first.
    pub(super) fn try_commit(
        &mut self,
        core: &Core,
        placement: Placement<'_>,
    ) -> Result<Commit, Halt> {
        let mut guard = core.sequencer();
        let sequencer = &mut *guard;
        for shard in placement.shards.iter() {
            // The shards would find any conflict too, but only at the price of a sync.
            let _ = sequencer.follow(shard);
        }
        self.validate(sequencer, ShardSet::default())?;
        if placement.after.is_some_and(|earlier| sequencer.is_suspect(earlier.id)) {
            return Ok(Commit::FollowsSuspect);
        }
        self.hold_all(sequencer);
        if let Some(priority) = self.obstructed_priority(sequencer) {
            return Ok(Commit::Yields(priority));
        }
        self.leave(sequencer);
        let (bundle, enqueued) = match self.join(sequencer, placement) {
            Some(bundle) => (bundle, None),
            None => {
                let (bundle, enqueued) = self.start_bundle(core, sequencer, placement);
                (bundle, Some(enqueued))
            }
        };
        self.release(sequencer);
        drop(guard);
        enqueued.map_or(Ok(()), Enqueued::wake)?;
        Ok(Commit::Queued(bundle))
    }

    #[inline]
    fn obstructed_priority(&mut self, sequencer: &mut Sequencer) -> Option<Arc<Priority>> {
        let (favoured, priority) = sequencer.favoured.clone()?;
        let mut written = self.footprint.keys.iter().filter(|it| it.written.is_some());
        let obstructs = written
            .any(|it| sequencer.concerns(favoured, it.entry.expect("it is held")))
            && self.reader(sequencer) != favoured
            && priority.is_in_force();
        (obstructs && !caller::pass_priority()).then_some(priority)
    }

    /// Adds the transaction to the last bundle of its shards, if they have one that will take it.
    #[inline]
    fn join(&mut self, sequencer: &mut Sequencer, placement: Placement<'_>) -> Option<Arc<Bundle>> {
        let shards = placement.shards;
        let last = |shard: ShardId| {
            let state = &sequencer.shards[shard.index()];
            let (id, buffered_end) = state.joinable?;
            (state.port.ends_with_bundle() && state.port.buffered_end() == buffered_end)
                .then_some(id)
        };
        let id = last(shards.first()?)
            .filter(|&id| shards.iter().all(|shard| last(shard) == Some(id)))?;
        let (flight, footprint) = (sequencer.in_flight.get(&id)?, &self.footprint);
        if placement.is_alone
            // A shard counts a range as it was before the whole bundle.
            || !footprint.scans.is_empty()
            || (self.needs_pause(placement) && !flight.has_paused_buffers)
            || !can_overwrite(footprint, &sequencer.overlay, id)
        {
            return None;
        }
        if flight.bytes + footprint.bytes() > self.core.ports()[0].allowance_bytes / 4 {
            // The shards can stage it while the next one fills.
            shards.iter().for_each(|shard| self.core.ports()[shard.index()].wake());
            return None;
        }
        let bundle = Arc::clone(&flight.bundle);
        let mut contents = bundle.open()?;
        let size = |shard| (shard, contents.ops(shard).size_bytes());
        let before: SmallVec<[_; 2]> = shards.iter().map(size).collect();
        let is_own = placement.after.is_some_and(|earlier| earlier.id == id);
        if !(is_own && placement.expects_more) {
            stop_filling(&self.core, &bundle, &mut contents);
        }
        self.add_to(sequencer, (id, &mut contents), placement);
        for (shard, bytes) in before {
            self.core.ports()[shard.index()]
                .charge(Lane::Write, contents.ops(shard).size_bytes() - bytes);
        }
        drop(contents);
        Some(bundle)
    }

    fn start_bundle<'a>(
        &mut self,
        core: &'a Core,
        sequencer: &mut Sequencer,
        placement: Placement<'_>,
    ) -> (Arc<Bundle>, Enqueued<'a>) {
        let (shards, has_paused_buffers) = (placement.shards, self.needs_pause(placement));
        let bundle = sequencer.add_bundle(shards, has_paused_buffers);
        let id = bundle.id;
        self.add_to(sequencer, (id, &mut bundle.open().expect("no shard has it yet")), placement);

        let dispatcher = &core.dispatcher;
        let task = |shard: ShardId, mode| {
            let port = &dispatcher.ports[shard.index()];
            sequencer.shards[shard.index()].joinable = Some((id, port.buffered_end()));
            let pause =
                port.write_buffer.as_ref().filter(|_| has_paused_buffers).map(|it| it.pause());
            Task::Write(WriteRequest::of_bundle(bundle.part(shard), mode, pause))
        };
        let enqueued = enqueue(core, shards, task);
        if placement.is_alone
            || self.core.config.durability == Durability::SyncEach
            || !enqueued.is_accepted()
        {
            shards.iter().for_each(|shard| sequencer.shards[shard.index()].joinable = None);
        }
        (bundle, enqueued)
    }

    /// Whether a write in the write buffer could be seen to overtake it.
    #[inline]
    fn needs_pause(&self, placement: Placement<'_>) -> bool {
        self.core.config.durability.is_batched()
            && (placement.keeps_place
                || self.footprint.used().count() > 1
                || !self.footprint.scans.is_empty())
    }

    #[inline]
    fn add_to(
        &mut self,
        sequencer: &mut Sequencer,
        (id, contents): (BundleId, &mut Contents),
        placement: Placement<'_>,
    ) {
        contents.expects_more |= contents.transactions == 0 && placement.expects_more;
        contents.transactions += 1;
        sequencer.note_deadline(self.footprint.first_deadline);
        contents.keeps_place |= placement.keeps_place;
        contents.follows.extend(placement.after.filter(|earlier| earlier.id != id).cloned());
        let Sequencer { overlay, in_flight, .. } = sequencer;
        let flight = in_flight.get_mut(&id).expect("it has not been retired");
        flight.bytes += self.footprint.bytes();
        for scan in &self.footprint.scans {
            for &(shard, count) in &scan.counts {
                scan.interval.require_count(scan.collection, count, contents.ops(shard));
            }
            flight.scanned.push((scan.collection, scan.interval.clone()));
        }
        for access in self.footprint.keys.iter_mut().filter(|access| access.is_used()) {
            let (collection, hash, key) = (access.collection, access.hash, &*access.key);
            let mut push = |verb, value: &Option<Fetched>| {
                let op = Op {
                    verb,
                    collection,
                    hash,
                    key,
                    value: stored(value).unwrap_or(Stored::EMPTY),
                };
                contents.ops(access.shard).push(op);
                if let Some(Fetched::Blob(lease)) = value {
                    contents.leases.push(Arc::clone(lease));
                }
            };
            let entry = access.entry.expect("it is held");
            // If the bundle has used the key before, it has settled what this transaction read.
            if overlay[entry].users.add(id) {
                overlay.hold_again(entry);
                flight.used.push(entry);
                if let Some(read) = &access.read {
                    let verb = match read {
                        None => Verb::RequireAbsent,
                        Some(_) if access.has_expired => Verb::RequireExpired,
                        Some(_) => Verb::RequireValue,
                    };
                    push(verb, read);
                }
            }
            let Some(written) = &mut access.written else { continue };
            let value = written.value.take().expect("large values have been uploaded");
            if overlay[entry].writers.add(id) {
                flight.written.push(entry);
                push(if value.is_some() { Verb::Put } else { Verb::Delete }, &value);
            } else {
                push(Verb::Overwrite, &value);
            }
            overlay[entry].value = Some(value);
        }
        for access in self.footprint.keys.iter().filter(|access| access.written.is_some()) {
            sequencer.note_write(access.entry.expect("it is held"));
        }
    }
}

/// Tells a bundle's shards not to wait for more of its first caller's transactions.
#[inline]
pub fn stop_filling(core: &Core, bundle: &Bundle, contents: &mut Contents) {
    if std::mem::take(&mut contents.expects_more) {
        bundle.shards.iter().for_each(|shard| core.ports()[shard.index()].wake());
    }
}

fn enqueue(
    core: &Core,
    shards: ShardSet,
    mut task: impl FnMut(ShardId, WriteMode) -> Task,
) -> Enqueued<'_> {
    match (shards.first(), shards.iter().nth(1)) {
        (Some(only), None) => core.dispatcher.enqueue_one(only, task(only, WriteMode::Atomic)),
        _ => core.dispatcher.enqueue(shards, Some(Author::Transaction), |shard, participant| {
            task(shard, WriteMode::CrossShard(participant))
        }),
    }
}

/// A bundle can write a key again only in the slot that it has already planned for.
#[inline]
fn can_overwrite(footprint: &Footprint, overlay: &Overlay, bundle: BundleId) -> bool {
    let size = |value: &Option<Option<Fetched>>| Some(stored(value.as_ref()?)?.bytes().len());
    footprint.keys.iter().all(|access| {
        let entry = &overlay[access.entry.expect("it is held")];
        access.written.as_ref().is_none_or(|written| {
            entry.writers.newest != bundle
                || size(&written.value).is_some_and(|bytes| size(&entry.value) == Some(bytes))
        })
    })
}
