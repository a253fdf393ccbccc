//! What the scenarios share.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

use pinslot::{Bytes, Config, Durability, Engine, IoBackend, Key, Result, ShardStats, Value};
use tempfile::TempDir;

pub const SHARDS: usize = 3;
pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// The longest value that is kept in its slot.
pub const INLINE_BYTES_MAX: usize = 30 * KIB;
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(300);

/// Asserts that a call fails with an error of this pattern, whose message holds these words.
macro_rules! assert_fails {
    ($call:expr, $pattern:pat $(, $words:expr)*) => {
        match $call {
            Err(_error @ $pattern) => {
                $(assert!(_error.to_string().contains($words), "no {:?} in: {_error}", $words);)*
            }
            other => panic!("expected {}, got {:?}", stringify!($pattern), other.map(drop)),
        }
    };
}
pub(crate) use assert_fails;

/// Goes past the harness's capture.
fn say_aloud(message: &str) {
    io::stderr().write_all(format!("{message}\n").as_bytes()).unwrap();
}

/// A temporary directory, which also ends the process if its test hangs.
pub struct Scratch {
    directory: TempDir,
    _watchdog: mpsc::Sender<()>,
}

impl Scratch {
    pub fn new() -> Self {
        let test = thread::current().name().unwrap_or("a test").to_owned();
        let (_watchdog, finished) = mpsc::channel();
        thread::spawn(move || {
            if finished.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout) {
                say_aloud(&format!("{test} hangs"));
                std::process::abort();
            }
        });
        // The system's temporary directory is often a tmpfs, which has no direct I/O to test.
        Self { directory: TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), _watchdog }
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub fn open(&self, config: Config) -> Engine {
        Engine::open(self.path(), config).unwrap()
    }

    pub fn reopen(&self, engine: Engine, config: Config) -> Engine {
        engine.close().unwrap();
        self.open(config)
    }

    /// The files whose names end in `suffix`.
    pub fn files(&self, suffix: &str) -> Vec<PathBuf> {
        let paths = fs::read_dir(self.path()).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.to_str().unwrap().ends_with(suffix)).collect()
    }

    /// The space that those files take on the disk.
    pub fn disk_bytes(&self, suffix: &str) -> usize {
        self.files(suffix).iter().map(|path| path.metadata().unwrap().blocks() as usize * 512).sum()
    }

    /// The name and a hash of every file, to show that nothing has changed.
    pub fn fingerprint(&self) -> BTreeMap<PathBuf, u64> {
        let hash = |path: &Path| xxhash_rust::xxh3::xxh3_64(&fs::read(path).unwrap());
        self.files("").iter().map(|path| (path.clone(), hash(path))).collect()
    }
}

pub fn config() -> Config {
    Config::default().shards(SHARDS)
}

pub fn batched() -> Config {
    config().durability(Durability::batched())
}

/// Leaves each shard the few pages that it cannot do without, and checkpoints all the time.
pub fn starved(config: Config) -> Config {
    config.memory_budget(1).journal_bytes(64 << 10)
}

/// A new store.
pub fn store(config: Config) -> (Scratch, Engine) {
    let scratch = Scratch::new();
    let engine = scratch.open(config);
    (scratch, engine)
}

/// The back ends that this host allows.
pub fn backends() -> &'static [IoBackend] {
    static ALLOWED: LazyLock<&[IoBackend]> = LazyLock::new(|| {
        match Engine::open(Scratch::new().path(), config().io_backend(IoBackend::IoUring)) {
            Ok(_) => &[IoBackend::IoUring, IoBackend::Blocking],
            Err(error) => {
                say_aloud(&format!("SKIPPED: every scenario on io_uring: {error}"));
                &[IoBackend::Blocking]
            }
        }
    });
    &ALLOWED
}

/// Runs `test` on a new store under Sync and Batched, each with data resident and being evicted.
pub fn in_each_mode(base: Config, test: impl Fn(&Engine)) {
    for durability in [Durability::Sync, Durability::batched()] {
        let config = base.clone().durability(durability);
        for config in [config.clone(), starved(config)] {
            println!("{config:?}");
            let (_scratch, engine) = store(config);
            test(&engine);
            engine.close().unwrap();
        }
    }
}

/// One counter, added up over the shards.
pub fn total(engine: &Engine, counter: impl Fn(&ShardStats) -> u64) -> usize {
    engine.stats().shards.iter().map(counter).sum::<u64>() as usize
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE / 5, "it never came true that {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Runs `work` on `count` threads, each with its number.
pub fn in_parallel<T: Send>(count: u64, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || work(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Calls `load` with 0, 1, 2... on another thread, from before `body` starts until it ends.
pub fn under_load<T>(mut load: impl FnMut(u64) + Send, body: impl FnOnce() -> T) -> T {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let stop = AtomicBool::new(false);
    load(0);
    thread::scope(|scope| {
        scope.spawn(|| (1..).take_while(|_| !stop.load(Ordering::Relaxed)).for_each(load));
        let _stop = StopOnDrop(&stop);
        body()
    })
}

#[track_caller]
pub fn all<T>(scan: impl Iterator<Item = Result<T>>) -> Vec<T> {
    scan.collect::<Result<_>>().unwrap()
}

#[track_caller]
pub fn sorted<T: Ord>(scan: impl Iterator<Item = Result<T>>) -> Vec<T> {
    let mut entries = all(scan);
    entries.sort();
    entries
}

/// Bytes that differ from place to place, and from seed to seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A key type for scenarios that run on every kind of collection.
pub trait SampleKey: Key<Owned: Ord + Clone + Debug + Sync> {
    /// Each number has its own key, in an order unlike that of the numbers.
    fn key(number: u64) -> Self::Owned;
}

impl SampleKey for i64 {
    fn key(number: u64) -> i64 {
        number.wrapping_mul(0x9e37_79b9_7f4a_7c15) as i64
    }
}

/// Many of these are prefixes of others, and some are long.
impl SampleKey for [u8] {
    fn key(number: u64) -> Bytes {
        let mut key = if number.is_multiple_of(50) { vec![0xff; 1000] } else { Vec::new() };
        key.extend(format!("{number:o}").bytes().map(|digit| (digit - b'0') * 36));
        key.into()
    }
}

/// A value type for scenarios that run on every kind of collection.
pub trait SampleValue: Value<Owned: Ord + Clone + Debug + AsRef<[u8]>> + AsRef<[u8]> {
    /// Each stamp has its own value.
    fn value(stamp: u64) -> Self::Owned;

    /// The stamp of a value, which must be whole.
    fn stamp(value: &Self::Owned) -> u64 {
        let stamp = u64::from_le_bytes(*value.as_ref().first_chunk().unwrap());
        assert!(*value == Self::value(stamp), "the value with stamp {stamp} is torn");
        stamp
    }
}

fn stamped(stamp: u64, length: usize) -> Vec<u8> {
    [&stamp.to_le_bytes()[..], &noise(stamp, length - 8)].concat()
}

/// Slots of this size straddle pages.
pub type Record = [u8; 203];

impl SampleValue for Record {
    fn value(stamp: u64) -> Self {
        stamped(stamp, size_of::<Self>()).try_into().unwrap()
    }
}

/// These fall in several size classes, and a few are too large for any.
impl SampleValue for [u8] {
    fn value(stamp: u64) -> Bytes {
        let length = match stamp % 61 {
            0 => INLINE_BYTES_MAX + 1,
            1 => 9000,
            other => [8, 21, 100, 700][other as usize % 4],
        };
        stamped(stamp, length).into()
    }
}
