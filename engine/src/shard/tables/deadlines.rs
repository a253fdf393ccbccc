//! The entries of an expiring table, in the order in which they expire.
//!
//! It has every published entry that has a deadline, until that is removed. Recovery builds it anew.

use std::ops::Bound;
use std::sync::Arc;

use crate::ids::{SlotId, Time};
use crate::memory::account::Account;
use crate::memory::ordered::{self, Direction, KeyRef, Run, Tree};

const KEY_BYTES: usize = size_of::<Time>() + size_of::<SlotId>();

pub struct Deadlines(Tree);

fn key(deadline: Time, slot: SlotId) -> [u8; KEY_BYTES] {
    zerocopy::transmute!([(deadline.0 >> 32) as u32, deadline.0 as u32, slot.0].map(u32::to_be))
}

/// The least key of all the later deadlines.
fn key_after(time: Time) -> [u8; KEY_BYTES] {
    key(Time(time.0.saturating_add(1)), SlotId(0))
}

fn deadline_of(key: KeyRef<'_>) -> Time {
    Time(u64::from_be_bytes(*key.to_bytes().first_chunk().expect("it starts with one")))
}

impl Deadlines {
    pub fn new(account: &Arc<Account>) -> Self {
        Self(Tree::new(account))
    }

    /// What to allow for an entry.
    pub fn bytes_per_entry_max() -> usize {
        ordered::bytes_per_key_max(KEY_BYTES)
    }

    pub fn add(&mut self, deadline: Time, slot: SlotId) {
        if deadline < Time::NEVER {
            self.0.insert(&key(deadline, slot), slot);
        }
    }

    pub fn remove(&mut self, deadline: Time, slot: SlotId) {
        if deadline < Time::NEVER {
            self.0.remove(&key(deadline, slot));
        }
    }

    fn seek(&self, from: Bound<&[u8]>) -> Option<Run> {
        ordered::seek(self.0.root(), from, Direction::Forward)
    }

    fn first_from(&self, from: Bound<&[u8]>) -> Time {
        self.seek(from).map_or(Time::NEVER, |run| deadline_of(run.leaf.key(run.positions.start)))
    }

    pub fn first(&self) -> Time {
        self.first_from(Bound::Unbounded)
    }

    pub fn first_after(&self, time: Time) -> Time {
        self.first_from(Bound::Included(&key_after(time)))
    }

    /// How many entries have expired by `time`.
    pub fn count_until(&self, time: Time) -> usize {
        ordered::count(self.0.root(), &[], Some(&key_after(time)))
    }

    /// Their slots, the longest expired first.
    pub fn slots_until(&self, time: Time) -> impl Iterator<Item = SlotId> {
        let runs = std::iter::successors(self.seek(Bound::Unbounded), |last| {
            self.seek(Bound::Excluded(&last.leaf.key(last.positions.end - 1).to_bytes()))
        });
        let entries = runs.flat_map(|Run { leaf, positions }| {
            positions.map(move |at| (deadline_of(leaf.key(at)), leaf.slot(at)))
        });
        entries.take_while(move |&(deadline, _)| deadline <= time).map(|(_, slot)| slot)
    }
}
