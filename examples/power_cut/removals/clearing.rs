//! Even steps fill a collection, and odd steps clear it under a snapshot.

use pinslot::Engine;

use super::round;
use crate::workload::Outcome;

const NAME: &str = "cleared";

pub fn take_step(engine: &Engine, step: u64) -> Outcome {
    let tree = engine.bytes_tree(NAME)?;
    if step.is_multiple_of(2) {
        return Ok(tree.put_many(round::entries(step / 2))?);
    }
    // This keeps the old slots occupied, through any checkpoint that begins meanwhile.
    let _snapshot = engine.snapshot()?;
    tree.clear()?;
    Ok(engine.flush()?)
}

pub fn audit(engine: &Engine, step: u64) -> Outcome {
    let held = round::held(engine, NAME)?;
    if !round::is_part_of(&held, step / 2) {
        return Err(format!(
            "at step {step}, {NAME} holds an entry that was cleared, or never put"
        )
        .into());
    }
    if !step.is_multiple_of(2) && !held.is_empty() && held != round::entries(step / 2) {
        return Err(
            format!("a clear is torn: at step {step}, {} entries are left", held.len()).into()
        );
    }
    Ok(())
}
