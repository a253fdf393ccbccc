//! Gives a snapshot, or a batch across shards, one time by which all of its shards judge deadlines.
//!
//! Each shard holds its queue at the request until all have got there, and the last reads the clock. So
//! that time is no earlier than any that a write before it was judged by, and no later than any for a
//! write after it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use super::clock::Clock;
use super::coordinator::Coordinator;
use crate::ids::Time;

struct Meeting {
    absent: AtomicUsize,
    time: OnceLock<Time>,
    clock: Arc<Clock>,
    coordinator: Arc<Coordinator>,
}

/// One shard's part. Dropping it counts as arriving, so that the others do not wait for ever.
pub struct Rendezvous {
    meeting: Arc<Meeting>,
    has_arrived: bool,
}

impl Rendezvous {
    pub fn arrange(count: usize, clock: &Arc<Clock>, coordinator: &Arc<Coordinator>) -> Vec<Self> {
        let (clock, coordinator) = (Arc::clone(clock), Arc::clone(coordinator));
        let meeting = Meeting { absent: count.into(), time: OnceLock::new(), clock, coordinator };
        let parts = std::iter::repeat_n(Arc::new(meeting), count);
        parts.map(|meeting| Self { meeting, has_arrived: false }).collect()
    }

    /// Returns the time, once all have arrived.
    pub fn arrive(&mut self) -> Option<Time> {
        let Meeting { absent, time, clock, coordinator } = &*self.meeting;
        let is_news = !std::mem::replace(&mut self.has_arrived, true);
        if is_news && absent.fetch_sub(1, Ordering::AcqRel) == 1 {
            time.get_or_init(|| clock.now());
            coordinator.wake_all();
        }
        time.get().copied()
    }
}

impl Drop for Rendezvous {
    fn drop(&mut self) {
        self.arrive();
    }
}
