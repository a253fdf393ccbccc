//! Deterministic simulation: the real engine against a reference model, on a disk that loses
//! whatever it may, from one seed.
//!
//! | variable | effect |
//! |---|---|
//! | `PINSLOT_CRASHES=1000000` | how many crashes `random_crashes` runs; the `owners_crash` tests run a share of it |
//! | `PINSLOT_RUNS=100000` | how many lives `unruly_callers` and `reads_go_on_through_an_outage` run |
//! | `PINSLOT_FIRST_SEED=7` | where their seeds start |
//! | `PINSLOT_SEED=7` | runs only this seed, to replay a failure |

mod bystanders;
mod callers;
mod chain;
mod compaction;
mod full_disk;
mod life;
mod machine;
mod model;
mod outages;
mod owners;
mod scenarios;
mod snapshots;
mod tally;
mod transactions;
mod upgrades;
mod world;
mod writer;

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fastrand::Rng;
use pinslot_ring::simulation::{Faults, SimDisk};

use self::life::{Life, Plan};
use self::owners::Owned;
use self::tally::Tally;
use self::world::{Shared, World};
use crate::format::header::HEADER_BYTES;
use crate::format::routing::Router;

const CRASHES: u64 = 8000;

/// The keys that a store of two shards keeps on one of them.
fn keys_on(shard: u8) -> impl Iterator<Item = u32> {
    let router = Router { shard_count: 2, prefix_bits: 0 };
    (0u32..).filter(move |key| router.shard_of(&key.to_be_bytes()).0 == shard)
}

fn key_on(shard: u8) -> u32 {
    keys_on(shard).next().expect("there is one")
}

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// Runs seeds on every core until `run` has reported `count` crashes or lives in all.
fn campaign(test: &str, count: u64, run: impl Fn(u64) -> u64 + Sync) {
    if let Some(seed) = variable("PINSLOT_SEED") {
        run(seed);
        return;
    }
    let next_seed = AtomicU64::new(variable("PINSLOT_FIRST_SEED").unwrap_or(0));
    let (done, has_failed) = (AtomicU64::new(0), AtomicBool::new(false));
    let work = || {
        while done.load(Ordering::Relaxed) < count && !has_failed.load(Ordering::Relaxed) {
            let seed = next_seed.fetch_add(1, Ordering::Relaxed);
            let Ok(count) = catch_unwind(AssertUnwindSafe(|| run(seed))) else {
                has_failed.store(true, Ordering::Relaxed);
                panic!("replay this with: PINSLOT_SEED={seed} cargo test -p pinslot --lib {test}");
            };
            done.fetch_add(count, Ordering::Relaxed);
        }
    };
    std::thread::scope(|scope| {
        (0..crate::host::parallelism()).for_each(|_| drop(scope.spawn(work)))
    });
    println!("{test}: {} in all", done.into_inner());
}

/// Opens the store with nothing going wrong, and checks it.
fn check(disk: &SimDisk, world: &Shared, random: &mut Rng) {
    let plan = Plan { closes: false, ..Plan::new(random, 0) };
    assert!(Life { disk, world, plan: &plan, random: random.fork() }.live());
}

/// With a tally, it has owners.
fn new_world(random: &mut Rng, is_large: bool, tally: Option<&Tally>) -> World {
    let world = World::new(random, is_large);
    World { owned: tally.map(|tally| Owned::new(&world, random, tally)), ..world }
}

/// One store, crashed again and again: while it works, while it closes and while it recovers.
fn crash_at_random(seed: u64, tally: Option<&Tally>) -> u64 {
    let (disk, mut random) = (SimDisk::new(seed), Rng::with_seed(seed));
    let is_large = random.u8(..3) == 0;
    let (world, mut crashes) = (Rc::new(RefCell::new(new_world(&mut random, is_large, tally))), 0);
    while crashes < 40 {
        let operations = [3, 12, 50][random.usize(..3)];
        let mut plan = Plan::new(&mut random, operations);
        plan.faults.short_io = [0.0, 0.2][random.usize(..2)];
        plan.closes = random.bool();
        match random.u8(..12) {
            0 => plan.faults = Faults { read_error: 0.01, ..plan.faults },
            1 => plan.faults = Faults { write_error: 0.01, ..plan.faults },
            2 => plan.faults = Faults { sync_error: 0.02, ..plan.faults },
            3 | 4 => plan.fill_at_random(&mut random),
            5 => plan.config = plan.config.read_only(true).memory_budget(32 << 20),
            _ => {}
        }
        let horizon = [60, 250, 1000][random.usize(..3)] * u64::from(world.borrow().shard_count);
        disk.cut_power_after(random.u64(..horizon));
        Life { disk: &disk, world: &world, plan: &plan, random: random.fork() }.live();
        crashes += u64::from(disk.is_dead() || !plan.closes);
        // After a failed sync the page cache shows what the disk lacks, until the next boot.
        if !plan.fails_syncs() && random.u8(..3) == 0 {
            disk.restart();
        } else {
            disk.restore_power();
        }
    }
    check(&disk, &world, &mut random);
    crashes
}

