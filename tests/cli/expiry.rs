//! Entries with deadlines: `--ttl`, `--time-left`, and `expires` in an export.

use std::time::{Duration, SystemTime};

use pinslot::{CollectionOptions, Config, Engine, FixedMap, ManualClock};
use serde_json::json;

use crate::support::{Scratch, fingerprint};

const HOUR: Duration = Duration::from_secs(3600);
const DEFINE: &str = r#"{"define":{"name":"n","kind":"tree","key_type":"u8","value_type":"u8","widths":[1,1],"expiring":true}}"#;

fn entry(key: u8, expires: &str) -> String {
    format!("{}\n", json!({"collection": "n", "key": key, "value": 0, "expires": expires}))
}

#[test]
fn put_sets_a_time_to_live_and_get_shows_it() {
    let scratch = Scratch::new();
    scratch.run("put store codes a 1 --ttl 2h --create", 0);
    scratch.run("put store codes a 2 --ttl 9h --if-absent", 7);
    scratch.run("put store codes b 2", 0);
    scratch.run("put store codes c 3 --ttl 1ns --if-absent", 0);
    scratch.run("get store codes c", 1);

    let listing = scratch.run("scan store codes --time-left", 0).stdout;
    let left = listing.strip_prefix("a\t1\t").unwrap().strip_suffix("\nb\t2\tnever\n").unwrap();
    assert!((HOUR..=2 * HOUR).contains(&humantime::parse_duration(left).unwrap()));
    assert_eq!(scratch.run("get store codes b --time-left", 0).stdout, "2\tnever\n");
    assert_eq!(scratch.run("get store codes a", 0).stdout, "1\n");
    assert!(scratch.run("stat store", 0).stdout.contains("2  tree from [u8] to [u8], expiring"));
    assert_eq!(scratch.run("stat store --json", 0).json()["collections"][0]["expiring"], true);

    let left = scratch.open("store").bytes_tree("codes").unwrap().time_left(b"a").unwrap();
    assert!((HOUR..=2 * HOUR).contains(&left.unwrap()));
}

#[test]
fn a_time_to_live_that_cannot_hold_is_refused() {
    let scratch = Scratch::new();
    scratch.run("put store notes a 1 --create --ttl 60", 2).complains("unit");
    scratch.run("put store notes a 1 --create --ttl 0s", 2).complains("more than zero");
    let endless = "put store notes a 1 --create --ttl 18446744073709551615s1000ms";
    scratch.run(endless, 2).complains("24 characters");
    scratch.run("put store notes a 1 --create", 0);
    scratch.run("put store notes a 2 --create --ttl 1h", 6).complains("cannot expire");
    assert_eq!(scratch.run("get store notes a --time-left", 0).stdout, "1\tnever\n");
}

#[test]
fn deadlines_survive_an_export_to_the_nanosecond() {
    let scratch = Scratch::new();
    let (clock, start) = (ManualClock::new(), SystemTime::now() - HOUR);
    clock.set(start);
    let config = Config::default().shards(2).clock(&clock);
    let engine = Engine::open(scratch.path("store"), config).unwrap();
    let expiring = CollectionOptions::default().expiring();
    let codes: FixedMap<u32, u64> = engine.collection("codes", expiring).unwrap();
    codes.put(&0, &0).unwrap();
    codes.put_for(&1, &1, HOUR / 2).unwrap();
    // More than an import puts in one batch.
    let mut batch = pinslot::Batch::new();
    for key in 2..25_000 {
        batch.put_for(&codes, &key, &2, 24 * HOUR);
    }
    engine.commit(batch).unwrap();
    engine.close().unwrap();

    let before = fingerprint(&scratch.path("store"));
    let deadline = humantime::format_rfc3339(start + 24 * HOUR).to_string();
    assert_eq!(scratch.run("get store codes 2 --json", 0).json()["expires"], deadline);
    assert!(scratch.run("get store codes 0 --json", 0).json().get("expires").is_none());
    let export = scratch.run("export store", 0).stdout;
    assert_eq!(fingerprint(&scratch.path("store")), before);

    scratch.feed("import copy", &export, 0);
    assert!(scratch.contents("copy") == scratch.contents("store"));
    let again = scratch.feed("import copy --json", &export, 0).json();
    assert_eq!(again, json!({"imported": 24_999, "unchanged": 24_999, "new_store": false}));
}

#[test]
fn an_import_leaves_out_what_has_expired() {
    let scratch = Scratch::new();
    let (past, future) = (entry(1, "2001-01-01T00:00:00Z"), entry(2, "2400-01-01T00:00:00Z"));
    let input = format!("{DEFINE}\n{past}{future}");
    assert!(scratch.feed("import store", &input, 0).stdout.contains("1 entry that had expired"));
    assert_eq!(scratch.feed("import store --json", &input, 0).json()["expired"], 1);
    assert_eq!(scratch.keys("n"), ["2"]);

    let later = entry(2, "2401-01-01T00:00:00Z");
    scratch.feed("import store", &later, 7).complains("another deadline");
    scratch.feed("import store --overwrite", &later, 0);
    assert_eq!(scratch.run("get store n 2 --json", 0).json()["expires"], "2401-01-01T00:00:00Z");
    for bad in ["tomorrow", "2400-01-01T00:00:00+02:00", "2400-02-30T00:00:00Z"] {
        scratch.feed("import store", entry(3, bad), 6).complains("a time in UTC");
    }
}

#[test]
fn deadlines_do_not_go_into_a_collection_that_cannot_expire() {
    let scratch = Scratch::new();
    scratch.feed("import store", DEFINE.replace("true", "false"), 0);
    scratch.feed("import store", DEFINE, 6).complains("expiring");
    for time in ["2001-01-01T00:00:00Z", "2400-01-01T00:00:00Z"] {
        scratch.feed("import store", entry(1, time), 6).complains("cannot expire");
    }
    assert!(scratch.keys("n").is_empty());
}
