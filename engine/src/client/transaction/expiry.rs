//! What deadlines mean to a transaction.
//!
//! It reads entries as they are stored, and hides those that have expired. What it has seen holds only
//! until the first deadline in it. The shards check both again, by the conditions of its bundle.

use std::time::Duration;

use super::attempt::{Attempt, Seen};
use super::footprint::KeyNo;
use super::halt::{Halt, Need};
use crate::client::RawCollection;
use crate::client::expiry::ReadTime;
use crate::error::Result;
use crate::format::slot::Stored;
use crate::ids::Time;

impl Attempt {
    /// Says whether the key, which has just been read, has expired.
    pub(super) fn judge(
        &mut self,
        at: KeyNo,
        (time, deadline): (ReadTime, Time),
    ) -> Result<bool, Halt> {
        let footprint = &mut self.footprint;
        let own = footprint.expired_on.iter().filter(|(of, _)| *of == footprint.keys[at.0].shard);
        if own.map(|&(_, time)| time).chain([time]).any(|time| time.has_expired(deadline)) {
            return Ok(true);
        } else if time.is_due(deadline) {
            return Err(Halt::Wait(Need::Expiry(at)));
        } else if deadline < footprint.first_deadline.unwrap_or(Time::NEVER) {
            footprint.first_deadline = Some(deadline);
        }
        Ok(false)
    }

    pub(super) async fn expire_due(&mut self, at: KeyNo) -> Result<()> {
        let access = &self.footprint.keys[at.0];
        let shard = access.shard;
        let time = self.collection(access.collection).expire_due(shard).await?;
        self.footprint.expired_on.retain(|(other, _)| *other != shard);
        self.footprint.expired_on.push((shard, time));
        Ok(())
    }

    #[inline]
    pub(super) fn check_deadlines(&self) -> Result<(), Halt> {
        match self.footprint.first_deadline {
            Some(deadline) if deadline <= self.core.clock().now() => Err(Halt::Expired),
            _ => Ok(()),
        }
    }

    pub(super) fn time(&mut self) -> Time {
        *self.footprint.time.get_or_insert_with(|| self.core.clock().now())
    }

    pub fn time_left(&mut self, raw: &RawCollection, key: &[u8]) -> Result<Option<Duration>> {
        let now = self.time();
        if !self.contains(raw, key)? {
            return Ok(None);
        }
        let at = self.touch(raw, key)?;
        let deadline = match self.footprint.keys[at.0].value() {
            Some(Some(value)) => raw.deadline_of(value),
            // It has written a large value.
            _ => match self.seen(at) {
                Seen::Large(value) if raw.entry.is_expiring => Stored::Inline(value).deadline(),
                _ => Time::NEVER,
            },
        };
        Ok(Some(now.until(deadline)))
    }

    /// `value` is the caller's, with no deadline.
    pub fn put_for(
        &mut self,
        raw: &RawCollection,
        key: &[u8],
        value: &[u8],
        span: Duration,
    ) -> Result<()> {
        raw.check_expiring()?;
        let stored = raw.to_stored(value.into(), self.time().plus(span));
        self.write(raw, key, (!span.is_zero()).then_some(&stored))
    }
}
