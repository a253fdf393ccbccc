//! The sleep state, the barrier and the marks, each in the protocol that it serves.

use std::sync::Arc;

use loom::thread;

use crate::ids::ShardId;
use crate::keys::Seen::{Absent, Unknown, Value};
use crate::keys::{FIXED, collection, hash};
use crate::link::barrier::ReadBarrier;
use crate::link::changed::ChangedKeys;
use crate::link::sleep::{SleepState, Urgency};
use crate::sync::{AtomicBool, AtomicU64, Ordering};
use crate::{outcomes_are, race};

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
                state.0.ring(Urgency::NOW)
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
                theirs.0.ring(Urgency(bytes))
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
fn whoever_has_seen_part_of_a_batch_finds_the_rest_or_the_gate() {
    for (deletes, first) in [(false, Value(2)), (true, Absent)] {
        outcomes_are([None, Some(None), Some(Some(Value(2)))], move || {
            let (mut writer, reader) = collection(FIXED, 1, 2);
            let (theirs, barrier) = shared(ReadBarrier::default());
            let write = move || {
                theirs.raise();
                if deletes {
                    writer.remove(0, 0)
                } else {
                    writer.update(0, 0, 2)
                }
                writer.update(1, 1, 2);
                theirs.lower(1);
            };
            let read = move || {
                let second = || barrier.is_down().then(|| reader.get(1));
                (reader.get(0) == first).then(second)
            };
            race(write, read)
        });
    }
}

#[test]
fn a_snapshot_never_takes_a_later_write_for_its_own() {
    for (expires, deletes) in [(false, false), (false, true), (true, false)] {
        outcomes_are([None, Some(Value(1))], move || {
            let (mut writer, reader) = collection(FIXED, 1, 1);
            let (theirs, changed) = shared(ChangedKeys::new(1));
            let write = move || {
                if expires {
                    theirs.expire()
                } else {
                    theirs.mark(ShardId(0), hash(0))
                }
                if deletes { writer.remove(0, 0) } else { writer.update(0, 0, 2) }
            };
            let vouched =
                move |seen: &_| *seen != Unknown && changed.is_unchanged(ShardId(0), hash(0));
            race(write, move || Some(reader.get(0)).filter(vouched))
        });
    }
}
