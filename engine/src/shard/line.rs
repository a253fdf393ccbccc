//! The line of requests that have an order: writes, and whatever must see the writes before it.
//!
//! They take effect in that order. The one exception cannot be seen: a write that waits for the disk
//! may be passed by writes to other keys.

use std::collections::VecDeque;
use std::ops::Range;

use super::Shard;
use super::ahead::{BURST_OPS, Burst};
use super::aside::Aside;
use super::load::LoadId;
use super::pipeline::Then;
use super::write::{Origin, Progress, WriteJob};
use crate::error::{Error, Result};
use crate::link::coordinator::Participant;
use crate::link::ops::Ops;
use crate::link::request::{Task, WriteMode, WriteRequest};
use crate::link::write_buffer::Ticket;

/// How much of the write buffer is copied out at a time.
const QUEUED_JOB_BYTES: usize = 16 << 10;

enum Item {
    Write(WriteJob),
    /// Writes that are still in the write buffer.
    Queued(Range<Ticket>),
    /// Never a `Task::Write`.
    Other(Task),
}

#[derive(Default)]
pub struct Line {
    items: VecDeque<Item>,
    aside: Aside,
    /// The end of the queued writes that have entered the line.
    queued_end: Ticket,
    /// The shard has failed with acknowledged writes still in the write buffer.
    pub has_stranded_writes: bool,
    /// What has left the line since the last publish, for the write lane.
    pub finished_bytes: usize,
}

impl Line {
    #[inline]
    pub fn push(&mut self, task: Task) {
        let cost = task.cost();
        self.items.push_back(match task {
            Task::Write(WriteRequest { ops, mode, retained, reply }) => {
                Item::Write(WriteJob::new(ops, mode, Origin::Caller { reply, retained, cost }))
            }
            other => Item::Other(other),
        });
    }

    /// Adds the queued writes up to `end`, and says whether any were new.
    #[inline]
    pub fn push_queued(&mut self, end: Ticket) -> bool {
        if end <= self.queued_end {
            return false;
        }
        let start = std::mem::replace(&mut self.queued_end, end);
        match self.items.back_mut() {
            Some(Item::Queued(tickets)) => tickets.end = end,
            _ => self.items.push_back(Item::Queued(start..end)),
        }
        true
    }

    pub fn has_finished(&self, queued_end: Ticket) -> bool {
        self.is_empty() && self.queued_end == queued_end
    }

    /// Whether its head is a write that a caller has yet to finish queueing.
    pub fn awaits_intake(&self) -> bool {
        matches!(self.items.front(), Some(Item::Queued(_)))
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The head's stake in a batch, if it has voted. It has then been promised room in the journal
    /// as that now is.
    pub fn voted(&self) -> Option<&Participant> {
        let Some(Item::Write(job)) = self.items.front() else { return None };
        let WriteMode::CrossShard(part) = &job.mode else { return None };
        part.has_voted().then_some(part)
    }

    /// Lets the job at the head start, unless it has to wait for an earlier write to one of its keys.
    #[inline]
    pub fn begin(&self, job: &mut WriteJob) -> bool {
        if job.progress == Progress::Waiting && !self.aside.shares_a_key_with(&job.ops) {
            job.progress = Progress::Begun;
        }
        job.progress != Progress::Waiting
    }

    pub fn stand_aside(&mut self, job: &mut WriteJob) {
        if std::mem::replace(&mut job.progress, Progress::StoodAside) == Progress::Begun {
            self.aside.add(&job.ops);
        }
    }

    #[inline]
    pub fn end(&mut self, job: &WriteJob) {
        if job.progress == Progress::StoodAside {
            self.aside.remove(&job.ops);
        }
    }

    /// Takes back a job that stood aside. It goes ahead of all that may be waiting for it, but not
    /// of a head that has begun, which may hold plans.
    pub fn resume(&mut self, mut job: WriteJob, loaded: &Result<()>) {
        if let Err(error) = loaded {
            job.held.get_or_insert_default().refusal = Some(error.clone());
        }
        let has_begun = matches!(self.items.front(), Some(Item::Write(head)) if head.progress != Progress::Waiting);
        self.items.insert(usize::from(has_begun), Item::Write(job));
    }

    pub fn handle_load(&mut self, load: LoadId, loaded: &Result<()>) {
        if let Some(Item::Write(WriteJob { held: Some(held), .. })) = self.items.front_mut()
            && held.awaited.take_if(|awaited| *awaited == load).is_some()
        {
            held.refusal = loaded.clone().err();
        }
    }
}

impl Shard {
    /// Works down the line until its head has to wait.
    pub(super) fn admit(&mut self) {
        loop {
            self.consider_checkpoint();
            self.prefetch_line();
            let held = match self.line.items.pop_front() {
                None => return,
                Some(Item::Write(job)) => self.attempt_write(job).map(Item::Write),
                Some(Item::Queued(tickets)) => self.take_queued(tickets).map(Item::Queued),
                Some(Item::Other(task)) => self.attempt_task(task).map(Item::Other),
            };
            if let Some(item) = held {
                return self.line.items.push_front(item);
            }
            self.active = true;
        }
    }

