//! Follows a pinslot leader over one connection.
//!
//! One thread decodes the next batch while another commits the last. A batch is made of whole cuts,
//! as many as have arrived, so a follower that is behind shares its syncs more widely. Only one is
//! ever being committed: a later one must not succeed where an earlier one has failed.
//!
//! A cut does not say which of its writes were a batch on the leader, so all of it has to be in
//! memory at once. Whatever its budget, the follower has headroom for a cut that holds no batch.

use std::thread;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::alignment::{self, Alignment};
use super::loader::Loader;
use super::{FollowerState, SharedFollower};
use crate::client::RawCollection;
use crate::client::atomic::Atomic;
use crate::error::{Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::deadline::ANY_DEADLINE;
use crate::format::lineage::Role;
use crate::format::manifest::Manifest;
use crate::format::slot::{INLINE_BYTES_MAX, Shape, Stored};
use crate::ids::{CollectionId, ShardId};
use crate::replication::history::{Position, total};
use crate::replication::socket::{self, HEARTBEAT, Inbound, Outbound, Socket};
use crate::replication::threads::{join, spawn_scoped};
use crate::replication::wire::{self, Message, ShippedWrite};

/// No more cuts join a batch that has reached either of these.
const BATCH_WRITES: usize = 16 << 10;
const BATCH_BYTES: usize = 1 << 20;
/// The pages that a write may pin, beyond those that its own weight accounts for.
const WRITE_PAGES: usize = 4;
/// However small a write to a variable collection is, the slot that it replaces may be of the
/// largest class.
const REPLACED_PAGES: usize = INLINE_BYTES_MAX.div_ceil(PAGE_BYTES);
/// The most writes that a leader of any release puts in a cut, unless it has a batch to keep whole.
const PLAIN_CUT_WRITES_MAX: usize = 512;
/// Room for such a cut, or for as many writes in front of a leader's batch.
pub const HEADROOM_PAGES: usize = PLAIN_CUT_WRITES_MAX * (WRITE_PAGES + REPLACED_PAGES);
/// How far cuts may be gathered beyond the size of a shard's cache, so that even a follower with
/// next to no cache shares its syncs. A shard admits several times this under any budget.
const GATHERED_PAGES_MIN: usize = 1024;

pub fn follow(shared: &SharedFollower) -> Result<()> {
    let (mut inbound, mut out) = socket::connect(&shared.leader, &shared.options, &shared.stop)?;
    let greeted = greet(shared, &mut inbound, &mut out);
    let Greeting { version, from, target } = greeted.inspect_err(|error| out.hang_up(error))?;
    let (batches, to_commit) = crossbeam_channel::bounded(0);
    thread::scope(|scope| {
        let is_whole = from.is_some();
        let committer = spawn_scoped(scope, "pinslot-apply", move || {
            let outcome = commit(shared, to_commit, &mut out, is_whole, target);
            outcome.inspect_err(|error| out.hang_up(error))
        })?;
        let known = from.map(|position| position.catalog.next_collection);
        let ((alignment, last_end), forming) = (Default::default(), ReceivedBatch::new());
        let loader = (!is_whole).then(|| Loader::new(&shared.replica.0));
        let reader =
            StreamReader { shared, version, batches, known, alignment, loader, forming, last_end };
        let read = reader.run(&mut inbound);
        inbound.socket.shut_down();
        match join(committer) {
            // Then the reader has the cause, or one as good.
            Ok(()) | Err(Error::Network { .. }) => read,
            Err(error) => Err(error),
        }
    })
}

/// What the two sides have agreed on.
struct Greeting {
    version: u8,
    /// The position that the leader will stream from.
    from: Option<Position>,
    /// The total that the leader has reached.
    target: u64,
}

fn greet(shared: &SharedFollower, inbound: &mut Inbound, out: &mut Outbound) -> Result<Greeting> {
    let SharedFollower { replica, options, stop, .. } = shared;
    let (shard, version) = (ShardId(0), wire::NEWEST_VERSION);
    out.send(&Message::SyncRequest { shard, version, is_empty: false })?;
    inbound.payload_bytes_max = wire::PAYLOAD_BYTES_MAX;
    let Message::Offer(version, offer) = inbound.receive()? else {
        return Err(out.socket.out_of_turn());
    };
    inbound.clear_deadline();

    let (from, head) = (replica.answer(&offer, options.discard_diverged)?, total(&offer.head()));
    shared.report(|status| {
        (status.state, status.epoch) = (FollowerState::CatchingUp, offer.lineage.promotions.len());
        status.position = from.as_ref().map_or(0, |position| total(&position.changes));
        status.lag = Some(head.saturating_sub(status.position));
        status.rescans += u64::from(from.is_none());
    });
    if from.is_none() {
        // If this outlasts the leader's patience, the next attempt has nothing left to delete.
        replica.begin_copy(&offer.lineage, || stop.is_stopped())?;
    } else {
        replica.resume(&offer.lineage)?;
    }
    out.send(&Message::Follow { store: replica.id()?, from: from.clone() })?;
    Ok(Greeting { version, from, target: head })
}

struct ReceivedBatch {
    writes: Atomic,
    weight_bytes: usize,
    /// The most that it may need to have in memory at once.
    pages: usize,
    /// The position after its last cut, and the leader's total at the time.
    end: Option<(Position, u64)>,
    /// It takes no other writes.
    clears: bool,
    /// The store's collections do not have the names yet that its position stands for, so nobody is
    /// told of that.
    is_provisional: bool,
}

impl ReceivedBatch {
    fn new() -> Self {
        Self {
            writes: Atomic::with_headroom(),
            weight_bytes: 0,
            pages: 0,
            end: None,
            clears: false,
            is_provisional: false,
        }
    }

    #[inline]
    fn write(&mut self, raw: &RawCollection, write: ShippedWrite<'_>) {
        let shape = raw.entry.shape;
        self.pages += WRITE_PAGES + if shape == Shape::Variable { REPLACED_PAGES } else { 0 };
        self.weight_bytes += write.weight_bytes(shape);
        self.writes.write(raw, write.key, write.value);
    }
}

struct StreamReader<'a> {
    shared: &'a SharedFollower,
    version: u8,
    batches: Sender<ReceivedBatch>,
    known: Option<CollectionId>,
    alignment: Alignment,
    /// Takes the writes instead, until the copy is whole.
    loader: Option<Loader<'a>>,
    forming: ReceivedBatch,
    /// That of the last provisional batch.
    last_end: Option<(Position, u64)>,
}

