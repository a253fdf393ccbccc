//! `export` and `import`.

use std::io::Write;

use crate::support::{Scratch, stop};

const DEFINE: &str =
    r#"{"define":{"name":"n","kind":"tree","key_type":"u8","value_type":"[u8]","widths":null}}"#;

fn entry(key: u8, value: &str) -> String {
    format!(r#"{{"collection":"n","key":{key},"value":{value}}}"#)
}

#[test]
fn an_export_imports_bit_for_bit() {
    let scratch = Scratch::with_store();
    let export = scratch.run("export store", 0).stdout;
    scratch.feed("import copy --shards 3", &export, 0);
    assert_eq!(scratch.contents("copy"), scratch.contents("store"));
    let again = scratch.feed("import copy --json", &export, 0).json();
    assert_eq!(again["unchanged"], again["imported"]);

    let (store, copy) = (scratch.open("store"), scratch.open("copy"));
    assert_eq!(copy.stats().shards.len(), 3);
    assert_eq!(copy.collections().unwrap(), store.collections().unwrap());
    let point = copy.fixed_map::<u128, [f32; 2]>("points").unwrap().get(&u128::MAX).unwrap();
    assert_eq!(point.unwrap().map(f32::to_bits), [0.1f32.to_bits(), 0x7fc0_1234]);
}

#[test]
fn files_import_as_editors_save_them() {
    let scratch = Scratch::new();
    // In UTF-16, U+010A holds the byte of a line feed.
    let lines =
        [DEFINE, &entry(1, "\"\u{10a}\u{1f600}\""), "", " \t", &entry(2, r#"{"hex":"aBcD"}"#)];
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let mut files: Vec<Vec<u8>> = Vec::new();
    for (mark, ending) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r")] {
        let text = mark.to_owned() + &lines.join(ending);
        files.extend([utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes), text.into()]);
    }
    for (number, file) in files.iter().enumerate() {
        scratch.feed(&format!("import {number} --shards 1"), file, 0);
        let listing = scratch.run(&format!("scan {number} n"), 0).stdout;
        assert_eq!(listing, "1\t\u{10a}\u{1f600}\n2\t0xabcd\n", "file {number}");
    }
}

#[test]
fn a_bad_line_is_named_and_all_before_it_is_kept() {
    let scratch = Scratch::new();
    let start = [DEFINE, "", &entry(1, r#""one""#), ""].join("\r\n");
    for (line, status, complaint) in [
        (&br#"{"collection":"n","key":256,"value":""}"#[..], 6, "from 0 to 255"),
        (br#"{"collection":"n","key":2.5,"value":""}"#, 6, "expected an integer"),
        (br#"{"collection":"n","key":2,"value":{"hex":"0g"}}"#, 6, "hex digits"),
        (br#"{"collection":"n","key":2,"valeu":""}"#, 6, "unknown field `valeu`"),
        (br#"{"collection":"n","key":2}"#, 6, "`value`"),
        (br#"{"collection":"n","key":2,"#, 6, "column 26"),
        (br#"{"collection":"m","key":2,"value":""}"#, 3, "no collection \"m\""),
        (br#"{"collection":"n","key":1,"value":"uno"}"#, 7, "--overwrite"),
        (br#"{"begin":{"version":2}}"#, 6, "version 1, not 2"),
        (b"{\"collection\":\"n\",\"key\":2,\"value\":\"caf\xe9\"}", 6, "not UTF-8"),
        (DEFINE.replace("tree", "map").as_bytes(), 6, "is a tree"),
    ] {
        let input = [start.as_bytes(), line, b"\n", entry(3, r#""three""#).as_bytes()].concat();
        let ran = scratch.feed("import store", input, status);
        ran.complains("line 4: ").complains(complaint).complains("was imported: 1 entry");
        assert_eq!(scratch.run("scan store n", 0).stdout, "1\tone\n");
    }
    scratch.feed("import store", entry(1, r#""uno""#), 7).complains("no entries were imported");
    scratch.feed("import store --overwrite", entry(1, r#""uno""#), 0);
    assert_eq!(scratch.run("get store n 1", 0).stdout, "uno\n");
}

#[test]
fn an_export_that_was_cut_short_is_noticed() {
    let scratch = Scratch::with_store();
    let export = scratch.run("export store --collection orders", 0).stdout;
    let head: String = export.split_inclusive('\n').take(4).collect();
    scratch.feed("import copy", head, 6).complains("cut short").complains("2 entries");
}

#[test]
fn what_is_no_export_creates_nothing() {
    let scratch = Scratch::new();
    scratch.feed("import store", "", 6).complains("nothing to import");
    scratch.feed("import store", "key,value\n", 6).complains("line 1");
    scratch.feed("import store", b"{\0\x00\xd8}\0", 6).complains("UTF-16");
    scratch.feed("import store", vec![b'{'; 65 << 20], 6).complains("longer than 64 MiB");
    scratch.feed("import store", entry(1, "1"), 3);
    assert!(!scratch.path("store").exists());
}

#[test]
fn a_signal_stops_an_import_that_waits_for_input() {
    let scratch = Scratch::new();
    let mut child = scratch.command("import store").spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    input.write_all([DEFINE, &entry(1, r#""one""#), ""].join("\n").as_bytes()).unwrap();
    let said = stop(child, || scratch.path("store").exists());
    assert!(said.contains("line 3: interrupted") && said.contains("1 entry"), "{said}");
    assert_eq!(scratch.run("get store n 1", 0).stdout, "one\n");
}
