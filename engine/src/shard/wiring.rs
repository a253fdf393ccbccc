//! Wires the components together: routes requests and completions to them, and gives each its turn.
//!
//! [`Shard::step`] does all that can be done at once. It is told the time and reaches the disk only
//! through its ring, so the same code runs on a pinned thread and in the simulation.

use std::time::Instant;

use super::blob_io::BlobIo;
use super::checkpoint::{Checkpointer, Goal, lap_bytes};
use super::compaction::Compactor;
use super::context::Context;
use super::io::{Done, LoadId, Purpose};
use super::journal::{Journal, Withdrawal};
use super::pipeline::Pipeline;
use super::publish::{Publisher, Targets, Then};
use super::read::{ReadPath, Reader, Scrubber};
use super::snapshots::Snapshots;
use super::stop::Stop;
use super::tables::Tables;
use super::upkeep::{Interval, Upkeep};
use super::write::{Admitted, WritePath, Writer};
use crate::config::Durability;
use crate::error::{Error, Result};
use crate::ids::{BatchId, HashSeed, Side};
use crate::link::coordinator::Participant;
use crate::link::port::{Inbox, Lane, WriteStatus};
use crate::link::request::{REQUEST_BYTES, Read, Request, Task};
use crate::link::sleep::Urgency;
use crate::link::write_buffer::Ticket;

/// The requests taken in one step, so that a flood of them cannot hold up completions.
const RECEIVE_MAX: usize = 1024;

/// What recovery hands over.
pub(super) struct Recovered {
    pub cx: Context,
    pub inbox: Inbox,
    pub tables: Tables,
    pub pipeline: Pipeline,
    pub journal: Journal,
    pub checkpointer: Checkpointer,
    pub last_batch: BatchId,
    pub seed: HashSeed,
}

pub struct Shard {
    cx: Context,
    inbox: Inbox,
    writer: Writer,
    pipeline: Pipeline,
    journal: Journal,
    publisher: Publisher,
    tables: Tables,
    checkpointer: Checkpointer,
    compactor: Compactor,
    blob_io: BlobIo,
    snapshots: Snapshots,
    reader: Reader,
    scrubber: Scrubber,
    upkeep: Upkeep,
    /// The disk was full at the last attempt to get space, even if another is under way.
    doubts_space: bool,
}

/// What a shard wants after a turn.
pub enum Turn {
    Again,
    /// To be left until an operation ends, somebody wakes it, or this time comes.
    Sleep(Option<Instant>),
    Ended(Result<()>),
}

impl Shard {
    /// Takes the checkpoint that ends recovery, with the clock stopped.
    pub(super) fn open(recovered: Recovered) -> Result<Self> {
        let Recovered { cx, inbox, tables, pipeline, journal, checkpointer, last_batch, seed } =
            recovered;
        let (writer, blob_io, snapshots, reader, scrubber, upkeep) = Default::default();
        let mut shard = Self {
            cx,
            inbox,
            writer,
            pipeline,
            journal,
            publisher: Publisher::new(last_batch),
            tables,
            checkpointer,
            compactor: Compactor::new(seed),
            blob_io,
            snapshots,
            reader,
            scrubber,
            upkeep,
            doubts_space: false,
        };
        shard.tables.count_bookkeeping();
        shard.charge_buffers();
        if !shard.checkpointer.is_read_only() {
            shard.checkpointer.request(Goal::EndLap, None);
        }
        while !shard.checkpointer.is_idle() {
            let has_progressed = shard.step(shard.cx.now());
            shard.obstacle().map_or(Ok(()), Err)?;
            if !has_progressed {
                shard.cx.io.wait(None);
            }
        }
        Ok(shard)
    }

    /// Returns whether to step again at once.
    pub fn step(&mut self, now: Instant) -> bool {
        self.cx.begin_step(now);
        self.follow_budget();
        self.receive();
        self.handle_completions();
        self.check_partners();
        self.admit();
        // The disk gets its next write before the last one's callers are woken.
        self.journal.commit(&mut self.cx, &mut self.pipeline);
        self.cx.poll();
        self.publish();
        self.refuse_obstructed();
        self.read();
        self.maintain_files();
        self.maintain_memory();
        self.report_status();
        self.cx.poll();
        self.cx.has_progressed()
    }

