//! One run of a transaction's closure: its reads and writes of single keys.
//!
//! A read succeeds only if all the earlier ones still hold. So whatever the closure has seen was true
//! at one moment, which is that of its last read.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use smallvec::SmallVec;

use super::footprint::{Footprint, KeyNo, READ_OVERHEAD_BYTES, Written};
use super::overlay::{EntryId, ReaderId, Value};
use super::sequencer::{Busy, Sequencer};
use crate::bytes::Bytes;
use crate::client::atomic::journal_bytes;
use crate::client::generation::Generation;
use crate::client::read::REQUEST_KEYS_MAX;
use crate::client::{Core, RawCollection};
use crate::error::{Error, Result};
use crate::format::slot::{BlobRef, Stored};
use crate::ids::{CollectionId, ShardId};
use crate::link::barrier::Author;
use crate::link::bundle::Bundle;
use crate::link::fetched::Fetched;
use crate::link::ops::{Op, Ops, Verb};
use crate::link::priority::Priority;
use crate::link::request::{Get, Read};
use crate::link::wait::block_on;
use crate::memory::pages::Touch;
use crate::memory::shared_table::Peek;

/// A slot that is being written, or a batch that is being published, is over sooner than a
/// request to the shard would be.
const TRIES: usize = 3;
/// An attempt that has had to wait for one key this often is losing to plain writes.
const WAITS_FOR_A_KEY_MAX: usize = 3;

/// What a closure does when it needs something that takes time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waiting {
    Blocks,
    /// It returns, and runs again when its future has got that.
    Restarts,
}

/// Why an attempt cannot go on.
pub(super) enum Halt {
    Wait(Need),
    /// It has lost to such a write.
    Conflict(Author),
    Fail(Error),
}

pub(super) enum Need {
    /// The end of a shard's round of publishing.
    Shard(ShardId),
    /// The end of a suspect bundle that writes the key.
    Bundle(KeyNo, Arc<Bundle>),
    /// The key's value from its shard. Those of other keys there are fetched with it.
    Values(KeyNo, Vec<KeyNo>),
    /// The contents of the blob that the key held.
    Blob(KeyNo),
}

impl From<Busy> for Halt {
    fn from(Busy(shard): Busy) -> Self {
        Self::Wait(Need::Shard(shard))
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Fail(error)
    }
}

pub struct Attempt {
    pub(super) core: Arc<Core>,
    waiting: Waiting,
    began: Generation,
    /// All that it or an earlier attempt of the same call has used.
    pub(super) collections: SmallVec<[RawCollection; 2]>,
    pub(super) footprint: Footprint,
    reader: Option<ReaderId>,
    pub(super) priority: Option<Arc<Priority>>,
    /// Once this is set, every operation fails, and what the closure returns is discarded.
    pub(super) halt: Option<Halt>,
    /// The key that it last waited for, and how often.
    last_wait: Option<(KeyNo, usize)>,
}

impl Attempt {
    pub(super) fn new(core: &Arc<Core>, waiting: Waiting) -> Self {
        let (collections, footprint, reader, priority, halt, last_wait) = Default::default();
        let (began, core) = (core.generation.current(), Arc::clone(core));
        Self { core, waiting, began, collections, footprint, reader, priority, halt, last_wait }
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
        match self.value(raw, at)? {
            Some(None) => Ok(None),
            Some(Some(Fetched::Inline(bytes))) => take(bytes).map(Some),
            _ => convert(self.large(at)?).map(Some),
        }
    }

