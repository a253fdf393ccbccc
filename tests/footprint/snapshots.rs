//! What a snapshot holds is counted and limited, and writes elsewhere cost its readers nothing.

use pinslot::{Engine, Error, ShardStats};

use crate::support::bounds::{bytes, check, count, eventually};
use crate::support::child::in_child;
use crate::support::entries::Kind;
use crate::support::measure::{Growth, total};
use crate::support::{KIB, MIB, roomy, scratch};

#[test]
fn old_tree_nodes_count_until_their_snapshot_is_dropped() {
    const KEYS: u64 = 300_000;
    in_child(|scratch| {
        let resident = Growth::of_resident_set();
        let engine = Engine::open(scratch.join("store"), roomy()).unwrap();
        let tree = Kind::fixed_tree::<8, 112>().open(&engine, "tree");
        tree.put(0..KEYS);
        let index_bytes = total(&engine, |it| it.index_bytes);
        let snapshot_bytes = || total(&engine, |it| it.snapshot_bytes);

        // This copies many of the leaves, and keeps few old entries.
        let snapshot = engine.snapshot().unwrap();
        tree.delete((0..KEYS).step_by(100));
        eventually("held", || {
            let much_of_a_tree = index_bytes / 6..=2 * index_bytes;
            [bytes("snapshots", snapshot_bytes(), much_of_a_tree), resident.agrees_with(&engine)]
        });
        let old = snapshot.get(&tree.collection, &tree.kind.key(100)).unwrap();
        assert_eq!(old.as_deref(), Some(&tree.kind.value(100)[..]));

        drop(snapshot);
        eventually("dropped", || {
            [bytes("snapshots", snapshot_bytes(), 0..=64 * KIB), resident.agrees_with(&engine)]
        });
    });
}

#[test]
fn expiry_frees_old_tree_nodes_though_the_handles_are_held() {
    const KEYS: u64 = 500_000;
    const BUDGET_BYTES: u64 = 32 * MIB;
    in_child(|scratch| {
        let resident = Growth::of_resident_set();
        let config = roomy().memory_budget(BUDGET_BYTES);
        let engine = Engine::open(scratch.join("store"), config).unwrap();
        let tree = Kind::fixed_tree::<8, 24>().open(&engine, "tree");
        tree.put(0..KEYS);
        let memory_bytes_max = BUDGET_BYTES + total(&engine, |it| it.index_bytes) * 5 / 4;

        // The changes are few but scattered, so each round copies far more nodes than entries.
        let snapshots = Vec::from_iter((0..40).map(|round| {
            let snapshot = engine.snapshot().unwrap();
            tree.delete((round..KEYS).step_by(1000));
            tree.put((round..KEYS).step_by(1000));
            snapshot
        }));
        let is_expired = |&at: &usize| {
            let found = snapshots[at].contains(&tree.collection, &tree.kind.key(0));
            assert!(matches!(found, Ok(true) | Err(Error::SnapshotExpired)), "{found:?}");
            found.is_err()
        };
        eventually("with forty handles", || {
            [
                count("expired", (0..40).filter(is_expired).count() as u64, 1..=40),
                bytes("snapshots", total(&engine, |it| it.snapshot_bytes), 0..=BUDGET_BYTES / 4),
                bytes("all memory", total(&engine, ShardStats::memory_bytes), 0..=memory_bytes_max),
                resident.agrees_with(&engine),
            ]
        });
        assert!(is_expired(&0), "the oldest has to go first");
        tree.assert_holds(0..KEYS);
    });
}

#[test]
fn writes_to_another_collection_send_no_gets_to_the_shards() {
    const GETS: u64 = 10_000;
    let store = scratch();
    let engine = Engine::open(&store, roomy()).unwrap();
    let [quiet, busy] = ["quiet", "busy"].map(|name| engine.fixed_map::<u64, u64>(name).unwrap());
    quiet.put_many((0..GETS).map(|key| (key, key))).unwrap();
    let snapshot = engine.snapshot().unwrap();
    let shard_reads = || {
        let before = total(&engine, |it| it.reads);
        (0..GETS).for_each(|key| assert_eq!(snapshot.get(&quiet, &key).unwrap(), Some(key)));
        total(&engine, |it| it.reads) - before
    };

    busy.put_many((0..1_000_000).map(|key| (key, key))).unwrap();
    check("after 1M writes elsewhere", [count("shard reads", shard_reads(), 0..=GETS / 100)]);
    assert_eq!(snapshot.get(&busy, &7).unwrap(), None);

    // Only a shard has an old value, so this shows that the counter sees a snapshot's gets.
    quiet.put_many((0..100).map(|key| (key, key + 1))).unwrap();
    check("after 100 of its own", [count("shard reads", shard_reads(), 100..=100 + GETS / 50)]);
}