    fn follow_budget(&mut self) {
        self.snapshots.prune(&mut self.cx);
        self.cx.budget.update();
        self.tables.follow_budget(&self.cx);
        self.journal.set_lap_bytes(lap_bytes(&self.cx.limits, &self.tables));
    }

    /// Takes requests and buffered writes off the port, in the order in which they were sent.
    fn receive(&mut self) {
        // This is read first, so that any request that was sent before those writes is seen.
        let buffered_end = self.cx.port.queued_end();
        for _ in 0..RECEIVE_MAX {
            let Ok((after, request)) = self.inbox.try_recv() else {
                return self.receive_buffered(buffered_end);
            };
            self.cx.progress();
            let cost = request.cost();
            match request {
                Request::Task(task) => {
                    self.receive_buffered(after);
                    if matches!(task, Task::Write(_)) {
                        self.prepare_for_write();
                    }
                    self.writer.push(task);
                    self.cx.retry_disk();
                }
                Request::Read(read) => self.receive_read(read, cost),
                Request::Upload(upload) => {
                    self.blob_io.upload(&mut self.cx, &mut self.tables, upload)
                }
                Request::Attach(attachment) => {
                    self.tables.attach(&mut self.cx, *attachment);
                    self.cx.finish_request(cost);
                }
                Request::Detach(collection) => {
                    self.tables.detach(&mut self.cx, collection);
                    self.blob_io.detach(collection);
                    self.snapshots.detach(collection);
                    self.compactor.note_change();
                    self.cx.finish_request(cost);
                }
                Request::Subscribe(backlog) => {
                    self.publisher.subscribe(&self.cx, &self.pipeline, backlog);
                    self.compactor.note_subscriber();
                    self.cx.finish_request(cost);
                }
            }
        }
    }

    #[inline]
    fn receive_buffered(&mut self, end: Ticket) {
        if end > self.writer.buffered_end() {
            self.prepare_for_write();
            self.writer.push_buffered(end);
            self.cx.retry_disk();
            self.cx.progress();
        }
    }

    #[inline]
    fn prepare_for_write(&mut self) {
        self.compactor.note_change();
        if let Some((moves, reply)) = self.compactor.take_moves(true) {
            self.writer.push_own(moves, reply);
        }
    }

    fn receive_read(&mut self, read: Read, cost: usize) {
        match read {
            Read::Get(get) => self.reader.get(&self.cx, get, cost),
            Read::Scan(scan) => self.reader.scan(scan, cost),
            Read::Excerpt { collection, from, reply } => {
                self.reader.excerpt(collection, from, reply, cost)
            }
            Read::Download { collection, blob, reply } => {
                self.blob_io.download(
                    &mut self.cx,
                    &mut self.tables,
                    (collection, blob),
                    (reply, cost),
                );
            }
            Read::Scrub(scrub) => self.scrubber.push(scrub, cost),
        }
    }

    fn handle_completions(&mut self) {
        while let Some((purpose, done)) = self.cx.io.next_done() {
            self.cx.progress();
            self.doubts_space &= !(purpose.takes_space() && done.result.is_ok());
            let Self { cx, tables, .. } = self;
            match purpose {
                Purpose::Commit => self.handle_commit(done),
                Purpose::GrowJournal(side) => self.journal.handle_growth(cx, side, done),
                Purpose::Load(load) => self.handle_load(load, done),
                Purpose::Checkpoint(op) => self.checkpointer.handle(cx, tables, op, done),
                Purpose::Scrub => self.scrubber.handle(cx, tables, done),
                Purpose::Blob(op) => self.blob_io.handle(cx, op, done),
                Purpose::Unclaimed => {}
            }
        }
    }

    fn handle_commit(&mut self, done: Done) {
        let has_voted = self.writer.vote().is_some();
        let withdrawal =
            self.journal.handle_commit(&mut self.cx, &mut self.pipeline, has_voted, done);
        if let Some(Withdrawal(cause)) = withdrawal {
            let (writer, mut path) = self.write_path();
            writer.withdraw(&mut path, &cause);
            if self.publisher.withdraw(self.pipeline.staged(), &cause) {
                self.checkpointer.move_mark(&mut self.pipeline);
            }
        }
    }

