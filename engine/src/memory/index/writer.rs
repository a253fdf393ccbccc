//! The shard's side of a hash index, which splits and merges its segments.
//!
//! The directory is exactly as deep as the deepest segment, and the readers' copy of it agrees with
//! the writer's whenever a frame is released.

use std::ops::Range;
use std::sync::Arc;

use super::reader::Index;
use super::segment::{DEPTH_MAX, Segment, Tag, USED_MAX};
use crate::format::PAGE_BYTES;
use crate::ids::{FrameId, SlotId};
use crate::memory::account::{Account, Charge, Use};
use crate::memory::arena::{Arena, Frames};
use crate::sync::Ordering;

/// A full segment with more live entries than this splits. Any other only sheds its dead ones.
const UNSPLIT_LIVE_MAX: usize = USED_MAX * 7 / 8;
/// Buddies merge when they have no more live entries than this between them. It is well below the
/// limit above, so that keys which come and go do not split and merge a segment over and over.
const MERGED_LIVE_MAX: usize = USED_MAX * 5 / 8;

pub struct IndexWriter {
    /// The shared directory again, as positions in `segments`.
    directory: Vec<u32>,
    segments: Vec<Segment>,
    /// How many segments are as deep as the directory.
    deepest_count: usize,
    /// For the segments' frames and both directories.
    charge: Charge,
}

