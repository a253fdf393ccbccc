//! A group: the changes that share one journal record, and so one sync.

use std::ops::Range;
use std::time::Instant;

use super::change::{Effect, SlotChange};
use crate::format::journal::{Directive, ENTRY_HEADER_WORDS, Marker, Place, SlotWrite};
use crate::ids::{BatchId, ChangeNo, Time};
use crate::link::request::Lease;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum GroupState {
    Forming,
    Closed,
    Durable,
}

pub struct Group {
    pub(super) state: GroupState,
    pub place: Place,
    pub opened: Instant,
    /// Somebody is waiting for it to be durable.
    pub is_urgent: bool,
    pub first: ChangeNo,
    /// The pipeline's, when it was opened.
    pub(super) horizon_before: Time,
    pub contents: GroupContents,
}

/// The allocations of a group, which the next one reuses.
#[derive(Default)]
pub struct GroupContents {
    /// The journal record, less its header.
    pub payload: Vec<u64>,
    pub changes: Vec<SlotChange>,
    pub batches: Vec<BatchId>,
    /// Blobs that the group replaced, which a crash would bring back.
    pub(super) replaced: Vec<Lease>,
    /// The changes that have to appear together. They are noted only for replication.
    pub atomic: Vec<Range<ChangeNo>>,
}

impl Group {
    pub fn end(&self) -> ChangeNo {
        ChangeNo(self.first.0 + self.contents.changes.len() as u64)
    }

    pub fn is_forming(&self) -> bool {
        self.state == GroupState::Forming
    }
}

impl GroupContents {
    /// `fill` writes the image, and returns what that adds to its page's digest.
    #[inline(always)]
    pub(super) fn push(
        &mut self,
        mut change: SlotChange,
        image_words: usize,
        fill: impl FnOnce(&mut [u64]) -> u32,
    ) {
        let start = self.payload.len();
        self.payload.resize(start + ENTRY_HEADER_WORDS + image_words, 0);
        let (header, image) = self.payload[start..].split_at_mut(ENTRY_HEADER_WORDS);
        change.digest_delta = fill(image);
        change.image_start = (start + ENTRY_HEADER_WORDS) as u32;
        change.image_words = image_words as u32;
        let SlotChange { collection, slot, cached, digest_delta, .. } = change;
        let slot_words = cached.span.words as u16;
        let write = SlotWrite { collection, slot, slot_words, digest_delta };
        header.copy_from_slice(&write.encode(image_words));
        self.changes.push(change);
    }

    pub(super) fn push_marker(&mut self, marker: Marker) {
        self.payload.extend(marker.encode());
        self.batches.push(marker.id);
        self.changes.push(SlotChange::MARKER);
    }

    pub(super) fn push_directive(&mut self, directive: Directive) {
        let image_start = (self.payload.len() + ENTRY_HEADER_WORDS) as u32;
        self.payload.extend(directive.encode());
        self.changes.push(SlotChange {
            effect: Effect::Directive,
            image_start,
            ..SlotChange::MARKER
        });
    }

    pub(super) fn clear(&mut self) {
        self.payload.clear();
        self.changes.clear();
        self.batches.clear();
        self.replaced.clear();
        self.atomic.clear();
    }

    pub(super) fn bytes(&self) -> usize {
        self.payload.capacity() * size_of::<u64>()
            + self.changes.capacity() * size_of::<SlotChange>()
    }
}
