//! A creation that fails leaves nothing, and none of it disturbs the thread that asked.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use io_uring::IoUring;
use pinslot::{Config, Engine, IoBackend};
use rustix::process::Resource;

use crate::support::child::{in_child, in_child_with};
use crate::support::mount::Mount;
use crate::support::system::{Answer, intercept, limit};
use crate::support::{BACKENDS, errno, names};

fn config() -> Config {
    Config::default().shards(2).memory_budget(8 << 20)
}

/// Raises the limit one file at a time, so that each `open` in turn is the one that fails.
fn runs_out_of_files_in(parent: &Path) {
    for (backend, store) in BACKENDS.into_iter().zip([parent.join("new/store"), parent.into()]) {
        let fails = |&files: &u64| {
            limit(Resource::Nofile, files);
            let outcome = Engine::open(&store, config().io_backend(backend));
            limit(Resource::Nofile, 1024);
            let Err(error) = outcome else { return false };
            assert_eq!(errno(&error), Some(libc::EMFILE), "with {files} files: {error}");
            assert!(error.to_string().contains("raise `ulimit -n`"), "{error}");
            assert_eq!(names(parent), [""; 0], "with {files} files: {error}");
            true
        };
        assert!((15..100).contains(&(0..100).take_while(fails).count()));
        let _ = fs::remove_dir_all(parent.join("new"));
    }
}

#[test]
fn too_few_open_files_leave_nothing() {
    in_child(|scratch| {
        fs::create_dir(scratch.join("parent")).unwrap();
        runs_out_of_files_in(&scratch.join("parent"));
    });
}

#[test]
fn a_new_directory_goes_even_where_deletion_is_deferred() {
    let mount = |scratch: &Path| {
        fs::create_dir(scratch.join("served")).unwrap();
        Mount::fuse(&scratch.join("served"), &scratch.join("mount"))
    };
    in_child_with(mount, |scratch| {
        for _ in 0..10 {
            limit(Resource::Nofile, 64);
            Engine::open(scratch.join("mount/store"), config().shards(16)).unwrap_err();
            assert_eq!(names(&scratch.join("served")), [""; 0]);
        }
    });
}

/// Also looks at the directory before each call, as release 0.1.0 would after a crash there. That
/// one opens a directory that is empty, or marked, or whole.
#[test]
fn any_call_that_fails_leaves_nothing_and_any_crash_leaves_what_opens() {
    const FILES_OF_TWO_SHARDS: usize = 10;
    in_child(|scratch| {
        let (parent, countdown) = (scratch.join("parent"), Arc::new(AtomicI64::new(-1)));
        fs::create_dir(&parent).unwrap();
        let store = parent.join("new/store");
        let (watched, calls_left) = (store.clone(), Arc::clone(&countdown));
        let unopenable = Arc::new(Mutex::new(Vec::new()));
        let witness = Arc::clone(&unopenable);
        let calls = [
            libc::SYS_openat,
            libc::SYS_mkdirat,
            libc::SYS_unlinkat,
            libc::SYS_pwrite64,
            libc::SYS_pread64,
            libc::SYS_fsync,
            libc::SYS_fdatasync,
            libc::SYS_eventfd2,
        ];
        intercept(&calls, move |_| {
            let names = if watched.exists() { names(&watched) } else { Vec::new() };
            let is_marked = names.iter().any(|name| name == "pinslot-creating");
            if !(is_marked || [0, FILES_OF_TWO_SHARDS].contains(&names.len())) {
                witness.lock().unwrap().push(names);
            }
            match calls_left.fetch_sub(1, SeqCst) {
                0 => Answer::Fail(libc::EIO),
                _ => Answer::Proceed,
            }
        });
        let mut failures = 0;
        for doomed in 0.. {
            countdown.store(doomed, SeqCst);
            let outcome = Engine::open(&store, config().io_backend(IoBackend::Blocking));
            let was_reached = countdown.swap(-1, SeqCst) < 0;
            match outcome {
                Ok(engine) => drop(engine),
                Err(error) => {
                    assert_eq!(names(&parent), [""; 0], "call {doomed}: {error}");
                    failures += 1;
                }
            }
            assert_eq!(*unopenable.lock().unwrap(), [[""; 0]; 0], "call {doomed}");
            // Moved away whole, so that the watcher never sees it half removed.
            let _ = fs::rename(parent.join("new"), scratch.join(doomed.to_string()));
            if !was_reached {
                break;
            }
        }
        assert!(failures > 50, "only {failures} calls mattered");
    });
}

/// The kernel keeps these limits for each thread, whichever of its rings sets them.
#[test]
fn the_callers_own_ring_keeps_its_worker_limits() {
    let worker_limits = |ring: &IoUring| {
        let mut limits = [0; 2];
        ring.submitter().register_iowq_max_workers(&mut limits).map(|()| limits)
    };
    let has_limits = |_: &Path| {
        let limits = IoUring::new(4).and_then(|ring| worker_limits(&ring));
        limits.map_err(|cause| format!("needs io_uring on Linux 5.15: {cause}"))
    };
    in_child_with(has_limits, |scratch| {
        let ring = IoUring::new(4).unwrap();
        ring.submitter().register_iowq_max_workers(&mut [33, 44]).unwrap();
        Engine::open(scratch.join("store"), config()).unwrap().close().unwrap();
        assert_eq!(worker_limits(&ring).unwrap(), [33, 44]);
    });
}
