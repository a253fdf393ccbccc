//! What a snapshot costs its readers, and what it keeps alive.

use std::ops::Range;

use fastrand::Rng;
use pinslot_ring::simulation::SimDisk;

use super::machine::Machine;
use crate::client::open::OpenMode;
use crate::{Config, Engine, FixedTree, Snapshot};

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
