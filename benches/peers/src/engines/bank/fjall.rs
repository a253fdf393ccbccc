//! fjall with key locks around a batch, and a sync once they are released.
//!
//! Its journal is written in order, so that sync also covers whatever the caller read. Its own
//! transactions commit under one lock, which they hold during the sync.

use std::path::Path;

use anyhow::Result;

use super::key_locks::lock;
use crate::bank::{Account, Balance, Bank, Transfer, decode};
use crate::engines::fjall::Fjall;
use crate::setup::Setup;
use crate::store::Store;

impl Fjall {
    /// Writes the balances atomically, without a sync.
    fn write(&self, balances: impl IntoIterator<Item = (Account, Balance)>) -> Result<()> {
        let mut batch = self.db.batch();
        for (account, balance) in balances {
            batch.insert(&self.keyspace, account.to_be_bytes(), balance.to_le_bytes());
        }
        Ok(batch.durability(None).commit()?)
    }
}

impl Bank for Fjall {
    fn create(dir: &Path, setup: &Setup) -> Result<Self> {
        Self::open(dir, setup)
    }

    fn open_accounts(&self, accounts: u64, balance: Balance) -> Result<()> {
        self.write((0..accounts).map(|account| (account, balance)))?;
        self.sync()?;
        self.settle()
    }

    fn balance(&self, account: Account) -> Result<Balance> {
        Ok(decode(self.keyspace.get(account.to_be_bytes())?.as_deref()))
    }

    fn set_balance(&self, account: Account, balance: Balance) -> Result<()> {
        self.write([(account, balance)])?;
        self.sync()
    }

    fn add(&self, account: Account, amount: Balance) -> Result<()> {
        let held = lock([account; 2]);
        self.write([(account, self.balance(account)? + amount)])?;
        drop(held);
        self.sync()
    }

    fn transfer(&self, transfer: Transfer) -> Result<bool> {
        let held = lock([transfer.from, transfer.to]);
        let balances = transfer.new_balances(|account| self.balance(account))?;
        self.write(balances.into_iter().flatten())?;
        drop(held);
        self.sync()?;
        Ok(balances.is_some())
    }
}
