//! Results as Markdown: what a reader of the page needs, and apart from it the detail of a run.
//!
//! The reason for a failure may name a path, so it is only ever in the detail.

use crate::numbers::figure;
use crate::plan::Target;
use crate::report::{Cell, Goal, Line, Table};
use crate::worker::Miss;

/// What holds for every table, and each engine's version and settings.
pub fn setup(conditions: &str, settings: &[String]) -> String {
    let settings: String = settings.iter().map(|line| format!("- {line}.\n")).collect();
    format!(
        "{conditions}\nFigures are operations a second unless the row names a unit. A ratio says how \
         many times as good as\nthe best peer pinslot is, and so does a goal that names nothing \
         else. Outside a memory budget,\nevery cache has room for all the data.\n\n{settings}"
    )
}

/// The table, and the notes without which its cells would mislead. It must have a line.
pub fn table(table: &Table) -> String {
    let lines = &table.lines;
    let mut columns = Vec::new();
    for cell in lines.iter().flat_map(|line| &line.cells) {
        if !columns.contains(&cell.column.as_str()) {
            columns.push(&cell.column);
        }
    }
    let growth = match columns[..] {
        [first, .., last] if lines.iter().all(|line| line.varies) => Some((first, last)),
        _ => None,
    };
    let has_ratios = lines.iter().any(|line| line.best.is_some());
    let has_goals = lines.iter().any(|line| !line.goals.is_empty());

    let mut heading = vec!["workload".to_owned()];
    heading.extend(columns.iter().map(|&column| column.to_owned()));
    heading.extend(growth.map(|(first, last)| format!("{last} over {first}")));
    heading.extend(has_ratios.then(|| "ratio".to_owned()));
    let rule =
        format!("|---|{}{}\n", "--:|".repeat(heading.len() - 1), "---|".repeat(has_goals.into()));
    heading.extend(has_goals.then(|| "goal".to_owned()));

    let mut text = table.warning.map(|warning| format!("**{warning}**\n\n")).unwrap_or_default();
    let one_store = lines.iter().all(|line| line.store == lines[0].store);
    if one_store {
        text += &format!("{}.\n\n", lines[0].store);
    }
    text += &(row(&heading) + &rule);
    for lines in lines.chunk_by(|a, b| a.store == b.store) {
        if !one_store {
            text += &format!("| **{}** |{}\n", lines[0].store, " |".repeat(heading.len() - 1));
        }
        for line in lines {
            let unit = if line.is_rate() { String::new() } else { format!(", {}", line.unit) };
            let mut cells = vec![format!("{}{unit}", line.title)];
            cells.extend(
                columns.iter().map(|column| line.cell(column).map(cell).unwrap_or_default()),
            );
            cells.extend(
                growth.map(|(first, last)| quotient(line, last, first).unwrap_or_default()),
            );
            cells.extend(has_ratios.then(|| ratio(line)));
            let goals = Vec::from_iter(line.goals.iter().map(|each| goal(line, each)));
            cells.extend(has_goals.then(|| goals.join("; ")));
            text += &row(&cells);
        }
    }
    let notes: String = notes(lines).concat();
    if notes.is_empty() { text } else { format!("{text}\n{notes}") }
}

/// Every sample, each engine's last remark, and the reason for each failure.
pub fn details(table: &Table) -> String {
    let describe = |cell: &Cell| {
        let values: Vec<_> = cell.samples.iter().map(|sample| figure(sample.value)).collect();
        let remark = match (&cell.miss, cell.samples.last()) {
            (Some(Miss::Failed(reason)), _) => format!(" FAILED: {reason}"),
            (Some(Miss::Unsupported(_)), _) => "n/a".into(),
            (_, Some(last)) if !last.remark.is_empty() => format!(" ({})", last.remark),
            _ => String::new(),
        };
        format!("{} {}{remark}", cell.column, values.join(" / "))
    };
    let line = |line: &Line| {
        format!(
            "    {}: {}\n",
            line.name,
            Vec::from_iter(line.cells.iter().map(describe)).join("; ")
        )
    };
    table.lines.iter().map(line).collect()
}

fn row(cells: &[String]) -> String {
    format!("| {} |\n", cells.join(" | ")).replace("|  |", "| |").replace("|  |", "| |")
}

fn cell(cell: &Cell) -> String {
    match cell {
        Cell { median: Some(median), .. } => figure(*median),
        Cell { miss: Some(Miss::Failed(_)), .. } => "**failed**".into(),
        _ => "n/a".into(),
    }
}

fn quotient(line: &Line, dividend: &str, divisor: &str) -> Option<String> {
    let quotient = line.median(dividend)? / line.median(divisor)?;
    quotient.is_finite().then(|| figure(quotient))
}

