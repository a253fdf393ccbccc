//! The report's three charts.

use super::svg::{LogAxis, Svg};
use crate::bench::results::{Point, Results, Workload};
use crate::bench::sweep::{BATCHES, CROWD};
use crate::units;

const WIDTH: f64 = 880.0;
const LABEL_HEIGHT: f64 = 18.0;

struct Series {
    name: String,
    colour: String,
    dashes: &'static str,
    /// Writes a second at each of `BATCHES`.
    rates: Vec<f64>,
}

fn series(results: &Results) -> Vec<Series> {
    let rates = |points: &[Point]| points.iter().map(|point| point.writes_per_second).collect();
    let baseline = Point::find(&results.sync_each, CROWD).writes_per_second;
    let mut all = vec![
        Series {
            name: "the drive alone".into(),
            colour: "ink".into(),
            dashes: "dashed",
            rates: rates(&results.raw),
        },
        // With a sync for every write, batches make no difference.
        Series {
            name: "a sync per write".into(),
            colour: "soft".into(),
            dashes: "dotted",
            rates: vec![baseline; BATCHES.len()],
        },
    ];
    all.extend(results.group_commit.chunks(BATCHES.len()).enumerate().map(|(at, points)| Series {
        name: units::counted(points[0].workload.writers as u64, "writer"),
        colour: format!("hue{at}"),
        dashes: "",
        rates: rates(points),
    }));
    all
}

/// `stands_alone` adds a heading, and a caption that describes the run.
pub fn throughput(results: &Results, stands_alone: bool) -> String {
    let (top, caption_height) = if stands_alone { (76.0, 48.0) } else { (40.0, 0.0) };
    let (left, right, bottom) = (64.0, WIDTH - 190.0, top + 360.0);
    let description = "Durable writes a second against batch size";
    let mut svg = Svg::new((WIDTH, bottom + 56.0 + caption_height), description);
    if stands_alone {
        svg.text("ink bold large", (20.0, 26.0), description);
        let engine = [results.drive.summary(), results.engine.summary()].join("; ");
        svg.text("soft small", (20.0, bottom + 68.0), results.machine.summary());
        svg.text("soft small", (20.0, bottom + 85.0), engine);
    }

    let mut series = series(results);
    let across = LogAxis::covering(BATCHES.map(|batch| batch as f64), (left, right));
    let up = LogAxis::covering(series.iter().flat_map(|it| it.rates.clone()), (bottom, top));
    for (rate, y) in up.ticks() {
        svg.line("grid", &[(left, y), (right, y)]);
        svg.text("soft end", (left - 12.0, y), units::rate(rate));
    }
    for (batch, x) in across.ticks() {
        svg.line("grid", &[(x, top), (x, bottom)]);
        svg.text("soft middle", (x, bottom + 16.0), units::count(batch as u64));
    }
    svg.text("soft", (20.0, top - 22.0), "durable writes/s (log scale)");
    svg.text("soft middle", ((left + right) / 2.0, bottom + 38.0), "writes in each call");

    // Labels go at the ends of their lines, from the top down, and give way to those above.
    let last = |series: &Series| series.rates[BATCHES.len() - 1];
    series.sort_by(|a, b| last(b).total_cmp(&last(a)));
    let mut label_y = f64::MIN;
    for one @ Series { name, colour, dashes, rates } in &series {
        let place = |(&batch, &rate): (&usize, &f64)| (across.place(batch as f64), up.place(rate));
        let points: Vec<_> = BATCHES.iter().zip(rates).map(place).collect();
        svg.line(&format!("stroke {colour} {dashes}"), &points);
        if dashes.is_empty() {
            for (&point, &rate) in points.iter().zip(rates) {
                svg.dot(colour, point, 4.0, &format!("{name}: {} writes/s", units::rate(rate)));
            }
        }
        label_y = up.place(last(one)).max(label_y + LABEL_HEIGHT);
        svg.text(&format!("{colour} bold end"), (right + 56.0, label_y), units::rate(last(one)));
        svg.text(colour, (right + 64.0, label_y), name);
    }
    svg.finish()
}

