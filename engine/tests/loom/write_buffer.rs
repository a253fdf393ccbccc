//! The write buffer, with a table of one word for each key. All keys share one chain.

use std::sync::Arc;

use loom::thread;

use crate::format::slot::Stored;
use crate::ids::{CollectionId, HashSeed, KeyHash};
use crate::link::ops::{Op, Verb};
use crate::link::sleep::{SleepState, Urgency};
use crate::link::write_buffer::{Ticket, WriteBuffer};
use crate::sync::{AtomicU64, Ordering};
use crate::{outcomes_are, race};

struct Shard {
    write_buffer: Arc<WriteBuffer>,
    table: [AtomicU64; 2],
}

fn op<'a>(key: &'a [u8], value: &'a [u8]) -> Op<'a> {
    let (collection, hash) = (CollectionId(1), KeyHash(0));
    Op { verb: Verb::Put, collection, hash, key, value: Stored::Inline(value) }
}

impl Shard {
    fn new(cells: usize) -> Arc<Self> {
        Arc::new(Self {
            write_buffer: WriteBuffer::new(cells, HashSeed(0)).into(),
            table: Default::default(),
        })
    }

    /// A value is one byte repeated over two words, so a torn read shows.
    fn put(&self, key: u8, value: u8) -> bool {
        self.write_buffer.push(&op(&[key], &[value; 9]), |_| ())
    }

    fn get(&self, key: u8) -> u8 {
        let Some(entry) = self.write_buffer.find(&op(&[key], &[])) else {
            return self.table[usize::from(key)].load(Ordering::Acquire) as u8;
        };
        let value = entry.value().unwrap().inline().unwrap();
        assert_eq!(value, [value[0]; 9]);
        value[0]
    }

    /// Applies all that is ready.
    fn drain(&self, mut at: Ticket) -> Ticket {
        let apply = |op: Op<'_>| {
            self.table[usize::from(op.key[0])].store(op.value.bytes()[0].into(), Ordering::Release);
        };
        while let Some(next) = self.write_buffer.read(at, apply) {
            at = next;
        }
        self.write_buffer.release(at);
        at
    }
}

#[test]
fn an_acknowledged_write_is_read_though_its_cell_is_reused() {
    outcomes_are([1], || {
        let shard = Shard::new(2);
        assert!(shard.put(0, 1) && shard.put(1, 2) && !shard.put(1, 3));
        let reader = Arc::clone(&shard);
        let reuse = move || {
            shard.drain(Ticket::default());
            assert!(shard.put(1, 3));
        };
        race(reuse, move || reader.get(0))
    });
}

#[test]
fn racing_writes_end_as_readers_saw_them() {
    // What each writer read back, and what the table ends with. Each can lose only to the other.
    outcomes_are([(1, 2, 1), (1, 2, 2), (1, 1, 1), (2, 2, 2)], || {
        let shard = Shard::new(4);
        let writers = [1, 2].map(|value| {
            let shard = Arc::clone(&shard);
            thread::spawn(move || {
                assert!(shard.put(0, value));
                shard.get(0)
            })
        });
        let [first, second] = writers.map(|writer| writer.join().unwrap());
        let queued = shard.get(0);
        assert_eq!(shard.drain(Ticket::default()), shard.write_buffer.tail());
        assert!(shard.write_buffer.is_empty() && shard.get(0) == queued);
        (first, second, queued)
    });
}

#[test]
fn a_write_is_refused_or_else_is_within_the_closed_tail() {
    outcomes_are([(false, 0), (true, 7)], || {
        let shard = Shard::new(2);
        let writer = Arc::clone(&shard);
        let writer = thread::spawn(move || writer.put(0, 7));
        shard.write_buffer.close();
        let (end, early) = (shard.write_buffer.tail(), shard.drain(Ticket::default()));
        let was_taken = writer.join().unwrap();
        assert_eq!(shard.drain(early), end);
        (was_taken, shard.table[0].load(Ordering::Acquire) as u8)
    });
}

#[test]
fn a_write_is_refused_or_else_is_ahead_of_whatever_paused_the_buffer() {
    outcomes_are([(false, 0), (true, 7)], || {
        let shard = Shard::new(2);
        let writer = Arc::clone(&shard);
        let writer = thread::spawn(move || writer.put(0, 7));
        let (pause, end) = (shard.write_buffer.pause(), shard.write_buffer.tail());
        let was_taken = writer.join().unwrap();
        assert_eq!(shard.drain(Ticket::default()), end);
        drop(pause);
        assert!(shard.put(1, 1));
        (was_taken, shard.table[0].load(Ordering::Acquire) as u8)
    });
}

/// The loser of a race for a chain leaves a void entry, and may then find no room for another.
#[test]
fn a_shard_never_sleeps_in_front_of_an_entry_whose_writer_gave_up() {
    // Whether both writes were taken, and whether the shard was left with work and not woken.
    outcomes_are([(true, false), (false, false)], || {
        let (shard, sleep) = (Shard::new(2), Arc::new(SleepState::default()));
        let writers = [1, 2].map(|value| {
            let (shard, sleep) = (Arc::clone(&shard), Arc::clone(&sleep));
            thread::spawn(move || {
                let mut woke = false;
                let wake = |urgency| woke = sleep.claim_wakeup(urgency);
                (shard.write_buffer.push(&op(&[0], &[value; 9]), wake), woke)
            })
        });
        let sleeper = Arc::clone(&shard);
        let sleeper = thread::spawn(move || {
            sleep.announce_sleep(Urgency::ANY);
            let mut at = Ticket::default();
            while let Some(next) = sleeper.write_buffer.read(at, |_| ()) {
                at = next;
            }
            at
        });
        let [first, second] = writers.map(|writer| writer.join().unwrap());
        let has_work = sleeper.join().unwrap() != shard.write_buffer.tail();
        (first.0 && second.0, has_work && !first.1 && !second.1)
    });
}
