//! What every component of a shard is handed: its settings, its links, the disk and the time.
//!
//! The context also knows what keeps the shard from writing: a failure, which is for good, or a
//! full disk, which may pass.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::budget::Budget;
use super::io::Io;
use super::limits::Limits;
use super::stop::Stop;
use crate::error::Error;
use crate::link::coordinator::Coordinator;
use crate::link::port::{Lane, Port};

/// How often a shard with work held up by a full disk looks for space.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub struct Context {
    pub limits: Limits,
    pub port: Arc<Port>,
    pub coordinator: Arc<Coordinator>,
    pub io: Io,
    pub budget: Budget,
    now: Instant,
    /// This step has done something, so the next may have more to do.
    has_progressed: bool,
    /// What finished requests were charged to the write lane, and have yet to get back.
    finished_bytes: usize,
    /// Why the last attempt to get disk space failed, and when to make the next.
    disk_full: Option<(Error, Instant)>,
    has_seen_closing: bool,
}

impl Context {
    pub fn new(
        limits: Limits,
        port: Arc<Port>,
        coordinator: Arc<Coordinator>,
        io: Io,
        now: Instant,
    ) -> Self {
        let budget = Budget::new(&limits, &port);
        let (has_progressed, finished_bytes, disk_full, has_seen_closing) = Default::default();
        Self {
            limits,
            port,
            coordinator,
            io,
            budget,
            now,
            has_progressed,
            finished_bytes,
            disk_full,
            has_seen_closing,
        }
    }

    pub fn begin_step(&mut self, now: Instant) {
        (self.now, self.has_progressed) = (now, false);
        let begins_to_close =
            self.port.is_closing() && !std::mem::replace(&mut self.has_seen_closing, true);
        self.disk_full.take_if(|(_, retry_at)| begins_to_close || *retry_at <= now);
    }

    /// When this step began. A shard reads no clock of its own.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Asks for another step. A component calls this whenever it has changed something that another
    /// may be waiting for, since the shard sleeps after a step in which none did.
    #[inline]
    pub fn progress(&mut self) {
        self.has_progressed = true;
    }

    pub fn has_progressed(&self) -> bool {
        self.has_progressed
    }

    /// Starts the I/O that has been submitted, and collects what has ended for the next step.
    #[inline]
    pub fn poll(&mut self) {
        self.has_progressed |= self.io.poll();
    }

    /// Notes that a request of the write lane has been dealt with.
    #[inline]
    pub fn finish_request(&mut self, cost: usize) {
        self.finished_bytes += cost;
    }

    /// Lets callers have the room of all the finished requests, with one wake-up.
    pub fn release_finished(&mut self) {
        self.port.release(Lane::Write, std::mem::take(&mut self.finished_bytes));
    }

    #[inline]
    pub fn failure(&self) -> Option<&Error> {
        self.port.failure()
    }

    /// Stops acknowledging writes for good. Reads go on.
    pub fn fail(&mut self, cause: &dyn std::fmt::Display) {
        if self.failure().is_none() {
            self.coordinator.report_failed(self.port.id, self.port.fail(cause));
            self.progress();
        }
    }

    /// For a write that can be repeated: a full disk is waited out, and anything else is fatal.
    pub fn handle_write_error(&mut self, error: Error) {
        if !matches!(error, Error::DiskFull { .. }) {
            return self.fail(&error);
        }
        tracing::warn!(shard = self.port.id.0, %error, "the disk is full");
        self.disk_full = Some((error, self.now + RETRY_INTERVAL));
    }

    /// While this is `Some`, the shard does not try to get space.
    pub fn disk_full(&self) -> Option<&Error> {
        self.disk_full.as_ref().map(|(error, _)| error)
    }

    pub fn disk_retry_at(&self) -> Option<Instant> {
        self.disk_full.as_ref().map(|&(_, at)| at)
    }

    /// Allows a fresh attempt to get space. A new request may come because some has been freed.
    #[inline]
    pub fn retry_disk(&mut self) {
        self.disk_full = None;
    }

    /// Why a write stops when it needs the journal to grow or pages to be written.
    pub fn await_space(&self) -> Stop {
        self.disk_full().cloned().map_or(Stop::Wait, Stop::Refuse)
    }
}
