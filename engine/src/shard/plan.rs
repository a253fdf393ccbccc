//! The two halves of a write to one key.
//!
//! Planning does all that can wait or fail: it finds the key, checks a condition, takes a slot and
//! pins pages. It can be undone. Staging then cannot fail. So an atomic request plans all of its
//! ops before it stages any.

use super::pipeline::Effect;
use super::{Shard, Stop};
use crate::error::Error;
use crate::format::geometry::{Span, slab_of};
use crate::format::journal::{ENTRY_HEADER_WORDS, SlotWrite};
use crate::format::slot::{Head, Record, Status, Stored};
use crate::ids::{CollectionId, SlotId};
use crate::link::ops::{Op, Verb};
use crate::link::request::Fetched;

/// A slot that a plan will write. Its pages are pinned.
#[derive(Clone, Copy)]
struct Target {
    slot: SlotId,
    span: Span,
    /// The head of the last image that was staged for it.
    head: Head,
}

pub struct Plan {
    collection: CollectionId,
    /// The key's slot, if the op writes to it.
    old: Option<Target>,
    /// A slot that was taken for the key.
    new: Option<Target>,
    tombstone_words: usize,
    /// The key's value before the op, if that was asked for.
    pub previous: Option<Fetched>,
}

impl Plan {
    /// The most that staging it adds to a record.
    #[inline]
    pub fn words_max(&self, op: &Op<'_>) -> usize {
        let entry = |image_words| ENTRY_HEADER_WORDS + image_words;
        match (self.old, self.new) {
            (None, None) => 0,
            (Some(_), None) if op.verb == Verb::Delete => entry(self.tombstone_words),
            (Some(only), None) | (None, Some(only)) => entry(only.span.words),
            (Some(_), Some(new)) => entry(new.span.words) + entry(self.tombstone_words),
        }
    }
}

impl Shard {
    /// `Ok(None)` means that the op is a condition, and does not hold.
    #[inline]
    pub(super) fn plan(
        &mut self,
        op: &Op<'_>,
        wants_previous: bool,
        may_refuse: bool,
    ) -> Result<Option<Plan>, Stop> {
        let collection = op.collection;
        let mut plan =
            Plan { collection, old: None, new: None, tombstone_words: 0, previous: None };
        let Some(table) = self.tables.get_mut(&op.collection) else {
            return if may_refuse { Err(Stop::dropped()) } else { Ok(Some(plan)) };
        };
        let shape = table.shape;
        plan.tombstone_words = shape.image_words(op.key.len(), 0);
        let staged = self.pipeline.latest(op, shape);
        let found = match staged {
            Some((change, _)) if change.effect == Effect::Remove => Ok(None),
            Some((change, _)) => table.resident_span(change.slot).map(|_| Some(change.slot)),
            None => table.find(op.key, op.hash, &mut self.scratch),
        };
        let current = match found {
            Ok(slot) => slot.map(|slot| {
                let span = table.span(slot);
                let head = staged
                    .map_or_else(|| table.resident.pages.head(span), |(_, image)| Head(image[0]));
                Target { slot, span, head }
            }),
            Err(span) => return Err(self.load(op.collection, span.pages())),
        };

        if let Some(current) = current
            && (wants_previous || matches!(op.verb, Verb::RequireValue | Verb::Relocate))
        {
            let record = match staged {
                Some((_, image)) => shape.decode(image).expect("the shard encoded it"),
                None => table.read(current.slot, &mut self.scratch),
            };
            if op.verb == Verb::RequireValue {
                return Ok((record.value == op.value).then_some(plan));
            }
            plan.previous = Some(table.fetch(record.value));
        }

        let wanted_words =
            shape.slot_words(shape.image_words(op.key.len(), op.value.bytes().len()));
        let new_words = match (op.verb, current) {
            (Verb::RequireValue, _) | (Verb::RequireAbsent, Some(_)) => return Ok(None),
            (Verb::Put, Some(current)) if current.span.words == wanted_words => None,
            (Verb::Put, _) => Some(wanted_words),
            (Verb::Delete, Some(_)) => None,
            (Verb::Relocate, Some(Target { slot, span, .. }))
                if table.allocator.lowest_free(span.words).is_some_and(|free| free < slot) =>
            {
                Some(span.words)
            }
            _ => return Ok(Some(plan)),
        };
        if let Some(current) = current {
            self.cache.pin(table, current.span.pages());
            plan.old = Some(current);
        } else if may_refuse && self.index_is_full(0) {
            return Err(Stop::Refuse(self.index_full_error()));
        }
        match new_words.map(|words| self.take_slot(op.collection, words)).transpose() {
            Ok(new) => Ok(Some(Plan { new, ..plan })),
            Err(stop) => {
                self.abandon(plan);
                Err(stop)
            }
        }
    }

