//! A first store: a transaction that refuses an overdraft, a range scan, and reopening.
//!
//!     cargo run --example quick_start

use std::error::Error;

use pinslot::{Config, Engine, FixedMap, FixedTree};

fn main() -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir()?;
    let engine = Engine::open(&directory, Config::default())?;
    let balances: FixedMap<u64, u64> = engine.fixed_map("balances")?;
    let transfers: FixedTree<u64, u64> = engine.fixed_tree("transfers")?;

    // A write is on disk when it returns.
    balances.put(&7, &100)?;

    // So is a transaction. It is all or nothing, across collections and through any crash, and an
    // `Err` changes nothing. Its closure runs again if another write gets in between.
    let transfer = |number: u64, from: u64, to: u64, amount: u64| {
        engine.transact(|tx| -> Result<u64, Box<dyn Error>> {
            let held = tx.get(&balances, &from)?.unwrap_or(0);
            let left = held.checked_sub(amount).ok_or("not enough funds")?;
            tx.put(&balances, &from, &left)?;
            let target = tx.get(&balances, &to)?.unwrap_or(0);
            tx.put(&balances, &to, &(target + amount))?;
            tx.put(&transfers, &number, &amount)?;
            Ok(left)
        })
    };
    println!("account 7 has {} left", transfer(1, 7, 8, 70)?);
    if let Err(reason) = transfer(2, 7, 8, 70) {
        println!("transfer 2 failed: {reason}");
    }

    // Many writes at once wait only once.
    balances.put_many((100..1100).map(|account| (account, 0)))?;

    // A tree also scans in key order.
    for entry in transfers.range(1..) {
        let (number, amount) = entry?;
        println!("transfer {number} moved {amount}");
    }
    engine.close()?;

    let engine = Engine::open(&directory, Config::default())?;
    let balances: FixedMap<u64, u64> = engine.fixed_map("balances")?;
    println!("reopened with {} accounts; account 7 holds {:?}", balances.len(), balances.get(&7)?);
    Ok(engine.close()?)
}
