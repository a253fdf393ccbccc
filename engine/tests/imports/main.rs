//! Dependencies point one way within a folder too: no modules import each other in a cycle.

mod graph;

use std::io::Write;
use std::path::{Path, PathBuf};

use self::graph::Crate;

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn assert_no_cycles(root: &Path, within: &[&str]) {
    let cycles = Crate::read(root).cycles(within);
    assert!(cycles.is_empty(), "modules import each other:\n{}", cycles.join("\n"));
}

#[test]
fn shard_has_no_cycles() {
    assert_no_cycles(&source("src/lib.rs"), &["shard"]);
}

#[test]
fn link_has_no_cycles() {
    assert_no_cycles(&source("src/lib.rs"), &["link"]);
}

#[test]
fn memory_has_no_cycles() {
    assert_no_cycles(&source("src/lib.rs"), &["memory"]);
}

#[test]
fn the_peer_benchmark_has_no_cycles() {
    let folder = source("../benches/peers");
    if folder.exists() {
        assert_no_cycles(&folder.join("src/main.rs"), &[]);
    } else {
        // The published crate lacks it. The harness would hide what `eprintln!` prints.
        writeln!(std::io::stderr(), "SKIPPED: there is no {}", folder.display()).unwrap();
    }
}

/// The cycles in a crate whose root has the modules `a`, `b` and `c`, and then `root`.
fn cycles_of(root: &str, [a, b, c]: [&str; 3]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("c")).unwrap();
    let root = format!("mod a; mod b; mod c; {root}");
    for (file, text) in [("lib.rs", &*root), ("a.rs", a), ("b.rs", b), ("c/mod.rs", c)] {
        std::fs::write(folder.path().join(file), text).unwrap();
    }
    Crate::read(&folder.path().join("lib.rs")).cycles(&[])
}

#[test]
fn a_cycle_is_named_however_its_last_step_is_written() {
    let with = |c| cycles_of("pub use a::A;", ["use super::b::B;", "use crate::{c::C};", c]);
    assert_eq!(with(""), [""; 0]);
    for last_step in [
        "use super::a::{self as other};",
        "use crate::a::*;",
        "use crate::A;",
        "fn f() -> Vec<super::a::A> {}",
        "fn f() { assert!(crate::a::holds()) }",
        "mod inner { use super::super::a::A; }",
        "#[cfg(not(test))] use super::a::A;",
    ] {
        assert_eq!(with(last_step), ["a -> b -> c -> a"], "{last_step}");
    }
}

#[test]
fn a_parent_and_its_child_can_form_a_cycle() {
    let child = ["use super::Parent;", "", ""];
    for parent in ["struct Parent(a::A);", "pub use self::a::A; struct Parent(A);"] {
        assert_eq!(cycles_of(parent, child), ["crate -> a -> crate"], "{parent}");
    }
    let nested = "mod inner { use super::C; } struct C(inner::Inner);";
    assert_eq!(cycles_of("", ["", "", nested]), ["c -> c::inner -> c"]);
}

#[test]
fn reexports_tests_and_lookalikes_form_no_cycle() {
    for parent in [
        "pub use self::a::A;",
        "#[cfg(test)] use self::a::A;",
        "#[cfg(all(test, unix))] mod tests { use super::a::A; }",
        "impl Parent { #[cfg(test)] fn f(_: a::A) {} }",
        "fn f(a: u8) -> u8 { a }",
    ] {
        assert_eq!(cycles_of(parent, ["use super::Parent;", "", ""]), [""; 0], "{parent}");
    }
    assert_eq!(cycles_of("use a::A;", ["pub(super) struct A;", "", ""]), [""; 0]);
}