impl StreamReader<'_> {
    fn run(mut self, inbound: &mut Inbound) -> Result<()> {
        let (socket, core) = (inbound.socket.clone(), &self.shared.replica.0);
        // All of a batch's writes may be for one shard.
        let pages_max = core.cache_pages + GATHERED_PAGES_MIN;
        loop {
            let is_full = self.forming.clears
                || self.forming.writes.count() >= BATCH_WRITES
                || self.forming.weight_bytes >= BATCH_BYTES
                || self.forming.pages >= pages_max;
            if is_full || !inbound.is_ready() {
                self.end_batch()?;
            }
            match inbound.receive()? {
                Message::Cut { position: None, writes, .. } if self.loader.is_some() => {
                    self.add(writes, &socket)?;
                }
                Message::Cut { position: Some(position), head, writes } => {
                    self.loader.take().iter_mut().try_for_each(Loader::finish)?;
                    if holds_large_batch(writes) {
                        self.end_batch()?;
                    }
                    self.add(writes, &socket)?;
                    self.forming.end = Some((position, head));
                }
                Message::Part(writes) => {
                    // The batch that this begins may be as large as a batch can be.
                    self.end_batch()?;
                    self.add(writes, &socket)?;
                }
                Message::Catalog(catalog) => self.align(&catalog, &socket)?,
                Message::CatalogReached | Message::Clear(_) | Message::Clock(_)
                    if self.version == wire::NATIVE_VERSION =>
                {
                    return Err(socket.out_of_turn());
                }
                Message::Clock(time) => _ = core.clock().now_or(time),
                Message::CatalogReached if self.alignment.is_complete() => {}
                Message::CatalogReached => {
                    self.settle(&socket)?;
                    self.alignment.complete(&self.shared.replica)?;
                    self.forming.end = self.last_end.take();
                }
                Message::Clear(collection) => {
                    self.settle(&socket)?;
                    self.clear(collection, &socket)?;
                }
                Message::Heartbeat => {}
                _ => return Err(socket.out_of_turn()),
            }
        }
    }

    fn align(&mut self, catalog: &Manifest, socket: &Socket) -> Result<()> {
        if wire::version_for(catalog.format) != self.version || !alignment::is_valid(catalog) {
            return Err(socket.fault("the leader's catalog is malformed"));
        }
        self.settle(socket)?;
        self.alignment = self.shared.replica.align(catalog, self.known)?;
        self.known = Some(catalog.next_collection);
        Ok(())
    }

    fn add(&mut self, mut writes: &[u8], socket: &Socket) -> Result<()> {
        while !writes.is_empty() {
            let write = ShippedWrite::take(&mut writes)
                .ok_or_else(|| socket.fault("a write is cut short"))?;
            let raw = find(&self.alignment, write.collection, socket)?;
            let lacks_deadline = |value| Stored::Inline(value).deadline() == ANY_DEADLINE;
            if raw.entry.is_expiring && write.value.is_some_and(lacks_deadline) {
                return Err(socket.fault("a write has a deadline of zero"));
            }
            match &mut self.loader {
                _ if self.forming.clears => return Err(socket.out_of_turn()),
                Some(loader) => loader.write(raw, write.key, write.value)?,
                None => self.forming.write(raw, write),
            }
        }
        Ok(())
    }

    fn clear(&mut self, collection: CollectionId, socket: &Socket) -> Result<()> {
        self.forming.writes.clear(find(&self.alignment, collection, socket)?);
        self.forming.clears = true;
        if self.loader.is_none() {
            return Ok(());
        }
        // A copy has no position for it to be committed with.
        let batch = std::mem::replace(&mut self.forming, ReceivedBatch::new());
        self.shared.replica.commit(batch.writes)
    }

    /// Waits until all that has arrived is applied. That has to end at a cut.
    fn settle(&mut self, socket: &Socket) -> Result<()> {
        self.end_batch()?;
        if self.forming.writes.count() > 0 {
            return Err(socket.out_of_turn());
        }
        self.loader.iter_mut().try_for_each(Loader::finish)?;
        // The committer takes this only when it has finished with the one before.
        self.hand_over()
    }

    /// Has the forming batch committed, if it ends at a cut.
    fn end_batch(&mut self) -> Result<()> {
        if self.forming.end.is_some() { self.hand_over() } else { Ok(()) }
    }

    fn hand_over(&mut self) -> Result<()> {
        let mut batch = std::mem::replace(&mut self.forming, ReceivedBatch::new());
        batch.is_provisional = !self.alignment.is_complete();
        if batch.is_provisional && batch.end.is_some() {
            self.last_end.clone_from(&batch.end);
        }
        let gone =
            || socket::network_error(&self.shared.leader, std::io::ErrorKind::BrokenPipe.into());
        self.batches.send(batch).map_err(|_| gone())
    }
}

