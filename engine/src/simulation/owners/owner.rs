//! A client that has a collection to itself, so that it can clear, rename and replace it.

use std::cell::RefMut;
use std::rc::Rc;

use fastrand::Rng;
use pinslot_ring::simulation::SimDisk;

use super::history::{Contents, Entry, Write, key_bytes};
use super::{Owned, Record};
use crate::client::RawCollection;
use crate::ids::Time;
use crate::simulation::life::Plan;
use crate::simulation::machine::pause;
use crate::simulation::tally::Tally;
use crate::simulation::world::Shared;
use crate::{BytesMap, CollectionInfo, Engine, Error, Result, Snapshot};

/// The first and the last time at which a call may have taken effect.
pub type Span = (Time, Time);

/// A snapshot, and what it has to hold.
pub struct Remembered {
    pub snapshot: Snapshot,
    pub contents: Contents,
    pub taken: Span,
    /// How many checkpoints the shards had taken when the collection was first cleared under it.
    pub cleared_at: Option<u64>,
}

/// What all the owners of one life share.
pub struct Surroundings {
    pub world: Shared,
    pub engine: Engine,
    pub disk: SimDisk,
    pub plan: Plan,
    /// The disk's count when the life began.
    pub faults_before: u64,
    pub tally: Tally,
}

impl Surroundings {
    pub fn owned(&self) -> RefMut<'_, Owned> {
        RefMut::map(self.world.borrow_mut(), |it| it.owned.as_mut().expect("it has owners"))
    }

    pub fn now(&self) -> Time {
        self.owned().clock.now()
    }

    pub fn has_failed(&self) -> bool {
        self.engine.core().ports().iter().any(|port| port.failure().is_some())
    }

    /// Whether no write has been refused in this life. A read goes on if it cannot journal an expiry,
    /// and the expiry then lasts only while the engine is open.
    pub fn is_sound(&self) -> bool {
        let was_full = self.plan.fills && self.disk.faults_injected() > self.faults_before;
        !(was_full || self.disk.is_dead() || self.has_failed())
    }

    pub fn is_sync(&self) -> bool {
        !self.plan.config.durability.is_batched()
    }

    pub fn checkpoints(&self) -> u64 {
        self.engine.stats().shards.iter().map(|shard| shard.checkpoints).sum()
    }
}

pub struct Owner {
    pub around: Rc<Surroundings>,
    pub id: usize,
    pub map: BytesMap,
    pub random: Rng,
    pub remembered: Vec<Remembered>,
    /// A write may or may not have taken effect, so the owner no longer knows what to expect.
    pub is_in_doubt: bool,
}

impl Owner {
    pub async fn run(mut self, operations: usize) -> Result<()> {
        for _ in 0..operations {
            pause().await;
            let outcome = match self.random.u8(..64) {
                0..10 => self.write_one().await,
                10..18 => self.batch().await,
                18..23 => self.renew().await,
                23..26 => self.set_time_left().await,
                26..28 => self.transact().await,
                28..30 => self.delete_many().await,
                30..32 => self.delete_range().await,
                32..37 => self.clear().await,
                37..45 => self.get().await,
                45..47 => self.time_left().await,
                47..50 => self.scan().await,
                50..57 => self.snapshot().await,
                57..59 => self.flush().await,
                59 | 60 => self.checkpoint().await,
                61 => self.around.engine.core().shrink(&[self.raw()]).await,
                62 => self.rename().await,
                _ => self.replace().await,
            };
            match outcome {
                Err(Error::DiskFull { .. }) if self.is_in_doubt => break,
                Err(Error::DiskFull { .. } | Error::SnapshotExpired) => {}
                other => other?,
            }
        }
        Ok(())
    }

    pub fn record(&self) -> RefMut<'_, Record> {
        RefMut::map(self.around.owned(), |owned| &mut owned.records[self.id])
    }

    pub fn info(&self) -> CollectionInfo {
        self.record().info.clone()
    }

    pub fn raw(&self) -> RawCollection {
        let mut all = self.around.engine.core().collections().expect("it is open").into_iter();
        all.find(|raw| raw.entry.name() == self.map.info().name).expect("only its owner drops it")
    }

    pub fn key_bytes(&self, key: u8) -> Vec<u8> {
        key_bytes(key, self.record().info.widths.is_some())
    }

    /// Often one that has an entry, expired or not.
    pub fn random_key(&mut self) -> u8 {
        let (keys, held) = {
            let history = &self.record().history;
            (history.keys(), Vec::from_iter(history.current.keys().copied()))
        };
        self.random
            .choice(held)
            .filter(|_| self.random.bool())
            .unwrap_or_else(|| self.random.u8(keys))
    }

    pub fn current(&self, key: u8) -> Option<Entry> {
        self.record().history.current.get(&key).copied()
    }

    /// Keeps the history in step with `call`, which returns whether it wrote.
    pub async fn log(
        &mut self,
        writes: &[Write],
        is_atomic: bool,
        call: impl Future<Output = Result<bool>>,
    ) -> Result<bool> {
        let start = self.record().history.begin(writes, is_atomic);
        let outcome = call.await;
        let history = &mut RefMut::map(self.around.owned(), |it| &mut it.records[self.id].history);
        match outcome {
            Ok(true) => history.acknowledge(start),
            Ok(false) => history.retract(start),
            Err(Error::DiskFull { .. }) if is_atomic => history.retract(start),
            Err(_) if is_atomic => self.is_in_doubt = true,
            Err(_) => {
                history.scatter(start);
                self.is_in_doubt = true;
            }
        }
        if self.around.is_sync() && outcome.is_ok() {
            history.promise_all();
        }
        outcome
    }

    /// From now on the key's entry must not come back, unless a crash may take back a write too.
    pub fn saw_expire(&self, key: u8) {
        if self.around.is_sound() {
            let history = &mut self.record().history;
            let start = history.begin(&[(key, None)], true);
            history.acknowledge(start);
            if self.around.is_sync() {
                history.promise_all();
            }
        }
    }

    /// Checks whether a call found a key that held `entry`.
    #[track_caller]
    pub fn judge(&self, key: u8, entry: Option<Entry>, is_found: bool, (first, last): Span) {
        let Some(Entry { deadline, .. }) = entry else {
            return assert!(!is_found, "key {key} should have no entry");
        };
        if is_found {
            return assert!(deadline > first, "key {key} has outlived its deadline");
        }
        assert!(deadline <= last, "key {key} is lost, or has expired early");
        self.around.tally.note("expiries during a call", deadline > first);
        if self.current(key) == entry {
            self.around.tally.note("expiries seen", self.around.is_sound());
            self.saw_expire(key);
        }
    }
}
