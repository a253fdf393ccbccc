//! Unfriendly hosts: seccomp filters, resource limits, affinity masks, signals, forks and kills.
//!
//! Each test that changes its process runs in a child of its own.

#![allow(unsafe_code)]

use std::io::{BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::os::unix::thread::JoinHandleExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Barrier;
use std::time::Duration;
use std::{env, fs, thread};

use pinslot_ring::*;
use rustix::process::{Pid, Resource, Rlimit, Uid, geteuid, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity, set_thread_uid};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::support::*;

const CHILD: &str = "PINSLOT_RING_TEST_CHILD";

/// A command that runs the current test again, with `CHILD` set to `argument`.
fn this_test(argument: &Path) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env(CHILD, argument);
    command
}

fn in_child(test: impl FnOnce()) {
    if env::var_os(CHILD).is_some() {
        return test();
    }
    let output = this_test(Path::new("yes")).stderr(Stdio::inherit()).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("1 passed"), "{report}");
}

/// Makes these system calls fail on this thread and on the threads it starts.
fn deny(calls: &[libc::c_long]) {
    let rules = calls.iter().map(|&call| (call, Vec::new())).collect();
    let (denial, arch) = (SeccompAction::Errno(libc::EPERM as u32), env::consts::ARCH.try_into());
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, denial, arch.unwrap()).unwrap();
    seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
}

/// Lowers a limit, and gives up root, which would not notice it.
fn limit(resource: Resource, value: u64) {
    let maximum = getrlimit(resource).maximum;
    let current = Some(value.min(maximum.unwrap_or(u64::MAX)));
    setrlimit(resource, Rlimit { current, maximum }).unwrap();
    if geteuid().is_root() {
        // Limits are counted by user, so each child takes one that nothing else uses.
        set_thread_uid(Uid::from_raw(40_000 + std::process::id() % 20_000)).unwrap();
    }
}

#[test]
fn denied_io_uring_steps_down_or_names_both_causes() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register] {
        let test = thread::spawn(move || {
            deny(&[call, libc::SYS_pwritev2]);
            let (_scratch, directory) = scratch();
            let error = directory.ring(&on(Backend::IoUring)).err().unwrap().to_string();
            assert!(error.contains("seccomp") && error.contains("kernel.io_uring_disabled"));
            let mut ring = directory.ring(&on(Backend::Auto)).unwrap();
            assert!(!ring.mode().io_uring && ring.mode().shortfalls[0].contains(&error));
            round_trip(&directory, &mut *ring, 9);
        });
        test.join().unwrap();
    }
}

#[test]
fn a_failed_sync_fails_its_write() {
    let test = thread::spawn(|| {
        deny(&[libc::SYS_fdatasync]);
        let (_scratch, directory) = scratch();
        let mut ring = directory.ring(&on(Backend::Blocking)).unwrap();
        let file = attach_new(&directory, &mut *ring, "data");
        run(&mut *ring, file, write(0, filled(1, 1), None)).unwrap();
        run(&mut *ring, file, write(0, filled(1, 1), Some(SyncMethod::Fdatasync))).unwrap_err();
    });
    test.join().unwrap();
}

#[test]
fn an_idle_poll_does_not_enter_the_kernel() {
    let test = thread::spawn(|| {
        let (_scratch, directory) = scratch();
        let Ok(mut ring) = directory.ring(&on(Backend::IoUring)).map_err(skip) else { return };
        let file = attach_new(&directory, &mut *ring, "data");
        run(&mut *ring, file, Operation::Sync).unwrap();
        deny(&[libc::SYS_io_uring_enter]);
        ring.poll(&mut Vec::new()).unwrap();
        ring.submit(0, file, Operation::Sync);
        ring.poll(&mut Vec::new()).unwrap_err();
    });
    test.join().unwrap();
}

/// The modes of 16 working rings that exist at the same time.
fn modes_under_memlock(limit_bytes: u64) -> Vec<RingMode> {
    limit(Resource::Memlock, limit_bytes);
    let barrier = Barrier::new(16);
    let shard = || {
        let (_scratch, directory) = scratch();
        let ring = directory.ring(&RingOptions::default());
        barrier.wait();
        let mut ring = ring.unwrap();
        round_trip(&directory, &mut *ring, 6);
        ring.mode()
    };
    thread::scope(|scope| [(); 16].map(|()| scope.spawn(shard)).map(|shard| shard.join().unwrap()))
        .into()
}

#[test]
fn many_rings_work_in_64_kib_of_locked_memory() {
    in_child(|| {
        let expects_io_uring = has_io_uring();
        for mode in modes_under_memlock(64 << 10).into_iter().filter(|_| expects_io_uring) {
            assert!(
                !mode.registered_buffers && mode.shortfalls.concat().contains("RLIMIT_MEMLOCK")
            );
        }
    });
}

#[test]
fn buffers_leave_room_for_every_ring_in_8_mib_of_locked_memory() {
    in_child(|| {
        if !has_io_uring() || getrlimit(Resource::Memlock).maximum.is_some_and(|max| max < 8 << 20)
        {
            return skip("this needs io_uring and a hard RLIMIT_MEMLOCK of 8 MiB");
        }
        let modes = modes_under_memlock(8 << 20);
        assert!(modes.iter().all(|mode| mode.io_uring));
        assert!((1..=4).contains(&modes.iter().filter(|mode| mode.registered_buffers).count()));
    });
}

