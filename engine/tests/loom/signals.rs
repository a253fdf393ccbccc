//! The sleep state, the barrier and the filters of changed keys, each in the protocol that it
//! serves.

use std::sync::{Arc, Mutex};

use loom::thread;

use crate::ids::{CollectionId, HashSeed, ShardId};
use crate::keys::Seen::{Absent, Unknown, Value};
use crate::keys::{FIXED, collection, hash};
use crate::link::barrier::{Author, Raised, ReadBarrier};
use crate::link::changed::{ChangedKeys, FilterWriter};
use crate::link::sleep::{SleepState, Urgency};
use crate::sync::{AtomicBool, AtomicU64, Ordering};
use crate::{outcomes_are, race};

/// Stands in for the real one, with no more ordering than a release and an acquire.
pub struct ArcSwapOption<T> {
    versions: Mutex<Vec<Option<Arc<T>>>>,
    current: AtomicU64,
}

impl<T> Default for ArcSwapOption<T> {
    fn default() -> Self {
        Self { versions: Mutex::new(vec![None]), current: AtomicU64::new(0) }
    }
}

impl<T> ArcSwapOption<T> {
    pub fn load(&self) -> Option<Arc<T>> {
        let current = self.current.load(Ordering::Acquire);
        self.versions.lock().unwrap()[current as usize].clone()
    }

    pub fn store(&self, value: Option<Arc<T>>) {
        let mut versions = self.versions.lock().unwrap();
        let next = versions.len() as u64;
        versions.push(value);
        drop(versions);
        self.current.store(next, Ordering::Release);
    }
}

fn shared<T>(value: T) -> (Arc<T>, Arc<T>) {
    let value = Arc::new(value);
    (Arc::clone(&value), value)
}

#[test]
fn a_shard_never_sleeps_through_work() {
    // Whether the shard saw all the work, and how many senders woke it. `(false, 0)` is a hang.
    outcomes_are([(true, 0), (true, 1), (false, 1)], || {
        let state = Arc::new((SleepState::default(), [false; 2].map(AtomicBool::new)));
        let senders = [0, 1].map(|sender| {
            let state = Arc::clone(&state);
            thread::spawn(move || {
                state.1[sender].store(true, Ordering::Release);
                state.0.claim_wakeup(Urgency::NOW)
            })
        });
        state.0.announce_sleep(Urgency::ANY);
        let saw_all = state.1.iter().all(|work| work.load(Ordering::Acquire));
        (saw_all, senders.into_iter().map(|sender| u8::from(sender.join().unwrap())).sum::<u8>())
    });
}

#[test]
fn work_below_the_threshold_does_not_use_up_the_wake_up() {
    outcomes_are([(true, false), (true, true), (false, true)], || {
        let (theirs, ours) = shared((SleepState::default(), AtomicU64::new(0)));
        let sender = thread::spawn(move || {
            [1, 2].map(|bytes| {
                theirs.1.store(bytes, Ordering::Release);
                theirs.0.claim_wakeup(Urgency(bytes))
            })
        });
        ours.0.announce_sleep(Urgency(2));
        let saw_all = ours.1.load(Ordering::Acquire) == 2;
        let [woke_early, woke] = sender.join().unwrap();
        assert!(!woke_early);
        (saw_all, woke)
    });
}

#[test]
fn whoever_has_seen_part_of_a_batch_finds_the_rest_or_the_barrier() {
    for (deletes, first) in [(false, Value(2)), (true, Absent)] {
        outcomes_are([None, Some(None), Some(Some(Value(2)))], move || {
            let (mut writer, reader) = collection(FIXED, 1, 2);
            let (theirs, barrier) = shared(ReadBarrier::default());
            let write = move || {
                let mut raised = Raised::default();
                raised.add(Author::Plain);
                theirs.raise(Author::Plain);
                if deletes {
                    writer.remove(0, 0)
                } else {
                    writer.update(0, 0, 2)
                }
                writer.update(1, 1, 2);
                theirs.lower(raised);
            };
            let read = move || {
                let second = || barrier.is_lowered().then(|| reader.get(1));
                (reader.get(0) == first).then(second)
            };
            race(write, read)
        });
    }
}

/// What a shard does to a snapshot before it changes a key.
#[derive(Clone, Copy)]
enum Notice {
    MarkInNewFilter,
    MarkInOldLayer,
    MarkInNewLayer,
    Expire,
    DropFilters,
}

#[test]
fn a_snapshot_never_takes_a_later_write_for_its_own() {
    use Notice::*;
    const ID: CollectionId = CollectionId(1);
    let notices = [MarkInNewFilter, MarkInOldLayer, MarkInNewLayer, Expire, DropFilters];
    for (notice, deletes) in notices.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        outcomes_are([None, Some(Value(1))], move || {
            let (mut writer, reader) = collection(FIXED, 1, 1);
            let (theirs, changed) = shared(ChangedKeys::new(1));
            let mut filters = Some(FilterWriter::new(theirs, ShardId(0)));
            let earlier_keys = match notice {
                MarkInOldLayer => 1,
                MarkInNewLayer => 70,
                MarkInNewFilter | Expire | DropFilters => 0,
            };
            for key in 0..earlier_keys {
                filters.as_mut().unwrap().mark(ID, HashSeed(1).hash(&[key]), 0);
            }
            let write = || {
                let own = filters.as_mut().unwrap();
                let before = own.bytes();
                match notice {
                    Expire => own.changed().expire(),
                    DropFilters => filters = None,
                    MarkInNewFilter | MarkInOldLayer | MarkInNewLayer => {
                        own.mark(ID, hash(0), usize::MAX);
                        assert_eq!(own.bytes() == before, matches!(notice, MarkInOldLayer));
                    }
                }
                if deletes { writer.remove(0, 0) } else { writer.update(0, 0, 2) }
            };
            let vouched =
                move |seen: &_| *seen != Unknown && changed.is_unchanged(ShardId(0), ID, hash(0));
            race(write, move || Some(reader.get(0)).filter(vouched))
        });
    }
}
