//! Takes back all that is staged and not durable, when the journal has [no space](super::stall).
//!
//! None of it has been published, so only the shard has seen it. Afterwards the pipeline is as if
//! those writes had never been staged, and every request that may rest on one has been refused or
//! will be at its next turn. A request that was made one write at a time keeps its durable writes.

use super::Shard;
use super::group::{Change, Effect, GroupState};
use super::pipeline::Then;
use crate::error::Error;

/// Tells a request whether there has been a withdrawal since its last turn.
#[derive(Default)]
pub struct Withdrawals {
    count: u32,
    last_cause: Option<Error>,
}

/// The withdrawals that a request knows of.
#[derive(Clone, Copy, Default)]
pub struct Seen(u32);

impl Withdrawals {
    /// Brings `seen` up to date, and returns the cause of a withdrawal that it had missed.
    #[inline]
    pub fn since(&self, seen: &mut Seen) -> Option<&Error> {
        let has_missed = std::mem::replace(&mut seen.0, self.count) != self.count;
        self.last_cause.as_ref().filter(|_| has_missed)
    }
}

impl Shard {
    #[cold]
    pub(super) fn withdraw(&mut self, cause: &Error) {
        let pipeline = &mut self.pipeline;
        let kept = pipeline.groups.partition_point(|group| group.state == GroupState::Durable);
        let withdrawn = pipeline.groups.split_off(kept);
        let end = pipeline.durable;
        (pipeline.staged, pipeline.tail) = (end, withdrawn[0].place);
        pipeline.chains.rebuild(&mut pipeline.groups);
        pipeline.withdrawals.count = pipeline.withdrawals.count.wrapping_add(1);
        pipeline.withdrawals.last_cause = Some(cause.clone());

        for step in pipeline.steps.iter_mut().filter(|step| step.changes.end > end) {
            step.changes = end..end;
            match &mut step.then {
                // Even an outcome that changed nothing may rest on a withdrawn value.
                Then::Answer { result, .. } => *result = Err(cause.clone()),
                // Its lap now starts with the record number that has come free.
                Then::Checkpoint => {
                    pipeline.tail = pipeline.tail.next_lap();
                    self.checkpointer.move_mark(pipeline.tail);
                }
                _ => {}
            }
        }
        self.flushes.iter_mut().for_each(|(change, _)| *change = end.min(*change));
        for group in &withdrawn {
            group.contents.changes.iter().for_each(|change| self.unstage(change));
        }
    }

    /// Lets go of what was secured when the change was planned.
    fn unstage(&mut self, change: &Change) {
        let Some(table) = self.tables.get_mut(&change.collection) else { return };
        self.cache.unpin_seat(table, change.cached);
        if matches!(change.effect, Effect::Insert | Effect::Move { .. } | Effect::Relocate { .. }) {
            table.allocator.release(change.slot);
        }
    }
}
