//! Transfers between accounts, from many threads, with an auditor that watches the total.
//!
//! A transfer is a batch: it states the balances that it was worked out from, and writes both new
//! ones or neither. So the total is the same in every snapshot, and after any crash.
//!
//! Run it with `cargo run --release --example transfers`.

use std::thread;

use pinslot::{Batch, Config, Engine, Error, FixedMap, Result};

const ACCOUNTS: u32 = 100;
const OPENING_BALANCE: u64 = 1000;
const TELLERS: usize = 16;
const TRANSFERS_EACH: usize = 250;

type Accounts = FixedMap<u32, u64>;

/// Moves `amount` durably between two different accounts, or says that the funds are lacking.
fn transfer(engine: &Engine, accounts: &Accounts, from: u32, to: u32, amount: u64) -> Result<bool> {
    loop {
        let (source, target) = (accounts.get(&from)?, accounts.get(&to)?);
        let Some(left) = source.unwrap_or(0).checked_sub(amount) else {
            return Ok(false);
        };
        let mut batch = Batch::new();
        batch.require(accounts, &from, source.as_ref()).put(accounts, &from, &left);
        batch.require(accounts, &to, target.as_ref());
        batch.put(accounts, &to, &(target.unwrap_or(0) + amount));
        match engine.commit(batch) {
            // Another transfer got in first, and nothing was changed.
            Err(Error::ConditionFailed { .. }) => continue,
            outcome => return outcome.map(|()| true),
        }
    }
}

/// Tries random transfers, and counts those that went through.
fn teller(engine: &Engine, accounts: &Accounts) -> Result<usize> {
    let mut made = 0;
    for _ in 0..TRANSFERS_EACH {
        let from = fastrand::u32(..ACCOUNTS);
        let to = (from + fastrand::u32(1..ACCOUNTS)) % ACCOUNTS;
        made += usize::from(transfer(engine, accounts, from, to, fastrand::u64(1..500))?);
    }
    Ok(made)
}

/// A scan of the live map could count money twice as it moves. A scan of a snapshot cannot.
fn audit(engine: &Engine, accounts: &Accounts) -> Result<u64> {
    let balances = engine.snapshot()?.iter(accounts).map(|entry| entry.map(|(_, balance)| balance));
    let total = balances.sum::<Result<u64>>()?;
    assert_eq!(total, u64::from(ACCOUNTS) * OPENING_BALANCE, "money was made or lost");
    Ok(total)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let engine = Engine::open(&directory, Config::default())?;
    let accounts: Accounts = engine.fixed_map("accounts")?;
    accounts.put_many((0..ACCOUNTS).map(|account| (account, OPENING_BALANCE)))?;

    thread::scope(|scope| -> Result<()> {
        let tellers = [(); TELLERS].map(|()| scope.spawn(|| teller(&engine, &accounts)));
        let mut audits = 0;
        while !tellers.iter().all(|teller| teller.is_finished()) {
            audit(&engine, &accounts)?;
            audits += 1;
        }
        let made = tellers.into_iter().map(|teller| teller.join().expect("a teller panicked"));
        println!(
            "{} transfers; the total held in {audits} snapshots",
            made.sum::<Result<usize>>()?
        );
        Ok(())
    })?;
    engine.close()?;

    let engine = Engine::open(&directory, Config::default())?;
    println!("after reopening, the total is {}", audit(&engine, &engine.fixed_map("accounts")?)?);
    Ok(engine.close()?)
}
