//! armdb's `ZeroMap`: `update` and a flush for one key, and a durable transaction for two.
//!
//! Its transactions are atomic but buffer their writes and have no reads, so the accounts are
//! locked around each.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use armdb::armour::Db;
use armdb::durability::Fixed;
use armdb::{CollectionMeta, NoHook, TtlHook, ZeroMap};
use armour_core::GetType;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::key_locks::lock;
use crate::bank::{Account, Balance, Bank, Transfer};
use crate::engines::armdb::fixed_config;
use crate::setup::Setup;

#[derive(Clone, Copy, GetType, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Funds {
    balance: i64,
}

impl CollectionMeta for Funds {
    type SelfId = [u8; 8];
    const NAME: &'static str = "accounts";
}

type Accounts = ZeroMap<[u8; 8], { size_of::<Funds>() }, Funds, TtlHook<Funds, NoHook>, Fixed>;

pub struct Armdb {
    accounts: Arc<Accounts>,
    db: Db,
}

impl Bank for Armdb {
    fn create(dir: &Path, setup: &Setup) -> Result<Self> {
        let db = Db::open(dir)?;
        Ok(Self { accounts: db.open_zero_map_fixed(fixed_config(setup), NoHook, &[])?, db })
    }

    fn open_accounts(&self, accounts: u64, balance: Balance) -> Result<()> {
        for account in 0..accounts {
            self.accounts.put(&account.to_be_bytes(), &Funds { balance })?;
        }
        Ok(self.accounts.flush()?)
    }

    fn balance(&self, account: Account) -> Result<Balance> {
        Ok(self.accounts.get(&account.to_be_bytes()).map_or(0, |funds| funds.balance))
    }

    fn set_balance(&self, account: Account, balance: Balance) -> Result<()> {
        self.accounts.put(&account.to_be_bytes(), &Funds { balance })?;
        Ok(self.accounts.flush()?)
    }

    fn add(&self, account: Account, amount: Balance) -> Result<()> {
        let add = |old: &Funds| Funds { balance: old.balance + amount };
        self.accounts.update(&account.to_be_bytes(), add)?;
        Ok(self.accounts.flush()?)
    }

    fn transfer(&self, transfer: Transfer) -> Result<bool> {
        let _held = lock([transfer.from, transfer.to]);
        let read = |account| self.balance(account);
        let Some(balances) = transfer.new_balances(read)? else { return Ok(false) };
        let mut transaction = self.db.tx();
        for (account, balance) in balances {
            let key = account.to_be_bytes();
            transaction = transaction.put(&self.accounts, &key, &Funds { balance })?;
        }
        transaction.durable().commit()?;
        Ok(true)
    }
}
