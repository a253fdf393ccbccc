//! Strings, flags, UUIDs, tuples of those, and structs with recorded fields.

use pinslot::{Collection, CollectionInfo, CollectionOptions, Field, FixedMap, Ordered, fields};
use serde_json::json;
use uuid::Uuid;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::support::{HOSTILE, Order, Scratch, tree};

const ID: &str = "67e55044-10b1-426f-9247-bb680e5fe0c8";

#[derive(Debug, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Account {
    cents: i64,
    place: [f32; 2],
    last: Order,
    code: [u8; 8],
}

type Nested = ((Vec<u8>, bool), Uuid, String);

fn store() -> Scratch {
    let scratch = Scratch::new();
    let engine = scratch.open("store");
    let names = tree::<str, str>(&engine, "names");
    for (key, value) in [("ann", "Ann Lée"), ("anna", "a\tb\n"), ("0x41", "\"A\""), ("z", HOSTILE)]
    {
        names.put(key, value).unwrap();
    }
    let logins = tree::<(String, u64), u8>(&engine, "logins");
    for (name, time) in [("", 0), ("al", 1), ("al", 2), ("al\0", 3), ("alice", 4), ("b,(c)", 5)] {
        logins.put(&(name.into(), time), &1).unwrap();
    }
    let id = ID.parse().unwrap();
    tree::<Uuid, u8>(&engine, "ids").put_many([(id, 1), (Uuid::nil(), 0)]).unwrap();
    tree::<bool, u8>(&engine, "flags").put(&true, &1).unwrap();
    tree::<Nested, u8>(&engine, "nested").put(&((vec![0, 1], false), id, "x".into()), &1).unwrap();
    let recorded =
        CollectionOptions::default().fields(fields!(Account { cents, place, last, code }));
    let accounts: FixedMap<u32, Account> = engine.collection("accounts", recorded).unwrap();
    let last = Order { cents: 1, count: 2 };
    accounts.put(&1, &Account { cents: -5, place: [0.1, 2.0], last, code: *b"ABCDEFGH" }).unwrap();
    engine.close().unwrap();
    scratch
}

