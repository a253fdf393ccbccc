//! The tree against an ordered map, and the memory that it takes.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

use fastrand::Rng;

use crate::format::slot::KEY_BYTES_MAX;
use crate::ids::SlotId;
use crate::memory::account::{Account, Use};
use crate::memory::ordered::{self, Direction, Node, Tree};
use crate::memory::root::{Root, RootWriter};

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
        let account = Arc::default();
        let (mut rng, mut tree) = (Rng::with_seed(kind as u64), Tree::new(&account));
        let (mut model, mut keys, mut clones) = (BTreeMap::new(), Vec::new(), Vec::new());
        let mut _recent;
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
            if step % 500 == 499 {
                // This view is replaced before long, so that shared nodes are also freed.
                _recent = Arc::clone(tree.root());
                assert_eq!(account.bytes(Use::Index), tree.root().subtree_bytes(), "kind {kind}");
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

fn key_of(number: u32, key_bytes: usize) -> Vec<u8> {
    let mut key = number.to_be_bytes().to_vec();
    key.resize(key_bytes, 0);
    key
}

fn tree_of(numbers: impl IntoIterator<Item = u32>, key_bytes: usize) -> (Tree, Arc<Account>) {
    let account = Arc::default();
    let mut tree = Tree::new(&account);
    numbers.into_iter().for_each(|number| tree.insert(&key_of(number, key_bytes), SlotId(number)));
    (tree, account)
}

/// The numbers below `count`: ascending, descending and shuffled.
fn orders(count: u32) -> [Vec<u32>; 3] {
    let mut orders = [(0..count).collect(), (0..count).rev().collect(), Vec::from_iter(0..count)];
    Rng::with_seed(1).shuffle(&mut orders[2]);
    orders
}

#[test]
fn a_key_takes_what_the_estimates_say() {
    for key_bytes in [4, 8, 16, 64, KEY_BYTES_MAX] {
        for order in orders(6000) {
            let (_tree, account) = tree_of(order, key_bytes);
            let estimates =
                ordered::bytes_per_key_min(key_bytes)..ordered::bytes_per_key_max(key_bytes);
            let bytes = account.total_bytes() / 6000;
            assert!(estimates.contains(&bytes), "{bytes} bytes for a key of {key_bytes}");
        }
    }
}

#[test]
fn a_thinned_tree_takes_at_most_twice_a_fresh_one() {
    const KEYS: u32 = 24_000;
    let patterns: [fn(&u32) -> bool; 3] = [|n| n % 60 == 0, |n| n % 600 < 10, |n| n % 5 < 2];
    for (key_bytes, is_kept) in [8, 64].into_iter().flat_map(|bytes| patterns.map(|p| (bytes, p))) {
        let (_fresh_tree, fresh) = tree_of((0..KEYS).filter(is_kept), key_bytes);
        for order in orders(KEYS) {
            let (mut tree, account) = tree_of(0..KEYS, key_bytes);
            let (kept, thinned): (Vec<_>, Vec<_>) = order.into_iter().partition(is_kept);
            thinned.into_iter().for_each(|number| tree.remove(&key_of(number, key_bytes)));
            let (bytes, fresh_bytes) = (account.total_bytes(), fresh.total_bytes());
            assert!(bytes <= 2 * fresh_bytes, "{bytes} bytes, not {fresh_bytes}");
            kept.into_iter().for_each(|number| tree.remove(&key_of(number, key_bytes)));
            assert_eq!(account.total_bytes(), Node::default().subtree_bytes());
        }
    }
}

#[test]
fn the_last_key_can_go_just_after_it_has_split_every_level() {
    let (mut tree, _) = tree_of(0..3900, 4);
    for number in 3900..4100 {
        tree.insert(&key_of(number, 4), SlotId(number));
        let view = Arc::clone(tree.root());
        tree.remove(&key_of(number, 4));
        assert_eq!(scan(tree.root(), Unbounded, Direction::Backward, 1)[0].1, SlotId(number - 1));
        assert_eq!(scan(&view, Unbounded, Direction::Backward, 1)[0].1, SlotId(number));
        // Removing has evened out the right edge, which the next key is to find full again.
        (tree, _) = tree_of(0..=number, 4);
    }
}

#[test]
fn what_only_a_view_holds_is_charged_to_snapshots_until_it_goes() {
    let charged = |account: &Account| [Use::Index, Use::Snapshots].map(|u| account.bytes(u));
    for order in orders(10_000) {
        let (mut tree, account) = tree_of(0..10_000, 16);
        let (view, [whole, _]) = (Arc::clone(tree.root()), charged(&account));
        tree.remove(&key_of(5000, 16));
        assert!((1..whole / 20).contains(&account.bytes(Use::Snapshots)), "one path is copied");
        order.into_iter().for_each(|number| tree.remove(&key_of(number, 16)));
        assert_eq!(charged(&account), [tree.root().subtree_bytes(), whole]);
        drop(view);
        assert_eq!(account.bytes(Use::Snapshots), 0);
    }
    let (mut tree, account) = tree_of(0..10_000, 16);
    let view = Arc::clone(tree.root());
    tree.remove(&key_of(0, 16));
    drop(tree);
    assert_eq!(charged(&account), [0, view.subtree_bytes()]);
}

#[test]
fn a_root_that_is_held_only_weakly_is_never_changed() {
    let mut tree = Tree::new(&Arc::default());
    for change in
        [|tree: &mut Tree| tree.insert(b"key", SlotId(0)), |tree: &mut Tree| tree.remove(b"key")]
    {
        let weak = Arc::downgrade(tree.root());
        change(&mut tree);
        assert!(weak.upgrade().is_none());
    }
}

#[test]
fn the_first_transaction_on_a_tree_waits_for_the_round_that_it_finds_under_way() {
    let (root, mut writer) = (Root::default(), RootWriter::default());
    // A scan misses the tree, so that later rounds leave it in place.
    writer.prepare(&root, false);
    assert!(root.load().is_none());
    writer.publish(&root, &Arc::default());

    writer.prepare(&root, false);
    assert!(root.load().is_some() && root.load_current().is_none());
    writer.publish(&root, &Arc::default());
    writer.prepare(&root, true);
    assert!(root.load_current().is_some());
}
