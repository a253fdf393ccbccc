//! Expiry beside concurrent callers and queued writes.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pinslot::{Batch, Error, FixedMap, FixedTree, ManualClock, Result};

use super::{SECOND, expiring};
use crate::support::*;

#[test]
fn a_renewal_never_brings_back_a_key_that_was_seen_to_expire() {
    in_each_mode(config(), |engine| {
        let leases: FixedMap<u32, u32> = expiring(engine);
        for key in 0..150 {
            // About as long as a sync, so that many renewals are on their way at the deadline.
            let term = Duration::from_micros(200 + 20 * u64::from(key));
            leases.put_for(&key, &0, term).unwrap();
            let has_renewed = AtomicBool::new(false);
            let was_seen_gone = in_parallel(2, |role| {
                if role == 1 {
                    let is_gone = || !leases.contains(&key).unwrap();
                    return std::iter::repeat_with(is_gone)
                        .take_while(|&is_gone| is_gone || !has_renewed.load(Ordering::SeqCst))
                        .any(|is_gone| is_gone);
                }
                std::thread::sleep(term.mul_f64(fastrand::f64()));
                match key % 2 {
                    0 => leases.compare_and_swap(&key, Some(&0), Some(&1)).unwrap(),
                    _ => leases.set_time_left(&key, Duration::MAX).unwrap(),
                };
                has_renewed.store(true, Ordering::SeqCst);
                false
            });
            assert!(!(was_seen_gone[1] && leases.contains(&key).unwrap()), "key {key} came back");
        }
    });
}

#[test]
fn entries_with_one_deadline_go_together_from_snapshots_and_transactions() {
    in_each_mode(config(), |engine| {
        let pairs: FixedTree<(u64, u8), u8> = expiring(engine);
        let write = |round: u64| {
            let mut batch = Batch::new();
            for half in 0..2 {
                batch.put_for(&pairs, &(round, half), &0, Duration::from_micros(round % 30 * 100));
            }
            engine.commit(batch).unwrap();
        };
        under_load(write, || {
            for _ in 0..200 {
                let snapshot = engine.snapshot().unwrap();
                let seen = all(snapshot.iter(&pairs));
                assert_eq!(seen.len(), snapshot.len(&pairs).unwrap());
                assert!(seen.chunk_by(|a, b| a.0.0 == b.0.0).all(|it| it.len() == 2), "{seen:?}");
                let Some(&((round, _), _)) = seen.last() else { continue };
                let check = engine.transact(|tx| -> Result<_> {
                    assert_eq!(
                        tx.contains(&pairs, &(round, 0))?,
                        tx.contains(&pairs, &(round, 1))?
                    );
                    Ok(())
                });
                check.unwrap();
            }
        });
    });
}

#[test]
fn all_the_shards_of_a_batch_judge_it_by_one_time() {
    let (_scratch, engine) = store(config());
    let group: FixedMap<u8, u8> = expiring(&engine);
    for round in 0..300 {
        let mut batch = Batch::new();
        (0..4).for_each(|key| _ = batch.put_for(&group, &key, &0, Duration::from_millis(2)));
        engine.commit(batch).unwrap();
        let (there, gone) = (round as u8 % 4, (round / 4) as u8 % 4);
        loop {
            let mut impossible = Batch::new();
            impossible.require(&group, &there, Some(&0)).require(&group, &gone, None);
            match engine.commit(impossible) {
                Err(Error::ConditionFailed { index: 1, .. }) => {}
                Err(Error::ConditionFailed { .. }) => break,
                other => panic!("key {gone} expired before key {there}: {other:?}"),
            }
        }
    }
}

// In the next two, a shard leaves the first item's bundle open while the second item runs.

#[test]
fn a_closure_is_not_shown_a_renewal_that_will_come_too_late() {
    let clock = ManualClock::new();
    let (_scratch, engine) = store(config().clock(&clock));
    let leases: FixedMap<u8, u8> = expiring(&engine);
    for key in 0..20 {
        leases.put_for(&key, &0, SECOND).unwrap();
        let mut was_seen = false;
        let results = engine.transact_many([true, false], |tx, &renews| -> Result<()> {
            if renews {
                return tx.set_time_left(&leases, &key, Duration::MAX).map(drop);
            }
            clock.advance(SECOND);
            tx.contains(&leases, &key).map(|is_there| was_seen |= is_there)
        });
        assert!(results.iter().all(Result::is_ok));
        assert_eq!(was_seen, leases.contains(&key).unwrap());
    }
}

#[test]
fn a_transaction_whose_reads_keep_expiring_in_the_queue_gives_up() {
    let clock = ManualClock::new();
    let (_scratch, engine) = store(config().shards(1).clock(&clock));
    let jobs: FixedMap<u32, u8> = expiring(&engine);
    // A busy machine can let the shard take the bundle in time, so this tries until it does not.
    eventually("it gives up", || {
        let (mut batch, head) = (Batch::new(), Cell::new(1));
        (1..150).for_each(|id| _ = batch.put_for(&jobs, &id, &0, id * SECOND));
        engine.commit(batch).unwrap();
        let results = engine.transact_many([true, false], |tx, &takes| -> Result<()> {
            if takes {
                return tx.contains(&jobs, &head.get()).and_then(|_| tx.delete(&jobs, &0));
            }
            clock.advance(SECOND);
            head.set(head.get() + 1);
            Ok(())
        });
        matches!(&results[0], Err(Error::Invalid(cause)) if cause.contains("expired"))
    });
}
