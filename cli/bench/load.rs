//! Threads that update random keys, and the record of what the store must then hold.
//!
//! Writers own disjoint ranges of keys, so the last value of each key is known without a lock.

use std::iter;
use std::time::{Duration, Instant};

use pinslot::{Engine, FixedMap};

use super::results::{Sample, Workload};
use super::threads;
use crate::failure::{Exit, Result};
use crate::{interrupt, units};

/// What a key of 8 bytes and a value of 32 take in a slot, and so in the journal.
pub const SLOT_BYTES: usize = 48;

type Value = [u64; 4];
type Map = FixedMap<u64, Value>;

/// The stamp of the last acknowledged write to each key.
pub struct Model {
    stamps: Vec<u32>,
}

impl Model {
    pub fn new(keys: u32) -> Self {
        Self { stamps: vec![0; keys as usize] }
    }

    fn entries(&self) -> impl Iterator<Item = (u64, Value)> {
        iter::zip(0.., &self.stamps).map(|(key, &stamp)| (key, value(key, stamp)))
    }

    /// Writes every key, so that what follows are updates to a store of a steady size.
    pub fn fill(&self, engine: &Engine) -> Result {
        map(engine)?.put_many(self.entries().take_while(|_| interrupt::check().is_ok()))?;
        interrupt::check()
    }

    pub fn measure(
        &mut self,
        engine: &Engine,
        workload: Workload,
        time: Duration,
    ) -> Result<Sample> {
        let (map, share) = (&map(engine)?, self.stamps.len() / workload.writers);
        let ranges = self.stamps.chunks_mut(share).zip((0..).step_by(share));
        let writers = ranges.take(workload.writers).map(|(stamps, first_key)| {
            move |deadline| Writer { map, stamps, first_key, batch: workload.batch }.run(deadline)
        });
        threads::measure(engine, time, writers)
    }

    /// Checks that the store holds the last value of every key and nothing else. Counts the keys.
    pub fn verify(&self, engine: &Engine) -> Result<u64> {
        let map = map(engine)?;
        let mut wrong = map.len().saturating_sub(self.stamps.len()) as u64;
        for (key, value) in self.entries() {
            interrupt::check()?;
            wrong += u64::from(map.get(&key)? != Some(value));
        }
        if wrong > 0 {
            let wrong = units::counted(wrong, "key");
            return Err(Exit::Damaged.because(format!("the reopened store is wrong in {wrong}")));
        }
        Ok(self.stamps.len() as u64)
    }
}

fn map(engine: &Engine) -> Result<Map> {
    Ok(engine.fixed_map("bench")?)
}

/// Every word depends on both arguments, so a torn, stale or misplaced value does not pass.
fn value(key: u64, stamp: u32) -> Value {
    let mixed = (key << 32 | u64::from(stamp)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    [0, 13, 29, 47].map(|bits| mixed.rotate_left(bits))
}

struct Writer<'a> {
    map: &'a Map,
    stamps: &'a mut [u32],
    first_key: u64,
    batch: usize,
}

impl Writer<'_> {
    /// Makes at least one call, so that a point always has a latency.
    fn run(self, deadline: Instant) -> Result<Sample> {
        let (mut random, mut sample) = (fastrand::Rng::new(), Sample::new());
        let mut pairs = Vec::with_capacity(self.batch);
        loop {
            interrupt::check()?;
            pairs.clear();
            pairs.extend((0..self.batch).map(|_| {
                let (at, stamp) = (random.usize(..self.stamps.len()), random.u32(..));
                self.stamps[at] = stamp;
                let key = self.first_key + at as u64;
                (key, value(key, stamp))
            }));
            let called = Instant::now();
            match &pairs[..] {
                [(key, value)] => self.map.put(key, value)?,
                _ => self.map.put_many(pairs.iter().copied())?,
            }
            let returned = Instant::now();
            sample.record(self.batch, returned - called);
            if returned >= deadline {
                return Ok(sample);
            }
        }
    }
}

#[test]
fn verification_notices_a_lost_write() {
    let directory = tempfile::tempdir().unwrap();
    let engine = Engine::open(&directory, pinslot::Config::default().shards(1)).unwrap();
    let mut model = Model::new(100);
    model.fill(&engine).unwrap();
    assert_eq!(model.verify(&engine).unwrap(), 100);
    model.stamps[7] = 1;
    assert_eq!(model.verify(&engine).unwrap_err().message, "the reopened store is wrong in 1 key");
}
