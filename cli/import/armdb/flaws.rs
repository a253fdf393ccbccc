//! The report of torn and duplicate slots.

use serde::Serialize;

use crate::failure::{Exit, Result};
use crate::output::{Output, printable};
use crate::units;

/// Flaws past this many of a kind are only counted.
const LISTED_MAX: usize = 1000;

/// The slots that were left out.
#[derive(Default, Serialize)]
pub struct Flaws {
    pub(super) torn: FlawList,
    pub(super) duplicate: FlawList,
}

#[derive(Default, Serialize)]
pub(super) struct FlawList {
    count: u64,
    slots: Vec<Flaw>,
}

#[derive(Serialize)]
pub(super) struct Flaw {
    pub file: String,
    pub slot: u32,
    pub offset: u64,
    /// In a torn slot this may itself be wrong.
    pub key_hex: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kept_slot: Option<u32>,
}

impl FlawList {
    pub fn add(&mut self, flaw: impl FnOnce() -> Flaw) {
        self.count += 1;
        if self.slots.len() < LISTED_MAX {
            self.slots.push(flaw());
        }
    }
}

impl Flaws {
    pub fn print(&self, out: &mut Output) -> Result {
        for Flaw { file, slot, offset, key_hex, kept_slot } in
            self.torn.slots.iter().chain(&self.duplicate.slots)
        {
            write!(out, "{}: slot {slot} at offset {offset} ", printable(file))?;
            match kept_slot {
                None => writeln!(out, "is torn; its key reads 0x{key_hex}")?,
                Some(kept) => {
                    writeln!(out, "has key 0x{key_hex}, as does slot {kept}, which was kept")?
                }
            }
        }
        let torn = units::counted(self.torn.count, "torn slot");
        writeln!(out, "Found {torn} and {}.", units::counted(self.duplicate.count, "duplicate"))
    }

    /// A torn slot is a lost entry. A duplicate is settled as armdb itself would settle it.
    pub fn verdict(&self) -> Result {
        match self.torn.count {
            0 => Ok(()),
            torn => Err(Exit::Damaged
                .because(format!("all was imported but {}", units::counted(torn, "torn slot")))),
        }
    }
}
