//! `check`, `salvage`, `backup` and `shrink`.

use std::fs;

use crate::support::{BALANCES, Scratch, fingerprint};

/// The file of the given kind that holds `bytes`, its contents, and where they are in it.
fn find(scratch: &Scratch, kind: &str, bytes: &[u8]) -> (String, Vec<u8>, usize) {
    let found = fs::read_dir(scratch.path("store")).unwrap().find_map(|entry| {
        let name = format!("store/{}", entry.unwrap().file_name().display());
        let contents = fs::read(scratch.path(&name)).ok().filter(|_| name.ends_with(kind))?;
        let at = contents.windows(bytes.len()).position(|window| window == bytes)?;
        Some((name, contents, at))
    });
    found.unwrap()
}

fn damage(scratch: &Scratch, kind: &str, bytes: &[u8]) -> String {
    let (name, _, at) = find(scratch, kind, bytes);
    scratch.edit(&name, |contents| contents[at] ^= 1);
    name
}

fn stored_balance(key: u64) -> Vec<u8> {
    [key.to_be_bytes(), (-(key as i64)).to_le_bytes()].concat()
}

#[test]
fn a_damaged_slot_is_found_and_the_rest_is_salvaged() {
    let scratch = Scratch::with_store();
    assert_eq!(scratch.run("check store --json", 0).json()["intact"], true);
    let file = damage(&scratch, "slots", &stored_balance(1234));
    let before = fingerprint(&scratch.path("store"));

    assert_eq!(scratch.run("check store --json", 4).json()["damage"][0]["file"], file);
    assert!(scratch.run("check store", 4).stdout.contains(&file));
    for line in ["get store balances 1234", "export store", "backup store copy"] {
        scratch.run(line, 4).complains(&file);
    }
    let report = scratch.run("salvage store rescued --json", 4).json();
    assert_eq!(fingerprint(&scratch.path("store")), before);

    assert_eq!(report["losses"][0]["collection"], "balances");
    scratch.run("check rescued", 0);
    scratch.run("get rescued balances 1234", 1);
    assert_eq!(scratch.run("scan rescued balances", 0).stdout.lines().count() as u64, BALANCES - 1);
}

#[test]
fn doubtful_entries_can_be_taken_back() {
    let scratch = Scratch::with_store();
    let contents = scratch.contents("store");
    let (file, old, at) = find(&scratch, "slots", &stored_balance(1234));
    scratch.run("put store balances 1234 0", 0);
    // The drive loses that write, and the whole old slot is still there.
    let slot = at - 8..at + 16;
    scratch.edit(&file, |new| new[slot.clone()].copy_from_slice(&old[slot]));

    let report = scratch.run("salvage store rescued --json", 4).json();
    scratch.run("get rescued balances 1234", 1);
    let doubtful = report["losses"][0]["doubtful"].as_array().unwrap();
    scratch.feed(
        "import rescued",
        doubtful.iter().map(|it| format!("{it}\n")).collect::<String>(),
        0,
    );
    assert!(scratch.contents("rescued") == contents);
}

#[test]
fn doubtful_entries_keep_their_deadlines_and_the_order_of_their_fields() {
    let scratch = Scratch::new();
    let define = r#"{"define":{"name":"n","kind":"map","key_type":"str","value_type":"Serde<T>","widths":null,"expiring":true}}"#;
    let entry = r#"{"collection":"n","key":"ann","value":{"z":"first","a":1},"expires":"2400-01-01T00:00:00Z"}"#;
    scratch.feed("import store", format!("{define}\n{entry}"), 0);
    let (file, old, at) = find(&scratch, "slots", b"first");
    scratch.run(r#"put store n ann {"z":"later","a":1} --ttl 1h"#, 0);
    // The drive loses that write, and the whole old slot is still there.
    let around = at.saturating_sub(32)..at + 64;
    scratch.edit(&file, |new| new[around.clone()].copy_from_slice(&old[around]));

    let report = scratch.run("salvage store rescued --json", 4).stdout;
    assert!(report.contains(entry), "{report}");
}

#[test]
fn a_damaged_large_value_is_named_and_can_be_deleted() {
    let scratch = Scratch::with_store();
    damage(&scratch, "blobs", &[0xfe; 64]);
    assert_eq!(scratch.run("check store --json", 4).json()["complete"], true);
    scratch.run("backup store copy", 4).complains("unfinished copy");
    scratch.run("stat copy", 3).complains("did not finish");
    assert!(scratch.run("salvage store rescued", 4).stdout.contains("Key large of notes is lost"));
    scratch.run("delete store notes large", 0);
    scratch.run("check store", 0);
}

#[test]
fn copies_are_whole_and_overwrite_nothing() {
    let scratch = Scratch::with_store();
    assert_eq!(
        scratch.run("backup store copy --shards 5 --json", 0).json()["copied"],
        BALANCES + 9
    );
    assert_eq!(scratch.run("stat copy --json", 0).json()["shards"], 5);
    scratch.run("salvage store rescued", 0);
    for copy in ["copy", "rescued"] {
        assert_eq!(scratch.contents(copy), scratch.contents("store"));
    }
    let before = fingerprint(&scratch.path("."));
    for line in ["backup store copy", "salvage store store", "backup store copy/manifest.a"] {
        scratch.run(line, 7);
    }
    assert_eq!(fingerprint(&scratch.path(".")), before);
}

#[test]
fn shrink_returns_the_space_of_deleted_values() {
    let scratch = Scratch::new();
    let blobs = scratch.open("store").bytes_map("blobs").unwrap();
    (0..16).for_each(|key| blobs.put(&[key], &vec![key; 1 << 20]).unwrap());
    (0..15).for_each(|key| blobs.delete(&[key]).unwrap());
    drop(blobs);
    let contents = scratch.contents("store");
    let report = scratch.run("shrink store --json", 0).json();
    assert!(report["disk_bytes_after"].as_u64() < report["disk_bytes_before"].as_u64(), "{report}");
    assert!(scratch.contents("store") == contents);
}
