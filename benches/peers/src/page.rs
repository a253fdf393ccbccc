//! The benchmarks page, in which each suite owns the lines between two marker comments.
//!
//! Nothing outside the markers ever changes. The file is read anew for each suite, so its prose can
//! be edited during a run, and it is replaced by a rename, so it is never left half written.

use std::fs;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tempfile::NamedTempFile;

use crate::plan::Suite;

const BEGIN: &str = "<!-- begin generated: ";
const END: &str = "<!-- end generated: ";

pub struct Page(PathBuf);

impl Page {
    /// Fails unless the page can be replaced and has a part for each suite.
    pub fn open(path: &Path, suites: &[Suite]) -> Result<Self> {
        let whole =
            path.canonicalize().with_context(|| format!("cannot find {}", path.display()))?;
        let page = Self(whole);
        page.edit(|text| {
            suites.iter().try_for_each(|&suite| part(text, suite).map(drop))?;
            Ok(text.to_owned())
        })?;
        Ok(page)
    }

    /// Replaces the suite's part. It states its `conditions` if the setup part has others.
    pub fn write(&self, suite: Suite, content: &str, conditions: &str) -> Result<()> {
        self.edit(|text| {
            let setup = part(text, Suite::Setup).map_or("", |range| &text[range]);
            match suite == Suite::Setup || setup.contains(conditions) {
                true => splice(text, suite, content),
                false => splice(text, suite, &format!("{content}\n{conditions}\n")),
            }
        })
    }

    fn edit(&self, change: impl FnOnce(&str) -> Result<String>) -> Result<()> {
        let replace = || -> Result<()> {
            let text = change(&fs::read_to_string(&self.0)?)?;
            let mut file = NamedTempFile::new_in(self.0.parent().context("it is not a file")?)?;
            file.write_all(text.as_bytes())?;
            file.as_file().set_permissions(fs::metadata(&self.0)?.permissions())?;
            Ok(file.persist(&self.0).map(drop)?)
        };
        replace().with_context(|| format!("cannot rewrite {}", self.0.display()))
    }
}

/// Where the text between the suite's markers is.
fn part(text: &str, suite: Suite) -> Result<Range<usize>> {
    let find = |prefix| {
        let marker = format!("{prefix}{suite} -->");
        match Vec::from_iter(text.match_indices(&marker))[..] {
            [(start, _)] => Ok(start..start + marker.len()),
            [] => bail!("it lacks the marker `{marker}`"),
            _ => bail!("it has the marker `{marker}` more than once"),
        }
    };
    let range = find(BEGIN)?.end..find(END)?.start;
    let inside = text.get(range.clone());
    let inside = inside.with_context(|| format!("the part for `{suite}` ends before it begins"))?;
    let nested = inside.contains(BEGIN) || inside.contains(END);
    ensure!(!nested, "the part for `{suite}` has another part's marker in it");
    Ok(range)
}

fn splice(text: &str, suite: Suite, content: &str) -> Result<String> {
    let Range { start, end } = part(text, suite)?;
    // Without the blank lines, some renderers take a table for more of the comment.
    Ok(format!("{}\n\n{}\n\n{}", &text[..start], content.trim_end(), &text[end..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marked(name: &str, content: &str) -> String {
        format!("{BEGIN}{name} -->\n\n{content}\n\n{END}{name} -->\n")
    }

    #[test]
    fn only_the_suites_own_part_changes() {
        let page = |scale| {
            let (peers, scale) = (marked("scale-peers", "kept"), marked("scale", scale));
            format!("# Title\n{peers}\nProse … between.\n{scale}Last, with no newline")
        };
        let spliced = splice(&page("| old |\n| table |"), Suite::Scale, "| new |\n").unwrap();
        assert_eq!(spliced, page("| new |"));
        assert_eq!(splice(&spliced, Suite::Scale, "| new |\n").unwrap(), spliced);
    }

    #[test]
    fn an_empty_part_is_filled() {
        let empty = format!("{BEGIN}point -->\n{END}point -->\n");
        assert_eq!(splice(&empty, Suite::Point, "new").unwrap(), marked("point", "new"));
    }

    #[test]
    fn bad_markers_are_named() {
        for (text, problem) in [
            (marked("large", ""), "lacks the marker `<!-- begin generated: point -->`"),
            (format!("{BEGIN}point -->"), "lacks the marker `<!-- end generated: point -->`"),
            (marked("point", "").repeat(2), "more than once"),
            (format!("{END}point -->\n{BEGIN}point -->"), "ends before it begins"),
            (marked("point", &marked("large", "")), "another part's marker"),
        ] {
            let error = splice(&text, Suite::Point, "new").unwrap_err().to_string();
            assert!(error.contains(problem), "{error}");
        }
    }

    #[test]
    fn a_part_states_conditions_that_differ_from_the_setup() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("page.md");
        let text = |point| marked("setup", "Two cores.") + &marked("point", point);
        fs::write(&path, text("old")).unwrap();
        assert!(Page::open(&path, &[Suite::Point, Suite::Large]).is_err());
        let page = Page::open(&path, &[Suite::Point]).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), text("old"));

        page.write(Suite::Point, "new\n", "Two cores.").unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), text("new"));
        page.write(Suite::Point, "new\n", "Nine cores.").unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), text("new\n\nNine cores."));
    }
}
