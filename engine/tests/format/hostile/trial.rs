//! What a store has to do, whatever is in its files: refuse to open, or open and work.
//!
//! It may hold other data than was written, since nothing can tell a good forgery from the truth.
//! But it may not panic, hang, ask for a huge allocation, contradict itself, or fail to open again.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

use pinslot::{Batch, BytesMap, Config, Engine, Error, IoBackend, Pinning, Result};
use tempfile::TempDir;

use super::forge::Forgery;
use super::heap;

const PATIENCE: Duration = Duration::from_secs(120);

pub fn config() -> Config {
    // Closed rings give back their locked memory too slowly for so many opens.
    Config::default().memory_budget(8 << 20).pinning(Pinning::Off).io_backend(IoBackend::Blocking)
}

/// In memory if it can be, as syncs are of no interest here.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// Returns whether the store opened.
pub fn works_or_is_refused(store: &Forgery) -> bool {
    let directory = scratch();
    store.write_to(directory.path());
    heap::watch(|| {
        let (running, ended) = mpsc::channel::<()>();
        let trial = thread::spawn(move || {
            let _running = running;
            try_everything(directory.path())
        });
        assert_ne!(ended.recv_timeout(PATIENCE), Err(RecvTimeoutError::Timeout), "it hangs");
        trial.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
    })
}

fn try_everything(path: &Path) -> bool {
    let rescued = scratch();
    if allow_refusal(Engine::salvage(path, &rescued, config())).is_some() {
        Engine::open(&rescued, config()).expect("what a salvage writes opens");
    }
    let Some(engine) = allow_refusal(Engine::open(path, config())) else { return false };
    let written = allow_refusal(exercise(&engine));
    engine.close().expect("a store that opened closes");

    let engine = Engine::open(path, config()).expect("a store that opened and closed opens again");
    for (info, keys) in written.into_iter().flatten() {
        let map: BytesMap = engine.untyped(&info).unwrap();
        assert_eq!(keys_of(&map).unwrap(), keys, "{} changed while it was closed", info.name);
    }
    true
}

/// A shard that panics reports itself as failed, which is no way to refuse.
#[track_caller]
fn allow_refusal<T>(result: Result<T>) -> Option<T> {
    if let Err(error @ (Error::ShardFailed { .. } | Error::Closed)) = &result {
        panic!("{error}");
    }
    result.ok()
}

type Keys = BTreeSet<Vec<u8>>;

/// Reads and changes every collection, and returns the keys that each is left with.
fn exercise(engine: &Engine) -> Result<Vec<(pinslot::CollectionInfo, Keys)>> {
    let _ = engine.verify(None)?;
    allow_refusal(engine.bytes_map("another"));
    let mut written = Vec::new();
    for info in engine.collections()? {
        let map: BytesMap = engine.untyped(&info)?;
        let (mut keys, mut batch) = (keys_of(&map)?, Batch::new());
        for key in keys.extract_if(.., |key| key[key.len() - 1] % 3 != 0) {
            batch.delete(&map, &key[..]);
        }
        engine.commit(batch)?;
        let (key_bytes, value_bytes) = info.widths.unwrap_or((8, 40));
        for key in (200..204).map(|byte| vec![byte; key_bytes]) {
            map.put(&key, &vec![7; value_bytes])?;
            keys.insert(key);
        }
        assert_eq!(keys_of(&map)?, keys, "{} did not take its writes", info.name);
        written.push((info, keys));
    }
    engine.shrink()?;
    Ok(written)
}

/// Checks that a scan, `get` and `len` agree.
fn keys_of(map: &BytesMap) -> Result<Keys> {
    let mut keys = Keys::new();
    for entry in map.iter() {
        let (key, value) = entry?;
        assert!(keys.insert(key.to_vec()), "a scan yields a key twice");
        assert!(map.get(&key)?.as_deref() == Some(&value[..]), "a scan and a get disagree");
    }
    assert_eq!(map.len(), keys.len(), "a scan and the length disagree");
    Ok(keys)
}
