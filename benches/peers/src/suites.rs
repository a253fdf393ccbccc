//! The rows: what each measures, on which store, and its target.
//!
//! Within a group reads come before writes, so that they meet a settled store.

use std::time::Duration;

use clap::ValueEnum;
use serde::Serialize;

use crate::Options;
use crate::fio::{self, Probe};
use crate::store::{Kind, MIB, Setup};
use crate::worker::Job;
use crate::workload::Operation::{self, *};

#[derive(Clone, Copy, Debug, ValueEnum, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Suite {
    /// Point reads and durable writes on a map, and pinslot's footprint
    Core,
    /// Trees, scans, atomic batches and transfers
    Ordered,
    /// Data at ten times the memory budget, and blobs
    Large,
    /// The core rows at higher targets, batched durability, loading, opening and tail latency
    Tuning,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// At least this many times as good as the best peer.
    TimesBest(f64),
    /// At least this many times as good as the named column.
    Times(f64, &'static str),
    AtMost(f64),
    /// At most the ceiling that comes with the sample.
    Ceiling,
}

#[derive(Clone, Copy)]
pub enum Action {
    Job(Job),
    Reopen { kill_after: Option<Duration> },
}

pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    /// A unit that ends in "/s" is better higher, and any other lower.
    pub unit: &'static str,
    pub action: Action,
    pub target: Target,
    pub probe: Option<Probe>,
}

/// How long a group's stores live.
#[derive(Clone, Copy, PartialEq)]
pub enum Life {
    /// Loaded once, and shared by all the rows and repeats.
    Shared,
    /// Empty at the start of each repeat. Its first row fills it for the rest.
    Fresh,
    /// As `Fresh`, for pinslot alone. Any row may need those before it.
    Alone,
}

pub struct Group {
    pub setup: Setup,
    pub life: Life,
    /// The memory of each engine's process, page cache included.
    pub limit_bytes: Option<u64>,
    pub rows: Vec<Row>,
}

impl Row {
    fn new(name: &'static str, title: &'static str, unit: &'static str, job: Job) -> Self {
        let (action, target) = (Action::Job(job), Target::TimesBest(1.0));
        Self { name, title, unit, action, target, probe: None }
    }

    fn times(self, factor: f64) -> Self {
        Self { target: Target::TimesBest(factor), ..self }
    }

    fn times_armdb(self, factor: f64) -> Self {
        Self { target: Target::Times(factor, "armdb"), ..self }
    }

    fn times_fio(self, factor: f64, probe: Probe) -> Self {
        Self { target: Target::Times(factor, fio::NAME), probe: Some(probe), ..self }
    }

    fn at_most(self, limit: f64) -> Self {
        Self { target: Target::AtMost(limit), ..self }
    }

    /// Whether a shared store is measured again for each repeat. Its size would not change, and
    /// the latency row is long enough by itself.
    pub fn repeats(&self) -> bool {
        !matches!(self.action, Action::Job(Job::PeakMemory | Job::Space | Job::Latency { .. }))
    }
}

const YCSB_A: Operation = Ycsb { write_percent: 50, read_first: false };
const YCSB_B: Operation = Ycsb { write_percent: 5, read_first: false };
const YCSB_C: Operation = Ycsb { write_percent: 0, read_first: false };
const YCSB_F: Operation = Ycsb { write_percent: 50, read_first: true };

