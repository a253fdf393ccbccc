//! Where a store stands in its leader's history, and so whether it may follow, and from where.

use std::iter::once;

use crate::error::{Error, Result};
use crate::format::codec::{Decoder, Encoder};
use crate::format::history::{History, OPENINGS_MAX, OpeningId, decode_count};
use crate::format::lineage::{Lineage, Role};
use crate::format::manifest::Manifest;
use crate::ids::{ChangeNo, CollectionId, StoreId};

/// A point in a leader's history. Followers store it as it is sent, so its encoding is on disk too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    pub catalog: Revision,
    /// By the leader's shard.
    pub changes: Vec<ChangeNo>,
    /// Who made the last change to the list of collections, and then to each shard.
    pub authors: Vec<OpeningId>,
}

/// A point in one history: a number of changes, and who made the last of them.
#[derive(Clone, Copy)]
pub struct Mark {
    pub changes: ChangeNo,
    pub author: OpeningId,
}

/// A state of a leader's list of collections. Later ones are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision {
    pub next_collection: CollectionId,
    dropped: u32,
    /// How many changes to the list were saved.
    pub changes: ChangeNo,
}

/// What a leader tells each follower first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// Its origin and its histories are filled in.
    pub lineage: Lineage,
    pub catalog: Revision,
    /// The earliest that it can still stream from.
    pub oldest: Vec<ChangeNo>,
}

/// What a would-be follower holds.
pub struct Standing<'a> {
    pub store: StoreId,
    pub lineage: &'a Lineage,
    /// In its own histories if it was the leader, else in its leader's. A copy that is incomplete
    /// has none, and nothing to lose.
    pub marks: &'a [Mark],
}

impl Revision {
    pub fn of(manifest: &Manifest) -> Self {
        let Manifest { next_collection, collections, history, .. } = manifest;
        let dropped = next_collection.0 - 1 - collections.len() as u32;
        Self { next_collection: *next_collection, dropped, changes: history.changes }
    }

    fn encode(&self, out: &mut Encoder) {
        out.put([self.next_collection.0, self.dropped]);
        out.put(self.changes.0);
    }

    fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        let ([next, dropped], changes) = (input.get::<[u32; 2]>()?, decode_count(input)?);
        Some(Self { next_collection: CollectionId(next), dropped, changes })
    }
}

impl Mark {
    pub fn at(history: &History, changes: ChangeNo) -> Self {
        Self { changes, author: history.openings.author(changes).unwrap_or_default() }
    }
}

/// Positions as callers see them: one number, which grows with every change.
pub fn total(changes: &[ChangeNo]) -> u64 {
    changes.iter().fold(0, |sum, change| sum.saturating_add(change.0))
}

pub fn is_within(changes: &[ChangeNo], bounds: &[ChangeNo]) -> bool {
    changes.len() == bounds.len() && changes.iter().zip(bounds).all(|(at, bound)| at <= bound)
}

/// Why `histories` cannot vouch for every change up to `marks`, if they cannot.
fn objection(marks: &[Mark], histories: &[History], epoch: usize) -> Option<String> {
    let (mut extra, mut differs, mut is_forgotten) = (0u64, false, marks.len() != histories.len());
    for (mark, history) in marks.iter().zip(histories) {
        extra = extra.saturating_add(mark.changes.0.saturating_sub(history.changes.0));
        match history.openings.author(mark.changes) {
            Some(author) => differs |= author != mark.author,
            None => is_forgotten |= mark.changes > ChangeNo(0),
        }
    }
    if extra > 0 {
        Some(format!("it has at least {extra} changes of epoch {epoch} that the leader lacks"))
    } else if differs {
        Some(format!(
            "it has changes of epoch {epoch} that the leader lacks, since a leader's files were \
             put back from a copy"
        ))
    } else {
        is_forgotten.then(|| {
            format!(
                "it is too far behind to tell whether the leader has all its changes of epoch \
                 {epoch} (a store remembers {OPENINGS_MAX} openings that wrote)"
            )
        })
    }
}

impl Offer {
    /// How far each of the leader's shards has got.
    pub fn head(&self) -> Vec<ChangeNo> {
        self.lineage.histories.iter().skip(1).map(|history| history.changes).collect()
    }

    /// Whether the leader can stream everything after `position`, which is of the same epoch.
    pub fn reaches_back_to(&self, position: &Position) -> bool {
        let Lineage { promotions, histories, .. } = &self.lineage;
        objection(&position.marks(), histories, promotions.len()).is_none()
            && position.catalog <= self.catalog
            && is_within(&self.oldest, &position.changes)
    }

