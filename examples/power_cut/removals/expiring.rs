//! Each step puts entries that last a second, lets that pass, and sees them gone. It also renews one
//! entry that lasts a year, which no step lets pass.

use std::time::Duration;

use pinslot::{Batch, BytesTree, CollectionOptions, Engine, ManualClock};

use super::round;
use crate::workload::Outcome;

const NAME: &str = "expiring";
const LASTING_KEY: &[u8] = b"lasting";
const SECOND: Duration = Duration::from_secs(1);
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn take_step(engine: &Engine, clock: &ManualClock, step: u64) -> Outcome {
    let tree: BytesTree = engine.collection(NAME, CollectionOptions::default().expiring())?;
    let (entries, mut batch) = (round::entries(step), Batch::new());
    entries.iter().for_each(|(key, value)| _ = batch.put_for(&tree, key, value, SECOND));
    batch.put_for(&tree, LASTING_KEY, &(step + 1).to_be_bytes(), YEAR);
    engine.commit(batch)?;
    if tree.len() != entries.len() + 1 {
        return Err(format!("step {step} finds an entry expired early, or back again").into());
    }
    clock.advance(SECOND);
    if tree.get_many(entries.into_keys())?.iter().any(Option::is_some) {
        return Err(format!("step {step} finds an entry that has outlived its deadline").into());
    }
    Ok(())
}

pub fn audit(engine: &Engine, step: u64) -> Outcome {
    let mut held = round::held(engine, NAME)?;
    let renewals = held.remove(LASTING_KEY).unwrap_or(vec![0; 8]);
    if renewals != step.to_be_bytes() && renewals != (step + 1).to_be_bytes() {
        return Err(
            format!("at step {step}, the lasting entry is lost or has expired early").into()
        );
    }
    if !round::is_part_of(&held, step) {
        return Err(format!("at step {step}, an entry that was seen to expire is back").into());
    }
    if !held.is_empty() && held != round::entries(step) {
        return Err(
            format!("at step {step}, only some entries of one deadline have expired").into()
        );
    }
    Ok(())
}
