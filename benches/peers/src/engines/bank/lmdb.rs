//! LMDB's write transactions. Accounts and records share one database.

use std::path::Path;

use anyhow::Result;
use heed::{RoTxn, RwTxn};

use crate::bank::{Account, Balance, Bank, Record, Transfer, decode};
use crate::engines::lmdb::Lmdb;
use crate::setup::Setup;
use crate::store::Store;

impl Lmdb {
    fn write<T>(&self, change: impl FnOnce(&mut RwTxn) -> Result<T>) -> Result<T> {
        let mut transaction = self.env.write_txn()?;
        let result = change(&mut transaction)?;
        transaction.commit()?;
        Ok(result)
    }

    fn read(&self, tx: &RoTxn, account: Account) -> Result<Balance> {
        Ok(decode(self.db.get(tx, &account.to_be_bytes())?))
    }

    fn set(&self, tx: &mut RwTxn, account: Account, balance: Balance) -> Result<()> {
        Ok(self.db.put(tx, &account.to_be_bytes(), &balance.to_le_bytes())?)
    }

    fn transfer_in(&self, tx: &mut RwTxn, transfer: Transfer) -> Result<bool> {
        let balances = transfer.new_balances(|account| self.read(tx, account))?;
        for (account, balance) in balances.into_iter().flatten() {
            self.set(tx, account, balance)?;
        }
        Ok(balances.is_some())
    }
}

impl Bank for Lmdb {
    fn create(dir: &Path, setup: &Setup) -> Result<Self> {
        Self::open(dir, setup)
    }

    fn open_accounts(&self, accounts: u64, balance: Balance) -> Result<()> {
        self.write(|tx| (0..accounts).try_for_each(|account| self.set(tx, account, balance)))
    }

    fn balance(&self, account: Account) -> Result<Balance> {
        let tx = self.env.read_txn()?;
        self.read(&tx, account)
    }

    fn set_balance(&self, account: Account, balance: Balance) -> Result<()> {
        self.write(|tx| self.set(tx, account, balance))
    }

    fn add(&self, account: Account, amount: Balance) -> Result<()> {
        self.write(|tx| {
            let balance = self.read(tx, account)? + amount;
            self.set(tx, account, balance)
        })
    }

    fn transfer(&self, transfer: Transfer) -> Result<bool> {
        self.write(|tx| self.transfer_in(tx, transfer))
    }

    fn put_records(&self, records: &[Record]) -> Result<()> {
        self.write(|tx| {
            records.iter().try_for_each(|record| Ok(self.db.put(tx, &record.id, &record.body)?))
        })
    }

    fn transfer_many(&self, records: &[Record]) -> Result<usize> {
        self.write(|tx| {
            let mut accepted = 0;
            for Record { id, transfer, body } in records {
                if self.db.get(tx, id)?.is_none() && self.transfer_in(tx, *transfer)? {
                    self.db.put(tx, id, body)?;
                    accepted += 1;
                }
            }
            Ok(accepted)
        })
    }

    fn holds(&self, record: &Record) -> Result<bool> {
        let tx = self.env.read_txn()?;
        Ok(self.db.get(&tx, &record.id)? == Some(&record.body))
    }

    fn entries(&self) -> Result<u64> {
        let tx = self.env.read_txn()?;
        Ok(self.db.len(&tx)?)
    }
}
