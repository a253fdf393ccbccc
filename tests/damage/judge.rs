//! What opening and reading a damaged store may yield.

use std::path::Path;

use pinslot::{Config, Engine, Error};

use crate::harm::Harm;
use crate::specimen::{Entries, Specimen, collections, read_files, roomy, scan, tiny};

/// An error says what the engine did wrong.
pub type Verdict<T = ()> = Result<T, String>;

/// Opens a damaged copy read-only and then for writing. Returns whether damage was reported.
pub fn open(specimen: &Specimen, harm: &Harm, turn: usize) -> Verdict<bool> {
    let store = specimen.copy();
    harm.inflict(&store);
    let damaged = read_files(&store);
    let [first, second] =
        if turn.is_multiple_of(2) { [tiny(), roomy()] } else { [roomy(), tiny()] };

    let is_reported = visit(specimen, harm, &store, first.clone().read_only(true))?;
    if read_files(&store) != damaged {
        return Err("a read-only engine changed the store".into());
    }
    // Recovery and its checkpoint must not turn damage into data, so it is opened once more.
    for config in [second, first] {
        let verdict =
            visit(specimen, harm, &store, config).map_err(|wrong| format!("for writing, {wrong}"));
        if verdict? != is_reported {
            return Err(format!(
                "a read-only open reported damage: {is_reported}; this one differs"
            ));
        }
    }
    Ok(is_reported)
}

fn visit(specimen: &Specimen, harm: &Harm, store: &Path, config: Config) -> Verdict<bool> {
    let engine = match Engine::open(store, config) {
        Ok(engine) => engine,
        Err(error) => return excuse(harm, store, error).map(|()| true),
    };
    let is_reported = read_all(specimen, harm, store, &engine)?;
    let found = engine.verify(None).map_err(|error| format!("verify failed: {error}"))?;
    found.damage.iter().chain(&found.bad_copies).try_for_each(|it| harm.explains(store, it))?;
    if found.is_intact() == is_reported {
        return Err(format!("reads met damage: {is_reported}; but verify gave {found:?}"));
    }
    engine.close().map_err(|error| format!("close failed: {error}"))?;
    Ok(is_reported)
}

/// Gets each key and scans each collection. Returns whether any of that reported damage.
pub fn read_all(specimen: &Specimen, harm: &Harm, store: &Path, engine: &Engine) -> Verdict<bool> {
    let (maps, mut got, mut is_reported) = (collections(engine).unwrap(), Entries::new(), false);
    // The keys of the last generations, so some have been deleted.
    let mut keys = Vec::from_iter(specimen.history.iter().rev().step_by(7).flat_map(Entries::keys));
    keys.sort();
    keys.dedup();
    for place @ (name, key) in keys {
        let map = maps.get(name).ok_or(format!("collection {name} is gone"))?;
        let value = match map.get(key) {
            Ok(value) => value.map(|value| value.to_vec()),
            Err(error) => {
                is_reported = excuse(harm, store, error).map(|()| true)?;
                specimen.entries.get(place).cloned()
            }
        };
        got.extend(value.map(|value| (place.clone(), value)));
    }
    compare(specimen, harm, &got)?;
    match scan(engine) {
        Ok(scanned) => compare(specimen, harm, &scanned).map(|()| is_reported),
        Err(error) => excuse(harm, store, error).map(|()| true),
    }
}

fn excuse(harm: &Harm, store: &Path, error: Error) -> Verdict {
    match error {
        Error::Damaged(damage) => harm.explains(store, &damage),
        other => Err(format!("the error is not about damage: {other}")),
    }
}

/// The entries as they were written, and then as they are if the harm cannot be detected.
fn right_entries<'a>(specimen: &'a Specimen, harm: &Harm) -> Vec<&'a Entries> {
    let lost = specimen.last_records.iter().filter(|last| harm.touches(&last.file, &last.bytes));
    [&specimen.entries].into_iter().chain(lost.map(|last| &last.entries_without)).collect()
}

pub fn compare(specimen: &Specimen, harm: &Harm, found: &Entries) -> Verdict {
    if right_entries(specimen, harm).contains(&found) {
        return Ok(());
    }
    let right = &specimen.entries;
    let missing = right.keys().filter(|key| !found.contains_key(key)).count();
    let wrong = found.iter().filter(|&(key, value)| right.get(key) != Some(value)).count();
    Err(format!("in silence, {missing} entries are missing and {wrong} are wrong"))
}