impl IndexWriter {
    pub fn new(account: &Arc<Account>) -> Self {
        let charge = account.charge(Use::Index);
        Self { directory: Vec::new(), segments: Vec::new(), deepest_count: 0, charge }
    }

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
        let deepest = depths.iter().max().expect("there is a segment");
        let mut directory = Vec::with_capacity(1 << deepest);
        for (number, &depth) in (0..).zip(depths) {
            let prefix = directory.len() >> (deepest - depth);
            self.segments.push(Segment::new(frames, depth, prefix as u32));
            directory.extend(std::iter::repeat_n(number, 1 << (deepest - depth)));
        }
        self.install_directory(index, directory);
        self.update_charge(index);
    }

    #[inline]
    pub fn insert(&mut self, index: &Index, frames: &mut Frames, tag: Tag, slot: SlotId) {
        if self.segments.is_empty() {
            self.lay_out(index, frames, &[0]);
        }
        if self.segments[self.segment_number(tag)].is_full() {
            self.rebuild(index, frames, self.segment_number(tag));
        }
        let number = self.segment_number(tag);
        self.segments[number].add(&frames.arena, tag, slot);
    }

    /// Points the entry for `old` at `new`.
    pub fn repoint(&self, arena: &Arena, tag: Tag, old: SlotId, new: SlotId) {
        self.segments[self.segment_number(tag)].repoint(arena, tag, old, new);
    }

    pub fn remove(&mut self, index: &Index, frames: &mut Frames, tag: Tag, slot: SlotId) {
        let number = self.segment_number(tag);
        self.segments[number].remove(&frames.arena, tag, slot);
        while let Some(buddies) = self.sparse_buddies(self.segment_number(tag)) {
            self.merge(index, frames, buddies);
        }
    }

    /// The entries from `from` to the end of its segment, in order of tag, and the first tag of
    /// the next segment. A scan goes on from a tag, so splits and merges do not disturb it.
    pub fn list(&self, arena: &Arena, from: Tag) -> (Vec<(Tag, SlotId)>, Option<Tag>) {
        if self.segments.is_empty() {
            return (Vec::new(), None);
        }
        let segment = self.segments[self.segment_number(from)];
        let mut listed: Vec<_> = segment.entries(arena).filter(|&(tag, _)| tag >= from).collect();
        listed.sort_unstable();
        (listed, segment.end())
    }

    /// Relocates up to `moves_max` of the segments that are at or above `bound`, and returns how
    /// many moved.
    pub fn lower_frames(
        &mut self,
        index: &Index,
        frames: &mut Frames,
        bound: FrameId,
        moves_max: usize,
    ) -> usize {
        let mut moves = 0;
        for number in 0..self.segments.len() {
            if moves == moves_max {
                break;
            }
            let old = self.segments[number].frame;
            if old >= bound {
                let new = frames.relocate(old, |new| {
                    self.segments[number].frame = new;
                    self.publish(index, number);
                });
                moves += usize::from(new != old);
            }
        }
        moves
    }

    /// Gives up all its memory, for a table that has been dropped. The readers' directory still
    /// names the frames, so readers have to learn of the drop in some other way.
    pub fn release(&mut self, frames: &mut Frames) {
        self.frames().for_each(|frame| frames.release(frame));
        (self.directory, self.segments) = Default::default();
        self.charge.set(0);
    }

    /// Leaves `index` empty, and returns one that has its entries and that only the shard can see.
    pub fn hand_over(
        &mut self,
        index: &Index,
        frames: &mut Frames,
        account: &Arc<Account>,
    ) -> (Self, Index) {
        let (mut old, private) = (std::mem::replace(self, Self::new(account)), Index::default());
        if !old.segments.is_empty() {
            let directory = std::mem::take(&mut old.directory);
            old.install_directory(&private, directory);
            old.update_charge(&private);
            self.lay_out(index, frames, &[0]);
            frames.arena.recycler.recycle();
        }
        (old, private)
    }

    /// Replaces a full segment with two, or with one if dead entries were what filled it.
    #[inline(never)]
    fn rebuild(&mut self, index: &Index, frames: &mut Frames, number: usize) {
        let old = self.segments[number];
        if old.live() > UNSPLIT_LIVE_MAX && old.depth < DEPTH_MAX {
            self.split(index, frames, number);
        } else {
            self.segments[number] = gather(frames, old.depth, old.prefix, &[old]);
            self.publish(index, number);
        }
        frames.release(old.frame);
        self.update_charge(index);
    }

    fn split(&mut self, index: &Index, frames: &mut Frames, number: usize) {
        let old = self.segments[number];
        if old.depth == self.depth() {
            let doubled = self.directory.iter().flat_map(|&number| [number; 2]).collect();
            self.install_directory(index, doubled);
        }
        let depth = old.depth + 1;
        let mut halves = [0, 1].map(|bit| Segment::new(frames, depth, 2 * old.prefix + bit));
        for (tag, slot) in old.entries(&frames.arena) {
            halves[tag.position_among(1 << depth) & 1].add(&frames.arena, tag, slot);
        }
        self.segments[number] = halves[0];
        self.segments.push(halves[1]);
        self.publish(index, number);
        self.publish(index, self.segments.len() - 1);
        if depth == self.depth() {
            self.deepest_count += 2;
        }
    }

    /// The numbers of this segment and its buddy, the lower first, if they should merge.
    #[inline]
    fn sparse_buddies(&self, number: usize) -> Option<[usize; 2]> {
        let segment = &self.segments[number];
        if segment.live() > MERGED_LIVE_MAX || segment.depth == 0 {
            return None;
        }
        let other =
            self.directory[self.positions(segment.depth, segment.prefix ^ 1).start] as usize;
        let buddy = &self.segments[other];
        // A deeper segment is only a part of the buddy, which has split further.
        let is_sparse =
            buddy.depth == segment.depth && buddy.live() + segment.live() <= MERGED_LIVE_MAX;
        is_sparse.then(|| [number.min(other), number.max(other)])
    }

    #[inline(never)]
    fn merge(&mut self, index: &Index, frames: &mut Frames, [kept, vacated]: [usize; 2]) {
        let halves = [self.segments[kept], self.segments.swap_remove(vacated)];
        let Segment { depth, prefix, .. } = halves[0];
        self.segments[kept] = gather(frames, depth - 1, prefix / 2, &halves);
        self.publish(index, kept);
        if vacated < self.segments.len() {
            // The last segment has taken the vacated number.
            self.publish(index, vacated);
        }
        halves.iter().for_each(|half| frames.release(half.frame));
        if depth == self.depth() {
            self.deepest_count -= 2;
        }
        if self.deepest_count == 0 {
            let halved = self.directory.iter().step_by(2).copied().collect();
            self.install_directory(index, halved);
            self.segments.shrink_to_fit();
        }
        self.update_charge(index);
    }

    /// The part of the directory whose tags start with these bits.
    fn positions(&self, depth: u32, prefix: u32) -> Range<usize> {
        let width = 1 << (self.depth() - depth);
        prefix as usize * width..(prefix as usize + 1) * width
    }

    /// Points both directories at a segment.
    fn publish(&mut self, index: &Index, number: usize) {
        let Segment { frame, depth, prefix, .. } = self.segments[number];
        let positions = self.positions(depth, prefix);
        self.directory[positions.clone()].fill(number as u32);
        for shared in &index.directory.current()[positions] {
            shared.store(frame.0, Ordering::Release);
        }
    }

    fn install_directory(&mut self, index: &Index, directory: Vec<u32>) {
        self.directory = directory;
        let is_deepest = |segment: &&Segment| segment.depth == self.depth();
        self.deepest_count = self.segments.iter().filter(is_deepest).count();
        let frame = |at: usize| self.segments[self.directory[at] as usize].frame.0;
        index.directory.replace(self.directory.len(), frame);
    }

    fn update_charge(&mut self, index: &Index) {
        self.charge.set(
            self.segments.len() * PAGE_BYTES
                + self.segments.capacity() * size_of::<Segment>()
                + self.directory.capacity() * size_of::<u32>()
                + index.directory.bytes(),
        );
    }
}

/// A new segment with the live entries of `sources`.
fn gather(frames: &mut Frames, depth: u32, prefix: u32, sources: &[Segment]) -> Segment {
    let mut segment = Segment::new(frames, depth, prefix);
    for (tag, slot) in sources.iter().flat_map(|source| source.entries(&frames.arena)) {
        segment.add(&frames.arena, tag, slot);
    }
    segment
}
