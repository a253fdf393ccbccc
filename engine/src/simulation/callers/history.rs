//! What callers saw of a few keys, checked for strict serializability by porcupine.
//!
//! A write stores the time of its call, so a value names the write that made it.

use porcupine_rs::{Model, Operation, check_operations};

pub const KEYS: usize = 6;

/// What one call did, as a single step.
#[derive(Clone, Debug, Default)]
pub struct Step {
    pub called_at: u32,
    /// Keys, and what they held just before it.
    pub found: Vec<(usize, Option<u32>)>,
    /// Keys, and whether it put a value there or deleted it.
    pub wrote: Vec<(usize, bool)>,
    /// When its future was given up. A write that was called after that must not come before it.
    pub given_up_at: Option<u32>,
}

#[derive(Clone, Debug)]
struct Store;

impl Model for Store {
    /// For each key, when its last write was called, and whether that left a value.
    type State = [(u32, bool); KEYS];
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        [(0, true); KEYS]
    }

    fn step(state: &Self::State, step: &Step) -> (bool, Self::State) {
        let holds = |&(key, value): &(usize, _)| state[key].1.then_some(state[key].0) == value;
        let is_in_turn =
            |&(key, _): &(usize, _)| step.given_up_at.is_none_or(|time| state[key].0 < time);
        let mut next = *state;
        step.wrote.iter().for_each(|&(key, is_put)| next[key] = (step.called_at, is_put));
        (step.found.iter().all(holds) && step.wrote.iter().all(is_in_turn), next)
    }
}

#[derive(Default)]
pub struct History(Vec<Operation<Store>>);

impl History {
    /// A call that was given up has no time of return, and must not have deleted anything.
    pub fn add(&mut self, step: Step, returned_at: Option<u32>) {
        let (call_time, return_time) =
            (step.called_at.into(), returned_at.unwrap_or(u32::MAX).into());
        self.0.push(Operation {
            client_id: None,
            call_time,
            return_time,
            op: step,
            metadata: None,
        });
    }

    /// A write that was given up has happened if a call that returned found its value, or one that
    /// has itself happened depended on it. Any other makes no difference, and is left out.
    pub fn is_serializable(&self) -> bool {
        let (mut happened, mut doubtful): (Vec<_>, Vec<_>) =
            self.0.iter().cloned().partition(|call| call.op.given_up_at.is_none());
        let mut next = 0;
        while let Some(call) = happened.get(next) {
            let found: Vec<_> = call.op.found.iter().filter_map(|&(_, value)| value).collect();
            happened.extend(doubtful.extract_if(.., |other| found.contains(&other.op.called_at)));
            next += 1;
        }
        check_operations(&happened)
    }

    pub fn describe(&self) -> String {
        self.0.iter().map(|call| format!("{:?} until {}\n", call.op, call.return_time)).collect()
    }
}

#[test]
fn a_write_that_was_given_up_may_land_late_but_not_after_a_later_one() {
    for (overwrites, found, is_allowed) in [(false, 1, true), (true, 3, true), (true, 1, false)] {
        let (mut history, put) =
            (History::default(), Step { wrote: vec![(0, true)], ..Step::default() });
        history.add(Step { called_at: 1, given_up_at: Some(2), ..put.clone() }, None);
        if overwrites {
            history.add(Step { called_at: 3, ..put }, Some(4));
        }
        history
            .add(Step { called_at: 5, found: vec![(0, Some(found))], ..Step::default() }, Some(6));
        assert_eq!(history.is_serializable(), is_allowed);
    }
}
