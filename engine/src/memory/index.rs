//! The hash index, from a key's hash to the slots that may hold it.
//!
//! This is extendible hashing: a directory picks a segment by the top bits of a 32-bit tag, and a
//! segment is one frame of `tag << 32 | slot` entries under linear probing. A full segment splits
//! on its own, so growth never pauses the shard, and since entries carry their tags a split reads
//! no keys, which may be on disk.
//!
//! An entry never moves within a frame. A segment is rebuilt in new frames, and the old one is
//! recycled, so a reader that its [`Recycler`](super::recycler::Recycler) stamp still covers has
//! missed nothing.

use super::arena::{Arena, Frame, Frames};
use super::growable::GrowableArray;
use super::prefetch;
use crate::format::{PAGE_BYTES, PAGE_WORDS};
use crate::ids::{FrameId, KeyHash, SlotId};
use crate::sync::{AtomicU64, Ordering};

/// The tag bits that the position within a segment leaves for the directory.
const DEPTH_MAX: u32 = 32 - PAGE_WORDS.ilog2();
/// The entries, live or dead, at which a segment is rebuilt.
const USED_MAX: usize = PAGE_WORDS * 13 / 16;

const EMPTY: u64 = 0;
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
    fn share_below(tag: f64) -> f64 {
        (1.0 + 3.0 * tag).sqrt() - 1.0
    }

    /// Which of `ranges` equal ranges of tags it is in.
    #[inline(always)]
    fn position_among(self, ranges: usize) -> usize {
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
fn unpack(entry: u64) -> Option<(Tag, SlotId)> {
    Some((Tag((entry >> 32) as u32), SlotId((entry as u32).checked_sub(SLOT_BIAS)?)))
}

fn entries(frame: &Frame) -> impl Iterator<Item = (Tag, SlotId)> {
    frame.iter().filter_map(|entry| unpack(entry.load(Ordering::Relaxed)))
}

/// The readers' side.
#[derive(Default)]
pub struct Index {
    /// The frame of each range of tags.
    directory: GrowableArray,
}

impl Index {
    #[inline(always)]
    fn segment<'a>(&self, arena: &'a Arena, tag: Tag) -> Option<&'a Frame> {
        let directory = self.directory.current();
        let entry = directory.get(tag.position_among(directory.len()))?;
        Some(arena.frame(FrameId(entry.load(Ordering::Acquire))))
    }

    /// The slots filed under `tag`. Nearly always there is at most one.
    #[inline(always)]
    pub fn candidates<'a>(&self, arena: &'a Arena, tag: Tag) -> Candidates<'a> {
        Candidates { segment: self.segment(arena, tag), tag, step: 0 }
    }

    #[inline(always)]
    pub fn prefetch(&self, arena: &Arena, tag: Tag) {
        if let Some(segment) = self.segment(arena, tag) {
            prefetch(&segment[tag.0 as usize % PAGE_WORDS]);
            // A probe often runs on into the next cache line, above all for a key that is absent.
            prefetch(&segment[(tag.0 as usize + 6) % PAGE_WORDS]);
        }
    }
}

pub struct Candidates<'a> {
    segment: Option<&'a Frame>,
    tag: Tag,
    step: usize,
}

impl Iterator for Candidates<'_> {
    type Item = SlotId;

    #[inline(always)]
    fn next(&mut self) -> Option<SlotId> {
        let segment = self.segment?;
        // A recycled frame may have no empty entry, hence the bound.
        while self.step < PAGE_WORDS {
            let entry =
                segment[(self.tag.0 as usize + self.step) % PAGE_WORDS].load(Ordering::Acquire);
            self.step += 1;
            if (entry >> 32) as u32 == self.tag.0
                && let Some((_, slot)) = unpack(entry)
            {
                return Some(slot);
            }
            if entry == EMPTY {
                break;
            }
        }
        None
    }
}

struct Segment {
    frame: FrameId,
    /// How many leading bits its tags share.
    depth: u32,
    /// Entries that are not empty.
    used: usize,
}

/// The shard's side.
#[derive(Default)]
pub struct IndexWriter {
    /// The shared directory again, as positions in `segments`.
    directory: Vec<u32>,
    segments: Vec<Segment>,
}

impl IndexWriter {
    pub fn frames(&self) -> impl ExactSizeIterator<Item = FrameId> {
        self.segments.iter().map(|segment| segment.frame)
    }

    fn depth(&self) -> u32 {
        self.directory.len().ilog2()
    }

    fn segment_number(&self, tag: Tag) -> usize {
        self.directory[tag.position_among(self.directory.len())] as usize
    }

    /// Gives an empty index the segments that `keys` would split it into, if they fit `bytes_max`.
    pub fn reserve(&mut self, index: &Index, frames: &mut Frames, keys: usize, bytes_max: usize) {
        let (mut depths, mut ranges) = (Vec::new(), vec![(0.0, 0)]);
        while let Some((start, depth)) = ranges.pop() {
            let width = 0.5_f64.powi(depth as i32);
            let expected =
                keys as f64 * (Tag::share_below(start + width) - Tag::share_below(start));
            // A segment that is near its limit is left to chance.
            if expected > USED_MAX as f64 * 1.1 && depth < DEPTH_MAX {
                ranges.extend([(start + width / 2.0, depth + 1), (start, depth + 1)]);
            } else {
                depths.push(depth);
            }
        }
        if keys > 0 && depths.len() * PAGE_BYTES <= bytes_max {
            self.lay_out(index, frames, &depths);
        }
    }

