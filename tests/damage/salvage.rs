//! What salvaging a damaged store may yield.

use std::path::Path;

use pinslot::{Engine, Loss};

use crate::harm::Harm;
use crate::judge::{Verdict, compare};
use crate::specimen::{Entries, Specimen, read_files, roomy, scan};

/// `is_reported` says whether an ordinary engine found damage.
pub fn judge(specimen: &Specimen, harm: &Harm, is_reported: bool) -> Verdict {
    let (source, destination) = (specimen.copy(), specimen.vacant("salvaged"));
    harm.inflict(&source);
    let damaged = read_files(&source);
    let salvage = Engine::salvage(&source, &destination, roomy());
    let salvage = salvage.map_err(|error| format!("salvage failed: {error}"))?;
    if read_files(&source) != damaged {
        return Err("salvage changed its source".into());
    }
    let copied = Engine::open(&destination, roomy().read_only(true)).and_then(|copy| scan(&copy));
    let copied = copied.map_err(|error| format!("the salvaged store is unreadable: {error}"))?;
    if copied.len() as u64 != salvage.copied {
        return Err(format!("salvage counted {} of {} entries", salvage.copied, copied.len()));
    }

    let losses = &salvage.losses;
    if losses.is_empty() == is_reported {
        return Err(format!("an engine met damage: {is_reported}; but salvage lost {losses:?}"));
    }
    let verdict = match harm.role() {
        _ if losses.is_empty() => compare(specimen, harm, &copied),
        "journal" => judge_journal_loss(specimen, harm, &source, losses, &copied),
        _ => {
            let explained = losses.iter().try_for_each(|loss| harm.explains(&source, &loss.damage));
            explained.and_then(|()| judge_data_loss(specimen, harm, losses, &copied))
        }
    };
    verdict.map_err(|wrong| format!("in a salvage, {wrong}"))
}

/// Values may be out of date, but each must be one that its key once had. What else is reported
/// may follow from the lost record: a page that lacks it, or a large value that it replaced.
fn judge_journal_loss(
    specimen: &Specimen,
    harm: &Harm,
    source: &Path,
    losses: &[Loss],
    copied: &Entries,
) -> Verdict {
    if !losses.iter().any(|loss| harm.explains(source, &loss.damage).is_ok()) {
        return Err(format!("no loss fits; the first is that {}", losses[0].damage));
    }
    let was_written = |key, value| specimen.history.iter().any(|then| then.get(key) == Some(value));
    if let Some((key, _)) = copied.iter().find(|(key, value)| !was_written(key, value)) {
        return Err(format!("{key:?} has a value that it never had"));
    }
    // One shard's journal is no reason to lose the other shard, which has about half.
    let right = copied.iter().filter(|&(key, value)| specimen.entries.get(key) == Some(value));
    match right.count() {
        count if count * 5 < specimen.entries.len() * 2 => Err(format!("only {count} are right")),
        _ => Ok(()),
    }
}

/// All that is copied is right, and all that is not is accounted for.
fn judge_data_loss(specimen: &Specimen, harm: &Harm, losses: &[Loss], copied: &Entries) -> Verdict {
    let right = &specimen.entries;
    if let Some((key, _)) = copied.iter().find(|&(key, value)| right.get(key) != Some(value)) {
        return Err(format!("{key:?} has the wrong value"));
    }
    let mut unnamed = 0;
    for (name, key) in right.keys().filter(|key| !copied.contains_key(key)) {
        let mut concerned = losses.iter().filter(|loss| loss.collection.as_ref() == Some(name));
        let names_it = |loss: &Loss| {
            loss.key.as_ref() == Some(key) || loss.doubtful.iter().any(|(other, _)| other == key)
        };
        if concerned.clone().any(names_it) {
            continue;
        }
        // The key of a damaged slot cannot be known. That of a damaged large value can.
        if harm.role() != "slots" || !concerned.any(|loss| loss.key.is_none()) {
            return Err(format!("{key:?} of {name} is missing, and no loss accounts for it"));
        }
        unnamed += 1;
    }
    // No slot is smaller than 32 bytes, so a page holds at most 128.
    let pages: usize = harm.ranges.iter().map(|range| range.len().div_ceil(4096) + 1).sum();
    if unnamed > 128 * pages {
        return Err(format!("{unnamed} entries are lost to harm in {pages} pages"));
    }
    Ok(())
}
