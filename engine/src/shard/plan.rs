//! The two halves of a write to one key.
//!
//! Planning does all that can wait or fail: it finds the key, checks a condition, takes a slot and
//! pins pages. It can be undone. Staging then cannot fail. So an atomic request plans all of its
//! ops before it stages any.

use super::group::Effect;
use super::{Shard, Stop};
use crate::error::Error;
use crate::format::geometry::slab_of;
use crate::format::journal::{ENTRY_HEADER_WORDS, SlotWrite};
use crate::format::slot::{Head, Record, Status, Stored};
use crate::ids::{CollectionId, SlotId};
use crate::link::ops::{Op, Verb};
use crate::link::request::Fetched;
use crate::memory::pages::CachedSlot;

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
    /// The most that staging it adds to a record.
    pub words_max: usize,
}

impl Shard {
    /// `Ok(None)` means that the op is a condition, and does not hold.
    #[inline(always)]
    pub(super) fn plan(&mut self, op: &Op<'_>, may_refuse: bool) -> Result<Option<Plan>, Stop> {
        let mut plan = Plan { collection: op.collection, old: None, new: None, words_max: 0 };
        let Some(table) = self.tables.get(&op.collection) else {
            return if may_refuse { Err(Stop::dropped()) } else { Ok(Some(plan)) };
        };
        let shape = table.shape;
        let current = match self.pipeline.latest(op, shape) {
            Some((change, _)) if change.effect == Effect::Remove => None,
            Some((change, image)) => {
                Some(Target { slot: change.slot, cached: change.cached, head: Head(image[0]) })
            }
            None => match table.find(op.key, op.hash, &mut self.scratch) {
                Ok(found) => found.map(|(slot, cached)| Target {
                    slot,
                    cached,
                    head: table.shared.pages.head(cached),
                }),
                Err(span) => return Err(self.load(op.collection, span.pages())),
            },
        };

        let image_words = |value: Stored<'_>| shape.image_words(op.key.len(), value.bytes().len());
        let wanted_words = shape.slot_words(image_words(op.value));
        let new_words = match (op.verb, current) {
            (Verb::Put, Some(current)) if current.cached.span.words == wanted_words => None,
            (Verb::Put, _) => Some(wanted_words),
            (Verb::Delete, Some(_)) => None,
            (Verb::RequireValue, Some(Target { slot, .. })) => {
                return Ok((self.value(op, slot).as_stored() == op.value).then_some(plan));
            }
            (Verb::RequireValue, None) | (Verb::RequireAbsent, Some(_)) => return Ok(None),
            (Verb::Relocate, Some(Target { slot, cached, .. }))
                if table
                    .allocator
                    .lowest_free(cached.span.words)
                    .is_some_and(|free| free < slot) =>
            {
                Some(cached.span.words)
            }
            _ => return Ok(Some(plan)),
        };
        if let Some(current) = current {
            self.cache.pin_seat(table, current.cached);
            let is_update = op.verb == Verb::Put && new_words.is_none();
            let words = if is_update { wanted_words } else { image_words(Stored::EMPTY) };
            plan.words_max = ENTRY_HEADER_WORDS + words;
            plan.old = Some(current);
        } else if may_refuse && self.index_is_full(0) {
            return Err(Stop::Refuse(self.index_full_error()));
        }
        if let Some(words) = new_words {
            match self.take_slot(op.collection, words) {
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

    /// The value of `op`'s key, which is in `slot`, as of all that is staged.
    fn value(&mut self, op: &Op<'_>, slot: SlotId) -> Fetched {
        let table = self.tables.get_mut(&op.collection).expect("the key was just found");
        let record = match self.pipeline.latest(op, table.shape) {
            Some((_, image)) => table.shape.decode(image).expect("the shard encoded it"),
            None => table.read(slot, &mut self.scratch),
        };
        table.fetch(record.value)
    }

    /// The value that staging `plan` is about to replace.
    pub(super) fn previous(&mut self, op: &Op<'_>, plan: &Plan) -> Option<Fetched> {
        let old = plan.old.filter(|_| self.tables.contains_key(&op.collection))?;
        Some(self.value(op, old.slot))
    }

    #[inline]
    fn take_slot(&mut self, collection: CollectionId, words: usize) -> Result<Target, Stop> {
        let mut table = self.tables.get_mut(&collection).expect("the caller has just used it");
        let Some(slot) = table.allocator.lowest_free(words) else {
            let (name, shard) = (&table.schema.name, self.port.id);
            return Err(Stop::Refuse(Error::Invalid(format!(
                "collection {name:?} has reached its size limit on shard {shard}; \
                 back it up to a store with more shards"
            ))));
        };
        if table.shared.slab_words(table.shape, slab_of(slot)) != words {
            table.shared.set_slab_words(slab_of(slot), words);
        }
        let cached = match table.cached(slot) {
            Ok(cached) => cached,
            Err(span) => {
                let cached = self.load_for_insert(collection, span)?;
                table = self.tables.get_mut(&collection).expect("it was just used");
                cached
            }
        };
        table.allocator.take(slot, words);
        self.cache.pin_seat(table, cached);
        Ok(Target { slot, cached, head: table.shared.pages.head(cached) })
    }

    #[cold]
    pub(super) fn abandon(&mut self, plan: Plan) {
        let Some(table) = self.tables.get_mut(&plan.collection) else { return };
        for target in plan.old.into_iter().chain(plan.new) {
            self.cache.unpin_seat(table, target.cached);
        }
        if let Some(new) = plan.new {
            table.allocator.release(new.slot);
        }
    }

    /// Adds a plan's entries to the forming group. Its pins last until they are published.
    #[inline(always)]
    pub(super) fn stage(&mut self, op: &Op<'_>, plan: &Plan) {
        match (plan.old, plan.new) {
            (None, None) => {}
            (None, Some(new)) => self.stage_entry(op, new, Effect::Insert, op.value),
            (Some(old), None) if op.verb == Verb::Delete => {
                self.stage_entry(op, old, Effect::Remove, Stored::EMPTY);
            }
            (Some(old), None) => self.stage_entry(op, old, Effect::Update, op.value),
            (Some(old), Some(new)) => {
                let from = old.slot;
                if op.verb == Verb::Put {
                    self.stage_entry(op, new, Effect::Move { from }, op.value);
                } else if let Some(kept) = self.previous(op, plan) {
                    self.stage_entry(op, new, Effect::Relocate { from }, kept.as_stored());
                }
                self.stage_entry(op, old, Effect::Vacate, Stored::EMPTY);
            }
        }
    }

    fn stage_entry(&mut self, op: &Op<'_>, target: Target, effect: Effect, value: Stored<'_>) {
        let Some(table) = self.tables.get(&op.collection) else { return };
        let (was_occupied, status) = match effect {
            Effect::Update => (true, Status::Occupied),
            Effect::Remove => (true, Status::Deleted),
            Effect::Vacate => (true, Status::Free),
            _ => (false, Status::Occupied),
        };
        let image_words = table.shape.image_words(op.key.len(), value.bytes().len());
        self.pipeline.stage(self.now, (op.hash, target.cached), effect, image_words, |image| {
            table.shape.encode(Record { key: op.key, value }, image);
            let head = table.crc_seed.close(target.slot, target.head, status, image);
            let added = if status == Status::Occupied { head.digest() } else { 0 };
            let removed = if was_occupied { target.head.digest() } else { 0 };
            SlotWrite {
                collection: op.collection,
                slot: target.slot,
                slot_words: target.cached.span.words as u16,
                digest_delta: added.wrapping_sub(removed),
            }
        });
    }
}
