//! Damages every file of a store in every way, and accepts only the right data or a fitting error.
//!
//! One thing cannot be detected: the loss of the last record in the journal of a crashed shard,
//! which looks like a write that the crash cut short.

mod harm;
mod judge;
mod online;
mod salvage;
mod specimen;

use std::collections::BTreeSet;

use self::harm::{Harm, Kind};
use self::judge::Verdict;
use self::specimen::{Ending, Specimen};

/// Judges each harm of this kind to each file. `judge` says whether the engine reported it.
///
/// Harm that fell only on unused space would prove nothing, so some must be reported in the files
/// of each of `roles`.
fn sweep(
    ending: Ending,
    kind: Kind,
    roles: &[&str],
    judge: impl Fn(&Specimen, &Harm, usize) -> Verdict<bool>,
) {
    let specimen = Specimen::new(ending);
    let (mut wrongs, mut reported) = (Vec::new(), BTreeSet::new());
    for (turn, harm) in Harm::all(&specimen, kind).enumerate() {
        match judge(&specimen, &harm, turn) {
            Ok(is_reported) => reported.extend(is_reported.then(|| harm.role())),
            Err(wrong) => wrongs.push(format!("{harm}: {wrong}")),
        }
    }
    assert!(wrongs.is_empty(), "{} wrong outcomes:\n{}", wrongs.len(), wrongs.join("\n"));
    assert!(roles.iter().all(|role| reported.contains(role)), "reports only in {reported:?}");
}

fn open_and_salvage(specimen: &Specimen, harm: &Harm, turn: usize) -> Verdict<bool> {
    let is_reported = judge::open(specimen, harm, turn)?;
    salvage::judge(specimen, harm, is_reported).map(|()| is_reported)
}

macro_rules! sweeps {
    ($($name:ident: $kind:ident,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn after_a_close() {
                sweep(Ending::Close, Kind::$kind, &["slots", "blobs"], open_and_salvage);
            }

            #[test]
            fn after_a_crash() {
                sweep(Ending::Crash, Kind::$kind, &["slots", "blobs", "journal"], open_and_salvage);
            }

            #[test]
            fn after_a_crash_during_eviction() {
                sweep(Ending::CrashEvicting, Kind::$kind, &["blobs", "journal"], open_and_salvage);
            }

            #[test]
            fn under_a_running_engine() {
                sweep(Ending::Close, Kind::$kind, &["slots", "blobs", "manifest"], online::judge);
            }
        }
    )*};
}

sweeps! {
    flipped_bit: Flip,
    zeroed_sector: Zero,
    older_sector: Revert,
    swapped_sectors: Swap,
    truncated_file: Truncate,
    deleted_file: Delete,
}
