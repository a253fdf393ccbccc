//! The queue of actions, and the rounds that work through it.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;

use super::action::{Action, Then};
use super::subscribers::Subscribers;
use crate::error::Error;
use crate::format::journal::Directive;
use crate::ids::{BatchId, ChangeNo, CollectionId};
use crate::link::backlog::Backlog;
use crate::link::barrier::{Author, Raised};
use crate::link::coordinator::Decision;
use crate::link::futex;
use crate::link::key_log::KeyLog;
use crate::link::ops::{Op, Ops, Verb};
use crate::link::reply::Reply;
use crate::link::request::{Lease, Observe, Observed};
use crate::link::retainer::Retainer;
use crate::shard::checkpoint::Checkpointer;
use crate::shard::context::Context;
use crate::shard::pipeline::{Effect, Pipeline};
use crate::shard::snapshots::Snapshots;
use crate::shard::tables::{BURST_OPS, TableMut, Tables};

/// The components that a round of publishing works on.
pub struct Targets<'a> {
    pub cx: &'a mut Context,
    pub pipeline: &'a mut Pipeline,
    pub tables: &'a mut Tables,
    pub snapshots: &'a mut Snapshots,
    pub checkpointer: &'a mut Checkpointer,
}

pub struct Publisher {
    key_log: Arc<CachePadded<KeyLog>>,
    actions: VecDeque<Action>,
    /// Each is answered once the changes before this one have settled.
    flushes: VecDeque<(ChangeNo, Reply<()>)>,
    subscribers: Subscribers,
    /// The last cross-shard batch that was published.
    last_batch: BatchId,
    /// The shard has failed, and the next change will never be known to be durable.
    is_frozen: bool,
    /// The tables whose length, tree or hooks are behind their slots.
    touched: Vec<CollectionId>,
    /// Answers that wait until the whole round is visible.
    answers: Vec<Then>,
    usual_answers: f32,
}

