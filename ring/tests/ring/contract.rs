//! What every ring promises, checked on the real back ends and on the simulated disk alike.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use pinslot_ring::simulation::{Faults, SimDisk};
use pinslot_ring::*;

use crate::support::*;

fn on_all_rings(depth: u32, test: impl Fn(&dyn Directory, Box<dyn Ring>)) {
    on_real_rings(depth, &test);
    let disk = SimDisk::new(1);
    disk.set_faults(Faults { short_io: 0.5, ..Faults::default() });
    test(&disk, disk.ring(&RingOptions::default()).unwrap());
}

#[test]
fn buffers_are_aligned_and_padded() {
    for (bytes, rounded) in [(0, 0), (1, 4096), (4096, 4096), (4097, 8192)] {
        let (zeroed, padded) = (Buffer::zeroed(bytes), Buffer::padded(&vec![7; bytes]));
        assert_eq!(*zeroed, *vec![0; rounded]);
        assert_eq!(*padded, [vec![7; bytes], vec![0; rounded - bytes]].concat());
        assert_eq!((zeroed.as_ptr().addr() | padded.as_ptr().addr()) % BLOCK_BYTES, 0);
    }
}

#[test]
fn what_is_written_reads_back() {
    for depth in [0, 256] {
        on_all_rings(depth, |directory, mut ring| round_trip(directory, &mut *ring, 60));
    }
}

#[test]
fn ten_thousand_operations_pass_through_a_depth_of_four() {
    on_all_rings(4, |directory, mut ring| {
        let file = directory.open("data", Access::Create).unwrap();
        (0..100).for_each(|block| file.write_at(&filled(block as u8, 1), block * BLOCK).unwrap());
        let file = ring.attach(file);
        (0..10_000).for_each(|token| ring.submit(token, file, read(token % 100, 1)));
        for Completion { token, result, buffer } in collect(&mut *ring, 10_000) {
            assert_eq!(result.unwrap(), BLOCK_BYTES);
            assert_eq!(buffer.unwrap()[4095], (token % 100) as u8);
        }
    });
}

#[test]
fn polling_alone_completes_a_durable_write() {
    on_all_rings(8, |directory, mut ring| {
        let file = attach_new(directory, &mut *ring, "data");
        ring.submit(0, file, write(0, filled(1, 1), Some(SyncMethod::Fdatasync)));
        let (start, mut completions) = (Instant::now(), Vec::new());
        while completions.is_empty() && start.elapsed() < PATIENCE {
            ring.poll(&mut completions).unwrap();
        }
        assert_eq!(completions.remove(0).result.unwrap(), BLOCK_BYTES);
    });
}

#[test]
fn reads_stop_at_an_unaligned_end() {
    on_all_rings(8, |directory, mut ring| {
        let file = directory.open("data", Access::Create).unwrap();
        let id = ring.attach(file.clone());
        file.write_at(&filled(9, 3), 0).unwrap();
        let direct = file.is_direct();
        for size in [8192, 5000, 4608, 1, 0] {
            file.set_size(size as u64).unwrap();
            let mut buffer = Buffer::zeroed(3 * BLOCK_BYTES);
            assert_eq!(file.read_at(&mut buffer, 0).unwrap(), size);
            assert!(buffer[..size].iter().all(|&byte| byte == 9));
            for block in 0..4 {
                let left = size.saturating_sub(block * BLOCK_BYTES);
                assert_eq!(run(&mut *ring, id, read(block as u64, 3)).unwrap(), left);
            }
        }
        assert_eq!(file.is_direct(), direct);
    });
}

#[test]
fn a_failure_reaches_only_its_own_operation() {
    on_all_rings(8, |directory, mut ring| {
        let good = attach_new(directory, &mut *ring, "data");
        let read_only = ring.attach(directory.open("data", Access::Read).unwrap());
        let foreign = attach_new(&SimDisk::new(2), &mut *ring, "data");
        let detached = attach_new(directory, &mut *ring, "data");
        ring.detach(detached);
        let cases =
            [(good, 0), (read_only, 0), (foreign, 0), (detached, 0), (good, 512), (good, !4095)];
        for (token, (file, offset)) in (0..60).zip(cases.into_iter().cycle()) {
            let (buffer, sync) = (filled(token as u8, 1), Some(SyncMethod::Fdatasync));
            ring.submit(token, file, Operation::Write { offset, buffer, sync });
        }
        for Completion { token, result, buffer } in collect(&mut *ring, 60) {
            assert_eq!(buffer.unwrap()[0], token as u8);
            match token % 6 {
                0 => assert_eq!(result.unwrap(), BLOCK_BYTES),
                1 => assert_eq!(result.unwrap_err().raw_os_error(), Some(libc::EBADF)),
                _ => assert_eq!(result.unwrap_err().kind(), ErrorKind::InvalidInput),
            }
        }
    });
}

