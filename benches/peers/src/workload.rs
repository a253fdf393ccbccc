//! The timed loops. Every read is checked, and a turn's clock stops once its writes are durable.

mod phases;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Barrier, Mutex, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

pub use self::phases::Phase;
use crate::data::{self, Entry, Key, Zipfian};
use crate::setup::Setup;
use crate::store::{BATCHED_INTERVAL, BATCHED_WRITES, Store};

/// What each thread does over and over. Keys are uniform unless stated.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Operation {
    /// This many single gets, which may share a read transaction.
    Get(usize),
    GetMany(usize),
    Scan(usize),
    Put,
    PutMany(usize),
    Commit(usize),
    /// A put of a key that is not in the store.
    Insert,
    /// A YCSB mix on zipfian keys. In workload F a write is a get, an increment and a put: two
    /// calls and no lock, on every engine.
    Ycsb {
        write_percent: u8,
        read_first: bool,
    },
}

/// Runs workloads on one open store.
pub struct Bench<'a, S> {
    store: &'a S,
    setup: Setup,
    /// The store holds exactly the keys below this.
    keys: AtomicU64,
    /// Every engine is given the same seeds, and no two turns share any.
    next_seed: AtomicU64,
    zipfian: OnceLock<Zipfian>,
}

/// One thread's generator and buffers, and its count of writes for batched durability.
struct Client {
    rng: Rng,
    keys: Vec<Key>,
    entries: Vec<Entry>,
    writes: u64,
}

impl<'a, S: Store> Bench<'a, S> {
    pub fn new(store: &'a S, setup: Setup) -> Self {
        Self { store, setup, keys: 0.into(), next_seed: 0.into(), zipfian: OnceLock::new() }
    }

    pub fn payload_bytes(&self) -> u64 {
        self.keys.load(Relaxed) * self.setup.entry_bytes()
    }

    fn client(&self, keys: usize, entries: usize) -> Client {
        let mut rng = Rng::with_seed(self.next_seed.fetch_add(1, Relaxed)).fork();
        let entries = data::entries(entries, &self.setup, &mut rng);
        Client { rng, keys: vec![self.key(0); keys], entries, writes: 0 }
    }

    #[inline]
    fn key(&self, index: u64) -> Key {
        Key::new(index, &self.setup)
    }

    #[inline]
    fn fill(&self, entry: &mut Entry, index: u64, number: u64) {
        entry.0 = self.key(index);
        data::stamp(&entry.0, &mut entry.1, number);
    }

    /// Writes every key durably, `group` at a time, and gives the keys per second.
    pub fn load(&self, group: usize, in_order: bool) -> Result<f64> {
        let keys = self.setup.keys;
        let mut entries = self.client(0, group.min(keys as usize)).entries;
        let started = Instant::now();
        for first in (0..keys).step_by(group) {
            entries.truncate((keys - first) as usize);
            for (position, entry) in (first..).zip(&mut entries) {
                let scattered = data::scatter(position, keys);
                self.fill(entry, if in_order { position } else { scattered }, 0);
            }
            self.store.put_many(&entries)?;
        }
        self.store.sync()?;
        self.keys.store(keys, Relaxed);
        Ok(keys as f64 / started.elapsed().as_secs_f64())
    }

    /// Reads and checks about `count` of the loaded keys, evenly spaced.
    pub fn verify(&self, count: u64) -> Result<()> {
        let mut indexes = (0..self.setup.keys).step_by((self.setup.keys / count).max(1) as usize);
        indexes.try_for_each(|index| self.read(&[self.key(index)], false).map(drop))
    }

    /// Checks the values of the keys, and gives the number in the last.
    #[inline]
    fn read(&self, keys: &[Key], at_once: bool) -> Result<u64> {
        let (mut found, mut number, value_bytes) = (0, 0, self.setup.value_bytes);
        let visit = |key: &Key, value: Option<&[u8]>| {
            found += 1;
            number = data::check(key.id(), value, value_bytes)?;
            Ok(())
        };
        if at_once { self.store.get_many(keys, visit) } else { self.store.get_each(keys, visit) }?;
        ensure!(found == keys.len(), "{found} answers to {} keys", keys.len());
        Ok(number)
    }

    /// Checks the `length` entries from key `first` on.
    fn scan(&self, first: u64, length: u64) -> Result<()> {
        let mut next = first;
        self.store.scan(
            &[self.key(first)],
            length as usize,
            |_: &Key, key: &[u8], value: &[u8]| {
                ensure!(
                    key.first_chunk() == Some(&next.to_be_bytes()),
                    "a scan skipped key {next}"
                );
                data::check(next, Some(value), self.setup.value_bytes)?;
                next += 1;
                Ok(())
            },
        )?;
        ensure!(next == first + length, "a scan from key {first} ended at {next}");
        Ok(())
    }