pub fn latency(results: &Results) -> String {
    const ROW_HEIGHT: f64 = 28.0;
    let grid = &results.group_commit;
    let mut rows = vec![
        ("the drive alone, one sync".into(), &results.raw[0]),
        (
            format!("{} writers, a sync per write", CROWD.writers),
            Point::find(&results.sync_each, CROWD),
        ),
    ];
    let singles = grid.iter().filter(|point| point.workload.batch == 1);
    let batches = grid.iter().filter(|point| point.workload.writers == 1).skip(1);
    rows.extend(singles.chain(batches).map(|point| (point.workload.name(), point)));

    let (left, right, top) = (220.0, WIDTH - 170.0, 36.0);
    let bottom = top + ROW_HEIGHT * rows.len() as f64;
    let mut svg = Svg::new((WIDTH, bottom + 30.0), "Latency percentiles");
    let across = LogAxis::covering(rows.iter().flat_map(|(_, it)| it.latencies()), (left, right));
    for (microseconds, x) in across.ticks() {
        svg.line("grid", &[(x, top), (x, bottom)]);
        svg.text("soft middle", (x, bottom + 14.0), units::duration(microseconds));
    }
    let names = ["p50", "p99", "p99.9", "max"];
    // Each is smaller than the one before, so that equal percentiles still all show.
    let dot = |svg: &mut Svg, at: usize, place, tooltip: &str| {
        svg.dot(&format!("hue{at}"), place, 8.0 - 1.6 * at as f64, tooltip);
    };
    for (at, name) in names.iter().enumerate() {
        let x = left + 8.0 + 80.0 * at as f64;
        dot(&mut svg, at, (x, 16.0), name);
        svg.text("ink", (x + 13.0, 16.0), name);
    }
    let columns = [right + 85.0, right + 165.0];
    columns.iter().zip(names).for_each(|(&x, name)| svg.text("soft end", (x, 16.0), name));
    for (row, (name, point)) in rows.iter().enumerate() {
        let (y, latencies) = (top + ROW_HEIGHT * (row as f64 + 0.5), point.latencies());
        let places = latencies.map(|latency| (across.place(latency), y));
        svg.text("ink end", (left - 16.0, y), name);
        svg.line("stroke soft faint", &places);
        for (at, latency) in latencies.map(units::duration).iter().enumerate() {
            dot(&mut svg, at, places[at], &format!("{}: {latency}", names[at]));
            columns.get(at).into_iter().for_each(|&x| svg.text("ink end", (x, y), latency));
        }
    }
    svg.finish()
}

/// One workload under each method, on a linear scale from zero.
pub fn methods(results: &Results, workload: Workload) -> String {
    const PANEL_WIDTH: f64 = 280.0;
    const ROW_HEIGHT: f64 = 42.0;
    let rates =
        results.methods.iter().map(|it| Point::find(&it.points, workload).writes_per_second);
    let best = rates.clone().fold(0.0, f64::max);
    let height = 32.0 + ROW_HEIGHT * results.methods.len() as f64;
    let mut svg = Svg::new((PANEL_WIDTH, height), &workload.name());
    svg.text("ink bold", (0.0, 12.0), workload.name());
    for (at, (trial, rate)) in results.methods.iter().zip(rates).enumerate() {
        let (y, length) = (40.0 + ROW_HEIGHT * at as f64, (PANEL_WIDTH - 60.0) * rate / best);
        svg.text("soft small", (0.0, y), trial.method.name());
        svg.bar(&format!("hue{at}"), (0.0, y + 9.0), (length, 16.0));
        svg.text(
            if rate == best { "ink bold" } else { "ink" },
            (length + 6.0, y + 17.0),
            units::rate(rate),
        );
    }
    svg.finish()
}
