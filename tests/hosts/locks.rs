//! The lock: through two mounts of one directory, as two hosts would see it, and against release
//! 0.1.0, which locks only the directory.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Barrier, OnceLock};
use std::{fs, thread};

use pinslot::{Config, Engine, Error};
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use crate::support::child::{in_child, in_child_with};
use crate::support::mount::Mount;
use crate::support::system::{Answer, intercept};
use crate::support::{contents, events, needs_io_uring, wait_until};

const MARKER: &str = "pinslot-creating";

fn config() -> Config {
    Config::default().shards(1).memory_budget(8 << 20)
}

fn two_mounts(scratch: &Path) -> Result<[Mount; 2], String> {
    let served = scratch.join("served");
    fs::create_dir(&served).unwrap();
    Ok([Mount::fuse(&served, &scratch.join("one"))?, Mount::fuse(&served, &scratch.join("two"))?])
}

/// One store's path on the server, and through each mount.
fn views(scratch: &Path, store: &str) -> [PathBuf; 3] {
    ["served", "one", "two"].map(|view| scratch.join(view).join(store))
}

fn open_and_put(store: &Path, key: &[u8]) -> Result<Engine, Error> {
    let engine = Engine::open(store, config())?;
    engine.bytes_map("map")?.put(key, b"")?;
    Ok(engine)
}

fn count_keys(store: &Path) -> usize {
    Engine::open(store, config()).unwrap().bytes_map("map").unwrap().len()
}

#[track_caller]
fn assert_locked(store: &Path, config: Config) {
    let outcome = Engine::open(store, config).map(drop);
    assert!(matches!(outcome, Err(Error::Locked { .. })), "{store:?}: {outcome:?}");
}

#[test]
fn another_mount_is_locked_out_whichever_manifest_is_missing() {
    let trial = |scratch: &Path, missing: Option<&str>| {
        let [served, one, two] = views(scratch, missing.unwrap_or("whole"));
        let lose_copy = || missing.inspect(|name| fs::remove_file(served.join(name)).unwrap());
        let creator = open_and_put(&one, b"first").unwrap();
        lose_copy();
        assert_locked(&two, config());
        drop(creator);

        let before = contents(&served);
        let readers =
            [&one, &two].map(|view| Engine::open(view, config().read_only(true)).unwrap());
        assert_locked(&served, config());
        drop(readers);
        assert!(contents(&served) == before, "a reader or a refused writer changed the store");

        // This one writes the missing copy again.
        let writer = open_and_put(&two, b"second").unwrap();
        assert_locked(&one, config().read_only(true));
        drop(writer);
        assert_eq!(count_keys(&one), 2);
    };
    in_child_with(two_mounts, |scratch| {
        thread::scope(|scope| {
            for missing in [None, Some("manifest.a"), Some("manifest.b")] {
                scope.spawn(move || trial(scratch, missing));
            }
        });
    });
}

#[test]
fn creators_that_race_through_two_mounts_make_one_store() {
    in_child_with(two_mounts, |scratch| {
        for round in 0..20 {
            let ([served, one, two], start) = (views(scratch, &round.to_string()), Barrier::new(2));
            let create = |view: &Path, key| {
                start.wait();
                match open_and_put(view, &[key]) {
                    Err(Error::Locked { .. }) => 0,
                    opened => opened.and_then(|engine| engine.close()).map(|()| 1).unwrap(),
                }
            };
            let acknowledged = thread::scope(|scope| {
                let rival = scope.spawn(|| create(&two, 2));
                create(&one, 1) + rival.join().unwrap()
            });
            assert!(acknowledged > 0 && !served.join(MARKER).exists());
            assert_eq!(count_keys(&served), acknowledged);
        }
    });
}

#[test]
fn a_creator_that_is_overtaken_leaves_the_winner_alone() {
    in_child_with(two_mounts, |scratch| {
        let ([served, one, two], winner) = (views(scratch, "store"), Arc::new(OnceLock::new()));
        let overtaker = Arc::clone(&winner);
        // The loser has found the directory vacant, and is about to create its first file.
        intercept(&[libc::SYS_openat], move |call| {
            if call.open_flags & libc::O_CREAT != 0 {
                overtaker.get_or_init(|| open_and_put(&two, b"won").unwrap());
            }
            Answer::Proceed
        });
        assert_locked(&one, config());
        assert!(!served.join(MARKER).exists());
        winner.get().unwrap().close().unwrap();
        assert_eq!(count_keys(&one), 1);
    });
}

#[test]
fn a_marker_from_an_overtaken_creator_does_not_condemn_the_data() {
    let store = tempfile::tempdir().unwrap();
    open_and_put(store.path(), b"kept").unwrap();
    fs::write(store.path().join(MARKER), "").unwrap();
    assert_eq!(count_keys(store.path()), 1);
    assert!(!store.path().join(MARKER).exists());
}

#[test]
fn the_first_release_excludes_and_is_excluded() {
    let store = tempfile::tempdir().unwrap();
    let first_release = fs::File::open(&store).unwrap();
    let engine = open_and_put(store.path(), b"key").unwrap();
    let share = || flock(&first_release, FlockOperation::NonBlockingLockShared);
    assert_eq!(share(), Err(Errno::WOULDBLOCK));
    drop(engine);
    share().unwrap();
    assert_locked(store.path(), config());
}

/// That is what holds the lock after a kill, until the last write has ended.
#[test]
fn every_ring_has_the_locked_manifest_registered() {
    in_child_with(needs_io_uring, |scratch| {
        for opening in ["a creation", "a reopening"] {
            let _engine = Engine::open(scratch.join("store"), config().shards(2)).unwrap();
            let is_ring = |name: &_| {
                let target = fs::read_link(Path::new("/proc/self/fd").join(name));
                target.is_ok_and(|target| target.to_string_lossy().contains("io_uring"))
            };
            let names = fs::read_dir("/proc/self/fd").unwrap().map(|it| it.unwrap().file_name());
            let rings: Vec<_> = names.filter(is_ring).collect();
            assert_eq!(rings.len(), 2);
            for ring in rings {
                // The kernel leaves the files out while the ring is in use.
                let read =
                    || fs::read_to_string(Path::new("/proc/self/fdinfo").join(&ring)).unwrap();
                let mut report = String::new();
                wait_until("the ring lists its files", || {
                    report = read();
                    report.contains("journal.a")
                });
                assert!(report.contains("manifest.a"), "after {opening}: {report}");
            }
        }
    });
}

#[test]
fn a_file_system_that_cannot_lock_files_gets_a_warning() {
    in_child(|scratch| {
        let (warnings, mut is_directory) = (events::warnings(), true);
        intercept(&[libc::SYS_flock], move |_| match std::mem::take(&mut is_directory) {
            true => Answer::Proceed,
            false => Answer::Fail(libc::ENOLCK),
        });
        open_and_put(&scratch.join("store"), b"key").unwrap();
        assert!(warnings.lock().unwrap().contains("cannot lock"));
    });
}