    pub fn contains(&mut self, raw: &RawCollection, key: &[u8]) -> Result<bool> {
        let at = self.touch(raw, key)?;
        Ok(!matches!(self.value(raw, at)?, Some(None)))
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
            large: large.map(Bytes::from),
            journal_bytes: journal_bytes(
                raw.entry.schema.shape,
                &Op { value: stored, ..self.op(at) },
            ),
        };
        self.footprint.write(at, Some(written));
        self.footprint.check_limits().map_err(|error| self.stop(error.into()))
    }

    /// Checks the collection and the key, and finds or adds that in the footprint.
    #[inline]
    pub(super) fn touch(&mut self, raw: &RawCollection, key: &[u8]) -> Result<KeyNo> {
        self.enter(raw)?;
        let (shard, op) = raw.op(Verb::Get, key, Stored::EMPTY)?;
        Ok(self.footprint.touch(op.collection, shard, op.hash, key))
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
    fn op(&self, at: KeyNo) -> Op<'_> {
        let access = &self.footprint.keys[at.0];
        let (collection, hash, key) = (access.collection, access.hash, &*access.key);
        Op { verb: Verb::Get, collection, hash, key, value: Stored::EMPTY }
    }

    /// What the key holds as the transaction sees it. `None` is a large value that it has written.
    #[inline]
    pub(super) fn value(&mut self, raw: &RawCollection, at: KeyNo) -> Result<Option<&Value>> {
        let access = &self.footprint.keys[at.0];
        if access.written.is_none() && access.read.is_none() {
            self.persist(|attempt| attempt.try_read(raw, at))?;
        }
        let access = &self.footprint.keys[at.0];
        Ok(access.written.as_ref().map_or(access.read.as_ref(), |written| written.value.as_ref()))
    }

    /// The contents of such a value, if it is large.
    #[cold]
    pub(super) fn large(&mut self, at: KeyNo) -> Result<Bytes> {
        self.persist(|attempt| {
            let access = &attempt.footprint.keys[at.0];
            let large = access.written.as_ref().map_or(&access.loaded, |written| &written.large);
            large.clone().ok_or(Halt::Wait(Need::Blob(at)))
        })
    }

    /// Notes what the key held before the transaction, unless that is known.
    pub(super) fn try_read(&mut self, raw: &RawCollection, at: KeyNo) -> Result<(), Halt> {
        if self.footprint.keys[at.0].read.is_some() {
            return Ok(());
        }
        let mut sequencer = raw.core.sequencer();
        let value = self.current(&mut sequencer, at)?;
        self.validate(&mut sequencer)?;
        drop(sequencer);
        let access = &mut self.footprint.keys[at.0];
        let value_bytes = value.as_ref().map_or(0, |value| value.as_stored().bytes().len());
        self.footprint.read_bytes += READ_OVERHEAD_BYTES + access.key.len() + value_bytes;
        access.read = Some(value);
        Ok(self.footprint.check_limits()?)
    }

    #[inline]
    pub(super) fn reader(&mut self, sequencer: &mut Sequencer) -> ReaderId {
        *self.reader.get_or_insert_with(|| sequencer.add_reader(self.priority.as_ref()))
    }

    #[inline]
    fn hold(&mut self, sequencer: &mut Sequencer, at: KeyNo) -> EntryId {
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

    /// The key's newest value. The attempt is marked stale if that changes from now on.
    #[inline]
    fn current(&mut self, sequencer: &mut Sequencer, at: KeyNo) -> Result<Value, Halt> {
        let (reader, id) = (self.reader(sequencer), self.hold(sequencer, at));
        let shard = self.footprint.keys[at.0].shard;
        for _ in 0..=TRIES {
            // This also vouches for what the last turn of the loop has read, or else discards it.
            sequencer.follow(shard)?;
            let (access, entry) = (&mut self.footprint.keys[at.0], &mut sequencer.overlay[id]);
            if access.registered_at.replace(entry.version) != Some(entry.version) {
                entry.readers.push(reader);
            }
            if let Some(bundle) = sequencer.suspect_writer(id) {
                return Err(Halt::Wait(Need::Bundle(at, Arc::clone(bundle))));
            }
            let (entry, op) = (&mut sequencer.overlay[id], self.op(at));
            let raw = self.collection(op.collection);
            if let Some(value) = entry.value.clone() {
                self.check_whole(raw)?;
                self.footprint.has_read_queued |= entry.writers.count > 0;
                return Ok(value);
            }
            let (partition, shape) = (&raw.entry.partitions[shard.index()], raw.entry.schema.shape);
            entry.value = match raw.peek_past_barrier(
                partition,
                shape,
                op,
                None,
                Touch::Reference,
                Fetched::inline,
            ) {
                Peek::Found(value) => Some(Some(value)),
                Peek::Absent => Some(None),
                Peek::Unknown => None,
            };
        }
        Err(Halt::Wait(Need::Values(at, Vec::new())))
    }

    /// Fails if the collection has been dropped, or if a follower has been copying it.
    #[inline]
    pub(super) fn check_whole(&self, raw: &RawCollection) -> Result<()> {
        raw.entry.check_alive().and_then(|()| self.core.generation.check(self.began))
    }

    /// Fails unless all that it has read still holds. Being stale is only a reason to look.
    #[inline]
    pub(super) fn validate(&mut self, sequencer: &mut Sequencer) -> Result<(), Halt> {
        let Some(reader) = self.reader else { return Ok(()) };
        if let Some(author) = sequencer.reader(reader).is_stale.take() {
            let outcome = self.read_again(sequencer, author);
            let state = sequencer.reader(reader);
            if outcome.is_err() {
                state.is_stale = Some(author);
                return outcome;
            }
            // If more has changed meanwhile, there may have been no moment at which it all held.
            state.is_stale.map_or(Ok(()), |author| Err(Halt::Conflict(author)))?;
        }
        sequencer.reader(reader).has_phantom.map_or(Ok(()), |author| Err(Halt::Conflict(author)))
    }

    #[cold]
    fn read_again(&mut self, sequencer: &mut Sequencer, author: Author) -> Result<(), Halt> {
        for at in 0..self.footprint.keys.len() {
            let access = &self.footprint.keys[at];
            let version = access.entry.map(|id| sequencer.overlay[id].version);
            if access.read.is_some() && access.registered_at != version {
                let current = self.current(sequencer, KeyNo(at));
                let access = &mut self.footprint.keys[at];
                let read = access.read.as_ref().expect("it was just seen");
                let is_equal = |value: &Value| stored(value) == stored(read);
                if !current.as_ref().is_ok_and(is_equal) {
                    // So that the next validation looks at it again.
                    self.unregister(sequencer, KeyNo(at));
                    return Err(current.err().unwrap_or(Halt::Conflict(author)));
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn unregister(&mut self, sequencer: &mut Sequencer, at: KeyNo) {
        let access = &mut self.footprint.keys[at.0];
        let (Some(id), Some(version)) = (access.entry, access.registered_at.take()) else { return };
        let entry = &mut sequencer.overlay[id];
        if entry.version == version {
            let position = entry.readers.iter().rposition(|&reader| Some(reader) == self.reader);
            entry.readers.swap_remove(position.expect("it is registered"));
        }
    }

    /// Repeats `step` until it succeeds, or ends the closure's run.
    #[inline]
    pub(super) fn persist<T>(
        &mut self,
        mut step: impl FnMut(&mut Self) -> Result<T, Halt>,
    ) -> Result<T> {
        let mut tries = 0;
        loop {
            match step(self) {
                Ok(output) => return Ok(output),
                // The shard may be waiting for this very core.
                Err(Halt::Wait(Need::Shard(_))) if tries < TRIES => std::thread::yield_now(),
                Err(Halt::Wait(need)) if self.waiting == Waiting::Blocks => {
                    self.block_for(need).map_err(|halt| self.stop(halt))?;
                }
                Err(halt) => return Err(self.stop(halt)),
            }
            tries += 1;
        }
    }

    #[cold]
    fn block_for(&mut self, need: Need) -> Result<(), Halt> {
        block_on(self.wait(need))
    }

    #[cold]
    pub(super) fn stop(&mut self, halt: Halt) -> Error {
        self.halt = Some(halt);
        self.halt_error()
    }

    #[cold]
    fn halt_error(&self) -> Error {
        if let Some(Halt::Fail(error)) = &self.halt { error.clone() } else { Error::Restart }
    }

    /// Gets what a step lacked. The attempt keeps its reads meanwhile, and holds nobody up.
    pub(super) async fn wait(&mut self, need: Need) -> Result<(), Halt> {
        if let Need::Bundle(key, _) | Need::Values(key, _) = need {
            let waits = self.last_wait.filter(|&(last, _)| last == key).map_or(0, |it| it.1) + 1;
            self.last_wait = Some((key, waits));
            if waits > WAITS_FOR_A_KEY_MAX {
                return Err(Halt::Conflict(Author::Plain));
            }
        }
        match need {
            Need::Shard(shard) => {
                // A shard serves reads only between rounds.
                let get = |reply| Read::Get(Get { keys: Ops::default(), snapshot: None, reply });
                self.core.ports()[shard.index()].read(get).await?;
            }
            Need::Bundle(key, bundle) => {
                let port = &self.core.ports()[self.footprint.keys[key.0].shard.index()];
                port.check_caller()?;
                port.await_shard(bundle.await_fate()).await?;
            }
            Need::Values(key, ahead) => {
                // Only the key that is needed may fail the transaction.
                for keys in ahead.chunks(REQUEST_KEYS_MAX) {
                    let _ = self.fetch(keys).await;
                }
                self.fetch(&[key]).await?;
            }
            Need::Blob(key) => self.download(key).await?,
        }
        Ok(())
    }

    /// Puts the values of `keys`, which share a collection and a shard, into the overlay.
    async fn fetch(&mut self, keys: &[KeyNo]) -> Result<()> {
        let first = &self.footprint.keys[keys[0].0];
        let (raw, shard) = (self.collection(first.collection).clone(), first.shard);
        let (mut ops, mut unknown) = (Ops::default(), Vec::new());
        {
            let mut sequencer = raw.core.sequencer();
            for &at in keys {
                let id = self.hold(&mut sequencer, at);
                if sequencer.overlay[id].value.is_none() {
                    ops.push(self.op(at));
                    unknown.push((id, sequencer.overlay[id].version));
                }
            }
        }
        if unknown.is_empty() {
            return Ok(());
        }
        let values = raw.look_up(shard, ops, None).await?;
        let mut sequencer = raw.core.sequencer();
        for ((id, version), value) in unknown.into_iter().zip(values) {
            let entry = &mut sequencer.overlay[id];
            if entry.version == version {
                entry.value = Some(value);
            }
        }
        Ok(())
    }

    async fn download(&mut self, at: KeyNo) -> Result<()> {
        let access = &self.footprint.keys[at.0];
        let blob = access.read.clone().flatten().expect("it has been read, and is a blob");
        self.footprint.large_bytes += blob.held_bytes();
        self.footprint.check_limits()?;
        let contents = self.collection(access.collection).load(access.shard, blob).await?;
        self.footprint.keys[at.0].loaded = Some(contents);
        Ok(())
    }

    /// Writes its large values to the blob files, so that it has references to commit.
    pub(super) async fn upload(&mut self) -> Result<()> {
        let mut receipts = Vec::new();
        for (at, access) in self.footprint.keys.iter().enumerate() {
            if let Some(Written { value: None, large: Some(large), .. }) = &access.written {
                let raw = self.collection(access.collection);
                receipts.push((at, raw.upload(access.shard, large).await?));
            }
        }
        for (at, receipt) in receipts {
            let access = &self.footprint.keys[at];
            let lease = self.collection(access.collection).answer(access.shard, receipt).await?;
            let written = self.footprint.keys[at].written.as_mut().expect("it was just seen");
            written.value = Some(Some(Fetched::Blob(lease)));
        }
        Ok(())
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
        (0..self.footprint.keys.len()).for_each(|at| self.unregister(sequencer, KeyNo(at)));
        self.reader.take().into_iter().for_each(|reader| sequencer.remove_reader(reader));
    }

    /// Lets go of everything, and is then like a new attempt.
    #[inline]
    pub(super) fn release(&mut self, sequencer: &mut Sequencer) {
        self.leave(sequencer);
        let entries = self.footprint.keys.iter().filter_map(|access| access.entry);
        entries.for_each(|id| sequencer.overlay.release(id));
        sequencer.recount();
        self.footprint.clear();
        (self.halt, self.last_wait, self.began) = (None, None, self.core.generation.current());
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

#[inline]
pub(super) fn stored(value: &Value) -> Option<Stored<'_>> {
    value.as_ref().map(Fetched::as_stored)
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
