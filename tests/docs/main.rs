//! Runs the Rust examples of the README and of `docs`.
//!
//! A page's examples go on from each other, and leave out what a reader does not need, so they cannot
//! be doctests. Each page has a module here that repeats its lines in order, among any that set them up
//! or check them. A test fails if a page has a line that its module lacks.

// These keep the layout of their pages.
#[rustfmt::skip]
mod guide;
#[rustfmt::skip]
mod readme;
#[cfg(feature = "replication")]
#[rustfmt::skip]
mod replication;

use std::error::Error;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::{env, fs};

type Outcome = Result<(), Box<dyn Error>>;

/// Examples open stores by relative paths, and a process has only one working directory.
fn in_empty_directory(examples: impl FnOnce() -> Outcome) -> Outcome {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let directory = tempfile::tempdir()?;
    env::set_current_dir(&directory)?;
    examples()
}

/// The lines of a page's Rust blocks, with their numbers. As in rustdoc, a block is Rust by default.
fn rust_lines(page: &str) -> Vec<(usize, &str)> {
    let (mut lines, mut language) = (Vec::new(), None);
    for (number, line) in (1..).zip(page.lines().map(str::trim)) {
        match (line.strip_prefix("```"), language) {
            (Some(tag), None) => language = tag.split([',', ' ']).next(),
            (Some(_), Some(_)) => language = None,
            (None, Some("rust" | "rs" | "")) if !line.is_empty() => lines.push((number, line)),
            (None, _) => {}
        }
    }
    lines
}

fn first_missing<'a>(page: &'a str, module: &str) -> Option<(usize, &'a str)> {
    let mut run = module.lines().map(str::trim);
    rust_lines(page).into_iter().find(|(_, line)| {
        // A test cannot count on any one port being free.
        let line = line.replace(r#""127.0.0.1:7420""#, "&address");
        !run.any(|other| other == line)
    })
}

#[test]
fn every_example_is_run() -> Outcome {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut pages = vec![root.join("README.md")];
    for entry in fs::read_dir(root.join("docs"))? {
        pages.extend(Some(entry?.path()).filter(|path| path.extension() == Some("md".as_ref())));
    }
    for page in pages {
        let name = page.file_stem().unwrap().to_string_lossy().to_lowercase().replace('-', "_");
        let is_declared = include_str!("main.rs").contains(&format!("\nmod {name};"));
        let path = format!("tests/docs/{name}.rs");
        let module =
            if is_declared { fs::read_to_string(root.join(&path))? } else { String::new() };
        if let Some((number, line)) = first_missing(&fs::read_to_string(&page)?, &module) {
            panic!(
                "{}:{number} is not run; copy it to its place in {path}:\n{line}",
                page.display()
            );
        }
    }
    Ok(())
}

#[test]
fn a_line_that_is_changed_or_moved_is_noticed() {
    let page = "```sh\nls\n```\nText\n```rust\none();\n\ntwo();\n```\n";
    assert_eq!(first_missing(page, "  one();\n  check();\n  two();"), None);
    assert_eq!(first_missing(page, "one();\n// two();"), Some((8, "two();")));
    assert_eq!(first_missing(page, "two();\none();"), Some((8, "two();")));
    assert_eq!(first_missing(page, ""), Some((6, "one();")));
}
