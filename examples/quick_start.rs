//! A first store: durable writes, an atomic batch, a range scan, and reopening.
//!
//!     cargo run --example quick_start

use pinslot::{Batch, Config, Engine, FixedMap, FixedTree};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let engine = Engine::open(&directory, Config::default())?;
    let balances: FixedMap<u64, i64> = engine.fixed_map("balances")?;
    let transfers: FixedTree<u64, i64> = engine.fixed_tree("transfers")?;

    // A write is on disk when it returns. Many at once wait only once.
    balances.put(&7, &100)?;
    balances.put_many((100..1100).map(|account| (account, 0)))?;

    // A batch is all or nothing, across collections and through any crash.
    let mut transfer = Batch::new();
    transfer.put(&balances, &7, &70);
    transfer.put(&balances, &100, &30);
    transfer.put(&transfers, &1, &30);
    engine.commit(transfer)?;

    // A tree also scans in key order.
    for entry in transfers.range(1..) {
        let (number, amount) = entry?;
        println!("transfer {number} moved {amount}");
    }
    engine.close()?;

    let engine = Engine::open(&directory, Config::default())?;
    let balances: FixedMap<u64, i64> = engine.fixed_map("balances")?;
    println!("reopened with {} accounts; account 7 holds {:?}", balances.len(), balances.get(&7)?);
    Ok(engine.close()?)
}