    /// Does the operation once, and says how many operations that counts as.
    #[inline]
    fn step(&self, operation: Operation, client: &mut Client) -> Result<usize> {
        let Client { rng, keys, entries, writes } = client;
        let loaded = self.setup.keys;
        match operation {
            Operation::Get(count) | Operation::GetMany(count) => {
                keys.fill_with(|| self.key(rng.u64(..loaded)));
                self.read(keys, matches!(operation, Operation::GetMany(_)))?;
                return Ok(count);
            }
            Operation::PutMany(count) | Operation::Commit(count) => {
                for entry in entries.iter_mut() {
                    self.fill(entry, rng.u64(..loaded), rng.u64(..));
                }
                match operation {
                    Operation::Commit(_) => self.store.commit(entries)?,
                    _ => self.store.put_many(entries)?,
                }
                *writes += count as u64;
                return Ok(count);
            }
            Operation::Scan(length) => {
                self.scan(rng.u64(..=loaded - length as u64), length as u64)?;
            }
            Operation::Put => self.put(rng.u64(..loaded), rng.u64(..), client)?,
            Operation::Insert => self.put(self.keys.fetch_add(1, Relaxed), rng.u64(..), client)?,
            Operation::Ycsb { write_percent, read_first } => {
                let index = self.zipfian().draw(rng);
                let write = rng.u8(..100) < write_percent;
                let number = match !write || read_first {
                    true => self.read(&[self.key(index)], false)?.wrapping_add(1),
                    false => rng.u64(..),
                };
                if write {
                    self.put(index, number, client)?;
                }
            }
        }
        Ok(1)
    }

    #[inline]
    fn put(&self, index: u64, number: u64, client: &mut Client) -> Result<()> {
        client.writes += 1;
        self.fill(&mut client.entries[0], index, number);
        self.store.put(&client.entries[0])
    }

    fn zipfian(&self) -> &Zipfian {
        self.zipfian.get_or_init(|| Zipfian::new(self.setup.keys))
    }

    /// Operations per second, with each thread starting one as soon as its last has returned.
    pub fn throughput(&self, operation: Operation, threads: usize, time: Duration) -> Result<f64> {
        if let Operation::Ycsb { .. } = operation {
            self.zipfian();
        }
        let (keys, entries) = match operation {
            Operation::Get(count) | Operation::GetMany(count) => (count, 0),
            Operation::PutMany(count) | Operation::Commit(count) => (0, count),
            _ => (0, 1),
        };
        let (start, stop) = (Barrier::new(threads + 1), AtomicBool::new(false));
        // This thread keeps the time, and syncs for an engine that has no timer of its own.
        let timer = thread::current();
        let syncs = self.setup.batched && !S::SYNCS_ITSELF;
        let writes_per_sync = u64::from(BATCHED_WRITES) / threads as u64;

        let run = |mut client: Client| {
            let mut done = 0;
            start.wait();
            while done == 0 || !stop.load(Relaxed) {
                done += self.step(operation, &mut client).inspect_err(|_| {
                    stop.store(true, Relaxed);
                    timer.unpark();
                })?;
                if syncs && client.writes >= writes_per_sync {
                    client.writes = 0;
                    timer.unpark();
                }
            }
            Ok(done)
        };
        thread::scope(|scope| {
            let clients = (0..threads).map(|_| self.client(keys, entries));
            let running: Vec<_> = clients.map(|client| scope.spawn(|| run(client))).collect();
            let started = Instant::now();
            start.wait();
            let mut synced = Ok(());
            while started.elapsed() < time && !stop.load(Relaxed) && synced.is_ok() {
                thread::park_timeout(time.saturating_sub(started.elapsed()).min(BATCHED_INTERVAL));
                if syncs {
                    synced = self.store.sync();
                }
            }
            stop.store(true, Relaxed);
            let done = running.into_iter().map(join).sum::<Result<usize>>()?;
            synced?;
            if self.setup.batched {
                self.store.sync()?;
            }
            Ok(done as f64 / started.elapsed().as_secs_f64())
        })
    }

    /// The 99.9th percentile of puts offered at `rate` a second, every other one of a new key.
    ///
    /// Each is timed from when it was due, so a stall counts against all the puts it held up.
    pub fn tail_latency(&self, rate: f64, threads: usize, time: Duration) -> Result<Duration> {
        let latencies_ns = Mutex::new(Histogram::<u64>::new(3)?);
        let (started, next) = (Instant::now(), AtomicU64::new(0));
        let run = || {
            let (mut client, mut own_ns) = (self.client(0, 1), Histogram::<u64>::new(3)?);
            loop {
                let serial = next.fetch_add(1, Relaxed);
                let due = Duration::from_secs_f64(serial as f64 / rate);
                if due >= time {
                    return Ok(latencies_ns.lock().expect("adding does not panic").add(own_ns)?);
                }
                thread::sleep(due.saturating_sub(started.elapsed()));
                let operation = [Operation::Put, Operation::Insert][serial as usize % 2];
                self.step(operation, &mut client)?;
                own_ns.record(started.elapsed().saturating_sub(due).as_nanos() as u64)?;
            }
        };
        thread::scope(|scope| {
            let running: Vec<_> = (0..threads).map(|_| scope.spawn(run)).collect();
            running.into_iter().try_for_each(join)
        })?;
        Ok(Duration::from_nanos(latencies_ns.into_inner()?.value_at_quantile(0.999)))
    }
}

pub fn join<T>(thread: thread::ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
