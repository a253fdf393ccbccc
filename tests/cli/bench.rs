//! `bench`, in runs too short to mean anything but that it works.

use std::fs;

use crate::support::{Scratch, stop};

const BRIEF: &str = "bench --seconds 0.005 --keys 2000 --shards 2";

#[test]
fn it_measures_verifies_reports_and_cleans_up() {
    let scratch = Scratch::new();
    let results = scratch.run(&format!("{BRIEF} --json --report r.html --chart c.svg"), 0).json();
    assert_eq!(results["verified_keys"], 2000);
    assert_eq!(results["engine"]["shard_cores"].as_array().unwrap().len(), 2);
    for point in results["sync_each"].as_array().unwrap() {
        assert_eq!(point["writes"], point["syncs"]);
    }
    let largest = results["group_commit"].as_array().unwrap().last().unwrap();
    assert!(largest["writes_per_sync"].as_f64().unwrap() > 1.0);
    assert_eq!(results["methods"][1]["sync"], "dsync");

    let transfers = &results["transfers"];
    assert_eq!(transfers["accounts"], 2000);
    assert_eq!(transfers["verified_total"], 2000 * 10_000_000_000_u64);
    let mut points = transfers["points"].as_array().unwrap().iter();
    for payee in ["random", "one"] {
        for (writers, batch) in [(1, 1), (64, 1), (1, 1000)] {
            let point = points.next().unwrap();
            assert!(point["payee"] == payee && point["writers"] == writers, "{point}");
            assert_eq!(point["batch"], batch);
            assert!(point["transfers"].as_u64().unwrap() >= writers * batch, "{point}");
            assert!(point["syncs"].as_u64().unwrap() > 0, "{point}");
            assert!(point["transfers_per_second"].as_f64().unwrap() > 0.0, "{point}");
            assert!(point["latency_microseconds"]["p50"].as_f64().unwrap() > 0.0, "{point}");
        }
    }

    let [page, chart] = ["r.html", "c.svg"].map(|it| fs::read_to_string(scratch.path(it)).unwrap());
    assert!(page.contains("let config = Config::default()") && chart.starts_with("<svg xmlns"));
    assert_eq!(page.matches("<tr><td>one account</td>").count(), 3);
    for unwanted in ["NaN", "\"inf", "<script", "src="] {
        assert!(!page.contains(unwanted), "{unwanted}");
    }
    assert_eq!(fs::read_dir(scratch.path(".")).unwrap().count(), 2);
}

#[test]
fn a_report_is_replaced_only_on_request() {
    let scratch = Scratch::new();
    fs::write(scratch.path("r.html"), "mine").unwrap();
    scratch.run(&format!("{BRIEF} --report r.html"), 7).complains("--overwrite");
    assert_eq!(fs::read(scratch.path("r.html")).unwrap(), b"mine");
    let printed = scratch.run(&format!("{BRIEF} --report r.html --overwrite"), 0).stdout;
    assert!(printed.contains(" back end, ") && printed.contains("all 2,000 keys"), "{printed}");
    assert!(printed.contains("overdraft check, among 2,000 accounts"), "{printed}");
    assert_eq!(printed.matches("\n one account ").count(), 3, "{printed}");
    assert!(fs::read(scratch.path("r.html")).unwrap().starts_with(b"<!doctype"));
}

#[test]
fn a_signal_leaves_nothing_behind() {
    let scratch = Scratch::new();
    let child = scratch.command("bench --seconds 600 --keys 2000 --report r.html").spawn().unwrap();
    let entries = || fs::read_dir(scratch.path(".")).unwrap().flatten();
    let said = stop(child, || entries().any(|entry| entry.path().join("raw").exists()));
    assert!(said.ends_with("pinslot: interrupted\n"), "{said}");
    assert_eq!(entries().count(), 0);
}
