//! Plans and stages the ops of one job, as far as they will go. A job that is stopped keeps its
//! cursor, and goes on from there at its next turn.

use super::job::WriteJob;
use super::plan::{Admission, WritePath};
use crate::config::Durability;
use crate::error::Error;
use crate::format::journal::{Directive, MARKER_WORDS, Marker};
use crate::ids::{BatchId, ChangeNo};
use crate::link::bundle::BundlePart;
use crate::link::coordinator::{Decision, Participant};
use crate::link::ops::{OpCursor, Ops, Verb};
use crate::link::request::{Outcome, WriteMode};
use crate::shard::stop::Stop;
use crate::shard::tables::{Burst, next_burst};

/// A linked sync starts only when the shard's thread next enters the ring, so it does that after so
/// many ops of a long request.
const OPS_BETWEEN_POLLS: usize = 32;

/// A job that has been dealt with.
pub struct Staged {
    /// From here to the end of the pipeline, its changes are all or nothing.
    pub first: ChangeNo,
    pub batch: Option<BatchId>,
    pub outcome: Outcome,
}

impl WritePath<'_> {
    #[inline]
    pub(super) fn stage_job(&mut self, job: &mut WriteJob) -> Result<Staged, Stop> {
        match &job.mode {
            // A plan would find the keys that are about to go.
            _ if self.pipeline.is_clearing() => Err(Stop::Wait),
            WriteMode::Each | WriteMode::InOrder => {
                self.stage_each(job).map(|()| self.nothing_atomic(Outcome::Applied(None)))
            }
            WriteMode::CrossShard(it) if matches!(it.decision(), Some(Decision::Abandoned)) => {
                Ok(self.nothing_atomic(Outcome::Abandoned))
            }
            _ if job.vote().is_none()
                && job.bundle().is_some_and(BundlePart::follows_a_rejected_one) =>
            {
                Ok(self.nothing_atomic(Outcome::Unmet(0)))
            }
            _ => self.stage_atomically(job),
        }
    }

    fn stage_each(&mut self, job: &mut WriteJob) -> Result<(), Stop> {
        let admission = match job.is_acknowledged() {
            true => Admission::Certain,
            false => {
                Admission::Refusable { planned_index_bytes: 0, is_replicated: job.is_replicated() }
            }
        };
        while let Some((op, next)) = job.ops.at(job.cursor) {
            self.look_ahead(&job.ops, job.cursor, &mut job.ahead);
            self.tables.await_clean_pages(self.cx)?;
            if let Some(plan) = self.plan_at(&op, admission, &mut job.time)? {
                if let Err(stop) = self.journal.reserve(self.cx, self.pipeline, plan.words_max) {
                    self.abandon(plan);
                    return Err(stop);
                }
                self.stage(&op, &plan);
                self.end_write();
            }
            job.cursor = next;
            self.cx.progress();
        }
        Ok(())
    }

    fn stage_atomically(&mut self, job: &mut WriteJob) -> Result<Staged, Stop> {
        if !job.agree_on_time() {
            return Err(Stop::Wait);
        }
        if let Some(unmet) = self.plan_all(job)? {
            return Ok(self.nothing_atomic(Outcome::Unmet(unmet)));
        }
        let held = job.held.as_mut().expect("it has the plans");
        let marker = match &mut job.mode {
            WriteMode::CrossShard(participant) => match self.agree(participant, held.words_max)? {
                Decision::Agreed(marker) => marker,
                Decision::Abandoned => return Ok(self.nothing_atomic(Outcome::Abandoned)),
            },
            _ => self.journal.reserve(self.cx, self.pipeline, held.words_max).map(|()| None)?,
        };

        let (first, mut previous) = (self.pipeline.staged(), None);
        if let Some(marker) = marker {
            self.pipeline.stage_marker(self.cx.now(), marker);
        }
        for (op, plan) in job.ops.iter().zip(held.plans.drain(..)) {
            if matches!(job.mode, WriteMode::Swap) {
                previous = self.previous(&op, &plan).filter(|it| !self.has_expired(&op, it));
            }
            match op.verb {
                Verb::Overwrite => self.overwrite(op),
                Verb::Clear => {
                    self.pipeline.stage_directive(self.cx.now(), Directive::Clear(op.collection))
                }
                _ => self.stage(&op, &plan),
            }
        }
        if self.publisher.has_subscribers() {
            self.pipeline.note_atomic(first);
        }
        self.end_write();
        let batch = marker.map(|Marker { id, .. }| id);
        Ok(Staged { first, batch, outcome: Outcome::Applied(previous) })
    }

    /// Returns the position of a condition that does not hold, if there is one.
    fn plan_all(&mut self, job: &mut WriteJob) -> Result<Option<usize>, Stop> {
        let is_replicated = job.is_replicated();
        let pages_max = self.cx.limits.batch_pages_max(is_replicated);
        let held = job.held.get_or_insert_default();
        if held.plans.is_empty() {
            self.tables.await_clean_pages(self.cx)?;
            held.plans.reserve_exact(job.ops.count());
        }
        while let Some((op, next)) = job.ops.at(job.cursor) {
            self.look_ahead(&job.ops, job.cursor, &mut job.ahead);
            if self.tables.cache().page_count() > pages_max {
                return Err(Stop::Refuse(Error::OutOfMemory(
                    "the pages that this batch changes are more than twice the memory budget; \
                     split it, or raise Config::memory_budget"
                        .into(),
                )));
            }
            let admission =
                Admission::Refusable { planned_index_bytes: held.index_bytes, is_replicated };
            let plan = match op.verb {
                Verb::Overwrite => Some(self.plan_overwrite(&op)?),
                Verb::RequireCount => self.plan_count(&op)?,
                Verb::Clear => Some(self.plan_clear(&op)?),
                _ => self.plan_at(&op, admission, &mut job.time)?,
            };
            let Some(plan) = plan else { return Ok(Some(job.cursor.passed)) };
            held.words_max += plan.words_max;
            held.index_bytes += plan.index_bytes as usize;
            held.plans.push(plan);
            job.cursor = next;
        }
        Ok(None)
    }

    /// Votes for a cross-shard batch once the journal has room for its `words`, and waits for the
    /// other shards.
    fn agree(&mut self, participant: &mut Participant, words: usize) -> Result<Decision, Stop> {
        if !participant.has_voted() {
            self.journal.reserve_for_vote(self.cx, self.pipeline, words + MARKER_WORDS)?;
            participant.vote().map_err(Stop::Refuse)?;
        }
        participant.decision().ok_or(Stop::Wait)
    }

    /// Keeps the memory and the disk working ahead of the `current` op.
    #[inline]
    fn look_ahead(&mut self, ops: &Ops, current: OpCursor, ahead: &mut OpCursor) {
        while let Some(burst) = next_burst(self.tables, ops, current, ahead) {
            self.prefetch(&burst);
        }
        if (current.passed + 1).is_multiple_of(OPS_BETWEEN_POLLS) {
            self.cx.poll();
        }
    }

    pub(super) fn prefetch(&mut self, burst: &Burst) {
        burst.iter().for_each(|&(_, hash)| self.pipeline.prefetch(hash));
        self.tables.prefetch(self.cx, burst);
    }

    #[inline]
    fn end_write(&mut self) {
        if self.cx.limits.durability == Durability::SyncEach {
            self.pipeline.close();
        }
    }

    /// An outcome with no changes that have to appear together.
    fn nothing_atomic(&self, outcome: Outcome) -> Staged {
        Staged { first: self.pipeline.staged(), batch: None, outcome }
    }

    /// Undoes a job's plans, so that it would start again from its first op.
    #[inline]
    pub(super) fn abandon_plans(&mut self, job: &mut WriteJob) {
        if let Some(held) = job.held.take().filter(|held| !held.plans.is_empty()) {
            held.plans.into_iter().for_each(|plan| self.abandon(plan));
            job.cursor = OpCursor::default();
        }
    }
}
