//! What a bank must hold, and the checks of it that follow each turn, off the clock.
//!
//! No transfer is refused and additions commute, so each balance is known exactly, in whatever order
//! the calls took effect. Comparing them all shows that the total is kept, that the counter rose by
//! the number of calls and that nothing is overdrawn, and it also catches a call that did nothing.

use anyhow::{Result, ensure};

use super::changes::{HOT_ACCOUNT, OPENING_BALANCE};
use crate::bank::{Balance, Bank, Record, Transfer};

pub struct Expected {
    /// By account.
    pub balances: Vec<Balance>,
    pub records: u64,
}

impl Expected {
    pub fn new(accounts: u64) -> Self {
        Self { balances: vec![OPENING_BALANCE; accounts as usize], records: 0 }
    }

    pub fn apply(&mut self, Transfer { from, to, amount }: Transfer) {
        self.balances[from as usize] -= amount;
        self.balances[to as usize] += amount;
    }

    /// Also asks for an overdraft, since the timed transfers never show that the bank refuses one.
    pub fn check_balances<B: Bank>(&self, bank: &B) -> Result<()> {
        if B::CHECKS_OVERDRAFTS {
            let amount = bank.balance(HOT_ACCOUNT)? + 1;
            let overdraft = Transfer { from: HOT_ACCOUNT, to: HOT_ACCOUNT + 1, amount };
            ensure!(!bank.transfer(overdraft)?, "an overdraft was accepted");
        }
        for (account, &expected) in (0..).zip(&self.balances) {
            let held = bank.balance(account)?;
            ensure!(held == expected, "account {account} holds {held}, not {expected}");
        }
        Ok(())
    }

    pub fn add_record(&mut self, bank: &impl Bank, record: &Record) -> Result<()> {
        ensure!(bank.holds(record)?, "record {} is missing or wrong", self.records);
        self.records += 1;
        Ok(())
    }

    pub fn check_record_count(&self, bank: &impl Bank) -> Result<()> {
        let (held, expected) = (bank.entries()?, self.balances.len() as u64 + self.records);
        ensure!(held == expected, "there are {held} accounts and records, not {expected}");
        Ok(())
    }
}
