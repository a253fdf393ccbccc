//! Frames against a map of their contents, and how much memory they hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use crate::format::{PAGE_BYTES, PAGE_WORDS};
use crate::ids::{FrameId, PageNo};
use crate::memory::arena::{Arena, Frames};
use crate::memory::pages::{PageTable, Touch};

fn new_frames(frames: usize) -> Frames {
    Frames::new(Arc::new(Arena::reserve(frames).unwrap()))
}

fn contents(frames: &Frames, id: FrameId) -> [u64; PAGE_WORDS] {
    let mut words = [0; PAGE_WORDS];
    frames.arena.copy_out(id, &mut words);
    words
}

#[test]
fn frames_keep_their_contents_and_memory_follows_their_number() {
    let (mut rng, mut frames, mut model) = (Rng::with_seed(0), new_frames(2048), BTreeMap::new());
    for target in [1, 1500, 700, 1300, 100, 600, 0, 40] {
        while model.len() < target {
            let word = if rng.bool() { rng.u64(..) } else { 0 };
            let id = frames.allocate((word != 0).then_some(&[word; PAGE_WORDS]));
            assert_eq!(Some(id), (0..).map(FrameId).find(|id| !model.contains_key(id)));
            model.insert(id, word);
        }
        while model.len() > target {
            let id = *rng.choice(model.keys()).unwrap();
            model.remove(&id);
            frames.release(id);
        }
        // This has to spare the frames that are in use, wherever they are.
        frames.trim();
        if let Some(bound) = frames.packing_bound() {
            for (old, word) in model.split_off(&bound) {
                let mut repointed = None;
                let new = frames.relocate(old, |new| repointed = Some(new));
                assert!(new < bound && repointed == Some(new));
                assert_eq!(model.insert(new, word), None);
            }
            frames.trim();
        }
        assert_eq!((frames.in_use(), frames.packing_bound()), (target, None));
        let step_bytes = if target < 512 { 64 << 10 } else { 2 << 20 };
        assert!(frames.idle_bytes() < step_bytes, "{} idle of {target}", frames.idle_bytes());
        assert!(model.iter().all(|(&id, &word)| contents(&frames, id) == [word; PAGE_WORDS]));
    }
    assert_eq!(contents(&frames, FrameId(1499)), [0; PAGE_WORDS], "a stale reader finds zeros");
}

#[test]
fn a_few_free_frames_are_not_worth_compacting() {
    let mut frames = new_frames(2048);
    (0..1025).for_each(|_| _ = frames.allocate(None));
    (0..10).for_each(|id| frames.release(FrameId(id)));
    assert_eq!((frames.packing_bound(), frames.idle_bytes()), (None, 521 * PAGE_BYTES));
    (10..100).for_each(|id| frames.release(FrameId(id)));
    assert_eq!(frames.packing_bound(), Some(FrameId(1024)));
}

#[test]
fn a_page_moves_only_downwards_and_stays_referenced() {
    let (mut frames, page) = (new_frames(16), PageNo(3));
    let pages = PageTable::new(Arc::clone(&frames.arena));
    let [low, high] = [(); 2].map(|()| frames.allocate(None));
    pages.map(page, high);
    pages.frame_of(page, Touch::Reference);
    frames.release(low);
    assert_eq!(frames.relocate(high, |new| pages.map(page, new)), low);
    assert_eq!(frames.relocate(low, |new| pages.map(page, new)), low);
    assert_eq!(pages.frame_of(page, Touch::Pass), Some(low));
    assert!(pages.take_reference(page));
}

#[test]
#[should_panic = "cannot grow a shard's memory to 131072 bytes"]
fn memory_that_cannot_be_committed_is_reported() {
    let mut frames = new_frames(16);
    (0..17).for_each(|_| _ = frames.allocate(None));
}