#[rustfmt::skip] // One row a line reads as the table that it becomes.
pub fn groups(suite: Suite, options: &Options) -> Vec<Group> {
    let (keys, time) = (options.keys.unwrap_or(1_000_000), options.seconds);
    let (map, tree) = (Setup::resident(Kind::Map, keys), Setup::resident(Kind::Tree, keys));
    let group = |setup, life, rows| Group { setup, life, limit_bytes: None, rows };
    let rate = |name, title, threads, operation| {
        let unit = match operation {
            Get(_) | GetMany(_) => "gets/s",
            Scan(_) => "scans/s",
            Put | PutMany(_) | Commit(_) | Insert => "puts/s",
            Transfer | Ycsb { .. } => "ops/s",
        };
        Row::new(name, title, unit, Job::Run { operation, threads, time })
    };
    let point_rows = |[get, put_many, put_64, put_1]: [f64; 4]| vec![
        rate("get", "2 threads, random `get`", 2, Get(256)).times(get),
        rate("put-many", "2 threads, durable `put_many` of 1,000", 2, PutMany(1000)).times(put_many),
        rate("put-64", "64 threads, one durable `put` each", 64, Put).times(put_64),
        rate("put-1", "1 thread, one durable `put`", 1, Put).times(put_1),
    ];

    match suite {
        Suite::Core => vec![
            group(map, Life::Shared, point_rows([3.0, 8.0, 3.0, 0.7])),
            group(map, Life::Alone, vec![
                Row::new("empty-open", "create and open an empty store", "ms", Job::OpenTime).at_most(50.0),
                Row::new("empty-size", "an empty store on disk", "MiB a shard", Job::ShardSize).at_most(4.0),
                Row::new("memory", "resident set, loaded less empty", "bytes a key", Job::MemoryPerKey).at_most(72.0),
                Row::new("idle", "CPU of an idle engine", "% of a core", Job::IdleCpu(time.max(Duration::from_secs(1)))).at_most(0.1),
            ]),
        ],
        Suite::Ordered => vec![
            group(tree, Life::Shared, vec![
                rate("tree-get", "2 threads, random `get`", 2, Get(256)).times(1.5),
                rate("scan-10", "2 threads, scans of 10", 2, Scan(10)).times_armdb(1.0),
                rate("scan-1000", "2 threads, scans of 1,000", 2, Scan(1000)).times_armdb(1.0),
                rate("tree-put-many", "2 threads, durable groups of 1,000", 2, PutMany(1000)).times(5.0),
            ]),
            group(Setup { kind: Kind::AtomicTree, ..tree }, Life::Shared, vec![
                rate("transfer", "64 threads, durable two-key transfers", 64, Transfer).times(2.0),
                rate("batch", "2 threads, atomic durable batches of 1,000", 2, Commit(1000)).times(6.0),
            ]),
        ],
        Suite::Large => {
            let budget_bytes = options.budget_mib * MIB;
            let bytes = |keys, value_bytes| {
                Setup { kind: Kind::Bytes, keys, value_bytes, batched: false, budget_bytes: Some(budget_bytes) }
            };
            // Every engine has the same room above the budget, for an index and the process itself.
            let limited = |setup, life, rows| Group { setup, life, limit_bytes: Some(budget_bytes * 3 / 2), rows };
            let space = |name, title| Row::new(name, title, "x payload", Job::Space).at_most(1.3);
            let large_keys = options.keys.unwrap_or(10 * budget_bytes / 1024);
            let (reads, writes) = (Probe::RandomReads { depth: 64 }, Probe::SequentialWrites { depth: 8 });
            let peak = Row::new("peak-memory", "peak resident set", "MiB", Job::PeakMemory);
            vec![
                limited(bytes(large_keys, 1024), Life::Shared, vec![
                    rate("cold-get", "64 threads, one cold `get` each", 64, Get(1)).times_fio(0.8, reads),
                    rate("cold-get-many", "1 thread, cold `get_many` of 64", 1, GetMany(64)).times_fio(0.8, reads),
                    rate("cold-get-deep", "1 thread, cold `get_many` of 4,096, 256 in flight", 1, GetMany(4096)).times_fio(0.8, Probe::RandomReads { depth: 256 }),
                    rate("large-c", "64 threads, YCSB C, zipfian", 64, YCSB_C),
                    rate("large-b", "64 threads, durable YCSB B, zipfian", 64, YCSB_B),
                    rate("large-a", "64 threads, durable YCSB A, zipfian", 64, YCSB_A),
                    Row { target: Target::Ceiling, ..peak },
                    space("space-1k", "disk space, 1 KiB values"),
                ]),
                limited(bytes(0, 512 << 10), Life::Fresh, vec![
                    rate("blobs", "8 threads, durable new 512 KiB blobs", 8, Insert).times_fio(0.7, writes),
                    space("space-blobs", "disk space, 512 KiB values"),
                ]),
                group(bytes(options.keys.unwrap_or(10 * budget_bytes / 116), 100), Life::Shared, vec![space("space-100", "disk space, 100-byte values")]),
            ]
        }
        Suite::Tuning => {
            let open = |name, title, kill_after| {
                Row { action: Action::Reopen { kill_after }, ..Row::new(name, title, "ms", Job::OpenTime) }
            };
            let latency = Job::Latency { threads: 64, peak_time: time, time: options.latency_seconds };
            let mut durable = point_rows([6.0, 12.0, 4.0, 1.0]);
            durable.push(Row::new("latency", "p99.9 of durable puts at half the peak rate", "ms", latency));
            vec![
                group(map, Life::Shared, durable),
                group(Setup { batched: true, ..map }, Life::Shared, vec![
                    rate("ycsb-b", "2 threads, batched YCSB B, zipfian", 2, YCSB_B).times(3.0),
                    rate("ycsb-a", "2 threads, batched YCSB A, zipfian", 2, YCSB_A).times(3.0),
                    rate("ycsb-f", "2 threads, batched YCSB F, zipfian", 2, YCSB_F).times(3.0),
                    rate("batched-put", "1 thread, a loop of batched `put`", 1, Put).times(5.0),
                ]),
                group(map, Life::Fresh, vec![
                    Row::new("load", "durable bulk load, groups of 100,000", "puts/s", Job::Load).times(8.0),
                    open("open-clean", "open after a clean close", None).times_armdb(4.0),
                    open("open-killed", "open after `kill -9`", Some(time)).times_armdb(4.0),
                ]),
            ]
        }
    }
}
