//! Opening and closing. Whatever is refused leaves the directory as it was.

use std::fs;
use std::time::Duration;

use pinslot::{Batch, Config, Durability, Engine, Error, Existing, FixedTree, Pinning};

use crate::support::*;

fn numbers(engine: &Engine) -> FixedTree<u64, u64> {
    engine.fixed_tree("numbers").unwrap()
}

/// A closed store in which 1 maps to 2.
fn closed_store() -> Scratch {
    let (scratch, engine) = store(config());
    numbers(&engine).put(&1, &2).unwrap();
    engine.close().unwrap();
    scratch
}

#[test]
fn a_bad_config_is_named_and_creates_nothing() {
    let scratch = Scratch::new();
    let batched = |interval, writes| config().durability(Durability::Batched { interval, writes });
    for (bad, setting) in [
        (config().shards(0), "shards"),
        (config().shards(256), "shards"),
        (config().memory_budget(0), "memory_budget"),
        (config().journal_bytes(16_383), "journal_bytes"),
        (config().ring_depth(1), "ring_depth"),
        (config().ring_depth(4097), "ring_depth"),
        (config().pinning(Pinning::Cores(vec![])), "core"),
        (config().pinning(Pinning::Cores(vec![usize::MAX])), "core"),
        (batched(Duration::from_millis(1), 0), "writes"),
        (batched(Duration::MAX, 1), "interval"),
    ] {
        assert_fails!(Engine::open(scratch.path().join("new"), bad), Error::Invalid(_), setting);
        assert!(scratch.files("").is_empty());
    }
}

#[test]
fn extreme_settings_that_are_legal_work() {
    let scratch = closed_store();
    let batched = |interval, writes| config().durability(Durability::Batched { interval, writes });
    let extremes = [
        config().memory_budget(u64::MAX).index_bytes_max(u64::MAX).snapshot_bytes_max(u64::MAX),
        config().journal_bytes(u64::MAX).ring_depth(4096),
        config().snapshot_bytes_max(0).pinning(Pinning::Off),
        config().sqpoll(true),
        starved(config()).iopoll(true),
        batched(Duration::ZERO, 1),
        batched(Duration::from_secs(3600), u32::MAX),
    ];
    for (config, old) in extremes.into_iter().zip(2..) {
        let engine = scratch.open(config);
        assert_eq!(numbers(&engine).swap(&1, &(old + 1)).unwrap(), Some(old));
        engine.close().unwrap();
    }
}

#[test]
fn a_foreign_directory_or_a_file_is_left_alone() {
    let scratch = Scratch::new();
    let file = scratch.path().join("notes.txt");
    fs::write(&file, "mine").unwrap();
    let before = scratch.fingerprint();
    assert_fails!(Engine::open(scratch.path(), config()), Error::NotAStore { .. }, "notes.txt");
    assert_fails!(Engine::open(&file, config()), Error::NotAStore { .. }, "not a directory");
    assert_eq!(scratch.fingerprint(), before);
}

#[test]
fn a_store_is_not_created_unless_that_is_allowed() {
    let scratch = Scratch::new();
    for config in [config().create(false), config().read_only(true)] {
        for path in [scratch.path(), &scratch.path().join("absent")] {
            assert_fails!(Engine::open(path, config.clone()), Error::NotAStore { .. });
        }
    }
    assert!(scratch.files("").is_empty());
}

#[test]
fn a_newer_format_is_told_from_damage_and_left_alone() {
    // These two fields of the header keep their places in every format.
    const VERSION_AT: usize = 8;
    const CHECKSUM_AT: usize = 92;
    let scratch = closed_store();
    for path in scratch.files("") {
        let mut bytes = fs::read(&path).unwrap();
        bytes[VERSION_AT..][..4].copy_from_slice(&99u32.to_le_bytes());
        let checksum = crc32fast::hash(&bytes[..CHECKSUM_AT]);
        bytes[CHECKSUM_AT..][..4].copy_from_slice(&checksum.to_le_bytes());
        fs::write(path, bytes).unwrap();
    }
    let before = scratch.fingerprint();
    let refused = Engine::open(scratch.path(), config());
    assert_fails!(refused, Error::NewerFormat { found: 99, .. }, "upgrade");
    assert_eq!(scratch.fingerprint(), before);
}

#[test]
fn a_store_keeps_its_shard_count() {
    let scratch = closed_store();
    let engine = scratch.open(Config::default().shards(SHARDS + 2));
    assert_eq!(engine.stats().shards.len(), SHARDS);
    assert_eq!(numbers(&engine).get(&1).unwrap(), Some(2));
}