    fn handle_load(&mut self, load: LoadId, done: Done) {
        let result = self.tables.handle_load(load, done);
        if let Err(error) = &result {
            tracing::warn!(shard = self.cx.port.id.0, %error, "cannot load a page");
        }
        self.writer.handle_load(load, &result);
        self.reader.handle_load(&self.cx, load, &result);
        self.compactor.handle_load(&mut self.cx, &mut self.tables, load, &result);
    }

    /// Fails if a batch that the shard has staged can never commit.
    fn check_partners(&mut self) {
        if self.cx.coordinator.is_doomed(self.pipeline.last_batch())
            && let Some(Error::ShardFailed { shard, cause }) = self.cx.coordinator.first_failure()
        {
            self.cx.fail(&format_args!("one of its batches depends on shard {shard}: {cause}"));
        }
    }

    #[inline]
    fn write_path(&mut self) -> (&mut Writer, WritePath<'_>) {
        let Self { writer, cx, tables, pipeline, journal, publisher, .. } = self;
        (writer, WritePath { cx, tables, pipeline, journal, publisher })
    }

    /// Works down the queue until its head has to wait. A checkpoint can begin between any two jobs.
    fn admit(&mut self) {
        loop {
            if self.checkpointer.is_due(&self.pipeline, &self.journal)
                && self.writer.vote().is_none()
                && self.cx.failure().is_none()
            {
                self.checkpointer.mark(&mut self.pipeline, &mut self.tables);
                self.publisher.then(&self.pipeline, Then::CaptureCheckpoint);
                self.cx.progress();
            }
            let (writer, mut path) = self.write_path();
            match writer.admit_next(&mut path) {
                Admitted::Nothing => return,
                Admitted::Write => {}
                Admitted::Barrier(task) => self.start(task),
            }
            self.cx.progress();
        }
    }

    /// Hands on a task that all earlier writes have been staged for.
    fn start(&mut self, task: Task) {
        let Self { publisher, pipeline, .. } = self;
        match task {
            Task::Write(_) => unreachable!("the writer deals with those"),
            Task::CatchUp(reply) => publisher.then(pipeline, Then::Notify(reply)),
            Task::Flush(reply) => publisher.flush(pipeline, reply),
            Task::Observe(observe) => publisher.then(pipeline, Then::Observe(observe)),
            Task::Unhook(collection, queue) => {
                publisher.then(pipeline, Then::Unhook(collection, queue))
            }
            Task::Checkpoint(reply) => self.checkpointer.request(Goal::EndLap, Some(reply)),
            Task::Compact(reply) => self.compactor.request(reply),
        }
    }

    fn publish(&mut self) {
        let Self { cx, pipeline, tables, snapshots, checkpointer, .. } = self;
        self.publisher.publish(&mut Targets { cx, pipeline, tables, snapshots, checkpointer });
    }

    /// The full disk that keeps what is staged from settling, if there is one.
    #[inline]
    fn stall(&self) -> Option<Error> {
        match self.journal.check_stall(&self.cx, &self.pipeline) {
            Err(Stop::Refuse(error)) => Some(error),
            _ => None,
        }
    }

    /// Why nothing can be written just now, if that is so.
    #[inline]
    fn obstacle(&self) -> Option<Error> {
        self.cx.failure().or(self.cx.disk_full()).cloned().or_else(|| self.stall())
    }

    /// Turns away those who would wait for a disk that is full or has failed.
    fn refuse_obstructed(&mut self) {
        let Some(error) = self.obstacle() else { return };
        if let Some(stall) = self.stall() {
            self.publisher.refuse_stalled(&self.cx, &stall);
        }
        self.checkpointer.refuse(&mut self.cx, &error);
        if self.checkpointer.is_writing_back() {
            self.scrubber.refuse(&mut self.cx, &error);
        }
    }

    fn read(&mut self) {
        let Self { cx, tables, snapshots, .. } = self;
        self.reader.serve(&mut ReadPath {
            cx,
            tables,
            snapshots,
            published: self.pipeline.published(),
        });
        if !self.checkpointer.is_writing_back() {
            self.scrubber.advance(cx, tables);
        }
    }

