//! Random programs run on an engine and on `BTreeMap`s, which must agree at every step.
//!
//! One engine holds a collection of each kind, so that batches and snapshots span them. The seed is
//! fixed; `PROPTEST_RNG_SEED` picks another, and `PROPTEST_CASES` runs more programs.

mod clock;
mod contents;
mod mirror;
mod program;
mod ranges;
mod tally;
mod twin;
mod world;

use proptest::test_runner::{self, RngSeed, TestRunner};

use self::tally::Tally;
use self::world::World;

const CASES: u32 = 24;

/// Runs programs whose subjects are `expiring` with this probability. They have to meet `situations`.
fn run(expiring: f64, situations: &[&str]) {
    let mut options = test_runner::Config {
        failure_persistence: None,
        max_shrink_iters: 1000,
        max_shrink_time: 30_000,
        ..Default::default()
    };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        options.cases = CASES;
    }
    if options.rng_seed == RngSeed::Random {
        options.rng_seed = RngSeed::Fixed(1);
    }
    let (tally, is_whole_run) = (Tally::default(), options.cases >= CASES);
    let outcome = TestRunner::new(options).run(&program::any(expiring), |program| {
        let mut world = World::new(&program, &tally);
        program.steps.iter().for_each(|step| world.take(step));
        world.reopen(&program.settings);
        assert_eq!(world.engine.verify(None).unwrap().damage, []);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    if is_whole_run {
        tally.assert_met(situations);
    }
}

const IN_ANY_STORE: [&str; 7] = [
    "entries removed by delete_many",
    "entries removed by delete_range",
    "entries cleared under a snapshot",
    "entries cleared under a hook",
    "renames",
    "replacements",
    "backups",
];

#[test]
fn every_kind_of_collection_behaves_like_a_btree_map() {
    run(0.0, &IN_ANY_STORE);
}

#[test]
fn every_kind_of_expiring_collection_behaves_like_a_btree_map_with_deadlines() {
    let with_expiry = [
        "entries that expired under a snapshot",
        "entries that expired under a hook",
        "writes to a key that had expired",
        "deadlines changed by set_time_left",
        "openings with the clock set back",
    ];
    run(0.8, &[&IN_ANY_STORE[..], &with_expiry].concat());
}
