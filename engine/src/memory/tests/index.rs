//! The hash index against a set, and the memory that it takes.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

use crate::format::PAGE_BYTES;
use crate::ids::{FrameId, HashSeed, KeyHash, SlotId};
use crate::memory::account::{Account, Use};
use crate::memory::arena::{Arena, Frames};
use crate::memory::index::{Index, IndexWriter, Tag};

fn new_index(frames: usize) -> (Index, IndexWriter, Frames) {
    let arena = Arc::new(Arena::reserve(frames).unwrap());
    (Index::default(), IndexWriter::new(&Arc::default()), Frames::new(arena))
}

#[test]
fn an_index_is_a_multimap() {
    for seed in 0..6 {
        let (mut rng, (index, mut writer, mut frames)) = (Rng::with_seed(seed), new_index(256));
        // Few enough tags that many are shared, and both ends of the range.
        let mut tags: Vec<_> = (0..3000).map(|_| Tag::of(KeyHash(rng.u64(..)))).collect();
        tags.extend([Tag(0), Tag(u32::MAX)]);
        let mut model = BTreeSet::new();
        for step in 0..40_000 {
            let (tag, fresh) = (tags[rng.usize(..tags.len())], SlotId(step));
            let filed = |model: &BTreeSet<(Tag, SlotId)>| -> BTreeSet<_> {
                model.range((tag, SlotId(0))..=(tag, fresh)).map(|&(_, slot)| slot).collect()
            };
            // It grows, shrinks and grows again, so dead entries are reused and swept.
            let insert_share = if step / 10_000 % 2 == 0 { 7 } else { 2 };
            if rng.u8(..10) < insert_share {
                writer.insert(&index, &mut frames, tag, fresh);
                model.insert((tag, fresh));
            } else if let Some(old) = rng.choice(filed(&model)) {
                let new = (rng.u8(..4) == 0).then_some(fresh);
                match new {
                    Some(new) => writer.repoint(&frames.arena, tag, old, new),
                    None => writer.remove(&index, &mut frames, tag, old),
                }
                model.remove(&(tag, old));
                model.extend(new.map(|slot| (tag, slot)));
            }
            let mut found: Vec<_> = index.candidates(&frames.arena, tag).collect();
            found.sort_unstable();
            assert!(found.into_iter().eq(filed(&model)), "seed {seed}, step {step}");
        }
        assert_eq!(frames.in_use(), writer.frames().len(), "a frame has leaked");
        for start in [Tag(0), tags[0]] {
            let (mut listed, mut from) = (Vec::new(), Some(start));
            while let Some(tag) = from {
                let (entries, next) = writer.list(&frames.arena, tag);
                listed.extend(entries);
                from = next;
            }
            assert!(listed.iter().eq(model.range((start, SlotId(0))..)), "seed {seed}");
        }
    }
}

fn tag_of(key: u32) -> Tag {
    Tag::of(HashSeed(7).hash(&key.to_le_bytes()))
}

#[test]
fn an_index_takes_at_most_16_bytes_a_key_at_every_size() {
    let (index, mut writer, mut frames) = new_index(1 << 15);
    for key in 0..3_000_000 {
        writer.insert(&index, &mut frames, tag_of(key), SlotId(key));
        let (keys, bytes) = (key as usize + 1, frames.in_use() * PAGE_BYTES);
        assert!(keys < 100_000 || bytes <= 16 * keys, "{bytes} bytes for {keys} keys");
    }
}

#[test]
fn a_reserved_index_hardly_splits_and_ends_no_larger_than_a_grown_one() {
    for keys in [1, 500, 70_000, 400_000] {
        let [(_, grown), (at_first, reserved)] = [0, usize::MAX].map(|bytes_max| {
            let (index, mut writer, mut frames) = new_index(1 << 12);
            writer.reserve(&index, &mut frames, keys as usize, bytes_max);
            let at_first = frames.in_use();
            assert!(at_first * PAGE_BYTES <= bytes_max);
            (0..keys).for_each(|key| writer.insert(&index, &mut frames, tag_of(key), SlotId(key)));
            let is_filed = |key| index.candidates(&frames.arena, tag_of(key)).any(|s| s.0 == key);
            assert!((0..keys).all(is_filed));
            (at_first, frames.in_use())
        });
        assert!(reserved <= grown + grown / 100, "{reserved} frames, not {grown}");
        assert!(at_first >= reserved * 4 / 5, "{at_first} of {reserved} frames");
    }
}

#[test]
fn churn_does_not_grow_an_index_without_end() {
    const LIVE: u32 = 10_000;
    let (index, mut writer, mut frames) = new_index(1 << 10);
    for key in 0..50 * LIVE {
        writer.insert(&index, &mut frames, tag_of(key), SlotId(key));
        if let Some(old) = key.checked_sub(LIVE) {
            writer.remove(&index, &mut frames, tag_of(old), SlotId(old));
        }
    }
    assert!(frames.in_use() * PAGE_BYTES <= 24 * LIVE as usize, "{} frames", frames.in_use());
}

