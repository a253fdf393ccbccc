//! Catch-up, streaming and lag, for pinslot and for armdb 0.15.0, in one run of under a minute.
//!
//! Leader, follower and writer share one process and talk over loopback. Stores go in the
//! temporary directory. docs/replication.md has the method and the figures.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use pinslot::replication::{Follower, Leader, Options};
use pinslot::{Config, Durability, Engine, FixedMap, Pinning};
use pinslot_armdb::{Armdb, Key, Layout, NewMap, Running, Value, free_address, within};
use tempfile::{TempDir, tempdir};

const KEYS: u64 = 1_000_000;
const SHARDS: usize = 2;
const CATCH_UPS: usize = 3;
const LOAD_TIME: Duration = Duration::from_secs(3);
/// A follower that has not converged this long after the last write has not kept up.
const PATIENCE: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(1);

trait Pair {
    type Copy: Sync;
    /// Returns when the leader has acknowledged them.
    fn write(&self, pairs: impl Iterator<Item = (Key, Value)>);
    /// Starts a follower in an empty directory, and returns once it has every key.
    fn catch_up(&self, directory: &TempDir) -> (Self::Copy, Running);
    fn read(copy: &Self::Copy, key: &Key) -> Option<Value>;
}

struct Pinslot {
    pairs: FixedMap<Key, Value>,
    leader: Leader,
}

impl Pinslot {
    fn config() -> Config {
        // Two engines share the cores here.
        Config::default().shards(SHARDS).pinning(Pinning::Off).durability(Durability::Sync)
    }

    fn open(directory: &TempDir) -> Self {
        let engine = Engine::open(directory, Self::config()).unwrap();
        let leader = Leader::start(&engine, "127.0.0.1:0", Options::default()).unwrap();
        Self { pairs: engine.fixed_map("pairs").unwrap(), leader }
    }
}

impl Pair for Pinslot {
    type Copy = FixedMap<Key, Value>;

    fn write(&self, pairs: impl Iterator<Item = (Key, Value)>) {
        self.pairs.put_many(pairs).unwrap();
    }

    fn catch_up(&self, directory: &TempDir) -> (Self::Copy, Running) {
        let address = self.leader.address().to_string();
        let follower =
            Follower::open(directory, Self::config(), &address, Options::default()).unwrap();
        follower.wait_until_streaming(PATIENCE).unwrap();
        let copy: Self::Copy = follower.engine().fixed_map("pairs").unwrap();
        assert_eq!(copy.len() as u64, KEYS);
        (copy, Box::new(follower))
    }

    fn read(copy: &Self::Copy, key: &Key) -> Option<Value> {
        // It fails during a rescan.
        copy.get(key).ok()?
    }
}

struct Peer {
    map: NewMap,
    address: std::net::SocketAddr,
    _server: Running,
}

impl Peer {
    const LAYOUT: Layout = Layout { shards: SHARDS, prefix_bits: 0, grow_step: None };

    fn open(directory: &TempDir) -> Self {
        let (map, address) = (NewMap::open(directory.path(), Self::LAYOUT), free_address());
        Self { _server: map.serve(address), map, address }
    }
}

impl Pair for Peer {
    type Copy = NewMap;

    fn write(&self, pairs: impl Iterator<Item = (Key, Value)>) {
        pairs.for_each(|(key, value)| self.map.put(&key, &value));
    }

    fn catch_up(&self, directory: &TempDir) -> (NewMap, Running) {
        let copy = NewMap::open(directory.path(), Self::LAYOUT);
        let client = copy.follow(self.address);
        assert!(within(4 * PATIENCE, || copy.count() as u64 == KEYS));
        (copy, client)
    }

    fn read(copy: &NewMap, key: &Key) -> Option<Value> {
        copy.get(key)
    }
}

fn stamped(stamp: u64) -> Value {
    let mut value = [0; 32];
    value[..8].copy_from_slice(&stamp.to_be_bytes());
    value
}

/// Offers `rate` updates a second to random keys, a millisecond's worth at a time, or all that is
/// due if the writer is late. Another thread times one key of each write, from the leader's
/// acknowledgement until the follower shows it.
fn stream<P: Pair>(pair: &P, copy: &P::Copy, rate: u64, stamp: &mut u64) -> String {
    let (samples, to_watch) = mpsc::channel::<(Key, u64, Instant)>();
    let (mut random, mut written, started) = (fastrand::Rng::with_seed(rate), 0, Instant::now());
    thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let lag = |(key, stamp, acknowledged): (Key, u64, Instant)| {
                while P::read(copy, &key) < Some(stamped(stamp)) {
                    if started.elapsed() > LOAD_TIME + PATIENCE {
                        return None;
                    }
                    thread::sleep(Duration::from_micros(50));
                }
                Some(acknowledged.elapsed())
            };
            to_watch.into_iter().map(lag).collect::<Option<Vec<_>>>()
        });
        while started.elapsed() < LOAD_TIME {
            let due = (started.elapsed() + TICK).as_micros() as u64 * rate / 1_000_000;
            let keys =
                (written..due.min(written + rate / 50)).map(|_| random.u64(..KEYS).to_be_bytes());
            let keys: Vec<_> = keys.collect();
            *stamp += 1;
            pair.write(keys.iter().map(|key| (*key, stamped(*stamp))));
            keys.last().iter().for_each(|key| _ = samples.send((**key, *stamp, Instant::now())));
            written += keys.len() as u64;
            let next = Duration::from_micros(written * 1_000_000 / rate);
            thread::sleep(next.saturating_sub(started.elapsed()));
        }
        let achieved = written as f64 / started.elapsed().as_secs_f64() / 1000.0;
        drop(samples);
        let Some(mut lags) = watcher.join().unwrap() else {
            return format!("{achieved:.0}k writes/s; the follower did not keep up");
        };
        lags.sort();
        let [p50, p99, most] =
            [50, 99, 100].map(|at| lags[(lags.len() - 1) * at / 100].as_secs_f64() * 1e3);
        format!("{achieved:.0}k writes/s; lag p50 {p50:.2} ms, p99 {p99:.2} ms, most {most:.1} ms")
    })
}

/// Returns the median time to catch up.
fn measure<P: Pair>(name: &str, open: impl FnOnce(&TempDir) -> P) -> Duration {
    let here = tempdir().unwrap();
    let pair = open(&here);
    let started = Instant::now();
    pair.write((0..KEYS).map(|key| (key.to_be_bytes(), stamped(0))));
    println!("{name}: loading the leader: {:.2?}", started.elapsed());
    let mut times = Vec::new();
    for round in 1..=CATCH_UPS {
        let (there, started) = (tempdir().unwrap(), Instant::now());
        let (copy, _running) = pair.catch_up(&there);
        times.push(started.elapsed());
        if round == CATCH_UPS {
            println!("{name}: catch-up of {KEYS} keys: {times:.2?}");
            let mut stamp = 0;
            // The first run meets journals that are still growing, and the last does not.
            for rate in [100_000, 1_000_000, 100_000] {
                println!(
                    "{name}: {}k offered: {}",
                    rate / 1000,
                    stream(&pair, &copy, rate, &mut stamp)
                );
            }
        }
    }
    times.sort();
    times[CATCH_UPS / 2]
}

fn main() {
    let (ours, theirs) = (measure("pinslot", Pinslot::open), measure("armdb", Peer::open));
    println!("catch-up: {:.1} times as fast", theirs.div_duration_f64(ours));
}
