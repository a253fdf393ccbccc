//! pinslot through `update` and its transactions, with its default configuration.

use std::path::Path;

use anyhow::Result;
use pinslot::{Config, Engine, FixedMap, Transaction};

use crate::bank::{Account, Balance, Bank, Record, RecordBody, RecordId, Transfer};
use crate::engines::pinslot::counters;
use crate::setup::Setup;
use crate::store::Counters;

pub struct Pinslot {
    accounts: FixedMap<Account, Balance>,
    records: FixedMap<RecordId, RecordBody>,
    engine: Engine,
}

impl Pinslot {
    #[inline]
    fn transfer_in(&self, tx: &mut Transaction, transfer: Transfer) -> pinslot::Result<bool> {
        let read = |account| tx.get(&self.accounts, &account).map(Option::unwrap_or_default);
        let Some(balances) = transfer.new_balances(read)? else { return Ok(false) };
        for (account, balance) in balances {
            tx.put(&self.accounts, &account, &balance)?;
        }
        Ok(true)
    }
}

impl Bank for Pinslot {
    fn create(dir: &Path, _: &Setup) -> Result<Self> {
        let engine = Engine::open(dir, Config::default())?;
        let (accounts, records) = (engine.fixed_map("accounts")?, engine.fixed_map("records")?);
        Ok(Self { accounts, records, engine })
    }

    fn open_accounts(&self, accounts: u64, balance: Balance) -> Result<()> {
        Ok(self.accounts.put_many((0..accounts).map(|account| (account, balance)))?)
    }

    fn balance(&self, account: Account) -> Result<Balance> {
        Ok(self.accounts.get(&account)?.unwrap_or(0))
    }

    fn set_balance(&self, account: Account, balance: Balance) -> Result<()> {
        Ok(self.accounts.put(&account, &balance)?)
    }

    fn add(&self, account: Account, amount: Balance) -> Result<()> {
        self.accounts.update(&account, |old| Some(old.unwrap_or(&0) + amount))?;
        Ok(())
    }

    fn transfer(&self, transfer: Transfer) -> Result<bool> {
        Ok(self.engine.transact(|tx| self.transfer_in(tx, transfer))?)
    }

    async fn transfer_async(&self, transfer: Transfer) -> Result<bool> {
        Ok(self.engine.transact_async(|tx| self.transfer_in(tx, transfer)).await?)
    }

    fn put_records(&self, records: &[Record]) -> Result<()> {
        Ok(self.records.put_many(records.iter().map(|record| (&record.id, &record.body)))?)
    }

    fn transfer_many(&self, records: &[Record]) -> Result<usize> {
        let results = self.engine.transact_many(records, |tx, record| -> pinslot::Result<bool> {
            if tx.contains(&self.records, &record.id)? || !self.transfer_in(tx, record.transfer)? {
                return Ok(false);
            }
            tx.put(&self.records, &record.id, &record.body)?;
            Ok(true)
        });
        results.into_iter().map(|accepted| Ok(usize::from(accepted?))).sum()
    }

    fn holds(&self, record: &Record) -> Result<bool> {
        Ok(self.records.get(&record.id)? == Some(record.body))
    }

    fn entries(&self) -> Result<u64> {
        Ok((self.accounts.len() + self.records.len()) as u64)
    }

    fn work(&self) -> Option<Counters> {
        Some(counters(&self.engine))
    }
}
