//! Moves changes from the pipeline into the tables, strictly in order, and then acknowledges them.

use super::Shard;
use super::ahead::BURST_OPS;
use super::group::{Change, Contents, Effect};
use super::pipeline::{Step, Then};
use super::table::Table;
use crate::format::slot::Stored;
use crate::ids::{BatchId, ChangeNo, CollectionId};
use crate::link::futex;
use crate::link::hook_queue::Event;
use crate::link::ops::Ops;
use crate::link::port::Lane;
use crate::link::request::{Lease, Outcome};
use crate::memory::ordered::KeyBytes;

#[derive(Default)]
pub struct Publisher {
    /// The last batch that was published.
    pub last_batch: BatchId,
    /// The shard has failed, and the next change will never be known to be durable.
    frozen: bool,
    touched: Vec<CollectionId>,
    /// Answers that wait until the whole round is visible.
    answers: Vec<Then>,
    /// How many a round has had lately, as a moving average.
    pub usual_answers: f32,
}

impl Shard {
    pub(super) fn publish(&mut self) {
        let batched = self.limits.durability.is_batched();
        let frontier = if batched { self.pipeline.staged } else { self.pipeline.durable };
        let committed = self.coordinator.committed();
        let mut gates_raised = 0;
        loop {
            let next = self.pipeline.steps.front().map(|step| (step.changes.clone(), step.batch));
            self.apply_until(
                next.as_ref().map_or(frontier, |(changes, _)| changes.start.min(frontier)),
            );
            let Some((changes, batch)) = next else { break };
            if changes.end > frontier || (!batched && batch.is_some_and(|batch| batch > committed))
            {
                let is_lost =
                    changes.end > frontier || batch.is_some_and(|b| self.coordinator.is_doomed(b));
                if !(self.port.failure().is_some() && (is_lost || self.publisher.frozen)) {
                    break;
                }
                self.publisher.frozen = true;
            } else if let Some(batch) = batch {
                // The coordinator raised the barrier.
                gates_raised += 1;
                self.publisher.last_batch = batch;
            } else if changes.end.0 - changes.start.0 > 1 {
                self.port.barrier.raise();
                gates_raised += 1;
            }
            let Some(Step { then, .. }) = self.pipeline.steps.pop_front_if(Step::arrive) else {
                break;
            };
            match then.history() {
                None => self.apply_until(changes.end),
                Some(writes) => self.apply_with_history(changes.end, writes),
            }
            match then {
                Then::Checkpoint => self.capture_checkpoint(),
                Then::Observe(observe) => self.observe(*observe),
                Then::Unhook(collection, queue) => {
                    self.publish_tables();
                    if let Some(table) = self.tables.get_mut(&collection) {
                        table.hooks.remove(&queue);
                    }
                }
                Then::Dequeue(end) => {
                    // Whoever finds the write buffer empty goes on to read lengths and roots.
                    self.publish_tables();
                    self.port
                        .write_buffer
                        .iter()
                        .for_each(|write_buffer| write_buffer.release(end));
                }
                answer => self.publisher.answers.push(answer),
            }
            self.active = true;
        }
        self.finish_round(gates_raised);
        let tap = |group: &_| self.taps.feed(group, &mut self.tables, &self.port.counters.memory);
        self.active |= self.pipeline.retire(committed, self.limits.transfer_bytes / 4, tap);
        self.answer_flushes();
    }

    fn apply_until(&mut self, end: ChangeNo) {
        if self.publisher.frozen || end <= self.pipeline.published {
            return;
        }
        self.views.prune();
        for group in &mut self.pipeline.groups {
            let position =
                |at: ChangeNo| (at.clamp(group.first, group.end()).0 - group.first.0) as usize;
            let unpublished = position(self.pipeline.published)..position(end);
            let Contents { changes, payload, replaced, .. } = &mut group.contents;
            let runs = changes[unpublished].chunk_by(|a, b| a.collection == b.collection);
            for burst in runs.flat_map(|run| run.chunks(BURST_OPS)) {
                // A marker has no table, and neither has a change to a dropped collection.
                let Some(table) = self.tables.get_mut(&burst[0].collection) else { continue };
                if self.publisher.touched.last() != Some(&table.id) {
                    self.publisher.touched.push(table.id);
                }
                table.prefetch(burst, payload);
                for change in burst {
                    self.views.preserve(table, change, &mut self.scratch);
                    if !table.hooks.is_empty() || table.blobs.is_some() {
                        replaced.extend(table.account(
                            change,
                            change.image(payload),
                            &mut self.scratch,
                        ));
                    }
                    table.apply(change, change.image(payload), &mut self.cache.frames);
                    self.cache.unpin_seat(table, change.cached);
                }
            }
        }
        self.pipeline.published = end;
        self.active = true;
    }

