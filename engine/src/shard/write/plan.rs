//! The two halves of a write to one key.
//!
//! Planning finds the key, checks a condition, takes a slot and pins pages. Staging then adds the
//! slot's new image to the pipeline.

use crate::error::Error;
use crate::format::journal::{DIRECTIVE_WORDS, ENTRY_HEADER_WORDS};
use crate::format::slot::{Head, Record, Status, Stored};
use crate::ids::{CollectionId, SlotId};
use crate::link::key_interval::KeyInterval;
use crate::link::ops::{Op, Verb};
use crate::link::request::Fetched;
use crate::memory::ordered;
use crate::memory::pages::CachedSlot;
use crate::shard::context::Context;
use crate::shard::journal::Journal;
use crate::shard::pipeline::{Effect, Pipeline, SlotChange};
use crate::shard::publish::Publisher;
use crate::shard::stop::Stop;
use crate::shard::tables::Tables;

/// The components that a write passes through.
pub struct WritePath<'a> {
    pub cx: &'a mut Context,
    pub tables: &'a mut Tables,
    pub pipeline: &'a mut Pipeline,
    pub journal: &'a mut Journal,
    pub publisher: &'a mut Publisher,
}

/// Whether an op can be turned down.
#[derive(Clone, Copy)]
pub enum Admission {
    /// It cannot, since it has been acknowledged.
    Certain,
    /// It can. The same request has other plans, which may add this much to the indexes.
    Refusable { planned_index_bytes: usize, is_replicated: bool },
}

/// A slot that a plan will write. Its pages are pinned.
#[derive(Clone, Copy)]
struct Target {
    slot: SlotId,
    cached: CachedSlot,
    /// The head of the last image that was staged for it.
    head: Head,
}

pub struct Plan {
    collection: CollectionId,
    /// The key's slot, if the op writes to it.
    old: Option<Target>,
    /// A slot that was taken for the key.
    new: Option<Target>,
    /// The most that staging it adds to a journal record.
    pub words_max: usize,
    /// What publishing it may add to the indexes.
    pub index_bytes: u32,
}

impl Plan {
    /// One that holds nothing.
    #[inline(always)]
    pub(super) fn new(collection: CollectionId) -> Self {
        Self { collection, old: None, new: None, words_max: 0, index_bytes: 0 }
    }

    pub(super) fn with_index_bytes(self, bytes: usize) -> Self {
        Self { index_bytes: bytes as u32, ..self }
    }
}

