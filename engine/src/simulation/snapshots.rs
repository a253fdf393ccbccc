//! What a snapshot costs its readers, and what it keeps alive.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use pinslot_ring::simulation::SimDisk;

use super::machine::Machine;
use crate::client::open::OpenMode;
use crate::{Config, Engine, Error, FixedTree, Snapshot};

type Numbers = FixedTree<u32, u32>;

/// An engine of one shard, with a tree of 1,000 keys.
fn start(config: Config) -> (Machine, Engine, Numbers) {
    let mut machine = Machine::new(Rng::with_seed(1));
    let engine = machine.open(&SimDisk::new(1), config.shards(1), OpenMode::Use).unwrap();
    let tree = engine.fixed_tree("tree").unwrap();
    fill(&mut machine, &tree, 0..1000, 0);
    (machine, engine, tree)
}

fn fill(machine: &mut Machine, tree: &Numbers, keys: Range<u32>, value: u32) {
    let (tree, entries) = (tree.clone(), keys.map(move |key| (key, value)));
    machine.block_on(async move { tree.put_many_async(entries).await }).unwrap();
}

fn take_snapshot(machine: &mut Machine, engine: &Engine) -> Snapshot {
    let engine = engine.clone();
    machine.block_on(async move { engine.snapshot_async().await }).unwrap()
}

#[test]
fn gets_of_unchanged_keys_do_not_go_to_the_shard() {
    let (mut machine, engine, tree) = start(Config::default());
    let (other, snapshot) =
        (engine.fixed_tree("other").unwrap(), take_snapshot(&mut machine, &engine));
    fill(&mut machine, &other, 0..5000, 1);
    fill(&mut machine, &tree, 990..5000, 1);
    let values = machine.block_on(async move { snapshot.get_many_async(&tree, 0..1001).await });
    assert_eq!(values.unwrap(), [vec![Some(0); 1000], vec![None]].concat());
    let asked = engine.stats().shards[0].reads;
    assert!((11..40).contains(&asked), "{asked} gets went to the shard");
}

/// Does `end` to a snapshot with an idle scan, checks that its tree is freed, and returns the error
/// that a scan of it then meets.
fn scan_after(end: impl FnOnce(&mut Machine, &Engine, &Numbers)) -> Error {
    let (mut machine, engine, tree) = start(Config::default().snapshot_bytes_max(32 << 10));
    let raw = engine.core().collections().unwrap().remove(0);
    let root = Arc::downgrade(raw.entry.partitions[0].shared.root.load().as_ref().unwrap());
    let snapshot = take_snapshot(&mut machine, &engine);
    let (mut begun, mut unused) = (snapshot.iter(&tree), snapshot.iter(&tree));
    assert_eq!(begun.next().unwrap().unwrap(), (0, 0));
    fill(&mut machine, &tree, 1000..1001, 0);
    assert_eq!(root.strong_count(), 1);

    end(&mut machine, &engine, &tree);
    while machine.tick() {}
    assert_eq!(root.strong_count(), 0);
    machine.block_on(async move { unused.next_async().await }).unwrap().unwrap_err()
}

#[test]
fn an_expired_snapshot_keeps_no_tree() {
    let error = scan_after(|machine, _, tree| fill(machine, tree, 0..1000, 1));
    assert!(matches!(error, Error::SnapshotExpired), "{error}");
}

#[test]
fn a_snapshot_keeps_no_tree_of_a_dropped_collection() {
    let error = scan_after(|_, engine, _| engine.drop_collection("tree").unwrap());
    assert!(matches!(&error, Error::NoSuchCollection(name) if name == "tree"), "{error}");
}

#[test]
fn a_snapshot_keeps_no_tree_of_a_closed_engine() {
    let error = scan_after(|machine, engine, _| machine.shut_down(engine).unwrap());
    assert!(matches!(error, Error::Closed), "{error}");
}
