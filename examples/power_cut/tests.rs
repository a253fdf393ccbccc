//! Shows the checker each way in which a chain of transactions or a removal can break.

use std::sync::Mutex;

use pinslot::{Collection, Durability, Engine, Unordered};

use crate::removals::{self, Thread};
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

#[test]
fn the_checker_notices_a_broken_removal() {
    let (scratch, printed) = (tempfile::tempdir().unwrap(), Mutex::new(Vec::new()));
    let print = |receipt: removals::Receipt| {
        printed.lock().unwrap().push(receipt.to_string());
        Ok(())
    };
    // Five steps in all, so the next one is a clear.
    for steps in [2, 3] {
        let clock = removals::clock();
        let engine = Engine::open(&scratch, workload::config().clock(&clock)).unwrap();
        Thread::ALL.iter().for_each(|it| it.write(&engine, &clock, steps, &print).unwrap());
    }
    let engine = Engine::open(&scratch, workload::config().clock(&removals::clock())).unwrap();
    let honest: Vec<removals::Receipt> =
        printed.into_inner().unwrap().iter().map(|line| line.parse().unwrap()).collect();
    let rejects = |receipts: &[removals::Receipt], reason: &str| {
        let problem = removals::check(&engine, receipts).unwrap_err().to_string();
        assert!(problem.contains(reason), "{problem}");
    };

    for thread in Thread::ALL {
        let lost = removals::Receipt { thread, done: 6 };
        rejects(&[&honest[..], &[lost]].concat(), "had 6 steps acknowledged, and then only 5");
    }
    for (name, if_one_is_missing, if_one_is_back) in [
        ("cleared", "a clear is torn", "was cleared"),
        ("expiring", "has expired early", "seen to expire is back"),
        ("replaced", "a replacement is torn", "a replacement is torn"),
    ] {
        let tree = engine.bytes_tree(name).unwrap();
        let (key, value) = tree.first().unwrap().unwrap();
        tree.delete(&key).unwrap();
        rejects(&honest, if_one_is_missing);
        tree.put(&key, &value).unwrap();
        tree.put(&[0; 9], &value).unwrap();
        rejects(&honest, if_one_is_back);
        tree.delete(&[0; 9]).unwrap();
    }
    removals::check(&engine, &honest).unwrap();
}
