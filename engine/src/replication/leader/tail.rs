//! Reading the shards' backlogs, in steps that never split a batch.
//!
//! Each shard's changes are read in order. A marker holds its shard until all the batch's other
//! shards have come to theirs. Any two shards meet the batches that they share in the same order,
//! so the one with the lowest id can always go.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::format::journal::{Directive, JournalEntry, Marker, SlotWrite};
use crate::ids::{ChangeNo, CollectionId};
use crate::link::backlog::{Backlog, ChargedGroup, Images};

/// Is shown each slot that is written: its place, its image, and where to find a blob's lease.
pub trait Visit: FnMut(SlotWrite, &[u64], &Images) -> Result<()> {}
impl<F: FnMut(SlotWrite, &[u64], &Images) -> Result<()>> Visit for F {}

/// A reader's place in one shard's backlog.
pub struct Tail {
    backlog: Arc<Backlog>,
    pub next: ChangeNo,
    within: Option<Within>,
    skips_relocations: bool,
}

/// The group that holds the next change.
struct Within {
    group: Arc<ChargedGroup>,
    words_passed: usize,
    atomic_passed: usize,
}

impl Within {
    #[inline]
    fn rest(&self) -> &[u64] {
        &self.group.images.payload[self.words_passed..]
    }
}

/// Takes the first entry off a payload that a shard has made.
#[inline]
fn take<'a>(payload: &mut &'a [u64]) -> JournalEntry<'a> {
    JournalEntry::take(payload).expect("the shard encoded it")
}

/// The slots of an excerpt.
pub fn slots(images: &Images) -> impl Iterator<Item = (SlotWrite, &[u64])> {
    let mut payload = &images.payload[..];
    std::iter::from_fn(move || match JournalEntry::take(&mut payload)? {
        JournalEntry::Slot(write, image) => Some((write, image)),
        JournalEntry::Batch(_) | JournalEntry::Directive(_) => {
            unreachable!("an excerpt has only slots")
        }
    })
}

impl Tail {
    pub fn new(backlog: Arc<Backlog>, next: ChangeNo) -> Self {
        Self { backlog, next, within: None, skips_relocations: false }
    }

    /// How far the shard has settled.
    pub fn head(&self) -> ChangeNo {
        self.backlog.end()
    }

    /// Passes the next change, which has settled, and all that have to appear with it here.
    #[inline]
    pub fn step(&mut self, visit: &mut impl Visit) -> Result<()> {
        let (next, skips_relocations) = (self.next, self.skips_relocations);
        let within = self.enter()?;
        let together =
            within.group.atomic.get(within.atomic_passed).filter(|run| run.start <= next);
        let end = together.map_or(ChangeNo(next.0 + 1), |run| run.end);
        within.atomic_passed += usize::from(together.is_some());
        let mut rest = within.rest();
        for change in (next.0..end.0).map(ChangeNo) {
            if let JournalEntry::Slot(write, image) = take(&mut rest)
                && !(skips_relocations && within.group.relocations.binary_search(&change).is_ok())
            {
                visit(write, image, &within.group.images)?;
            }
        }
        within.words_passed = within.group.images.payload.len() - rest.len();
        self.within.take_if(|within| within.group.changes.end == end);
        self.next = end;
        Ok(())
    }

    /// The next change, which has settled, if it is a marker.
    #[inline]
    fn marker(&mut self) -> Result<Option<Marker>> {
        Ok(match take(&mut self.enter()?.rest()) {
            JournalEntry::Batch(marker) => Some(marker),
            JournalEntry::Slot(..) | JournalEntry::Directive(_) => None,
        })
    }

    /// The collection that the next step clears, if it does. That step has settled.
    #[inline]
    pub fn clears(&mut self) -> Result<Option<CollectionId>> {
        let mut rest = self.enter()?.rest();
        let follows_marker = matches!(take(&mut rest), JournalEntry::Batch(_));
        Ok(match JournalEntry::take(&mut rest).filter(|_| follows_marker) {
            Some(JournalEntry::Directive(Directive::Clear(collection))) => Some(collection),
            _ => None,
        })
    }

    #[inline]
    fn enter(&mut self) -> Result<&mut Within> {
        match &mut self.within {
            Some(within) => Ok(within),
            vacant => Ok(vacant.insert(seek(&self.backlog, self.next)?)),
        }
    }
}

fn seek(backlog: &Backlog, change: ChangeNo) -> Result<Within> {
    let group = backlog.find(change).ok_or_else(|| {
        Error::Invalid("the follower has fallen out of the backlog, and has to rescan".into())
    })?;
    let mut rest = &group.images.payload[..];
    (group.changes.start.0..change.0).for_each(|_| _ = take(&mut rest));
    let words_passed = group.images.payload.len() - rest.len();
    let atomic_passed = group.atomic.partition_point(|run| run.end <= change);
    Ok(Within { group, words_passed, atomic_passed })
}

/// What a step has come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Nothing,
    Passed,
    /// It has stopped in front of a clear, which the next step passes.
    AtClear(CollectionId),
}

/// A reader's place in all of them.
pub struct Tails {
    by_shard: Vec<Tail>,
    /// Moves on after each group, so that no shard falls behind while another is busy.
    turn: usize,
    is_at_clear: bool,
}

impl Tails {
    pub fn new(by_shard: Vec<Tail>) -> Self {
        Self { by_shard, turn: 0, is_at_clear: false }
    }

    /// For a follower that has every key, and whose hooks would take a move for a change. A copy
    /// needs them, since a key can move behind it.
    pub fn skip_relocations(&mut self) {
        self.by_shard.iter_mut().for_each(|tail| tail.skips_relocations = true);
    }

    pub fn position(&self) -> Vec<ChangeNo> {
        self.by_shard.iter().map(|tail| tail.next).collect()
    }

    /// Passes one write or one whole batch, if there is any before `head`.
    #[inline]
    pub fn step(&mut self, head: &[ChangeNo], visit: &mut impl Visit) -> Result<Step> {
        for _ in 0..self.by_shard.len() {
            let step = self.step_from(self.turn, head, visit)?;
            if step == Step::Nothing || self.by_shard[self.turn].within.is_none() {
                self.turn = (self.turn + 1) % self.by_shard.len();
            }
            if step != Step::Nothing {
                return Ok(step);
            }
        }
        Ok(Step::Nothing)
    }

    #[inline]
    fn step_from(&mut self, at: usize, head: &[ChangeNo], visit: &mut impl Visit) -> Result<Step> {
        if self.by_shard[at].next >= head[at] {
            return Ok(Step::Nothing);
        }
        let Some(marker) = self.by_shard[at].marker()? else {
            return self.by_shard[at].step(visit).map(|()| Step::Passed);
        };
        for shard in marker.shards.iter() {
            let tail = &mut self.by_shard[shard.index()];
            if tail.next >= head[shard.index()] || tail.marker()? != Some(marker) {
                return Ok(Step::Nothing);
            }
        }
        if let Some(collection) = self.by_shard[at].clears()? {
            self.is_at_clear = !self.is_at_clear;
            if self.is_at_clear {
                return Ok(Step::AtClear(collection));
            }
        }
        marker.shards.iter().try_for_each(|shard| self.by_shard[shard.index()].step(visit))?;
        Ok(Step::Passed)
    }
}
