//! The rows: what each measures, on which store, and its target.
//!
//! Within a group reads come before writes, so that they meet a settled store.

mod transactions;

use std::time::Duration;

use crate::engines::SUBJECT;
use crate::fio::Probe;
use crate::numbers::count;
use crate::options::Options;
use crate::plan::{Action, Column, Group, Life, Row, Suite, Target};
use crate::setup::{Kind, MIB, Setup};
use crate::worker::Job;
use crate::workload::Operation::{self, *};
use crate::workload::Phase;

const YCSB_A: Operation = Ycsb { write_percent: 50, read_first: false };
const YCSB_B: Operation = Ycsb { write_percent: 5, read_first: false };
const YCSB_C: Operation = Ycsb { write_percent: 0, read_first: false };
const YCSB_F: Operation = Ycsb { write_percent: 50, read_first: true };

#[rustfmt::skip] // One row a line reads as the table that it becomes.
pub fn groups(suite: Suite, options: &Options) -> Vec<Group> {
    let (keys, time) = (options.keys.unwrap_or(1_000_000), options.seconds);
    let (map, tree) = (Setup::resident(Kind::Map, keys), Setup::resident(Kind::Tree, keys));
    let among = |columns, life, rows| Group { columns, life, limit_bytes: None, rows };
    let group = |setup, life, rows| among(Column::every_engine(setup), life, rows);
    let rate = |name, title, threads, operation| {
        let unit = match operation {
            Get(_) | GetMany(_) => "gets/s",
            Scan(_) => "scans/s",
            Put | PutMany(_) | Commit(_) | Insert => "puts/s",
            Ycsb { .. } => "ops/s",
        };
        Row::new(name, title, unit, Job::Run { operation, threads, time })
    };
    let get = || rate("get", "2 threads, random `get`", 2, Get(256));
    let put_many = || rate("put-many", "2 threads, durable `put_many` of 1,000", 2, PutMany(1000));
    let put_64 = || rate("put-64", "64 threads, one durable `put` each", 64, Put);
    let put_1 = || rate("put-1", "1 thread, one durable `put`", 1, Put);
    let load = |title, group, in_order| Row::new("load", title, "puts/s", Job::Load { group, in_order });
    let open = |name, title, kill_after, cold| Row::new(name, title, "ms", Action::Reopen { kill_after, cold });
    let open_clean_cold = || open("open-clean-cold", "cold open after a clean close", None, true);
    let open_killed_cold = || open("open-killed-cold", "cold open after `kill -9`", Some(time), true);
    let disk_closed = || Row::new("disk-closed", "disk after a clean close", "bytes a key", Action::ClosedSize);

    match suite {
        Suite::Setup => vec![],
        Suite::Transactions => transactions::groups(options),
        Suite::Point => vec![group(map, Life::Shared, vec![
            get().times(6.0),
            rate("get-many", "2 threads, random `get_many` of 256", 2, GetMany(256)),
            put_many().times(12.0),
            put_64().times(4.0),
            put_1().times(1.0),
        ])],
        Suite::Ordered => vec![
            group(tree, Life::Shared, vec![
                get().times(1.5),
                rate("scan-10", "2 threads, scans of 10", 2, Scan(10)).times_armdb(1.0),
                rate("scan-1000", "2 threads, scans of 1,000", 2, Scan(1000)).times_armdb(1.0),
                put_many().times(5.0),
            ]),
            group(Setup { kind: Kind::AtomicTree, ..tree }, Life::Shared, vec![
                rate("batch", "2 threads, atomic durable batches of 1,000", 2, Commit(1000)).times(6.0),
            ]),
        ],
        Suite::Batched => vec![group(Setup { batched: true, ..map }, Life::Shared, vec![
            rate("ycsb-b", "2 threads, batched YCSB B, zipfian", 2, YCSB_B).times(3.0),
            rate("ycsb-a", "2 threads, batched YCSB A, zipfian", 2, YCSB_A).times(3.0),
            rate("ycsb-f", "2 threads, batched YCSB F, zipfian", 2, YCSB_F).times(3.0),
            rate("batched-put", "1 thread, a loop of batched `put`", 1, Put).times(5.0),
        ])],
        Suite::LoadAndOpen => vec![group(map, Life::Fresh, vec![
            load("durable bulk load, groups of 100,000", 100_000, false).times(8.0),
            open("open-clean-warm", "warm open after a clean close", None, false).times_armdb(4.0),
            open("open-killed-warm", "warm open after `kill -9`", Some(time), false).times_armdb(4.0),
            open_clean_cold().times_armdb(4.0),
            open_killed_cold().times_armdb(4.0),
        ])],
        Suite::Footprint => vec![among(vec![Column::pinslot(SUBJECT, map)], Life::Fresh, vec![
            Row::new("empty-open", "creating and opening an empty store", "ms", Job::OpenTime).at_most(50.0),
            Row::new("empty-size", "an empty store on disk", "MiB a shard", Job::ShardSize).at_most(4.0),
            Row::new("memory", "resident set when loaded, less when empty", "bytes a key", Job::MemoryPerKey).at_most(72.0),
            Row::new("idle", "CPU of a process with an idle engine", "% of a core", Job::IdleCpu(time.max(Duration::from_secs(1)))).at_most(0.1),
        ])],
        Suite::Shards => {
            let column = |label, shards| Column::pinslot(label, Setup { shards: Some(shards), ..map });
            vec![among(vec![column("1 shard", 1), column("2 shards", 2)], Life::Shared, vec![get(), put_many()])]
        }
        Suite::SyncMethod => {
            let column = |label, dsync| Column::pinslot(label, Setup { dsync, ..map });
            vec![among(vec![column("Fdatasync", false), column("Dsync", true)], Life::Shared, vec![put_many(), put_64(), put_1()])]
        }
        Suite::RedbWorkload => {
            let phase = |name, title, unit, phase| Row::new(name, title, unit, Job::Phase(phase));
            vec![group(Setup::resident(Kind::WideTree, keys), Life::Fresh, vec![
                load("bulk load, in one durable go", keys as usize, false),
                phase("commits", "1,000 durable commits of one new key", "puts/s", Phase::SingleCommits),
                phase("batches", "100 atomic durable batches of 1,000 new keys", "puts/s", Phase::Batches),
                phase("get", "random gets", "gets/s", Phase::Gets),
                phase("scan-10", "random scans of 10", "scans/s", Phase::Scans),
                phase("remove", "durable removal of half the keys", "keys/s", Phase::Removals),
            ])]
        }
        Suite::Scale => {
            let column = |times| {
                let keys = times * keys;
                Column { once: times == 100, ..Column::pinslot(count(keys) + " keys", Setup { keys, ..map }) }
            };
            let written = |name| Row::new(name, "… written to disk", "bytes a byte of payload", Job::Amplification);
            let checkpoints = |name| Row::new(name, "… checkpoints meanwhile", "a shard", Job::Checkpoints);
            let per_key = |name| Row::new(name, "… the same", "ns a key", Job::OpenTimePerKey);
            vec![among([1, 10, 100].map(column).into(), Life::Fresh, vec![
                load("1 thread, durable load, groups of 10,000", 10_000, false),
                written("load-written"),
                checkpoints("load-checkpoints"),
                Row::new("memory", "resident set when loaded", "bytes a key", Job::ResidentPerKey),
                get(),
                Row::new("updates", "2 threads, sustained durable `put_many` of 1,000", "puts/s", Job::Sustain(time)),
                written("updates-written"),
                checkpoints("updates-checkpoints"),
                Row::new("disk-open", "disk while open, journal included", "bytes a key", Job::DiskPerKey),
                open_killed_cold(),
                per_key("open-killed-per-key"),
                Row::new("replayed", "… replayed from the journal", "records", Job::Replayed),
                disk_closed(),
                open_clean_cold(),
                per_key("open-clean-per-key"),
            ])]
        }
        // Loading in scattered order would take each B-tree minutes.
        Suite::ScalePeers => vec![group(Setup { keys: 10 * keys, ..map }, Life::Shared, vec![
            load("durable load in key order, groups of 100,000", 100_000, true),
            get(),
            put_many(),
            disk_closed(),
            open_clean_cold(),
            open_killed_cold(),
        ])],
        Suite::Large => {
            let budget_bytes = options.budget_mib * MIB;
            let bytes = |keys, value_bytes| {
                Setup { value_bytes, budget_bytes: Some(budget_bytes), ..Setup::resident(Kind::Bytes, keys) }
            };
            // Every engine has the same room above the budget, for an index and the process itself.
            let limited = |setup, life, rows| Group { limit_bytes: Some(budget_bytes * 3 / 2), ..group(setup, life, rows) };
            let space = |name| Row::new(name, "disk", "bytes a byte of payload", Job::Space).at_most(1.3);
            let large_keys = options.keys.unwrap_or(10 * budget_bytes / 1024);
            let (reads, writes) = (Probe::RandomReads { depth: 64 }, Probe::SequentialWrites { depth: 8 });
            let peak = Row::new("peak-memory", "peak resident set", "MiB", Job::PeakMemory);
            vec![
                limited(bytes(large_keys, 1024), Life::Shared, vec![
                    rate("cold-get", "64 threads, one cold `get` each", 64, Get(1)).times_fio(0.8, reads),
                    rate("cold-get-many", "1 thread, cold `get_many` of 64", 1, GetMany(64)).times_fio(0.8, reads),
                    rate("cold-get-deep", "1 thread, cold `get_many` of 4,096", 1, GetMany(4096)).times_fio(0.8, Probe::RandomReads { depth: 256 }),
                    rate("large-c", "64 threads, YCSB C, zipfian", 64, YCSB_C).times(1.0),
                    rate("large-b", "64 threads, durable YCSB B, zipfian", 64, YCSB_B).times(1.0),
                    rate("large-a", "64 threads, durable YCSB A, zipfian", 64, YCSB_A).times(1.0),
                    peak.target(Target::Ceiling),
                    space("space-1k"),
                ]),
                limited(bytes(0, 512 << 10), Life::Fresh, vec![
                    rate("blobs", "8 threads, durable `put` of new keys", 8, Insert).times_fio(0.7, writes),
                    space("space-blobs"),
                ]),
                group(bytes(options.keys.unwrap_or(10 * budget_bytes / 116), 100), Life::Shared, vec![space("space-100")]),
            ]
        }
        Suite::Latency => {
            let latency = Job::Latency { threads: 64, time: options.latency_seconds };
            vec![group(map, Life::Shared, vec![
                Row::new("latency", "64 threads, p99.9 of durable puts at half the peak rate", "ms", latency).times(1.0),
            ])]
        }
    }
}
