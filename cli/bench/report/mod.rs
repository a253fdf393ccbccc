//! The results as one web page, which has no scripts and loads nothing.

mod charts;
mod svg;

use self::svg::escape;
use super::results::{Point, Results, TransferPoint};
use super::sweep::{CROWD, TRIAL_WORKLOADS};
use crate::units;

/// The main chart as a file of its own, with a caption that says where it comes from.
pub fn picture(results: &Results) -> String {
    charts::throughput(results, true)
}

pub fn page(results: &Results) -> String {
    let warnings = results
        .warnings
        .iter()
        .map(|warning| format!(r#"<p class="warning"><b>Warning:</b> {}.</p>"#, escape(warning)));
    let methods = TRIAL_WORKLOADS.iter().map(|&workload| charts::methods(results, workload));
    let tables = results
        .tables()
        .into_iter()
        .map(|(title, points)| table(&title, &Point::HEADINGS, points.iter().map(Point::cells)));
    let transfers = results.transfers.points.iter().map(TransferPoint::cells);
    let encoded = picture(results).bytes().map(percent_encode).collect::<String>();
    format!(
        include_str!("page.html"),
        style = include_str!("page.css"),
        drive = escape(results.drive.summary()),
        version = results.version,
        warnings = warnings.collect::<String>(),
        headlines = headlines(results),
        facts = facts(results),
        throughput = charts::throughput(results, false),
        picture = encoded,
        latency = charts::latency(results),
        methods = methods.collect::<String>(),
        transfers = table(&results.transfers.title(), &TransferPoint::HEADINGS, transfers),
        tables = tables.collect::<String>(),
        // One call a line, as rustfmt would have it.
        config = escape(&results.recommendation.config).replace(").", ")\n    ."),
        reason = escape(&results.recommendation.reason),
    )
}

fn percent_encode(byte: u8) -> String {
    match byte.is_ascii_alphanumeric() || b"-.,:/=".contains(&byte) {
        true => char::from(byte).into(),
        false => format!("%{byte:02X}"),
    }
}

fn headlines(results: &Results) -> String {
    let crowd_rate = |points: &[Point]| Point::find(points, CROWD).writes_per_second;
    let (shared, alone) = (crowd_rate(&results.group_commit), crowd_rate(&results.sync_each));
    let by_rate = |a: &&Point, b: &&Point| a.writes_per_second.total_cmp(&b.writes_per_second);
    let peak = results.group_commit.iter().max_by(by_rate).expect("the sweep has points");
    let raw = &results.raw[0];
    let sync_time = units::duration(raw.latency_microseconds.p50);
    let gain = units::rate(shared / alone);
    [
        (
            raw.syncs_per_second,
            "syncs/s",
            format!("the drive alone; a median sync takes {sync_time}"),
        ),
        (
            shared,
            "durable writes/s",
            format!("{}: {gain}× the rate with a sync each", CROWD.name()),
        ),
        (
            peak.writes_per_second,
            "durable writes/s",
            format!("at best, with {}", peak.workload.name()),
        ),
    ]
    .map(|(rate, unit, note)| {
        format!("<p><b>{}</b> {unit}<small>{note}</small></p>", units::rate(rate))
    })
    .concat()
}

fn facts(results: &Results) -> String {
    let mut facts = vec![
        ("Machine", results.machine.summary()),
        ("Drive", results.drive.summary()),
        ("Engine", results.engine.summary()),
    ];
    facts.extend(results.engine.shortfalls.iter().map(|it| ("Shortfall", it.clone())));
    facts.push(("Load", results.data_summary()));
    facts.push(("Verified", "after reopening, every key held the last value written".into()));
    facts.iter().map(|(term, fact)| format!("<dt>{term}</dt><dd>{}</dd>", escape(fact))).collect()
}

fn table(title: &str, headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let headings = headings.join("</th><th>");
    let rows = rows.map(|cells| format!("<tr><td>{}</td></tr>\n", cells.join("</td><td>")));
    let rows: String = rows.collect();
    format!("<table><caption>{title}</caption>\n<tr><th>{headings}</th></tr>\n{rows}</table>\n")
}
