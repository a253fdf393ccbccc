//! What deadlines mean to a read.
//!
//! An entry has *expired* once its shard's horizon has passed its deadline. Until then it is *due*, if
//! the clock has. A read may not show a due entry, and may not yet call it absent either: a write that
//! renewed it in time may be on its way, and a crash could bring it back. So the read has the shard
//! move its horizon, which takes a sync, and looks again.

use std::borrow::Cow;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::read::AsOf;
use super::{CollectionState, Core, RawCollection};
use crate::error::{Error, Result};
use crate::format::deadline::with_deadline;
use crate::format::slot::Stored;
use crate::ids::{ShardId, Time};
use crate::link::clock::Clock;
use crate::link::fetched::Fetched;
use crate::link::ops::{Op, Ops, Verb};
use crate::link::rendezvous::Rendezvous;
use crate::link::request::{Read, Request, Task, WriteMode, WriteRequest};

/// How long a collection that has just been opened is left alone, so that its hooks can be installed
/// in time to hear of what expired while the store was closed.
pub const HOOK_GRACE: Duration = Duration::from_secs(1);

/// The times by which a read judges deadlines. Take these before the read.
#[derive(Clone, Copy)]
pub struct ReadTime {
    horizon: Time,
    now: Time,
}

impl ReadTime {
    #[inline]
    pub fn has_expired(self, deadline: Time) -> bool {
        deadline <= self.horizon
    }

    #[inline]
    pub fn is_due(self, deadline: Time) -> bool {
        self.horizon < deadline && deadline <= self.now
    }
}

impl Core {
    #[inline]
    pub fn clock(&self) -> &Clock {
        &self.ports()[0].clock
    }

    pub fn has_expiring(&self) -> bool {
        self.has_expiring.load(Ordering::Acquire)
    }

    pub(super) fn rendezvous(&self, shard_count: usize) -> Vec<Rendezvous> {
        Rendezvous::arrange(shard_count, &self.ports()[0].clock, &self.dispatcher.coordinator)
    }

    /// Has the shards remove a collection's expired entries, from `delay` on, if they may.
    pub(super) fn start_sweeping(&self, entry: &CollectionState, delay: Duration) {
        let may_sweep = entry.is_expiring && self.check_writable().is_ok();
        if may_sweep && !entry.is_swept.swap(true, Ordering::Relaxed) {
            for port in self.ports() {
                // A shard that has stopped has nothing more to remove.
                let _ = port.send(Request::StartSweeping(entry.id, delay));
            }
        }
    }
}

impl RawCollection {
    /// A caller's value as it is stored. Only an expiring collection keeps the deadline.
    #[inline(always)]
    pub fn to_stored<'a>(&self, value: Cow<'a, [u8]>, deadline: Time) -> Cow<'a, [u8]> {
        if self.entry.is_expiring { with_deadline(&value, deadline).into() } else { value }
    }

    pub fn check_expiring(&self) -> Result<()> {
        if self.entry.is_expiring {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the entries of collection {:?} cannot expire; create it with \
             CollectionOptions::expiring",
            self.entry.name()
        )))
    }

    pub fn deadline_of(&self, value: &Fetched) -> Time {
        if self.entry.is_expiring { value.as_stored().deadline() } else { Time::NEVER }
    }

    /// Whether a stored value that was read a while ago has to be read again.
    #[inline]
    pub fn is_past_deadline(&self, stored: &[u8]) -> bool {
        self.entry.is_expiring && Stored::Inline(stored).deadline() <= self.core.clock().now()
    }

    /// `None` if the collection is not expiring.
    #[inline(always)]
    pub fn read_time(&self, shard: ShardId, snapshot: AsOf<'_>) -> Option<ReadTime> {
        self.entry.is_expiring.then(|| match snapshot {
            Some(snapshot) => ReadTime { horizon: snapshot.time(), now: snapshot.time() },
            None => {
                ReadTime { horizon: self.port(shard).horizon.get(), now: self.core.clock().now() }
            }
        })
    }

    /// Has all expire on `shard` that is due. With the result, a second read finds nothing due.
    pub async fn expire_due(&self, shard: ShardId) -> Result<ReadTime> {
        let (port, now, collection) = (self.port(shard), self.core.clock().now(), self.entry.id);
        let time = ReadTime { horizon: now, now };
        if self.core.config.read_only {
            port.horizon.advance(now);
            return Ok(time);
        }
        let tick = Ops::one(Op::keyless(Verb::Tick, collection));
        let write = |reply| Task::Write(WriteRequest::new(tick, WriteMode::Each, None, reply));
        let receipt = port.post(write).await?;
        // A store that cannot be written can still be read, so the tick's own failure is ignored.
        if self.core.config.durability.is_batched() {
            let _ = port.answer(receipt).await;
        } else if let Err(stall @ Error::DiskFull { .. }) = port.ask(Task::Flush).await {
            // The tick would wait for space, as might a renewal that is ahead of it.
            if port.read(|reply| Read::IsUpdating(collection, reply)).await? {
                return Err(stall);
            }
        }
        Ok(time)
    }

    /// How many of the shard's entries have not expired. A shard that cannot say counts them all.
    pub(super) async fn len_on(&self, shard: ShardId) -> u64 {
        let shared = &self.entry.partitions[shard.index()].shared;
        let first_deadline = Time(shared.first_deadline.load(Ordering::Acquire));
        if self.entry.is_expiring && first_deadline <= self.core.clock().now() {
            let time =
                self.expire_due(shard).await.map_or_else(|_| self.core.clock().now(), |it| it.now);
            let collection = self.entry.id;
            let count = self.port(shard).read(|reply| Read::Count { collection, time, reply });
            if let Ok(count) = count.await {
                return count;
            }
        }
        shared.len.load(Ordering::Acquire)
    }

    pub async fn time_left(&self, key: &[u8], snapshot: AsOf<'_>) -> Result<Option<Duration>> {
        let now = snapshot.map_or_else(|| self.core.clock().now(), |snapshot| snapshot.time());
        Ok(self.fetch(key, snapshot).await?.map(|value| now.until(self.deadline_of(&value))))
    }
}
