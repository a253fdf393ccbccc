//! What the engine should look like from outside: a few registers, on which each call is one step.
//!
//! A history is strictly serializable if its calls can be put in an order that this model accepts,
//! and in which no call comes before one that had returned when it began. The search for that order
//! is porcupine's.

use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation};

pub const REGISTERS: usize = 6;
/// What every register holds when a history begins.
pub const INITIAL_STAMP: u64 = 2;
/// The time at which a call returns if its future was dropped. Such a call may take effect at any
/// later time, and coming after every other call is the same as never taking effect.
pub const NEVER: i64 = i64::MAX;

/// The stamp of a register's value, if it has one.
pub type Content = Option<u64>;
/// A register's number, and a content for it.
pub type Assignment = (usize, Content);

/// A call, with what it returned.
#[derive(Clone, Debug)]
pub enum Call {
    /// A `get` of one register, or a snapshot of several.
    Read(Vec<Assignment>),
    Contains {
        register: usize,
        is_present: bool,
    },
    Swap {
        register: usize,
        old: Content,
        new: Content,
    },
    /// A batch. A `put`, a `delete` and a `compare_and_swap` are small ones, and a transaction is
    /// one whose conditions are its reads.
    Commit {
        conditions: Vec<Assignment>,
        writes: Vec<Assignment>,
        outcome: Outcome,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Applied,
    /// The condition at this position did not hold.
    Refused(usize),
    /// The future was dropped.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Registers;

/// A call, and the times at which it began and returned.
pub type Event = Operation<Registers>;

pub fn event(call_time: i64, return_time: i64, op: Call) -> Event {
    Event { client_id: None, call_time, return_time, op, metadata: None }
}

impl Model for Registers {
    type State = [Content; REGISTERS];
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        [Some(INITIAL_STAMP); REGISTERS]
    }

    /// Whether the call could have returned what it did, and the state after it.
    fn step(before: &Self::State, call: &Call) -> (bool, Self::State) {
        let holds = |&(register, content): &Assignment| before[register] == content;
        let mut after = *before;
        let is_possible = match call {
            Call::Read(seen) => seen.iter().all(holds),
            &Call::Contains { register, is_present } => before[register].is_some() == is_present,
            &Call::Swap { register, old, new } => {
                std::mem::replace(&mut after[register], new) == old
            }
            Call::Commit { conditions, writes, outcome } => {
                let applies = conditions.iter().all(holds);
                if applies {
                    writes.iter().for_each(|&(register, content)| after[register] = content);
                }
                match *outcome {
                    Outcome::Applied => applies,
                    Outcome::Refused(position) => !holds(&conditions[position]),
                    Outcome::Unknown => true,
                }
            }
        };
        (is_possible, after)
    }
}

/// Why a history does not pass.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    NotSerializable,
    /// The search ran out of time, which proves nothing.
    Undecided,
}

pub fn check(history: &[Event], patience: Duration) -> Result<(), Failure> {
    match porcupine_rs::check_operations_timeout(history, patience) {
        CheckResult::Ok => Ok(()),
        CheckResult::Illegal => Err(Failure::NotSerializable),
        CheckResult::Unknown => Err(Failure::Undecided),
    }
}

/// Shows the end of the longest legal order, and the earliest calls that it leaves out.
pub fn explain(history: &[Event], patience: Duration) -> String {
    const SHOWN: usize = 16;
    let (_, info) = porcupine_rs::check_operations_info_timeout(history, patience);
    let longest = info.partial_linearizations.into_iter().flatten().max_by_key(Vec::len);
    let ordered = longest.unwrap_or_default();
    let mut rest: Vec<_> = (0..history.len()).filter(|at| !ordered.contains(at)).collect();
    rest.sort_by_key(|&at| history[at].call_time);
    let show = |positions: &[usize]| -> String {
        let line = |it: &Event| format!("  {}..{} {:?}\n", it.call_time, it.return_time, it.op);
        positions.iter().map(|&at| line(&history[at])).collect()
    };
    format!(
        "the longest legal order ends with\n{}and cannot go on to\n{}",
        show(&ordered[ordered.len().saturating_sub(SHOWN)..]),
        show(&rest[..rest.len().min(SHOWN)]),
    )
}
