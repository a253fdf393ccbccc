//! Adds a field to a stored struct, safely through a crash at any point.
//!
//! The accounts are copied to a second collection, which then replaces the first in one step. Until
//! then the old ones are untouched, so a start that follows a crash just begins again.
//!
//!     cargo run --example migration

#[cfg(test)]
mod tests;

use pinslot::{CollectionOptions, Config, Engine, Error, FixedMap, Result, fields};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const ACCOUNTS: &str = "accounts";
const COPY: &str = "accounts-copy";
/// How many accounts are held at a time.
const CHUNK: usize = 4096;

/// What the last release stored, and called `Account`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct OldAccount {
    cents: i64,
    opened: u64,
}

#[derive(Debug, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Account {
    cents: i64,
    opened: u64,
    overdraft_cents: i64,
}

impl From<OldAccount> for Account {
    fn from(OldAccount { cents, opened }: OldAccount) -> Self {
        Self { cents, opened, overdraft_cents: 5000 }
    }
}

fn open_old(engine: &Engine) -> Result<FixedMap<u64, OldAccount>> {
    let options = CollectionOptions::default().fields(fields!(OldAccount { cents, opened }));
    engine.collection(ACCOUNTS, options.value_type("Account"))
}

fn open_new(engine: &Engine, name: &str) -> Result<FixedMap<u64, Account>> {
    let fields = fields!(Account { cents, opened, overdraft_cents });
    engine.collection(name, CollectionOptions::default().fields(fields))
}

/// Call this at every start, before anything else uses the accounts.
fn open_accounts(engine: &Engine) -> Result<FixedMap<u64, Account>> {
    match open_new(engine, ACCOUNTS) {
        Err(Error::WrongType { .. }) => migrate(engine),
        opened => opened,
    }
}

fn migrate(engine: &Engine) -> Result<FixedMap<u64, Account>> {
    let old = open_old(engine)?;
    // What a crash has left may be out of date, if the last release has run since.
    match engine.drop_collection(COPY) {
        Ok(()) | Err(Error::NoSuchCollection(_)) => {}
        Err(error) => return Err(error),
    }
    let new = open_new(engine, COPY)?;

    // A snapshot reads in the order of the files, which is far faster if they outgrow memory.
    let mut entries = engine.snapshot()?.iter(&old);
    loop {
        let chunk: Vec<_> = entries.by_ref().take(CHUNK).collect::<Result<_>>()?;
        if chunk.is_empty() {
            break;
        }
        new.put_many(chunk.into_iter().map(|(id, account)| (id, Account::from(account))))?;
    }
    engine.replace_collection(COPY, ACCOUNTS)?;
    Ok(new)
}

fn main() -> Result<()> {
    let engine = Engine::temporary(Config::default())?;
    open_old(&engine)?.put(&7, &OldAccount { cents: 250, opened: 2024 })?;

    for start in ["first", "second"] {
        println!("{start} start: {:?}", open_accounts(&engine)?.get(&7)?);
    }
    Ok(())
}
