//! Transactions. `model` and `serializability` have them too, among all the other operations.

mod alone;
mod contended;
mod many;
mod unruly;

use pinslot::{Engine, Error, FixedMap, Transaction};

type Accounts = FixedMap<u64, u64>;

/// An application's own error type.
#[derive(Debug)]
enum Refused {
    Funds,
    Store(Error),
}

impl From<Error> for Refused {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

/// A map in which each of the first `count` keys holds `balance`.
fn accounts(engine: &Engine, count: u64, balance: u64) -> Accounts {
    let accounts = engine.fixed_map("accounts").unwrap();
    accounts.put_many((0..count).map(|account| (account, balance))).unwrap();
    accounts
}

/// Returns what is left in `from`.
fn transfer(
    tx: &mut Transaction,
    accounts: &Accounts,
    (from, to, amount): (u64, u64, u64),
) -> Result<u64, Refused> {
    let left = tx.get(accounts, &from)?.unwrap_or(0).checked_sub(amount).ok_or(Refused::Funds)?;
    tx.put(accounts, &from, &left)?;
    tx.put(accounts, &to, &(tx.get(accounts, &to)?.unwrap_or(0) + amount))?;
    Ok(left)
}

/// Adds one to a key, and returns the sum.
fn increment(tx: &mut Transaction, accounts: &Accounts, key: u64) -> pinslot::Result<u64> {
    let count = tx.get(accounts, &key)?.unwrap_or(0) + 1;
    tx.put(accounts, &key, &count).map(|()| count)
}
