//! The bitmap, the hash index and the ordered tree, each against a collection from `std`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

use fastrand::Rng;

use super::arena::{Arena, Frames};
use super::bitmap::Bitmap;
use super::index::{Index, IndexWriter, Tag};
use super::ordered::{self, Direction, Node, Tree};
use super::root::{Root, RootWriter};
use crate::format::PAGE_BYTES;
use crate::format::slot::KEY_BYTES_MAX;
use crate::ids::{HashSeed, KeyHash, SlotId};

#[test]
fn a_bitmap_is_a_set() {
    for seed in 0..40 {
        let (mut rng, mut bitmap) = (Rng::with_seed(seed), Bitmap::default());
        let (mut model, density) = (BTreeSet::new(), [2, 50, 99, 100][seed as usize % 4]);
        for _ in 0..1500 {
            let bit = rng.usize(..260);
            if rng.u8(..100) < density {
                bitmap.insert(bit);
                model.insert(bit);
            } else {
                bitmap.remove(bit);
                model.remove(&bit);
            }
            let at = rng.usize(..400);
            let range = at..at + rng.usize(..200);
            assert_eq!((bitmap.count(), bitmap.contains(at)), (model.len(), model.contains(&at)));
            assert!(bitmap.within(range.clone()).eq(model.range(range).copied()), "seed {seed}");
            assert_eq!(bitmap.first_from(at), model.range(at..).next().copied());
            assert_eq!(bitmap.last_before(at), model.range(..at).next_back().copied());
            assert_eq!(Some(bitmap.first_gap_from(at)), (at..).find(|bit| !model.contains(bit)));
        }
        assert_eq!(bitmap.words().len(), model.last().map_or(0, |last| last / 64 + 1));
        let restored = Bitmap::from_words(bitmap.words().to_vec());
        assert_eq!(restored.count(), model.len());
        assert!(restored.within(0..usize::MAX).eq(model));
    }
}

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

type Entries = Vec<(Vec<u8>, SlotId)>;

/// At least `count` entries, if there are so many, a leaf at a time as a scan takes them.
fn scan(root: &Arc<Node>, mut from: Bound<Vec<u8>>, direction: Direction, count: usize) -> Entries {
    let mut found = Entries::new();
    while found.len() < count
        && let Some(run) = ordered::seek(root, from.as_ref().map(Vec::as_slice), direction)
    {
        let entry = |at| (run.leaf.key(at).to_bytes().to_vec(), run.leaf.slot(at));
        match direction {
            Direction::Forward => found.extend(run.positions.clone().map(entry)),
            Direction::Backward => found.extend(run.positions.clone().rev().map(entry)),
        }
        from = Excluded(found[found.len() - 1].0.clone());
    }
    found.truncate(count);
    found
}

#[test]
fn a_tree_is_an_ordered_map_whose_clones_never_change() {
    let kinds: [fn(&mut Rng, u32) -> Vec<u8>; 5] = [
        // Prefixes of one another, with zeros on both sides of the eighth byte.
        |rng, _| (0..rng.usize(1..13)).map(|_| [0, 0, 1, 255][rng.usize(..4)]).collect(),
        |rng, _| rng.u64(..).to_be_bytes().to_vec(),
        |_, step| step.to_be_bytes().to_vec(),
        |_, step| (!step).to_be_bytes().to_vec(),
        |rng, _| [&[7; KEY_BYTES_MAX - 2][..], &rng.u16(..).to_be_bytes()].concat(),
    ];
    for (kind, new_key) in kinds.into_iter().enumerate() {
        let (mut rng, mut tree) = (Rng::with_seed(kind as u64), Tree::new(&Arc::default()));
        let (mut model, mut keys, mut clones) = (BTreeMap::new(), Vec::new(), Vec::new());
        // Three levels deep, back to empty, and up again.
        for step in 0..24_000 {
            let insert_share = if (9000..21_000).contains(&step) { 1 } else { 9 };
            let mut key = new_key(&mut rng, step);
            if rng.u8(..10) < insert_share {
                tree.insert(&key, SlotId(step));
                keys.extend(model.insert(key.clone(), SlotId(step)).is_none().then(|| key.clone()));
            } else {
                if !keys.is_empty() && rng.u8(..20) > 0 {
                    key = keys.swap_remove(rng.usize(..keys.len()));
                }
                tree.remove(&key);
                model.remove(&key);
            }
            if step % 16 == 0 {
                let near = rng.choice(&keys).filter(|_| rng.bool()).unwrap_or(&key).clone();
                let bound = if rng.bool() { Included(near) } else { Excluded(near) };
                let owned = |(key, slot): (&Vec<u8>, &SlotId)| (key.clone(), *slot);
                let after = model.range((bound.clone(), Unbounded)).take(70).map(owned);
                let before = model.range((Unbounded, bound.clone())).rev().take(70).map(owned);
                let found = |direction| scan(tree.root(), bound.clone(), direction, 70);
                assert!(after.eq(found(Direction::Forward)), "kind {kind}, step {step}");
                assert!(before.eq(found(Direction::Backward)), "kind {kind}, step {step}");
            }
            if step % 4000 == 3999 {
                clones.push((Arc::clone(tree.root()), model.clone()));
            }
        }
        for (root, model) in clones {
            let all = |direction| scan(&root, Unbounded, direction, usize::MAX);
            assert!(model.clone().into_iter().eq(all(Direction::Forward)), "kind {kind}");
            assert!(model.into_iter().rev().eq(all(Direction::Backward)), "kind {kind}");
        }
    }
}

#[test]
fn a_tree_is_withdrawn_for_a_round_unless_a_scan_has_lately_missed_it() {
    let (root, mut writer, tree) =
        (Root::default(), RootWriter::default(), Tree::new(&Arc::default()));
    let mut is_shared_during_round = || {
        writer.prepare(&root);
        let is_shared = root.load().is_some();
        assert_eq!(Arc::strong_count(tree.root()) > 1, is_shared);
        writer.publish(&root, tree.root());
        assert!(Arc::ptr_eq(root.load().as_ref().unwrap(), tree.root()));
        is_shared
    };
    assert!(!is_shared_during_round());
    assert_eq!((0..10_000).take_while(|_| is_shared_during_round()).count(), 4096);
}
