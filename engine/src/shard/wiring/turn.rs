//! What a shard's driver sees: whether to step again, how long to sleep, and when it has ended.

use std::time::Instant;

use super::Shard;
use crate::config::Durability;
use crate::error::Result;
use crate::link::coordinator::Participant;
use crate::link::request::REQUEST_BYTES;
use crate::link::sleep::Urgency;
use crate::shard::journal::Journal;

/// What a shard wants after a turn.
pub enum Turn {
    Again,
    /// To be left until an operation ends, somebody wakes it, or this time comes.
    Sleep(Option<Instant>),
    Ended(Result<()>),
}

impl Shard {
    /// Steps, and if there was nothing to do, gets ready to sleep.
    pub fn turn(&mut self, now: Instant) -> Turn {
        if self.step(now) {
            return Turn::Again;
        }
        self.cx.port.sleep.announce_sleep(self.wake_threshold());
        if self.step(now) {
            self.cx.port.sleep.announce_awake();
            return Turn::Again;
        }
        self.outcome().map_or_else(|| Turn::Sleep(self.deadline()), Turn::Ended)
    }

    /// The one place where a running shard waits.
    pub fn sleep(&mut self, until: Option<Instant>) {
        let timeout = until.map(|at| at.saturating_duration_since(self.cx.now()));
        self.cx.io.wait(timeout);
        self.cx.port.sleep.announce_awake();
    }

    /// Small writes need not wake the shard if it could not start their sync yet anyway.
    fn wake_threshold(&self) -> Urgency {
        let most = self.cx.limits.allowance_bytes / 4;
        let bytes = match (self.cx.limits.durability, self.pipeline.forming()) {
            _ if self.tables.cache().is_tight() || self.cx.failure().is_some() => {
                return Urgency::ANY;
            }
            _ if self.writer.awaits_write_buffer() => return Urgency::ANY,
            // The first write has to start the timer.
            (Durability::Batched { .. }, None) => return Urgency::ANY,
            _ if self.journal.is_committing() => most,
            (Durability::Batched { writes, .. }, Some(group)) => {
                (writes as usize).saturating_sub(group.contents.changes.len()) * REQUEST_BYTES
            }
            _ => return Urgency::ANY,
        };
        Urgency(bytes.min(most) as u64)
    }

    /// When a timer next needs a step.
    fn deadline(&self) -> Option<Instant> {
        let term = self.term.as_ref().map(|&(_, end)| end);
        let for_callers = term.into_iter().chain(self.writer.fills_until()).min();
        if self.cx.failure().is_some() {
            return for_callers;
        }
        let is_held_up =
            !self.writer.is_empty() || !self.checkpointer.is_idle() || self.journal.is_stalled();
        let retry = self.cx.disk_retry_at().filter(|_| is_held_up);
        let sync = Journal::sync_deadline(&self.cx, &self.pipeline);
        [for_callers, retry, sync, self.upkeep.due_at(), self.sweeper.due_at()]
            .into_iter()
            .flatten()
            .min()
    }

    /// How the shard has ended, once it has.
    fn outcome(&self) -> Option<Result<()>> {
        if !self.is_drained() || !self.cx.io.is_idle() {
            return None;
        }
        match (self.cx.failure(), self.cx.disk_full()) {
            (Some(error), _) => Some(Err(error.clone())),
            _ if self.checkpointer.has_closed() || self.checkpointer.is_read_only() => Some(Ok(())),
            // All writes are in the journal, but there is no room to checkpoint them.
            (None, Some(error)) if !self.checkpointer.is_idle() => Some(Err(error.clone())),
            (None, _) => None,
        }
    }

    pub(in crate::shard) fn spin_limit(&self) -> std::time::Duration {
        self.cx.limits.spin
    }

    pub(in crate::shard) fn usual_answers(&self) -> f32 {
        self.publisher.usual_answers()
    }

    /// The vote for a cross-shard batch that the head of the queue has cast, if it has.
    pub(in crate::shard) fn vote(&self) -> Option<&Participant> {
        self.writer.vote()
    }

    /// What it might be waiting for, to explain a hang.
    #[cfg(test)]
    pub fn describe(&self) -> String {
        use crate::link::port::Lane;

        let Self { cx, pipeline, tables, checkpointer, .. } = self;
        format!(
            "staged, durable, published and settled {:?}; lanes {:?}; \
             idle writer, publisher, write-back and checkpointer {:?}; {} of {} pages; {:?}",
            [pipeline.staged(), pipeline.durable(), pipeline.published(), pipeline.settled()]
                .map(|it| it.0),
            [Lane::Write, Lane::Read].map(|lane| cx.port.used(lane)),
            [
                self.writer.is_empty(),
                self.publisher.is_idle(),
                !checkpointer.is_writing_back(),
                checkpointer.is_idle()
            ],
            tables.cache().page_count(),
            tables.cache().capacity(),
            cx.port.stats().health,
        )
    }

    #[cfg(test)]
    pub fn awaits_io(&self) -> bool {
        !self.cx.io.is_idle()
    }
}
