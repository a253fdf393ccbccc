//! RocksDB's optimistic transactions, each run again until it commits.
//!
//! Its pessimistic ones are no faster here. With either kind, a key changes at most once a sync.

use std::path::Path;

use anyhow::Result;
use rocksdb::{
    ErrorKind, IteratorMode, OptimisticTransactionDB, OptimisticTransactionOptions,
    WriteBatchWithTransaction, WriteOptions,
};

use crate::bank::{Account, Balance, Bank, Record, Transfer, decode};
use crate::engines::rocksdb::options;
use crate::setup::Setup;

type Transaction<'a> = rocksdb::Transaction<'a, OptimisticTransactionDB>;

pub struct Transactions {
    db: OptimisticTransactionDB,
    synced: WriteOptions,
    defaults: OptimisticTransactionOptions,
}

impl Transactions {
    fn transact<T>(&self, change: impl Fn(&Transaction) -> Result<T>) -> Result<T> {
        loop {
            let transaction = self.db.transaction_opt(&self.synced, &self.defaults);
            let result = change(&transaction)?;
            match transaction.commit() {
                Err(error) if matches!(error.kind(), ErrorKind::Busy | ErrorKind::TryAgain) => {}
                outcome => return Ok(outcome.map(|()| result)?),
            }
        }
    }
}

fn read(tx: &Transaction, account: Account) -> Result<Balance> {
    Ok(decode(tx.get_pinned_for_update(account.to_be_bytes(), true)?.as_deref()))
}

fn transfer_in(tx: &Transaction, transfer: Transfer) -> Result<bool> {
    let balances = transfer.new_balances(|account| read(tx, account))?;
    for (account, balance) in balances.into_iter().flatten() {
        tx.put(account.to_be_bytes(), balance.to_le_bytes())?;
    }
    Ok(balances.is_some())
}

impl Bank for Transactions {
    fn create(dir: &Path, setup: &Setup) -> Result<Self> {
        let db = OptimisticTransactionDB::open(&options(setup)?, dir)?;
        let mut synced = WriteOptions::default();
        synced.set_sync(true);
        Ok(Self { db, synced, defaults: OptimisticTransactionOptions::default() })
    }

    fn open_accounts(&self, accounts: u64, balance: Balance) -> Result<()> {
        let mut batch = WriteBatchWithTransaction::<true>::default();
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
        self.transact(|tx| {
            let balance = read(tx, account)? + amount;
            Ok(tx.put(account.to_be_bytes(), balance.to_le_bytes())?)
        })
    }

    fn transfer(&self, transfer: Transfer) -> Result<bool> {
        self.transact(|tx| transfer_in(tx, transfer))
    }

    fn put_records(&self, records: &[Record]) -> Result<()> {
        let mut batch = WriteBatchWithTransaction::<true>::default();
        records.iter().for_each(|record| batch.put(record.id, record.body));
        Ok(self.db.write_opt(batch, &self.synced)?)
    }

    fn transfer_many(&self, records: &[Record]) -> Result<usize> {
        self.transact(|tx| {
            let mut accepted = 0;
            for Record { id, transfer, body } in records {
                if tx.get_pinned_for_update(id, true)?.is_none() && transfer_in(tx, *transfer)? {
                    tx.put(id, body)?;
                    accepted += 1;
                }
            }
            Ok(accepted)
        })
    }

    fn holds(&self, record: &Record) -> Result<bool> {
        Ok(self.db.get_pinned(record.id)?.as_deref() == Some(&record.body))
    }

    fn entries(&self) -> Result<u64> {
        self.db.iterator(IteratorMode::Start).map(|entry| Ok(entry.map(|_| 1)?)).sum()
    }
}
