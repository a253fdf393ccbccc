//! Gives the head of the queue its turn, and decides what becomes of a job that cannot finish.

use std::time::{Duration, Instant};

use super::job::{Origin, WriteJob};
use super::parked::Parked;
use super::plan::WritePath;
use super::queue::{Queued, TaskQueue};
use super::stage::Staged;
use crate::config::Durability;
use crate::error::{Error, Result};
use crate::link::bundle::{BundlePart, Openness};
use crate::link::coordinator::Participant;
use crate::link::ops::Ops;
use crate::link::reply::Reply;
use crate::link::request::{Outcome, Recipient, Task, WriteMode, WriteRequest};
use crate::link::write_buffer::Ticket;
use crate::shard::io::LoadId;
use crate::shard::publish::{Action, Then};
use crate::shard::stop::Stop;

/// How long a bundle waits for more of its caller's transactions. That caller's closure may be slow.
const FILL_MAX: Duration = Duration::from_millis(4);

/// What came of a turn.
pub enum Admitted {
    /// The queue is empty, or its head has to wait.
    Nothing,
    /// The queue has moved on.
    Write,
    /// All the writes before this task have been staged, and none after it. It is never a write.
    Task(Task),
}

#[derive(Default)]
pub struct Writer {
    queue: TaskQueue,
    parked: Parked,
    fills_until: Option<Instant>,
    /// The shard has failed with acknowledged writes still in the write buffer.
    has_stranded_writes: bool,
    /// How many times groups have been withdrawn, and why they last were.
    withdrawals: u32,
    withdrawal_cause: Option<Error>,
}

impl Writer {
    #[inline]
    pub fn push(&mut self, task: Task) {
        let cost = task.cost();
        self.queue.push_back(match task {
            Task::Write(WriteRequest { ops, mode, retained, reply }) => {
                Queued::Write(WriteJob::new(ops, mode, Origin::Request { reply, retained, cost }))
            }
            other => Queued::Task(other),
        });
    }

    /// Queues writes of the shard's own, which nothing may pass.
    pub fn push_own(&mut self, ops: Ops, reply: Reply<Outcome>) {
        let origin = Origin::Request { reply: Recipient::Caller(reply), retained: None, cost: 0 };
        self.queue.push_back(Queued::Write(WriteJob::new(ops, WriteMode::InOrder, origin)));
    }

    /// The end of the write buffer's writes that have been queued.
    #[inline]
    pub fn buffered_end(&self) -> Ticket {
        self.queue.buffered_end()
    }

    /// Queues those from there up to `end`.
    #[inline]
    pub fn push_buffered(&mut self, end: Ticket) {
        self.queue.push_buffered(end);
    }

    /// Whether nothing is queued. There may still be parked writes.
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether it has dealt with all that it was given, and with the write buffer up to `end`.
    pub fn has_finished(&self, end: Ticket) -> bool {
        self.is_empty() && self.parked.is_empty() && self.buffered_end() == end
    }

    /// Whether the head is a write that its caller has yet to finish buffering.
    pub fn awaits_write_buffer(&self) -> bool {
        matches!(self.queue.front(), Some(Queued::Buffered(_)))
    }

    /// The head's part in a cross-shard batch, if it has voted. The journal has then set room aside
    /// for it in the present lap, so no new lap may start.
    #[inline]
    pub fn vote(&self) -> Option<&Participant> {
        let Some(Queued::Write(job)) = self.queue.front() else { return None };
        job.vote()
    }

    /// Gives the head of the queue one turn.
    #[inline]
    pub fn admit_next(&mut self, path: &mut WritePath<'_>) -> Admitted {
        if let Some(burst) = self.queue.next_burst() {
            path.prefetch(&burst);
        }
        let has_moved_on = match self.queue.pop_front() {
            None => false,
            Some(Queued::Write(job)) => self
                .attempt(path, job)
                .map(|job| self.queue.push_front(Queued::Write(job)))
                .is_none(),
            Some(Queued::Buffered(tickets)) => {
                let buffer = path.cx.port.write_buffer.as_ref().expect("it gave out the tickets");
                self.queue.unpack(buffer, tickets)
            }
            Some(Queued::Task(task)) => return self.pass_task(path, task),
        };
        if has_moved_on { Admitted::Write } else { Admitted::Nothing }
    }

