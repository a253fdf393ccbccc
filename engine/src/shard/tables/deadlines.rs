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

    fn first_from(&self, from: Bound<&[u8]>) -> Time {
        ordered::seek(self.0.root(), from, Direction::Forward)
            .map_or(Time::NEVER, |run| deadline_of(run.leaf.key(run.positions.start)))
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

    /// The first `count` of their slots, the longest expired first.
    pub fn slots_until(&self, time: Time, count: usize) -> Vec<SlotId> {
        let slots = |Run { leaf, positions }| positions.map(move |at| leaf.slot(at));
        ordered::runs(self.0.root(), &[], Some(&key_after(time)))
            .flat_map(slots)
            .take(count)
            .collect()
    }
}
