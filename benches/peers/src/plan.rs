//! What a suite is made of: groups of rows that share a store, and the columns that they run on.

use std::fmt;
use std::time::Duration;

use clap::ValueEnum;
use serde::Serialize;

use crate::engines::{self, SUBJECT};
use crate::fio::{self, Probe};
use crate::numbers::count;
use crate::setup::{Kind, MIB, Setup};
use crate::worker::Job;

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Suite {
    /// No measurement: the machine, the method, and each engine's version and settings
    Setup,
    /// Counters and transfers, on hot keys and on spread ones
    Transactions,
    /// Gets and durable puts on a map
    Point,
    /// Trees, scans and atomic batches
    Ordered,
    /// A loop of puts, and YCSB A, B and F, under batched durability
    Batched,
    /// Bulk load, and opening after a close or a kill, warm and cold
    LoadAndOpen,
    /// pinslot's memory a key, empty size, empty open time and idle CPU
    Footprint,
    /// pinslot with one shard and with two
    Shards,
    /// pinslot with each way of syncing
    SyncMethod,
    /// The workload that redb publishes
    RedbWorkload,
    /// pinslot at 1, 10 and 100 times the keys
    Scale,
    /// Every engine at 10 times the keys
    ScalePeers,
    /// Data at ten times the memory budget, and blobs
    Large,
    /// The tail latency of durable puts
    Latency,
}

impl fmt::Display for Suite {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.to_possible_value().expect("no suite is hidden").get_name())
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// At least this many times as good as the best peer.
    TimesBest(f64),
    /// The same, with the named column left out.
    TimesBestExcept(f64, &'static str),
    /// At least this many times as good as the named column.
    Times(f64, &'static str),
    /// A multiple of a figure in another row: at least that for a rate, and otherwise at most.
    Relative(f64, Reference),
    AtMost(f64),
    /// At most the ceiling that comes with the sample.
    Ceiling,
}

/// A cell of the same suite.
#[derive(Clone, Copy, Serialize)]
pub struct Reference {
    pub row: &'static str,
    pub column: &'static str,
    /// What the table calls it in a goal.
    pub title: &'static str,
}

#[derive(Clone, Copy)]
pub enum Action {
    Job(Job),
    ClosedSize,
    /// A cold open finds none of the store in the page cache, and a warm one what was left there.
    Reopen {
        kill_after: Option<Duration>,
        cold: bool,
    },
}

impl From<Job> for Action {
    fn from(job: Job) -> Self {
        Self::Job(job)
    }
}

pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    /// A unit that ends in "/s" is better higher, and any other lower.
    pub unit: &'static str,
    pub action: Action,
    pub targets: Vec<Target>,
    /// The name and the target of a second line, which gives the p99.9 of this row's turns.
    pub tail: Option<(&'static str, Option<Target>)>,
    pub probe: Option<Probe>,
}

impl Row {
    pub fn new(
        name: &'static str,
        title: &'static str,
        unit: &'static str,
        action: impl Into<Action>,
    ) -> Self {
        Self {
            name,
            title,
            unit,
            action: action.into(),
            targets: Vec::new(),
            tail: None,
            probe: None,
        }
    }

    /// The load of a shared store that has no row for it. The order is scattered, except under a
    /// budget, where that would take a B-tree minutes.
    pub fn preload(setup: &Setup) -> Self {
        let in_order = setup.budget_bytes.is_some();
        let group = if in_order { 2000 } else { 100_000 };
        Self::new("loading", "", "puts/s", Job::Load { group, in_order })
    }

    /// Adds a target to those that the row has.
    pub fn target(mut self, target: Target) -> Self {
        self.targets.push(target);
        self
    }

    pub fn times(self, factor: f64) -> Self {
        self.target(Target::TimesBest(factor))
    }

    pub fn times_armdb(self, factor: f64) -> Self {
        self.target(Target::Times(factor, "armdb"))
    }

    pub fn times_fio(self, factor: f64, probe: Probe) -> Self {
        Self { probe: Some(probe), ..self }.target(Target::Times(factor, fio::NAME))
    }

    pub fn at_most(self, limit: f64) -> Self {
        self.target(Target::AtMost(limit))
    }

    pub fn with_tail(self, name: &'static str, target: Option<Target>) -> Self {
        Self { tail: Some((name, target)), ..self }
    }

    /// The names of its lines, any of which selects it.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        [self.name].into_iter().chain(self.tail.map(|(name, _)| name))
    }

    pub fn loads(&self) -> bool {
        matches!(self.action, Action::Job(Job::Load { .. }))
    }

    /// Whether a shared store is measured again for each repeat. Only rates are: a size would not
    /// change, and the other rows take too long.
    pub fn repeats(&self) -> bool {
        matches!(self.action, Action::Job(Job::Run { .. } | Job::Bank(_)))
    }
}

/// One engine on one store.
pub struct Column {
    pub label: String,
    pub engine: &'static str,
    pub setup: Setup,
    /// Whether a fresh store takes too long to be made for more than the first repeat.
    pub once: bool,
}

impl Column {
    pub fn pinslot(label: impl Into<String>, setup: Setup) -> Self {
        Self { label: label.into(), engine: SUBJECT, setup, once: false }
    }

    pub fn every_engine(setup: Setup) -> Vec<Self> {
        let column = |engine| Self { engine, ..Self::pinslot(engines::title(engine), setup) };
        engines::ALL.iter().map(|(engine, ..)| column(engine)).collect()
    }
}

/// How long a group's stores live.
#[derive(Clone, Copy)]
pub enum Life {
    /// Loaded once, by the first row if that is a load, and shared by all the rows and repeats.
    Shared,
    /// Empty at the start of each repeat. Any row may need those before it.
    Fresh,
}

pub struct Group {
    pub columns: Vec<Column>,
    pub life: Life,
    /// The memory of each engine's process, page cache included.
    pub limit_bytes: Option<u64>,
    pub rows: Vec<Row>,
}

impl Group {
    /// What the stores of all its columns have in common. It must have a column.
    pub fn caption(&self) -> String {
        let setup @ Setup { keys, value_bytes, .. } = self.columns[0].setup;
        let collection = match setup.kind {
            Kind::Map => "FixedMap",
            Kind::Tree | Kind::AtomicTree | Kind::WideTree => "FixedTree",
            Kind::Bytes => "BytesMap",
        };
        let counted = keys > 0 && self.columns.iter().all(|column| column.setup.keys == keys);
        let keys = if counted { count(keys) + " " } else { String::new() };
        let values = match value_bytes {
            1024.. => format!("{} KiB", value_bytes >> 10),
            _ => value_bytes.to_string(),
        };
        let mut caption = format!(
            "`{collection}`, {keys}keys of {} bytes, values of {values}",
            setup.key_bytes()
        );
        for (name, bytes) in [("budget", setup.budget_bytes), ("cgroup", self.limit_bytes)] {
            caption.extend(bytes.map(|bytes| format!(", {name} {} MiB", bytes / MIB)));
        }
        caption
    }
}
