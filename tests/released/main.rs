//! Stores that a release wrote, which every later one has to open.
//!
//! If a test here fails, the code has broken the format: the archives are never written again.

mod contents;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use pinslot::{Batch, Bytes, BytesMap, Config, Engine, Error};
use tempfile::TempDir;

#[test]
fn a_closed_store_opens_without_a_replay() {
    read_then_write("closed", |replayed| replayed == [0, 0]);
}

#[test]
fn a_crashed_store_replays_the_journal_of_each_shard() {
    read_then_write("crashed", |replayed| replayed.len() == 2 && !replayed.contains(&0));
}

#[test]
fn a_store_that_was_a_follower_takes_writes() {
    read_then_write("promoted", |replayed| replayed == [0, 0]);
}

#[test]
fn a_follower_still_refuses_writes() {
    let store = unpack("follower");
    let engine = open_and_check(&store, Config::default());
    assert_eq!(engine.stats().shards.len(), 3);
    assert!(matches!(engine.bytes_map("files").unwrap().delete(b"blob"), Err(Error::Following)));
}

/// This takes the position and the lineage, which no read shows.
#[cfg(feature = "replication")]
#[test]
fn a_follower_resumes_from_its_leader_and_joins_a_promoted_one() {
    use pinslot::replication::{Follower, Leader, Options};

    let copy = unpack("follower");
    for (name, epoch, rescans) in [("closed", 0, 0), ("promoted", 1, 1)] {
        let store = unpack(name);
        let engine = Engine::open(&store, Config::default()).unwrap();
        let leader = Leader::start(&engine, "127.0.0.1:0", Options::default()).unwrap();
        let address = leader.address().to_string();
        let follower = Follower::open(&copy, Config::default(), &address, Options::default());
        let follower = follower.unwrap();
        follower.wait_until_streaming(std::time::Duration::from_secs(300)).unwrap();
        let status = follower.status();
        assert_eq!((status.epoch, status.rescans), (epoch, rescans), "following {name}");
        contents::assert_in(follower.engine());
    }
}

/// `is_expected` is given the number of records that each shard replayed.
fn read_then_write(name: &str, is_expected: impl Fn(&[u64]) -> bool) {
    let store = unpack(name);
    let open = |config| {
        let engine = open_and_check(&store, config);
        let replayed: Vec<_> = engine.stats().shards.iter().map(|it| it.replayed_records).collect();
        assert!(is_expected(&replayed), "the shards replayed {replayed:?} records");
        engine
    };
    let released = files(store.path());
    open(Config::default().read_only(true)).close().unwrap();
    assert!(files(store.path()) == released, "a read-only engine changed the store");

    let engine = open(Config::default());
    let expected = write_more(&engine);
    engine.close().unwrap();

    let engine = Engine::open(&store, Config::default()).unwrap();
    assert!(entries(&engine) == expected, "the store differs after more writes");
    assert_eq!(engine.verify(None).unwrap().damage, []);
}

fn unpack(name: &str) -> TempDir {
    let archive = format!("{}/tests/released/format-1/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let store = tempfile::tempdir().unwrap();
    let mut tar = Command::new("tar");
    tar.args(["--extract", "--gzip", "--file", &archive, "--directory"]).arg(store.path());
    assert!(tar.status().expect("this test needs tar").success(), "cannot unpack {archive}");
    store
}

fn open_and_check(store: &TempDir, config: Config) -> Engine {
    let engine = Engine::open(store, config.create(false)).unwrap();
    contents::assert_in(&engine);
    let found = engine.verify(None).unwrap();
    assert_eq!((found.damage, found.bad_copies), (vec![], vec![]));
    engine
}

fn files(store: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = store.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}

/// Values as they are stored, by collection and key.
type Entries = BTreeMap<(String, Bytes), Bytes>;

fn entries(engine: &Engine) -> Entries {
    let mut all = Entries::new();
    for info in engine.collections().unwrap() {
        let collection: BytesMap = engine.untyped(&info).unwrap();
        let found = collection.iter().map(Result::unwrap);
        all.extend(found.map(|(key, value)| ((info.name.clone(), key), value)));
    }
    all
}

/// Adds a collection, and in each one deletes, overwrites and adds keys. Whatever space recovery
/// wrongly took for free is likely to be used. Returns what the store should then hold.
fn write_more(engine: &Engine) -> Entries {
    let mut expected = entries(engine);
    engine.bytes_tree("dropped late").unwrap();
    for info in engine.collections().unwrap() {
        let collection: BytesMap = engine.untyped(&info).unwrap();
        let value = |n: usize| {
            let bytes = info.widths.map_or([9, 100, 600, 50_000][n % 4], |(_, value)| value);
            Bytes::from(vec![n as u8; bytes])
        };
        let old = expected.keys().filter(|(name, _)| *name == info.name);
        let mut old = old.map(|(_, key)| key.clone()).collect::<Vec<_>>().into_iter();
        let mut batch = Batch::new();
        if let Some(key) = old.next() {
            batch.delete(&collection, &key);
            expected.remove(&(info.name.clone(), key));
        }
        let new = (100..140).map(|byte| vec![byte; info.widths.map_or(7, |(key, _)| key)].into());
        for (n, key) in old.take(1).chain(new).enumerate() {
            batch.put(&collection, &key, &value(n));
            expected.insert((info.name.clone(), key), value(n));
        }
        engine.commit(batch).unwrap();
    }
    expected
}
