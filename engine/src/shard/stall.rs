//! What becomes of a commit that finds the disk full, as it can where overwrites are copied.
//!
//! A write that is refused never happens, now or after any crash. So the groups that are not
//! durable are [withdrawn](super::withdraw), and their callers refused, only if all of this holds:
//!
//! - none of their writes is acknowledged, which rules out `Durability::Batched`;
//! - no other shard depends on them through a batch;
//! - the record that failed cannot be whole on the disk.
//!
//! Otherwise the journal is *stalled*: the groups are kept, and the record is written again, all
//! of it, at each retry. Whatever would have to wait behind it is refused meanwhile, on this shard
//! and on those whose batches cannot commit without it.

use std::collections::VecDeque;

use super::group::GroupState;
use super::journal::Remains;
use super::pipeline::Then;
use super::{Shard, Stop};
use crate::error::Error;
use crate::format::journal::record_bytes;

/// What a file system may count as free and yet not give to data.
const FREE_BYTES_UNUSABLE: u64 = 4 << 20;

impl Shard {
    /// `is_last_attempt` if somebody was already stopping the engine when the commit started.
    #[cold]
    pub(super) fn handle_full_commit(&mut self, error: Error, is_last_attempt: bool) {
        let mut groups = self.pipeline.groups.iter_mut();
        // There is none if what failed was the erasing of an earlier record.
        let attempted = groups.find(|group| group.state == GroupState::Writing).map(|group| {
            group.state = GroupState::Closed;
            group.place
        });
        let remains = match attempted {
            _ if !self.are_groups_revocable() => Ok(Remains::PerhapsWhole),
            Some(place) => self.journal.examine(place),
            None => Ok(Remains::NotWhole),
        };
        match remains {
            Ok(Remains::NotWhole) => {
                self.withdraw(&error);
                self.set_stall(None);
            }
            // Closing cannot wait for space, but it gets one attempt of its own.
            Ok(Remains::PerhapsWhole) if is_last_attempt => return self.fail(&error),
            Ok(Remains::PerhapsWhole) => self.set_stall(Some(&error)),
            Err(error) => return self.fail(&error),
        }
        self.handle_write_error(error);
    }

    /// Whether nobody has been promised anything that rests on the groups that are not durable.
    fn are_groups_revocable(&self) -> bool {
        let mut groups = self.pipeline.groups.iter().filter(|g| g.state != GroupState::Durable);
        !self.limits.durability.is_batched()
            && self.line.voted().is_none()
            && groups.all(|group| group.contents.batches.is_empty())
    }

    #[inline]
    pub(super) fn set_stall(&mut self, error: Option<&Error>) {
        if std::mem::replace(&mut self.journal.is_stalled, error.is_some()) != error.is_some() {
            self.coordinator.report_stall(self.port.id, error.cloned());
        }
    }

    /// Stops a request while what is staged cannot settle for lack of space. During a retry of the
    /// shard's own, the request waits to see how that ends. Nothing is refused once the engine is
    /// closing, since a stalled shard then either gets its space or fails.
    #[inline]
    pub(super) fn check_stall(&self) -> Result<(), Stop> {
        if self.journal.is_stalled {
            return Err(if self.port.is_closing() { Stop::Wait } else { self.await_space() });
        }
        let stall =
            self.coordinator.stall(self.pipeline.last_batch).filter(|_| !self.port.is_closing());
        stall.map_or(Ok(()), |error| Err(Stop::Refuse(error)))
    }

    /// Turns away the flushes, checkpoints and snapshots that a stall is holding up.
    #[inline]
    pub(super) fn refuse_stalled(&mut self) {
        let Err(Stop::Refuse(error)) = self.check_stall() else { return };
        self.flushes.drain(..).for_each(|(_, reply)| reply.send(Err(error.clone())));
        self.checkpointer.refuse(&error);
        if self.limits.durability.is_batched() {
            // Publishing goes on, and that is all that a snapshot waits for.
            return;
        }
        let mut kept = VecDeque::new();
        for step in self.pipeline.steps.drain(..) {
            match step.then {
                Then::Observe(it) if !it.participant.has_voted() => {
                    it.reply.send(Err(error.clone()))
                }
                _ => kept.push_back(step),
            }
        }
        self.pipeline.steps = kept;
    }

    /// A shard cannot take back its vote for a batch, so under `Durability::Sync` it refuses one of
    /// `words` that would be likely to stall. The margin is for what all the shards may write first.
    pub(super) fn check_room_to_vote(&self, words: usize) -> Result<(), Stop> {
        if self.limits.durability.is_batched() {
            return Ok(());
        }
        let shard_bytes = record_bytes(words) + 2 * self.limits.allowance_bytes;
        let bytes = FREE_BYTES_UNUSABLE + (self.coordinator.shard_count() * shard_bytes) as u64;
        self.journal.check_room(self.pipeline.tail.side, bytes).map_err(Stop::Refuse)
    }
}
