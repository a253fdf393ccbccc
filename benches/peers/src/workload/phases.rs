//! The phases of redb's published workload that follow its load: one thread, and fixed counts.
//!
//! The keys are random, so a scan cannot know which comes next. It must begin at its start, rise,
//! and have its full length unless it reached the greatest key.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::Bench;
use crate::data::{self, Key};
use crate::store::{Store, Unsupported};
use crate::system;

const SINGLE_COMMITS: u64 = 1000;
const BATCHES: u64 = 100;
const BATCH_KEYS: usize = 1000;
const GETS_MAX: u64 = 1_000_000;
const SCANS_MAX: u64 = 500_000;
const SCAN_KEYS: usize = 10;
const READS_PER_TRANSACTION: usize = 256;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Phase {
    SingleCommits,
    Batches,
    Gets,
    Scans,
    /// Removes half of the keys, so no other phase can follow.
    Removals,
}

impl<S: Store> Bench<'_, S> {
    /// Gives keys per second, or scans per second. Sets `caveat` if the engine did less than asked.
    pub fn phase(&self, phase: Phase, caveat: &mut String) -> Result<f64> {
        let keys = self.keys.load(Relaxed);
        match phase {
            Phase::SingleCommits => {
                let mut client = self.client(0, 1);
                let mut insert = |_| self.put(self.keys.fetch_add(1, Relaxed), 0, &mut client);
                rate(SINGLE_COMMITS, || (0..SINGLE_COMMITS).try_for_each(&mut insert))
            }
            Phase::Batches => self.batches(caveat),
            Phase::Gets => self.reads(keys.min(GETS_MAX), |keys| self.read(keys, false).map(drop)),
            Phase::Scans => {
                let greatest = (0..keys).map(|index| self.key(index).id()).max().unwrap_or(0);
                self.reads((keys / 2).min(SCANS_MAX), |starts| self.scans(starts, greatest))
            }
            Phase::Removals => self.removals(keys),
        }
    }

    fn batches(&self, caveat: &mut String) -> Result<f64> {
        let mut entries = self.client(0, BATCH_KEYS).entries;
        let mut batch = |_| {
            let first = self.keys.fetch_add(BATCH_KEYS as u64, Relaxed);
            (first..).zip(&mut entries).for_each(|(index, entry)| self.fill(entry, index, 0));
            match self.store.commit(&entries) {
                Err(error) if error.is::<Unsupported>() => {
                    *caveat = "durable, but not atomic".into();
                    self.store.put_many(&entries)
                }
                outcome => outcome,
            }
        };
        let rate = rate(BATCHES * BATCH_KEYS as u64, || (0..BATCHES).try_for_each(&mut batch))?;
        // Reads come next, and meet a settled store.
        self.store.settle()?;
        system::wait_until_quiet();
        Ok(rate)
    }

    /// Gives about `count` random keys to `read`, a transaction's worth at a time.
    fn reads(&self, count: u64, read: impl Fn(&[Key]) -> Result<()>) -> Result<f64> {
        let (mut client, keys) = (self.client(READS_PER_TRANSACTION, 0), self.keys.load(Relaxed));
        let transactions = count.div_ceil(READS_PER_TRANSACTION as u64);
        rate(transactions * READS_PER_TRANSACTION as u64, || {
            (0..transactions).try_for_each(|_| {
                client.keys.fill_with(|| self.key(client.rng.u64(..keys)));
                read(&client.keys)
            })
        })
    }

    fn scans(&self, starts: &[Key], greatest: u64) -> Result<()> {
        let (mut finished, mut length, mut previous) = (0, 0, 0);
        self.store.scan(starts, SCAN_KEYS, |start: &Key, key: &[u8], value: &[u8]| {
            let id = self.check_entry(key, value)?;
            let in_order = if length == 0 { id == start.id() } else { id > previous };
            ensure!(in_order, "a scan from key {} gave key {id} out of turn", start.id());
            (length, previous) = (length + 1, id);
            if length == SCAN_KEYS || id == greatest {
                (finished, length) = (finished + 1, 0);
            }
            Ok(())
        })?;
        ensure!(finished == starts.len(), "{finished} of {} scans were whole", starts.len());
        Ok(())
    }

    fn removals(&self, keys: u64) -> Result<f64> {
        let removed: Vec<_> = (0..keys / 2).map(|index| self.key(index)).collect();
        let rate = rate(keys / 2, || self.store.remove_many(&removed))?;

        let expected = (keys / 2..keys).fold(0, |digest, index| digest ^ self.key(index).id());
        let (least, mut found) = (Key::least(&self.setup), 0);
        self.store.scan(&[least], usize::MAX, |_: &Key, key: &[u8], value: &[u8]| {
            found ^= self.check_entry(key, value)?;
            Ok(())
        })?;
        ensure!(found == expected, "the keys that are left are not those that were kept");
        Ok(rate)
    }

    /// The id of a key that a scan reached, provided that the value belongs to it.
    #[inline]
    fn check_entry(&self, key: &[u8], value: &[u8]) -> Result<u64> {
        let id = u64::from_be_bytes(*key.first_chunk().context("a scan gave a short key")?);
        data::check(id, Some(value), self.setup.value_bytes).map(|_| id)
    }
}

fn rate(count: u64, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work()?;
    Ok(count as f64 / started.elapsed().as_secs_f64())
}
