//! What the tests share.

pub mod child;
pub mod events;
pub mod mount;
pub mod system;

use std::io::{self, Write};
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

use pinslot::{Config, Durability, Engine, Error, IoBackend, Stats};

use crate::workload::{self, Outcome, Receipt};

pub const MODES: [Durability; 2] = [Durability::Sync, Durability::batched()];
/// Where io_uring is denied these are the same, and `sandbox` says so.
pub const BACKENDS: [IoBackend; 2] = [IoBackend::Auto, IoBackend::Blocking];

/// Says, past the harness's capture, that the current test cannot do its job here.
pub fn skip(reason: impl fmt::Display) {
    let test = thread::current();
    let line = format!("SKIPPED {}: {reason}\n", test.name().unwrap());
    io::stderr().write_all(line.as_bytes()).unwrap();
}

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_so() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// What has been acknowledged in one store.
#[derive(Default)]
pub struct Receipts(Mutex<Vec<Receipt>>);

impl Receipts {
    pub fn add(&self, receipt: Receipt) {
        self.0.lock().unwrap().push(receipt);
    }

    pub fn count(&self) -> usize {
        self.0.lock().unwrap().len()
    }

    pub fn to_vec(&self) -> Vec<Receipt> {
        self.0.lock().unwrap().clone()
    }

    pub fn write(&self, engine: &Engine, mode: Durability, steps: u64) -> Outcome {
        workload::write(engine, mode, steps, &|receipt| {
            self.add(receipt);
            Ok(())
        })
    }

    /// Enough for checkpoints and eviction under the workload's configuration.
    #[track_caller]
    pub fn write_some(&self, engine: &Engine, mode: Durability) {
        self.write(engine, mode, if mode == Durability::Sync { 150 } else { 600 }).unwrap();
    }

    #[track_caller]
    pub fn write_until_error(&self, engine: &Engine, mode: Durability) -> Error {
        *self.write(engine, mode, u64::MAX).unwrap_err().downcast().unwrap()
    }

    #[track_caller]
    pub fn check(&self, engine: &Engine) {
        workload::check(engine, &self.to_vec()).unwrap();
    }

    /// In each mode: opens the store, checks it, writes, checks and closes. Returns the last stats.
    #[track_caller]
    pub fn exercise(&self, store: &Path, config: &Config) -> Stats {
        let [_, stats] = MODES.map(|mode| {
            let engine = Engine::open(store, config.clone().durability(mode)).unwrap();
            self.check(&engine);
            self.write_some(&engine, mode);
            self.check(&engine);
            engine.close().unwrap();
            engine.stats()
        });
        stats
    }
}

/// See [`Receipts::exercise`]. This is for a new store.
#[track_caller]
pub fn exercise(store: &Path, config: &Config) -> Stats {
    Receipts::default().exercise(store, config)
}

/// A reason to skip a test, for [`child::in_child_with`].
pub fn needs_io_uring(scratch: &Path) -> Result<(), String> {
    let config = Config::default().shards(1).io_backend(IoBackend::IoUring);
    Engine::open(scratch.join("probe"), config).map(drop).map_err(|error| error.to_string())
}

pub fn needs_two_cores(_: &Path) -> Result<(), String> {
    let cores = thread::available_parallelism().unwrap().get();
    if cores > 1 { Ok(()) } else { Err("needs two cores".into()) }
}

/// What a directory holds, sorted.
pub fn names(directory: &Path) -> Vec<String> {
    let name = |entry: io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    let mut names: Vec<_> = fs::read_dir(directory).unwrap().map(name).collect();
    names.sort();
    names
}

/// Every file of a store, with its bytes.
pub fn contents(store: &Path) -> Vec<(Vec<u8>, String)> {
    names(store).into_iter().map(|name| (fs::read(store.join(&name)).unwrap(), name)).collect()
}

pub fn copy_store(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::write(to.join(entry.file_name()), fs::read(entry.path()).unwrap()).unwrap();
    }
}

/// The operating system's error behind an `Error::Io`.
pub fn errno(error: &Error) -> Option<i32> {
    match error {
        Error::Io { cause, .. } => cause.raw_os_error(),
        _ => None,
    }
}
