//! RocksDB with a merge operator that adds. A change reads nothing, so it can check nothing.

use std::path::Path;

use anyhow::Result;
use rocksdb::{DB, IteratorMode, MergeOperands, WriteBatch, WriteOptions};

use crate::bank::{Account, Balance, Bank, Record, Transfer, decode};
use crate::engines::rocksdb::options;
use crate::setup::Setup;
use crate::store::Unsupported;

pub struct Merge {
    db: DB,
    synced: WriteOptions,
}

fn sum(_key: &[u8], old: Option<&[u8]>, amounts: &MergeOperands) -> Option<Vec<u8>> {
    let added: Balance = amounts.iter().map(Some).map(decode).sum();
    Some((decode(old) + added).to_le_bytes().into())
}

impl Bank for Merge {
    const CHECKS_OVERDRAFTS: bool = false;

    fn create(dir: &Path, setup: &Setup) -> Result<Self> {
        let (mut options, mut synced) = (options(setup)?, WriteOptions::default());
        options.set_merge_operator_associative("sum", sum);
        synced.set_sync(true);
        Ok(Self { db: DB::open(&options, dir)?, synced })
    }

    fn open_accounts(&self, accounts: u64, balance: Balance) -> Result<()> {
        let mut batch = WriteBatch::default();
        (0..accounts).for_each(|account| batch.put(account.to_be_bytes(), balance.to_le_bytes()));
        self.db.write_opt(batch, &self.synced)?;
        Ok(self.db.flush()?)
    }

    fn balance(&self, account: Account) -> Result<Balance> {
        Ok(decode(self.db.get_pinned(account.to_be_bytes())?.as_deref()))
    }

    fn set_balance(&self, account: Account, balance: Balance) -> Result<()> {
        Ok(self.db.put_opt(account.to_be_bytes(), balance.to_le_bytes(), &self.synced)?)
    }

    fn add(&self, account: Account, amount: Balance) -> Result<()> {
        Ok(self.db.merge_opt(account.to_be_bytes(), amount.to_le_bytes(), &self.synced)?)
    }

    fn transfer(&self, Transfer { from, to, amount }: Transfer) -> Result<bool> {
        let mut batch = WriteBatch::default();
        batch.merge(from.to_be_bytes(), (-amount).to_le_bytes());
        batch.merge(to.to_be_bytes(), amount.to_le_bytes());
        self.db.write_opt(batch, &self.synced)?;
        Ok(true)
    }

    fn put_records(&self, records: &[Record]) -> Result<()> {
        let mut batch = WriteBatch::default();
        records.iter().for_each(|record| batch.put(record.id, record.body));
        Ok(self.db.write_opt(batch, &self.synced)?)
    }

    fn transfer_many(&self, _: &[Record]) -> Result<usize> {
        Err(Unsupported("a merge cannot make a transfer depend on its id being new").into())
    }

    fn holds(&self, record: &Record) -> Result<bool> {
        Ok(self.db.get_pinned(record.id)?.as_deref() == Some(&record.body))
    }

    fn entries(&self) -> Result<u64> {
        self.db.iterator(IteratorMode::Start).map(|entry| Ok(entry.map(|_| 1)?)).sum()
    }
}