/// A short life from an empty directory to a clean close, cut at each of its operations in turn.
/// The recovery that follows is cut too: once, or where it is most delicate, at each operation.
fn crash_everywhere(seed: u64, tally: Option<&Tally>) -> u64 {
    let mut random = Rng::with_seed(seed);
    let (world, plan, mut crashes) =
        (new_world(&mut random, false, tally), Plan::new(&mut random, 8), 0);
    for cut in 0.. {
        let (disk, world) = (SimDisk::new(seed), Rc::new(RefCell::new(world.clone())));
        disk.cut_power_after(cut);
        Life { disk: &disk, world: &world, plan: &plan, random: Rng::with_seed(seed) }.live();
        if !disk.is_dead() {
            break;
        }
        let [a, b] = ["a", "b"].map(|copy| disk.contents(&format!("shard-000.checkpoint.{copy}")));
        let is_delicate = a.get(HEADER_BYTES..) != b.get(HEADER_BYTES..) && random.u8(..4) == 0;
        let first = if is_delicate { 0 } else { random.u64(..80) };
        let cuts = (first..).take(if is_delicate { usize::MAX } else { 1 });
        crashes +=
            1 + cuts.take_while(|&cut| crash_recovery(&disk, &world, cut, &mut random)).count();
    }
    crashes as u64
}

/// Recovers a copy of `crashed`, with a cut. Returns whether that came before it was done.
fn crash_recovery(crashed: &SimDisk, world: &Shared, cut: u64, random: &mut Rng) -> bool {
    let (disk, world) = (crashed.fork(), Rc::new(RefCell::new(world.borrow().clone())));
    if random.bool() {
        disk.restart();
    } else {
        disk.restore_power();
    }
    disk.cut_power_after(cut);
    let plan = Plan { closes: false, ..Plan::new(random, 0) };
    let was_cut = !Life { disk: &disk, world: &world, plan: &plan, random: random.fork() }.live();
    disk.restore_power();
    check(&disk, &world, random);
    was_cut
}

fn crash_count() -> u64 {
    variable("PINSLOT_CRASHES").unwrap_or(CRASHES)
}

#[test]
fn random_crashes() {
    campaign("random_crashes", crash_count(), |seed| crash_at_random(seed, None));
}

#[test]
fn crashes_at_every_operation() {
    campaign("crashes_at_every_operation", 6000, |seed| crash_everywhere(seed, None));
}

/// Whether a campaign has the usual seeds, and so has to meet all the situations that they do.
fn has_usual_seeds() -> bool {
    variable("PINSLOT_SEED").or(variable("PINSLOT_FIRST_SEED")).is_none()
}

fn owners_campaign(
    test: &str,
    divisor: u64,
    run: fn(u64, Option<&Tally>) -> u64,
    situations: &[&str],
) {
    let tally = Tally::default();
    campaign(test, crash_count().div_ceil(divisor), |seed| run(seed, Some(&tally)));
    if crash_count() >= CRASHES && has_usual_seeds() {
        tally.assert_met(situations);
    }
}

#[test]
fn owners_crash_at_random() {
    let situations = [
        "clears cut by a crash",
        "clears on a full disk",
        "snapshots read across a clear and a checkpoint",
        "removals by delete_many",
        "removals by delete_range",
        "deadlines changed",
        "expiries seen",
        "expiries during a call",
        "renewals across a deadline",
        "sweeps",
        "hooks checked",
        "recoveries with the clock set back",
        "renames",
        "replacements",
    ];
    owners_campaign("owners_crash_at_random", 2, crash_at_random, &situations);
}

#[test]
fn owners_crash_at_every_operation() {
    let situations = ["recoveries with the clock set back"];
    owners_campaign("owners_crash_at_every_operation", 4, crash_everywhere, &situations);
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let tally = Tally::default();
    let run = |seed, tally| {
        let (disk, mut random) = (SimDisk::new(seed), Rng::with_seed(seed));
        let world = Rc::new(RefCell::new(new_world(&mut random, true, tally)));
        Life { disk: &disk, world: &world, plan: &Plan::new(&mut random, 60), random }.live();
        (disk.operations(), disk.contents("shard-000.checkpoint.a"))
    };
    assert_eq!(run(1, None), run(1, None));
    assert_ne!(run(1, None), run(2, None));
    (1..4).for_each(|seed| assert_eq!(run(seed, Some(&tally)), run(seed, Some(&tally))));
}
