//! The child process that holds one engine's store and measures it on request.
//!
//! It reads an [`Assignment`] and then [`Job`]s, a line of JSON each, and answers each line with an
//! [`Outcome`]. The end of its input closes the store.

pub mod bank;

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Signal, set_parent_process_death_signal};
use serde::{Deserialize, Serialize};

use crate::numbers::figure;
use crate::setup::{MIB, Setup};
use crate::store::{Counters, Store, Unsupported};
use crate::system;
use crate::transactions::Turn;
use crate::workload::{Bench, Operation, Phase};

#[derive(Serialize, Deserialize)]
pub struct Assignment {
    pub engine: String,
    pub dir: PathBuf,
    pub setup: Setup,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Job {
    /// Loads the store and lets it settle. Gives keys per second.
    Load { group: usize, in_order: bool },
    /// Checks a sample of the loaded keys.
    Verify,
    /// Gives operations per second.
    Run { operation: Operation, threads: usize, time: Duration },
    /// Runs a turn of the transactions suite, and gives operations per second.
    Bank(Turn),
    /// Runs a phase of redb's workload, and gives operations per second.
    Phase(Phase),
    /// Repeats turns of durable groups for about one cycle of checkpoints. Gives puts per second.
    Sustain(Duration),
    /// Gives bytes written over bytes of keys and values, in the last job that wrote.
    Amplification,
    /// Gives the checkpoints a shard in the last job that wrote.
    Checkpoints,
    /// Finds the peak rate of puts, then gives p99.9 in milliseconds at half of it.
    Latency { threads: usize, time: Duration },
    /// Gives the milliseconds that opening took.
    OpenTime,
    /// Gives the nanoseconds a key that opening took.
    OpenTimePerKey,
    /// Gives the journal records that opening replayed.
    Replayed,
    /// Gives MiB on disk per shard.
    ShardSize,
    /// Loads the store, and gives the growth of the resident set in bytes per key.
    MemoryPerKey,
    /// Gives the bytes a key that are resident now, beyond those before opening.
    ResidentPerKey,
    /// Gives the percentage of a core used with nothing to do.
    IdleCpu(Duration),
    /// Gives the most MiB that were resident, beyond those before opening.
    PeakMemory,
    /// Gives bytes on disk over bytes of keys and values.
    Space,
    /// Gives bytes on disk a key.
    DiskPerKey,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sample {
    pub value: f64,
    /// What the value may be at most, where that depends on the engine's state.
    pub ceiling: Option<f64>,
    /// The p99.9 of the turn's calls in milliseconds, where each was timed.
    pub tail_ms: Option<f64>,
    /// What a reader must know to take the value rightly. It goes on the page.
    pub caveat: String,
    /// Detail for whoever runs the benchmark.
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

/// Ties this process to its parent, and reads what it is to run.
pub fn start() -> Result<Assignment> {
    // A frozen process would never see its input end.
    set_parent_process_death_signal(Some(Signal::KILL))?;
    let line = io::stdin().lines().next().context("no assignment")??;
    Ok(serde_json::from_str(&line)?)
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
    let mut worker =
        Worker { assignment, store: &store, bench, open_time, baseline_bytes, last_work: None };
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
    /// What the engine counted during the last job that wrote.
    last_work: Option<Counters>,
}

impl<S: Store> Worker<'_, S> {
    fn measure(&mut self, job: Job) -> Result<Sample> {
        let Self { assignment: Assignment { dir, setup, .. }, store, bench, .. } = &*self;
        let before = store.counters();
        let mut sample = Sample::default();
        sample.value = match job {
            Job::Load { group, in_order } => {
                let rate = bench.load(group, in_order)?;
                store.settle()?;
                system::wait_until_quiet();
                // Up to tens of millions of keys this reaches every page, and so warms the caches.
                bench.verify(if setup.budget_bytes.is_none() { 1_000_000 } else { 1000 })?;
                rate
            }
            Job::Verify => bench.verify(2000).map(|()| 0.0)?,
            Job::Bank(_) => bail!("a store has no accounts"),
            Job::Phase(phase) => bench.phase(phase, &mut sample.caveat)?,
            Job::Sustain(turn) => self.sustain(turn)?,
            Job::Amplification => {
                let work = self.last_work.context("nothing was written")?;
                if work.checkpoints == 0 {
                    sample.caveat =
                        "a turn saw no checkpoint, so the bytes written are understated".into();
                }
                self.amplification(&work)
            }
            Job::Checkpoints => {
                let work = self.last_work.context("nothing was written")?;
                work.checkpoints as f64 / work.shards as f64
            }
            Job::Run { operation, threads, time } => bench.throughput(operation, threads, time)?,
            Job::Latency { threads, time } => {
                // One short turn is too noisy to stand for what an engine can keep up.
                let rate = bench.throughput(Operation::Put, threads, time / 12)? / 2.0;
                sample.caveat = format!("{}/s for {time:?}", figure(rate));
                bench.tail_latency(rate, threads, time)?.as_secs_f64() * 1e3
            }
            Job::OpenTime => self.open_time.as_secs_f64() * 1e3,
            Job::OpenTimePerKey => self.open_time.as_nanos() as f64 / setup.keys as f64,
            Job::Replayed => self.counters()?.replayed_records as f64,
            Job::ShardSize => {
                system::wait_until_quiet();
                let shards = before.as_ref().map_or(1, |counters| counters.shards);
                system::disk_bytes(dir)? as f64 / (shards * MIB) as f64
            }
            Job::MemoryPerKey => {
                let empty_bytes = system::resident_bytes()?;
                bench.load(1000, false)?;
                system::wait_until_quiet();
                system::resident_bytes()?.saturating_sub(empty_bytes) as f64 / setup.keys as f64
            }
            Job::ResidentPerKey => {
                let bytes = system::resident_bytes()?.saturating_sub(self.baseline_bytes);
                bytes as f64 / setup.keys as f64
            }
            Job::IdleCpu(time) => {
                // The signal that thawed this process has woken its threads.
                system::wait_until_quiet();
                system::cpu_share(time) * 100.0
            }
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
            Job::DiskPerKey => {
                system::wait_until_quiet();
                system::disk_bytes(dir)? as f64 / setup.keys as f64
            }
        };
        let work = store.counters().zip(before).map(|(after, before)| after.since(before));
        if let Some(work) = work.filter(|work| work.writes > 0) {
            sample.remark = format!(
                "{} writes a sync, {} checkpoints, {:.1} bytes written a byte of payload",
                work.writes / work.syncs.max(1),
                work.checkpoints,
                self.amplification(&work),
            );
            self.last_work = Some(work);
        }
        Ok(sample)
    }

    fn counters(&self) -> Result<Counters> {
        Ok(self.store.counters().ok_or(Unsupported("it does not count its work"))?)
    }

    fn amplification(&self, work: &Counters) -> f64 {
        work.bytes_written as f64 / (work.writes * self.assignment.setup.entry_bytes()) as f64
    }

    /// pinslot journals about twice its data between checkpoints. So this writes twice as many
    /// updates as there are keys, and goes on, to five times, until a checkpoint a shard has ended.
    fn sustain(&self, turn: Duration) -> Result<f64> {
        let (before, started) = (self.counters()?, Instant::now());
        loop {
            self.bench.throughput(Operation::PutMany(1000), 2, turn)?;
            let work = self.counters()?.since(before);
            let writes_per_key = if work.checkpoints >= work.shards { 2 } else { 5 };
            let enough = work.writes >= writes_per_key * self.assignment.setup.keys;
            if enough && started.elapsed() >= 3 * turn {
                return Ok(work.writes as f64 / started.elapsed().as_secs_f64());
            }
        }
    }
}
