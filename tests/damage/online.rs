//! Damage that is done while an engine has the store open.

use pinslot::Engine;

use crate::harm::Harm;
use crate::judge::{Verdict, read_all};
use crate::specimen::{Specimen, roomy, tiny};

/// Reads give the right data or an error, and `verify` finds all that a read or the next open
/// would find. Returns whether it found anything.
pub fn judge(specimen: &Specimen, harm: &Harm, turn: usize) -> Verdict<bool> {
    let store = specimen.copy();
    let config = if turn.is_multiple_of(3) { roomy() } else { tiny() };
    let engine = Engine::open(&store, config.read_only(turn % 2 == 1)).unwrap();
    harm.inflict(&store);

    let reads_failed = read_all(specimen, harm, &store, &engine)?;
    let found = engine.verify(None).map_err(|error| format!("verify failed: {error}"))?;
    found.damage.iter().chain(&found.bad_copies).try_for_each(|it| harm.explains(&store, it))?;
    engine.close().map_err(|error| format!("close failed: {error}"))?;

    let next_open_failed = match Engine::open(&store, roomy().read_only(true)) {
        Ok(engine) => read_all(specimen, harm, &store, &engine)?,
        Err(_) => true,
    };
    if found.is_intact() && (reads_failed || next_open_failed) {
        return Err(format!(
            "verify found nothing; reads failed: {reads_failed}; the next open: {next_open_failed}"
        ));
    }
    Ok(!found.is_intact() || !found.bad_copies.is_empty())
}
