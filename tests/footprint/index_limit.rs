//! `Config::index_bytes_max` holds for every write, so a store reopens with the config that wrote
//! it.

use std::ops::Range;
use std::{fs, mem};

use pinslot::{Config, Durability, Engine, Error, Result};

use crate::support::bounds::{bytes, check, count, eventually};
use crate::support::child::in_children;
use crate::support::entries::{Entries, Kind};
use crate::support::measure::total;
use crate::support::{MIB, roomy, scratch};

const LIMIT_BYTES: u64 = MIB;
const MODES: [Durability; 2] = [Durability::Sync, Durability::batched()];

fn limited(mode: Durability) -> Config {
    roomy().index_bytes_max(LIMIT_BYTES).durability(mode)
}

#[test]
fn a_batch_that_would_pass_the_limit_is_refused_whole() {
    // The tree's keys are few enough for its hash index: it is their length that does not fit.
    let batches = [(Kind::fixed_map::<8, 8>(), 100_000), (Kind::bytes_tree(1000, 8), 2000)];
    for (kind, keys) in batches {
        for (mode, shards) in MODES.map(|mode| [(mode, 1), (mode, 2)]).concat() {
            let (store, config) = (scratch(), limited(mode).shards(shards));
            let engine = Engine::open(&store, config.clone()).unwrap();
            let entries = kind.open(&engine, "entries");
            entries.put(0..10);

            let mut batch = entries.batch(10..10 + keys);
            batch.delete(&entries.collection, &kind.key(0));
            batch.put(&entries.collection, &kind.key(1), &kind.value(2));
            let outcome = engine.commit(batch);
            check(
                &format!("{keys} keys into a {kind:?}, {mode:?}, {shards} shards"),
                [bytes("indexes", total(&engine, |it| it.index_bytes), 0..=LIMIT_BYTES)],
            );
            assert!(matches!(outcome, Err(Error::OutOfMemory(_))), "{outcome:?}");
            entries.assert_holds(0..10);

            // The room that it asked for is not lost.
            engine.commit(entries.batch(10..100)).unwrap();
            engine.close().unwrap();
            kind.open(&Engine::open(&store, config).unwrap(), "entries").assert_holds(0..100);
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Writes {
    Puts,
    Batches,
}

impl Writes {
    fn add(self, engine: &Engine, entries: &Entries, mut numbers: Range<u64>) -> Result<()> {
        let (kind, collection) = (entries.kind, &entries.collection);
        match self {
            // These get ahead of the shards in `Batched` mode, as a `put_many` may not.
            Self::Puts => numbers.try_for_each(|it| collection.put(&kind.key(it), &kind.value(it))),
            Self::Batches => engine.commit(entries.batch(numbers)),
        }
    }

    /// Adds keys from `next` on, in ever smaller steps, until not one more fits. Returns the first
    /// that was refused.
    fn fill(self, engine: &Engine, entries: &Entries, mut next: u64) -> u64 {
        let start = next;
        for step in [2048, 256, 16, 1] {
            let refusal = loop {
                assert!(next - start < LIMIT_BYTES, "keys are never refused");
                match self.add(engine, entries, next..next + step) {
                    Ok(()) => next += step,
                    Err(error) => break error,
                }
            };
            assert!(matches!(refusal, Error::OutOfMemory(_)), "{refusal}");
            // Some of a run of puts may have got in.
            let is_there = |number| entries.collection.contains(&entries.kind.key(number)).unwrap();
            next = (next..).find(|&number| !is_there(number)).unwrap();
        }
        next
    }
}

#[test]
fn a_store_that_was_filled_to_the_limit_reopens() {
    let [sync, batched] = MODES;
    let (map, tree) = (Kind::fixed_map::<8, 8>(), Kind::bytes_tree(1000, 8));
    let cases = [
        (map, sync, Writes::Batches),
        (map, batched, Writes::Batches),
        (map, batched, Writes::Puts),
        (tree, sync, Writes::Batches),
        (tree, sync, Writes::Puts),
        (tree, batched, Writes::Batches),
        (tree, batched, Writes::Puts),
    ];
    let crashed = in_children(&cases, |&(kind, mode, writes), scratch| {
        let engine = Engine::open(scratch.join("store"), limited(mode)).unwrap();
        let entries = kind.open(&engine, "entries");
        let full = writes.fill(&engine, &entries, 0);
        let index_bytes = total(&engine, |it| it.index_bytes);
        assert!(index_bytes > LIMIT_BYTES / 2, "keys were refused at {index_bytes} bytes");
        // This leaves more keys in the journal than the indexes ever had at once.
        entries.delete(0..full / 2);
        let end = writes.fill(&engine, &entries, full);
        engine.flush().unwrap();
        println!("{full} keys took {index_bytes} bytes, and {} replaced half", end - full);
        fs::write(scratch.join("kept"), format!("{} {end}", full / 2)).unwrap();
        // The process ends with the engine still open.
        mem::forget(engine);
    });

    for (case @ (kind, mode, _), scratch) in cases.into_iter().zip(crashed) {
        let kept = fs::read_to_string(scratch.path().join("kept")).unwrap();
        let (start, end) = kept.split_once(' ').unwrap();
        for after in ["a crash", "a close"] {
            let engine = Engine::open(scratch.path().join("store"), limited(mode))
                .unwrap_or_else(|error| panic!("{case:?}, after {after}: {error}"));
            kind.open(&engine, "entries")
                .assert_holds(start.parse().unwrap()..end.parse().unwrap());
            engine.close().unwrap();
        }
    }
}

#[test]
fn a_store_that_was_filled_to_the_limit_can_be_backed_up() {
    for kind in [Kind::fixed_map::<8, 8>(), Kind::bytes_tree(200, 8)] {
        let (store, config) = (scratch(), limited(Durability::Sync));
        let engine = Engine::open(store.path().join("store"), config.clone()).unwrap();
        let keys = Writes::Batches.fill(&engine, &kind.open(&engine, "entries"), 0);
        engine.backup(store.path().join("copy"), None).unwrap();
        let copy = Engine::open(store.path().join("copy"), config).unwrap();
        kind.open(&copy, "entries").assert_holds(0..keys);
    }
}

#[test]
fn deleting_keys_makes_room_for_others() {
    for kind in [Kind::fixed_map::<8, 8>(), Kind::bytes_tree(100, 8)] {
        let store = scratch();
        let engine = Engine::open(&store, limited(Durability::Sync)).unwrap();
        let [first, second] = ["first", "second"].map(|name| kind.open(&engine, name));
        let keys = Writes::Batches.fill(&engine, &first, 0);
        first.delete((0..keys).filter(|number| !number.is_multiple_of(60)));
        eventually(&format!("a {kind:?}, thinned from {keys} keys"), || {
            [bytes("indexes", total(&engine, |it| it.index_bytes), 0..=LIMIT_BYTES / 3)]
        });
        let others = Writes::Batches.fill(&engine, &second, 0);
        check("in another collection", [count("keys that fit", others, keys / 2..=keys * 2)]);
    }
}
