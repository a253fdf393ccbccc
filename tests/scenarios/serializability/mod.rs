//! Threads race on a few keys of two collections, while the indexes grow and slots are freed, reused
//! and moved around them. What they saw must be strictly serializable, which for the calls on any
//! one key means linearizable.
//!
//! `PINSLOT_SERIALIZABILITY_ROUNDS=100` makes the run a hundred times as long.

mod model;
mod race;
mod register;
mod verdicts;

use std::borrow::Borrow;
use std::ops::Range;
use std::time::Duration;

use pinslot::{Batch, BytesTree, Collection, Config, Engine, FixedMap, Order};

use self::model::{INITIAL_STAMP, REGISTERS};
use self::register::{KeyOf, Register};
use crate::support::*;

/// Many short histories are far quicker to check than one long one. Each has keys of its own, since
/// a write whose future was dropped may land after its history has ended.
const HISTORIES_PER_STORE: u64 = 16;
const KEYS_PER_HISTORY: u64 = REGISTERS as u64 / 2;
/// In each collection, the keys below this are the registers of all the histories.
const REGISTER_KEYS: u64 = HISTORIES_PER_STORE * KEYS_PER_HISTORY;
/// Enough other keys to push the registers out of a starved store's memory.
const FILLER_KEYS: u64 = 6000;
const CHURN_KEYS: u64 = 400;
/// Only a search that has gone astray takes this long.
const CHECKER_PATIENCE: Duration = Duration::from_secs(60);

fn fill<K, V, O>(collection: &Collection<K, V, O>, keys: Range<u64>)
where
    K: SampleKey + ?Sized,
    V: SampleValue + ?Sized,
    O: Order,
{
    let value = V::value(INITIAL_STAMP);
    collection.put_many(keys.map(|key| (K::key(key), Borrow::<V>::borrow(&value)))).unwrap();
}

/// Adds other keys, and deletes half of them.
fn churn<K, V, O>(engine: &Engine, collection: &Collection<K, V, O>, turn: u64)
where
    K: SampleKey + ?Sized,
    V: SampleValue + ?Sized,
    O: Order,
{
    let first = REGISTER_KEYS + turn * 7 % 64 * CHURN_KEYS;
    fill(collection, first..first + CHURN_KEYS);
    let mut batch = Batch::new();
    for key in (first..first + CHURN_KEYS).step_by(2) {
        batch.delete(collection, K::key(key).borrow());
    }
    engine.commit(batch).unwrap();
}

/// Records and checks the histories of one new store. Returns how many calls they had.
fn check_store(engine: &Engine, round: u64) -> usize {
    let map: FixedMap<i64, Record> = engine.fixed_map("map").unwrap();
    let tree: BytesTree = engine.bytes_tree("tree").unwrap();
    fill(&map, 0..REGISTER_KEYS + FILLER_KEYS);
    fill(&tree, 0..REGISTER_KEYS + FILLER_KEYS);
    let (mut turns, mut calls) = (0.., 0);
    for number in 0..HISTORIES_PER_STORE {
        // There are more registers than shards, so batches fall both within shards and across them.
        let keys = [0, 1, 2].map(|at| number * KEYS_PER_HISTORY + at);
        let in_map = keys.map(|key| KeyOf(&map, i64::key(key)));
        let in_tree = keys.map(|key| KeyOf(&tree, <[u8]>::key(key)));
        let registers: [&dyn Register; REGISTERS] =
            [&in_map[0], &in_map[1], &in_map[2], &in_tree[0], &in_tree[1], &in_tree[2]];
        let disturb = |_| match turns.next().expect("they have no end") {
            turn if turn % 17 == 16 => engine.shrink().unwrap(),
            turn if turn % 2 == 0 => churn(engine, &map, turn / 2),
            turn => churn(engine, &tree, turn / 2),
        };
        let seed = round * HISTORIES_PER_STORE + number;
        let history = under_load(disturb, || race::run(engine, registers, seed));
        if let Err(failure) = model::check(&history, CHECKER_PATIENCE) {
            panic!("history {seed}: {failure:?}: {}", model::explain(&history, CHECKER_PATIENCE));
        }
        calls += history.len();
    }
    calls
}

/// Returns how many bytes the stores read from their files.
fn check_stores(config: Config) -> usize {
    let rounds = std::env::var("PINSLOT_SERIALIZABILITY_ROUNDS");
    let (mut histories, mut calls, mut bytes_read) = (0, 0, 0);
    for round in 0..rounds.map_or(1, |rounds| rounds.parse().unwrap()) {
        for &backend in backends() {
            let (_scratch, engine) =
                store(config.clone().io_backend(backend).snapshot_bytes_max(1 << 30));
            calls += check_store(&engine, round);
            histories += HISTORIES_PER_STORE;
            bytes_read += total(&engine, |shard| shard.bytes_read);
            engine.close().unwrap();
        }
    }
    println!("{histories} histories of {calls} calls in all");
    bytes_read
}

#[test]
fn histories_are_strictly_serializable_under_sync() {
    check_stores(config());
}

#[test]
fn histories_are_strictly_serializable_under_batched() {
    check_stores(batched());
}

#[test]
fn histories_are_strictly_serializable_under_sync_while_data_is_evicted() {
    assert!(check_stores(starved(config())) > MIB, "the data stayed in memory");
}

#[test]
fn histories_are_strictly_serializable_under_batched_while_data_is_evicted() {
    assert!(check_stores(starved(batched())) > MIB, "the data stayed in memory");
}

#[test]
fn concurrent_updates_lose_no_increment() {
    in_each_mode(config(), |engine| {
        let counters = engine.fixed_map::<u8, u64>("counters").unwrap();
        let increment = |_| counters.update(&0, |count| Some(count.map_or(1, |count| count + 1)));
        let mut counts = in_parallel(4, |_| all((0..50).map(increment))).concat();
        counts.sort();
        assert!(counts.into_iter().eq((1..=200).map(Some)));
    });
}