fn find<'a>(
    alignment: &'a Alignment,
    id: CollectionId,
    socket: &Socket,
) -> Result<&'a RawCollection> {
    alignment
        .collections
        .get(&id)
        .ok_or_else(|| socket.fault("a write is for an unknown collection"))
}

/// Such a cut may need all the memory that there is, and so joins no others.
fn holds_large_batch(mut writes: &[u8]) -> bool {
    std::iter::from_fn(|| ShippedWrite::take(&mut writes)).nth(PLAIN_CUT_WRITES_MAX).is_some()
}

/// Commits and acknowledges batches until the reader stops. The follower has caught up at `target`.
fn commit(
    shared: &SharedFollower,
    batches: Receiver<ReceivedBatch>,
    out: &mut Outbound,
    mut is_whole: bool,
    target: u64,
) -> Result<()> {
    let (replica, bookmark) = (&shared.replica, shared.replica.bookmark()?);
    loop {
        out.keep_alive(HEARTBEAT / 2)?;
        let (mut writes, (position, head), is_provisional) = match batches.recv_timeout(HEARTBEAT) {
            Ok(ReceivedBatch { writes, end: Some(end), is_provisional, .. }) => {
                (writes, end, is_provisional)
            }
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            _ if replica.is_closing() => return Err(Error::Closed),
            _ => continue,
        };
        let count = writes.count();
        bookmark.set(&position, &mut writes);
        replica.commit(writes).map_err(|error| match error {
            Error::OutOfMemory(cause) => Error::OutOfMemory(format!(
                "the follower has no room for {count} writes from its leader, and will go on from \
                 them if it is reopened with more: {cause}"
            )),
            other => other,
        })?;
        if is_provisional {
            continue;
        }
        if !std::mem::replace(&mut is_whole, true) {
            replica.set_role(Role::Follower)?;
        }
        shared.report(|status| {
            status.position = total(&position.changes);
            status.lag = Some(head.saturating_sub(status.position));
            if status.position >= target {
                (status.state, status.error) = (FollowerState::Streaming, None);
            }
        });
        out.send(&Message::Applied(position))?;
    }
}
