//! The names of a store's files.

use std::fmt;

use crate::ids::{CollectionId, ShardId, Side};

/// Present while a store is being created. Whatever is beside it may be thrown away.
pub const CREATING_MARKER: &str = "pinslot-creating";
/// Present while a backup or a salvage is being written. The directory does not open.
pub const INCOMPLETE_MARKER: &str = "pinslot-incomplete";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileName {
    Manifest(Side),
    Checkpoint(ShardId, Side),
    Journal(ShardId, Side),
    Slots(ShardId, CollectionId),
    Blobs(ShardId, CollectionId),
}

impl FileName {
    /// Recognises exactly the names that `Display` produces.
    pub fn parse(name: &str) -> Option<Self> {
        let side = |text| Side::BOTH.into_iter().find(|&side| suffix(side) == text);
        let shard = |text: &str| text.strip_prefix("shard-")?.parse().ok().map(ShardId);
        let collection = |text: &str| text.parse().ok().map(CollectionId);
        let parsed = match name.split('.').collect::<Vec<_>>()[..] {
            ["manifest", copy] => Self::Manifest(side(copy)?),
            [owner, "checkpoint", copy] => Self::Checkpoint(shard(owner)?, side(copy)?),
            [owner, "journal", copy] => Self::Journal(shard(owner)?, side(copy)?),
            [owner, id, "slots"] => Self::Slots(shard(owner)?, collection(id)?),
            [owner, id, "blobs"] => Self::Blobs(shard(owner)?, collection(id)?),
            _ => return None,
        };
        (parsed.to_string() == name).then_some(parsed)
    }

    /// The collection whose data the file holds.
    pub fn collection(self) -> Option<CollectionId> {
        match self {
            Self::Slots(_, id) | Self::Blobs(_, id) => Some(id),
            Self::Manifest(_) | Self::Checkpoint(..) | Self::Journal(..) => None,
        }
    }
}

fn suffix(side: Side) -> &'static str {
    ["a", "b"][side.index()]
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Manifest(side) => write!(f, "manifest.{}", suffix(side)),
            Self::Checkpoint(shard, side) => {
                write!(f, "shard-{shard:03}.checkpoint.{}", suffix(side))
            }
            Self::Journal(shard, side) => write!(f, "shard-{shard:03}.journal.{}", suffix(side)),
            Self::Slots(shard, id) => write!(f, "shard-{shard:03}.{:04}.slots", id.0),
            Self::Blobs(shard, id) => write!(f, "shard-{shard:03}.{:04}.blobs", id.0),
        }
    }
}
