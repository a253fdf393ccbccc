//! Writes the stores that `main.rs` opens, once for each version of the format:
//!
//! ```sh
//! cargo run --example generate_released -- tests/released/format-2
//! ```
//!
//! The folder must not exist yet, and its name chooses the format. Its four stores have the same
//! history. That of format 1 is here, and `contents.rs` sums it up. Each store is a tar archive,
//! since its files are mostly zeros and git keeps no holes.

mod second_history;

use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};
use std::{env, fs};

use pinslot::replication::{self, Follower, Leader, Options};
use pinslot::{Batch, CollectionOptions, Config, Engine, FixedTree, ManualClock};
use rustix::process::{Signal, getpid, kill_process};
use zerocopy::{FromBytes, Immutable, IntoBytes};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Makes this process the child that is killed, and names its store.
const CRASH_VARIABLE: &str = "PINSLOT_CRASH_IN";

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Order {
    cents: i64,
    item: u32,
    count: u32,
}

/// Half of a history. It may move the store's clock on.
type Half = fn(&Engine, &ManualClock) -> Result;

fn main() -> Result {
    let folder = PathBuf::from(env::args_os().nth(1).ok_or("give the folder to create")?);
    let (fill, change): (Half, Half) = match folder.file_name().and_then(|name| name.to_str()) {
        Some("format-1") => (|engine, _| fill(engine), |engine, _| change(engine)),
        Some("format-2") => (second_history::fill, second_history::change),
        _ => return Err("the folder's name must be format-1 or format-2".into()),
    };
    if let Some(store) = env::var_os(CRASH_VARIABLE) {
        let (engine, clock) = open(store.as_ref(), second_history::FIRST_HALF)?;
        change(&engine, &clock)?;
        return Ok(kill_process(getpid(), Signal::KILL)?);
    }
    fs::create_dir(&folder).map_err(|cause| {
        format!("cannot create {}: {cause}; released stores are never replaced", folder.display())
    })?;
    let scratch = tempfile::tempdir()?;
    let store = |name: &str| scratch.path().join(name);

    // Closing leaves the first half in a checkpoint, and the kill the second only in the journal.
    let (engine, clock) = open(&store("crashed"), Duration::ZERO)?;
    fill(&engine, &clock)?;
    engine.close()?;
    let mut child = Command::new(env::current_exe()?);
    let child = child.arg(&folder).env(CRASH_VARIABLE, store("crashed")).status()?;
    assert_eq!(child.signal(), Some(Signal::KILL.as_raw()));

    let (engine, clock) = open(&store("closed"), Duration::ZERO)?;
    fill(&engine, &clock)?;
    let leader = Leader::start(&engine, "127.0.0.1:0", Options::default())?;
    let follow = |name, shards| {
        let config = Config::default().shards(shards).clock(&clock);
        Follower::open(store(name), config, &leader.address().to_string(), Options::default())
    };
    let followers = [follow("follower", 3)?, follow("promoted", 2)?];
    leader.wait_for_followers(2, Duration::from_secs(60))?;
    change(&engine, &clock)?;
    // The followers must have the leader's last write, so none may be left to the background.
    if engine.collections()?.iter().any(|info| info.expiring) {
        engine.shrink()?;
    }
    leader.wait_for_followers(2, Duration::from_secs(60))?;
    drop((followers, leader));
    engine.close()?;
    replication::promote(store("promoted"), Config::default().clock(&clock))?.close()?;

    for name in ["closed", "crashed", "follower", "promoted"] {
        let mut tar = Command::new("tar");
        tar.args([
            "--create",
            "--gzip",
            "--sort=name",
            "--owner=0",
            "--group=0",
            "--numeric-owner",
        ]);
        tar.arg("--file").arg(folder.join(name).with_extension("tar.gz"));
        assert!(tar.arg("--directory").arg(store(name)).arg(".").status()?.success());
    }
    Ok(())
}

/// Opens or creates a store, at `elapsed` into its history.
fn open(store: &Path, elapsed: Duration) -> Result<(Engine, ManualClock)> {
    let clock = ManualClock::new();
    clock.set(SystemTime::UNIX_EPOCH + second_history::START + elapsed);
    Ok((Engine::open(store, Config::default().shards(2).clock(&clock))?, clock))
}

/// `bytes` bytes that count up from `first`, with a period that no block or slot shares.
fn counting(first: usize, bytes: usize) -> Vec<u8> {
    (first..first + bytes).map(|at| (at % 251) as u8).collect()
}