    fn pass_task(&mut self, path: &mut WritePath<'_>, mut task: Task) -> Admitted {
        let is_ready = self.parked.is_empty()
            && if let Task::Observe(observe) = &mut task { path.fix_time(observe) } else { true };
        if !is_ready {
            self.queue.push_front(Queued::Task(task));
            return Admitted::Nothing;
        }
        path.cx.finish_request(task.cost());
        if self.has_stranded_writes && matches!(task, Task::CatchUp(_) | Task::Observe(_)) {
            // A scan or a snapshot would lack those writes, and not know it.
            task.refuse(path.cx.failure().expect("that is why they are stranded").clone());
            return Admitted::Write;
        }
        Admitted::Task(task)
    }

    /// Returns the job if it has to keep its place at the head.
    fn attempt(&mut self, path: &mut WritePath<'_>, mut job: WriteJob) -> Option<WriteJob> {
        if job.bundle().is_some_and(|part| self.lets_fill(path, part)) {
            return Some(job);
        }
        job.seal();
        if !self.parked.let_begin(&mut job) {
            return Some(job);
        }
        let progress = match self.check_obstacles(path, &mut job) {
            Err(stop) if job.vote().is_none() => Err(stop),
            _ => path.stage_job(&mut job),
        };
        match progress {
            Ok(staged) => self.finish(path, job, Ok(staged)),
            Err(Stop::Wait) => return Some(job),
            Err(Stop::Load(load)) if job.can_park() => {
                path.abandon_plans(&mut job);
                job.time = None;
                self.parked.park(load, job);
            }
            Err(Stop::Load(load)) => {
                job.held.get_or_insert_default().awaited = Some(load);
                return Some(job);
            }
            Err(Stop::Refuse(error)) if !job.is_acknowledged() => {
                self.finish(path, job, Err(error))
            }
            Err(Stop::Refuse(error @ Error::DiskFull { .. })) if !path.cx.port.is_closing() => {
                self.refuse_queued(path, &error);
                return Some(job);
            }
            Err(Stop::Refuse(error)) => {
                // There is nobody to tell, and skipping it would leave a hole in the history. It
                // stays in the write buffer, where reads still find it.
                path.cx.fail(&error);
                self.has_stranded_writes = true;
            }
        }
        None
    }

    /// Whether to leave the bundle at the head open: nothing is behind it, and it could not be synced
    /// yet anyway, or its caller is still adding to it.
    fn lets_fill(&mut self, path: &WritePath<'_>, part: &BundlePart) -> bool {
        let (now, fills_until) = (path.cx.now(), self.fills_until.take());
        match part.openness() {
            _ if !self.queue.is_empty() => false,
            Openness::Sealed => false,
            Openness::Open => awaits_syncs(path),
            Openness::ExpectsMore => {
                self.fills_until =
                    Some(fills_until.unwrap_or(now + FILL_MAX)).filter(|&end| end > now);
                self.fills_until.is_some()
            }
        }
    }

    /// When the head of the queue stops waiting for more transactions.
    pub fn fills_until(&self) -> Option<Instant> {
        self.fills_until.filter(|_| !self.is_empty())
    }

    /// Stops a job for what has happened since its last turn.
    #[inline]
    fn check_obstacles(&self, path: &WritePath<'_>, job: &mut WriteJob) -> Result<(), Stop> {
        let refusal = job.held.as_mut().and_then(|held| held.refusal.take());
        let has_missed_one =
            std::mem::replace(&mut job.withdrawals_seen, self.withdrawals) != self.withdrawals;
        // What it has staged or planned so far may have been withdrawn, or rest on what has.
        let withdrawal =
            self.withdrawal_cause.as_ref().filter(|_| has_missed_one && job.cursor.passed > 0);
        match refusal.or_else(|| path.cx.failure().or(withdrawal).cloned()) {
            Some(error) => Err(Stop::Refuse(error)),
            None => path.journal.check_stall(path.cx, path.pipeline),
        }
    }

