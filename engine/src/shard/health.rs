//! What keeps a shard from writing: a failure, which is for good, or a full disk, which may pass.
//!
//! A full disk that refuses a commit itself is dealt with in [`stall`](super::stall).

use std::time::{Duration, Instant};

use super::{Shard, Stop};
use crate::error::Error;
use crate::link::port::WriteStatus;

/// How often a shard with work held up by a full disk looks for space.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Space {
    /// Why the last attempt to get disk space failed, and when to make the next.
    refusal: Option<(Error, Instant)>,
    /// Like `refusal`, but it lasts through a fresh attempt, until that succeeds.
    is_doubtful: bool,
    has_seen_closing: bool,
}

impl Space {
    /// While there is one, the shard does not try to get space.
    pub fn lack(&self) -> Option<&Error> {
        self.refusal.as_ref().map(|(error, _)| error)
    }

    pub fn retry_at(&self) -> Option<Instant> {
        self.refusal.as_ref().map(|&(_, at)| at)
    }

    /// Whoever asks after space was freed, even to close, deserves a fresh attempt.
    #[inline]
    pub fn retry(&mut self) {
        self.refusal = None;
    }

    pub fn tick(&mut self, now: Instant, is_closing: bool) {
        let begins_to_close = is_closing && !std::mem::replace(&mut self.has_seen_closing, true);
        self.refusal.take_if(|(_, retry_at)| begins_to_close || *retry_at <= now);
    }

    pub fn note_growth(&mut self) {
        self.is_doubtful = false;
    }
}

impl Shard {
    /// Why nothing can be written just now, if that is so.
    pub(super) fn obstacle(&self) -> Option<Error> {
        match (self.port.failure().or(self.space.lack()), self.check_stall()) {
            (None, Err(Stop::Refuse(error))) => Some(error),
            (error, _) => error.cloned(),
        }
    }

    /// Fails if a batch that it has staged can never commit.
    pub(super) fn check_partners(&mut self) {
        if self.coordinator.is_doomed(self.pipeline.last_batch)
            && self.port.failure().is_none()
            && let Some(Error::ShardFailed { shard, cause }) = self.coordinator.first_failure()
        {
            self.fail(&format_args!("one of its batches depends on shard {shard}: {cause}"));
        }
    }

    /// Stops acknowledging writes for good. Reads go on.
    pub(super) fn fail(&mut self, cause: &dyn std::fmt::Display) {
        if self.port.failure().is_none() {
            let error = self.port.fail(cause);
            self.checkpointer.refuse(&error);
            self.coordinator.report_failed(self.port.id, error);
            self.active = true;
        }
    }

    /// For a write that can be repeated: a full disk is waited out, and anything else is fatal.
    pub(super) fn handle_write_error(&mut self, error: Error) {
        if !matches!(error, Error::DiskFull { .. }) {
            return self.fail(&error);
        }
        tracing::warn!(shard = self.port.id.0, %error, "the disk is full");
        self.checkpointer.refuse(&error);
        self.space.refusal = Some((error, self.now + RETRY_INTERVAL));
    }

    /// Why a write stops when it needs the journal to grow or pages to be written.
    pub(super) fn await_space(&self) -> Stop {
        self.space.lack().cloned().map_or(Stop::Wait, Stop::Refuse)
    }

    pub(super) fn report_outlook(&mut self) {
        let Space { refusal, is_doubtful, .. } = &mut self.space;
        *is_doubtful = refusal.is_some() || (*is_doubtful && !self.line.is_empty());
        self.port.set_status(match () {
            () if self.port.failure().is_some() => WriteStatus::Failed,
            () if self.space.is_doubtful || self.check_stall().is_err() => WriteStatus::DiskFull,
            () if self.index_is_full(self.limits.allowance_bytes) => WriteStatus::IndexFull,
            () => WriteStatus::Clear,
        });
    }
}
