//! A ring on the simulated disk.
//!
//! An operation takes effect, is synced and completes in separate steps, a random number of polls
//! apart, so other operations and power cuts can fall between any two of them.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;
use std::{io, mem};

use fastrand::Rng;

use super::SimDisk;
use super::file::SimFile;
use super::inode::{Coverage, OperationId};
use super::state::{Life, failure};
use crate::attachments::{Attachments, downcast};
use crate::job::Job;
use crate::pool::Pool;
use crate::{Buffer, Completion, File, FileId, Operation, Ring, RingMode};

/// Fills lent buffers, to expose callers who count on zeros.
const JUNK: u8 = 0xA5;

enum Step {
    Attempt,
    /// A sync, or the sync behind an attempt that wrote `count` bytes.
    Sync {
        coverage: Coverage,
        count: usize,
    },
    Complete(io::Result<usize>),
}

struct Pending {
    id: OperationId,
    job: Job<Arc<SimFile>>,
    step: Step,
    delay_polls: u8,
}

impl Pending {
    /// Takes the step that is due. Returns the outcome if that was the last.
    fn take_step(&mut self) -> Option<io::Result<usize>> {
        let result = match mem::replace(&mut self.step, Step::Attempt) {
            Step::Attempt => {
                let (file, call) = self.job.next_call();
                match file.attempt_as(self.id, call) {
                    Ok(count) if self.job.is_durable_write() => {
                        self.step = Step::Sync { coverage: Coverage::Write(self.id), count };
                        return None;
                    }
                    result => result,
                }
            }
            Step::Sync { coverage, count } => {
                self.job.file.sync_covering(&coverage).map(|()| count)
            }
            Step::Complete(outcome) => return Some(outcome),
        };
        self.step = self.job.advance(result).map_or(Step::Attempt, Step::Complete);
        None
    }
}

/// Mostly prompt, with a straggler now and then for many others to overtake.
fn draw_delay_polls(random: &mut Rng) -> u8 {
    match random.u8(..32) {
        0 => random.u8(..24),
        draw => draw % 2,
    }
}

pub(super) struct SimRing {
    disk: SimDisk,
    life: Life,
    random: Rng,
    files: Attachments<Arc<SimFile>>,
    pool: Arc<Pool>,
    pending: Vec<Pending>,
    refused: Vec<Completion>,
}

impl SimRing {
    pub(super) fn new(disk: SimDisk, life: Life, random: Rng) -> Self {
        let (files, pool) = (Attachments::new(), Arc::default());
        Self { disk, life, random, files, pool, pending: Vec::new(), refused: Vec::new() }
    }

    /// Lets one poll's worth of time pass. Returns whether anything is left that time will move.
    fn tick(&mut self, completions: &mut Vec<Completion>) -> bool {
        completions.append(&mut self.refused);
        let state = self.disk.state();
        let stale = state.life != self.life;
        let reads_held = state.reads_held && !stale && !state.is_dead();
        drop(state);
        let is_held = |pending: &Pending| reads_held && pending.job.is_read();

        self.random.shuffle(&mut self.pending);
        for index in (0..self.pending.len()).rev() {
            let pending = &mut self.pending[index];
            if is_held(pending) {
                continue;
            }
            let mut outcome = stale.then(|| failure(libc::EIO));
            while outcome.is_none() && pending.delay_polls == 0 {
                outcome = pending.take_step();
                pending.delay_polls = draw_delay_polls(&mut self.random);
            }
            pending.delay_polls = pending.delay_polls.saturating_sub(1);
            if let Some(outcome) = outcome {
                let Pending { id, job, .. } = self.pending.swap_remove(index);
                self.disk.state().in_flight.remove(&id);
                completions.push(job.complete(outcome).0);
            }
        }
        !self.pending.iter().all(is_held)
    }
}

impl Ring for SimRing {
    fn attach(&mut self, file: Arc<dyn File>) -> FileId {
        let is_ours = |file: &Arc<SimFile>| Arc::ptr_eq(&file.disk.0, &self.disk.0);
        self.files.insert(downcast(file).filter(is_ours))
    }

    fn detach(&mut self, file: FileId) {
        self.files.remove(file);
    }

    fn buffer(&mut self, bytes: usize) -> Buffer {
        let mut buffer = self.pool.lend(bytes);
        buffer.fill(JUNK);
        buffer
    }

    fn pooled_bytes(&self) -> usize {
        self.pool.bytes()
    }

    fn submit(&mut self, token: u64, file: FileId, operation: Operation) {
        let mut state = self.disk.state();
        let step = match operation {
            Operation::Sync => Step::Sync { coverage: state.completed_so_far(), count: 0 },
            _ => Step::Attempt,
        };
        let file = if state.life == self.life { self.files.get(file) } else { failure(libc::EIO) };
        match Job::new(token, file, operation) {
            Ok(job) => {
                let id = state.next_operation();
                state.in_flight.insert(id);
                let delay_polls = draw_delay_polls(&mut self.random);
                self.pending.push(Pending { id, job, step, delay_polls });
            }
            Err(refusal) => self.refused.push(refusal),
        }
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) -> io::Result<()> {
        self.tick(completions);
        Ok(())
    }

    fn wait(&mut self, _: Option<Duration>, completions: &mut Vec<Completion>) -> io::Result<()> {
        let before = completions.len();
        while self.tick(completions) && completions.len() == before {}
        Ok(())
    }

    fn waker(&self) -> Waker {
        Waker::noop().clone()
    }

    fn mode(&self) -> RingMode {
        RingMode::default()
    }
}

impl Drop for SimRing {
    fn drop(&mut self) {
        while self.tick(&mut Vec::new()) {}
        let mut state = self.disk.state();
        for held in &self.pending {
            state.in_flight.remove(&held.id);
        }
    }
}
