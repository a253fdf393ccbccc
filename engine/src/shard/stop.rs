//! Why a read or a write cannot go on just now.

use super::io::LoadId;
use crate::error::Error;

pub enum Stop {
    /// It needs the pages that this load is reading.
    Load(LoadId),
    /// It needs something that a later step will have.
    Wait,
    Refuse(Error),
}

impl Stop {
    pub fn dropped() -> Self {
        Self::Refuse(dropped())
    }
}

/// The error for a collection that has been dropped. The shard no longer knows its name; the
/// caller's handle does, and fills it in.
pub fn dropped() -> Error {
    Error::NoSuchCollection(String::new())
}
