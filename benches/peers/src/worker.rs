//! The child process that holds one engine's store and measures it on request.
//!
//! It reads an [`Assignment`] and then [`Job`]s, a line of JSON each, and answers each line with an
//! [`Outcome`]. The end of its input closes the store.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Signal, set_parent_process_death_signal};
use serde::{Deserialize, Serialize};

use crate::store::{Counters, MIB, Setup, Store, Unsupported};
use crate::workload::{Bench, Operation};
use crate::{engines, system};

#[derive(Serialize, Deserialize)]
pub struct Assignment {
    pub engine: String,
    pub dir: PathBuf,
    pub setup: Setup,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Job {
    /// Loads the store and lets it settle. Gives keys per second.
    Load,
    /// Checks a sample of the loaded keys.
    Verify,
    /// Gives operations per second.
    Run { operation: Operation, threads: usize, time: Duration },
    /// Finds the peak rate of puts, then gives p99.9 in milliseconds at half of it.
    Latency { threads: usize, peak_time: Duration, time: Duration },
    /// Gives the milliseconds that opening took.
    OpenTime,
    /// Gives MiB on disk per shard.
    ShardSize,
    /// Loads the store, and gives the growth of the resident set in bytes per key.
    MemoryPerKey,
    /// Gives the percentage of a core used with nothing to do.
    IdleCpu(Duration),
    /// Gives the most MiB that were resident, beyond those before opening.
    PeakMemory,
    /// Gives bytes on disk over bytes of keys and values.
    Space,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sample {
    pub value: f64,
    /// What the value may be at most, where that depends on the engine's state.
    pub ceiling: Option<f64>,
    pub remark: String,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Miss {
    Unsupported(String),
    Failed(String),
}

impl From<anyhow::Error> for Miss {
    fn from(error: anyhow::Error) -> Self {
        match error.downcast_ref::<Unsupported>() {
            Some(reason) => Self::Unsupported(reason.to_string()),
            None => Self::Failed(format!("{error:#}")),
        }
    }
}

pub type Outcome = Result<Sample, Miss>;

pub fn main() -> Result<()> {
    // A frozen process would never see its input end.
    set_parent_process_death_signal(Some(Signal::KILL))?;
    let line = io::stdin().lines().next().context("no assignment")??;
    let assignment: Assignment = serde_json::from_str(&line)?;
    let adapter = engines::ALL.iter().find(|(name, _)| *name == assignment.engine);
    adapter.context("no such engine")?.1(&assignment)
}

fn answer(outcome: Result<Sample>) -> Result<()> {
    println!("{}", serde_json::to_string(&outcome.map_err(Miss::from))?);
    Ok(())
}

pub fn serve<S: Store>(assignment: &Assignment) -> Result<()> {
    let (baseline_bytes, started) = (system::resident_bytes()?, Instant::now());
    let store = match S::open(&assignment.dir, &assignment.setup) {
        Ok(store) => store,
        Err(error) => return answer(Err(error.context("cannot open the store"))),
    };
    let open_time = started.elapsed();
    answer(Ok(Sample { remark: store.describe(), ..Sample::default() }))?;

    let bench = Bench::new(&store, assignment.setup);
    let worker = Worker { assignment, store: &store, bench, open_time, baseline_bytes };
    for line in io::stdin().lines() {
        answer(worker.measure(serde_json::from_str(&line?)?))?;
    }
    store.close()
}

struct Worker<'a, S> {
    assignment: &'a Assignment,
    store: &'a S,
    bench: Bench<'a, S>,
    open_time: Duration,
    baseline_bytes: u64,
}

impl<S: Store> Worker<'_, S> {
    fn measure(&self, job: Job) -> Result<Sample> {
        let Self { assignment: Assignment { dir, setup, .. }, store, bench, .. } = self;
        let before = store.counters();
        let mut sample = Sample::default();
        sample.value = match job {
            Job::Load => {
                let resident = setup.budget_bytes.is_none();
                let rate = bench.load(if resident { 100_000 } else { 2000 })?;
                store.settle()?;
                system::wait_until_quiet();
                // Reading everything also warms the caches of a store that fits in them.
                bench.verify(if resident { 1 } else { 997 })?;
                rate
            }
            Job::Verify => bench.verify(97).map(|()| 0.0)?,
            Job::Run { operation, threads, time } => bench.throughput(operation, threads, time)?,
            Job::Latency { threads, peak_time, time } => {
                let rate = bench.throughput(Operation::Put, threads, peak_time)? / 2.0;
                sample.remark = format!("at {rate:.0} puts/s");
                bench.tail_latency(rate, threads, time)?.as_secs_f64() * 1e3
            }
            Job::OpenTime => self.open_time.as_secs_f64() * 1e3,
            Job::ShardSize => {
                system::wait_until_quiet();
                let shards = before.as_ref().map_or(1, |counters| counters.shards);
                system::disk_bytes(dir)? as f64 / (shards * MIB) as f64
            }
            Job::MemoryPerKey => {
                let empty_bytes = system::resident_bytes()?;
                bench.load(1000)?;
                system::wait_until_quiet();
                system::resident_bytes()?.saturating_sub(empty_bytes) as f64 / setup.keys as f64
            }
            Job::IdleCpu(time) => system::cpu_share(time) * 100.0,
            Job::PeakMemory => {
                sample.ceiling =
                    before.as_ref().zip(setup.budget_bytes).map(|(counters, budget)| {
                        (budget + counters.index_bytes) as f64 * 1.1 / MIB as f64
                    });
                (system::peak_resident_bytes()? - self.baseline_bytes) as f64 / MIB as f64
            }
            Job::Space => {
                system::wait_until_quiet();
                system::disk_bytes(dir)? as f64 / bench.payload_bytes().max(1) as f64
            }
        };
        if let Some(work) = before.zip(store.counters()).and_then(|(a, b)| self.work_done(&a, &b)) {
            let separator = if sample.remark.is_empty() { "" } else { ", " };
            sample.remark = format!("{}{separator}{work}", sample.remark);
        }
        Ok(sample)
    }

    fn work_done(&self, before: &Counters, after: &Counters) -> Option<String> {
        let writes = (after.writes > before.writes).then(|| after.writes - before.writes)? as f64;
        let payload_bytes = writes * self.assignment.setup.entry_bytes() as f64;
        Some(format!(
            "{:.0} writes a sync, {} checkpoints, {:.1} bytes written a byte of payload",
            writes / (after.syncs - before.syncs).max(1) as f64,
            after.checkpoints - before.checkpoints,
            (after.bytes_written - before.bytes_written) as f64 / payload_bytes,
        ))
    }
}
