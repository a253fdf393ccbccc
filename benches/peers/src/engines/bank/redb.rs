//! redb's write transactions, on tables with keys and values of fixed width.

use std::path::Path;

use anyhow::Result;
use redb::{
    Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, Table, TableDefinition,
    WriteTransaction,
};

use crate::bank::{Account, Balance, Bank, Record, RecordBody, RecordId, Transfer};
use crate::setup::Setup;

const ACCOUNTS: TableDefinition<Account, Balance> = TableDefinition::new("accounts");
const RECORDS: TableDefinition<&RecordId, &RecordBody> = TableDefinition::new("records");

pub struct Redb(Database);

impl Redb {
    fn write<T>(&self, change: impl FnOnce(&WriteTransaction) -> Result<T>) -> Result<T> {
        let transaction = self.0.begin_write()?;
        let result = change(&transaction)?;
        transaction.commit()?;
        Ok(result)
    }
}

fn read(accounts: &impl ReadableTable<Account, Balance>, account: Account) -> Result<Balance> {
    Ok(accounts.get(account)?.map_or(0, |guard| guard.value()))
}

fn transfer_in(accounts: &mut Table<Account, Balance>, transfer: Transfer) -> Result<bool> {
    let balances = transfer.new_balances(|account| read(accounts, account))?;
    for (account, balance) in balances.into_iter().flatten() {
        accounts.insert(account, balance)?;
    }
    Ok(balances.is_some())
}

impl Bank for Redb {
    fn create(dir: &Path, setup: &Setup) -> Result<Self> {
        let (path, cache_bytes) = (dir.join("bench.redb"), setup.cache_bytes(2) as usize);
        Ok(Self(Database::builder().set_cache_size(cache_bytes).create(path)?))
    }

    fn open_accounts(&self, accounts: u64, balance: Balance) -> Result<()> {
        self.write(|tx| {
            let mut table = tx.open_table(ACCOUNTS)?;
            (0..accounts).try_for_each(|account| Ok(table.insert(account, balance).map(drop)?))
        })
    }

    fn balance(&self, account: Account) -> Result<Balance> {
        read(&self.0.begin_read()?.open_table(ACCOUNTS)?, account)
    }

    fn set_balance(&self, account: Account, balance: Balance) -> Result<()> {
        self.write(|tx| Ok(tx.open_table(ACCOUNTS)?.insert(account, balance).map(drop)?))
    }

    fn add(&self, account: Account, amount: Balance) -> Result<()> {
        self.write(|tx| {
            let mut accounts = tx.open_table(ACCOUNTS)?;
            let balance = read(&accounts, account)? + amount;
            Ok(accounts.insert(account, balance).map(drop)?)
        })
    }

    fn transfer(&self, transfer: Transfer) -> Result<bool> {
        self.write(|tx| transfer_in(&mut tx.open_table(ACCOUNTS)?, transfer))
    }

    fn put_records(&self, records: &[Record]) -> Result<()> {
        self.write(|tx| {
            let mut stored = tx.open_table(RECORDS)?;
            for record in records {
                stored.insert(&record.id, &record.body)?;
            }
            Ok(())
        })
    }

    fn transfer_many(&self, records: &[Record]) -> Result<usize> {
        self.write(|tx| {
            let (mut accounts, mut stored) = (tx.open_table(ACCOUNTS)?, tx.open_table(RECORDS)?);
            let mut accepted = 0;
            for Record { id, transfer, body } in records {
                if stored.get(id)?.is_none() && transfer_in(&mut accounts, *transfer)? {
                    stored.insert(id, body)?;
                    accepted += 1;
                }
            }
            Ok(accepted)
        })
    }

    fn holds(&self, record: &Record) -> Result<bool> {
        let stored = self.0.begin_read()?.open_table(RECORDS)?;
        Ok(stored.get(&record.id)?.is_some_and(|body| *body.value() == record.body))
    }

    fn entries(&self) -> Result<u64> {
        let tx = self.0.begin_read()?;
        Ok(tx.open_table(ACCOUNTS)?.len()? + tx.open_table(RECORDS)?.len()?)
    }
}
