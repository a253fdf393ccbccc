//! What the benchmark found. `--json` prints [`Results`] as it stands; all else is a view of it.

use std::time::Duration;

use hdrhistogram::Histogram;
use pinslot::{Config, IoBackend, Stats, SyncMethod};
use serde::Serialize;

use crate::host::{Drive, Machine};
use crate::units;

#[derive(Serialize)]
pub struct Results {
    pub version: &'static str,
    pub machine: Machine,
    pub drive: Drive,
    pub engine: Setup,
    pub warnings: Vec<&'static str>,
    pub seconds_per_point: f64,
    /// The drive alone, at each batch size.
    pub raw: Vec<Point>,
    /// `Durability::SyncEach`.
    pub sync_each: Vec<Point>,
    /// The default `Config`, at each writer count and batch size.
    pub group_commit: Vec<Point>,
    /// The default method comes first.
    pub methods: Vec<Trial>,
    pub recommendation: Advice,
    pub verified_keys: u64,
    pub transfers: Transfers,
}

impl Results {
    /// Every point of the updates, in groups with titles.
    pub fn tables(&self) -> Vec<(String, &[Point])> {
        let mut tables = vec![
            ("The drive alone: one raw write + fdatasync for each batch".into(), &self.raw[..]),
            ("Baseline: a sync for every write (Durability::SyncEach)".into(), &self.sync_each),
            ("Group commit (Durability::Sync, the default)".into(), &self.group_commit),
        ];
        let title = |trial: &Trial| format!("Group commit on {}", trial.method.name());
        tables.extend(self.methods.iter().map(|trial| (title(trial), &trial.points[..])));
        tables
    }

    pub fn data_summary(&self) -> String {
        format!(
            "random updates to {} keys of 8 bytes, with values of 32; {} s a point",
            units::count(self.verified_keys),
            self.seconds_per_point
        )
    }
}

#[derive(Serialize)]
pub struct Advice {
    /// A Rust expression.
    pub config: String,
    pub reason: String,
}

/// What the default `Config` got from the host.
#[derive(Serialize)]
pub struct Setup {
    pub backend: Backend,
    pub direct: bool,
    /// Each shard's core, if it is pinned.
    pub shard_cores: Vec<Option<usize>>,
    pub shortfalls: Vec<String>,
}

impl Setup {
    pub fn of(Stats { shards, .. }: &Stats) -> Self {
        let mut shortfalls: Vec<_> =
            shards.iter().flat_map(|at| at.io.shortfalls.clone()).collect();
        shortfalls.sort();
        shortfalls.dedup();
        let io_uring = shards.iter().all(|shard| shard.io.io_uring);
        Self {
            backend: if io_uring { Backend::IoUring } else { Backend::Blocking },
            direct: shards.iter().all(|shard| shard.io.direct),
            shard_cores: shards.iter().map(|shard| shard.core).collect(),
            shortfalls,
        }
    }

    pub fn summary(&self) -> String {
        let cores: Vec<_> = self.shard_cores.iter().flatten().map(usize::to_string).collect();
        let pinning = match &cores[..] {
            [] => "not pinned".into(),
            [core] => format!("pinned to core {core}"),
            _ => format!("pinned to cores {}", cores.join(", ")),
        };
        format!(
            "{} back end, {}, {} {pinning}",
            self.backend.name(),
            if self.direct { "direct I/O" } else { "buffered I/O" },
            units::counted(self.shard_cores.len() as u64, "shard"),
        )
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Backend {
    IoUring,
    Blocking,
}

impl Backend {
    fn name(self) -> &'static str {
        match self {
            Self::IoUring => "io_uring",
            Self::Blocking => "pread/pwrite",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Syncing {
    Fdatasync,
    Dsync,
}

/// A way to get a journal write onto the disk.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Method {
    pub backend: Backend,
    pub sync: Syncing,
}

impl Method {
    pub fn configure(self, config: Config) -> Config {
        let config = config.io_backend(match self.backend {
            Backend::IoUring => IoBackend::IoUring,
            Backend::Blocking => IoBackend::Blocking,
        });
        config.sync_method(match self.sync {
            Syncing::Fdatasync => SyncMethod::Fdatasync,
            Syncing::Dsync => SyncMethod::Dsync,
        })
    }

    pub fn name(self) -> String {
        let sync = if self.sync == Syncing::Dsync { "RWF_DSYNC" } else { "fdatasync" };
        format!("{} + {sync}", self.backend.name())
    }
}

/// One method on a few workloads.
#[derive(Serialize)]
pub struct Trial {
    #[serde(flatten)]
    pub method: Method,
    /// All rounds together.
    pub points: Vec<Point>,
    /// For each round, the geometric mean of writes a second over the workloads.
    pub round_scores: Vec<f64>,
}

/// So many threads, each of which writes `batch` entries and waits until they are durable.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Workload {
    pub writers: usize,
    pub batch: usize,
}

impl Workload {
    pub fn name(self) -> String {
        let writers = units::counted(self.writers as u64, "writer");
        match self.batch {
            1 => format!("{writers}, single puts"),
            batch => format!("{writers}, batches of {}", units::count(batch as u64)),
        }
    }
}

#[derive(Serialize)]
pub struct Point {
    #[serde(flatten)]
    pub workload: Workload,
    pub writes: u64,
    pub syncs: u64,
    pub writes_per_second: f64,
    pub syncs_per_second: f64,
    pub writes_per_sync: f64,
    /// Of one call, however many entries it writes.
    pub latency_microseconds: Percentiles,
}

#[derive(Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Percentiles {
    fn to_array(&self) -> [f64; 4] {
        [self.p50, self.p99, self.p999, self.max]
    }
}

impl Point {
    pub const HEADINGS: [&str; 9] =
        ["writers", "batch", "writes/s", "syncs/s", "writes/sync", "p50", "p99", "p99.9", "max"];

