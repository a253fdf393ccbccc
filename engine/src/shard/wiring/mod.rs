//! Wires the components together: owns them, and gives each its turn. Rules that span several
//! components are here too, such as when a shard is drained, and what it tells callers of its health.
//!
//! [`Shard::step`] does all that can be done at once. It is told the time and reaches the disk only
//! through its ring, so the same code runs on a pinned thread and in the simulation.

mod route;
mod turn;

use std::time::Instant;

pub use self::turn::Turn;
use super::blob_io::BlobIo;
use super::checkpoint::{Checkpointer, Goal, lap_bytes};
use super::compaction::{Compactor, Occasion};
use super::context::Context;
use super::journal::Journal;
use super::pipeline::Pipeline;
use super::publish::{Publisher, Targets, Then};
use super::read::{ReadPath, Reader, Scrubber};
use super::snapshots::Snapshots;
use super::stop::Stop;
use super::sweeper::Sweeper;
use super::tables::Tables;
use super::upkeep::{Interval, Upkeep};
use super::write::{Admitted, WritePath, Writer};
use crate::error::{Error, Result};
use crate::ids::{BatchId, HashSeed, Side};
use crate::link::port::{Inbox, Lane, WriteStatus};
use crate::link::priority::TermTimer;
use crate::link::request::Task;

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
    sweeper: Sweeper,
    blob_io: BlobIo,
    snapshots: Snapshots,
    reader: Reader,
    scrubber: Scrubber,
    upkeep: Upkeep,
    /// The term of a transaction's priority, and when it ends.
    term: Option<(TermTimer, Instant)>,
    /// The disk was full at the last attempt to get space, even if another is under way.
    doubts_space: bool,
}

impl Shard {
    /// Takes the checkpoint that ends recovery, with the clock stopped.
    pub(super) fn open(recovered: Recovered) -> Result<Self> {
        let Recovered { cx, inbox, tables, pipeline, journal, checkpointer, last_batch, seed } =
            recovered;
        let (writer, blob_io, snapshots, reader, scrubber, upkeep) = Default::default();
        let publisher = Publisher::new(&cx, last_batch);
        let mut shard = Self {
            cx,
            inbox,
            writer,
            pipeline,
            journal,
            publisher,
            tables,
            checkpointer,
            compactor: Compactor::new(seed),
            sweeper: Sweeper::new(seed),
            blob_io,
            snapshots,
            reader,
            scrubber,
            upkeep,
            term: None,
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

    /// Returns whether to step again at once. The components take their turns in the order in which
    /// a write meets them, so that it gets as far as it can in one step. Background work comes last.
    pub fn step(&mut self, now: Instant) -> bool {
        self.cx.begin_step(now);
        self.term.take_if(|(_, end)| *end <= now);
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
        self.sweep();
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
                Admitted::Task(task) => self.start(task),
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

    /// Removes what callers can no longer see: entries that have expired, or have been cleared.
    fn sweep(&mut self) {
        if let Some((deletes, reply)) =
            self.sweeper.advance(&mut self.cx, &mut self.tables, &self.snapshots)
        {
            self.compactor.note_change(deletes.size_bytes());
            self.writer.push_own(deletes, reply);
            self.cx.retry_disk();
            self.cx.progress();
        }
        if self.snapshots.take_let_go() && self.tables.free_retired() {
            self.compactor.note_change(0);
            self.cx.progress();
        }
    }

    fn maintain_files(&mut self) {
        self.compactor.advance(
            &mut self.cx,
            &mut self.tables,
            &self.snapshots,
            &mut self.checkpointer,
        );
        self.queue_moves(Occasion::Background);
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

    /// Whether the engine is closing, and every write that it accepted has been dealt with.
    fn is_drained(&self) -> bool {
        self.cx.port.is_closing()
            && self.cx.port.used(Lane::Write) == 0
            && self.writer.has_finished(self.cx.port.buffered_end())
            && self.publisher.is_idle()
            && (self.pipeline.is_empty() || self.cx.failure().is_some())
    }
}