    /// Puts the first of the queued writes at the head of the line as a job, and the rest behind
    /// it. Returns them all if the first is not ready.
    fn take_queued(&mut self, tickets: Range<Ticket>) -> Option<Range<Ticket>> {
        let write_buffer = self.port.write_buffer.as_ref().expect("it gave out the tickets");
        let (mut ops, mut end) = (Ops::default(), tickets.start);
        while end < tickets.end
            && ops.size_bytes() < QUEUED_JOB_BYTES
            && let Some(next) = write_buffer.read(end, |op| ops.push(op))
        {
            end = next;
        }
        if end == tickets.start {
            return Some(tickets);
        }
        if end < tickets.end {
            self.line.items.push_front(Item::Queued(end..tickets.end));
        }
        let job = WriteJob::new(ops, WriteMode::InOrder, Origin::WriteBuffer { end });
        self.line.items.push_front(Item::Write(job));
        None
    }

    /// Overlaps the misses of many small writes, as `look_ahead` does within a large one.
    #[inline]
    fn prefetch_line(&mut self) {
        let is_cold = |item: &Item| matches!(item, Item::Write(job) if job.ahead.passed == 0);
        if self.line.items.len() < 2 || !is_cold(&self.line.items[0]) {
            return;
        }
        let mut burst = Burst::new();
        for item in self.line.items.iter_mut().take(BURST_OPS / 2) {
            if let Item::Write(WriteJob { ops, ahead, .. }) = item {
                burst.extend(std::iter::from_fn(|| ops.skim(ahead)).take(2));
            }
        }
        self.prefetch(&burst);
    }

    fn attempt_task(&mut self, task: Task) -> Option<Task> {
        if !self.line.aside.is_empty() {
            return Some(task);
        }
        let cost = task.cost();
        match task {
            Task::Write(_) => unreachable!("writes enter the line as jobs"),
            // A scan or a snapshot would lack those writes, and not know it.
            Task::CatchUp(_) | Task::Observe(_) if self.line.has_stranded_writes => {
                task.refuse(self.obstacle().expect("it has failed"));
            }
            Task::CatchUp(reply) => self.pipeline.then(Then::Notify(reply)),
            Task::Flush(reply) => {
                self.pipeline.hurry(self.pipeline.staged);
                self.flushes.push_back((self.pipeline.staged, reply));
            }
            Task::Checkpoint { trim, reply } => self.request_checkpoint(trim, reply),
            Task::Observe(observe) => self.pipeline.then(Then::Observe(observe)),
            Task::Unhook(collection, queue) => self.pipeline.then(Then::Unhook(collection, queue)),
        }
        self.line.finished_bytes += cost;
        None
    }

    /// Turns away all that can be, while the head of the line waits for disk space.
    pub(super) fn refuse_line(&mut self, error: &Error) {
        for item in std::mem::take(&mut self.line.items) {
            match item {
                Item::Write(job) if !job.is_queued() => self.finish_write(job, Err(error.clone())),
                Item::Write(_) | Item::Queued(_) | Item::Other(Task::Unhook(..)) => {
                    self.line.items.push_back(item)
                }
                Item::Other(task) => {
                    self.line.finished_bytes += task.cost();
                    task.refuse(error.clone());
                }
            }
        }
    }
}
