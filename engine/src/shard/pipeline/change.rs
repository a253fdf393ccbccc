//! A change to one slot, between being staged and being published.

use crate::format::geometry::Span;
use crate::format::journal::{Directive, ENTRY_HEADER_WORDS, JournalEntry};
use crate::ids::{ChangeNo, CollectionId, FrameId, KeyHash, SlotId};
use crate::memory::pages::CachedSlot;

/// What a change does to its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Insert,
    Update,
    Remove,
    /// A new value in a slot of another size. `Vacate` follows.
    Resize {
        from: SlotId,
    },
    /// The same value in a lower slot. `Vacate` follows.
    Relocate {
        from: SlotId,
    },
    Vacate,
    /// A batch's marker, which belongs to no table.
    Marker,
    /// Nor does a tick or a clear.
    Directive,
}

/// What publishing needs to know of a journal entry, besides its image.
#[derive(Clone, Copy, Debug)]
pub struct SlotChange {
    pub collection: CollectionId,
    pub hash: KeyHash,
    pub slot: SlotId,
    /// Its pages are pinned until it is published.
    pub cached: CachedSlot,
    pub effect: Effect,
    pub digest_delta: u32,
    /// What it may add to the indexes.
    pub(super) index_bytes: u32,
    pub(super) image_start: u32,
    pub(super) image_words: u32,
    /// The next in its [chain](super::chains).
    pub(super) earlier: Link,
}

/// A staged change, by the number that follows it. The default is none.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Link(pub ChangeNo);

impl SlotChange {
    /// Stands for a batch's marker, which is numbered like any other entry.
    pub(super) const MARKER: Self = Self::new(
        (CollectionId(0), KeyHash(0)),
        (SlotId(0), CachedSlot { span: Span { start: 0, words: 0 }, frame: FrameId(0) }),
        Effect::Marker,
        0,
    );

    /// Staging fills in the rest.
    #[inline(always)]
    pub const fn new(
        (collection, hash): (CollectionId, KeyHash),
        (slot, cached): (SlotId, CachedSlot),
        effect: Effect,
        index_bytes: u32,
    ) -> Self {
        Self {
            collection,
            hash,
            slot,
            cached,
            effect,
            digest_delta: 0,
            index_bytes,
            image_start: 0,
            image_words: 0,
            earlier: Link(ChangeNo(0)),
        }
    }

    /// What it is, if it is a directive. `payload` is its group's.
    pub fn directive(&self, payload: &[u64]) -> Option<Directive> {
        if self.effect != Effect::Directive {
            return None;
        }
        match JournalEntry::take(&mut &payload[self.image_start as usize - ENTRY_HEADER_WORDS..]) {
            Some(JournalEntry::Directive(directive)) => Some(directive),
            _ => unreachable!("the shard encoded it"),
        }
    }

    /// `payload` is its group's.
    #[inline(always)]
    pub fn image<'a>(&self, payload: &'a [u64]) -> &'a [u64] {
        &payload[self.image_start as usize..][..self.image_words as usize]
    }
}
