//! Workloads that leave much behind: it goes back to the kernel and to the file system.

use pinslot::{Engine, ShardStats};

use crate::support::bounds::{bytes, check, eventually, mebibytes};
use crate::support::child::{in_child, in_children};
use crate::support::entries::{Kind, value};
use crate::support::measure::{Growth, data_file_bytes, disk_bytes, total, twice};
use crate::support::{KIB, MIB, SHARDS, roomy, scratch};

#[test]
fn the_nodes_of_a_thinned_series_merge() {
    const KEYS: u64 = 600_000;
    in_child(|scratch| {
        let resident = Growth::of_resident_set();
        let engine = Engine::open(scratch.join("store"), roomy().memory_budget(8 * MIB)).unwrap();
        let series = Kind::fixed_tree::<64, 8>().open(&engine, "series");
        // Each stretch is thinned before the next is written, so the store is never large.
        for start in (0..KEYS).step_by(6000) {
            series.put(start..start + 6000);
            series.delete((start..start + 6000).filter(|number| !number.is_multiple_of(60)));
        }
        // The guide gives 120 bytes for such a key, and a node may be as little as a quarter full.
        let index_bytes_max = 4 * 120 * KEYS / 60;
        eventually("thinned to 1 in 60", || {
            let index_bytes = total(&engine, |it| it.index_bytes);
            [bytes("indexes", index_bytes, 0..=index_bytes_max), resident.agrees_with(&engine)]
        });
        series.assert_holds((0..KEYS).step_by(60));
    });
}

#[test]
fn a_dropped_collection_is_back_with_the_kernel_after_shrink() {
    let kinds = [Kind::fixed_map::<8, 400>(), Kind::bytes_tree(200, 200)];
    in_children(&kinds, |kind, scratch| {
        let resident = Growth::of_resident_set();
        let engine = Engine::open(scratch.join("store"), roomy()).unwrap();
        let data_bytes = 60 * MIB;
        // The handle outlives the collection, as it would in a field of the application's.
        let entries = kind.open(&engine, "entries");
        entries.put(0..data_bytes / kind.entry_bytes());
        let full = resident.bytes();
        check("full", [bytes("resident", full, data_bytes..=4 * data_bytes)]);

        engine.drop_collection("entries").unwrap();
        engine.shrink().unwrap();
        check("when shrink returns", [bytes("resident", resident.bytes(), 0..=full / 5)]);
        eventually("idle", || {
            let memory = total(&engine, ShardStats::memory_bytes);
            // A shard keeps 3 MiB of buffers that are registered with its ring.
            [bytes("all memory", memory, 0..=SHARDS * 13 * MIB / 4), resident.agrees_with(&engine)]
        });
    });
}

/// Each round leaves a size of slot behind, and the few values that stop there are all over it.
#[test]
fn growing_values_take_at_most_twice_their_size() {
    const VALUES: u64 = 10_000;
    in_child(|scratch| {
        let (store, kind) = (scratch.join("store"), Kind::bytes_map(8, 100));
        let resident = Growth::of_resident_set();
        let engine = Engine::open(&store, roomy()).unwrap();
        let entries = kind.open(&engine, "entries");
        let mut sizes = vec![0; VALUES as usize];
        let (mut growing, mut size) = (Vec::from_iter(0..VALUES), kind.value_bytes);
        let mut random = fastrand::Rng::with_seed(1);
        while size <= 20_000 {
            entries.put_sized(growing.iter().copied(), size).unwrap();
            growing.iter().for_each(|&number| sizes[number as usize] = size);
            growing.retain(|_| random.u8(..20) != 0);
            size += size / 10;
        }

        let data_bytes = sizes.iter().map(|&size| 8 + size as u64).sum();
        eventually(&format!("with {} of data", mebibytes(data_bytes)), || {
            [
                bytes("slot and blob files", data_file_bytes(&store), 0..=twice(data_bytes)),
                bytes("cache", total(&engine, |it| it.cache_bytes), 0..=data_bytes * 7 / 4),
                resident.agrees_with(&engine),
            ]
        });
        let assert_intact = |engine: &Engine| {
            let map = kind.open(engine, "entries").collection;
            for (number, &size) in (0..).zip(&sizes) {
                let found = map.get(&kind.key(number)).unwrap();
                assert!(found.as_deref() == Some(&value(number, size)), "entry {number} is wrong");
            }
        };
        assert_intact(&engine);
        // Slots reach their files only at a checkpoint, so until now those may have looked small.
        engine.close().unwrap();
        let allowed = data_bytes..=2 * data_bytes;
        check("closed", [bytes("slot and blob files", data_file_bytes(&store), allowed)]);
        assert_intact(&Engine::open(&store, roomy()).unwrap());
    });
}

#[test]
fn checkpoints_shrink_with_the_bitmaps_in_them() {
    let store = scratch();
    let engine = Engine::open(&store, roomy().shards(1)).unwrap();
    Kind::fixed_map::<8, 8>().open(&engine, "entries").put(0..300_000);
    let checkpoint_bytes = || disk_bytes(store.path(), &[".checkpoint"]);
    engine.shrink().unwrap();
    check("full", [bytes("checkpoints", checkpoint_bytes(), 64 * KIB..=MIB)]);
    engine.drop_collection("entries").unwrap();
    engine.shrink().unwrap();
    check("empty", [bytes("checkpoints", checkpoint_bytes(), 0..=16 * KIB)]);
    engine.close().unwrap();
    assert!(Engine::open(&store, roomy()).unwrap().verify(None).unwrap().is_intact());
}

#[test]
fn a_journal_that_grew_with_the_data_is_cut_back() {
    const KEYS: u64 = 10_000;
    // What the guide allows a shard with next to no data, and a little for its last record.
    const SMALL_BYTES: u64 = 34 * MIB;
    let store = scratch();
    let engine = Engine::open(&store, roomy().shards(1)).unwrap();
    let entries = Kind::bytes_map(8, 4000).open(&engine, "entries");
    let journal_bytes = || disk_bytes(store.path(), &[".journal"]);
    (0..3).for_each(|_| entries.put(0..KEYS));
    check("busy", [bytes("journal", journal_bytes(), SMALL_BYTES..=5 * 4000 * KEYS)]);

    entries.delete(100..KEYS);
    eventually("nearly empty", || [bytes("journal", journal_bytes(), 0..=SMALL_BYTES)]);
    entries.put(100..200);
    engine.close().unwrap();
    entries.kind.open(&Engine::open(&store, roomy()).unwrap(), "entries").assert_holds(0..200);
}
