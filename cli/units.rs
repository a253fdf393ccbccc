//! Numbers as people read them.

use std::time::Duration;

/// With separators: `1,234,567`.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// A count with its noun: `1 key`, `2 keys`, `3 entries`.
pub fn counted(number: u64, noun: &str) -> String {
    match (number, noun.strip_suffix("ry")) {
        (1, _) => format!("1 {noun}"),
        (_, Some(stem)) => format!("{} {stem}ries", count(number)),
        (_, None) => format!("{} {noun}s", count(number)),
    }
}

/// In binary units: `4 KiB`, `1.5 GiB`.
pub fn bytes(bytes: u64) -> String {
    scaled(bytes as f64, 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB"])
}

/// `950`, `12.3k`, `4.56M`.
pub fn rate(per_second: f64) -> String {
    scaled(per_second, 1000.0, &["", "k", "M", "G"])
}

/// `85 µs`, `1.25 ms`.
pub fn duration(microseconds: f64) -> String {
    scaled(microseconds, 1000.0, &[" µs", " ms", " s"])
}

/// `1h 29m 59s`, or `never`. It is rounded up, so that what is still there does not show `0s`.
pub fn time_left(span: Duration) -> String {
    if span == Duration::MAX {
        return "never".into();
    }
    let seconds = span.as_secs() + u64::from(span.subsec_nanos() > 0);
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

/// To three digits, in the largest unit that keeps it from one upwards.
fn scaled(mut number: f64, step: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while number.round() >= step && unit + 1 < units.len() {
        (number, unit) = (number / step, unit + 1);
    }
    let factor = [100.0, 10.0, 1.0][usize::from(number >= 10.0) + usize::from(number >= 100.0)];
    format!("{}{}", (number * factor).round() / factor, units[unit])
}

#[test]
fn rounding_carries_into_the_next_unit() {
    assert_eq!(
        [0.0, 12.345, 999.4, 999.6, 4_567_000.0].map(rate),
        ["0", "12.3", "999", "1k", "4.57M"]
    );
    assert_eq!([1023, 4096, 3 << 29].map(bytes), ["1023 B", "4 KiB", "1.5 GiB"]);
}
