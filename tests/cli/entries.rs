//! `stat`, `get`, `put`, `delete` and `scan` agree with the library about types.

use pinslot::FixedTree;
use serde_json::json;

use crate::support::{BALANCES, HOSTILE, Order, Scratch};

#[test]
fn get_shows_values_in_their_types() {
    let scratch = Scratch::with_store();
    for (arguments, shown) in [
        ("balances 7", "-7"),
        ("balances 0x10", "-16"),
        ("orders (7,-1)", "0xcdab000007000000"),
        ("points 340282366920938463463374607431768211455", "0.1,NaN"),
        ("notes greeting", "héllo \u{10a}\u{1f600}"),
        ("notes 0x30783431", ""),
    ] {
        assert_eq!(scratch.run(&format!("get store {arguments}"), 0).stdout, format!("{shown}\n"));
    }
    let entry = scratch.run("get store orders 8,-9223372036854775808 --json", 0).json();
    assert_eq!(entry["key"], json!([8, "-9223372036854775808"]));
    let raw = scratch.command("get store notes large --raw").output().unwrap();
    assert_eq!(raw.stdout, [0xfe; 100_000]);
    scratch.run("get store balances 5000", 1).complains("no key 5000");
}

#[test]
fn the_library_reads_what_put_and_delete_did() {
    let scratch = Scratch::with_store();
    scratch.run("put store balances 7 -250", 0);
    scratch.run("put store balances 7 1 --if-absent", 7);
    scratch.run("put store orders 1,-5 0x0A0000000b000000", 0);
    scratch.run("delete store balances 8", 0);
    scratch.run("delete store balances 8", 1);
    std::fs::write(scratch.path("file"), [0, 0xff]).unwrap();
    scratch.run("put store fresh name --file file --create", 0);

    let engine = scratch.open("store");
    let balances = engine.fixed_map::<u64, i64>("balances").unwrap();
    assert_eq!(balances.get_many([7, 8]).unwrap(), [Some(-250), None]);
    let orders: FixedTree<(u32, i64), Order> = engine.fixed_tree("orders").unwrap();
    assert_eq!(orders.first().unwrap(), Some(((1, -5), Order { cents: 10, count: 11 })));
    assert_eq!(engine.bytes_tree("fresh").unwrap().get(b"name").unwrap().unwrap(), [0, 0xff]);
}

#[test]
fn what_does_not_fit_a_type_is_refused() {
    let scratch = Scratch::with_store();
    let before = scratch.contents("store");
    for (arguments, complaint) in [
        ("balances -1 0", "from 0 to 18446744073709551615"),
        ("balances 1 9223372036854775808", "bad value of type i64"),
        ("orders 4294967296,0 0x", "from 0 to 4294967295"),
        ("orders 7 0x", "expected 2 fields, found 1"),
        ("orders 7,1 0x00", "expected 8 bytes, found 1"),
        ("points 1 1e39,0", "a number that fits"),
        ("notes 0x x", "1 to 1024 bytes"),
        ("notes 0xabc x", "pairs of hex digits"),
        ("notes key --file /dev/zero", "16 MiB"),
    ] {
        scratch.run(&format!("put store {arguments}"), 6).complains(complaint);
    }
    assert_eq!(scratch.contents("store"), before);
    scratch.run("put new notes 0x x --create", 6);
    assert!(!scratch.path("new").exists());
    scratch.run("put new notes key x --create", 0);
    assert_eq!(scratch.run("get new notes key", 0).stdout, "x\n");
}

#[test]
fn scan_takes_ranges_of_trees() {
    let scratch = Scratch::with_store();
    let keys = |arguments: &str| {
        let listing = scratch.run(&format!("scan store {arguments}"), 0).stdout;
        listing.lines().map(|line| line.split('\t').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(keys("orders --prefix 7"), ["7,-1", "7,2"]);
    assert_eq!(keys("orders --from 7,0 --to 9 --reverse"), ["8,-9223372036854775808", "7,2"]);
    assert_eq!(keys("notes --limit 2"), ["0x30783431", "greeting"]);
    assert_eq!(keys("notes --prefix gr"), ["greeting"]);
    assert_eq!(keys("balances").len() as u64, BALANCES);
    assert_eq!(keys(HOSTILE), [format!("0x{}", hex::encode(HOSTILE))]);
    scratch.run("scan store balances --from 1", 2).complains("is a map");
}

#[test]
fn stat_lists_the_collections() {
    let scratch = Scratch::with_store();
    assert!(scratch.run("stat store", 0).stdout.contains("5,000  map from u64 to i64"));
    let report = scratch.run("stat store --json", 0).json();
    assert_eq!(report["shards"], 2);
    assert_eq!(report["collections"][0]["name"], HOSTILE);
    assert_eq!(report["collections"][1]["entries"], BALANCES);
}