#[test]
fn keys_and_text_are_shown_naturally_and_read_back() {
    let scratch = store();
    let names = scratch.run("scan store names --to b", 0).stdout;
    assert_eq!(names, "\"0x41\"\t\"\\\"A\\\"\"\nann\tAnn Lée\nanna\t\"a\\tb\\n\"\n");
    let logins = [r#""",0"#, "al,1", "al,2", r#""al\u0000",3"#, "alice,4", r#""b,(c)",5"#];
    assert_eq!(scratch.keys("logins"), logins);
    assert_eq!(scratch.keys("flags"), ["true"]);
    assert_eq!(scratch.keys("nested"), [format!("0x0001,false,{ID},x")]);
    for collection in ["names", "logins", "ids", "flags", "nested"] {
        for line in scratch.run(&format!("scan store {collection}"), 0).stdout.lines() {
            let (key, value) = line.split_once('\t').unwrap();
            assert_eq!(
                scratch.run(&format!("get store {collection} {key}"), 0).stdout.trim(),
                value
            );
        }
    }
    let entry = scratch.run("scan store nested --json", 0).json();
    assert_eq!(entry["key"], json!([{"hex": "0001"}, false, ID, "x"]));
    assert_eq!(scratch.run("get store names z --json", 0).json()["value"], HOSTILE);
}

#[test]
fn scan_takes_bounds_in_the_key_type() {
    let scratch = store();
    assert_eq!(scratch.keys("names --prefix an"), ["ann", "anna"]);
    assert_eq!(scratch.keys("logins --prefix al"), ["al,1", "al,2"]);
    assert_eq!(scratch.keys("logins --from al,2 --to alice"), ["al,2", r#""al\u0000",3"#]);
    assert_eq!(scratch.keys("logins --from b"), [r#""b,(c)",5"#]);
    assert_eq!(scratch.keys("ids --prefix 67e55044-10"), [ID]);
    assert_eq!(scratch.keys(&format!("ids --from {ID}")), [ID]);
    assert_eq!(scratch.keys("nested --prefix 0x0001,false").len(), 1);
    assert_eq!(scratch.keys("nested --prefix 0x00").len(), 0);
}

#[test]
fn the_library_reads_what_put_wrote() {
    let scratch = store();
    let account =
        r#"{"code":"12345678","cents":7,"place":[1,-0.5],"last":{"hex":"0300000004000000"}}"#;
    scratch.run(&format!("put store accounts 2 {account}"), 0);
    scratch.run(r#"put store names "0xff" "one\ntwo""#, 0);
    scratch.run(&format!(r#"put store nested (,true,{},"a,\u0000") 9"#, ID.to_uppercase()), 0);
    scratch.run(r#"delete store logins "b,(c)",5"#, 0);

    let engine = scratch.open("store");
    let last = Order { cents: 3, count: 4 };
    let account = Account { cents: 7, place: [1.0, -0.5], last, code: *b"12345678" };
    assert_eq!(
        engine.fixed_map::<u32, Account>("accounts").unwrap().get(&2).unwrap(),
        Some(account)
    );
    assert_eq!(tree::<str, str>(&engine, "names").get("0xff").unwrap().unwrap(), "one\ntwo");
    let key = ((vec![], true), ID.parse().unwrap(), "a,\0".into());
    assert_eq!(tree::<Nested, u8>(&engine, "nested").get(&key).unwrap(), Some(9));
    assert_eq!(tree::<(String, u64), u8>(&engine, "logins").len(), 5);
}

#[test]
fn recorded_fields_are_shown() {
    let scratch = store();
    assert_eq!(
        scratch.run("get store accounts 1", 0).stdout.trim(),
        r#"{"cents":-5,"place":[0.1,2.0],"last":{"hex":"0100000002000000"},"code":"ABCDEFGH"}"#
    );
    assert!(scratch.run("stat store", 0).stdout.contains("Account { cents: i64, place: [f32; 2]"));
    let listed = &scratch.run("stat store --json", 0).json()["collections"];
    assert_eq!(listed[0]["fields"][1], json!({"name": "place", "type": "[f32; 2]", "width": 8}));
    assert!(listed[1].get("fields").is_none() && listed[1].get("expiring").is_none());
}

#[test]
fn put_refuses_what_an_application_could_not_read() {
    let scratch = store();
    let before = scratch.contents("store");
    for (arguments, complaint) in [
        ("names 0xff x", "not UTF-8"),
        ("names x 0xygen", "double quotes"),
        ("names x \"open", "JSON string"),
        ("names \"\" x", "1 to 1024 bytes"),
        ("flags yes 1", "true or false"),
        ("flags 0x02 1", "true or false"),
        ("ids 67e55044 1", "expected a UUID"),
        ("logins a,b,1 1", "expected 2 fields, found 3"),
        ("logins 0x61 1", "expected 2 fields"),
        ("logins ((a),1) 1", "has a bracket"),
        ("accounts 1 5", "an object with the fields \"cents\""),
        ("accounts 1 {", "not valid JSON"),
        ("accounts 1 0x00", "expected 32 bytes, found 1"),
        (r#"accounts 1 {"cents":1}"#, "field \"place\" is missing"),
        (r#"accounts 1 {"cents":1,"cents":2}"#, "given twice"),
        (r#"accounts 1 {"cnets":1}"#, "no field \"cnets\""),
        (r#"accounts 1 {"cents":1,"place":[1]}"#, "field \"place\": expected 2 fields"),
    ] {
        scratch.run(&format!("put store {arguments}"), 6).complains(complaint);
    }
    assert_eq!(scratch.contents("store"), before);
}

#[test]
fn any_stored_bytes_survive_an_export() {
    let scratch = store();
    let engine = scratch.open("store");
    // An object with this one field looks like stored bytes.
    let mut colours = CollectionInfo::new("colours", Some((1, 4)));
    colours.fields = vec![Field::new("hex", "[u8; 4]", 4)];
    engine.untyped::<pinslot::Unordered>(&colours).unwrap().put(b"k", b"abcd").unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut bytes = |width: Option<usize>| {
        let width = width.unwrap_or_else(|| random.usize(1..13));
        Vec::from_iter((0..width).map(|_| random.choice(*b"\0\0\0\x01\xff\x7fa,\"").unwrap()))
    };
    for info in engine.collections().unwrap() {
        let stored: pinslot::BytesMap = engine.untyped(&info).unwrap();
        let (key_width, value_width) = info.widths.unzip();
        stored.put_many((0..1000).map(|_| (bytes(key_width), bytes(value_width)))).unwrap();
    }
    let logins = engine.collections().unwrap().into_iter().find(|it| it.name == "logins").unwrap();
    let logins: Collection<_, _, Ordered> = engine.untyped(&logins).unwrap();
    logins.put(b"unended", &[1]).unwrap();
    engine.close().unwrap();

    scratch.copies_exactly();
    for collection in ["names", "logins", "ids", "flags", "nested", "accounts"] {
        scratch.run(&format!("scan store {collection}"), 0);
    }
    scratch.run(&format!("delete store logins 0x{}", hex::encode("unended")), 0);
}

#[test]
fn text_that_escapes_would_make_too_long_for_a_line_is_exported_in_hex() {
    let scratch = Scratch::new();
    tree::<str, str>(&scratch.open("store"), "t").put("k", &"\x01".repeat(6 << 20)).unwrap();
    let export = scratch.command("export store").output().unwrap().stdout;
    assert!(String::from_utf8(export).unwrap().contains(r#""value":{"hex":"0101"#));
}