    /// Even a write that changed nothing is answered only when all before it is published: its
    /// outcome may rest on a staged value that a crash could still take back.
    fn finish(&mut self, path: &mut WritePath<'_>, mut job: WriteJob, result: Result<Staged>) {
        path.abandon_plans(&mut job);
        self.parked.release(&job);
        job.seal();
        if let Some(part) = job.bundle()
            && !matches!(result, Ok(Staged { outcome: Outcome::Applied(_), .. }))
        {
            part.reject();
        }
        let (reply, retained) = match job.origin {
            Origin::WriteBuffer { end } => {
                return path.publisher.then(path.pipeline, Then::ReleaseBuffer(end));
            }
            Origin::Request { reply, retained, cost } => {
                path.cx.finish_request(cost);
                (reply, retained)
            }
        };
        if let (Err(error @ Error::DiskFull { .. }), 0) = (&result, job.cursor.passed) {
            // This rests on nothing, and what is before it may be waiting for space.
            drop(retained);
            return reply.send(Err(error.clone()));
        }
        let end = path.pipeline.staged();
        let (first, batch) = result.as_ref().map_or((end, None), |done| (done.first, done.batch));
        let then = Then::Answer { reply, result: result.map(|done| done.outcome), retained };
        path.publisher.push(Action { changes: first..end, batch, then });
    }

    /// Turns away all that can be, while acknowledged writes wait for disk space ahead of it.
    #[cold]
    fn refuse_queued(&mut self, path: &mut WritePath<'_>, error: &Error) {
        self.fills_until = None;
        for item in self.queue.take_all() {
            match item {
                Queued::Write(job) if !job.is_acknowledged() => {
                    self.finish(path, job, Err(error.clone()));
                }
                Queued::Task(task) if !matches!(task, Task::Unhook(..)) => {
                    path.cx.finish_request(task.cost());
                    task.refuse(error.clone());
                }
                kept => self.queue.push_back(kept),
            }
        }
    }

    /// Gives their next turn to the jobs that were waiting for a load.
    pub fn handle_load(&mut self, load: LoadId, result: &Result<()>) {
        if let Some(Queued::Write(WriteJob { held: Some(held), .. })) = self.queue.front_mut()
            && held.awaited.take_if(|awaited| *awaited == load).is_some()
        {
            held.refusal = result.clone().err();
        }
        for mut job in self.parked.wake(load) {
            if let Err(error) = result {
                job.held.get_or_insert_default().refusal = Some(error.clone());
            }
            self.queue.resume(job);
        }
    }

    /// Takes back all that is staged and not durable. None of it has been published, so only the
    /// shard has seen it. A job that may rest on any of it is refused at its next turn; one that
    /// writes its ops one by one keeps those that are durable.
    #[cold]
    pub fn withdraw(&mut self, path: &mut WritePath<'_>, cause: &Error) {
        self.withdrawals = self.withdrawals.wrapping_add(1);
        self.withdrawal_cause = Some(cause.clone());
        // The head may have pinned slots that are about to be free, whose pages can then be dropped.
        if let Some(Queued::Write(job)) = self.queue.front_mut()
            && job.held.as_ref().is_some_and(|held| !held.plans.is_empty())
        {
            path.abandon_plans(job);
            job.held.get_or_insert_default().refusal = Some(cause.clone());
        }
        path.pipeline.withdraw().for_each(|change| path.unstage(&change));
    }

    pub fn bytes(&self) -> usize {
        self.queue.bytes()
    }

    /// Frees what it keeps only for later writes.
    pub fn release_spares(&mut self) {
        self.queue.release_spares();
        self.parked.release_spares();
    }
}

/// Whether a sync is under way that a new write would have to wait for: the shard's own, or another
/// shard's for a batch that they share. Waiting for both lets the shards start the next one together.
fn awaits_syncs(path: &WritePath<'_>) -> bool {
    let awaits_others = path.pipeline.last_batch() > path.cx.coordinator.committed()
        && path.cx.failure().is_none()
        && path.journal.check_stall(path.cx, path.pipeline).is_ok();
    path.cx.limits.durability == Durability::Sync && (path.journal.is_committing() || awaits_others)
}