    /// Succeeds if the leader's history holds every write that the store has.
    pub fn admits(&self, Standing { store, lineage, marks }: Standing<'_>) -> Result<()> {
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
        let histories = successor.map_or(&self.lineage.histories, |it| &it.inherited);
        let problem = if epoch > leader_epoch {
            format!("it is in epoch {epoch}, and the leader is still in epoch {leader_epoch}")
        } else if ours.iter().zip(theirs).any(|(ours, theirs)| ours.id != theirs.id) {
            format!("it and the leader came to epoch {epoch} by different promotions")
        } else if lineage.role == Role::Leader && successor.is_none() {
            format!("both are leaders of epoch {epoch}")
        } else if lineage.role != Role::CatchingUp
            && let Some(problem) = objection(marks, histories, epoch)
        {
            problem
        } else {
            return Ok(());
        };
        Err(Error::Diverged(format!("{problem}; follow another leader, or discard this copy")))
    }

    pub fn encode(&self, out: &mut Encoder) {
        self.lineage.encode(out);
        self.catalog.encode(out);
        encode_changes(&self.oldest, out);
    }

    pub fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        Some(Self {
            lineage: Lineage::decode(input).filter(|lineage| lineage.origin.is_some())?,
            catalog: Revision::decode(input)?,
            oldest: decode_changes(input)?,
        })
    }
}

impl Position {
    /// The point in `histories` that has these counts.
    pub fn within(histories: &[History], catalog: Revision, changes: Vec<ChangeNo>) -> Self {
        let counts = once(&catalog.changes).chain(&changes);
        let authors =
            histories.iter().zip(counts).map(|(history, &at)| Mark::at(history, at).author);
        Self { authors: authors.collect(), catalog, changes }
    }

    /// One for each of the leader's histories.
    pub fn marks(&self) -> Vec<Mark> {
        let counts = once(&self.catalog.changes).chain(&self.changes);
        counts.zip(&self.authors).map(|(&changes, &author)| Mark { changes, author }).collect()
    }

    pub fn encode(&self, out: &mut Encoder) {
        self.catalog.encode(out);
        encode_changes(&self.changes, out);
        self.authors.iter().for_each(|author| out.put(author.0));
    }

    pub fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        let (catalog, changes) = (Revision::decode(input)?, decode_changes(input)?);
        let authors = (0..=changes.len()).map(|_| input.get().map(OpeningId));
        Some(Self { authors: authors.collect::<Option<_>>()?, catalog, changes })
    }
}

fn encode_changes(changes: &[ChangeNo], out: &mut Encoder) {
    out.put(changes.len() as u8);
    changes.iter().for_each(|change| out.put(change.0));
}

fn decode_changes(input: &mut Decoder<'_>) -> Option<Vec<ChangeNo>> {
    (0..input.get::<u8>()?).map(|_| decode_count(input)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replication::wire::PAYLOAD_BYTES_MAX;

    #[test]
    fn a_position_that_no_manifest_could_hold_is_refused() {
        let survives = |catalog_changes, shard_changes| {
            let changes = ChangeNo(catalog_changes);
            let catalog = Revision { next_collection: CollectionId(1), dropped: 0, changes };
            let (changes, mut out) = (vec![ChangeNo(shard_changes)], Encoder::default());
            Position { catalog, changes, authors: vec![OpeningId(1); 2] }.encode(&mut out);
            Position::decode(&mut Decoder(&out.0)).is_some()
        };
        assert_eq!(
            [survives(1, 1), survives(1 << 56, 1), survives(1, 1 << 56)],
            [true, false, false]
        );
    }

    /// Opens `count` more times, with one change in each.
    fn reopen(history: &mut History, count: usize) {
        for _ in 0..count {
            history.openings.begin(OpeningId(1 + history.changes.0), history.changes);
            history.changes.0 += 1;
        }
    }

    #[test]
    fn only_openings_that_wrote_push_a_follower_out_of_memory() {
        let mut history = History::default();
        reopen(&mut history, 1);
        let mark = Mark::at(&history, history.changes);
        reopen(&mut history, OPENINGS_MAX - 1);
        (5000..8000).for_each(|id| history.openings.begin(OpeningId(id), history.changes));
        assert_eq!(objection(&[mark], &[history.clone()], 0), None);

        reopen(&mut history, 2);
        assert!(objection(&[mark], &[history.clone()], 0).unwrap().contains("too far behind"));
        assert_eq!(objection(&[Mark::at(&history, ChangeNo(0))], &[history], 0), None);
    }

    #[test]
    fn old_promotions_are_forgotten_so_that_the_largest_lineage_fits_in_a_frame() {
        let (mut history, mut lineage) = (History::default(), Lineage::default());
        reopen(&mut history, 2 * OPENINGS_MAX);
        let marks = [Mark::at(&history, history.changes); 256];
        for id in 0..5 {
            lineage.promote(id);
            lineage.histories = vec![history.clone(); 256];
        }
        let mut out = Encoder::default();
        lineage.encode(&mut out);
        assert!(out.0.len() < PAYLOAD_BYTES_MAX);
        assert!(Lineage::decode(&mut Decoder(&out.0)).as_ref() == Some(&lineage));
        let judge = |epoch: usize| objection(&marks, &lineage.promotions[epoch].inherited, epoch);
        assert!(judge(3).unwrap().contains("too far behind"));
        assert_eq!(judge(4), None);
    }
}