    fn take_slot(&mut self, collection: CollectionId, words: usize) -> Result<Target, Stop> {
        let table = &self.tables[&collection];
        let Some(slot) = table.allocator.lowest_free(words) else {
            let (name, shard) = (&table.schema.name, self.port.id);
            return Err(Stop::Refuse(Error::Invalid(format!(
                "collection {name:?} has reached its size limit on shard {shard}; \
                 back it up to a store with more shards"
            ))));
        };
        if table.resident.slab_words(table.shape, slab_of(slot)) != words {
            table.resident.set_slab_words(slab_of(slot), words);
        }
        let span = match table.resident_span(slot) {
            Ok(span) => span,
            Err(span) => self.load_for_insert(collection, span).map(|()| span)?,
        };
        let table = self.tables.get_mut(&collection).expect("it was just used");
        table.allocator.take(slot, words);
        self.cache.pin(table, span.pages());
        Ok(Target { slot, span, head: table.resident.pages.head(span) })
    }

    pub(super) fn abandon(&mut self, plan: Plan) {
        let Some(table) = self.tables.get_mut(&plan.collection) else { return };
        for target in plan.old.into_iter().chain(plan.new) {
            self.cache.unpin(table, target.span.pages());
        }
        if let Some(new) = plan.new {
            table.allocator.release(new.slot);
        }
    }

    /// Adds a plan's entries to the forming group. Its pins last until they are published.
    #[inline]
    pub(super) fn stage(&mut self, op: &Op<'_>, plan: &Plan) {
        let value = match (op.verb, &plan.previous) {
            (Verb::Relocate, Some(previous)) => previous.as_stored(),
            _ => op.value,
        };
        match (plan.old, plan.new) {
            (None, None) => {}
            (None, Some(new)) => self.stage_entry(op, new, Effect::Insert, value),
            (Some(old), None) if op.verb == Verb::Delete => {
                self.stage_entry(op, old, Effect::Remove, Stored::EMPTY);
            }
            (Some(old), None) => self.stage_entry(op, old, Effect::Update, value),
            (Some(old), Some(new)) => {
                let effect = match op.verb {
                    Verb::Relocate => Effect::Relocate { from: old.slot },
                    _ => Effect::Move { from: old.slot },
                };
                self.stage_entry(op, new, effect, value);
                self.stage_entry(op, old, Effect::Vacate, Stored::EMPTY);
            }
        }
    }

    #[inline]
    fn stage_entry(&mut self, op: &Op<'_>, target: Target, effect: Effect, value: Stored<'_>) {
        let Some(table) = self.tables.get(&op.collection) else { return };
        let (was_occupied, status) = match effect {
            Effect::Update => (true, Status::Occupied),
            Effect::Remove => (true, Status::Deleted),
            Effect::Vacate => (true, Status::Free),
            _ => (false, Status::Occupied),
        };
        let image_words = table.shape.image_words(op.key.len(), value.bytes().len());
        self.pipeline.stage(self.now, (op, table.shape), effect, image_words, |image| {
            table.shape.encode(Record { key: op.key, value }, image);
            let head = table.seal.close(target.slot, target.head, status, image);
            let added = if status == Status::Occupied { head.digest() } else { 0 };
            let removed = if was_occupied { target.head.digest() } else { 0 };
            SlotWrite {
                collection: op.collection,
                slot: target.slot,
                slot_words: target.span.words as u16,
                digest_delta: added.wrapping_sub(removed),
            }
        });
    }
}
