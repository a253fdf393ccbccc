//! What all of an engine's transactions share, under one lock. No closure and no waker runs while
//! that is held, and no shard takes it.
//!
//! - The tables with the overlay laid over them are a state that some serial order gives.
//! - An attempt is marked *stale* as soon as that state may differ from what it has read.
//! - A bundle that a plain write, an expiry or a failure may have undermined is *suspect*, and so is every other
//!   in flight, since any may rest on it. What they write is unknown until they have ended.

use std::collections::BTreeMap;
use std::sync::{Arc, MutexGuard};

use slab::Slab;

use super::overlay::{EntryId, Overlay, ReaderId};
use crate::client::Core;
use crate::ids::{CollectionId, HashSeed, ShardId, ShardSet, Time};
use crate::link::barrier::Author;
use crate::link::bundle::{Bundle, BundleId, Ending, Endings};
use crate::link::clock::Clock;
use crate::link::dispatcher::Dispatcher;
use crate::link::key_interval::KeyInterval;
use crate::link::ops::Verb;
use crate::link::port::Port;
use crate::link::priority::{Priority, Seniority};
use crate::link::write_buffer::Ticket;
use crate::memory::account::{Charge, Use};
use crate::sync::lock;

pub struct Sequencer {
    pub(super) overlay: Overlay,
    readers: Slab<Reader>,
    /// The readers that have scanned anything.
    scanners: Vec<ReaderId>,
    pub(super) in_flight: BTreeMap<BundleId, InFlight>,
    /// The shards that those have parts on.
    pub(super) in_flight_shards: ShardSet,
    endings: Arc<Endings>,
    newest: BundleId,
    /// This one is suspect, and so are all before it.
    newest_suspect: BundleId,
    /// No entry that a trusted bundle has read expires before this.
    first_deadline: Option<Time>,
    /// By shard.
    pub(super) shards: Box<[ShardState]>,
    /// The last that was granted.
    pub(super) priority: Option<Arc<Priority>>,
    pub(super) next_seniority: Seniority,
    /// The attempt that is running under it.
    pub(super) favoured: Option<(ReaderId, Arc<Priority>)>,
    seed: HashSeed,
    charge: Charge,
}

/// What others need to know of an attempt.
#[derive(Default)]
pub struct Reader {
    /// A key that it has read may have changed, because of such a write.
    pub is_stale: Option<Author>,
    /// Such a write has come into a range that it has scanned.
    pub has_phantom: Option<Author>,
    pub scanned: Vec<(CollectionId, KeyInterval)>,
}

/// A bundle that has been queued, and has not been seen to end.
pub struct InFlight {
    pub bundle: Arc<Bundle>,
    pub used: Vec<EntryId>,
    pub written: Vec<EntryId>,
    pub scanned: Vec<(CollectionId, KeyInterval)>,
    pub bytes: usize,
    pub has_paused_buffers: bool,
}

pub struct ShardState {
    pub port: Arc<Port>,
    /// The last bundle that was queued there, if others may join it, and where the write buffer
    /// then ended.
    pub joinable: Option<(BundleId, Ticket)>,
    /// How many of those in flight it has a part in.
    bundles: usize,
    /// How far its plain writes have been heard of.
    heard: Position,
}

/// How far a shard's plain writes have got: in its key log, and in its write buffer.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Position {
    version: u64,
    buffered: Ticket,
}

/// This shard is in the middle of showing a plain write.
pub struct Busy(pub ShardId);

impl ShardState {
    #[inline]
    fn position(&self) -> Position {
        Position { version: self.port.key_log.version(), buffered: self.port.buffered_end() }
    }
}

impl Core {
    #[inline]
    pub(super) fn sequencer(&self) -> MutexGuard<'_, Sequencer> {
        let mut sequencer = lock(&self.sequencer);
        sequencer.retire();
        sequencer
    }
}

impl Sequencer {
    pub fn new(dispatcher: &Dispatcher, seed: HashSeed) -> Self {
        let heard = Position::default();
        let shard = |port| ShardState { port: Arc::clone(port), joinable: None, bundles: 0, heard };
        Self {
            overlay: Overlay::default(),
            readers: Slab::new(),
            scanners: Vec::new(),
            in_flight: BTreeMap::new(),
            in_flight_shards: ShardSet::default(),
            endings: Arc::default(),
            newest: BundleId::default(),
            newest_suspect: BundleId::default(),
            first_deadline: None,
            shards: dispatcher.ports.iter().map(shard).collect(),
            priority: None,
            next_seniority: Seniority::default(),
            favoured: None,
            seed,
            charge: dispatcher.ports[0].counters.memory.charge(Use::Buffers),
        }
    }

