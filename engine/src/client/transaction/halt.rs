//! Why an attempt cannot go on.

use std::sync::Arc;

use super::footprint::KeyNo;
use super::sequencer::Busy;
use crate::error::Error;
use crate::ids::ShardId;
use crate::link::barrier::Author;
use crate::link::bundle::Bundle;

/// What a closure does when it needs something that takes time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waiting {
    Blocks,
    /// It returns, and runs again when its future has got that.
    Restarts,
}

pub(super) enum Halt {
    Wait(Need),
    /// It has lost to such a write.
    Conflict(Author),
    /// An entry that it has seen has expired since.
    Expired,
    Fail(Error),
}

pub(super) enum Need {
    /// The end of a shard's round of publishing.
    Shard(ShardId),
    /// The end of a suspect bundle that writes the key.
    Bundle(KeyNo, Arc<Bundle>),
    Values(Fetch),
    /// The expiry of a key that is due.
    Expiry(KeyNo),
}

/// A key's value that has to come from its shard.
pub(super) struct Fetch {
    pub key: KeyNo,
    /// Other keys of the same table, which are likely to be needed next.
    pub ahead: Vec<KeyNo>,
    /// The contents of large values are needed too.
    pub with_blobs: bool,
}

impl Halt {
    pub fn fetch(key: KeyNo, with_blobs: bool) -> Self {
        Self::Wait(Need::Values(Fetch { key, ahead: Vec::new(), with_blobs }))
    }
}

impl From<Busy> for Halt {
    fn from(Busy(shard): Busy) -> Self {
        Self::Wait(Need::Shard(shard))
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Fail(error)
    }
}