fn ratio(line: &Line) -> String {
    match line.best {
        Some((_, ratio @ ..1.0)) => format!("{}: **lost**", figure(ratio)),
        Some((_, ratio)) => figure(ratio),
        None => String::new(),
    }
}

fn goal(line: &Line, goal: &Goal) -> String {
    let is = goal.reached.map(|ratio| format!(" (is {})", figure(ratio))).unwrap_or_default();
    let text = match goal.target {
        Target::TimesBest(factor) => factor.to_string(),
        Target::TimesBestExcept(factor, column) => format!("{factor} to all but {column}{is}"),
        Target::Times(factor, column) => format!("{factor} to {column}{is}"),
        Target::Relative(factor, other) if line.is_rate() => {
            format!("{factor} to {}{is}", other.title)
        }
        Target::Relative(factor, other) => format!("≤ {factor} × {}{is}", other.title),
        Target::AtMost(limit) => format!("≤ {limit}"),
        Target::Ceiling => {
            let ceiling = line.ceiling().map(|ceiling| format!(" ({})", figure(ceiling)));
            format!("≤ budget + index + 10%{}", ceiling.unwrap_or_default())
        }
    };
    if goal.met == Some(false) { text + ": **missed**" } else { text }
}

/// Why cells are n/a, each reason once, and then the caveats of each line.
fn notes(lines: &[Line]) -> Vec<String> {
    let mut notes = Vec::new();
    for line in lines {
        let reason = |cell: &Cell| match &cell.miss {
            Some(Miss::Unsupported(reason)) => Some(reason.clone()),
            _ => None,
        };
        for (columns, reason) in alike(line, reason) {
            let note = format!("- n/a for {columns}: {reason}.\n");
            if !notes.contains(&note) {
                notes.push(note);
            }
        }
    }
    for (index, line) in lines.iter().enumerate() {
        let caveat = |cell: &Cell| {
            cell.samples.iter().map(|sample| sample.caveat.clone()).find(|text| !text.is_empty())
        };
        let caveats = alike(line, caveat).into_iter().map(|(who, what)| format!("{who}: {what}"));
        let caveats = Vec::from_iter(caveats).join("; ");
        // A title that begins with an ellipsis continues one above it.
        let subject = lines[..=index].iter().rfind(|line| !line.title.starts_with('…'));
        if !caveats.is_empty() {
            notes.push(format!("- *{}.* {caveats}.\n", subject.unwrap_or(line).title));
        }
    }
    notes
}

/// Each text that `of` gives for the line's cells, after the columns that share it.
fn alike(line: &Line, of: impl Fn(&Cell) -> Option<String>) -> Vec<(String, String)> {
    let mut found: Vec<(String, String)> = Vec::new();
    for (cell, text) in line.cells.iter().filter_map(|cell| Some((cell, of(cell)?))) {
        match found.iter_mut().find(|(_, other)| *other == text) {
            Some((columns, _)) => *columns += &format!(", {}", cell.column),
            None => found.push((cell.column.clone(), text)),
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engines::SUBJECT;
    use crate::plan::Suite;
    use crate::report::tests::line;

    fn table_of(lines: Vec<Line>) -> Table {
        let mut table = Table { suite: Suite::Point, lines, warning: None };
        table.judge();
        table
    }

    #[test]
    fn lost_rows_missed_goals_and_gaps_are_plain() {
        let mut lost = line("ms", &[(SUBJECT, 8.0), ("a", 2.0)]);
        lost.record("b", Err(Miss::Unsupported("it cannot".into())));
        let won = line("gets/s", &[(SUBJECT, 9e6), ("a", 3e6), ("b", 999.9)]);
        let text = table(&table_of(vec![lost, won]));
        let expected = "\
            | workload | pinslot | a | b | ratio | goal |\n\
            |---|--:|--:|--:|--:|---|\n\
            | work, ms | 8.00 | 2.00 | n/a | 0.25: **lost** | 2: **missed** |\n\
            | work | 9.00M | 3.00M | 1.00k | 3.00 | 2 |\n\n\
            - n/a for b: it cannot.\n";
        assert!(text.ends_with(expected), "{text}");
    }

    #[test]
    fn the_reason_for_a_failure_stays_off_the_page() {
        let mut failed = line("gets/s", &[("a", 2.0)]);
        failed.record(SUBJECT, Err(Miss::Failed("cannot read /some/path".into())));
        let results = table_of(vec![failed]);
        assert!(table(&results).contains("**failed**") && !table(&results).contains("/some/path"));
        assert!(details(&results).contains("/some/path"));
    }
}
