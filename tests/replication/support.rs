//! Stores, leaders and followers for the tests, and ways to write to them and compare them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use pinslot::replication::{Follower, Leader, Options};
use pinslot::{
    Batch, BytesMap, Collection, Config, Engine, Existing, FixedMap, FixedTree, Hook, Order,
    Pinning, Result,
};
use tempfile::TempDir;

/// Only a hang takes this long.
pub const PATIENCE: Duration = Duration::from_secs(120);
pub const ANY_PORT: &str = "127.0.0.1:0";

pub fn config(shards: usize) -> Config {
    Config::default().shards(shards).pinning(Pinning::Off).memory_budget(128 << 20)
}

pub fn directory() -> TempDir {
    tempfile::tempdir().unwrap()
}

pub fn impatient() -> Options {
    Options::default().timeout(Duration::from_secs(1))
}

/// A leader, with its store.
pub struct Primary {
    pub leader: Leader,
    pub engine: Engine,
    pub directory: TempDir,
}

impl Primary {
    pub fn new() -> Self {
        Self::with(config(3), Options::default())
    }

    pub fn with(config: Config, options: Options) -> Self {
        let directory = directory();
        let engine = Engine::open(&directory, config).unwrap();
        Self { leader: Leader::start(&engine, ANY_PORT, options).unwrap(), engine, directory }
    }

    /// Leads a store that is already there.
    pub fn of(engine: Engine, directory: TempDir) -> Self {
        let leader = Leader::start(&engine, ANY_PORT, Options::default()).unwrap();
        Self { leader, engine, directory }
    }

    /// Closes the store, and leads it again at another address.
    pub fn restart(self) -> Self {
        drop(self.leader);
        self.engine.close().unwrap();
        Self::of(Engine::open(&self.directory, config(3)).unwrap(), self.directory)
    }

    pub fn address(&self) -> SocketAddr {
        self.leader.address()
    }

    pub fn numbers(&self) -> FixedMap<u64, u64> {
        self.engine.fixed_map("numbers").unwrap()
    }

    /// Waits until `followers`, which are all that there are, hold the same as the leader.
    #[track_caller]
    pub fn assert_copied_to(&self, followers: &[&Follower]) {
        let waited = self.leader.wait_for_followers(followers.len(), PATIENCE);
        for follower in followers {
            assert!(waited.is_ok(), "{waited:?}, {:?}", follower.status());
            assert_same(&self.engine, follower.engine());
        }
    }
}

pub fn follow(directory: impl AsRef<Path>, leader: SocketAddr) -> Follower {
    follow_with(directory, leader, Options::default())
}

pub fn follow_with(directory: impl AsRef<Path>, leader: SocketAddr, options: Options) -> Follower {
    Follower::open(directory, config(2), &leader.to_string(), options).unwrap()
}

/// A key, with its old value and its new one.
pub type Change = (u64, Option<u64>, Option<u64>);

pub fn listen<O: Order>(collection: &Collection<u64, u64, O>) -> (Hook, Receiver<Change>) {
    let (changes, seen) = mpsc::channel();
    let hook = collection.hook(Existing::Skip, move |&key, old, new| {
        let _ = changes.send((key, old.copied(), new.copied()));
    });
    (hook.unwrap(), seen)
}

/// What a hook has heard since the last call, in order of key and then of time.
pub fn heard((hook, seen): &(Hook, Receiver<Change>)) -> Vec<Change> {
    hook.wait().unwrap();
    let mut changes: Vec<_> = seen.try_iter().collect();
    changes.sort_by_key(|&(key, ..)| key);
    changes
}

pub type Contents = BTreeMap<String, BTreeMap<Vec<u8>, Vec<u8>>>;

/// Every entry, under its collection's name and description.
pub fn contents(engine: &Engine) -> Contents {
    let describe = |info: pinslot::CollectionInfo| {
        let map: BytesMap = engine.untyped(&info).unwrap();
        let entries = map.iter().map(|entry| entry.map(|(key, value)| (key.into(), value.into())));
        (format!("{}: {info}", info.name), entries.collect::<Result<_>>().unwrap())
    };
    engine.collections().unwrap().into_iter().map(describe).collect()
}

#[track_caller]
pub fn assert_same(leader: &Engine, follower: &Engine) {
    let (ours, theirs) = (contents(leader), contents(follower));
    let sizes =
        |all: &Contents| all.iter().map(|(name, it)| (name.clone(), it.len())).collect::<Vec<_>>();
    assert_eq!(sizes(&ours), sizes(&theirs));
    assert!(ours == theirs, "the entries differ");
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// Waits until the follower gives a reason for reconnecting that contains `text`.
#[track_caller]
pub fn await_error(follower: &Follower, text: &str) {
    eventually(text, || follower.status().error.is_some_and(|it| it.to_string().contains(text)));
}

/// Repeats `background` on another thread for as long as `foreground` runs.
pub fn during<T>(mut background: impl FnMut() + Send, foreground: impl FnOnce() -> T) -> T {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                background();
            }
        });
        let _done = Done(&is_done);
        foreground()
    })
}

/// One random change, of any kind that there is. The balances always add up to zero.
pub fn churn(engine: &Engine, random: &mut fastrand::Rng) {
    let numbers: FixedMap<u64, u64> = engine.fixed_map("numbers").unwrap();
    let balances: FixedTree<u32, i64> = engine.fixed_tree("balances").unwrap();
    let texts = engine.bytes_tree("texts").unwrap();
    let (key, value) = (random.u64(..3000), random.u64(..));
    match random.u16(..400) {
        0 => drop(engine.drop_collection("passing")),
        1..5 => engine.bytes_map("passing").unwrap().put(&key.to_be_bytes(), &[7; 40_000]).unwrap(),
        5..60 => numbers.put_many((key..key + 100).map(|key| (key, value))).unwrap(),
        60..140 => numbers.delete(&key).unwrap(),
        140..170 => texts.delete(&[key as u8]).unwrap(),
        170..240 => {
            let bytes = [0, 9, 300, 5000, 50_000][random.usize(..5)];
            texts.put(&[key as u8], &vec![value as u8; bytes]).unwrap();
        }
        _ => {
            let (mut batch, first) = (Batch::new(), random.u32(..50));
            for (account, amount) in (first..).zip([3, -1, -2]) {
                batch.put(
                    &balances,
                    &account,
                    &(balances.get(&account).unwrap().unwrap_or(0) + amount),
                );
            }
            engine.commit(batch).unwrap();
        }
    }
}

/// Checks that no batch of [`churn`] shows in part.
pub fn audit(engine: &Engine) -> Result<()> {
    let balances: FixedTree<u32, i64> = engine.fixed_tree("balances")?;
    let amounts = engine.snapshot()?.iter(&balances).map(|entry| entry.map(|(_, amount)| amount));
    assert_eq!(amounts.sum::<Result<i64>>()?, 0, "part of a batch shows");
    Ok(())
}
