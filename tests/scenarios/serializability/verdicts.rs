//! Made-up histories, which show that the model and the checker can tell good from bad.

use std::time::Duration;

use super::CHECKER_PATIENCE;
use super::model::*;

const OLD: Content = Some(INITIAL_STAMP);
const NEW: Content = Some(10);
const NEWER: Content = Some(11);

fn commit(conditions: &[Assignment], writes: &[Assignment], outcome: Outcome) -> Call {
    Call::Commit { conditions: conditions.into(), writes: writes.into(), outcome }
}

fn write(writes: &[Assignment]) -> Call {
    commit(&[], writes, Outcome::Applied)
}

fn read(seen: &[Assignment]) -> Call {
    Call::Read(seen.into())
}

fn accepts<const N: usize>(calls: [(i64, i64, Call); N]) -> bool {
    let history = calls.map(|(began, returned, call)| event(began, returned, call));
    let verdict = check(&history, CHECKER_PATIENCE);
    assert_ne!(verdict, Err(Failure::Undecided));
    verdict.is_ok()
}

#[test]
fn calls_that_overlap_may_go_in_either_order() {
    for seen in [OLD, NEW, NEWER] {
        let (first, second) = (write(&[(0, NEW)]), write(&[(0, NEWER)]));
        assert!(accepts([(0, 5, first), (1, 4, second), (2, 3, read(&[(0, seen)]))]));
    }
}

#[test]
fn a_stale_read_is_rejected() {
    assert!(!accepts([(0, 1, write(&[(0, NEW)])), (2, 3, read(&[(0, OLD)]))]));
    let contains = |is_present| Call::Contains { register: 0, is_present };
    assert!(accepts([(0, 1, write(&[(0, None)])), (2, 3, contains(false))]));
    assert!(!accepts([(0, 1, write(&[(0, None)])), (2, 3, contains(true))]));
}

#[test]
fn a_write_that_is_seen_and_then_unseen_is_rejected() {
    let sees = |first, second| {
        let reads = (read(&[(0, first)]), read(&[(0, second)]));
        accepts([(0, 9, write(&[(0, NEW)])), (1, 2, reads.0), (3, 4, reads.1)])
    };
    assert!(sees(OLD, NEW) && !sees(NEW, OLD));
}

#[test]
fn two_winners_of_one_race_are_rejected() {
    let claim = |new, outcome| commit(&[(0, OLD)], &[(0, new)], outcome);
    let race = |first, second| accepts([(0, 2, claim(NEW, first)), (1, 3, claim(NEWER, second))]);
    assert!(race(Outcome::Refused(0), Outcome::Applied));
    assert!(!race(Outcome::Applied, Outcome::Applied));
    assert!(!race(Outcome::Refused(0), Outcome::Refused(0)));
    let swap = |old, new| Call::Swap { register: 0, old, new };
    assert!(accepts([(0, 2, swap(NEWER, NEW)), (1, 3, swap(OLD, NEWER))]));
    assert!(!accepts([(0, 2, swap(OLD, NEW)), (1, 3, swap(OLD, NEWER))]));
}

#[test]
fn a_torn_batch_is_rejected() {
    let batch = || (0, 9, write(&[(0, NEW), (1, NEW)]));
    assert!(accepts([batch(), (1, 2, read(&[(0, OLD)])), (3, 4, read(&[(1, NEW)]))]));
    assert!(!accepts([batch(), (1, 2, read(&[(0, NEW)])), (3, 4, read(&[(1, OLD)]))]));
    assert!(!accepts([batch(), (1, 2, read(&[(0, NEW), (1, OLD)]))]));
}

#[test]
fn a_stale_snapshot_is_rejected() {
    let sees = |began, first, second| {
        let snapshot = (began, 9, read(&[(0, first), (1, second)]));
        accepts([(1, 2, write(&[(0, NEW)])), (3, 4, write(&[(1, NEW)])), snapshot])
    };
    assert!(sees(0, NEW, OLD) && sees(5, NEW, NEW));
    assert!(!sees(5, NEW, OLD), "it lacks a write that had returned");
    assert!(!sees(0, OLD, NEW), "it has a write, and lacks an earlier one");
}

#[test]
fn a_put_that_overtakes_a_conditional_batch_is_rejected() {
    let (guard, data) = (0, 1);
    let sees = |seen| {
        let batch = commit(&[(guard, OLD)], &[(data, NEW)], Outcome::Applied);
        accepts([(0, 9, batch), (1, 2, write(&[(guard, NEW)])), (3, 4, read(&[(data, seen)]))])
    };
    assert!(sees(NEW) && !sees(OLD));
}

#[test]
fn a_dropped_batch_may_happen_late_or_never_but_not_in_part() {
    let sees = |first, second| {
        let dropped = (0, NEVER, commit(&[], &[(0, NEW), (1, NEW)], Outcome::Unknown));
        accepts([dropped, (1, 2, read(&[(0, first)])), (3, 4, read(&[(1, second)]))])
    };
    assert!(sees(OLD, OLD) && sees(OLD, NEW) && sees(NEW, NEW) && !sees(NEW, OLD));
}

/// To reject this, the checker would have to try each of the 2^60 subsets of the writes.
#[test]
fn a_search_that_runs_out_of_time_is_a_failure() {
    let writes = (100..160).map(|stamp| event(0, 1, write(&[(0, Some(stamp))])));
    let history: Vec<_> = writes.chain([event(2, 3, read(&[(0, NEW)]))]).collect();
    assert_eq!(check(&history, Duration::from_millis(20)), Err(Failure::Undecided));
}
