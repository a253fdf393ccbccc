//! Serves a pinslot follower: a copy of everything if it needs one, and then the stream.
//!
//! A copy takes no snapshot, so there is none to expire. The stream starts first, and excerpts of
//! the tables are sent between its changes. An excerpt is never older than the stream has got to,
//! so a key ends up with its last change if it has one, and with its excerpt's value if not. The
//! copy is whole once the stream has passed the last excerpt. Meanwhile the backlog has to hold
//! only the writes that arrive during one excerpt, however large the store.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::SharedLeader;
use super::roster::{Acknowledged, Identity, Registration};
use super::source::{self, Source};
use super::tail::{self, Step, Tails};
use crate::client::RawCollection;
use crate::error::{Error, Result};
use crate::format::header::Format;
use crate::format::history::History;
use crate::format::journal::SlotWrite;
use crate::format::manifest::Manifest;
use crate::format::slot::{Head, Status, Stored};
use crate::ids::{ChangeNo, CollectionId, ShardId, SlotId, Time};
use crate::link::backlog::Images;
use crate::link::request::Fetched;
use crate::link::wait::block_on;
use crate::replication::history::{Position, Revision, is_within, total};
use crate::replication::socket::{HEARTBEAT, Inbound, Outbound};
use crate::replication::threads::{join, spawn_scoped};
use crate::replication::wire::{self, Message, ShippedWrite};

/// A cut ends at the first chance after either of these. They keep what travels with a batch
/// within the follower's headroom, and its pages within the smallest memory budget.
/// Even a deletion can change 9 pages, and a follower of any release admits 4,096.
const CUT_WRITES: usize = 256;
const CUT_BYTES: usize = 128 << 10;
/// A batch that outgrows this goes in parts.
const PART_BYTES: usize = 256 << 10;
/// How often the time is sent while there are writes. A leader's clock can be far ahead of the wall
/// clock, and a follower that did not know would keep its entries that much longer.
const CLOCK_INTERVAL: Duration = Duration::from_secs(1);

pub fn serve(
    shared: &SharedLeader,
    peer: SocketAddr,
    version_max: u8,
    inbound: &mut Inbound,
    out: &mut Outbound,
) -> Result<()> {
    let source = &shared.source;
    let format = source.core.with_catalog(|catalog| Ok(catalog.manifest.document.format))?;
    let version = wire::version_for(format);
    if version > version_max {
        return Err(out.socket.fault(
            "the leader's store is in format 2, which the follower's release cannot follow; \
             upgrade the follower",
        ));
    }
    out.send(&Message::Offer(version, source.offer()?))?;
    let Message::Follow { store, from } = inbound.receive()? else {
        return Err(out.socket.out_of_turn());
    };
    inbound.clear_deadline();
    let is_whole = from.is_some();
    let start = match from {
        None => source::cut(&source.core)?,
        Some(position) if source.offer()?.reaches_back_to(&position) => position.changes,
        Some(_) => return Err(out.socket.fault("the backlog no longer has that position")),
    };
    let tails = source.core.all_shards().iter().zip(start).map(|(id, at)| source.tail(id, at));
    let mut sender = NativeSender {
        source,
        tails: Tails::new(tails.collect()),
        packer: Packer {
            out,
            collections: BTreeMap::new(),
            writes: Vec::new(),
            weight_bytes: 0,
            count: 0,
            is_whole,
        },
        format,
        revision: None,
        catalog_head: None,
        announced: None,
        clock: Time(0),
    };
    let registration = shared.roster.register(peer, Identity::Store(store.0));
    thread::scope(|scope| {
        let listener = spawn_scoped(scope, "pinslot-acks", || listen(inbound, registration))?;
        let sent = sender.run(shared).inspect_err(|error| sender.packer.out.hang_up(error));
        // If the listener stopped first, it has the cause and the sender only the consequence.
        if listener.is_finished() && matches!(sent, Err(Error::Network { .. })) {
            join(listener)
        } else {
            sent
        }
    })
}

