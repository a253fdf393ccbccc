//! One segment of a hash index: a frame of `tag << 32 | slot` entries under linear probing.

use crate::format::PAGE_WORDS;
use crate::ids::{FrameId, KeyHash, SlotId};
use crate::memory::arena::{Arena, Frame, Frames};
use crate::sync::{AtomicU64, Ordering};

/// The tag bits that the position within a segment leaves for the directory.
pub const DEPTH_MAX: u32 = 32 - PAGE_WORDS.ilog2();
/// The entries, live or dead, at which a segment is rebuilt.
pub const USED_MAX: usize = PAGE_WORDS * 13 / 16;

pub const EMPTY: u64 = 0;
/// A removed entry, which a probe passes over.
const DEAD: u64 = 1;
/// Added to slot ids, to keep entries apart from the two values above.
const SLOT_BIAS: u32 = 2;

/// The part of a hash that the index keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(pub u32);

impl Tag {
    /// With uniform tags all segments would fill and split together, and memory per key would
    /// swing by a factor of two. Making one end of the range twice as dense as the other spreads
    /// the splits evenly, and holds the load near 57% at every size.
    #[inline(always)]
    pub fn of(hash: KeyHash) -> Self {
        let uniform = hash.0 >> 32;
        Self(((2 * uniform + ((uniform * uniform) >> 32)) / 3) as u32)
    }

    /// The inverse of `of`, on a scale of 0 to 1: the share of keys whose tags are below `tag`.
    pub(super) fn share_below(tag: f64) -> f64 {
        (1.0 + 3.0 * tag).sqrt() - 1.0
    }

    /// Which of `ranges` equal ranges of tags it is in.
    #[inline(always)]
    pub(super) fn position_among(self, ranges: usize) -> usize {
        (self.0 as usize * ranges) >> 32
    }

    /// Every position of a segment, in the order in which this tag tries them.
    #[inline(always)]
    fn positions(self) -> impl Iterator<Item = usize> {
        (0..PAGE_WORDS).map(move |step| (self.0 as usize + step) % PAGE_WORDS)
    }
}

fn pack(tag: Tag, slot: SlotId) -> u64 {
    u64::from(tag.0) << 32 | u64::from(slot.0 + SLOT_BIAS)
}

#[inline(always)]
pub fn unpack(entry: u64) -> Option<(Tag, SlotId)> {
    Some((Tag((entry >> 32) as u32), SlotId((entry as u32).checked_sub(SLOT_BIAS)?)))
}

/// What the shard knows of a segment.
#[derive(Clone, Copy)]
pub struct Segment {
    pub frame: FrameId,
    /// How many leading bits its tags share.
    pub depth: u32,
    /// Those bits, as a number.
    pub prefix: u32,
    /// Entries that are not empty.
    used: u16,
    /// Entries that are neither empty nor dead.
    live: u16,
}

impl Segment {
    pub fn new(frames: &mut Frames, depth: u32, prefix: u32) -> Self {
        Self { frame: frames.allocate(None), depth, prefix, used: 0, live: 0 }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        usize::from(self.used) >= USED_MAX
    }

    #[inline]
    pub fn live(&self) -> usize {
        self.live.into()
    }

    /// The first tag after its range.
    pub fn end(&self) -> Option<Tag> {
        u32::try_from((u64::from(self.prefix) + 1) << (32 - self.depth)).ok().map(Tag)
    }

    pub fn entries(self, arena: &Arena) -> impl Iterator<Item = (Tag, SlotId)> {
        arena.frame(self.frame).iter().filter_map(|entry| unpack(entry.load(Ordering::Relaxed)))
    }

    #[inline]
    pub fn add(&mut self, arena: &Arena, tag: Tag, slot: SlotId) {
        let entry = find(arena.frame(self.frame), tag, |entry| entry == EMPTY || entry == DEAD);
        self.used += u16::from(entry.load(Ordering::Relaxed) == EMPTY);
        self.live += 1;
        entry.store(pack(tag, slot), Ordering::Release);
    }

    #[inline]
    pub fn repoint(&self, arena: &Arena, tag: Tag, old: SlotId, new: SlotId) {
        let entry = find(arena.frame(self.frame), tag, |entry| entry == pack(tag, old));
        entry.store(pack(tag, new), Ordering::Release);
    }

    #[inline]
    pub fn remove(&mut self, arena: &Arena, tag: Tag, slot: SlotId) {
        let entry = find(arena.frame(self.frame), tag, |entry| entry == pack(tag, slot));
        self.live -= 1;
        entry.store(DEAD, Ordering::Release);
    }
}

#[inline]
fn find(frame: &Frame, tag: Tag, wanted: impl Fn(u64) -> bool) -> &AtomicU64 {
    let mut probed = tag.positions().map(|position| &frame[position]);
    probed.find(|entry| wanted(entry.load(Ordering::Relaxed))).expect("the index is consistent")
}