impl WritePath<'_> {
    /// `Ok(None)` means that the op is a condition, and does not hold.
    #[inline(always)]
    pub(super) fn plan(&mut self, op: &Op<'_>, admission: Admission) -> Result<Option<Plan>, Stop> {
        let collection = op.collection;
        let mut plan = Plan::new(collection);
        let Some(mut table) = self.tables.get_mut(collection) else {
            return match admission {
                Admission::Certain => Ok(Some(plan)),
                Admission::Refusable { .. } => Err(Stop::dropped()),
            };
        };
        let shape = table.shape();
        let current = match self.pipeline.latest(op, shape) {
            Some((change, _)) if change.effect == Effect::Remove => None,
            Some((change, image)) => {
                Some(Target { slot: change.slot, cached: change.cached, head: Head(image[0]) })
            }
            None => match table.find(op.key, op.hash) {
                Ok(it) => {
                    it.map(|(slot, cached)| Target { slot, cached, head: table.head(cached) })
                }
                Err(span) => return Err(self.tables.load(self.cx, collection, span.pages())),
            },
        };

        let image_words = |value: Stored<'_>| shape.image_words(op.key.len(), value.bytes().len());
        let wanted_words = shape.slot_words(image_words(op.value));
        // The size of the slot to take, if the op needs one.
        let new_words = match (op.verb, current) {
            (Verb::Put, Some(current)) if current.cached.span.words == wanted_words => None,
            (Verb::Put, _) => Some(wanted_words),
            (Verb::Delete, Some(_)) => None,
            (Verb::RequireValue, Some(Target { slot, .. })) => {
                return Ok((self.value(op, slot).as_stored() == op.value).then_some(plan));
            }
            (Verb::RequireValue, None) | (Verb::RequireAbsent, Some(_)) => return Ok(None),
            (Verb::Relocate, Some(Target { slot, cached, .. }))
                if table.has_room_below(slot, cached.span.words) =>
            {
                Some(cached.span.words)
            }
            _ => return Ok(Some(plan)),
        };
        if let Some(current) = current {
            table.pin(current.cached);
            let is_update = op.verb == Verb::Put && new_words.is_none();
            let words = if is_update { wanted_words } else { image_words(Stored::EMPTY) };
            plan.words_max = ENTRY_HEADER_WORDS + words;
            plan.old = Some(current);
        } else {
            plan.index_bytes = table.index_bytes_max(op.key) as u32;
            self.check_index_room(admission)?;
        }
        if let Some(words) = new_words {
            match self.take_slot(collection, words) {
                Ok(new) => plan.new = Some(new),
                Err(stop) => {
                    self.abandon(plan);
                    return Err(stop);
                }
            }
            plan.words_max += ENTRY_HEADER_WORDS + words;
        }
        Ok(Some(plan))
    }

    /// The earlier put to the key secures its slot, so this needs only room in the journal.
    pub(super) fn plan_overwrite(&self, op: &Op<'_>) -> Result<Plan, Stop> {
        let shape = self.tables.get(op.collection).ok_or_else(Stop::dropped)?.shape();
        let words = shape.slot_words(shape.image_words(op.key.len(), op.value.bytes().len()));
        Ok(Plan { words_max: ENTRY_HEADER_WORDS + words, ..Plan::new(op.collection) })
    }

    /// Stages a put on top of the earlier one, which has just been staged.
    pub(super) fn overwrite(&mut self, op: Op<'_>) {
        let op = Op { verb: Verb::Put, ..op };
        match self.plan(&op, Admission::Certain) {
            Ok(Some(plan)) => self.stage(&op, &plan),
            _ => unreachable!("its slot is of the right size, and is pinned"),
        }
    }

    pub(super) fn plan_clear(&self, op: &Op<'_>) -> Result<Plan, Stop> {
        self.tables.get(op.collection).ok_or_else(Stop::dropped)?;
        Ok(Plan { words_max: DIRECTIVE_WORDS, ..Plan::new(op.collection) })
    }

    /// Counts the keys of a range, as of all that is staged. If that is as many as a transaction
    /// saw, and each of those is still there, no other has appeared.
    pub(super) fn plan_count(&self, op: &Op<'_>) -> Result<Option<Plan>, Stop> {
        let (interval, expected) = KeyInterval::of_condition(op);
        let table = self.tables.get(op.collection).ok_or_else(Stop::dropped)?;
        let root = table.tree_root().expect("only trees are scanned");
        let mut count = ordered::count(root, &interval.start, interval.end.as_deref());
        for (change, image) in self.pipeline.unpublished() {
            if change.collection == op.collection
                && matches!(change.effect, Effect::Insert | Effect::Remove)
                && interval.contains(table.shape().decode(image).expect("it was encoded").key)
            {
                count = if change.effect == Effect::Insert { count + 1 } else { count - 1 };
            }
        }
        Ok((count == expected as usize).then(|| Plan::new(op.collection)))
    }

    #[inline(always)]
    pub(super) fn check_index_room(&self, admission: Admission) -> Result<(), Stop> {
        if let Admission::Refusable { planned_index_bytes, is_replicated } = admission {
            let promised_bytes = self.pipeline.index_bytes() + planned_index_bytes;
            if !self.cx.budget.has_index_room(promised_bytes) {
                self.check_full_indexes(promised_bytes, is_replicated)?;
            }
        }
        Ok(())
    }

    /// Only a write that a leader has already taken can go on past the index limit.
    #[cold]
    fn check_full_indexes(&self, promised_bytes: usize, is_replicated: bool) -> Result<(), Stop> {
        let budget = &self.cx.budget;
        if !is_replicated {
            return Err(Stop::Refuse(budget.index_full()));
        }
        let least = self.tables.index_bytes_min();
        if budget.has_follower_index_room(least.hash + least.tree, promised_bytes) {
            Ok(())
        } else if self.pipeline.index_bytes() > 0 {
            // Keys that are only staged count at their largest.
            Err(Stop::Wait)
        } else {
            Err(Stop::Refuse(budget.index_full()))
        }
    }

    /// The value of `op`'s key, which is in `slot`, as of all that is staged.
    pub(super) fn value(&mut self, op: &Op<'_>, slot: SlotId) -> Fetched {
        let mut table = self.tables.get_mut(op.collection).expect("the key was just found");
        match self.pipeline.latest(op, table.shape()) {
            Some((_, image)) => {
                table.fetch(table.shape().decode(image).expect("the shard encoded it").value)
            }
            None => table.value(slot),
        }
    }

    /// The value that staging `plan` is about to replace.
    pub(super) fn previous(&mut self, op: &Op<'_>, plan: &Plan) -> Option<Fetched> {
        let old = plan.old.filter(|_| self.tables.get(op.collection).is_some())?;
        Some(self.value(op, old.slot))
    }

    #[inline]
    fn take_slot(&mut self, collection: CollectionId, words: usize) -> Result<Target, Stop> {
        let mut table = self.tables.get_mut(collection).expect("the caller has just used it");
        let Some(slot) = table.lowest_free(words) else {
            let (name, shard) = (&table.schema().name, self.cx.port.id);
            return Err(Stop::Refuse(Error::Invalid(format!(
                "collection {name:?} has reached its size limit on shard {shard}; \
                 back it up to a store with more shards"
            ))));
        };
        let cached = match table.cached(slot) {
            Ok(cached) => cached,
            Err(span) => {
                let cached = self.tables.load_for_insert(self.cx, collection, span)?;
                table = self.tables.get_mut(collection).expect("it was just used");
                cached
            }
        };
        table.take(slot, words);
        table.pin(cached);
        Ok(Target { slot, cached, head: table.head(cached) })
    }

    /// Undoes a plan.
    #[cold]
    pub(super) fn abandon(&mut self, plan: Plan) {
        let Some(mut table) = self.tables.get_mut(plan.collection) else { return };
        plan.old.into_iter().chain(plan.new).for_each(|target| table.unpin(target.cached));
        plan.new.into_iter().for_each(|new| table.give_back(new.slot));
    }

    /// Undoes the plan of a change that was staged, and has been withdrawn.
    pub(super) fn unstage(&mut self, change: &SlotChange) {
        let Some(mut table) = self.tables.get_mut(change.collection) else { return };
        table.unpin(change.cached);
        if matches!(change.effect, Effect::Insert | Effect::Resize { .. } | Effect::Relocate { .. })
        {
            table.give_back(change.slot);
        }
    }

    /// Adds a plan's entries to the forming group. Its pins last until they are published.
    #[inline(always)]
    pub(super) fn stage(&mut self, op: &Op<'_>, plan: &Plan) {
        let stage = |path: &mut Self, target: Target, effect, value: Stored<'_>| {
            let (key, slot) = ((op.collection, op.hash), (target.slot, target.cached));
            let change = SlotChange::new(key, slot, effect, plan.index_bytes);
            path.stage_change(change, target.head, Record { key: op.key, value });
        };
        match (plan.old, plan.new) {
            (None, None) => {}
            (None, Some(new)) => stage(self, new, Effect::Insert, op.value),
            (Some(old), None) if matches!(op.verb, Verb::Delete | Verb::Sweep) => {
                stage(self, old, Effect::Remove, Stored::EMPTY);
            }
            (Some(old), None) => stage(self, old, Effect::Update, op.value),
            (Some(old), Some(new)) => {
                let from = old.slot;
                if op.verb == Verb::Put {
                    stage(self, new, Effect::Resize { from }, op.value);
                } else if let Some(kept) = self.previous(op, plan) {
                    stage(self, new, Effect::Relocate { from }, kept.as_stored());
                }
                stage(self, old, Effect::Vacate, Stored::EMPTY);
            }
        }
    }

    /// `before` is the head of the image that the change replaces.
    #[inline(always)]
    fn stage_change(&mut self, change: SlotChange, before: Head, record: Record<'_>) {
        let Some(table) = self.tables.get(change.collection) else { return };
        let (was_occupied, status) = match change.effect {
            Effect::Update => (true, Status::Occupied),
            Effect::Remove => (true, Status::Deleted),
            Effect::Vacate => (true, Status::Free),
            _ => (false, Status::Occupied),
        };
        let image_words = table.shape().image_words(record.key.len(), record.value.bytes().len());
        self.pipeline.stage(self.cx.now(), change, image_words, |image| {
            table.shape().encode(record, image);
            let head = table.crc_seed().close(change.slot, before, status, image);
            let added = if status == Status::Occupied { head.digest() } else { 0 };
            added.wrapping_sub(if was_occupied { before.digest() } else { 0 })
        });
    }
}
