//! The other tests rest on the workload's checker, so here it is shown each kind of broken promise.

use std::fs;

use pinslot::{BytesMap, Durability, Engine, FixedMap, FixedTree};

use crate::support::Receipts;
use crate::workload::{self, Receipt};

#[test]
fn the_checker_can_fail() {
    let scratch = tempfile::tempdir().unwrap();
    let (store, mode) = (scratch.path().join("store"), Durability::batched());
    let engine = Engine::open(&store, workload::config().durability(mode)).unwrap();
    let receipts = Receipts::default();
    receipts.write_some(&engine, mode);
    let rejects = |receipts: &[Receipt], reason: &str| {
        let problem = workload::check(&engine, receipts).unwrap_err().to_string();
        assert!(problem.contains(reason), "{problem}");
    };
    let honest = receipts.to_vec();
    let last = *honest.last().unwrap();

    let lost = Receipt { done: last.done + 50, limit: last.done + 50, ..last };
    rejects(&[&honest[..], &[lost]].concat(), "acknowledged, but the store holds");
    rejects(&[&honest[..], &[lost, last]].concat(), "acknowledged, but resumed from");
    rejects(&honest[..1], "took at most");

    let values: BytesMap = engine.bytes_map("bytes_map").unwrap();
    let (key, value) = values.iter().map(Result::unwrap).find(|(_, v)| v.len() > 8).unwrap();
    let mut invented = value.to_vec();
    *invented.last_mut().unwrap() ^= 1;
    values.put(&key, &invented).unwrap();
    rejects(&honest, "is not a prefix");
    values.delete(&key).unwrap();
    rejects(&honest, "");
    values.put(&key, &value).unwrap();

    let balances: FixedMap<u8, i64> = engine.fixed_map("balances").unwrap();
    let add = |change: i64| balances.update(&0, |old| old.map(|old| old + change)).unwrap();
    add(1);
    rejects(&honest, "a transfer is torn");
    add(-1);

    let counts: FixedTree<u8, u64> = engine.fixed_tree("counts").unwrap();
    let count = counts.take(&0).unwrap().unwrap();
    rejects(&honest, "the balances are not");
    counts.put(&0, &count).unwrap();

    receipts.check(&engine);
    fs::remove_file(store.join("shard-000.journal.a")).unwrap();
    rejects(&honest, "is damaged");
}
