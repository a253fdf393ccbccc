//! Shows the checker each way in which a chain of transactions can break.

use std::sync::Mutex;

use pinslot::{Collection, Durability, Engine, Unordered};

use crate::workload::{self, Receipt};

#[test]
fn the_checker_notices_a_broken_chain() {
    let (scratch, printed) = (tempfile::tempdir().unwrap(), Mutex::new(Vec::new()));
    let engine = Engine::open(&scratch, workload::config()).unwrap();
    let print = |receipt: Receipt| {
        printed.lock().unwrap().push(receipt.to_string());
        Ok(())
    };
    workload::write(&engine, Durability::Sync, 30, &print).unwrap();
    let honest: Vec<Receipt> =
        printed.into_inner().unwrap().iter().map(|line| line.parse().unwrap()).collect();
    let rejects = |receipts: &[Receipt], reason: &str| {
        let problem = workload::check(&engine, receipts).unwrap_err().to_string();
        assert!(problem.contains(reason), "{problem}");
    };

    let at = honest.iter().position(|receipt| receipt.seen.is_some()).unwrap();
    let mut forged = honest.clone();
    forged[at].seen.as_mut().unwrap().fingerprint ^= 1;
    rejects(&forged, "holds a different one");
    forged[at].seen.as_mut().unwrap().length += 1000;
    rejects(&forged, "has lost it");

    // Each case deletes one value, or flips a bit in one of its bytes, and then puts it back.
    for (name, flipped_byte, reason) in [
        ("chain_entries", None, "has a gap"),
        ("chain_entries", Some(7), "are not a prefix"),
        ("chain_entries", Some(12), "was not computed from"),
        ("chain_head", Some(0), "is not as its"),
        ("chain_balances", Some(0), "a transaction is torn"),
    ] {
        let info = engine.collections().unwrap().into_iter().find(|info| info.name == name);
        let values: Collection<[u8], [u8], Unordered> = engine.untyped(&info.unwrap()).unwrap();
        let entries = values.iter().map(|entry| entry.map(|(k, v)| (k.to_vec(), v.to_vec())));
        let (key, value) = entries.map(Result::unwrap).min().unwrap();
        match flipped_byte {
            None => values.delete(&key).unwrap(),
            Some(at) => {
                let mut changed = value.clone();
                changed[at] ^= 1;
                values.put(&key, &changed).unwrap();
            }
        }
        rejects(&honest, reason);
        values.put(&key, &value).unwrap();
    }
    workload::check(&engine, &honest).unwrap();
}
