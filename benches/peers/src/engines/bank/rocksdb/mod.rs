//! RocksDB in two ways. In both, accounts and records share one column family.

mod merge;
mod transactions;

use anyhow::Result;

use crate::worker::{Assignment, bank::serve};

pub fn serve_chosen(assignment: &Assignment) -> Result<()> {
    match assignment.setup.merge {
        true => serve::<merge::Merge>(assignment),
        false => serve::<transactions::Transactions>(assignment),
    }
}