    /// Starts with empty segments of these depths, in order of tag.
    fn lay_out(&mut self, index: &Index, frames: &mut Frames, depths: &[u32]) {
        let segment = |&depth| Segment { frame: frames.allocate(None), depth, used: 0 };
        self.segments = depths.iter().map(segment).collect();
        let deepest = depths.iter().max().expect("there is a segment");
        let entries =
            |(number, &depth): (u32, &u32)| std::iter::repeat_n(number, 1 << (deepest - depth));
        self.install_directory(index, (0..).zip(depths).flat_map(entries).collect());
    }

    #[inline]
    pub fn insert(&mut self, index: &Index, frames: &mut Frames, tag: Tag, slot: SlotId) {
        if self.segments.is_empty() {
            self.lay_out(index, frames, &[0]);
        }
        if self.segments[self.segment_number(tag)].used >= USED_MAX {
            self.rebuild(index, frames, tag);
        }
        let number = self.segment_number(tag);
        self.segments[number].add(&frames.arena, tag, slot);
    }

    /// Points the entry for `old` at `new`, or removes it.
    pub fn replace(&self, arena: &Arena, tag: Tag, old: SlotId, new: Option<SlotId>) {
        let frame = arena.frame(self.segments[self.segment_number(tag)].frame);
        let entry = find(frame, tag, |entry| entry == pack(tag, old));
        entry.store(new.map_or(DEAD, |slot| pack(tag, slot)), Ordering::Release);
    }

    /// The entries from `from` to the end of its segment, in order of tag, and the first tag of
    /// the next segment.
    pub fn list(&self, arena: &Arena, from: Tag) -> (Vec<(Tag, SlotId)>, Option<Tag>) {
        if self.segments.is_empty() {
            return (Vec::new(), None);
        }
        let segment = &self.segments[self.segment_number(from)];
        let mut listed: Vec<_> =
            entries(arena.frame(segment.frame)).filter(|&(tag, _)| tag >= from).collect();
        listed.sort_unstable();
        let last = from.0 | (u64::from(u32::MAX) >> segment.depth) as u32;
        (listed, last.checked_add(1).map(Tag))
    }

    /// Replaces `tag`'s segment with two, or with one if dead entries were what filled it.
    #[inline(never)]
    fn rebuild(&mut self, index: &Index, frames: &mut Frames, tag: Tag) {
        let number = self.segment_number(tag);
        let Segment { frame: old, depth, .. } = self.segments[number];
        let live = entries(frames.arena.frame(old)).count();
        let split = live > USED_MAX * 7 / 8 && depth < DEPTH_MAX;
        if split && depth == self.depth() {
            let doubled = self.directory.iter().flat_map(|&number| [number; 2]).collect();
            self.install_directory(index, doubled);
        }

        let new_depth = depth + u32::from(split);
        let mut fresh = || Segment { frame: frames.allocate(None), depth: new_depth, used: 0 };
        let (lower, higher) = (fresh(), split.then(&mut fresh));
        self.segments[number] = lower;
        let upper = if split { self.segments.len() } else { number };
        self.segments.extend(higher);
        let half_of = |tag: Tag| [number, upper][tag.position_among(1 << new_depth) & 1];
        for (tag, slot) in entries(frames.arena.frame(old)) {
            self.segments[half_of(tag)].add(&frames.arena, tag, slot);
        }

        let width = 1 << (self.depth() - depth);
        let first = tag.position_among(1 << depth) * width;
        for (at, shared) in index.directory.current()[first..][..width].iter().enumerate() {
            let number = if at < width / 2 { number } else { upper };
            self.directory[first + at] = number as u32;
            shared.store(self.segments[number].frame.0, Ordering::Release);
        }
        frames.release(old);
    }

    fn install_directory(&mut self, index: &Index, directory: Vec<u32>) {
        self.directory = directory;
        let frame = |at: usize| self.segments[self.directory[at] as usize].frame.0;
        index.directory.replace(self.directory.len(), frame);
    }
}

impl Segment {
    #[inline]
    fn add(&mut self, arena: &Arena, tag: Tag, slot: SlotId) {
        let entry = find(arena.frame(self.frame), tag, |entry| entry == EMPTY || entry == DEAD);
        self.used += usize::from(entry.load(Ordering::Relaxed) == EMPTY);
        entry.store(pack(tag, slot), Ordering::Release);
    }
}

#[inline]
fn find(frame: &Frame, tag: Tag, wanted: impl Fn(u64) -> bool) -> &AtomicU64 {
    let mut probed = tag.positions().map(|position| &frame[position]);
    probed.find(|entry| wanted(entry.load(Ordering::Relaxed))).expect("the index is consistent")
}