fn listen(inbound: &mut Inbound, registration: Registration<'_>) -> Result<()> {
    let error = loop {
        match inbound.receive() {
            Ok(Message::Applied(position)) => registration.acknowledge(Acknowledged::All(position)),
            Ok(Message::Heartbeat) => {}
            Ok(_) => break inbound.socket.out_of_turn(),
            Err(error) => break error,
        }
    };
    inbound.socket.shut_down();
    Err(error)
}

struct NativeSender<'a> {
    source: &'a Source,
    tails: Tails,
    packer: Packer<'a>,
    /// The store's, when the connection's version was chosen.
    format: Format,
    /// Of the last catalog that was sent.
    revision: Option<Revision>,
    /// The head at the time of that catalog, until the follower is told that it has been reached.
    catalog_head: Option<Vec<ChangeNo>>,
    /// The last position that was sent.
    announced: Option<Position>,
    /// The last time that was sent.
    clock: Time,
}

/// Turns slot images into writes.
struct Packer<'a> {
    out: &'a mut Outbound,
    collections: BTreeMap<CollectionId, RawCollection>,
    writes: Vec<u8>,
    /// Of `writes`.
    weight_bytes: usize,
    /// Since the last cut, parts included.
    count: usize,
    is_whole: bool,
}

impl NativeSender<'_> {
    fn run(&mut self, shared: &SharedLeader) -> Result<()> {
        if !self.packer.is_whole {
            self.copy()?;
        }
        self.tails.skip_relocations();
        loop {
            let head = self.drain()?;
            self.packer.out.flush()?;
            self.packer.out.keep_alive(HEARTBEAT / 2)?;
            let source = self.source;
            shared.idle(|| source.head() != head || source.revision().ok() != self.revision)?;
        }
    }

    fn copy(&mut self) -> Result<()> {
        // A collection that is created after this has all of its writes in the stream.
        self.drain()?;
        for raw in self.packer.collections.values().cloned().collect::<Vec<_>>() {
            for shard in self.source.core.all_shards().iter() {
                self.copy_table(&raw, shard)?;
            }
        }
        block_on(self.source.core.flush())?;
        self.drain()?;
        self.packer.is_whole = true;
        Ok(())
    }

    fn copy_table(&mut self, raw: &RawCollection, shard: ShardId) -> Result<()> {
        let mut next = Some(SlotId(0));
        while let Some(from) = next {
            let excerpt = match self.source.excerpt(raw, shard, from) {
                Err(Error::NoSuchCollection(_)) => break,
                excerpt => excerpt?,
            };
            let head = self.source.head();
            for (write, image) in tail::slots(&excerpt.images) {
                self.packer.pack(write, image, &excerpt.images)?;
                if self.packer.is_full() {
                    self.cut(&head)?;
                }
            }
            self.cut(&head)?;
            self.drain()?;
            self.packer.out.keep_alive(HEARTBEAT)?;
            next = excerpt.next;
        }
        Ok(())
    }

    /// Sends what has settled, and returns how far that was.
    fn drain(&mut self) -> Result<Vec<ChangeNo>> {
        let head = self.send_catalog()?;
        loop {
            match self.step(&head)? {
                Step::Nothing => break,
                Step::Passed if !self.packer.is_full() => continue,
                Step::Passed => {}
                Step::AtClear(collection) => {
                    self.cut(&head)?;
                    self.step(&head)?;
                    if self.packer.collections.contains_key(&collection) {
                        self.packer.out.queue(&Message::Clear(collection))?;
                        self.packer.count += 1;
                    }
                }
            }
            self.cut(&head)?;
        }
        self.cut(&head)?;
        // A batch that has settled on only some of its shards keeps the stream short of the head.
        if self.catalog_head.take_if(|at| is_within(at, &self.tails.position())).is_some() {
            self.packer.out.queue(&Message::CatalogReached)?;
        }
        Ok(head)
    }

    #[inline]
    fn step(&mut self, head: &[ChangeNo]) -> Result<Step> {
        self.tails.step(head, &mut |write, image, images| self.packer.pack(write, image, images))
    }

    /// Sends the catalog if it has changed, and returns the head as of the same moment. So that is
    /// past every write that came before a rename, and a collection which is written before it and
    /// which the catalog lacks can only have been dropped.
    fn send_catalog(&mut self) -> Result<Vec<ChangeNo>> {
        let core = &self.source.core;
        let (head, changed) = core.with_catalog(|catalog| {
            let (head, manifest) = (self.source.head(), &catalog.manifest.document);
            if manifest.format != self.format {
                let problem =
                    "the leader's store has moved to format 2, so the follower has to reconnect";
                return Err(self.packer.out.socket.fault(problem));
            }
            if self.revision.replace(Revision::of(manifest)) == Some(Revision::of(manifest)) {
                return Ok((head, None));
            }
            let shown = catalog.entries.values().filter(|entry| !entry.schema().is_hidden());
            let raws = shown
                .map(|it| (it.id, RawCollection { core: Arc::clone(core), entry: it.clone() }));
            self.packer.collections = raws.collect();
            let (openings, lineage) = Default::default();
            let history = History { changes: manifest.history.changes, openings };
            let mut shown = Manifest { history, lineage, ..manifest.clone() };
            shown.collections.retain(|(_, schema)| !schema.is_hidden());
            Ok((head, Some(shown)))
        })?;
        if let Some(manifest) = changed {
            self.catalog_head = (self.format == Format::Second).then(|| head.clone());
            self.packer.out.queue(&Message::Catalog(manifest))?;
        }
        Ok(head)
    }

    /// Ends the cut, unless it would tell the follower nothing.
    fn cut(&mut self, head: &[ChangeNo]) -> Result<()> {
        let Packer { out, writes, weight_bytes, count, is_whole, .. } = &mut self.packer;
        let position = self.revision.filter(|_| *is_whole).map(|catalog| {
            Position::within(&self.source.histories, catalog, self.tails.position())
        });
        if std::mem::take(count) > 0 || position != self.announced {
            let now = self.source.core.clock().now();
            if self.format == Format::Second && self.clock.plus(CLOCK_INTERVAL) < now {
                self.clock = now;
                out.queue(&Message::Clock(now))?;
            }
            self.announced.clone_from(&position);
            out.queue(&Message::Cut { position, head: total(head), writes })?;
            writes.clear();
            writes.shrink_to(2 * PART_BYTES);
            *weight_bytes = 0;
        }
        Ok(())
    }
}

