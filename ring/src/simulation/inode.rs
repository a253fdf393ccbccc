//! A simulated file: what is durable, what readers see, and the changes between the two.
//!
//! `visible` is always `durable` with all of `log` applied. A crash applies a random part of the
//! log instead, so each sector ends up as one of the versions written since it was last durable.

use std::collections::VecDeque;

use fastrand::Rng;

use super::image::{Change, Image};

/// Names an operation. Later submissions get greater ones.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct OperationId(pub(super) u64);

/// The changes that a sync answers for.
pub(super) enum Coverage {
    /// Those of the operations before `sync`, but for the ones in flight when it was submitted.
    Completed { sync: OperationId, in_flight: Vec<OperationId> },
    /// Those of one write, and the file's length.
    Write(OperationId),
}

impl Coverage {
    fn includes(&self, entry: &Entry) -> bool {
        match self {
            Self::Completed { sync, in_flight } => {
                entry.author < *sync && in_flight.binary_search(&entry.author).is_err()
            }
            Self::Write(write) => {
                entry.author == *write
                    || matches!(entry.change, Change::Grow { .. } | Change::Truncate { .. })
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Unsynced,
    /// Still in the log only because it must be applied after a change that is not durable.
    Durable,
    /// Its sync failed. Like Linux, the disk now takes it for clean, and later syncs pass it by.
    Abandoned,
}

#[derive(Clone)]
struct Entry {
    change: Change,
    author: OperationId,
    fate: Fate,
}

#[derive(Clone, Default)]
pub(super) struct Inode {
    pub(super) visible: Image,
    durable: Image,
    log: VecDeque<Entry>,
}

impl Inode {
    /// A file that durably holds `contents`.
    pub(super) fn holding(contents: &[u8]) -> Self {
        let mut image = Image::default();
        image.apply(&Change::Grow { bytes: contents.len() as u64 });
        Change::writes(0, contents).for_each(|change| image.apply(&change));
        Self { visible: image.clone(), durable: image, log: VecDeque::new() }
    }

    pub(super) fn change(&mut self, author: OperationId, change: Change) {
        self.visible.apply(&change);
        self.log.push_back(Entry { change, author, fate: Fate::Unsynced });
    }

    /// Logged even if the file is that long already: the operation that made it so may be one that
    /// a sync of this one does not cover.
    pub(super) fn grow_to(&mut self, author: OperationId, bytes: u64) {
        self.change(author, Change::Grow { bytes });
    }

    pub(super) fn sync(&mut self, coverage: &Coverage) {
        self.unsynced(coverage).for_each(|entry| entry.fate = Fate::Durable);
        let settled = self.log.iter().take_while(|entry| entry.fate == Fate::Durable).count();
        self.log.drain(..settled).for_each(|entry| self.durable.apply(&entry.change));
    }

    /// Abandons the writes that the sync covers, and says whether there were any.
    pub(super) fn fail_sync(&mut self, coverage: &Coverage) -> bool {
        let mut has_abandoned = false;
        for entry in self.unsynced(coverage) {
            if matches!(entry.change, Change::Write { .. }) {
                (entry.fate, has_abandoned) = (Fate::Abandoned, true);
            }
        }
        has_abandoned
    }

    fn unsynced(&mut self, coverage: &Coverage) -> impl Iterator<Item = &mut Entry> {
        self.log.iter_mut().filter(|entry| entry.fate == Fate::Unsynced && coverage.includes(entry))
    }

    /// Loses power. Each sector or change that is not durable survives with chance `survival`.
    pub(super) fn crash(&mut self, random: &mut Rng, survival: f64) {
        if self.log.is_empty() {
            return;
        }
        for Entry { mut change, fate, .. } in self.log.drain(..) {
            let mut survives = || fate == Fate::Durable || random.f64() < survival;
            if let Change::Write { sectors, .. } = &mut change {
                *sectors &= (0..8).fold(0, |kept, _| kept << 1 | u8::from(survives()));
            } else if !survives() {
                continue;
            }
            self.durable.apply(&change);
        }
        // Sectors whose share of the length was lost must not come back when the file next grows.
        self.durable.apply(&Change::Truncate { bytes: self.durable.bytes });
        self.visible = self.durable.clone();
    }
}
