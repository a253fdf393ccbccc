//! Stores that a release wrote, which every later one has to open.
//!
//! If a test here fails, the code has broken the format: the archives are never written again.

mod contents;
mod second_contents;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

#[cfg(feature = "replication")]
use pinslot::replication::{Follower, Leader, Options};
use pinslot::{Batch, Bytes, BytesMap, Config, Engine, Error, ManualClock};
use tempfile::TempDir;

#[cfg(feature = "replication")]
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
struct Format {
    version: u8,
    assert_in: fn(&Engine),
}

const FIRST: Format = Format { version: 1, assert_in: contents::assert_in };
const SECOND: Format = Format { version: 2, assert_in: second_contents::assert_in };

#[test]
fn a_closed_store_opens_without_a_replay() {
    for format in [FIRST, SECOND] {
        read_then_write(format, "closed", |replayed| replayed == [0, 0]);
    }
}

#[test]
fn a_crashed_store_replays_the_journal_of_each_shard() {
    let is_expected = |replayed: &[u64]| replayed.len() == 2 && !replayed.contains(&0);
    for format in [FIRST, SECOND] {
        read_then_write(format, "crashed", is_expected);
    }
}

#[test]
fn a_store_that_was_a_follower_takes_writes() {
    for format in [FIRST, SECOND] {
        read_then_write(format, "promoted", |replayed| replayed == [0, 0]);
    }
}

#[test]
fn a_follower_still_refuses_writes() {
    for (format, name) in [(FIRST, "files"), (SECOND, "cache")] {
        let store = unpack(format, "follower");
        let engine = open_and_check(format, &store, config());
        assert_eq!(engine.stats().shards.len(), 3);
        assert!(matches!(engine.bytes_map(name).unwrap().delete(b"blob"), Err(Error::Following)));
    }
}

/// One store has the time in its checkpoints, and the other only in the ticks of its journals.
#[test]
fn a_store_remembers_its_time_when_the_clock_is_behind() {
    for name in ["closed", "crashed"] {
        let day_before = second_contents::now() - Duration::from_secs(24 * 3600);
        open_and_check(SECOND, &unpack(SECOND, name), config_at(day_before));
    }
}

#[test]
fn a_store_of_format_1_is_whole_after_it_moves_to_format_2() {
    for name in ["closed", "crashed", "promoted"] {
        let store = unpack(FIRST, name);
        let engine = open_and_check(FIRST, &store, config());
        engine.fixed_tree::<u8, ()>("empty").unwrap().clear().unwrap();
        assert_eq!(versions(&store), [2, 2]);
        contents::assert_in(&engine);
        engine.close().unwrap();
        write_and_reopen(open_and_check(FIRST, &store, config()), &store);
    }
}

/// This takes the position and the lineage, which no read shows.
#[cfg(feature = "replication")]
#[test]
fn a_follower_resumes_from_its_leader_and_joins_a_promoted_one() {
    for format in [FIRST, SECOND] {
        let copy = unpack(format, "follower");
        for (name, epoch, rescans) in [("closed", 0, 0), ("promoted", 1, 1)] {
            let store = unpack(format, name);
            let (_leader, follower) = replicate(&Engine::open(&store, config()).unwrap(), &copy);
            let status = follower.status();
            assert_eq!((status.epoch, status.rescans), (epoch, rescans), "following {name}");
            (format.assert_in)(follower.engine());
            assert_eq!(versions(&copy), [format.version; 2]);
        }
    }
}

/// The first release did not note which collection is which, and in format 2 names cannot tell.
#[cfg(feature = "replication")]
#[test]
fn a_follower_of_format_1_moves_with_its_leader_and_rescans_only_if_that_moved_first() {
    for has_moved in [false, true] {
        let [store, copy] = ["closed", "follower"].map(|name| unpack(FIRST, name));
        let engine = Engine::open(&store, config()).unwrap();
        let rename = |from, to| engine.rename_collection(from, to).unwrap();
        let upgrade = || [("files", "away"), ("away", "files")].map(|(from, to)| rename(from, to));
        if has_moved {
            upgrade();
        }
        let (leader, follower) = replicate(&engine, &copy);
        upgrade();
        leader.wait_for_followers(1, PATIENCE).unwrap();
        assert_eq!(follower.status().rescans, u64::from(has_moved));
        drop(follower);
        assert_eq!(versions(&copy), [2, 2]);
        open_and_check(FIRST, &copy, config());
    }
}

#[cfg(feature = "replication")]
fn replicate(engine: &Engine, copy: &TempDir) -> (Leader, Follower) {
    let leader = Leader::start(engine, "127.0.0.1:0", Options::default()).unwrap();
    let address = leader.address().to_string();
    let follower = Follower::open(copy, config(), &address, Options::default()).unwrap();
    follower.wait_until_streaming(PATIENCE).unwrap();
    (leader, follower)
}

fn config() -> Config {
    config_at(second_contents::now())
}

fn config_at(time: SystemTime) -> Config {
    let clock = ManualClock::new();
    clock.set(time);
    Config::default().clock(&clock)
}

/// `is_expected` is given the number of records that each shard replayed.
fn read_then_write(format: Format, name: &str, is_expected: impl Fn(&[u64]) -> bool) {
    let store = unpack(format, name);
    let open = |config| {
        let engine = open_and_check(format, &store, config);
        let replayed: Vec<_> = engine.stats().shards.iter().map(|it| it.replayed_records).collect();
        assert!(is_expected(&replayed), "the shards replayed {replayed:?} records");
        engine
    };
    let released = files(store.path());
    open(config().read_only(true)).close().unwrap();
    assert!(files(store.path()) == released, "a read-only engine changed the store");

    write_and_reopen(open(config()), &store);
    assert_eq!(versions(&store), [format.version; 2], "plain writes changed the format");
}

fn write_and_reopen(engine: Engine, store: &TempDir) {
    let expected = write_more(&engine);
    engine.close().unwrap();

    let engine = Engine::open(store, config()).unwrap();
    assert!(entries(&engine) == expected, "the store differs after more writes");
    assert_eq!(engine.verify(None).unwrap().damage, []);
}

fn unpack(Format { version, .. }: Format, name: &str) -> TempDir {
    let root = env!("CARGO_MANIFEST_DIR");
    let archive = format!("{root}/tests/released/format-{version}/{name}.tar.gz");
    let store = tempfile::tempdir().unwrap();
    let mut tar = Command::new("tar");
    tar.args(["--extract", "--gzip", "--file", &archive, "--directory"]).arg(store.path());
    assert!(tar.status().expect("this test needs tar").success(), "cannot unpack {archive}");
    store
}

fn open_and_check(format: Format, store: &TempDir, config: Config) -> Engine {
    let engine = Engine::open(store, config.create(false)).unwrap();
    (format.assert_in)(&engine);
    let found = engine.verify(None).unwrap();
    assert_eq!((found.damage, found.bad_copies), (vec![], vec![]));
    engine
}

/// The format that each copy of the manifest names in its header.
fn versions(store: &TempDir) -> [u8; 2] {
    ["manifest.a", "manifest.b"].map(|name| std::fs::read(store.path().join(name)).unwrap()[8])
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
