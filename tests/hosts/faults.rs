//! System calls that fail or stop short, on the back end where seccomp can reach them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use futures::executor::block_on;
use futures::future::join_all;
use libc::{SYS_fdatasync, SYS_pread64, SYS_pwrite64};
use pinslot::{Config, Durability, Engine, Error, FixedMap, Health, IoBackend};

use crate::support::child::in_child;
use crate::support::system::{Answer, intercept};
use crate::support::{MODES, Receipts, errno, exercise, wait_until};
use crate::workload;

fn config() -> Config {
    workload::config().io_backend(IoBackend::Blocking)
}

/// Once the flag is set, the next `call` fails and clears it. All others succeed.
fn fail_once(call: libc::c_long) -> Arc<AtomicBool> {
    let is_armed = Arc::new(AtomicBool::new(false));
    let trigger = Arc::clone(&is_armed);
    intercept(&[call], move |_| match trigger.swap(false, SeqCst) {
        true => Answer::Fail(libc::EIO),
        false => Answer::Proceed,
    });
    is_armed
}

fn stops_acknowledging_after_one_failed(call: libc::c_long) {
    in_child(|scratch| {
        let is_armed = fail_once(call);
        for mode in MODES {
            let config = config().shards(1).durability(mode);
            let open = || {
                let engine = Engine::open(scratch.join(format!("{mode:?}")), config.clone());
                let engine = engine.unwrap();
                (engine.fixed_map("map").unwrap(), engine)
            };
            let (map, engine): (FixedMap<u8, u8>, _) = open();
            let put = |key| map.put(&key, &key).and_then(|()| engine.flush());
            put(1).unwrap();

            is_armed.store(true, SeqCst);
            // Background work may take the failure, and let a put or two through.
            let failed = (2..100).find(|&key| put(key).is_err()).expect("the failure was ignored");
            for later in [map.put(&200, &200), map.delete(&1), engine.flush()] {
                let error = later.unwrap_err();
                assert!(matches!(error, Error::ShardFailed { shard: 0, .. }), "{error}");
                assert!(error.to_string().contains("Input/output error"), "{error}");
            }
            assert!(matches!(engine.stats().shards[0].health, Health::Failed(_)));
            assert_eq!(map.get(&1).unwrap(), Some(1));
            if mode == Durability::Sync {
                assert_eq!(map.get(&failed).unwrap(), None, "a crash could take this back");
            }
            assert!(matches!(engine.close(), Err(Error::ShardFailed { .. })));

            let (map, _engine) = open();
            assert!((1..failed).all(|key| map.get(&key).unwrap() == Some(key)));
            assert_eq!(map.get(&200).unwrap(), None);
            map.put(&200, &200).unwrap();
        }
    });
}

#[test]
fn one_fdatasync_fails() {
    stops_acknowledging_after_one_failed(SYS_fdatasync);
}

#[test]
fn one_pwrite_fails() {
    stops_acknowledging_after_one_failed(SYS_pwrite64);
}

/// Here the sync is as likely to be that of a slot file, a checkpoint or a large value.
#[test]
fn one_fdatasync_fails_under_load() {
    in_child(|scratch| {
        let (is_armed, receipts) = (fail_once(SYS_fdatasync), Receipts::default());
        for mode in MODES.repeat(6) {
            let engine = Engine::open(scratch.join("store"), config().durability(mode)).unwrap();
            receipts.check(&engine);
            let enough = receipts.count() + fastrand::usize(10..40);
            let error = thread::scope(|scope| {
                let writer = scope.spawn(|| receipts.write_until_error(&engine, mode));
                wait_until("it writes", || receipts.count() >= enough || writer.is_finished());
                is_armed.store(true, SeqCst);
                writer.join().unwrap()
            });
            assert!(error.to_string().contains("Input/output error"), "{error}");
        }
        receipts.check(&Engine::open(scratch.join("store"), config()).unwrap());
    });
}

#[test]
fn short_and_refused_transfers_are_resumed_at_aligned_offsets() {
    static SHORTENED: AtomicU64 = AtomicU64::new(0);
    static UNALIGNED: AtomicU64 = AtomicU64::new(0);
    in_child(|scratch| {
        intercept(&[SYS_pread64, SYS_pwrite64], |call| {
            UNALIGNED.fetch_add(u64::from((call.offset | call.bytes) % 4096 != 0), SeqCst);
            match fastrand::u8(..10) {
                0 => Answer::Fail(libc::EAGAIN),
                1 => Answer::Fail(libc::EINTR),
                2..6 if call.bytes > 4096 => {
                    SHORTENED.fetch_add(1, SeqCst);
                    Answer::Shorten(fastrand::u64(4096..call.bytes))
                }
                _ => Answer::Proceed,
            }
        });
        exercise(&scratch.join("store"), &config());
        assert!(SHORTENED.load(SeqCst) > 100);
        assert_eq!(UNALIGNED.load(SeqCst), 0);
    });
}

#[test]
fn a_failed_read_affects_only_those_who_wait_for_it() {
    const KEYS: u64 = 4000;
    static IS_FAILING: AtomicBool = AtomicBool::new(false);
    in_child(|scratch| {
        intercept(&[SYS_pread64], |_| match IS_FAILING.load(SeqCst) && fastrand::u8(..5) == 0 {
            true => Answer::Fail(libc::EIO),
            false => Answer::Proceed,
        });
        let engine = Engine::open(scratch.join("store"), config()).unwrap();
        let map: FixedMap<u64, [u64; 128]> = engine.fixed_map("map").unwrap();
        map.put_many((0..KEYS).map(|key| (key, [key; 128]))).unwrap();
        assert!(engine.verify(None).unwrap().is_intact());

        let read =
            async |key| map.get_async(&key).await.map(|value| assert_eq!(value, Some([key; 128])));
        let failures = || -> Vec<_> {
            block_on(join_all((0..KEYS).map(read))).into_iter().filter_map(Result::err).collect()
        };
        IS_FAILING.store(true, SeqCst);
        let errors = failures();
        assert!((1..KEYS as usize / 2).contains(&errors.len()), "{} failed", errors.len());
        assert!(errors.iter().all(|error| errno(error) == Some(libc::EIO)), "{errors:?}");
        IS_FAILING.store(false, SeqCst);
        assert!(failures().is_empty());
        engine.close().unwrap();
    });
}
