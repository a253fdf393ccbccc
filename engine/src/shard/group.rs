//! A group: the changes that share one journal record, and so one sync.

use std::ops::Range;
use std::time::Instant;

use crate::format::geometry::Span;
use crate::format::journal::{ENTRY_HEADER_WORDS, Marker, Place, SlotWrite};
use crate::ids::{BatchId, ChangeNo, CollectionId, FrameId, KeyHash, SlotId};
use crate::link::request::Lease;
use crate::memory::pages::CachedSlot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Insert,
    Update,
    Remove,
    /// A new value in a slot of another size. `Vacate` follows.
    Move {
        from: SlotId,
    },
    /// The same value in a lower slot. `Vacate` follows.
    Relocate {
        from: SlotId,
    },
    Vacate,
    /// A batch's marker, which belongs to no table.
    Marker,
}

/// One journal entry, with what publishing it needs.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    pub collection: CollectionId,
    pub hash: KeyHash,
    pub slot: SlotId,
    /// Its pages are pinned until it is published.
    pub cached: CachedSlot,
    pub effect: Effect,
    pub digest_delta: u32,
    image_start: u32,
    image_words: u32,
    /// The next in its [chain](super::chains).
    pub earlier: Link,
}

/// A staged change, by the number that follows it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link(pub ChangeNo);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupState {
    Forming,
    Closed,
    Writing,
    Durable,
}

pub struct Group {
    pub state: GroupState,
    pub place: Place,
    pub opened: Instant,
    /// Somebody is waiting for it to be durable.
    pub urgent: bool,
    pub first: ChangeNo,
    pub contents: Contents,
}

/// The allocations of a group, which the next one reuses.
#[derive(Default)]
pub struct Contents {
    pub payload: Vec<u64>,
    pub changes: Vec<Change>,
    pub batches: Vec<BatchId>,
    /// Blobs that the group replaced, which a crash would bring back.
    pub replaced: Vec<Lease>,
    /// The changes that have to appear together. They are noted only while the shard is tapped.
    pub atomic: Vec<Range<ChangeNo>>,
}

impl Change {
    /// `payload` is its group's.
    #[inline(always)]
    pub fn image<'a>(&self, payload: &'a [u64]) -> &'a [u64] {
        &payload[self.image_start as usize..][..self.image_words as usize]
    }
}

impl Group {
    pub fn end(&self) -> ChangeNo {
        ChangeNo(self.first.0 + self.contents.changes.len() as u64)
    }
}

impl Contents {
    /// `fill` writes the image, and returns the entry's header.
    #[inline(always)]
    pub fn push(
        &mut self,
        (hash, cached): (KeyHash, CachedSlot),
        effect: Effect,
        earlier: Link,
        image_words: usize,
        fill: impl FnOnce(&mut [u64]) -> SlotWrite,
    ) {
        let start = self.payload.len();
        self.payload.resize(start + ENTRY_HEADER_WORDS + image_words, 0);
        let (header, image) = self.payload[start..].split_at_mut(ENTRY_HEADER_WORDS);
        let write = fill(image);
        header.copy_from_slice(&write.encode(image_words));
        self.changes.push(Change {
            collection: write.collection,
            hash,
            slot: write.slot,
            cached,
            effect,
            digest_delta: write.digest_delta,
            image_start: (start + ENTRY_HEADER_WORDS) as u32,
            image_words: image_words as u32,
            earlier,
        });
    }

    pub fn push_marker(&mut self, marker: Marker) {
        self.payload.extend(marker.encode());
        self.batches.push(marker.id);
        self.changes.push(Change {
            collection: CollectionId(0),
            hash: KeyHash(0),
            slot: SlotId(0),
            cached: CachedSlot { span: Span { start: 0, words: 0 }, frame: FrameId(0) },
            effect: Effect::Marker,
            digest_delta: 0,
            image_start: 0,
            image_words: 0,
            earlier: Link::default(),
        });
    }

    pub fn clear(&mut self) {
        self.payload.clear();
        self.changes.clear();
        self.batches.clear();
        self.replaced.clear();
        self.atomic.clear();
    }
}
