//! Space on disk: its reuse, its return, and checking what it holds.

use std::num::NonZeroU64;
use std::ops::Range;
use std::time::Instant;

use pinslot::{Batch, Collection, CollectionOptions, Engine, Ordered};

use crate::bank::Bank;
use crate::support::*;

type Tree<V> = Collection<u64, V, Ordered>;

fn open<V: SampleValue + ?Sized>(engine: &Engine) -> Tree<V> {
    engine.collection("tree", CollectionOptions::default()).unwrap()
}

fn entries<V: SampleValue + ?Sized>(
    keys: impl Iterator<Item = u64>,
) -> impl Iterator<Item = (u64, V::Owned)> {
    keys.map(|key| (key, V::value(key)))
}

fn delete<V: SampleValue + ?Sized>(engine: &Engine, keys: impl Iterator<Item = u64>) {
    let (tree, mut batch) = (open::<V>(engine), Batch::new());
    for key in keys {
        batch.delete(&tree, &key);
    }
    engine.commit(batch).unwrap();
}

fn data_bytes(scratch: &Scratch) -> usize {
    scratch.disk_bytes(".slots") + scratch.disk_bytes(".blobs")
}

/// Replaces all keys with new ones, again and again.
fn churn<V: SampleValue + ?Sized>() {
    let (scratch, engine) = store(config().journal_bytes(256 << 10));
    let keys = |round: u64| -> Range<u64> { round * 3000..(round + 1) * 3000 };
    let size_after = |rounds: Range<u64>| {
        for round in rounds {
            open::<V>(&engine).put_many(entries::<V>(keys(round + 1))).unwrap();
            delete::<V>(&engine, keys(round));
        }
        scratch.disk_bytes("")
    };
    let (settled, later) = (size_after(0..6), size_after(6..30));
    assert!(later <= settled + settled / 4, "the files grew from {settled} to {later} bytes");
}

#[test]
fn churn_at_a_steady_size_does_not_grow_the_files() {
    churn::<Record>();
    churn::<[u8]>();
}

fn shrink_after_mass_deletion<V: SampleValue + ?Sized>(config: pinslot::Config) {
    const KEYS: u64 = 30_000;
    let (scratch, engine) = store(config.clone().shards(2));
    open::<V>(&engine).put_many(entries::<V>(0..KEYS)).unwrap();
    delete::<V>(&engine, (0..KEYS).filter(|key| key % 25 != 0));
    let engine = scratch.reopen(engine, config.clone());
    let before = data_bytes(&scratch);
    engine.shrink().unwrap();
    let after = data_bytes(&scratch);
    assert!(after < before / 4, "the files went from {before} to {after} bytes");

    open::<V>(&engine).put_many(entries::<V>(KEYS..KEYS + 500)).unwrap();
    let kept = all(open::<V>(&scratch.reopen(engine, config)).iter());
    assert!(kept.into_iter().eq(entries::<V>((0..KEYS).step_by(25).chain(KEYS..KEYS + 500))));
}

#[test]
fn shrink_returns_the_space_of_deleted_entries() {
    for config in [config(), batched().memory_budget(2 << 20)] {
        shrink_after_mass_deletion::<Record>(config.clone());
        shrink_after_mass_deletion::<[u8]>(config);
    }
}

#[test]
fn verify_and_shrink_under_load_find_no_damage_and_do_none() {
    in_each_mode(config().snapshot_bytes_max(1 << 30), |engine| {
        let (bank, tree) = (Bank::found(engine), open::<[u8]>(engine));
        let rewrite = |round: u64| {
            tree.put_many((0..200).map(|key| (key, <[u8]>::value(round + key)))).unwrap();
            delete::<[u8]>(engine, 0..round % 200);
        };
        let look_after = |thread| {
            for _ in 0..4 {
                let snapshot = engine.snapshot().unwrap();
                match thread {
                    0 => assert_eq!(engine.verify(None).unwrap().damage, []),
                    _ => engine.shrink().unwrap(),
                }
                bank.audit(&snapshot);
            }
        };
        bank.while_trading(|| under_load(rewrite, || in_parallel(3, look_after)));
    });
}

#[test]
fn verify_reads_everything_from_the_disk_no_faster_than_it_is_told() {
    let (_scratch, engine) = store(config());
    open::<[u8]>(&engine).put_many(entries::<[u8]>(0..3000)).unwrap();
    let payload_bytes: usize = entries::<[u8]>(0..3000).map(|(_, value)| value.len()).sum();
    let checked_bytes = engine.verify(None).unwrap().bytes_checked;
    assert!(checked_bytes as usize >= payload_bytes);
    eventually("the reads count", || total(&engine, |shard| shard.bytes_read) >= payload_bytes);

    let started = Instant::now();
    let paced = engine.verify(NonZeroU64::new(checked_bytes)).unwrap();
    assert!(paced.is_intact() && paced.bytes_checked == checked_bytes);
    assert!(started.elapsed().as_millis() >= 1000);
}
