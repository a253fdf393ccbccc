//! Which opening of a store made each change, to a shard or to the list of collections.
//!
//! Files that are put back from a copy use their change numbers again, but only under a new
//! opening. An opening is recorded no later than its first change, and never uses a number twice.
//! So two stores that agree on who made change `n` agree on every change up to `n`.

use super::codec::{Decoder, Encoder};
use crate::ids::ChangeNo;

/// How many openings that made a change are remembered, besides the current one.
pub const OPENINGS_MAX: usize = 1024;

/// Drawn at random each time a store is opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OpeningId(pub u64);

/// Oldest first, each with the number of changes that came before it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Openings(Vec<(OpeningId, ChangeNo)>);

/// A run of changes from the first on, and who made them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    pub changes: ChangeNo,
    pub openings: Openings,
}

/// Reads a number of changes, unless it is more than a store can have.
pub fn decode_count(input: &mut Decoder<'_>) -> Option<ChangeNo> {
    input.get().filter(|&changes| changes < super::COUNTER_END).map(ChangeNo)
}

impl Openings {
    /// Adds an opening that comes after `changes`. If the one before made none, it is left out.
    pub fn begin(&mut self, id: OpeningId, changes: ChangeNo) {
        self.0.retain(|&(_, before)| before < changes);
        self.0.drain(..self.0.len().saturating_sub(OPENINGS_MAX));
        self.0.push((id, changes));
    }

    /// Who made the last of the first `changes`. `None` if there are none, or it is forgotten.
    #[cfg_attr(not(feature = "replication"), allow(dead_code))]
    pub fn author(&self, changes: ChangeNo) -> Option<OpeningId> {
        self.0.iter().rfind(|&&(_, before)| before < changes).map(|&(id, _)| id)
    }

    pub fn encode(&self, out: &mut Encoder) {
        out.list(&self.0.iter().map(|(id, before)| [id.0, before.0]).collect::<Vec<_>>());
    }

    pub fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        let pairs = input.list::<[u64; 2]>().filter(|pairs| pairs.len() <= OPENINGS_MAX + 1)?;
        Some(Self(pairs.iter().map(|&[id, before]| (OpeningId(id), ChangeNo(before))).collect()))
    }
}

impl History {
    pub fn encoded_bytes(&self) -> usize {
        12 + 16 * self.openings.0.len()
    }

    pub fn encode(&self, out: &mut Encoder) {
        out.put(self.changes.0);
        self.openings.encode(out);
    }

    pub fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        Some(Self { changes: decode_count(input)?, openings: Openings::decode(input)? })
    }
}
