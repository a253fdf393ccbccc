//! The on-disk format: its arithmetic, its decoders, and recovery from files that lie.
//!
//! `hostile` is shared with the fuzz targets in fuzz/. Here it runs on bytes from a seed.

mod forgeries;
mod hostile;
mod layout;

// The format is private to the engine, so it is compiled again here.
#[allow(dead_code)]
#[path = "../../src"]
mod engine {
    pub mod error;
    pub mod format;
    pub mod ids;
}
use engine::{error, format, ids};

/// Runs `target` on `count` inputs, or on as many as `PINSLOT_FUZZ_SEEDS` says.
fn for_seeds(count: u64, target: fn(&[u8])) {
    let count = std::env::var("PINSLOT_FUZZ_SEEDS").map_or(count, |text| text.parse().unwrap());
    let fails = |&seed: &u64| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut input = vec![0; rng.usize(..400)];
        rng.fill(&mut input);
        let failed = std::panic::catch_unwind(|| target(&input)).is_err();
        if failed {
            eprintln!("that was seed {seed}");
        }
        failed
    };
    let failed: Vec<_> = (0..count).filter(fails).take(20).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

#[test]
fn decoders_take_any_bytes() {
    for_seeds(30_000, hostile::decode_anything);
}

#[test]
fn a_forged_store_works_or_is_refused() {
    for_seeds(150, hostile::open_forgery);
}