    pub(super) fn add_reader(&mut self, priority: Option<&Arc<Priority>>) -> ReaderId {
        let reader = ReaderId(self.readers.insert(Reader::default()) as u32);
        if let Some(priority) = priority.filter(|priority| priority.is_in_force()) {
            self.favoured = Some((reader, Arc::clone(priority)));
        }
        reader
    }

    #[inline]
    pub(super) fn reader(&mut self, reader: ReaderId) -> &mut Reader {
        &mut self.readers[reader.0 as usize]
    }

    /// It must already have been taken off its entries.
    pub(super) fn remove_reader(&mut self, reader: ReaderId) {
        self.forget_scans(reader);
        self.readers.remove(reader.0 as usize);
        self.favoured.take_if(|(favoured, _)| *favoured == reader);
    }

    /// Brings the account of memory up to date.
    #[inline]
    pub(super) fn recount(&mut self) {
        self.charge.set(self.overlay.bytes());
    }

    /// Sets one of a reader's scanned ranges, or adds the next.
    pub(super) fn note_scan(
        &mut self,
        reader: ReaderId,
        at: usize,
        range: (CollectionId, KeyInterval),
    ) {
        let scanned = &mut self.readers[reader.0 as usize].scanned;
        if scanned.is_empty() {
            self.scanners.push(reader);
        }
        match scanned.get_mut(at) {
            Some(known) => *known = range,
            None => scanned.push(range),
        }
    }

    #[inline]
    pub(super) fn forget_scans(&mut self, reader: ReaderId) {
        if !std::mem::take(&mut self.reader(reader).scanned).is_empty() {
            self.reader(reader).has_phantom = None;
            self.scanners.retain(|&scanner| scanner != reader);
        }
    }

    /// Whether a write to the entry would undo what `reader` has done so far.
    pub(super) fn concerns(&self, reader: ReaderId, id: EntryId) -> bool {
        let entry = &self.overlay[id];
        entry.readers.contains(&reader)
            || covers(&self.readers[reader.0 as usize].scanned, entry.collection, &entry.key)
    }

    /// A bundle that has to end before the entry's value can be known, if there is one.
    #[inline]
    pub(super) fn suspect_writer(&self, id: EntryId) -> Option<&Arc<Bundle>> {
        let writers = self.overlay[id].writers;
        (writers.count > 0 && writers.newest <= self.newest_suspect).then(|| {
            let writer = self.in_flight.values().rfind(|flight| flight.written.contains(&id));
            &writer.expect("it is counted").bundle
        })
    }

    /// Tells the attempts that have read the entry, or scanned past it, of a transaction's write.
    #[inline]
    pub(super) fn note_write(&mut self, id: EntryId) {
        self.mark_readers(id, Author::Transaction);
        let entry = &self.overlay[id];
        for scanner in &self.scanners {
            let reader = &mut self.readers[scanner.0 as usize];
            if covers(&reader.scanned, entry.collection, &entry.key) {
                reader.has_phantom.get_or_insert(Author::Transaction);
            }
        }
    }

    #[inline]
    fn mark_readers(&mut self, id: EntryId, author: Author) {
        let entry = &mut self.overlay[id];
        entry.version += 1;
        for reader in entry.readers.drain(..) {
            self.readers[reader.0 as usize].is_stale = Some(author);
        }
    }

    /// Makes the next bundle, which is empty.
    pub(super) fn add_bundle(&mut self, shards: ShardSet, has_paused_buffers: bool) -> Arc<Bundle> {
        self.newest.0 += 1;
        let bundle = Bundle::new(self.newest, shards, &self.endings);
        let flight = InFlight {
            bundle: Arc::clone(&bundle),
            used: Vec::new(),
            written: Vec::new(),
            scanned: Vec::new(),
            bytes: 0,
            has_paused_buffers,
        };
        self.in_flight.insert(bundle.id, flight);
        self.in_flight_shards = self.in_flight_shards.union(shards);
        shards.iter().for_each(|shard| self.shards[shard.index()].bundles += 1);
        bundle
    }

    #[inline]
    pub(super) fn is_suspect(&self, bundle: BundleId) -> bool {
        bundle <= self.newest_suspect
    }

    /// Forgets the bundles that have ended. Their writes are then in the tables, or never will be.
    #[inline]
    fn retire(&mut self) {
        let endings = self.endings.take();
        if endings.is_empty() {
            return;
        }
        if endings.iter().any(|ending| !ending.is_applied && ending.id > self.newest_suspect) {
            self.suspect_all();
        }
        for Ending { id, .. } in endings {
            let flight = self.in_flight.remove(&id).expect("a bundle ends once");
            for shard in flight.bundle.shards.iter() {
                self.shards[shard.index()].bundles -= 1;
                if self.shards[shard.index()].bundles == 0 {
                    self.in_flight_shards.remove(shard);
                }
            }
            for id in flight.written {
                let entry = &mut self.overlay[id];
                entry.writers.count -= 1;
                if entry.writers.count == 0 && entry.writers.newest <= self.newest_suspect {
                    entry.value = None;
                }
            }
            for id in flight.used {
                self.overlay[id].users.count -= 1;
                self.overlay.release(id);
            }
        }
        self.first_deadline.take_if(|_| self.in_flight.is_empty());
    }

