//! The line of requests that have an order: writes, and whatever must see the writes before it.

use std::collections::VecDeque;

use super::Shard;
use super::ahead::{BURST_OPS, Burst};
use super::load::LoadId;
use super::pipeline::Then;
use super::write::WriteJob;
use crate::error::{Error, Result};
use crate::format::slot::Stored;
use crate::ids::KeyHash;
use crate::link::joint::{Decision, Part};
use crate::link::ops::{Op, Verb};
use crate::link::request::{Manner, REQUEST_BYTES, Task};

enum Item {
    Write(WriteJob),
    /// Never a `Task::Write`.
    Other(Task),
}

#[derive(Default)]
pub struct Line {
    items: VecDeque<Item>,
    /// Acknowledged writes that a failed shard could not stage. Reads still see them.
    stranded: Vec<WriteJob>,
    /// The keys of queued writes that have been staged since the last publish.
    pub applied: Vec<KeyHash>,
    /// What has left the line since the last publish, for the write lane.
    pub finished_bytes: usize,
}

impl Line {
    #[inline]
    pub fn push(&mut self, task: Task) {
        self.items.push_back(match task {
            Task::Write(write) => Item::Write(WriteJob::new(write)),
            other => Item::Other(other),
        });
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The head's stake in a batch, if it has voted. It has then been promised room in the journal
    /// as that now is.
    pub fn voted(&self) -> Option<&Part> {
        let Some(Item::Write(job)) = self.items.front() else { return None };
        let Manner::Joint(part) = &job.write.manner else { return None };
        part.has_voted().then_some(part)
    }

    /// Takes back a job that stood aside. It goes behind the head, which may hold plans.
    pub fn resume(&mut self, mut job: WriteJob, loaded: &Result<()>) {
        if let Err(error) = loaded {
            job.held.get_or_insert_default().refusal = Some(error.clone());
        }
        self.items.insert(self.items.len().min(1), Item::Write(job));
    }

    pub fn handle_load(&mut self, load: LoadId, loaded: &Result<()>) {
        if let Some(Item::Write(WriteJob { held: Some(held), .. })) = self.items.front_mut()
            && held.awaited.take_if(|awaited| *awaited == load).is_some()
        {
            held.refusal = loaded.clone().err();
        }
    }

    pub fn strand(&mut self, job: WriteJob) {
        self.finished_bytes += job.write.cost();
        self.stranded.push(job);
    }

    /// The last acknowledged write to a key that is still in the line: a value, or a deletion.
    pub fn queued_value(&self, read: &Op<'_>) -> Option<Option<Stored<'_>>> {
        let jobs = self.items.iter().filter_map(|item| match item {
            Item::Write(job) if job.is_queued() => Some(job),
            _ => None,
        });
        self.stranded.iter().chain(jobs).rev().find_map(|job| {
            let same = |op: &Op<'_>| {
                (op.hash, op.collection, op.key) == (read.hash, read.collection, read.key)
            };
            let op = job.write.ops.iter_from(job.cursor).filter(same).last()?;
            Some((op.verb == Verb::Put).then_some(op.value))
        })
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
                Some(Item::Other(task)) => self.attempt_task(task).map(Item::Other),
            };
            if let Some(item) = held {
                return self.line.items.push_front(item);
            }
            self.active = true;
        }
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
            if let Item::Write(WriteJob { write, ahead, .. }) = item {
                burst.extend(std::iter::from_fn(|| write.ops.skim(ahead)).take(2));
            }
        }
        self.prefetch(&burst);
    }

    fn attempt_task(&mut self, task: Task) -> Option<Task> {
        match task {
            Task::Write(_) => unreachable!("writes enter the line as jobs"),
            Task::CatchUp(reply) => self.pipeline.then(Then::Notify(reply)),
            Task::Flush(reply) => {
                self.pipeline.hurry(self.pipeline.staged);
                self.flushes.push_back((self.pipeline.staged, reply));
            }
            Task::Checkpoint { trim, reply } => self.request_checkpoint(trim, reply),
            Task::Observe(mut observe) => {
                match observe.part.vote().map(|()| observe.part.decision()) {
                    Ok(None) => return Some(Task::Observe(observe)),
                    Ok(Some(Decision::Agreed(_))) => self.pipeline.then(Then::Observe(observe)),
                    Ok(Some(Decision::Abandoned)) => observe.reply.send(Ok(None)),
                    Err(error) => observe.reply.send(Err(error)),
                }
            }
        }
        self.line.finished_bytes += REQUEST_BYTES;
        None
    }

    /// Turns away all that can be, while the head of the line waits for disk space.
    pub(super) fn refuse_line(&mut self, error: &Error) {
        for item in std::mem::take(&mut self.line.items) {
            match item {
                Item::Write(job) if job.is_queued() => self.line.items.push_back(Item::Write(job)),
                Item::Write(job) => self.finish_write(job, Err(error.clone())),
                Item::Other(task) => {
                    self.line.finished_bytes += REQUEST_BYTES;
                    task.refuse(error.clone());
                }
            }
        }
    }
}
