//! The line that a writer prints for the checker.

use std::fmt;
use std::str::FromStr;

use super::{LANES, Outcome, TELLERS};

/// What a thread knows just before it writes.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    pub thread: u8,
    /// This many of its steps are durable.
    pub done: u64,
    /// It will not have taken more than this many before its next receipt.
    pub limit: u64,
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.thread, self.done, self.limit)
    }
}

impl FromStr for Receipt {
    type Err = Box<dyn std::error::Error + Send + Sync>;

    fn from_str(line: &str) -> Outcome<Self> {
        let numbers: Result<Vec<u64>, _> = line.split(' ').map(str::parse).collect();
        match numbers.as_deref() {
            Ok(&[thread, done, limit]) if thread < u64::from(LANES + TELLERS) => {
                Ok(Self { thread: thread as u8, done, limit })
            }
            _ => Err(format!("{line:?} is not a receipt").into()),
        }
    }
}
