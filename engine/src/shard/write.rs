//! Takes one write request from the head of the line into the pipeline.

use super::load::{LoadId, Waiter};
use super::pipeline::{Step, Then};
use super::plan::Plan;
use super::withdraw::Seen;
use super::{Shard, Stop};
use crate::config::Durability;
use crate::error::{Error, Result};
use crate::format::journal::MARKER_WORDS;
use crate::ids::{BatchId, ChangeNo};
use crate::link::coordinator::Decision;
use crate::link::ops::{OpCursor, Ops};
use crate::link::reply::Reply;
use crate::link::request::{Outcome, Retained, WriteMode};
use crate::link::write_buffer::Ticket;

const TEND_RING_OPS: usize = 32;

pub enum Origin {
    Caller {
        reply: Reply<Outcome>,
        retained: Option<Box<Retained>>,
        cost: usize,
    },
    /// They were acknowledged when they were queued, and so can be neither refused nor passed.
    WriteBuffer {
        end: Ticket,
    },
}

/// How far a job has got through the line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Waiting,
    /// It has been at the head, and only it may be staged until it ends or stands aside.
    Begun,
    /// It has stood [aside](super::aside), and its keys are kept for it until it ends.
    StoodAside,
}

pub struct WriteJob {
    pub ops: Ops,
    pub mode: WriteMode,
    origin: Origin,
    pub progress: Progress,
    /// The first op that is not yet staged or, in an atomic request, planned.
    pub cursor: OpCursor,
    /// The first op whose slot has not been asked for.
    pub ahead: OpCursor,
    /// What is kept only while the job is held up, or is atomic.
    pub held: Option<Box<Held>>,
    withdrawals_seen: Seen,
}

#[derive(Default)]
pub struct Held {
    plans: Vec<Plan>,
    words_max: usize,
    /// The load that it needs, while it holds the line.
    pub awaited: Option<LoadId>,
    /// Why that load failed.
    pub refusal: Option<Error>,
}

impl WriteJob {
    pub fn new(ops: Ops, mode: WriteMode, origin: Origin) -> Self {
        let (cursor, ahead, held, withdrawals_seen) = Default::default();
        let progress = Progress::Waiting;
        Self { ops, mode, origin, progress, cursor, ahead, held, withdrawals_seen }
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.origin, Origin::WriteBuffer { .. })
    }

    fn has_headroom(&self) -> bool {
        matches!(&self.origin, Origin::Caller { retained: Some(it), .. } if it.has_headroom)
    }

    /// Whether it has promised other shards to go through.
    pub fn has_voted(&self) -> bool {
        matches!(&self.mode, WriteMode::CrossShard(part) if part.has_voted())
    }

    /// Whether writes to other keys may pass it while it waits for the disk. A batch keeps its place,
    /// because its plans hold only while nothing else is staged.
    fn can_stand_aside(&self) -> bool {
        match self.mode {
            WriteMode::Each | WriteMode::Swap => true,
            WriteMode::Atomic => self.ops.count() <= 2,
            WriteMode::InOrder | WriteMode::CrossShard(_) => false,
        }
    }
}

impl Shard {
    /// Returns the job if it has to keep its place at the head of the line.
    pub(super) fn attempt_write(&mut self, mut job: WriteJob) -> Option<WriteJob> {
        if !self.line.begin(&mut job) {
            return Some(job);
        }
        let progress = match self.check_obstacles(&mut job) {
            Err(stop) if !job.has_voted() => Err(stop),
            _ if matches!(job.mode, WriteMode::Each | WriteMode::InOrder) => {
                self.write_each(&mut job).map(|()| self.step_here(Outcome::Applied(None)))
            }
            _ => self.write_atomically(&mut job),
        };
        match progress {
            Ok(staged) => self.finish_write(job, Ok(staged)),
            Err(Stop::Wait) => return Some(job),
            Err(Stop::Load(load)) if job.can_stand_aside() => {
                self.abandon_plans(&mut job);
                self.line.stand_aside(&mut job);
                self.loads.park(load, Waiter::Write(job));
            }
            Err(Stop::Load(load)) => {
                job.held.get_or_insert_default().awaited = Some(load);
                return Some(job);
            }
            Err(Stop::Refuse(error)) if !job.is_queued() => self.finish_write(job, Err(error)),
            Err(Stop::Refuse(error @ Error::DiskFull { .. })) if !self.port.is_closing() => {
                self.refuse_line(&error);
                return Some(job);
            }
            Err(Stop::Refuse(error)) => {
                // There is nobody to tell, and skipping it would leave a hole in the history. It
                // stays in the write buffer, where reads still find it.
                self.fail(&error);
                self.line.has_stranded_writes = true;
            }
        }
        None
    }

    /// Stops a job for what has happened since its last turn.
    #[inline]
    fn check_obstacles(&self, job: &mut WriteJob) -> Result<(), Stop> {
        let refusal = job.held.as_mut().and_then(|held| held.refusal.take());
        let withdrawal = self.pipeline.withdrawals.since(&mut job.withdrawals_seen);
        // What it has staged or planned so far may be gone, or rest on what is.
        let withdrawal = withdrawal.filter(|_| job.cursor.passed > 0);
        match refusal.or_else(|| self.port.failure().or(withdrawal).cloned()) {
            Some(error) => Err(Stop::Refuse(error)),
            None => self.check_stall(),
        }
    }

