//! The six core workloads of YCSB, and their operations on a collection.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clap::ValueEnum;
use fastrand::Rng;
use pinslot::{Engine, FixedMap, FixedTree, Result};

use crate::keys::{Ranks, key_of};

const SCAN_LENGTH_MAX: usize = 100;

/// The first word counts read-modify-writes.
type Value = [u64; 4];

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Mix {
    /// 50% reads, 50% updates
    A,
    /// 95% reads, 5% updates
    B,
    /// Only reads
    C,
    /// 95% reads that favour the latest records, 5% inserts
    D,
    /// 95% scans of up to 100 records, 5% inserts
    E,
    /// 50% reads, 50% read-modify-writes
    F,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Read,
    Update,
    Insert,
    Scan,
    ReadModifyWrite,
}

impl Mix {
    pub fn draw(self, random: &mut Rng) -> Operation {
        use Operation::*;
        let (percent, usual, other) = match self {
            Self::A => (50, Read, Update),
            Self::B => (95, Read, Update),
            Self::C => (100, Read, Read),
            Self::D => (95, Read, Insert),
            Self::E => (95, Scan, Insert),
            Self::F => (50, Read, ReadModifyWrite),
        };
        if random.u8(..100) < percent { usual } else { other }
    }
}

/// Only scans need a tree.
enum Records {
    Map(FixedMap<u64, Value>),
    Tree(FixedTree<u64, Value>),
}

/// Maps and trees are different types with the same point operations.
macro_rules! on_either {
    ($records:expr, $($call:tt)*) => {
        match $records {
            Records::Map(map) => map.$($call)*,
            Records::Tree(tree) => tree.$($call)*,
        }
    };
}

pub struct Table {
    records: Records,
    ranks: Ranks,
    favours_latest: bool,
    /// Counts inserts in flight, so a read of the very latest record may find nothing yet.
    record_count: AtomicU64,
}

impl Table {
    pub fn load(engine: &Engine, mix: Mix, ranks: Ranks, count: u64) -> Result<Self> {
        let records = match mix {
            Mix::E => Records::Tree(engine.fixed_tree("ycsb")?),
            _ => Records::Map(engine.fixed_map("ycsb")?),
        };
        on_either!(&records, put_many((0..count).map(|record| (key_of(record), [record; 4]))))?;
        engine.flush()?;
        Ok(Self { records, ranks, favours_latest: mix == Mix::D, record_count: count.into() })
    }

    pub fn apply(&self, operation: Operation, random: &mut Rng) -> Result<()> {
        let key = key_of(match operation {
            Operation::Insert => self.record_count.fetch_add(1, Relaxed),
            _ if self.favours_latest => {
                self.record_count.load(Relaxed) - 1 - self.ranks.draw(random)
            }
            _ => self.ranks.draw(random),
        });
        match (operation, &self.records) {
            (Operation::Read, records) => {
                std::hint::black_box(on_either!(records, get(&key))?);
                Ok(())
            }
            (Operation::Update | Operation::Insert, records) => {
                on_either!(records, put(&key, &[random.u64(..); 4]))
            }
            (Operation::ReadModifyWrite, records) => {
                let bump =
                    |old: Option<&Value>| old.map(|&[n, b, c, d]| [n.wrapping_add(1), b, c, d]);
                on_either!(records, update(&key, bump)).map(drop)
            }
            (Operation::Scan, Records::Tree(tree)) => {
                let length = random.usize(1..=SCAN_LENGTH_MAX);
                tree.range(key..).take(length).try_for_each(|entry| entry.map(drop))
            }
            (Operation::Scan, Records::Map(_)) => unreachable!("the mix that scans loads a tree"),
        }
    }
}