impl Packer<'_> {
    #[inline]
    fn is_full(&self) -> bool {
        self.count >= CUT_WRITES || self.weight_bytes >= CUT_BYTES
    }

    #[inline]
    fn pack(&mut self, write: SlotWrite, image: &[u64], images: &Images) -> Result<()> {
        let Some(raw) = self.collections.get(&write.collection) else { return Ok(()) };
        let record = raw.entry.shape.decode(image).expect("the shard encoded it");
        let loaded;
        let value = match (Head(image[0]).status(), record.value) {
            (Status::Deleted, _) => None,
            // The key has moved, and the entry before this one has said all there is to say.
            (Status::Free | Status::Busy, _) => return Ok(()),
            (Status::Occupied, Stored::Inline(value)) => Some(value),
            (Status::Occupied, Stored::Blob(blob)) => {
                let lease = images.lease(blob).ok_or(Error::NoSuchCollection(String::new()));
                let shard = raw.entry.router.shard_of(record.key);
                match lease.and_then(|it| block_on(raw.load(shard, Fetched::Blob(it.clone())))) {
                    Ok(value) => loaded = value,
                    // A whole follower would show the rest of the batch without this write. It
                    // reconnects instead, and then learns of the drop first.
                    Err(Error::NoSuchCollection(_)) if !self.is_whole => return Ok(()),
                    Err(error) => return Err(raw.entry.named(error)),
                }
                Some(&loaded[..])
            }
        };
        if self.weight_bytes >= PART_BYTES {
            self.out.queue(&Message::Part(&self.writes))?;
            self.writes.clear();
            self.weight_bytes = 0;
            // Nothing more may join a batch that is this large.
            self.count = self.count.max(CUT_WRITES);
        }
        let write = ShippedWrite { collection: write.collection, key: record.key, value };
        write.encode(&mut self.writes);
        self.weight_bytes += write.weight_bytes(raw.entry.shape);
        self.count += 1;
        Ok(())
    }
}
