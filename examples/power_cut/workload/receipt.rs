//! The line that a writer prints for the checker: `THREAD DONE LIMIT`, and from a clerk that has had
//! a result, `LENGTH FINGERPRINT` after that. The fingerprint is in hex.

use std::fmt;
use std::str::FromStr;

use super::{Outcome, Problem, THREADS};

/// What a thread knows just before it writes.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    pub thread: u8,
    /// This many of its steps are durable.
    pub done: u64,
    /// It will not have taken more than this many before its next receipt.
    pub limit: u64,
    /// What its last transaction saw or left. That is durable too, whoever wrote it.
    pub seen: Option<Sighting>,
}

/// One state of the chain of transactions.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    /// How many entries the chain had.
    pub length: u64,
    /// A hash of those entries and of the hot account's balance.
    pub fingerprint: u32,
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.thread, self.done, self.limit)?;
        self.seen.map_or(Ok(()), |seen| write!(f, " {} {:x}", seen.length, seen.fingerprint))
    }
}

impl FromStr for Receipt {
    type Err = Problem;

    fn from_str(line: &str) -> Outcome<Self> {
        parse(line).ok_or_else(|| format!("{line:?} is not a receipt").into())
    }
}

fn parse(line: &str) -> Option<Receipt> {
    let words: Vec<_> = line.split(' ').collect();
    let ([thread, done, limit], rest) = words.split_first_chunk()?;
    let seen = match rest {
        [] => None,
        [length, fingerprint] => Some(Sighting {
            length: length.parse().ok()?,
            fingerprint: u32::from_str_radix(fingerprint, 16).ok()?,
        }),
        _ => return None,
    };
    let thread = thread.parse().ok().filter(|&thread| thread < THREADS)?;
    Some(Receipt { thread, done: done.parse().ok()?, limit: limit.parse().ok()?, seen })
}
