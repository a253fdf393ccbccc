//! Whatever a store has been through, it comes to cost what a fresh one with the same contents
//! does, with nothing called.

use std::path::Path;

use pinslot::{Engine, ShardStats};

use crate::support::bounds::{bytes, check, count, eventually};
use crate::support::child::in_children;
use crate::support::entries::{Entries, Kind};
use crate::support::measure::{Growth, data_file_bytes, disk_bytes, total, twice};
use crate::support::{KIB, MIB, SHARDS, roomy};

const NAME: &str = "entries";
const PEAKS_MIB: [u64; 2] = [5, 50];

#[derive(Clone, Copy, Debug)]
enum History {
    /// Every value is written over a smaller one, where the kind allows that.
    Grown,
    /// Only the newest sixtieth is left, which lies at the far end of the files.
    MassDeleted,
    /// One in sixty is left, so that nearly every page and node still has some.
    Thinned,
    /// Another collection is dropped, beside one of a sixtieth of its size.
    Dropped,
}

impl History {
    const ALL: [Self; 4] = [Self::Grown, Self::MassDeleted, Self::Thinned, Self::Dropped];

    fn keeps(self, number: u64, peak: u64) -> bool {
        match self {
            Self::Grown => true,
            Self::MassDeleted | Self::Dropped => number >= peak - peak / 60,
            Self::Thinned => number.is_multiple_of(60),
        }
    }

    fn play(self, engine: &Engine, entries: &Entries, peak: u64) {
        let keeps = |number: &u64| self.keeps(*number, peak);
        match self {
            Self::Grown => {
                if entries.collection.info().widths.is_none() {
                    entries.put_sized(0..peak, entries.kind.value_bytes / 3 * 2).unwrap();
                }
                entries.put(0..peak);
            }
            Self::MassDeleted | Self::Thinned => {
                entries.put(0..peak);
                entries.delete((0..peak).filter(|number| !keeps(number)));
            }
            Self::Dropped => {
                entries.kind.open(engine, "dropped").put(0..peak);
                // These come second, so that their memory lies above what is freed.
                entries.put((0..peak).filter(keeps));
                engine.drop_collection("dropped").unwrap();
            }
        }
    }
}

/// The work of opening a store, and of then iterating over it.
struct Work {
    opening_bytes: u64,
    cache_bytes: u64,
    iteration_reads: u64,
    iteration_bytes: u64,
}

impl Work {
    /// The budget has room for the data, and not for the peak of a large store. So entries that
    /// are still strewn over the old pages have to be fetched by their shards.
    fn of(store: &Path, kind: Kind, data_bytes: u64, kept: impl Iterator<Item = u64>) -> Self {
        let engine = Engine::open(store, roomy().memory_budget(16 * MIB + 4 * data_bytes)).unwrap();
        let opening_bytes = total(&engine, |it| it.bytes_read);
        let cache_bytes = total(&engine, |it| it.cache_bytes);
        kind.open(&engine, NAME).assert_holds(kept);
        let iteration_reads = total(&engine, |it| it.reads);
        let iteration_bytes = total(&engine, |it| it.bytes_read) - opening_bytes;
        Self { opening_bytes, cache_bytes, iteration_reads, iteration_bytes }
    }
}

fn compare_with_fresh(kind: Kind, history: History, peak: u64, scratch: &Path) {
    let kept = || (0..peak).filter(move |&number| history.keeps(number, peak));
    let kept_count = kept().count() as u64;
    let data_bytes = kept_count * kind.entry_bytes();
    let [used_store, fresh_store] = ["used", "fresh"].map(|name| scratch.join(name));

    let resident = Growth::of_resident_set();
    let used = Engine::open(&used_store, roomy()).unwrap();
    let entries = kind.open(&used, NAME);
    history.play(&used, &entries, peak);
    eventually("against its data", || {
        let journal_bytes_max = (4 * data_bytes).max(SHARDS * 32 * MIB)
            + total(&used, |it| it.index_bytes) / 2
            + SHARDS * 2 * MIB;
        [
            bytes("slot and blob files", data_file_bytes(&used_store), 0..=twice(data_bytes)),
            bytes("journals", disk_bytes(&used_store, &[".journal"]), 0..=journal_bytes_max),
            bytes("cache", total(&used, |it| it.cache_bytes), 0..=twice(data_bytes)),
            resident.agrees_with(&used),
        ]
    });

    // From here on the resident set is that of two engines.
    let fresh = Engine::open(&fresh_store, roomy()).unwrap();
    kind.open(&fresh, NAME).put(kept());
    eventually("against a fresh store", || {
        let [index, fresh_index] = [&used, &fresh].map(|it| total(it, |it| it.index_bytes));
        let [memory, fresh_memory] = [&used, &fresh].map(|it| total(it, ShardStats::memory_bytes));
        [
            // An index that shrank as soon as it was half empty would thrash.
            bytes("indexes", index, 0..=4 * fresh_index + SHARDS * 128 * KIB),
            bytes("all memory", memory, 0..=twice(fresh_memory) + SHARDS * MIB),
        ]
    });
    entries.assert_holds(kept());
    used.close().unwrap();
    fresh.close().unwrap();

    let [used, fresh] =
        [&used_store, &fresh_store].map(|it| Work::of(it, kind, data_bytes, kept()));
    let [files, fresh_files] = [&used_store, &fresh_store].map(|it| disk_bytes(it, &[""]));
    let reads_max = 2 * fresh.iteration_reads + kept_count / 10;
    check(
        "reopened, against a fresh store",
        [
            bytes("all files", files, 0..=twice(fresh_files)),
            bytes("read by opening", used.opening_bytes, 0..=twice(fresh.opening_bytes)),
            bytes("cached by opening", used.cache_bytes, 0..=twice(fresh.cache_bytes)),
            bytes("read by iterating", used.iteration_bytes, 0..=twice(fresh.iteration_bytes)),
            count("shard reads by iterating", used.iteration_reads, 0..=reads_max),
        ],
    );
}

fn costs_what_it_holds(kind: Kind) {
    let peaks = PEAKS_MIB.map(|peak| peak * MIB / kind.entry_bytes());
    let cases = History::ALL.map(|history| peaks.map(|peak| (history, peak)));
    in_children(cases.as_flattened(), |&(history, peak), scratch| {
        compare_with_fresh(kind, history, peak, scratch);
    });
}

#[test]
fn a_fixed_map_costs_what_it_holds() {
    costs_what_it_holds(Kind::fixed_map::<16, 616>());
}

#[test]
fn a_fixed_tree_costs_what_it_holds() {
    costs_what_it_holds(Kind::fixed_tree::<16, 616>());
}

#[test]
fn a_bytes_map_costs_what_it_holds() {
    costs_what_it_holds(Kind::bytes_map(24, 604));
}

#[test]
fn a_bytes_tree_costs_what_it_holds() {
    costs_what_it_holds(Kind::bytes_tree(24, 604));
}

#[test]
fn large_values_cost_what_they_hold() {
    costs_what_it_holds(Kind::bytes_map(24, 40_000));
}