    fn write_each(&mut self, job: &mut WriteJob) -> Result<(), Stop> {
        let (ops, is_queued) = (&job.ops, job.is_queued());
        while let Some((op, next)) = ops.at(job.cursor) {
            self.look_ahead(ops, job.cursor, &mut job.ahead);
            self.tend_ring(next.passed);
            self.await_clean_pages()?;
            if let Some(plan) = self.plan(&op, !is_queued)? {
                if let Err(stop) = self.reserve(plan.words_max, false) {
                    self.abandon(plan);
                    return Err(stop);
                }
                self.stage(&op, &plan);
                self.close_if_singly();
            }
            job.cursor = next;
            self.active = true;
        }
        Ok(())
    }

    fn write_atomically(&mut self, job: &mut WriteJob) -> Result<Staged, Stop> {
        let pages_max = self.limits.batch_pages_max(job.has_headroom());
        let WriteJob { ops, mode, .. } = job;
        if matches!(mode, WriteMode::CrossShard(part) if matches!(part.decision(), Some(Decision::Abandoned)))
        {
            return Ok(self.step_here(Outcome::Abandoned));
        }
        let held = job.held.get_or_insert_default();
        if held.plans.is_empty() {
            self.await_clean_pages()?;
            held.plans.reserve_exact(ops.count());
        }
        while let Some((op, next)) = ops.at(job.cursor) {
            self.look_ahead(ops, job.cursor, &mut job.ahead);
            self.tend_ring(next.passed);
            if self.cache.pages() > pages_max {
                return Err(Stop::Refuse(Error::OutOfMemory(
                    "the pages that this batch changes are more than twice the memory budget; \
                     split it, or raise Config::memory_budget"
                        .into(),
                )));
            }
            let Some(plan) = self.plan(&op, true)? else {
                return Ok(self.step_here(Outcome::Unmet(job.cursor.passed)));
            };
            held.words_max += plan.words_max;
            held.plans.push(plan);
            job.cursor = next;
        }

        let mut marker = None;
        if let WriteMode::CrossShard(part) = mode {
            if !part.has_voted() {
                self.reserve(held.words_max + MARKER_WORDS, true)?;
                self.check_room_to_vote(held.words_max)?;
                part.vote().map_err(Stop::Refuse)?;
            }
            match part.decision().ok_or(Stop::Wait)? {
                Decision::Agreed(agreed) => marker = agreed,
                Decision::Abandoned => return Ok(self.step_here(Outcome::Abandoned)),
            }
        } else {
            self.reserve(held.words_max, false)?;
        }

        let (first, mut previous) = (self.pipeline.staged, None);
        if let Some(marker) = marker {
            self.pipeline.stage_marker(self.now, marker);
        }
        for (op, plan) in ops.iter().zip(held.plans.drain(..)) {
            if matches!(mode, WriteMode::Swap) {
                previous = self.previous(&op, &plan);
            }
            self.stage(&op, &plan);
        }
        self.taps.note_atomic(&mut self.pipeline, first);
        self.close_if_singly();
        Ok(Staged {
            first,
            batch: marker.map(|marker| marker.id),
            outcome: Outcome::Applied(previous),
        })
    }

    /// A linked sync starts only when this thread next enters the ring, so it must not stay away
    /// for the whole of a long request.
    #[inline]
    fn tend_ring(&mut self, ops_done: usize) {
        if ops_done.is_multiple_of(TEND_RING_OPS) {
            self.poll();
        }
    }

    #[inline]
    fn close_if_singly(&mut self) {
        if self.limits.durability == Durability::SyncEach {
            self.pipeline.close();
        }
    }

    /// An outcome with no changes that have to appear together.
    fn step_here(&self, outcome: Outcome) -> Staged {
        Staged { first: self.pipeline.staged, batch: None, outcome }
    }

    fn abandon_plans(&mut self, job: &mut WriteJob) {
        if let Some(held) = job.held.take().filter(|held| !held.plans.is_empty()) {
            held.plans.into_iter().for_each(|plan| self.abandon(plan));
            job.cursor = OpCursor::default();
        }
    }

    /// Even a write that changed nothing is answered only when all before it is published: its
    /// outcome may rest on a staged value that a crash could still take back.
    pub(super) fn finish_write(&mut self, mut job: WriteJob, result: Result<Staged>) {
        self.abandon_plans(&mut job);
        self.line.end(&job);
        let (reply, retained) = match job.origin {
            Origin::WriteBuffer { end } => return self.pipeline.then(Then::Dequeue(end)),
            Origin::Caller { reply, retained, cost } => {
                self.line.finished_bytes += cost;
                (reply, retained)
            }
        };
        if let (Err(error @ Error::DiskFull { .. }), 0) = (&result, job.cursor.passed) {
            // This rests on nothing, and what is before it may be waiting for space.
            drop(retained);
            return reply.send(Err(error.clone()));
        }
        let end = self.pipeline.staged;
        let (first, batch) = result.as_ref().map_or((end, None), |done| (done.first, done.batch));
        let then = Then::Answer { reply, result: result.map(|done| done.outcome), retained };
        self.pipeline.steps.push_back(Step { changes: first..end, batch, then });
    }
}

/// A request that has been dealt with.
pub struct Staged {
    /// From here to the end of the pipeline, its changes are all or nothing.
    first: ChangeNo,
    batch: Option<BatchId>,
    outcome: Outcome,
}