    pub fn find(points: &[Self], workload: Workload) -> &Self {
        points.iter().find(|point| point.workload == workload).expect("the sweep measured it")
    }

    pub fn latencies(&self) -> [f64; 4] {
        self.latency_microseconds.to_array()
    }

    /// A table row, under [`Self::HEADINGS`].
    pub fn cells(&self) -> Vec<String> {
        let counts = [self.workload.writers, self.workload.batch].map(|n| units::count(n as u64));
        let rates = [self.writes_per_second, self.syncs_per_second, self.writes_per_sync];
        [&counts[..], &rates.map(units::rate), &self.latencies().map(units::duration)].concat()
    }
}

/// Durable transactions that move money between two accounts, under the default `Config`.
#[derive(Serialize)]
pub struct Transfers {
    pub accounts: u64,
    pub points: Vec<TransferPoint>,
    /// The sum of the balances after reopening, which is what it was at the start.
    pub verified_total: u64,
}

impl Transfers {
    pub fn title(&self) -> String {
        format!("Transfers with an overdraft check, among {} accounts", units::count(self.accounts))
    }
}

/// Who gets the money. It always comes from a random account.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Payee {
    Random,
    /// Always the same account, so each transfer depends on the one before it.
    One,
}

impl Payee {
    pub fn name(self) -> &'static str {
        match self {
            Self::Random => "any account",
            Self::One => "one account",
        }
    }
}

#[derive(Serialize)]
pub struct TransferPoint {
    pub payee: Payee,
    #[serde(flatten)]
    pub workload: Workload,
    pub transfers: u64,
    pub syncs: u64,
    pub transfers_per_second: f64,
    /// Of one call, however many transfers it makes.
    pub latency_microseconds: Percentiles,
}

impl TransferPoint {
    pub const HEADINGS: [&str; 8] =
        ["paid to", "writers", "batch", "transfers/s", "p50", "p99", "p99.9", "max"];

    /// `point` counts each transfer as one write.
    pub fn new(payee: Payee, point: Point) -> Self {
        Self {
            payee,
            workload: point.workload,
            transfers: point.writes,
            syncs: point.syncs,
            transfers_per_second: point.writes_per_second,
            latency_microseconds: point.latency_microseconds,
        }
    }

    /// A table row, under [`Self::HEADINGS`].
    pub fn cells(&self) -> Vec<String> {
        let mut cells = vec![self.payee.name().into()];
        cells.extend([self.workload.writers, self.workload.batch].map(|n| units::count(n as u64)));
        cells.push(units::rate(self.transfers_per_second));
        cells.extend(self.latency_microseconds.to_array().map(units::duration));
        cells
    }
}

/// Measurements that can still be added together.
pub struct Sample {
    pub writes: u64,
    pub syncs: u64,
    pub elapsed: Duration,
    latency_nanoseconds: Histogram<u64>,
}

impl Sample {
    pub fn new() -> Self {
        let histogram = Histogram::new_with_bounds(1, 1 << 42, 2).expect("the bounds are valid");
        Self { writes: 0, syncs: 0, elapsed: Duration::ZERO, latency_nanoseconds: histogram }
    }

    pub fn record(&mut self, writes: usize, latency: Duration) {
        self.writes += writes as u64;
        self.latency_nanoseconds.saturating_record(latency.as_nanos() as u64);
    }

    pub fn add(&mut self, other: &Self) {
        self.writes += other.writes;
        self.syncs += other.syncs;
        self.elapsed += other.elapsed;
        self.latency_nanoseconds += &other.latency_nanoseconds;
    }

    pub fn writes_per_second(&self) -> f64 {
        self.writes as f64 / self.elapsed.as_secs_f64()
    }

    pub fn point(&self, workload: Workload) -> Point {
        let [p50, p99, p999, max] = [0.5, 0.99, 0.999, 1.0]
            .map(|quantile| self.latency_nanoseconds.value_at_quantile(quantile) as f64 / 1e3);
        Point {
            workload,
            writes: self.writes,
            syncs: self.syncs,
            writes_per_second: self.writes_per_second(),
            syncs_per_second: self.syncs as f64 / self.elapsed.as_secs_f64(),
            writes_per_sync: self.writes as f64 / self.syncs.max(1) as f64,
            latency_microseconds: Percentiles { p50, p99, p999, max },
        }
    }
}
