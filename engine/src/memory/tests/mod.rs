//! Each structure against a collection from `std`.

mod frames;
mod index;
mod ordered;

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

use super::bitmap::Bitmap;
use super::ordered::Tree;
use super::root::{Root, RootWriter};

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
        let end = rng.usize(..300);
        bitmap.truncate(end);
        model.split_off(&end);
        bitmap.insert(10_000);
        bitmap.remove(10_000);
        assert!(bitmap.bytes() > 10_000 / 8);
        bitmap.shrink_to_fit();
        assert_eq!(bitmap.bytes(), size_of_val(bitmap.words()));
        let restored = Bitmap::from_words(bitmap.words().to_vec());
        assert_eq!(restored.count(), model.len());
        assert!(restored.within(0..usize::MAX).eq(model));
    }
}

#[test]
fn a_tree_is_withdrawn_for_a_round_unless_a_scan_has_lately_missed_it() {
    let (root, mut writer, tree) =
        (Root::default(), RootWriter::default(), Tree::new(&Arc::default()));
    let mut is_shared_during_round = || {
        writer.prepare(&root, false);
        let is_shared = root.load().is_some();
        assert_eq!(Arc::strong_count(tree.root()) > 1, is_shared);
        writer.publish(&root, tree.root());
        assert!(Arc::ptr_eq(root.load().as_ref().unwrap(), tree.root()));
        is_shared
    };
    assert!(!is_shared_during_round());
    assert_eq!((0..10_000).take_while(|_| is_shared_during_round()).count(), 4096);
}
