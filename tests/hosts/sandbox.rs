//! Containers that deny io_uring, users other than root, and profilers.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::Ordering;
use std::time::Duration;
use std::{env, thread};

use pinslot::{Config, Engine, IoBackend};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::support::child::{in_child, in_child_with};
use crate::support::system::{count_signals, give_up_root, other_threads, signal_thread};
use crate::support::{BACKENDS, Receipts, errno, events, exercise};
use crate::workload;

fn without_io_uring(errno: i32) {
    in_child(|scratch| {
        let calls =
            [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register];
        let rules = calls.into_iter().map(|call| (call, Vec::new())).collect();
        let (denial, arch) = (SeccompAction::Errno(errno as u32), env::consts::ARCH.try_into());
        let filter = SeccompFilter::new(rules, SeccompAction::Allow, denial, arch.unwrap());
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
        let (store, warnings) = (scratch.join("store"), events::warnings());

        let required = workload::config().io_backend(IoBackend::IoUring);
        let error = Engine::open(&store, required.clone()).unwrap_err().to_string();
        assert!(error.contains("seccomp") && error.contains("io_uring_disabled"), "{error}");
        assert!(!store.exists(), "a half-made store is left");

        let receipts = Receipts::default();
        for shard in receipts.exercise(&store, &workload::config()).shards {
            assert!(!shard.io.io_uring && shard.io.shortfalls[0].contains("io_uring"));
        }
        assert!(warnings.lock().unwrap().contains("io_uring"));

        assert!(Engine::open(&store, required).unwrap_err().to_string().contains("seccomp"));
        receipts.check(&Engine::open(&store, workload::config()).unwrap());
    });
}

#[test]
fn io_uring_is_forbidden() {
    without_io_uring(libc::EPERM);
}

#[test]
fn io_uring_is_unknown() {
    without_io_uring(libc::ENOSYS);
}

#[test]
fn an_ordinary_user_gets_io_uring() {
    let allows_io_uring = |scratch: &std::path::Path| {
        let setting = fs::read_to_string("/proc/sys/kernel/io_uring_disabled");
        let config = Config::default().shards(1).io_backend(IoBackend::IoUring);
        match Engine::open(scratch.join("probe"), config) {
            Ok(_) if setting.is_ok_and(|value| value.trim() != "0") => Err("it is reserved".into()),
            opened => opened.map(drop).map_err(|error| error.to_string()),
        }
        .map_err(|cause| format!("every test here runs without io_uring: {cause}"))
    };
    in_child_with(allows_io_uring, |scratch| {
        give_up_root();
        let stats = exercise(&scratch.join("store"), &workload::config());
        assert!(stats.shards.iter().all(|shard| shard.io.io_uring));
    });
}

#[test]
fn a_store_that_the_user_may_only_read() {
    in_child(|scratch| {
        give_up_root();
        let (store, receipts) = (scratch.join("store"), Receipts::default());
        receipts.exercise(&store, &workload::config());
        for file in fs::read_dir(&store).unwrap() {
            fs::set_permissions(file.unwrap().path(), Permissions::from_mode(0o444)).unwrap();
        }
        fs::set_permissions(&store, Permissions::from_mode(0o555)).unwrap();

        for path in [store.clone(), store.join("inner")] {
            let error = Engine::open(path, workload::config()).unwrap_err();
            assert_eq!(errno(&error), Some(libc::EACCES), "{error}");
        }
        receipts.check(&Engine::open(&store, workload::config().read_only(true)).unwrap());
        fs::set_permissions(&store, Permissions::from_mode(0o755)).unwrap();
    });
}

#[test]
fn every_thread_gets_signals_at_1_khz() {
    in_child(|scratch| {
        let handled = count_signals(libc::SIGPROF);
        thread::spawn(|| {
            loop {
                other_threads().into_iter().for_each(|(id, _)| signal_thread(id, libc::SIGPROF));
                thread::sleep(Duration::from_millis(1));
            }
        });
        let receipts = Receipts::default();
        for backend in BACKENDS {
            let enough = handled.load(Ordering::Relaxed) + 5000;
            while handled.load(Ordering::Relaxed) < enough {
                receipts.exercise(&scratch.join("store"), &workload::config().io_backend(backend));
            }
        }
    });
}