/// An index of the keys below some number, each of which is in the slot of its own number.
struct Filled {
    index: Index,
    writer: IndexWriter,
    frames: Frames,
    account: Arc<Account>,
}

impl Filled {
    fn new(keys: u32) -> Self {
        let ((index, _, frames), account) = (new_index(1 << 10), Arc::default());
        let mut filled = Self { index, writer: IndexWriter::new(&account), frames, account };
        (0..keys).for_each(|key| filled.insert(key));
        filled
    }

    fn insert(&mut self, key: u32) {
        self.writer.insert(&self.index, &mut self.frames, tag_of(key), SlotId(key));
    }

    fn remove(&mut self, key: u32) {
        self.writer.remove(&self.index, &mut self.frames, tag_of(key), SlotId(key));
    }

    fn holds(&self, key: u32) -> bool {
        self.index.candidates(&self.frames.arena, tag_of(key)).any(|slot| slot.0 == key)
    }

    /// What it is charged beyond its frames.
    fn directory_bytes(&self) -> usize {
        self.account.bytes(Use::Index) - self.frames.in_use() * PAGE_BYTES
    }
}

#[test]
fn an_index_shrinks_with_its_keys_and_grows_again() {
    const KEYS: u32 = 120_000;
    for is_in_tag_order in [false, true] {
        let mut keys: Vec<_> = (0..KEYS).collect();
        if is_in_tag_order {
            keys.sort_by_key(|&key| tag_of(key));
        }
        let mut filled = Filled::new(KEYS);
        let (kept, thinned): (Vec<u32>, Vec<u32>) = keys.iter().partition(|&key| key % 60 == 0);
        for _ in 0..2 {
            let directory_bytes = filled.directory_bytes();
            assert!((1..filled.frames.in_use() * 64).contains(&directory_bytes));
            thinned.iter().for_each(|&key| filled.remove(key));
            assert!(filled.frames.in_use() * PAGE_BYTES <= 32 * kept.len());
            assert!((0..KEYS).all(|key| filled.holds(key) == (key % 60 == 0)));
            kept.iter().for_each(|&key| filled.remove(key));
            assert_eq!(filled.frames.in_use(), 1);
            // What is left is the readers' old copies.
            assert!(filled.directory_bytes() < directory_bytes / 2);
            (0..KEYS).for_each(|key| filled.insert(key));
            assert!((0..KEYS).all(|key| filled.holds(key)));
        }
        filled.writer.release(&mut filled.frames);
        assert_eq!((filled.frames.in_use(), filled.account.total_bytes()), (0, 0));
    }
}

#[test]
fn keys_that_come_and_go_do_not_split_and_merge_a_segment_each_time() {
    let (mut filled, mut keys) = (Filled::new(0), 0);
    while filled.frames.in_use() < 2 {
        filled.insert(keys);
        keys += 1;
    }
    (keys - 100..keys).for_each(|key| filled.remove(key));
    assert_eq!(filled.frames.in_use(), 2);
}

#[test]
fn a_scan_lists_each_lasting_key_once_while_segments_merge() {
    const KEYS: u32 = 30_000;
    let (mut filled, mut doomed) = (Filled::new(KEYS), (0..KEYS).filter(|key| key % 60 != 0));
    let (mut listed, mut from, mut steps) = (Vec::new(), Some(Tag(0)), 0);
    while let Some(tag) = from {
        let (entries, next) = filled.writer.list(&filled.frames.arena, tag);
        listed.extend(entries.iter().map(|(_, slot)| slot.0).filter(|key| key % 60 == 0));
        doomed.by_ref().take(3000).for_each(|key| filled.remove(key));
        (from, steps) = (next, steps + 1);
    }
    listed.sort_unstable();
    assert!(listed.into_iter().eq((0..KEYS).step_by(60)));
    assert!(steps < 20, "{steps} steps");
}

#[test]
fn segments_move_below_a_bound_a_few_at_a_time() {
    let mut filled = Filled::new(0);
    let pages: Vec<_> = (0..600).map(|_| filled.frames.allocate(None)).collect();
    (0..5000).for_each(|key| filled.insert(key));
    pages.into_iter().for_each(|frame| filled.frames.release(frame));
    let Filled { index, writer, frames, .. } = &mut filled;
    let (bound, segments) = (frames.packing_bound().unwrap(), frames.in_use());
    let moves = [3, usize::MAX, 3].map(|max| writer.lower_frames(index, frames, bound, max));
    assert_eq!(moves, [3, segments - 3, 0]);
    assert!(writer.frames().all(|frame| frame < FrameId(segments as u32)));
    frames.trim();
    assert!((0..5000).all(|key| filled.holds(key)));
}
