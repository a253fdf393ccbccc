//! What holds for every command.

use std::fs;
use std::io::{self, Write};
use std::process::Command;

use crate::support::{Scratch, fingerprint};

const READERS: [&str; 6] = [
    "stat store",
    "get store balances 7",
    "scan store balances",
    "check store",
    "export store",
    "doctor store",
];

#[test]
fn reading_changes_nothing() {
    let scratch = Scratch::with_store();
    let before = fingerprint(&scratch.path("."));
    for line in READERS {
        assert!(!scratch.run(line, 0).stdout.is_empty());
    }
    assert_eq!(fingerprint(&scratch.path(".")), before);
}

#[test]
fn reading_works_on_a_read_only_mount() {
    let scratch = Scratch::with_store();
    let mounted = |script: &str| {
        let script =
            format!("mount --bind store store && mount -o remount,bind,ro store && {script}");
        let mut unshare = Command::new("unshare");
        unshare.args(["-rm", "sh", "-c", &script, env!("CARGO_BIN_EXE_pinslot")]);
        unshare.current_dir(scratch.path(".")).output().ok().and_then(|ran| ran.status.code())
    };
    if mounted("true") != Some(0) {
        return writeln!(io::stderr(), "SKIPPED the read-only mount: `unshare -rm` cannot mount")
            .unwrap();
    }
    for line in READERS.into_iter().chain(["backup store copy", "salvage store rescued"]) {
        assert_eq!(mounted(&format!("\"$0\" {line}")), Some(0), "{line}");
    }
    assert_eq!(mounted("\"$0\" put store balances 1 1"), Some(8));
}

#[test]
fn a_mistyped_name_is_an_error_that_creates_nothing() {
    let scratch = Scratch::with_store();
    fs::create_dir(scratch.path("empty")).unwrap();
    let before = fingerprint(&scratch.path("."));
    let others = [
        "put store c 1 1",
        "delete store c 1",
        "shrink store",
        "backup store to",
        "salvage store to",
    ];
    for line in READERS.into_iter().chain(others) {
        scratch.run(&line.replace("store", "stoer"), 3).complains("stoer");
        if !line.starts_with("doctor") {
            scratch.run(&line.replace("store", "empty"), 3);
        }
    }
    for line in [
        "import new stoer.jsonl",
        "import new --armdb stoer --collection c",
        "backup store stoer/copy",
        "put stoer/new c key value --create",
        "bench --dir stoer",
        "bench --report stoer/report.html",
    ] {
        scratch.run(line, 3).complains("stoer");
    }
    scratch.run("get store balanses 7", 3).complains("\"balances\"");
    assert_eq!(fingerprint(&scratch.path(".")), before);
}

#[test]
fn a_store_in_use_is_left_alone() {
    let scratch = Scratch::new();
    let _engine = scratch.open("store");
    scratch.run("stat store", 5).complains("locked");
    scratch.run("doctor store", 0);
}

#[test]
fn a_closed_pipe_is_quiet_and_a_full_disk_is_not() {
    let scratch = Scratch::with_store();
    for line in READERS.into_iter().chain(["completions bash"]) {
        let (_, writer) = io::pipe().unwrap();
        let closed = scratch.command(line).stdout(writer).output().unwrap();
        assert_eq!((closed.status.code(), &closed.stderr[..]), (Some(141), &[][..]), "{line}");
        let full = fs::File::options().write(true).open("/dev/full").unwrap();
        assert_eq!(scratch.command(line).stdout(full).output().unwrap().status.code(), Some(8));
    }
}

#[test]
fn every_command_has_examples_and_completions() {
    let scratch = Scratch::new();
    let (help, completions) =
        (scratch.run("--help", 0).stdout, scratch.run("completions fish", 0).stdout);
    let listing = help.split("\n\n").find(|section| section.starts_with("Commands:")).unwrap();
    let names = listing.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|name| !["", "help"].contains(name)).collect();
    assert!(names.contains(&"import"));
    for name in names {
        assert!(scratch.run(&format!("help {name}"), 0).stdout.contains("Examples:"), "{name}");
        assert!(completions.contains(&format!("\"{name}\"")), "{name}");
    }
}

#[test]
fn doctor_agrees_with_the_engine() {
    let in_memory = tempfile::tempdir_in("/dev/shm").map(Scratch::at);
    if let Err(cause) = &in_memory {
        writeln!(io::stderr(), "SKIPPED doctor on tmpfs: /dev/shm: {cause}").unwrap();
    }
    for scratch in in_memory.into_iter().chain([Scratch::new()]) {
        let mode = scratch.open("store").stats().shards[0].io.clone();
        let report = scratch.run("doctor store --json", 0).json();
        let findings = report["findings"].as_array().unwrap();
        let is_ok = |subject| {
            findings.iter().find(|it| it["subject"] == subject).unwrap()["status"] == "ok"
        };
        assert_eq!((is_ok("io_uring"), is_ok("O_DIRECT")), (mode.io_uring, mode.direct));
    }
}
