//! One run of a transaction's closure: its reads and writes of single keys.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use smallvec::SmallVec;

use super::footprint::{Access, Footprint, KeyNo, READ_OVERHEAD_BYTES, Written};
use super::halt::{Halt, Need, Waiting};
use super::overlay::{EntryId, ReaderId, stored};
use super::sequencer::Sequencer;
use crate::bytes::Bytes;
use crate::client::atomic::journal_bytes;
use crate::client::generation::Generation;
use crate::client::{Core, RawCollection};
use crate::error::Result;
use crate::format::slot::{BlobRef, Stored};
use crate::ids::CollectionId;
use crate::link::fetched::Fetched;
use crate::link::ops::{Op, Verb};
use crate::link::priority::Priority;

/// A key's value as a transaction sees it.
pub(super) enum Seen<'a> {
    Absent,
    Small(&'a [u8]),
    Large(&'a Bytes),
}

pub struct Attempt {
    pub(super) core: Arc<Core>,
    pub(super) waiting: Waiting,
    pub(super) began: Generation,
    /// All that it or an earlier attempt of the same call has used.
    pub(super) collections: SmallVec<[RawCollection; 2]>,
    pub(super) footprint: Footprint,
    pub(super) reader: Option<ReaderId>,
    pub(super) priority: Option<Arc<Priority>>,
    /// Once this is set, every operation fails, and what the closure returns is discarded.
    pub(super) halt: Option<Halt>,
    /// How often it has waited since a read last succeeded.
    pub(super) stalls: usize,
}

impl Attempt {
    pub(super) fn new(core: &Arc<Core>, waiting: Waiting) -> Self {
        let (collections, footprint, reader, priority, halt, stalls) = Default::default();
        let (began, core) = (core.generation.current(), Arc::clone(core));
        Self { core, waiting, began, collections, footprint, reader, priority, halt, stalls }
    }

    /// `take` converts a value that is at hand, and `convert` a large one.
    #[inline]
    pub fn get<T>(
        &mut self,
        raw: &RawCollection,
        key: &[u8],
        take: impl FnOnce(&[u8]) -> Result<T>,
        convert: impl FnOnce(Bytes) -> Result<T>,
    ) -> Result<Option<T>> {
        let at = self.touch(raw, key)?;
        self.persist(|attempt| attempt.try_get(raw, at))?;
        match self.seen(at) {
            Seen::Absent => Ok(None),
            Seen::Small(bytes) => take(bytes).map(Some),
            Seen::Large(bytes) => convert(bytes.clone()).map(Some),
        }
    }

    pub fn contains(&mut self, raw: &RawCollection, key: &[u8]) -> Result<bool> {
        let at = self.touch(raw, key)?;
        if self.footprint.keys[at.0].written.is_none() {
            self.persist(|attempt| attempt.try_read(raw, at))?;
        }
        Ok(!matches!(self.footprint.keys[at.0].value(), Some(None)))
    }

    /// Puts or deletes.
    pub fn write(&mut self, raw: &RawCollection, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let at = self.touch(raw, key)?;
        self.core.check_writable()?;
        value.map_or(Ok(()), |value| raw.entry.check_value(value))?;
        let large = value.filter(|value| raw.is_large(value));
        let stored = match large {
            Some(_) => Stored::Inline(&[0; size_of::<BlobRef>()]),
            None => Stored::Inline(value.unwrap_or_default()),
        };
        let written = Written {
            value: large.is_none().then(|| value.and_then(|_| Fetched::inline(stored))),
            large: large.map(|large| Box::new(large.into())),
            journal_bytes: journal_bytes(raw.entry.shape, &Op { value: stored, ..self.op(at) }),
        };
        self.footprint.write(at, Some(written));
        self.footprint.check_limits().map_err(|error| self.stop(error.into()))
    }

    /// Checks the collection and the key, and finds or adds that in the footprint.
    #[inline]
    pub(super) fn touch(&mut self, raw: &RawCollection, key: &[u8]) -> Result<KeyNo> {
        self.enter(raw)?;
        let (collection, hash) = (raw.entry.id, self.core.seed.hash(key));
        if let Some(at) = self.footprint.find(collection, hash, key) {
            return Ok(at);
        }
        raw.entry.check_key(key)?;
        let shard = raw.entry.router.shard_of(key);
        Ok(self.footprint.add(collection, shard, hash, key))
    }

    /// Every operation starts here.
    #[inline]
    pub(super) fn enter(&mut self, raw: &RawCollection) -> Result<()> {
        if self.halt.is_some() {
            return Err(self.halt_error());
        }
        self.core.check_owns(raw)?;
        if !self.collections.iter().any(|known| known.entry.id == raw.entry.id) {
            watch(raw);
            self.collections.push(raw.clone());
        }
        Ok(())
    }

    #[inline]
    pub(super) fn collection(&self, id: CollectionId) -> &RawCollection {
        self.collections.iter().find(|raw| raw.entry.id == id).expect("it was entered")
    }

    #[inline]
    pub(super) fn op(&self, at: KeyNo) -> Op<'_> {
        let access = &self.footprint.keys[at.0];
        let (collection, hash, key) = (access.collection, access.hash, &*access.key);
        Op { verb: Verb::Get, collection, hash, key, value: Stored::EMPTY }
    }

    /// Makes sure that the whole of the key's value is at hand.
    #[inline]
    pub(super) fn try_get(&mut self, raw: &RawCollection, at: KeyNo) -> Result<(), Halt> {
        if self.footprint.keys[at.0].written.is_some() {
            return Ok(());
        }
        self.try_read(raw, at).map_err(|halt| match halt {
            Halt::Wait(Need::Values(fetch)) if fetch.key == at => Halt::fetch(at, true),
            other => other,
        })?;
        let Access { read: Some(Some(Fetched::Blob(blob))), has_expired: false, loaded, .. } =
            &mut self.footprint.keys[at.0]
        else {
            return Ok(());
        };
        let loaded = loaded.as_mut().filter(|it| it.blob == *blob).ok_or(Halt::fetch(at, true))?;
        if !std::mem::replace(&mut loaded.is_counted, true) {
            self.footprint.large_bytes += loaded.contents.len();
            self.stalls = 0;
        }
        Ok(self.footprint.check_limits()?)
    }

    /// The value that `try_get` has got.
    #[inline]
    pub(super) fn seen(&self, at: KeyNo) -> Seen<'_> {
        let access = &self.footprint.keys[at.0];
        match (access.value(), &access.written, &access.loaded) {
            (Some(None), ..) => Seen::Absent,
            (Some(Some(Fetched::Inline(bytes))), ..) => Seen::Small(bytes),
            (_, Some(Written { large: Some(large), .. }), _) => Seen::Large(large),
            (.., loaded) => Seen::Large(&loaded.as_ref().expect("it has been loaded").contents),
        }
    }

    /// Notes what the key held before the transaction, unless that is known.
    pub(super) fn try_read(&mut self, raw: &RawCollection, at: KeyNo) -> Result<(), Halt> {
        if self.footprint.keys[at.0].read.is_some() {
            return Ok(());
        }
        if raw.entry.is_expiring {
            // Its own time comes before its reads, so that all that it sees has some time left.
            self.time();
        }
        let time = raw.read_time(self.footprint.keys[at.0].shard, None);
        let mut sequencer = raw.core.sequencer();
        let value = self.current(&mut sequencer, at)?;
        let expiry = time.zip(value.as_ref()).map(|(time, value)| (time, raw.deadline_of(value)));
        self.footprint.keys[at.0].has_expired =
            expiry.map_or(Ok(false), |it| self.judge(at, it))?;
        let value_bytes = stored(&value).map_or(0, |value| value.bytes().len());
        // The shards of its earlier reads. A first read has nothing to disagree with.
        let (earlier, access) = (self.footprint.read_shards, &mut self.footprint.keys[at.0]);
        access.read = Some(value);
        self.footprint.read_shards.insert(access.shard);
        self.validate(&mut sequencer, earlier)
            .inspect_err(|_| self.footprint.keys[at.0].read = None)?;
        drop(sequencer);
        self.footprint.read_bytes +=
            READ_OVERHEAD_BYTES + self.footprint.keys[at.0].key.len() + value_bytes;
        self.stalls = 0;
        Ok(self.footprint.check_limits()?)
    }

    #[inline]
    pub(super) fn reader(&mut self, sequencer: &mut Sequencer) -> ReaderId {
        *self.reader.get_or_insert_with(|| sequencer.add_reader(self.priority.as_ref()))
    }

    #[inline]
    pub(super) fn hold(&mut self, sequencer: &mut Sequencer, at: KeyNo) -> EntryId {
        let access = &mut self.footprint.keys[at.0];
        let hold = || sequencer.overlay.hold(access.collection, access.hash, &access.key);
        let id = access.entry.unwrap_or_else(hold);
        *access.entry.insert(id)
    }

    /// Makes sure that the keys which it has only written have entries too.
    #[inline]
    pub(super) fn hold_all(&mut self, sequencer: &mut Sequencer) {
        let end = self.footprint.keys.len();
        let first = std::mem::replace(&mut self.footprint.held_keys, end);
        (first..end).for_each(|at| _ = self.hold(sequencer, KeyNo(at)));
    }

    /// Gets ready to run the closure again on the same reads.
    pub(super) fn rewind(&mut self) {
        self.footprint.discard_writes();
        self.footprint.discard_scans();
        if let Some(reader) = self.reader {
            self.core.sequencer().forget_scans(reader);
        }
    }

    /// Stops hearing of changes.
    #[inline]
    pub(super) fn leave(&mut self, sequencer: &mut Sequencer) {
        let Some(reader) = self.reader else { return };
        (0..self.footprint.keys.len()).for_each(|at| self.unregister(sequencer, KeyNo(at)));
        sequencer.remove_reader(reader);
        self.reader = None;
    }

    /// Lets go of everything, and is then like a new attempt.
    #[inline]
    pub(super) fn release(&mut self, sequencer: &mut Sequencer) {
        self.leave(sequencer);
        let entries = self.footprint.keys.iter().filter_map(|access| access.entry);
        entries.for_each(|id| sequencer.overlay.release(id));
        sequencer.recount();
        self.footprint.clear();
        (self.halt, self.stalls, self.began) = (None, 0, self.core.generation.current());
    }

    /// Ends its priority, if it has any.
    #[inline]
    pub(super) fn give_way(&mut self) {
        self.priority.iter().filter(|_| self.core.process.is_current()).for_each(|it| it.end());
    }

    pub(super) fn reset(&mut self) {
        // In a forked child the lock may be held for ever.
        if self.core.process.is_current() {
            self.release(&mut Arc::clone(&self.core).sequencer());
        }
    }
}

impl Drop for Attempt {
    /// Even one that holds nothing takes the lock, to forget the bundle that its caller waited for.
    fn drop(&mut self) {
        self.reset();
        self.give_way();
    }
}

/// Has the collection's shards list its plain writes from now on.
#[inline]
fn watch(raw: &RawCollection) {
    if raw.entry.is_watched.load(Ordering::Acquire) {
        return;
    }
    for partition in &raw.entry.partitions {
        // This waits for any write that is being published without being listed.
        let _recorder = partition.port.key_log.recorder();
        partition.shared.is_watched.store(true, Ordering::Relaxed);
    }
    raw.entry.is_watched.store(true, Ordering::Release);
}
