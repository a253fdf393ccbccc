//! The slot allocator and the blob file's extents, each against a model that searches everything.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::allocator::Allocator;
use super::extents::Extents;
use crate::format::PAGE_BYTES;
use crate::format::geometry::{SLAB_SLOTS, slab_of};
use crate::format::slot::Shape;
use crate::ids::SlotId;
use crate::memory::bitmap::Bitmap;

const BLOCK: u64 = PAGE_BYTES as u64;

/// The size of each slot that is taken.
type Taken = BTreeMap<usize, usize>;

fn lowest_free(shape: Shape, taken: &Taken, words: usize) -> Option<usize> {
    let slab_suits = |first: &usize| {
        taken.range(first..&(first + SLAB_SLOTS)).next().is_none_or(|(_, &size)| size == words)
    };
    let slabs = (0..).step_by(SLAB_SLOTS).filter(slab_suits);
    let mut slots = slabs.flat_map(|first| first..first + shape.slab_capacity(words));
    slots.find(|slot| !taken.contains_key(slot))
}

#[test]
fn the_allocator_gives_the_lowest_slot_that_will_do() {
    for seed in 0..8 {
        let (mut rng, shape) = (Rng::with_seed(seed), Shape::Variable);
        let (mut allocator, mut taken) =
            (Allocator::new(shape, Bitmap::default(), &[]), Taken::new());
        for step in 0..4000 {
            let take_share = if step / 500 % 2 == 0 { 8 } else { 2 };
            if rng.u8(..10) < take_share {
                let words = [4, 700, 2048, 4096][rng.usize(..4)];
                let slot = allocator.lowest_free(words).unwrap();
                assert_eq!(Some(slot.index()), lowest_free(shape, &taken, words), "seed {seed}");
                allocator.take(slot, words);
                taken.insert(slot.index(), words);
                assert!(slot < allocator.end());
            } else if let Some(&slot) = rng.choice(taken.keys()) {
                allocator.release(SlotId(slot as u32));
                taken.remove(&slot);
            }
            assert_eq!(allocator.taken_bytes() as usize, 8 * taken.values().sum::<usize>());
            match rng.u8(..100) {
                0 => {
                    let highest = taken.keys().next_back().map(|&slot| SlotId(slot as u32));
                    assert_eq!(allocator.trim(), highest);
                    let slabs = highest.map_or(0, |slot| slab_of(slot) + 1);
                    assert_eq!(allocator.end().index(), slabs * SLAB_SLOTS);
                }
                // As after a restart.
                1 => {
                    let mut bitmap = Bitmap::default();
                    taken.keys().for_each(|&slot| bitmap.insert(slot));
                    allocator = Allocator::new(shape, bitmap, &allocator.slab_words());
                }
                _ => {}
            }
        }
    }
}

#[test]
fn fixed_slots_are_dense_across_slabs() {
    let (mut rng, shape) = (Rng::with_seed(0), Shape::fixed(8, 32).unwrap());
    let mut allocator = Allocator::new(shape, Bitmap::default(), &[]);
    let count = 3 * SLAB_SLOTS as u32;
    let mut free: BTreeSet<_> = (0..count).collect();
    for _ in 0..20 {
        for slot in free.into_iter().map(SlotId) {
            assert_eq!(allocator.lowest_free(6), Some(slot));
            allocator.take(slot, 6);
        }
        assert_eq!(allocator.lowest_free(6), Some(SlotId(count)));
        free = (0..rng.usize(..3000)).map(|_| rng.u32(..count)).collect();
        free.iter().for_each(|&slot| allocator.release(SlotId(slot)));
    }
}

/// The gaps between what is taken, as `(offset, bytes)`, and the end of the last extent.
fn holes(taken: &BTreeMap<u64, u64>) -> (Vec<(u64, u64)>, u64) {
    let (mut holes, mut end) = (Vec::new(), BLOCK);
    for (&offset, &bytes) in taken {
        holes.extend((offset > end).then(|| (end, offset - end)));
        end = offset + bytes;
    }
    (holes, end)
}

#[test]
fn extents_merge_and_go_by_best_fit() {
    for seed in 0..20 {
        let (mut rng, mut extents) = (Rng::with_seed(seed), Extents::new());
        let mut taken = BTreeMap::new();
        for step in 0..2000 {
            let (holes, end) = holes(&taken);
            assert_eq!(extents.end(), end, "seed {seed}, step {step}");
            assert_eq!(extents.taken_bytes(), BLOCK + taken.values().sum::<u64>());
            let take_share = if step / 250 % 2 == 0 { 70 } else { 25 };
            match rng.u8(..100) {
                0 => {
                    extents = Extents::new();
                    assert!(
                        taken.iter().all(|(&offset, &bytes)| extents.take_above(offset, bytes))
                    );
                    assert!(!extents.take_above(end - BLOCK, BLOCK));
                }
                1 => {
                    let mut pieces = extents.take_holes(3 * BLOCK);
                    let blocks =
                        |&(offset, bytes): &_| (offset..offset + bytes).step_by(PAGE_BYTES);
                    assert!(pieces.iter().flat_map(blocks).eq(holes.iter().flat_map(blocks)));
                    assert!(pieces.iter().all(|&(_, bytes)| bytes <= 3 * BLOCK));
                    assert_eq!(extents.take_holes(BLOCK), []);
                    rng.shuffle(&mut pieces);
                    pieces.into_iter().for_each(|(offset, bytes)| extents.release(offset, bytes));
                }
                roll if roll < take_share => {
                    let bytes = rng.u64(1..12) * BLOCK;
                    let fitting = holes.iter().filter(|&&(_, size)| size >= bytes);
                    let best = fitting.min_by_key(|&&(_, size)| size).map_or(end, |hole| hole.0);
                    assert_eq!(extents.take(bytes), best, "seed {seed}, step {step}");
                    taken.insert(best, bytes);
                }
                _ => {
                    if let Some((&offset, &bytes)) = rng.choice(&taken) {
                        extents.release(offset, bytes);
                        taken.remove(&offset);
                    }
                }
            }
        }
    }
}
