//! Decides whether a history of calls on one key is linearizable.
//!
//! This is Wing and Gong's search. Each thread makes one call at a time, so a point in the search
//! is how far each thread has got and what the key holds, and no point is visited twice.

use std::collections::HashSet;

/// What the key holds.
pub type State = Option<u64>;

/// A call, with what it returned.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    Get(State),
    Contains(bool),
    Set(State),
    Swap { old: State, new: State },
    CompareAndSwap { expected: State, new: State, swapped: bool },
}

impl Call {
    /// The state after the call, if it could have returned what it did.
    fn after(self, state: State) -> Option<State> {
        match self {
            Self::Get(seen) => (seen == state).then_some(state),
            Self::Contains(seen) => (seen == state.is_some()).then_some(state),
            Self::Set(new) => Some(new),
            Self::Swap { old, new } => (old == state).then_some(new),
            Self::CompareAndSwap { expected, new, swapped } => {
                (swapped == (expected == state)).then_some(if swapped { new } else { state })
            }
        }
    }
}

/// The times come from one counter that all threads share.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub began: u64,
    pub ended: u64,
    pub call: Call,
}

/// The key starts absent. An error holds each thread's next call where the search got furthest.
pub fn check(threads: &[Vec<Event>]) -> Result<(), Vec<Event>> {
    let mut pending = vec![(vec![0; threads.len()], None)];
    let (mut visited, mut furthest) = (HashSet::new(), (0, Vec::new()));
    while let Some((positions, state)) = pending.pop() {
        let next = |thread: usize| Some((thread, *threads[thread].get(positions[thread])?));
        let heads: Vec<(usize, Event)> = (0..threads.len()).filter_map(next).collect();
        let Some(first_end) = heads.iter().map(|(_, event)| event.ended).min() else {
            return Ok(());
        };
        // A call cannot go before one that ended before it began.
        for (thread, event) in heads.iter().filter(|(_, event)| event.began < first_end) {
            let Some(state) = event.call.after(state) else { continue };
            let mut positions = positions.clone();
            positions[*thread] += 1;
            if visited.insert((positions.clone(), state)) {
                pending.push((positions, state));
            }
        }
        let depth = positions.iter().sum();
        if depth >= furthest.0 {
            furthest = (depth, heads.into_iter().map(|(_, event)| event).collect());
        }
    }
    Err(furthest.1)
}

/// Gives each call a thread of its own.
fn accepts(calls: &[(u64, u64, Call)]) -> bool {
    let thread = |&(began, ended, call)| vec![Event { began, ended, call }];
    check(&calls.iter().map(thread).collect::<Vec<_>>()).is_ok()
}

#[test]
fn calls_that_overlap_may_go_in_either_order() {
    for seen in [None, Some(1), Some(2)] {
        let writes = [(0, 5, Call::Set(Some(1))), (1, 4, Call::Set(Some(2)))];
        assert!(accepts(&[writes[0], writes[1], (2, 3, Call::Get(seen))]));
    }
}

#[test]
fn a_stale_read_is_rejected() {
    assert!(!accepts(&[(0, 1, Call::Set(Some(1))), (2, 3, Call::Get(None))]));
    assert!(!accepts(&[(0, 1, Call::Set(Some(1))), (2, 3, Call::Contains(false))]));
}

#[test]
fn a_write_that_is_seen_and_then_unseen_is_rejected() {
    let write = (0, 9, Call::Set(Some(1)));
    assert!(accepts(&[write, (1, 2, Call::Get(None)), (3, 4, Call::Get(Some(1)))]));
    assert!(!accepts(&[write, (1, 2, Call::Get(Some(1))), (3, 4, Call::Get(None))]));
}

#[test]
fn two_winners_of_one_race_are_rejected() {
    let insert = |new, swapped| Call::CompareAndSwap { expected: None, new: Some(new), swapped };
    assert!(accepts(&[(0, 2, insert(1, false)), (1, 3, insert(2, true))]));
    assert!(!accepts(&[(0, 2, insert(1, true)), (1, 3, insert(2, true))]));
    let swap = |new| Call::Swap { old: None, new: Some(new) };
    assert!(!accepts(&[(0, 2, swap(1)), (1, 3, swap(2))]));
}
