//! The example of `README.md`.

#[test]
fn examples() -> crate::Outcome {
    crate::in_empty_directory(|| {
        use pinslot::{Config, Engine, FixedMap};

        let engine = Engine::open("bank", Config::default())?;
        let balances: FixedMap<u64, u64> = engine.fixed_map("balances")?;
        balances.put(&1, &100)?;                    // on disk when this returns

        // All or nothing, across shards. An `Err` changes nothing.
        engine.transact(|tx| -> Result<(), Box<dyn std::error::Error>> {
            let held = tx.get(&balances, &1)?.unwrap_or(0);
            tx.put(&balances, &1, &held.checked_sub(30).ok_or("not enough funds")?)?;
            let target = tx.get(&balances, &2)?.unwrap_or(0);
            Ok(tx.put(&balances, &2, &(target + 30))?)
        })?;
        assert_eq!(balances.get(&2)?, Some(30));    // takes no lock
        Ok(())
    })
}
