//! Where a store stands in its leader's history, and so whether it may follow, and from where.

use crate::error::{Error, Result};
use crate::format::codec::{Decoder, Encoder};
use crate::format::lineage::{Lineage, Role};
use crate::format::manifest::Manifest;
use crate::ids::{ChangeNo, CollectionId, StoreId};

/// A point in a leader's history. Followers store it as it is sent, so its encoding is on disk too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    /// Drawn when the leader's store is opened. Files put back from a copy use their change numbers
    /// again, and this tells the two uses apart.
    pub run: u64,
    pub catalog: Revision,
    /// By the leader's shard.
    pub changes: Vec<ChangeNo>,
}

/// A state of a leader's list of collections. Later ones are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision {
    pub next_collection: CollectionId,
    dropped: u32,
}

/// What a leader tells each follower first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// Its origin is filled in.
    pub lineage: Lineage,
    pub head: Position,
    /// Where it began to lead. No earlier run got further, unless its files were put back.
    pub start: Vec<ChangeNo>,
    /// The earliest that it can still stream from.
    pub oldest: Vec<ChangeNo>,
}

/// What a would-be follower holds.
pub struct Standing<'a> {
    pub store: StoreId,
    pub lineage: &'a Lineage,
    /// Its own changes if it was the leader, else those of its leader that it has. A copy that is
    /// incomplete has none to lose.
    pub changes: &'a [ChangeNo],
    /// The run that it last followed.
    pub run: Option<u64>,
}

impl Revision {
    pub fn of(manifest: &Manifest) -> Self {
        let Manifest { next_collection, collections, .. } = manifest;
        let dropped = next_collection.0 - 1 - collections.len() as u32;
        Self { next_collection: *next_collection, dropped }
    }
}

/// Positions as callers see them: one number, which grows with every change.
pub fn total(changes: &[ChangeNo]) -> u64 {
    changes.iter().fold(0, |sum, change| sum.saturating_add(change.0))
}

fn is_within(changes: &[ChangeNo], bounds: &[ChangeNo]) -> bool {
    changes.len() == bounds.len() && changes.iter().zip(bounds).all(|(at, bound)| at <= bound)
}

impl Offer {
    /// Whether the leader can stream everything after `position`, which is of the same epoch.
    pub fn reaches_back_to(&self, position: &Position) -> bool {
        (position.run == self.head.run || position.changes == self.start)
            && position.catalog <= self.head.catalog
            && is_within(&self.oldest, &position.changes)
            && is_within(&position.changes, &self.head.changes)
    }

    /// Succeeds if the leader's history holds every write that the store has.
    pub fn admits(&self, Standing { store, lineage, changes, run }: Standing<'_>) -> Result<()> {
        let origin = lineage.origin.unwrap_or(store);
        if Some(origin) != self.lineage.origin {
            let theirs = self.lineage.origin.map_or(0, |origin| origin.0);
            return Err(Error::Unrelated(format!(
                "its history is {:032x}, and the leader's is {theirs:032x}",
                origin.0
            )));
        }
        let (ours, theirs) = (&lineage.promotions, &self.lineage.promotions);
        let (epoch, leader_epoch) = (ours.len(), theirs.len());
        let successor = theirs.get(epoch);
        let shared = if run == Some(self.head.run) { &self.head.changes } else { &self.start };
        let bounds = successor.map_or(shared, |promotion| &promotion.inherited);
        let problem = if epoch > leader_epoch {
            format!("it is in epoch {epoch}, and the leader is still in epoch {leader_epoch}")
        } else if !theirs.starts_with(ours) {
            format!("it and the leader came to epoch {epoch} by different promotions")
        } else if lineage.role == Role::Leader && successor.is_none() {
            format!("both are leaders of epoch {epoch}")
        } else if lineage.role != Role::CatchingUp && !is_within(changes, bounds) {
            let beyond = |(at, bound): (&ChangeNo, &ChangeNo)| at.0.saturating_sub(bound.0);
            let extra = changes.iter().zip(bounds).map(beyond).fold(0, u64::saturating_add);
            format!("it has {extra} changes of epoch {epoch} that the leader lacks")
        } else {
            return Ok(());
        };
        Err(Error::Diverged(format!("{problem}; follow another leader, or discard this copy")))
    }

    pub fn encode(&self, out: &mut Encoder) {
        self.lineage.encode(out);
        self.head.encode(out);
        encode_changes(&self.start, out);
        encode_changes(&self.oldest, out);
    }

    pub fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        Some(Self {
            lineage: Lineage::decode(input).filter(|lineage| lineage.origin.is_some())?,
            head: Position::decode(input)?,
            start: decode_changes(input)?,
            oldest: decode_changes(input)?,
        })
    }
}

impl Position {
    pub fn encode(&self, out: &mut Encoder) {
        out.put(self.run);
        out.put([self.catalog.next_collection.0, self.catalog.dropped]);
        encode_changes(&self.changes, out);
    }

    pub fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        let (run, [next, dropped]) = (input.get()?, input.get::<[u32; 2]>()?);
        let catalog = Revision { next_collection: CollectionId(next), dropped };
        Some(Self { run, catalog, changes: decode_changes(input)? })
    }
}

fn encode_changes(changes: &[ChangeNo], out: &mut Encoder) {
    out.put(changes.len() as u8);
    changes.iter().for_each(|change| out.put(change.0));
}

fn decode_changes(input: &mut Decoder<'_>) -> Option<Vec<ChangeNo>> {
    (0..input.get::<u8>()?).map(|_| input.get().map(ChangeNo)).collect()
}
