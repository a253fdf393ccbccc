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
    Fail(Error),
}

pub(super) enum Need {
    /// The end of a shard's round of publishing.
    Shard(ShardId),
    /// The end of a suspect bundle that writes the key.
    Bundle(KeyNo, Arc<Bundle>),
    /// The key's value from its shard. Those of other keys there are fetched with it.
    Values(KeyNo, Vec<KeyNo>),
    /// The contents of the blob that the key held.
    Blob(KeyNo),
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
