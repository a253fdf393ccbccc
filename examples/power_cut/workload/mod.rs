//! A workload whose every write is a function of its thread and its step number, so that a store
//! shows by itself how far each thread got, and can be compared with what it should then hold.
//!
//! There are three kinds of thread. A lane puts and deletes in four collections, all on one shard,
//! so after a crash it must be in the state that some prefix of its steps leaves. A teller moves
//! money between accounts on all shards, in batches. A clerk runs transactions that all depend on
//! each other through two hot keys, and its receipts also say what state they saw.

mod bank;
mod chain;
mod lane;
mod receipt;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{io, thread};

use pinslot::{Config, Durability, Engine};

use self::bank::Bank;
use self::chain::{BULK_CLERK, Chain};
use self::lane::Lanes;
pub use self::receipt::Receipt;
use self::receipt::Sighting;

pub type Problem = Box<dyn std::error::Error + Send + Sync>;
pub type Outcome<T = ()> = Result<T, Problem>;

const LANES: u8 = 6;
const TELLERS: u8 = 2;
const CLERKS: u8 = 4;
const THREADS: u8 = LANES + TELLERS + CLERKS;
/// Under `Batched`, the most steps that a thread takes between flushes.
const RUN_STEPS_MAX: u64 = 200;
/// Under `Sync`, the most items in a call of `transact_many`.
const BULK_STEPS_MAX: u64 = 40;
const SHRINK_INTERVAL: Duration = Duration::from_millis(400);

/// Small enough that checkpoints and eviction start within a second.
pub fn config() -> Config {
    Config::default().shards(3).journal_bytes(128 << 10).memory_budget(3 * (512 << 10))
}

/// What a thread does, with its number among those of its kind.
#[derive(Clone, Copy)]
enum Role {
    Lane(u8),
    Teller(u8),
    Clerk(u8),
}

impl Role {
    fn of(thread: u8) -> Self {
        match thread.checked_sub(LANES) {
            None => Self::Lane(thread),
            Some(teller @ ..TELLERS) => Self::Teller(teller),
            Some(number) => Self::Clerk(number - TELLERS),
        }
    }
}

struct Store {
    engine: Engine,
    lanes: Lanes,
    bank: Bank,
    chain: Chain,
}

/// How far a thread has got, judging by the store.
#[derive(Clone, Copy)]
struct Progress {
    /// It took at least this many steps.
    least: u64,
    /// It took at most this many. The steps between the two leave no trace.
    most: u64,
}

impl Store {
    fn open(engine: &Engine) -> pinslot::Result<Self> {
        Ok(Self {
            engine: engine.clone(),
            lanes: Lanes::open(engine)?,
            bank: Bank::open(engine)?,
            chain: Chain::open(engine)?,
        })
    }

    /// Each thread's progress, in order. Fails if no progress explains what the store holds.
    fn audit(&self) -> Outcome<Vec<Progress>> {
        let mut progress = self.lanes.audit()?;
        progress.extend(self.bank.audit()?);
        progress.extend(self.chain.audit()?);
        Ok(progress)
    }

    fn take_steps(&self, role: Role, mut steps: Range<u64>) -> Outcome<Option<Sighting>> {
        match role {
            Role::Lane(lane) => steps.try_for_each(|step| self.lanes.take_step(lane, step))?,
            Role::Teller(teller) => steps.try_for_each(|step| self.bank.take_step(teller, step))?,
            Role::Clerk(clerk) => return self.chain.take_steps(clerk, steps),
        }
        Ok(None)
    }
}

/// Takes each thread `steps` further than the store shows it, or up to the first error.
pub fn write(
    engine: &Engine,
    durability: Durability,
    steps: u64,
    report: &(dyn Fn(Receipt) -> io::Result<()> + Sync),
) -> Outcome {
    let (store, failed) = (&Store::open(engine)?, &AtomicBool::new(false));
    let is_batched = matches!(durability, Durability::Batched { .. });
    let work = |thread: u8, mut done: u64| -> Outcome {
        let (role, end, mut seen) = (Role::of(thread), done.saturating_add(steps), None);
        let run_steps_max = match role {
            _ if is_batched => RUN_STEPS_MAX,
            Role::Clerk(BULK_CLERK) => BULK_STEPS_MAX,
            _ => 1,
        };
        loop {
            let limit = end.min(done + fastrand::u64(1..=run_steps_max));
            report(Receipt { thread, done, limit, seen })?;
            if done == end || failed.load(Ordering::Relaxed) {
                return Ok(());
            }
            seen = store.take_steps(role, done..limit)?;
            if is_batched {
                store.engine.flush()?;
            }
            done = limit;
        }
    };
    let stop_all = |_: &_| failed.store(true, Ordering::Relaxed);

    let progress = store.audit()?;
    thread::scope(|scope| {
        let spawn = |(thread, at): (u8, Progress)| {
            scope.spawn(move || work(thread, at.most).inspect_err(stop_all))
        };
        let workers: Vec<_> = (0..).zip(progress).map(spawn).collect();
        let mut shrunk = Ok(());
        while shrunk.is_ok() && !workers.iter().all(|worker| worker.is_finished()) {
            thread::sleep(SHRINK_INTERVAL.mul_f64(fastrand::f64()));
            shrunk = engine.shrink().map_err(Into::into).inspect_err(stop_all);
        }
        workers.into_iter().try_for_each(|worker| worker.join().expect("a writer panicked"))?;
        shrunk
    })
}

/// Checks a store that nobody is writing to against the receipts of all its writers, in order.
pub fn check(engine: &Engine, receipts: &[Receipt]) -> Outcome {
    if let Some(damage) = engine.verify(None)?.damage.first() {
        return Err(damage.to_string().into());
    }
    let store = match Store::open(engine) {
        // The first receipt comes after the last collection is created.
        Err(pinslot::Error::NoSuchCollection(_)) if receipts.is_empty() => return Ok(()),
        opened => opened?,
    };
    for (thread, Progress { least, most }) in (0..).zip(store.audit()?) {
        let (mut done, mut limit) = (0, 0);
        for receipt in receipts.iter().filter(|receipt| receipt.thread == thread) {
            // A writer repeats the steps that it finds missing, which would hide their loss.
            if receipt.done < done {
                let resumed = receipt.done;
                return Err(format!(
                    "thread {thread} had {done} steps acknowledged, but resumed from {resumed}"
                )
                .into());
            }
            (done, limit) = (receipt.done, receipt.limit);
        }
        if most < done {
            return Err(format!(
                "thread {thread} had {done} steps acknowledged, but the store holds {most}"
            )
            .into());
        }
        if least > limit {
            return Err(format!(
                "thread {thread} took at most {limit} steps, but the store holds {least}"
            )
            .into());
        }
    }
    receipts
        .iter()
        .filter_map(|receipt| receipt.seen)
        .try_for_each(|seen| store.chain.confirm(seen))
}

/// The source of all that a step chooses.
fn dice(thread: u8, step: u64) -> fastrand::Rng {
    fastrand::Rng::with_seed(u64::from(thread) << 56 | step).fork()
}
