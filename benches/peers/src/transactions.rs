//! The timed loops of the transactions suite.
//!
//! On the clock a client only counts its calls. Afterwards its changes are drawn again from its seed
//! and applied to a model, with which the bank must agree. A refused transfer fails the turn.

mod audit;
mod changes;
mod clock;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::stream::{FuturesUnordered, TryStreamExt};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use self::audit::Expected;
pub use self::changes::Spread;
use self::changes::{Changes, HOT_ACCOUNT, OPENING_BALANCE};
use self::clock::run_threads;
use crate::bank::{Balance, Bank, Record};
use crate::data::Zipfian;

const REFUSED: &str = "a transfer was refused, though its sender had the money";
const LATENCY_MAX_US: u64 = 3_600_000_000;

/// One blocking call.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Call {
    /// A plain put of a uniform account.
    Put,
    /// Adds one to the hot account.
    Add,
    Transfer(Spread),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Turn {
    /// Each thread makes a call as soon as its last has returned, and times each.
    Calls { call: Call, threads: usize, time: Duration },
    /// Each thread keeps `in_flight` transfers to the hot account going, as futures.
    Futures { threads: usize, in_flight: usize, time: Duration },
    /// One thread stores groups of new records, with their transfers to the hot account or without.
    /// A count ends it and not a time, so that every store grows alike.
    Records { groups: usize, group_size: usize, transfers: bool },
}

pub struct Measured {
    /// Calls a second, or records a second.
    pub rate: f64,
    /// The 99.9th percentile of the calls, where each was timed.
    pub tail: Option<Duration>,
}

/// Runs turns on one open bank.
pub struct BankBench<'a, B> {
    bank: &'a B,
    accounts: u64,
    zipfian: Zipfian,
    expected: Expected,
    /// Every engine is given the same seeds, and no two turns share any.
    next_seed: u64,
}

impl<'a, B: Bank> BankBench<'a, B> {
    pub fn new(bank: &'a B, accounts: u64) -> Self {
        let (zipfian, expected) = (Zipfian::new(accounts), Expected::new(accounts));
        Self { bank, accounts, zipfian, expected, next_seed: 0 }
    }

    /// Opens the accounts and reads each, which warms the caches.
    pub fn load(&self) -> Result<()> {
        self.bank.open_accounts(self.accounts, OPENING_BALANCE)?;
        self.expected.check_balances(self.bank)
    }

    pub fn run(&mut self, turn: Turn) -> Result<Measured> {
        let measured = match turn {
            Turn::Calls { call, threads, time } => self.calls(call, threads, time),
            Turn::Futures { threads, in_flight, time } => self.futures(threads, in_flight, time),
            Turn::Records { groups, group_size, transfers } => {
                self.records(groups, group_size, transfers)
            }
        }?;
        self.expected.check_balances(self.bank)?;
        Ok(measured)
    }

    fn seeds(&mut self, count: usize) -> Range<u64> {
        let first = self.next_seed;
        self.next_seed += count as u64;
        first..self.next_seed
    }

    fn calls(&mut self, call: Call, threads: usize, time: Duration) -> Result<Measured> {
        let seeds = self.seeds(threads);
        // All the puts of a turn write one balance, so that their order does not matter.
        let put_balance = OPENING_BALANCE + seeds.end as Balance;
        let mut all_us = Histogram::<u64>::new_with_max(LATENCY_MAX_US, 3)?;
        let mut clients: Vec<_> = seeds.map(|seed| (seed, all_us.clone())).collect();

        let seconds = run_threads(clients.iter_mut(), time, |(seed, latencies_us), stop| {
            let mut changes = Changes::new(*seed, self.accounts, &self.zipfian);
            let mut started = Instant::now();
            while latencies_us.is_empty() || !stop.load(Relaxed) {
                match call {
                    Call::Put => self.bank.set_balance(changes.account(), put_balance)?,
                    Call::Add => self.bank.add(HOT_ACCOUNT, 1)?,
                    Call::Transfer(spread) => {
                        ensure!(self.bank.transfer(changes.transfer(spread))?, REFUSED);
                    }
                }
                let ended = Instant::now();
                latencies_us.saturating_record((ended - started).as_micros() as u64);
                started = ended;
            }
            Ok(())
        })?;

        for (seed, latencies_us) in clients {
            let mut changes = Changes::new(seed, self.accounts, &self.zipfian);
            for _ in 0..latencies_us.len() {
                match call {
                    Call::Put => self.expected.balances[changes.account() as usize] = put_balance,
                    Call::Add => self.expected.balances[HOT_ACCOUNT as usize] += 1,
                    Call::Transfer(spread) => self.expected.apply(changes.transfer(spread)),
                }
            }
            all_us.add(latencies_us)?;
        }
        let tail = Duration::from_micros(all_us.value_at_quantile(0.999));
        Ok(Measured { rate: all_us.len() as f64 / seconds, tail: Some(tail) })
    }

    fn futures(&mut self, threads: usize, in_flight: usize, time: Duration) -> Result<Measured> {
        let mut clients: Vec<_> = self.seeds(threads * in_flight).map(|seed| (seed, 0)).collect();
        let Self { bank, accounts, ref zipfian, .. } = *self;

        let seconds = run_threads(clients.chunks_mut(in_flight), time, |clients, stop| {
            // Each future makes one transfer after another, so the set allocates only at the start.
            let running = clients.iter_mut().map(|(seed, done)| async move {
                let mut changes = Changes::new(*seed, accounts, zipfian);
                while *done == 0 || !stop.load(Relaxed) {
                    ensure!(bank.transfer_async(changes.transfer(Spread::ToOne)).await?, REFUSED);
                    *done += 1;
                }
                Ok(())
            });
            futures_executor::block_on(FuturesUnordered::from_iter(running).try_collect())
        })?;

        for &(seed, done) in &clients {
            let mut changes = Changes::new(seed, accounts, zipfian);
            (0..done).for_each(|_| self.expected.apply(changes.transfer(Spread::ToOne)));
        }
        let done: u64 = clients.iter().map(|(_, done)| done).sum();
        Ok(Measured { rate: done as f64 / seconds, tail: None })
    }

    fn records(&mut self, groups: usize, group_size: usize, transfers: bool) -> Result<Measured> {
        let (seed, first) = (self.seeds(1).start, self.expected.records);
        let draw = || {
            let mut changes = Changes::new(seed, self.accounts, &self.zipfian);
            (first..).map(move |serial| Record::new(serial, changes.transfer(Spread::ToOne)))
        };
        let (mut records, mut group) = (draw(), Vec::with_capacity(group_size));

        let started = Instant::now();
        for _ in 0..groups {
            group.clear();
            group.extend(records.by_ref().take(group_size));
            if transfers {
                ensure!(self.bank.transfer_many(&group)? == group_size, REFUSED);
            } else {
                self.bank.put_records(&group)?;
            }
        }
        let rate = (groups * group_size) as f64 / started.elapsed().as_secs_f64();

        if transfers {
            ensure!(self.bank.transfer_many(&group[..1])? == 0, "an id was accepted twice");
        }
        for record in draw().take(groups * group_size) {
            self.expected.add_record(self.bank, &record)?;
            if transfers {
                self.expected.apply(record.transfer);
            }
        }
        self.expected.check_record_count(self.bank)?;
        Ok(Measured { rate, tail: None })
    }
}
