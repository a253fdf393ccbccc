//! Drives the polled ring even on a device without poll queues, where no caller could reach it.

use std::fs;
use std::io::Write;

use super::*;
use crate::os::LockTerms;
use crate::{Access, BLOCK_BYTES, Directory, DirectoryOptions, OsDirectory};

#[test]
fn polled_reads_complete_or_step_down() {
    let scratch = tempfile::tempdir().unwrap();
    let contents: Vec<u8> = (0..100).flat_map(|block| [block; BLOCK_BYTES]).collect();
    fs::write(scratch.path().join("data"), contents).unwrap();
    let options = DirectoryOptions { direct: true, shared: true, ..DirectoryOptions::default() };
    let file =
        OsDirectory::open(scratch.path(), options).unwrap().open("data", Access::Read).unwrap();

    let terms = LockTerms::new(true, Duration::ZERO);
    let lock = Arc::new(DirectoryLock::take(scratch.path(), terms).unwrap());
    let cores = Cores::of_this_thread();
    let ring = UringRing::new(&lock, &cores, &RingOptions::default());
    let (Ok(mut ring), true) = (ring, file.is_direct()) else {
        return writeln!(io::stderr(), "SKIPPED: polled reads need io_uring and O_DIRECT").unwrap();
    };
    ring.start_polling(8, &lock, &cores).unwrap();

    let file = ring.attach(file);
    for block in 0..100 {
        let buffer = ring.buffer(BLOCK_BYTES);
        ring.submit(block, file, Operation::Read { offset: block * BLOCK_BYTES as u64, buffer });
    }
    assert!(ring.main.is_idle());
    let mut completions = Vec::new();
    while completions.len() < 100 {
        ring.wait(None, &mut completions).unwrap();
    }
    for Completion { token, result, buffer } in completions {
        assert_eq!(result.unwrap(), BLOCK_BYTES);
        assert_eq!(*buffer.unwrap(), [token as u8; BLOCK_BYTES]);
    }
    let mode = ring.mode();
    assert_ne!(mode.iopoll, mode.shortfalls.iter().any(|line| line.contains("IOPOLL")));
}

#[test]
fn idle_rings_do_not_count_as_waiting_for_the_disk() {
    const RINGS: usize = 16;
    if !io_uring::IoUring::new(2).is_ok_and(|ring| ring.params().is_feature_no_iowait()) {
        return writeln!(io::stderr(), "SKIPPED: NO_IOWAIT needs io_uring on Linux 6.15").unwrap();
    }
    // The count is the whole machine's, so take its lowest over a while.
    let waiting_for_io = || {
        let sample = |_| {
            std::thread::sleep(Duration::from_millis(10));
            let text = fs::read_to_string("/proc/stat").unwrap();
            let count = text.lines().find_map(|line| line.strip_prefix("procs_blocked "));
            count.unwrap().parse::<usize>().unwrap()
        };
        (0..20).map(sample).min().unwrap()
    };
    let scratch = tempfile::tempdir().unwrap();
    let directory = OsDirectory::open(scratch.path(), DirectoryOptions::default()).unwrap();
    let options = RingOptions { depth: 4, registered_buffers: 0, ..RingOptions::default() };
    let (before, (sender, wakers)) = (waiting_for_io(), std::sync::mpsc::channel());
    let during = std::thread::scope(|scope| {
        for _ in 0..RINGS {
            let (sender, directory, options) = (sender.clone(), &directory, &options);
            scope.spawn(move || {
                let mut ring = directory.ring(options).unwrap();
                sender.send(ring.waker()).unwrap();
                ring.wait(Some(Duration::from_secs(60)), &mut Vec::new()).unwrap();
            });
        }
        drop(sender);
        let wakers: Vec<_> = wakers.iter().take(RINGS).collect();
        // The first look gives them time to fall asleep.
        let during = waiting_for_io().max(waiting_for_io());
        wakers.into_iter().for_each(Waker::wake);
        during
    });
    assert!(during < before + RINGS * 3 / 4, "{before} tasks were in iowait, and then {during}");
}