#[test]
fn rings_work_when_no_thread_can_start() {
    in_child(|| {
        limit(Resource::Nproc, 0);
        assert!(thread::Builder::new().spawn(|| ()).is_err());
        on_real_rings(8, |directory, mut ring| round_trip(directory, &mut *ring, 6));
    });
}

#[test]
fn a_write_cut_short_by_the_size_limit_fails() {
    in_child(|| {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        // The limit would also apply to the harness's output, if that were a file.
        let unlimited = getrlimit(Resource::Fsize);
        on_real_rings(8, |directory, mut ring| {
            let file = attach_new(directory, &mut *ring, "data");
            setrlimit(Resource::Fsize, Rlimit { current: Some(2 * BLOCK), ..unlimited }).unwrap();
            let results = [None, Some(SyncMethod::Fdatasync), Some(SyncMethod::Dsync)]
                .map(|sync| run(&mut *ring, file, write(0, filled(1, 3), sync)));
            setrlimit(Resource::Fsize, unlimited).unwrap();
            for result in results {
                assert_eq!(result.unwrap_err().raw_os_error(), Some(libc::EFBIG));
            }
        });
    });
}

#[test]
fn signals_fail_no_operation() {
    extern "C" fn do_nothing(_: libc::c_int) {}
    in_child(|| {
        // SAFETY: the handler does nothing. Zeroed flags leave out SA_RESTART, which is the point.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = do_nothing as *const () as usize;
            assert_eq!(libc::sigaction(libc::SIGPROF, &action, std::ptr::null_mut()), 0);
        }
        let test = thread::spawn(|| {
            on_real_rings(16, |directory, mut ring| round_trip(directory, &mut *ring, 150));
        });
        while !test.is_finished() {
            // SAFETY: the thread has not been joined, so its id is valid.
            unsafe { libc::pthread_kill(test.as_pthread_t(), libc::SIGPROF) };
            thread::sleep(Duration::from_micros(200));
        }
        test.join().unwrap();
    });
}

/// The cores of the helper threads that a sync starts, if the directory is opened on `opener` and
/// the ring runs on `user`.
fn helper_cores(opener: &CpuSet, user: &CpuSet, options: &RingOptions) -> Vec<CpuSet> {
    sched_setaffinity(None, opener).unwrap();
    let (_scratch, directory) = scratch();
    sched_setaffinity(None, user).unwrap();
    let mut ring = directory.ring(options).unwrap();
    let file = attach_new(&directory, &mut *ring, "data");
    run(&mut *ring, file, Operation::Sync).unwrap();
    fs::read_dir("/proc/self/task")
        .unwrap()
        .filter_map(|task| fs::read_to_string(task.unwrap().path().join("stat")).ok())
        .filter(|stat| stat.contains("(iou-") || stat.contains("(pinslot-io"))
        .map(|stat| Pid::from_raw(stat.split(' ').next().unwrap().parse().unwrap()))
        .filter_map(|helper| sched_getaffinity(helper).ok())
        .collect()
}

fn this_core() -> CpuSet {
    let mut core = CpuSet::new();
    core.set(sched_getcpu());
    core
}

#[test]
fn blocking_workers_do_not_inherit_the_pin_of_their_ring() {
    in_child(|| {
        let allowed = sched_getaffinity(None).unwrap();
        if allowed.count() < 2 {
            return skip("this needs two cores");
        }
        assert_eq!(helper_cores(&allowed, &this_core(), &on(Backend::Blocking)), [allowed]);
    });
}

#[test]
fn helpers_stay_within_an_affinity_mask() {
    in_child(|| {
        let (core, options) = (this_core(), RingOptions { sqpoll: true, ..on(Backend::Auto) });
        assert_eq!(helper_cores(&core, &core, &options), [core]);
    });
}

#[test]
fn a_forked_child_does_not_keep_the_lock() {
    in_child(|| {
        let (scratch, directory) = scratch();
        let ring = directory.ring(&RingOptions::default()).unwrap();
        let (parent_end, mut child_end) = UnixStream::pair().unwrap();
        // SAFETY: the child only closes, reads and exits, all of which are async-signal-safe.
        unsafe {
            let child = libc::fork();
            assert!(child >= 0);
            if child == 0 {
                drop(parent_end);
                libc::_exit(child_end.read(&mut [0]).is_err().into());
            }
        }
        drop((ring, directory));
        open(scratch.path()).unwrap();
    });
}

#[test]
fn no_write_of_a_killed_process_lands_under_the_next_owner() {
    if let Some(path) = env::var_os(CHILD) {
        let directory = open(path.as_ref()).unwrap();
        let mut ring = directory.ring(&RingOptions::default()).unwrap();
        let file = attach_new(&directory, &mut *ring, "data");
        loop {
            (0..32)
                .for_each(|token| ring.submit(token, file, write(token * 64, filled(1, 64), None)));
            ring.poll(&mut Vec::new()).unwrap();
            println!("writing");
            ring.submit(0, file, Operation::Sync);
            ring.wait(None, &mut Vec::new()).unwrap();
        }
    }
    let scratch = tempfile::tempdir().unwrap();
    let mut child = this_test(scratch.path()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("writing")));
    let was_locked = open(scratch.path()).is_err();
    child.kill().unwrap();
    let options = DirectoryOptions { lock_patience: PATIENCE, ..DirectoryOptions::default() };
    let directory = OsDirectory::open(scratch.path(), options).unwrap();
    let file = directory.open("data", Access::Write).unwrap();
    file.set_size(0).unwrap();
    child.wait().unwrap();
    thread::sleep(Duration::from_millis(100));
    assert!(was_locked);
    assert_eq!(file.size().unwrap(), 0);
}
