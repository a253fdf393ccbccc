//! Threads that move money between accounts in transactions, and the check that none is made or lost.

use std::iter;
use std::time::{Duration, Instant};

use fastrand::Rng;
use pinslot::{Engine, FixedMap, Transaction};

use super::results::{Payee, Sample, Workload};
use super::threads;
use crate::failure::{Exit, Result};
use crate::{interrupt, units};

/// Enough that no account runs dry in the longest run, since a refusal is cheaper than a transfer.
/// The total stays below 2^53, so every reader of JSON gets it exactly.
const OPENING_BALANCE: u64 = 10_000_000_000;
const AMOUNT_MAX: u64 = 100;

type Balances = FixedMap<u64, u64>;

/// Accounts that are numbered from zero. There are at least two.
pub struct Accounts {
    pub count: u64,
}

struct Transfer {
    from: u64,
    to: u64,
    amount: u64,
}

impl Transfer {
    /// Says whether there were funds for it.
    fn apply(&self, tx: &mut Transaction, balances: &Balances) -> pinslot::Result<bool> {
        let held = tx.get(balances, &self.from)?.unwrap_or(0);
        let Some(left) = held.checked_sub(self.amount) else { return Ok(false) };
        tx.put(balances, &self.from, &left)?;
        let target = tx.get(balances, &self.to)?.unwrap_or(0);
        tx.put(balances, &self.to, &(target + self.amount))?;
        Ok(true)
    }
}

impl Accounts {
    pub fn fill(&self, engine: &Engine) -> Result {
        Ok(balances(engine)?.put_many((0..self.count).map(|account| (account, OPENING_BALANCE)))?)
    }

    /// Counts each accepted transfer as one write. Each writer makes at least one call.
    pub fn measure(
        &self,
        engine: &Engine,
        payee: Payee,
        workload: Workload,
        time: Duration,
    ) -> Result<Sample> {
        let balances = &balances(engine)?;
        let writer = |deadline| {
            let (mut random, mut sample, mut transfers) = (Rng::new(), Sample::new(), Vec::new());
            loop {
                interrupt::check()?;
                transfers.clear();
                transfers.extend((0..workload.batch).map(|_| self.draw(payee, &mut random)));
                let called = Instant::now();
                let accepted = call(engine, balances, &transfers)?;
                let returned = Instant::now();
                sample.record(accepted, returned - called);
                if returned >= deadline {
                    return Ok(sample);
                }
            }
        };
        threads::measure(engine, time, iter::repeat_n(writer, workload.writers))
    }

    fn draw(&self, payee: Payee, random: &mut Rng) -> Transfer {
        let to = match payee {
            Payee::Random => random.u64(..self.count),
            Payee::One => 0,
        };
        let from = (to + random.u64(1..self.count)) % self.count;
        Transfer { from, to, amount: random.u64(1..=AMOUNT_MAX) }
    }

    /// Checks that the balances add up to what they began with, and returns that.
    pub fn verify(&self, engine: &Engine) -> Result<u64> {
        let held = balances(engine)?.iter().map(|entry| Ok(u128::from(entry?.1)));
        let (total, expected) = (held.sum::<Result<u128>>()?, self.count * OPENING_BALANCE);
        if total != expected.into() {
            let accounts = units::counted(self.count, "account");
            let problem =
                format!("the {accounts} hold {total} after the transfers, not {expected}");
            return Err(Exit::Damaged.because(problem));
        }
        Ok(expected)
    }
}

fn balances(engine: &Engine) -> Result<Balances> {
    Ok(engine.fixed_map("balances")?)
}

/// Makes the transfers in one call, and counts those that were accepted.
fn call(engine: &Engine, balances: &Balances, transfers: &[Transfer]) -> pinslot::Result<usize> {
    if let [transfer] = transfers {
        return engine.transact(|tx| transfer.apply(tx, balances)).map(usize::from);
    }
    let results = engine.transact_many(transfers, |tx, transfer| transfer.apply(tx, balances));
    results.into_iter().map(|result| result.map(usize::from)).sum()
}

#[test]
fn verification_notices_half_a_transfer() {
    let directory = tempfile::tempdir().unwrap();
    let engine = Engine::open(&directory, pinslot::Config::default().shards(1)).unwrap();
    let accounts = Accounts { count: 10 };
    accounts.fill(&engine).unwrap();
    assert_eq!(accounts.verify(&engine).unwrap(), 10 * OPENING_BALANCE);
    balances(&engine).unwrap().put(&7, &(OPENING_BALANCE - 1)).unwrap();
    assert_eq!(accounts.verify(&engine).unwrap_err().exit, Exit::Damaged);
}
