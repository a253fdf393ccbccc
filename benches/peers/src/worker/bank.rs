//! The worker of the transactions suite, which holds a [`Bank`] in place of a store.

use std::io;

use anyhow::{Result, bail};

use super::{Assignment, Job, Sample, answer};
use crate::bank::Bank;
use crate::system;
use crate::transactions::{BankBench, Call, Turn};

pub fn serve<B: Bank>(assignment: &Assignment) -> Result<()> {
    let bank = match B::create(&assignment.dir, &assignment.setup) {
        Ok(bank) => bank,
        Err(error) => return answer(Err(error.context("cannot open the store"))),
    };
    answer(Ok(Sample::default()))?;
    let mut bench = BankBench::new(&bank, assignment.setup.keys);
    for line in io::stdin().lines() {
        answer(measure(&bank, &mut bench, serde_json::from_str(&line?)?))?;
    }
    Ok(())
}

fn measure<B: Bank>(bank: &B, bench: &mut BankBench<B>, job: Job) -> Result<Sample> {
    let mut sample = Sample::default();
    match job {
        Job::Load { .. } => {
            bench.load()?;
            system::wait_until_quiet();
        }
        Job::Bank(turn) => {
            let before = bank.work();
            let measured = bench.run(turn)?;
            sample.value = measured.rate;
            sample.tail_ms = measured.tail.map(|tail| tail.as_secs_f64() * 1e3);
            if !B::CHECKS_OVERDRAFTS && matches!(turn, Turn::Calls { call: Call::Transfer(_), .. })
            {
                sample.caveat = "no check for an overdraft".into();
            }
            if let Some(work) = bank.work().zip(before).map(|(after, before)| after.since(before)) {
                let (writes, checkpoints) = (work.writes / work.syncs.max(1), work.checkpoints);
                sample.remark = format!("{writes} writes a sync, {checkpoints} checkpoints");
            }
        }
        _ => bail!("a bank has no such job"),
    }
    Ok(sample)
}
