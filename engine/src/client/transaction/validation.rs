//! Keeps what an attempt sees consistent.
//!
//! A read succeeds only if all the earlier ones still hold. So whatever the closure has seen was true
//! at one moment, which is that of its last read. The literature calls this opacity.

use std::sync::Arc;

use super::attempt::Attempt;
use super::footprint::KeyNo;
use super::halt::{Halt, Need};
use super::overlay::{Value, stored};
use super::sequencer::{Busy, Sequencer};
use crate::client::RawCollection;
use crate::error::Result;
use crate::ids::ShardSet;
use crate::link::barrier::Author;
use crate::link::fetched::Fetched;
use crate::memory::pages::Touch;
use crate::memory::shared_table::Peek;

/// A slot that is being written is whole again sooner than a request to the shard would be answered.
const PEEKS_MAX: usize = 3;

impl Attempt {
    /// The key's newest value. The attempt is marked stale if that changes from now on.
    #[inline]
    pub(super) fn current(&mut self, sequencer: &mut Sequencer, at: KeyNo) -> Result<Value, Halt> {
        let (reader, id) = (self.reader(sequencer), self.hold(sequencer, at));
        let shard = self.footprint.keys[at.0].shard;
        for _ in 0..=PEEKS_MAX {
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
            let (partition, shape) = (&raw.entry.partitions[shard.index()], raw.entry.shape);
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
        Err(Halt::fetch(at, false))
    }

    /// Fails if the collection has been dropped, or if a follower has been copying it.
    #[inline]
    pub(super) fn check_whole(&self, raw: &RawCollection) -> Result<()> {
        raw.entry.check_alive().and_then(|()| self.core.generation.check(self.began))
    }

    /// Fails unless all that it has read still holds, as far as the plain writes to `shards` go.
    /// Being stale is only a reason to look.
    #[inline]
    pub(super) fn validate(
        &mut self,
        sequencer: &mut Sequencer,
        shards: ShardSet,
    ) -> Result<(), Halt> {
        let Some(reader) = self.reader else { return Ok(()) };
        self.check_deadlines()?;
        sequencer.follow_clock(self.core.clock());
        self.follow(sequencer, shards)?;
        if let Some(author) = sequencer.reader(reader).is_stale.take() {
            let outcome = self.read_again(sequencer, author);
            let shards = if shards.is_empty() { shards } else { self.footprint.read_shards };
            let outcome = outcome.and_then(|()| Ok(self.follow(sequencer, shards)?));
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

    /// A queued value also rests on what its bundle has read, and on the bundles before that.
    #[inline]
    fn follow(&self, sequencer: &mut Sequencer, mut shards: ShardSet) -> Result<(), Busy> {
        if self.footprint.has_read_queued && !shards.is_empty() {
            shards = shards.union(sequencer.in_flight_shards);
        }
        shards.iter().try_for_each(|shard| sequencer.follow(shard))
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
    pub(super) fn unregister(&mut self, sequencer: &mut Sequencer, at: KeyNo) {
        let access = &mut self.footprint.keys[at.0];
        let (Some(id), Some(version)) = (access.entry, access.registered_at.take()) else { return };
        let entry = &mut sequencer.overlay[id];
        if entry.version == version {
            let position = entry.readers.iter().rposition(|&reader| Some(reader) == self.reader);
            entry.readers.swap_remove(position.expect("it is registered"));
        }
    }
}