impl Publisher {
    pub fn new(cx: &Context, last_batch: BatchId) -> Self {
        let (actions, flushes, subscribers, is_frozen, touched, answers, usual_answers) =
            Default::default();
        let key_log = Arc::clone(&cx.port.key_log);
        Self {
            key_log,
            actions,
            flushes,
            subscribers,
            last_batch,
            is_frozen,
            touched,
            answers,
            usual_answers,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.actions.is_empty()
    }

    /// How many callers a round has answered lately, as a moving average.
    pub fn usual_answers(&self) -> f32 {
        self.usual_answers
    }

    #[inline]
    pub fn push(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    /// Queues something to do once all that is staged has been published.
    #[inline]
    pub fn then(&mut self, pipeline: &Pipeline, then: Then) {
        self.push(Action { changes: pipeline.staged()..pipeline.staged(), batch: None, then });
    }

    /// Answers once all that is staged has settled.
    pub fn flush(&mut self, pipeline: &mut Pipeline, reply: Reply<()>) {
        pipeline.hurry(pipeline.staged());
        self.flushes.push_back((pipeline.staged(), reply));
    }

    pub fn subscribe(&mut self, cx: &Context, pipeline: &Pipeline, backlog: Weak<Backlog>) {
        self.subscribers.add(backlog, pipeline.settled(), cx.budget.account());
    }

    #[inline]
    pub fn has_subscribers(&self) -> bool {
        !self.subscribers.is_empty()
    }

    /// Publishes all that can be, answers its callers, and lets go of the groups that have settled.
    pub fn publish(&mut self, on: &mut Targets<'_>) {
        let is_batched = on.cx.limits.durability.is_batched();
        let frontier = if is_batched { on.pipeline.staged() } else { on.pipeline.durable() };
        let committed = on.cx.coordinator.committed();
        let mut raised = Raised::default();
        loop {
            let next =
                self.actions.front().map(|it| (it.changes.clone(), it.batch, it.then.author()));
            let start = next.as_ref().map_or(frontier, |it| it.0.start.min(frontier));
            self.apply_until(on, start, Author::Plain);
            let Some((changes, batch, author)) = next else { break };
            let awaits_others = !is_batched && batch.is_some_and(|batch| batch > committed);
            if changes.end > frontier || awaits_others {
                // On a failed shard its turn may never come. It is then passed over, and refused.
                let is_lost = changes.end > frontier
                    || batch.is_some_and(|batch| on.cx.coordinator.is_doomed(batch));
                if !(on.cx.failure().is_some() && (is_lost || self.is_frozen)) {
                    break;
                }
                self.is_frozen = true;
            } else if let Some(batch) = batch {
                // The coordinator raised the barrier, on all of the batch's shards.
                raised.add(author);
                self.last_batch = batch;
            } else if changes.end.0 - changes.start.0 > 1 {
                on.cx.port.barrier.raise(author);
                raised.add(author);
            }
            let Some(Action { then, .. }) = self.actions.pop_front_if(Action::arrive) else {
                break;
            };
            match then.history() {
                None => self.apply_until(on, changes.end, author),
                Some(writes) => self.apply_with_history(on, changes.end, writes),
            }
            self.perform(on, then);
            on.cx.progress();
        }

        // Show what is left to show, and only then let readers in and writers go.
        self.finish_tables(on);
        on.cx.port.barrier.lower(raised);
        on.cx.release_finished();
        if !self.answers.is_empty() {
            futex::batch_wakeups(|| self.answer(on.cx.failure()));
        }
        self.retire(on, committed);
    }

    fn apply_until(&mut self, on: &mut Targets<'_>, end: ChangeNo, author: Author) {
        let Targets { cx, pipeline, tables, snapshots, .. } = on;
        if self.is_frozen || end <= pipeline.published() {
            return;
        }
        snapshots.prune(cx);
        let mut key_log = (author == Author::Plain).then(|| self.key_log.recorder());
        pipeline.publish_until(end, |changes, payload, replaced| {
            for run in changes.chunk_by(|a, b| a.collection == b.collection) {
                // Markers and directives have no table, and neither has a change to a dropped collection.
                let Some(mut table) = tables.get_mut(run[0].collection) else {
                    for directive in run.iter().filter_map(|change| change.directive(payload)) {
                        match directive {
                            Directive::Tick(time) => cx.port.horizon.advance(time),
                            Directive::Clear(collection) => {
                                let Some(table) = tables.get_mut(collection) else { continue };
                                if let Some(key_log) =
                                    key_log.as_mut().filter(|_| table.is_watched())
                                {
                                    key_log
                                        .record([Op::keyless(Verb::Clear, collection)].into_iter());
                                }
                                clear(cx, snapshots, table, replaced);
                            }
                        }
                    }
                    continue;
                };
                let horizon = cx.port.horizon.get();
                if self.touched.last() != Some(&table.id()) {
                    self.touched.push(table.id());
                }
                let mut key_log = key_log.as_mut().filter(|_| table.is_watched());
                if let Some(key_log) = &mut key_log {
                    key_log.record(table.changed_keys(run, payload));
                }
                for burst in run.chunks(BURST_OPS) {
                    table.prefetch_changes(burst, payload);
                    for change in burst {
                        snapshots.preserve(cx, &mut table, change);
                        table.apply(change, change.image(payload), horizon, replaced);
                        if matches!(change.effect, Effect::Relocate { .. }) {
                            cx.port.counters.relocations.add(1);
                        }
                    }
                }
                if key_log.is_some() {
                    // A transaction that has heard of a new key has to find it in a scan too.
                    table.publish_tree();
                }
            }
        });
        cx.progress();
    }

    /// Applies one batch, and tells hooks of each of the `writes` that it stands for.
    #[cold]
    fn apply_with_history(&mut self, on: &mut Targets<'_>, end: ChangeNo, writes: &Ops) {
        self.finish_tables(on);
        self.apply_until(on, end, Author::Plain);
        if !self.is_frozen {
            on.tables.for_each_mut(|mut table| {
                if table.has_hooks() {
                    table.expand_events(writes, on.cx.port.clock.now());
                    self.touched.push(table.id());
                }
            });
        }
    }

    #[inline]
    fn perform(&mut self, on: &mut Targets<'_>, then: Then) {
        match then {
            Then::Answer { .. } | Then::Notify(_) => self.answers.push(then),
            Then::Observe(observe) => self.observe(on, *observe),
            Then::Unhook(collection, queue) => {
                self.finish_tables(on);
                if let Some(mut table) = on.tables.get_mut(collection) {
                    table.hooks_mut().remove(&queue);
                }
            }
            Then::CaptureCheckpoint => {
                on.checkpointer.capture(on.cx, on.tables, on.pipeline.published(), self.last_batch);
            }
            Then::ReleaseBuffer(end) => {
                // Whoever finds the write buffer empty goes on to read lengths and roots.
                self.finish_tables(on);
                on.cx.port.write_buffer.iter().for_each(|buffer| buffer.release(end));
            }
        }
    }

    fn observe(&mut self, on: &mut Targets<'_>, observe: Observe) {
        if matches!(observe.participant.decision(), Some(Decision::Abandoned)) {
            return observe.reply.send(Ok(None));
        }
        // Events so far are for the hooks that were there before.
        self.finish_tables(on);
        let only = observe.hook.as_ref().map(|&(collection, _)| collection);
        if let Some((collection, queue)) = observe.hook
            && let Some(mut table) = on.tables.get_mut(collection)
        {
            table.hooks_mut().add(queue);
        }
        let summaries = observe.changed.map_or_else(Vec::new, |changed| {
            let tables = on.tables.iter().filter(|table| only.is_none_or(|id| id == table.id()));
            on.snapshots.open(on.cx, changed, tables, only.is_none())
        });
        drop(observe.pause);
        observe.reply.send(Ok(Some(Observed { change: on.pipeline.published(), summaries })));
    }

    /// Brings the lengths, trees and hooks of the tables up to their slots.
    fn finish_tables(&mut self, on: &mut Targets<'_>) {
        if self.touched.is_empty() {
            return;
        }
        self.touched.sort_unstable();
        self.touched.dedup();
        for id in self.touched.drain(..) {
            let mut table = on.tables.get_mut(id).expect("it was touched in this round");
            table.finish_round(on.cx.budget.account());
        }
        on.snapshots.enforce_limit(on.cx);
    }

    fn answer(&mut self, failure: Option<&Error>) {
        let callers: usize = self.answers.iter().map(Then::callers).sum();
        self.usual_answers += (callers as f32 - self.usual_answers) / 16.0;
        for answer in self.answers.drain(..) {
            match answer {
                Then::Answer { reply, result, retained } => {
                    // First, so that the caller's next write finds the write buffer open again.
                    drop(retained);
                    reply.send(failure.cloned().map_or(result, Err))
                }
                Then::Notify(reply) => reply.send(Ok(())),
                _ => unreachable!("the rest are done in turn"),
            }
        }
    }

    fn retire(&mut self, on: &mut Targets<'_>, committed: BatchId) {
        let Targets { cx, pipeline, tables, .. } = on;
        let send = |group: &_| self.subscribers.send(group, tables, cx.budget.account());
        if pipeline.retire(committed, cx.limits.transfer_bytes / 4, send) {
            cx.progress();
        }
        let is_due = |(end, _): &mut (_, _)| *end <= pipeline.settled() || cx.failure().is_some();
        while let Some((_, reply)) = self.flushes.pop_front_if(is_due) {
            reply.send(cx.failure().cloned().map_or(Ok(()), Err));
        }
    }

    /// Moves back to `end` all that waited for later changes, which have been withdrawn, and refuses
    /// its callers. Returns whether that includes a checkpoint's mark.
    #[cold]
    pub fn withdraw(&mut self, end: ChangeNo, cause: &Error) -> bool {
        let mut has_moved_mark = false;
        for action in self.actions.iter_mut().filter(|action| action.changes.end > end) {
            action.changes = end..end;
            match &mut action.then {
                // Even an outcome that changed nothing may rest on a withdrawn value.
                Then::Answer { result, reply, .. } => {
                    *result = Err(cause.clone());
                    reply.part().inspect(|part| part.reject());
                }
                Then::CaptureCheckpoint => has_moved_mark = true,
                _ => {}
            }
        }
        self.flushes.iter_mut().for_each(|(change, _)| *change = end.min(*change));
        has_moved_mark
    }

    /// Turns away the flushes and snapshots that a stalled journal is holding up.
    #[cold]
    pub fn refuse_stalled(&mut self, cx: &Context, error: &Error) {
        self.flushes.drain(..).for_each(|(_, reply)| reply.send(Err(error.clone())));
        if cx.limits.durability.is_batched() {
            // Publishing goes on, and that is all that a snapshot waits for.
            return;
        }
        for action in std::mem::take(&mut self.actions) {
            match action.then {
                Then::Observe(it) if !it.participant.has_voted() => {
                    it.reply.send(Err(error.clone()))
                }
                _ => self.actions.push_back(action),
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.actions.capacity() * size_of::<Action>() + self.answers.capacity() * size_of::<Then>()
    }

    /// Frees what it keeps only for later writes.
    pub fn release_spares(&mut self) {
        self.actions.shrink_to_fit();
        self.answers.shrink_to_fit();
    }
}

/// Empties a table, and gives its hooks a snapshot from which to learn what has gone.
#[cold]
fn clear(
    cx: &mut Context,
    snapshots: &mut Snapshots,
    mut table: TableMut<'_>,
    replaced: &mut Vec<Lease>,
) {
    let account = Arc::clone(cx.budget.account());
    table.finish_round(&account);
    if table.has_hooks() && table.key_count() > 0 {
        let entries = Retainer::new(cx.limits.shard_count.into(), &cx.coordinator);
        snapshots.open(cx, Arc::clone(&entries.changed), std::iter::once(&*table), false);
        table.hooks_mut().deliver_clear(cx.port.id, entries, &account);
    }
    snapshots.retire(table.id(), || table.clear(&account, replaced));
    table.finish_round(&account);
}
