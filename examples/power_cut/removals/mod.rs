//! Three more threads, which remove entries in bulk: by `clear`, by expiry and by replacing a
//! collection.
//!
//! Each takes a step, makes it durable, and only then counts it in the store. So the count says which
//! step a crash has interrupted, and the next writer takes that one again. A receipt is the line
//! `THREAD DONE`, with the thread's name.

mod clearing;
mod expiring;
mod replacing;
mod round;

use std::str::FromStr;
use std::time::{Duration, SystemTime};
use std::{fmt, io};

use pinslot::{Engine, Error, FixedMap, ManualClock};

use crate::workload::{Outcome, Problem};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Thread {
    Clear,
    Expire,
    Replace,
}

/// This many of a thread's steps are durable.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    pub thread: Thread,
    pub done: u64,
}

/// It always starts at the same time, so each opening finds it set back.
pub fn clock() -> ManualClock {
    let clock = ManualClock::new();
    clock.set(SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000));
    clock
}

fn counts(engine: &Engine) -> pinslot::Result<FixedMap<u8, u64>> {
    engine.fixed_map("removal_counts")
}

impl Thread {
    pub const ALL: [Self; 3] = [Self::Clear, Self::Expire, Self::Replace];

    fn name(self) -> &'static str {
        match self {
            Self::Clear => "clear",
            Self::Expire => "expire",
            Self::Replace => "replace",
        }
    }

    /// Takes `steps` more, or as many as there are before an error. `clock` has to be the engine's.
    pub fn write(
        self,
        engine: &Engine,
        clock: &ManualClock,
        steps: u64,
        report: &dyn Fn(Receipt) -> io::Result<()>,
    ) -> Outcome {
        let (counts, first) = (counts(engine)?, self.audit(engine)?);
        report(Receipt { thread: self, done: first })?;
        for step in first..first.saturating_add(steps) {
            match self {
                Self::Clear => clearing::take_step(engine, step)?,
                Self::Expire => expiring::take_step(engine, clock, step)?,
                Self::Replace => replacing::take_step(engine, step)?,
            }
            engine.flush()?;
            counts.put(&(self as u8), &(step + 1))?;
            engine.flush()?;
            report(Receipt { thread: self, done: step + 1 })?;
        }
        Ok(())
    }

    /// Returns how many steps the store counts. Fails if it is not as the next one can leave it.
    fn audit(self, engine: &Engine) -> Outcome<u64> {
        let step = match counts(engine) {
            Err(Error::NoSuchCollection(_)) => 0,
            counts => counts?.get(&(self as u8))?.unwrap_or(0),
        };
        match self {
            Self::Clear => clearing::audit(engine, step),
            Self::Expire => expiring::audit(engine, step),
            Self::Replace => replacing::audit(engine, step),
        }
        .map(|()| step)
    }
}

/// Checks a store that nobody is writing to against the receipts of all its writers, in order.
pub fn check(engine: &Engine, receipts: &[Receipt]) -> Outcome {
    for thread in Thread::ALL {
        // A writer repeats the steps that it finds missing, which would hide their loss.
        let own = receipts.iter().filter(|receipt| receipt.thread == thread);
        let counts: Vec<_> = own.map(|it| it.done).chain([thread.audit(engine)?]).collect();
        if let Some([done, held]) = counts.windows(2).find(|pair| pair[0] > pair[1]) {
            let name = thread.name();
            return Err(
                format!("{name} had {done} steps acknowledged, and then only {held}").into()
            );
        }
    }
    Ok(())
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.thread.name(), self.done)
    }
}

impl FromStr for Receipt {
    type Err = Problem;

    fn from_str(line: &str) -> Outcome<Self> {
        let receipt = line.split_once(' ').and_then(|(name, done)| {
            let thread = Thread::ALL.into_iter().find(|thread| thread.name() == name)?;
            Some(Self { thread, done: done.parse().ok()? })
        });
        receipt.ok_or_else(|| format!("{line:?} is not a receipt").into())
    }
}
