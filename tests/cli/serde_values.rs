//! Values of a `Serde<T>`, which are stored as CBOR and shown as JSON.

use pinslot::{BytesMap, Serde};
use serde::{Deserialize, Serialize};

use crate::support::{HOSTILE, Scratch, tree};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    id: u128,
    score: f64,
    boss: Option<i64>,
    roles: Vec<Role>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Role {
    Admin,
    Guest { days: u8 },
}

/// A store whose tree `any` has these stored values, under the keys 0, 1 and so on.
fn store_of(values: impl IntoIterator<Item = Vec<u8>>) -> Scratch {
    let scratch = Scratch::new();
    let engine = scratch.open("store");
    let stored: BytesMap = engine.untyped(&tree::<u32, Serde<()>>(&engine, "any").info()).unwrap();
    stored.put_many((0u32..).map(u32::to_be_bytes).zip(values)).unwrap();
    engine.close().unwrap();
    scratch
}

#[test]
fn what_get_shows_can_be_edited_and_put() {
    let scratch = Scratch::new();
    let roles = vec![Role::Admin, Role::Guest { days: 3 }];
    let user = Serde(User { name: "Ann".into(), id: u128::MAX, score: 1.0, boss: None, roles });
    tree::<str, Serde<User>>(&scratch.open("store"), "users").put("ann", &user).unwrap();

    let shown = scratch.run("get store users ann", 0);
    let rest = r#""score":1.0,"boss":null,"roles":["Admin",{"Guest":{"days":3}}]"#;
    let json = format!(r#"{{"name":"Ann","id":{},{rest}}}"#, u128::MAX);
    assert_eq!((shown.stdout.trim(), &shown.stderr[..]), (&json[..], ""));
    assert!(scratch.run("export store", 0).stdout.contains(&json));

    scratch.run(&format!("put store users bo {}", json.replace("null", "-7")), 0);
    let read = tree::<str, Serde<User>>(&scratch.open("store"), "users").get("bo").unwrap();
    assert_eq!(read.unwrap().0, User { boss: Some(-7), ..user.0 });
}

#[test]
fn an_export_has_json_only_where_that_is_exact() {
    // The stored bytes, how they are shown, and whether an export has that.
    let cases = [
        ("f6", "null", true),
        ("a2616201616102", r#"{"b":1,"a":2}"#, true),
        ("a2616101616102", r#"{"a":1,"a":2}"#, true),
        ("f98000", "-0.0", true),
        ("3bffffffffffffffff", "-18446744073709551616", true),
        ("c349010000000000000000", "-18446744073709551617", true),
        ("a16368657801", r#"{"hex":1}"#, true),
        ("a163686578626636", r#"{"hex":"f6"}"#, false),
        ("8142abcd", r#"[{"hex":"abcd"}]"#, false),
        ("a20102810304", r#"{"1":2,"[3]":4}"#, false),
        ("f97e00", r#""NaN""#, false),
        ("c105", r#"{"tag":1,"value":5}"#, false),
        ("9f01ff", "[1]", false),
        ("1801", "1", false),
        ("f7", "null", false),
        ("0101", "0x0101", false),
        ("61ff", "0x61ff", false),
        ("9bffffffffffffffff", "0x9bffffffffffffffff", false),
        ("", "0x", false),
    ];
    let scratch = store_of(cases.map(|(stored, ..)| hex::decode(stored).unwrap()));
    let [text, lines] =
        ["", " --json"].map(|it| scratch.run(&format!("scan store any{it}"), 0).stdout);
    for (key, (stored, shown, is_exact)) in cases.into_iter().enumerate() {
        assert_eq!(text.lines().nth(key).unwrap(), format!("{key}\t{shown}"));
        let value = if is_exact { shown.into() } else { format!(r#"{{"hex":"{stored}"}}"#) };
        let line = format!(r#"{{"collection":"any","key":{key},"value":{value}}}"#);
        assert_eq!(lines.lines().nth(key).unwrap(), line);
    }
    scratch.run("get store any 8", 0).complains("cannot express this value exactly");
    scratch.copies_exactly();
}

#[test]
fn garbage_and_depth_are_shown_and_copied() {
    let mut values = vec![[&[0x60 + HOSTILE.len() as u8], HOSTILE.as_bytes()].concat()];
    for depth in [127, 256, 257, 100_000] {
        // Arrays, tags, maps in values, and maps in keys.
        for (open, close) in
            [(&[0x81][..], &[][..]), (&[0xc2], &[]), (&[0xa1, 0x60], &[]), (&[0xa1], &[0])]
        {
            values.push([open.repeat(depth), vec![0x60], close.repeat(depth)].concat());
        }
    }
    let mut random = fastrand::Rng::with_seed(1);
    let heads = *b"\x00\x01\x18\x3b\x41\x5f\x61\x7f\x81\x9f\xa1\xbf\xc2\xc3\xf8\xf9\xfa\xfb\xff";
    for _ in 0..20_000 {
        let length = random.usize(1..10);
        let byte = |_| if random.bool() { random.u8(..) } else { random.choice(heads).unwrap() };
        values.push((0..length).map(byte).collect());
    }
    let (count, scratch) = (values.len(), store_of(values));
    assert_eq!(scratch.keys("any").len(), count);
    scratch.copies_exactly();
}

#[test]
fn put_refuses_what_is_not_json() {
    let scratch = store_of([]);
    std::fs::write(scratch.path("user.json"), r#"{"name":"Ann"}"#).unwrap();
    for (value, complaint) in [
        ("hello", "not valid JSON"),
        ("1e999", "out of range"),
        (&"9".repeat(40), "does not fit in 128 bits"),
        (&("[".repeat(5000) + &"]".repeat(5000)), "more than 256 levels deep"),
        ("0xff", "not valid CBOR"),
        ("--file user.json", "not valid CBOR"),
    ] {
        scratch.run(&format!("put store any 1 {value}"), 6).complains(complaint);
    }
    scratch.run("put store any 1 0x4100", 0);
    assert_eq!(scratch.run("scan store any", 0).stdout, "1\t{\"hex\":\"00\"}\n");
}
