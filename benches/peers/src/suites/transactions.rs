//! The rows of the transactions suite.

use crate::bank::Balance;
use crate::engines::SUBJECT;
use crate::options::Options;
use crate::plan::Target::{Relative, Times, TimesBestExcept};
use crate::plan::{Column, Group, Life, Reference, Row};
use crate::setup::{Kind, Setup};
use crate::transactions::{Call, Spread, Turn};
use crate::worker::Job;

const MERGE: &str = "RocksDB merge";

const PUT: Reference = Reference { row: "plain-put", column: SUBJECT, title: "own put" };
const PUT_TAIL: Reference = Reference { row: "plain-put-tail", ..PUT };
const MERGE_TO_ONE: Reference =
    Reference { row: "to-one", column: MERGE, title: "the merge from 64 threads" };
const RECORDS: Reference = Reference { row: "records", column: SUBJECT, title: "own `put_many`" };

/// A turn of records has this many groups for each second that other turns last.
const GROUPS_PER_SECOND: f64 = 50.0;

/// Every engine, with RocksDB twice.
fn columns(accounts: u64) -> Vec<Column> {
    let map = Setup::resident(Kind::Map, accounts);
    let setup = Setup { bank: true, value_bytes: size_of::<Balance>(), ..map };
    let mut columns = Vec::new();
    for mut column in Column::every_engine(setup) {
        if column.engine == "rocksdb" {
            let setup = Setup { merge: true, ..setup };
            columns.push(Column { label: MERGE.into(), setup, ..column });
            column.label += " transactions";
        }
        columns.push(column);
    }
    columns
}

#[rustfmt::skip] // One row a line reads as the table that it becomes.
pub fn groups(options: &Options) -> Vec<Group> {
    let (accounts, time) = (options.keys.unwrap_or(100_000), options.seconds);
    let group = |accounts, rows| Group { columns: columns(accounts), life: Life::Shared, limit_bytes: None, rows };
    let row = |name, title, turn| Row::new(name, title, "ops/s", Job::Bank(turn));
    let calls = |name, title, call| row(name, title, Turn::Calls { call, threads: 64, time });
    let changes = |name, tail, title, call| calls(name, title, call).with_tail(tail, Some(Relative(2.0, PUT_TAIL)));
    let futures = Turn::Futures { threads: 2, in_flight: 500, time };
    let groups = (time.as_secs_f64() * GROUPS_PER_SECOND).ceil() as usize;
    let records = |transfers| Turn::Records { groups, group_size: 8000, transfers };

    vec![
        group(accounts, vec![
            calls(PUT.row, "64 threads, one plain durable `put` each", Call::Put).with_tail(PUT_TAIL.row, None),
            changes("counter", "counter-tail", "64 threads, `update` of one key", Call::Add)
                .target(Times(1.5, MERGE)).target(Relative(0.8, PUT)),
            changes(MERGE_TO_ONE.row, "to-one-tail", "64 threads, transfers, all to one account", Call::Transfer(Spread::ToOne))
                .target(Times(1.5, MERGE)).target(TimesBestExcept(10.0, MERGE)),
            changes("zipfian", "zipfian-tail", "64 threads, transfers, zipfian", Call::Transfer(Spread::Zipfian))
                .target(Times(1.5, MERGE)),
            changes("uniform", "uniform-tail", "64 threads, transfers, uniform", Call::Transfer(Spread::Uniform))
                .times(2.0),
            row("futures", "2 threads, 1,000 transfers in flight, all to one account", futures)
                .target(Relative(5.0, MERGE_TO_ONE)),
        ]),
        // Each of these two rows has stores of its own, so that both meet as many records.
        group(accounts / 10, vec![
            row(RECORDS.row, "1 thread, `put_many` of 8,000 new records of 128 bytes", records(false)),
        ]),
        group(accounts / 10, vec![
            row("transact-many", "1 thread, `transact_many` of 8,000 transfers with such records", records(true))
                .target(Relative(0.6, RECORDS)),
        ]),
    ]
}
