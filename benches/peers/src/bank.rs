//! What the transactions suite needs of an engine: accounts with balances, and records of transfers.

use std::path::Path;

use anyhow::Result;

use crate::setup::Setup;
use crate::store::{Counters, Unsupported};

pub type Account = u64;
/// Signed, so that an overdraft shows as one.
pub type Balance = i64;
pub type RecordId = [u8; 16];
pub type RecordBody = [u8; 128];

const NO_RECORDS: Unsupported =
    Unsupported("the harness has no adapter for the rows of records on this engine");

/// A request to move money between two different accounts.
#[derive(Clone, Copy, Default)]
pub struct Transfer {
    pub from: Account,
    pub to: Account,
    pub amount: Balance,
}

impl Transfer {
    /// Reads both balances and gives the new ones, or `None` if the sender would be overdrawn.
    ///
    /// The higher account is read first, so that engines whose reads take locks cannot deadlock.
    #[inline]
    pub fn new_balances<E>(
        self,
        mut read: impl FnMut(Account) -> Result<Balance, E>,
    ) -> Result<Option<[(Account, Balance); 2]>, E> {
        let Self { from, to, amount } = self;
        let (higher, lower) = (read(from.max(to))?, read(from.min(to))?);
        let (sender, receiver) = if from > to { (higher, lower) } else { (lower, higher) };
        Ok((sender >= amount).then_some([(from, sender - amount), (to, receiver + amount)]))
    }
}

/// A transfer with an id, and what is stored under the id once the transfer is accepted.
#[derive(Clone, Copy)]
pub struct Record {
    pub id: RecordId,
    pub transfer: Transfer,
    pub body: RecordBody,
}

impl Record {
    /// Ids rise with `serial`, and sort after every account's key in a table that holds both.
    #[inline]
    pub fn new(serial: u64, transfer: Transfer) -> Self {
        let words = [serial, transfer.from, transfer.to, transfer.amount as u64];
        let mut body = [0; size_of::<RecordBody>()];
        for (chunk, word) in body.as_chunks_mut().0.iter_mut().zip(words.into_iter().cycle()) {
            *chunk = word.to_le_bytes();
        }
        Self { id: (1 << 127 | u128::from(serial)).to_be_bytes(), transfer, body }
    }
}

/// The balance in a value of an engine that stores bytes. The audit catches a missing or cut one.
#[inline]
pub fn decode(value: Option<&[u8]>) -> Balance {
    value.and_then(|value| value.try_into().ok()).map_or(0, Balance::from_le_bytes)
}

/// One open store. Every change is durable when its call returns.
pub trait Bank: Sized + Sync {
    /// Whether a transfer that would overdraw its sender is refused.
    const CHECKS_OVERDRAFTS: bool = true;

    fn create(dir: &Path, setup: &Setup) -> Result<Self>;

    /// Gives `balance` to each account below `accounts`, and lets the store settle.
    fn open_accounts(&self, accounts: u64, balance: Balance) -> Result<()>;

    /// Zero if there is no such account.
    fn balance(&self, account: Account) -> Result<Balance>;

    /// A plain put, which reads nothing.
    fn set_balance(&self, account: Account, balance: Balance) -> Result<()>;

    /// Adds to a balance, in isolation.
    fn add(&self, account: Account, amount: Balance) -> Result<()>;

    /// Makes the transfer atomically and in isolation, and says whether it was accepted.
    fn transfer(&self, transfer: Transfer) -> Result<bool>;

    async fn transfer_async(&self, _transfer: Transfer) -> Result<bool> {
        Err(Unsupported("no call that returns a future").into())
    }

    /// Stores the records with one wait, and neither checks their ids nor moves money.
    fn put_records(&self, _records: &[Record]) -> Result<()> {
        Err(NO_RECORDS.into())
    }

    /// For each record in turn whose id is new and whose sender has the money, makes the transfer
    /// and stores the record. It waits once, and says how many it accepted.
    fn transfer_many(&self, _records: &[Record]) -> Result<usize> {
        Err(NO_RECORDS.into())
    }

    /// Whether the record's id holds its body.
    fn holds(&self, _record: &Record) -> Result<bool> {
        Err(NO_RECORDS.into())
    }

    /// How many accounts and records it holds in all.
    fn entries(&self) -> Result<u64> {
        Err(NO_RECORDS.into())
    }

    fn work(&self) -> Option<Counters> {
        None
    }
}