    /// Applies one batch, and tells hooks of each of the `writes` that it stands for.
    #[cold]
    fn apply_with_history(&mut self, end: ChangeNo, writes: &Ops) {
        self.publish_tables();
        self.apply_until(end);
        if !self.publisher.frozen {
            for table in self.tables.values_mut().filter(|table| !table.hooks.is_empty()) {
                table.expand_events(writes);
                self.publisher.touched.push(table.id);
            }
        }
    }

    /// Shows what is left to show, and only then lets readers in and writers go.
    fn finish_round(&mut self, gates_raised: u32) {
        if !self.publisher.touched.is_empty() {
            self.publish_tables();
        }
        if gates_raised > 0 {
            self.port.barrier.lower(gates_raised);
        }
        self.port.release(Lane::Write, std::mem::take(&mut self.line.finished_bytes));
        if !self.publisher.answers.is_empty() {
            futex::batch_wakeups(|| self.answer());
        }
    }

    fn answer(&mut self) {
        let Publisher { answers, usual_answers, .. } = &mut self.publisher;
        *usual_answers += (answers.len() as f32 - *usual_answers) / 16.0;
        let failure = self.port.failure();
        for answer in self.publisher.answers.drain(..) {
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

    pub(super) fn publish_tables(&mut self) {
        self.publisher.touched.sort_unstable();
        self.publisher.touched.dedup();
        for id in self.publisher.touched.drain(..) {
            let table = self.tables.get_mut(&id).expect("it was touched in this round");
            table.publish_summary();
            table.deliver_events(&self.port.counters.memory);
        }
        self.report_memory();
    }

    fn answer_flushes(&mut self) {
        let failure = self.port.failure();
        let is_due =
            |(change, _): &mut (ChangeNo, _)| *change <= self.pipeline.settled || failure.is_some();
        while let Some((_, reply)) = self.flushes.pop_front_if(is_due) {
            reply.send(failure.cloned().map_or(Ok(()), Err));
        }
    }
}

impl Step {
    /// Notes that publishing has got this far, and says whether it may go on. It stops at a snapshot
    /// until every shard is there too.
    #[inline]
    fn arrive(&mut self) -> bool {
        let Then::Observe(observe) = &mut self.then else { return true };
        observe.participant.vote().expect("only a batch can be refused");
        observe.participant.decision().is_some()
    }
}

impl Then {
    #[inline]
    fn history(&self) -> Option<&Ops> {
        match self {
            Self::Answer { result: Ok(Outcome::Applied(_)), retained: Some(retained), .. } => {
                retained.history.as_ref()
            }
            _ => None,
        }
    }
}

impl Table {
    /// A sync is long enough for slots to have left the CPU's cache since they were staged.
    #[inline]
    fn prefetch(&self, changes: &[Change], payload: &[u64]) {
        changes.iter().for_each(|change| self.shared.pages.prefetch_cached(change.cached));
        let of_keys = changes.iter().filter(|change| change.effect != Effect::Update);
        of_keys.clone().for_each(|change| self.shared.prefetch_index(change.hash));
        if let Some(tree) = &self.tree {
            tree.prefetch(
                of_keys.filter_map(|change| Some(self.shape.decode(change.image(payload))?.key)),
            );
        }
    }

    /// Before a change is applied: notes it for hooks, and counts the references to blobs that it
    /// adds and removes. Returns a lease on a blob that it replaces.
    fn account(&mut self, change: &Change, image: &[u64], scratch: &mut [u64]) -> Option<Lease> {
        let written = self.shape.decode(image).expect("the shard encoded it");
        let new = Some(written.value)
            .filter(|_| !matches!(change.effect, Effect::Remove | Effect::Vacate));
        let old = match change.effect {
            Effect::Update | Effect::Remove => Some(change.slot),
            Effect::Move { from } => Some(from),
            Effect::Insert => None,
            // The value stays as it was, or has been dealt with.
            Effect::Relocate { .. } | Effect::Vacate | Effect::Marker => return None,
        };
        let old = old.map(|slot| self.read(slot, scratch).value);
        if !self.hooks.is_empty() {
            let (old, new) = (old.map(|old| self.fetch(old)), new.map(|new| self.fetch(new)));
            self.hooks.note(Event { key: KeyBytes::from_slice(written.key), old, new });
        }
        if let Some(Stored::Blob(blob)) = new {
            self.blobs_mut().set_referenced(blob, true);
        }
        let Some(Stored::Blob(blob)) = old else { return None };
        Some(self.blobs_mut().set_referenced(blob, false))
    }
}
