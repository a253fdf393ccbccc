//! Transfers between accounts on all shards.
//!
//! Accounts start at zero. Each batch also counts itself in another collection, so the counts fix
//! every balance, in whatever order the tellers got their turns.

use pinslot::{Batch, Engine, Error, FixedMap, FixedTree, Result};

use super::{LANES, Outcome, Progress, TELLERS, dice};

const ACCOUNTS: u8 = 32;

pub struct Bank {
    engine: Engine,
    balances: FixedMap<u8, i64>,
    /// How many transfers each teller has made.
    counts: FixedTree<u8, u64>,
}

/// Two different accounts, and what is added to each.
fn transfer(teller: u8, step: u64) -> [(u8, i64); 2] {
    let mut dice = dice(LANES + teller, step);
    let (from, amount) = (dice.u8(..ACCOUNTS), dice.i64(1..1_000_000));
    [(from, -amount), ((from + dice.u8(1..ACCOUNTS)) % ACCOUNTS, amount)]
}

impl Bank {
    pub fn open(engine: &Engine) -> Result<Self> {
        let (balances, counts) = (engine.fixed_map("balances")?, engine.fixed_tree("counts")?);
        Ok(Self { engine: engine.clone(), balances, counts })
    }

    pub fn take_step(&self, teller: u8, step: u64) -> Result<()> {
        loop {
            let mut batch = Batch::new();
            batch.put(&self.counts, &teller, &(step + 1));
            for (account, change) in transfer(teller, step) {
                let balance = self.balances.get(&account)?;
                batch.require(&self.balances, &account, balance.as_ref());
                batch.put(&self.balances, &account, &(balance.unwrap_or(0) + change));
            }
            match self.engine.commit(batch) {
                Err(Error::ConditionFailed { .. }) => continue,
                outcome => return outcome,
            }
        }
    }

    pub fn audit(&self) -> Outcome<Vec<Progress>> {
        let balances = self.balances.get_many(0..ACCOUNTS)?;
        let balances: Vec<_> = balances.into_iter().map(Option::unwrap_or_default).collect();
        let total: i128 = balances.iter().copied().map(i128::from).sum();
        if total != 0 {
            return Err(format!("a transfer is torn: the accounts add up to {total}").into());
        }

        let (mut expected, mut progress) = (vec![0; ACCOUNTS.into()], Vec::new());
        for teller in 0..TELLERS {
            let count = self.counts.get(&teller)?.unwrap_or(0);
            for (account, change) in (0..count).flat_map(|step| transfer(teller, step)) {
                expected[usize::from(account)] += change;
            }
            progress.push(Progress { least: count, most: count });
        }
        if balances != expected {
            return Err("the balances are not those that the counted transfers leave".into());
        }
        Ok(progress)
    }
}
