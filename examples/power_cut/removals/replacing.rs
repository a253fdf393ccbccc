//! Each step fills a new collection, and has it replace the last without a flush between the two.

use pinslot::Engine;

use super::round;
use crate::workload::Outcome;

const CURRENT: &str = "replaced";
const NEXT: &str = "replacement";

pub fn take_step(engine: &Engine, step: u64) -> Outcome {
    engine.bytes_tree(NEXT)?.put_many(round::entries(step))?;
    Ok(engine.replace_collection(NEXT, CURRENT)?)
}

pub fn audit(engine: &Engine, step: u64) -> Outcome {
    let before = step.checked_sub(1).map(round::entries).unwrap_or_default();
    if ![before, round::entries(step)].contains(&round::held(engine, CURRENT)?) {
        return Err(format!(
            "a replacement is torn: at step {step}, {CURRENT} is neither old nor new"
        )
        .into());
    }
    if !round::is_part_of(&round::held(engine, NEXT)?, step) {
        return Err(format!("at step {step}, {NEXT} holds an entry of another step").into());
    }
    Ok(())
}
