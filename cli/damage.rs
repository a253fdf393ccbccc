//! Damage as `check` and `salvage` report it in JSON.

use pinslot::Damage;
use serde::Serialize;

#[derive(Serialize)]
pub struct DamagedPlace {
    file: String,
    offset: u64,
    problem: String,
}

impl From<&Damage> for DamagedPlace {
    fn from(Damage { path, offset, kind, .. }: &Damage) -> Self {
        Self { file: path.display().to_string(), offset: *offset, problem: kind.to_string() }
    }
}