#[test]
fn operations_follow_their_files_through_detaching() {
    on_all_rings(4, |directory, mut ring| {
        // More files than a ring registers, twice, so that the second round reuses slots.
        for round in ["first", "second"] {
            let name = |token| format!("{round}-{token}");
            for token in 0..270 {
                let file = attach_new(directory, &mut *ring, &name(token));
                ring.submit(token, file, write(0, Buffer::padded(name(token).as_bytes()), None));
                ring.detach(file);
            }
            for Completion { token, result, buffer } in collect(&mut *ring, 270) {
                let mut found = Buffer::zeroed(result.unwrap());
                directory.open(&name(token), Access::Read).unwrap().read_at(&mut found, 0).unwrap();
                assert_eq!(*found, *buffer.unwrap());
            }
        }
    });
}

#[test]
fn space_is_reserved_and_given_back() {
    on_all_rings(8, |directory, mut ring| {
        let file = directory.open("data", Access::Create).unwrap();
        let id = ring.attach(file.clone());
        file.write_at(&filled(1, 2), 0).unwrap();
        for bytes in [0, 3 * BLOCK] {
            assert_eq!(run(&mut *ring, id, Operation::Allocate { offset: 0, bytes }).unwrap(), 0);
        }
        file.punch_hole(0, BLOCK).unwrap();
        let mut buffer = filled(7, 4);
        assert_eq!(file.read_at(&mut buffer, 0).unwrap(), 3 * BLOCK_BYTES);
        assert_eq!([0, 1, 2].map(|block| buffer[block * BLOCK_BYTES]), [0, 1, 0]);

        for bytes in [0, 8 * BLOCK] {
            let punch = Operation::PunchHole { offset: BLOCK, bytes };
            assert_eq!(run(&mut *ring, id, punch).unwrap(), 0);
            assert_eq!(file.read_at(&mut buffer, 0).unwrap(), 3 * BLOCK_BYTES);
            assert_eq!(buffer[BLOCK_BYTES], u8::from(bytes == 0));
        }
    });
}

#[test]
fn dropping_a_ring_waits_and_leaves_its_buffers_and_waker_usable() {
    on_all_rings(8, |directory, mut ring| {
        let (mut kept, waker) = (ring.buffer(100_000), ring.waker());
        let file = directory.open("data", Access::Create).unwrap();
        let id = ring.attach(file.clone());
        (0..50).for_each(|token| ring.submit(token, id, write(token * 16, filled(1, 16), None)));
        ring.wait(Some(Duration::ZERO), &mut Vec::new()).unwrap();
        drop(ring);
        file.set_size(0).unwrap();
        kept.fill(3);
        waker.wake();
        thread::spawn(move || drop(kept)).join().unwrap();
        thread::sleep(Duration::from_millis(20));
        assert_eq!(file.size().unwrap(), 0, "a write landed after its ring was dropped");
    });
}

#[test]
fn no_wake_up_is_lost() {
    on_real_rings(4, |_, mut ring| {
        let (waker, turn, start) = (ring.waker(), AtomicU32::new(0), Instant::now());
        thread::scope(|scope| {
            scope.spawn(|| {
                for odd in (1..400).step_by(2) {
                    turn.store(odd, Relaxed);
                    waker.wake_by_ref();
                    while turn.load(Relaxed) == odd {
                        thread::sleep(Duration::from_micros(u64::from(odd % 3)));
                    }
                }
            });
            for odd in (1..400).step_by(2) {
                while turn.load(Relaxed) != odd {
                    ring.wait(Some(PATIENCE), &mut Vec::new()).unwrap();
                }
                turn.store(odd + 1, Relaxed);
            }
        });
        assert!(start.elapsed() < PATIENCE);
    });
}

#[test]
fn an_idle_ring_sleeps_until_its_timeout() {
    on_real_rings(4, |directory, mut ring| {
        round_trip(directory, &mut *ring, 3);
        ring.waker().wake();
        ring.wait(Some(Duration::MAX), &mut Vec::new()).unwrap();
        let (start, mut returns) = (Instant::now(), 0);
        while start.elapsed() < Duration::from_millis(60) {
            ring.wait(Some(Duration::from_millis(30)), &mut Vec::new()).unwrap();
            returns += 1;
        }
        assert!(returns < 10, "the ring spun {returns} times");
    });
}