#[test]
fn an_empty_store_takes_at_most_4_mib_a_shard() {
    assert!(closed_store().disk_bytes("") <= SHARDS * 4 * MIB);
}

#[test]
fn the_last_handle_holds_the_lock_and_dropping_it_closes_cleanly() {
    let (scratch, engine) = store(batched());
    let tree = numbers(&engine);
    drop(engine);
    assert_fails!(Engine::open(scratch.path(), config()), Error::Locked { .. });
    tree.put(&1, &2).unwrap();
    drop(tree);
    let engine = scratch.open(config());
    assert_eq!(total(&engine, |shard| shard.replayed_records), 0);
    assert_eq!(numbers(&engine).get(&1).unwrap(), Some(2));
}

#[test]
fn read_only_engines_share_a_store_and_change_nothing() {
    let scratch = closed_store();
    let before = scratch.fingerprint();
    for engine in [(); 2].map(|()| scratch.open(config().read_only(true))) {
        let tree = numbers(&engine);
        assert_eq!(engine.snapshot().unwrap().get(&tree, &1).unwrap(), Some(2));
        assert!(engine.verify(None).unwrap().is_intact());
        assert_fails!(engine.bytes_map("new"), Error::NoSuchCollection(_));
        for refusal in every_write(&engine, &tree) {
            assert_fails!(refusal, Error::ReadOnly);
        }
    }
    assert_eq!(scratch.fingerprint(), before);
}

fn every_write(engine: &Engine, tree: &FixedTree<u64, u64>) -> [Result<(), Error>; 8] {
    let mut batch = Batch::new();
    batch.put(tree, &1, &1).put(tree, &2, &2).put(tree, &3, &3);
    [
        tree.put(&1, &1),
        tree.delete(&1),
        tree.put_many([(1, 1)]),
        tree.take(&1).map(drop),
        tree.update(&1, |_| None).map(drop),
        engine.commit(batch),
        engine.drop_collection("numbers"),
        engine.shrink(),
    ]
}

#[test]
fn handles_that_outlive_close_fail_and_hold_no_lock() {
    for config in [config(), batched()] {
        let (scratch, engine) = store(config.clone());
        let tree = numbers(&engine);
        tree.put(&1, &2).unwrap();
        let (snapshot, mut scan) = (engine.snapshot().unwrap(), tree.iter());
        let hook = tree.hook(Existing::Skip, |_, _, _| {}).unwrap();
        engine.close().unwrap();
        engine.close().unwrap();

        let successor = scratch.open(config);
        let others = [
            tree.get(&1).map(drop),
            tree.get(&7).map(drop),
            tree.get_many([1]).map(drop),
            tree.contains(&1).map(drop),
            tree.last().map(drop),
            tree.hook(Existing::Replay, |_, _, _| {}).map(drop),
            scan.next().unwrap().map(drop),
            snapshot.get(&tree, &1).map(drop),
            hook.wait(),
            engine.bytes_map("new").map(drop),
            engine.snapshot().map(drop),
            engine.collections().map(drop),
            engine.verify(None).map(drop),
            engine.flush(),
        ];
        for (at, outcome) in every_write(&engine, &tree).into_iter().chain(others).enumerate() {
            assert!(matches!(outcome, Err(Error::Closed)), "call {at} gave {outcome:?}");
        }
        assert_eq!(all(numbers(&successor).iter()), [(1, 2)]);
    }
}

#[test]
fn a_write_that_races_with_close_is_kept_exactly_if_it_succeeded() {
    for config in [config(), batched(), starved(batched())].iter().cycle().take(12) {
        let (scratch, engine) = store(config.clone());
        let tree = numbers(&engine);
        let write = |key: u64| {
            let mut batch = Batch::new();
            batch.put(&tree, &key, &0).put(&tree, &(key + 1), &0);
            let outcome = match key % 4 {
                0 => engine.commit(batch).map(|()| vec![key, key + 1]),
                _ => tree.put(&key, &0).map(|()| vec![key]),
            };
            outcome.inspect_err(|error| assert!(matches!(error, Error::Closed), "{error}")).ok()
        };
        let written = in_parallel(5, |thread| {
            if thread == 0 {
                eventually("the writers are under way", || tree.len() > 50);
                engine.close().unwrap();
            }
            (thread << 32..).step_by(2).map_while(write).flatten().collect::<Vec<_>>()
        });
        let kept = all(numbers(&scratch.open(config.clone())).iter());
        assert!(kept.into_iter().map(|(key, _)| key).eq(written.concat()));
    }
}