    #[cold]
    fn suspect_all(&mut self) {
        let before = std::mem::replace(&mut self.newest_suspect, self.newest);
        let trusted = self.in_flight.range(BundleId(before.0 + 1)..);
        let written: Vec<_> = trusted.flat_map(|(_, flight)| &flight.written).copied().collect();
        written.into_iter().for_each(|id| self.mark_readers(id, Author::Plain));
        self.shards.iter_mut().for_each(|shard| shard.joinable = None);
    }

    /// Takes account of every plain write to `shard` that anybody can have seen so far. Call it before
    /// reading from the shard, and again before trusting what was read.
    #[inline]
    pub(super) fn follow(&mut self, shard: ShardId) -> Result<(), Busy> {
        let state = &self.shards[shard.index()];
        // Another shard may have shown its part of a batch that this one has yet to list.
        if !state.port.barrier.admits_transactions() {
            return Err(Busy(shard));
        }
        if state.position() == state.heard { Ok(()) } else { self.hear(shard) }
    }

    #[cold]
    fn hear(&mut self, shard: ShardId) -> Result<(), Busy> {
        let at = shard.index();
        let (port, heard) = (Arc::clone(&self.shards[at].port), self.shards[at].heard);
        // The buffer comes first, since a write leaves it only once it is in the log.
        if let Some(buffer) = &port.write_buffer {
            let end =
                buffer.list(heard.buffered, |collection, key| self.note_plain(collection, key));
            self.shards[at].heard.buffered = end.ok_or(Busy(shard))?;
        }
        if port.key_log.version() != heard.version {
            let (version, keys) = port.key_log.take();
            self.shards[at].heard.version = version;
            match keys {
                Some(keys) => keys.iter().for_each(|op| match op.verb {
                    Verb::Clear => self.doubt_all_of(|collection| collection == op.collection),
                    _ => self.note_plain(op.collection, op.key),
                }),
                None => self.doubt_all_of(|_| true),
            }
        }
        Ok(())
    }

    fn note_plain(&mut self, collection: CollectionId, key: &[u8]) {
        let entry = self.overlay.find(collection, self.seed.hash(key), key);
        entry.into_iter().for_each(|id| self.doubt(id));
        for scanner in &self.scanners {
            let reader = &mut self.readers[scanner.0 as usize];
            if covers(&reader.scanned, collection, key) {
                reader.has_phantom = Some(Author::Plain);
            }
        }
        let mut trusted = self.in_flight.range(BundleId(self.newest_suspect.0 + 1)..);
        if trusted.any(|(_, flight)| covers(&flight.scanned, collection, key)) {
            self.suspect_all();
        }
    }

    /// A plain write may have changed the entry's key.
    fn doubt(&mut self, id: EntryId) {
        self.mark_readers(id, Author::Plain);
        let entry = &mut self.overlay[id];
        if entry.writers.count == 0 {
            entry.value = None;
        }
        if entry.users.count > 0 && entry.users.newest > self.newest_suspect {
            self.suspect_all();
        }
    }

    /// Plain writes may have changed any key of some collections.
    fn doubt_all_of(&mut self, is_changed: impl Fn(CollectionId) -> bool) {
        let has_scanned = |scanned: &[(CollectionId, _)]| scanned.iter().any(|it| is_changed(it.0));
        if self.in_flight.values().any(|flight| has_scanned(&flight.scanned)) {
            self.suspect_all();
        }
        for id in self.overlay.ids() {
            if is_changed(self.overlay[id].collection) {
                self.doubt(id);
            }
        }
        for scanner in &self.scanners {
            let reader = &mut self.readers[scanner.0 as usize];
            if has_scanned(&reader.scanned) {
                reader.has_phantom = Some(Author::Plain);
            }
        }
    }

    /// Notes that a transaction which has just been queued rests on entries that expire.
    #[inline]
    pub(super) fn note_deadline(&mut self, deadline: Option<Time>) {
        self.first_deadline = self.first_deadline.into_iter().chain(deadline).min();
    }

    /// A bundle is rejected if such an entry expires before its shard gets to it.
    #[inline]
    pub(super) fn follow_clock(&mut self, clock: &Clock) {
        if self.first_deadline.take_if(|deadline| *deadline <= clock.now()).is_some() {
            self.suspect_all();
        }
    }
}

#[inline]
fn covers(scanned: &[(CollectionId, KeyInterval)], collection: CollectionId, key: &[u8]) -> bool {
    scanned.iter().any(|(scanned, interval)| *scanned == collection && interval.contains(key))
}
