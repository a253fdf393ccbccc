//! Expiry beside concurrent callers, on the real clock.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pinslot::{Batch, FixedMap, FixedTree, Result};

use super::expiring;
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
