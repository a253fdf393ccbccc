//! Figures with the range that each must lie in. Checking them prints them, pass or fail.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use super::MIB;

/// The engine needs a few seconds of an idle machine. Only work that it never does takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Bound {
    what: &'static str,
    found: u64,
    allowed: RangeInclusive<u64>,
    is_bytes: bool,
}

pub fn bytes(what: &'static str, found: u64, allowed: RangeInclusive<u64>) -> Bound {
    Bound { what, found, allowed, is_bytes: true }
}

pub fn count(what: &'static str, found: u64, allowed: RangeInclusive<u64>) -> Bound {
    Bound { what, found, allowed, is_bytes: false }
}

impl Bound {
    fn holds(&self) -> bool {
        self.allowed.contains(&self.found)
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [found, least, most] = [self.found, *self.allowed.start(), *self.allowed.end()]
            .map(|n| if self.is_bytes { mebibytes(n) } else { n.to_string() });
        let verdict = if self.holds() { "" } else { "  OUT OF BOUNDS" };
        write!(f, "  {:<26}{found:>12}  ({least} to {most}){verdict}", self.what)
    }
}

pub fn mebibytes(bytes: u64) -> String {
    format!("{:.2} MiB", bytes as f64 / MIB as f64)
}

#[track_caller]
pub fn check<const N: usize>(when: &str, bounds: [Bound; N]) {
    println!("{when}:");
    bounds.iter().for_each(|bound| println!("{bound}"));
    assert!(bounds.iter().all(Bound::holds), "{when}: a figure is out of bounds");
}

/// Measures again and again, until all the bounds hold at once.
#[track_caller]
pub fn eventually<const N: usize>(when: &str, mut measure: impl FnMut() -> [Bound; N]) {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let bounds = measure();
        if bounds.iter().all(Bound::holds) || Instant::now() > deadline {
            return check(when, bounds);
        }
        thread::sleep(Duration::from_millis(50));
    }
}