/// The first half of the history.
fn fill(engine: &Engine) -> Result {
    engine.fixed_map::<u64, i64>("balances")?.put_many((0..600).map(|key| (key, 100)))?;
    engine.fixed_map::<u8, u8>("dropped early")?.put(&1, &1)?;
    engine.drop_collection("dropped early")?;
    engine.bytes_map("dropped late")?.put(b"key", b"value")?;
    engine.fixed_tree::<u8, ()>("empty")?;

    let levels = engine.fixed_tree::<i32, f64>("levels")?;
    levels.put_many((-50..50).chain([i32::MIN]).map(|key| (key, f64::from(key) / 4.0)))?;

    // Twelve bits end in the middle of a byte.
    let by_customer = CollectionOptions::default().prefix_bits(12);
    let orders: FixedTree<(u16, i64), Order> = engine.collection("orders", by_customer)?;
    for customer in (0..200).step_by(5) {
        for time in [-1, 0, 1] {
            let order = Order { cents: 1000 * time, item: customer.into(), count: 1 };
            orders.put(&(customer, time), &order)?;
        }
    }

    let tokens = engine.fixed_map::<[u8; 5], [u16; 3]>("tokens")?;
    tokens.put_many([(*b"alpha", [1, 2, 3]), (*b"bravo", [4, 5, 6]), ([0; 5], [0; 3])])?;

    let files = engine.bytes_map("files")?;
    files.put(&[b'k'; 1024], b"the longest key")?;
    for (name, first, bytes) in [
        ("empty", 0, 0),
        ("medium", 1, 5000),
        ("largest in a slot", 2, 30 << 10),
        ("blob", 3, 70_001),
        ("grows", 4, 10),
        ("shrinks", 5, 900),
        ("becomes a blob", 6, 100),
        ("was a blob", 7, 40_000),
        ("deleted blob", 8, 40_000),
    ] {
        files.put(name.as_bytes(), &counting(first, bytes))?;
    }

    let paths = engine.bytes_tree("paths")?;
    paths.put_many((0..40).map(|n| (format!("/{}/{n}", n % 4).into_bytes(), counting(n, n))))?;
    Ok(())
}

/// The second half.
fn change(engine: &Engine) -> Result {
    let balances = engine.fixed_map::<u64, i64>("balances")?;
    balances.put_many((0..600).step_by(3).map(|key| (key, -(key as i64))))?;
    (500..520).try_for_each(|key| balances.delete(&key))?;
    balances.put(&u64::MAX, &i64::MIN)?;

    engine.bytes_map("dropped late")?.put(b"journaled", &counting(0, 40_000))?;
    engine.drop_collection("dropped late")?;
    engine
        .fixed_map::<u128, [u8; 5000]>("wide")?
        .put_many((1..4).map(|n| (1 << (40 * n), [n; 5000])))?;

    let levels = engine.fixed_tree::<i32, f64>("levels")?;
    levels.delete(&0)?;
    levels.put(&i32::MAX, &f64::INFINITY)?;

    let tokens = engine.fixed_map::<[u8; 5], [u16; 3]>("tokens")?;
    tokens.delete(b"alpha")?;
    tokens.put(b"alpha", &[7, 8, 0xff00])?;

    let files = engine.bytes_map("files")?;
    files.put(b"grows", &counting(14, 600))?;
    files.put(b"shrinks", &counting(15, 9))?;
    files.put(b"becomes a blob", &counting(16, (30 << 10) + 1))?;
    files.put(b"was a blob", &counting(17, 100))?;
    files.delete(b"deleted blob")?;

    let (orders, paths) =
        (engine.fixed_tree::<(u16, i64), Order>("orders")?, engine.bytes_tree("paths")?);
    let mut batch = Batch::new();
    for customer in (0..200).step_by(10) {
        let order = Order { cents: 0, item: customer.into(), count: 2 };
        batch.delete(&orders, &(customer, -1)).put(&orders, &(customer, 0), &order);
    }
    batch.delete(&paths, b"/0/0").put(&paths, b"\xff", &counting(18, 33_000));
    let writes = || engine.stats().shards.into_iter().map(|shard| shard.writes);
    let before = writes();
    engine.commit(batch)?;
    assert!(before.zip(writes()).all(|(before, after)| before < after), "it spans the shards");
    Ok(())
}