    fn maintain_files(&mut self) {
        self.compactor.advance(
            &mut self.cx,
            &mut self.tables,
            &self.snapshots,
            &mut self.checkpointer,
        );
        if let Some((moves, reply)) = self.compactor.take_moves(false) {
            self.writer.push_own(moves, reply);
            self.cx.progress();
        }
        if self.cx.failure().is_some() || self.checkpointer.is_read_only() {
            return;
        }
        if self.is_drained() && self.checkpointer.is_idle() && !self.checkpointer.has_closed() {
            self.checkpointer.request(Goal::Close, None);
            self.cx.retry_disk();
            self.cx.progress();
        }
        let Self { cx, pipeline, journal, tables, checkpointer, .. } = self;
        if cx.disk_full().is_none() {
            journal.grow(cx, pipeline.tail());
            checkpointer.write_back(cx, (pipeline, journal), tables, !self.scrubber.is_busy());
            checkpointer.advance(cx, (pipeline, journal), tables);
        }
    }

    fn maintain_memory(&mut self) {
        if self.tables.pack_frames() {
            self.cx.progress();
        }
        if self.cx.has_progressed() {
            self.charge_buffers();
            self.upkeep.note_work(self.cx.now(), self.heap_bytes());
        }
        let Some(interval) = self.upkeep.poll(self.cx.now()) else { return };
        if interval == Interval::Quiet {
            self.writer.release_spares();
            self.pipeline.release_spares();
            self.publisher.release_spares();
            self.reader.release_spares();
        }
        let is_oversized = Side::BOTH.into_iter().any(|side| self.journal.is_oversized(side));
        self.compactor.review(&mut self.cx, &mut self.tables, is_oversized);
        self.tables.count_bookkeeping();
        self.tables.allow_packing();
        self.charge_buffers();
        self.upkeep.release_freed_heap(interval, self.heap_bytes());
    }

    fn charge_buffers(&mut self) {
        let bytes = self.cx.io.pooled_bytes()
            + self.cx.port.used(Lane::Write)
            + self.writer.bytes()
            + self.pipeline.bytes()
            + self.publisher.bytes()
            + self.tables.overhead_bytes()
            + self.checkpointer.bytes();
        self.cx.budget.charge_buffers(bytes, self.tables.cache().idle_bytes());
    }

    /// All of its memory that is not in the arena.
    fn heap_bytes(&self) -> usize {
        self.cx.budget.account().total_bytes().saturating_sub(self.tables.cache().arena_bytes())
    }

    /// Tells callers whether a write can be acknowledged before the shard has seen it.
    fn report_status(&mut self) {
        let Self { cx, pipeline, journal, .. } = self;
        self.doubts_space =
            cx.disk_full().is_some() || (self.doubts_space && !self.writer.is_empty());
        cx.port.set_status(if cx.failure().is_some() {
            WriteStatus::Failed
        } else if self.doubts_space || journal.check_stall(cx, pipeline).is_err() {
            WriteStatus::DiskFull
        } else if !cx.budget.has_index_room(pipeline.index_bytes() + cx.limits.allowance_bytes) {
            WriteStatus::IndexFull
        } else {
            WriteStatus::Clear
        });
    }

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
        if self.cx.failure().is_some() {
            return None;
        }
        let is_held_up =
            !self.writer.is_empty() || !self.checkpointer.is_idle() || self.journal.is_stalled();
        let retry = self.cx.disk_retry_at().filter(|_| is_held_up);
        let sync = Journal::sync_deadline(&self.cx, &self.pipeline);
        [retry, sync, self.upkeep.due_at()].into_iter().flatten().min()
    }

    /// Whether the engine is closing, and every write that it accepted has been dealt with.
    fn is_drained(&self) -> bool {
        self.cx.port.is_closing()
            && self.cx.port.used(Lane::Write) == 0
            && self.writer.has_finished(self.cx.port.queued_end())
            && self.publisher.is_idle()
            && (self.pipeline.is_empty() || self.cx.failure().is_some())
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

    pub(super) fn spin_limit(&self) -> std::time::Duration {
        self.cx.limits.spin
    }

    pub(super) fn usual_answers(&self) -> f32 {
        self.publisher.usual_answers()
    }

    /// The vote for a cross-shard batch that the head of the queue has cast, if it has.
    pub(super) fn vote(&self) -> Option<&Participant> {
        self.writer.vote()
    }

    /// What it might be waiting for, to explain a hang.
    #[cfg(test)]
    pub fn describe(&self) -> String {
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
