//! What it costs to expire and to remove entries: `cargo bench --bench lifecycle [PART]`.
//!
//! Keys and values take 8 + 32 bytes, and every write is durable. Each figure is the median of the
//! runs, with their range. The stores are made in the build directory.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use pinslot::{Batch, CollectionOptions, Config, Engine, FixedMap, FixedTree, ManualClock};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;
type Record = [u8; 32];
type Part = fn(&mut Figures) -> Outcome;

const KEYS: u64 = 1_000_000;
const RUNS: usize = 3;
const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Figures(BTreeMap<String, Vec<f64>>);

impl Figures {
    fn note(&mut self, name: impl Into<String>, figure: f64) {
        self.0.entry(name.into()).or_default().push(figure);
    }
}

fn main() -> Outcome {
    let mut figures = Figures::default();
    let only = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let parts: [(_, Part); 4] =
        [("removal", removal), ("reads", reads), ("expiry", expiry), ("temporary", temporary)];
    for (_, part) in parts.iter().filter(|(name, _)| only.as_ref().is_none_or(|it| it == name)) {
        (0..RUNS).try_for_each(|_| part(&mut figures))?;
    }
    for (name, mut runs) in figures.0 {
        runs.sort_by(f64::total_cmp);
        println!("{name:<66} {:>8.2} ({:.2} to {:.2})", runs[RUNS / 2], runs[0], runs[RUNS - 1]);
    }
    Ok(())
}

fn seconds<T>(work: impl FnOnce() -> pinslot::Result<T>) -> Outcome<f64> {
    let started = Instant::now();
    work()?;
    Ok(started.elapsed().as_secs_f64())
}

fn store(config: Config) -> Outcome<(Engine, tempfile::TempDir)> {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    Ok((Engine::open(&directory, config)?, directory))
}

fn entries() -> impl Iterator<Item = (u64, Record)> {
    (0..KEYS).map(|key| (key, [1; 32]))
}

fn removal(figures: &mut Figures) -> Outcome {
    let (engine, _directory) = store(Config::default())?;
    let tree: FixedTree<u64, Record> = engine.fixed_tree("tree")?;
    // The first load also grows the journal, and the first clear upgrades the store.
    tree.put_many(entries())?;
    tree.clear()?;
    let put = seconds(|| tree.put_many(entries()))?;
    let range = seconds(|| tree.delete_range(..))?;
    tree.put_many(entries())?;
    let many = seconds(|| tree.delete_many(0..KEYS))?;
    for (name, took) in [("put_many", put), ("delete_range", range), ("delete_many", many)] {
        figures.note(format!("{name}, million keys/s"), KEYS as f64 / took / 1e6);
    }
    figures.note("delete_range, over put_many", put / range);
    for count in [1000, KEYS] {
        tree.put_many(entries().take(count as usize))?;
        figures.note(format!("clear of {count} keys, ms"), seconds(|| tree.clear())? * 1e3);
    }
    Ok(engine.close()?)
}

/// Fills a collection with keys that expire evenly over the second after the next.
fn expiring(engine: &Engine) -> Outcome<FixedMap<u64, Record>> {
    let map = engine.collection("expiring", CollectionOptions::default().expiring())?;
    for start in (0..KEYS).step_by(10_000) {
        let mut batch = Batch::new();
        for key in start..start + 10_000 {
            batch.put_for(&map, &key, &[1; 32], SECOND + SECOND.mul_f64(fastrand::f64()));
        }
        engine.commit(batch)?;
    }
    Ok(map)
}

fn reads(figures: &mut Figures) -> Outcome {
    let (engine, _directory) = store(Config::default())?;
    let plain: FixedMap<u64, Record> = engine.fixed_map("plain")?;
    plain.put_many(entries())?;
    let timed = engine.collection("timed", CollectionOptions::default().expiring())?;
    for start in (0..KEYS).step_by(10_000) {
        let mut batch = Batch::new();
        (start..start + 10_000)
            .for_each(|key| _ = batch.put_for(&timed, &key, &[1; 32], 600 * SECOND));
        engine.commit(batch)?;
    }
    for (name, map) in [("with no expiry", plain), ("with a deadline", timed)] {
        let read = |_| map.get(&fastrand::u64(..KEYS)).map(|value| assert!(value.is_some()));
        let took = seconds(|| (0..KEYS).try_for_each(read))?;
        figures.note(format!("get {name}, ns"), took * 1e9 / KEYS as f64);
    }
    Ok(engine.close()?)
}

fn temporary(figures: &mut Figures) -> Outcome {
    let took = seconds(|| Engine::temporary(Config::default())?.bytes_map("map"))?;
    figures.note("temporary: open, create a map and close, ms", took * 1e3);
    Ok(())
}

fn expiry(figures: &mut Figures) -> Outcome {
    [(1, 1), (64, 1), (2, 1000)]
        .into_iter()
        .try_for_each(|(writers, keys)| mass_expiry(figures, writers, keys))
}

/// Compares the rate of writers to another collection, from when the keys begin to expire until they
/// have been removed, with the better of those before and after. The clock is a manual one only so that loading may take any time.
fn mass_expiry(figures: &mut Figures, writers: usize, keys_per_call: u64) -> Outcome {
    let clock = ManualClock::new();
    let (engine, _directory) = store(Config::default().clock(&clock))?;
    let other = engine.fixed_map::<u64, Record>("other")?;
    other.put_many(entries())?;
    // Callers cannot see expired entries, so their removal shows only in the indexes.
    let index_bytes = || engine.stats().shards.iter().map(|it| it.index_bytes).sum::<u64>();
    let emptied_bytes = index_bytes() + (100 << 10);
    let doomed = expiring(&engine)?;
    let (written, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let write = || {
        while !is_over.load(Ordering::Relaxed) {
            let pairs = (0..keys_per_call).map(|_| (fastrand::u64(..KEYS), [2; 32]));
            other.put_many(pairs).expect("the store has room");
            written.fetch_add(keys_per_call, Ordering::Relaxed);
        }
    };
    let rate_while = |wait: &dyn Fn()| {
        let (started, before) = (Instant::now(), written.load(Ordering::Relaxed));
        wait();
        (written.load(Ordering::Relaxed) - before) as f64 / started.elapsed().as_secs_f64()
    };
    let name = format!("mass expiry, {writers} x {keys_per_call} writers:");
    thread::scope(|scope| {
        (0..writers).for_each(|_| _ = scope.spawn(write));
        thread::sleep(2 * SECOND);
        let before = rate_while(&|| thread::sleep(2 * SECOND));
        let started = Instant::now();
        clock.advance(SECOND);
        let during = rate_while(&|| {
            while index_bytes() > emptied_bytes {
                thread::sleep(SECOND / 100);
                clock.advance(SECOND / 100);
            }
        });
        figures
            .note(format!("{name} seconds until all are removed"), started.elapsed().as_secs_f64());
        thread::sleep(2 * SECOND);
        let after = rate_while(&|| thread::sleep(2 * SECOND));
        figures.note(format!("{name} their rate, over the usual"), during / before.max(after));
        is_over.store(true, Ordering::Relaxed);
    });
    assert!(doomed.is_empty());
    Ok(engine.close()?)
}
