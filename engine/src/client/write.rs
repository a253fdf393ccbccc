//! Writes that have no conditions.

use std::collections::VecDeque;

use pinslot_ring::Buffer;

use super::RawCollection;
use crate::bytes::Bytes;
use crate::error::Result;
use crate::format::slot::{INLINE_BYTES_MAX, Shape, Stored};
use crate::ids::{ShardId, Time};
use crate::link::ops::{Op, Ops, Verb};
use crate::link::port::Lane;
use crate::link::reply::{self, Receipt};
use crate::link::request::{
    Lease, Outcome, Request, Retained, Task, Upload, WriteMode, WriteRequest,
};
use crate::memory::ordered::KeyBytes;

/// How many of a `put_many`'s requests, and of its uploads, may be unanswered.
const OUTSTANDING_MAX: usize = 64;
/// Small enough that a shard starts on a long `put_many` early, and finds it in the CPU's cache.
const REQUEST_BYTES_MAX: usize = 128 << 10;

impl RawCollection {
    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        if self.entry.is_privileged {
            return Ok(());
        }
        self.core.check_writable().and_then(|()| self.entry.check_alive())
    }

    /// Whether a value goes to the blob file.
    #[inline]
    pub fn is_large(&self, value: &[u8]) -> bool {
        value.len() > INLINE_BYTES_MAX && self.entry.shape == Shape::Variable
    }

    /// Starts to write a large value. It is durable when the receipt is answered.
    pub async fn upload(&self, shard: ShardId, value: &[u8]) -> Result<Receipt<Lease>> {
        let port = self.port(shard);
        port.admit(Lane::Write).await?;
        let (contents, crc) = (Buffer::padded(value), crc32fast::hash(value));
        let (reply, receipt) = reply::pair();
        let deadline =
            if self.entry.is_expiring { Stored::Inline(value).deadline() } else { Time(0) };
        let upload = Upload {
            collection: self.entry.id,
            contents,
            bytes: value.len() as u32,
            crc,
            deadline,
            reply,
        };
        port.send(Request::Upload(upload)).map(|()| receipt)
    }

    /// Puts or deletes one key. With `WriteMode::Swap` it returns the value before.
    #[inline]
    pub async fn write(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        mode: WriteMode,
    ) -> Result<Option<Bytes>> {
        self.check_writable()?;
        value.map_or(Ok(()), |value| self.entry.check_value(value))?;
        let verb = if value.is_some() { Verb::Put } else { Verb::Delete };
        let (shard, mut op) = self.op(verb, key, Stored::Inline(value.unwrap_or_default()))?;
        let mut leases = Vec::new();
        if let Some(value) = value.filter(|value| self.is_large(value)) {
            let lease = self.answer(shard, self.upload(shard, value).await?).await?;
            op.value = Stored::Blob(*lease);
            leases.push(lease);
        } else if matches!(mode, WriteMode::Each) && self.try_buffer(shard, &op) {
            return Ok(None);
        }
        let receipt = self.submit(shard, Ops::one(op), mode, leases).await?;
        match self.answer(shard, receipt).await? {
            Outcome::Applied(previous) => self.load_optional(key, previous).await,
            Outcome::Unmet(_) | Outcome::Abandoned => {
                unreachable!("it has no condition or partner")
            }
        }
    }

    /// Whether being queued was all that the write had to wait for.
    #[inline(always)]
    fn try_buffer(&self, shard: ShardId, op: &Op<'_>) -> bool {
        let port = self.port(shard);
        port.write_buffer.is_some()
            && !self.is_throttled()
            && port.try_buffer(op, || self.entry.throttle.has_hooks())
    }

    #[inline]
    async fn submit(
        &self,
        shard: ShardId,
        ops: Ops,
        mode: WriteMode,
        leases: Vec<Lease>,
    ) -> Result<Receipt<Outcome>> {
        let is_held_back = self.holds_back(ops.iter());
        self.await_throttle(is_held_back).await?;
        let retained = Retained::leases(leases);
        self.port(shard)
            .post(|reply| Task::Write(WriteRequest::new(ops, mode, retained, reply)))
            .await
    }

    /// Gathers many writes into few requests. `expected` is a guess at how many there will be.
    pub fn bulk(&self, expected: usize) -> Result<Bulk<'_>> {
        self.check_writable()?;
        let partitions = &self.entry.partitions;
        let even_share = expected / partitions.len();
        Ok(Bulk {
            raw: self,
            request_bytes: (partitions[0].port.allowance_bytes / 4).min(REQUEST_BYTES_MAX),
            expected_per_shard: even_share.saturating_add(even_share / 8 + 1),
            filling: partitions.iter().map(|_| Default::default()).collect(),
            uploads: VecDeque::new(),
            receipts: VecDeque::new(),
        })
    }
}

/// Writes on their way. Those to one key apply in the order given.
pub struct Bulk<'a> {
    raw: &'a RawCollection,
    request_bytes: usize,
    expected_per_shard: usize,
    filling: Vec<(Ops, Vec<Lease>)>,
    uploads: VecDeque<(ShardId, KeyBytes, Receipt<Lease>)>,
    receipts: VecDeque<(ShardId, Receipt<Outcome>)>,
}

impl Bulk<'_> {
    /// Adds a write if that needs no waiting. If this returns `false`, call `add`. Only a put has a
    /// value.
    #[inline(always)]
    pub fn try_add(&mut self, verb: Verb, key: &[u8], value: &[u8]) -> Result<bool> {
        if verb == Verb::Put {
            self.raw.entry.check_value(value)?;
        }
        if self.raw.is_large(value) || !self.uploads.is_empty() {
            return Ok(false);
        }
        let (shard, op) = self.raw.op(verb, key, Stored::Inline(value))?;
        let ops = &mut self.filling[shard.index()].0;
        if ops.size_bytes() >= self.request_bytes {
            return Ok(false);
        }
        if ops.count() == 0 {
            if verb != Verb::Sweep && self.raw.try_buffer(shard, &op) {
                return Ok(true);
            }
            ops.reserve(op, self.expected_per_shard, self.request_bytes);
        }
        ops.push(op);
        Ok(true)
    }

    pub async fn add(&mut self, verb: Verb, key: &[u8], value: &[u8]) -> Result<()> {
        while !self.try_add(verb, key, value)? {
            self.raw.entry.check_key(key)?;
            let shard = self.raw.entry.router.shard_of(key);
            if self.raw.is_large(value) {
                self.uploads.push_back((shard, key.into(), self.raw.upload(shard, value).await?));
                return self.finish_uploads(OUTSTANDING_MAX).await;
            } else if self.uploads.is_empty() {
                self.send(shard, WriteMode::InOrder).await?;
            } else {
                self.finish_uploads(0).await?;
            }
        }
        Ok(())
    }

    async fn finish_uploads(&mut self, keep: usize) -> Result<()> {
        while self.uploads.len() > keep {
            let (shard, key, receipt) = self.uploads.pop_front().expect("there is one");
            let lease = self.raw.answer(shard, receipt).await?;
            let (ops, leases) = &mut self.filling[shard.index()];
            ops.push(self.raw.op(Verb::Put, &key, Stored::Blob(*lease))?.1);
            leases.push(lease);
            // Until these are put, what they replace cannot be reused.
            if leases.len() >= OUTSTANDING_MAX {
                self.send(shard, WriteMode::InOrder).await?;
            }
        }
        Ok(())
    }

    async fn send(&mut self, shard: ShardId, mode: WriteMode) -> Result<()> {
        let (ops, leases) = std::mem::take(&mut self.filling[shard.index()]);
        if ops.count() > 0 {
            let receipt = self.raw.submit(shard, ops, mode, leases).await?;
            self.receipts.push_back((shard, receipt));
        }
        match self.receipts.len() > OUTSTANDING_MAX + self.filling.len() {
            true => self.await_oldest().await,
            false => Ok(()),
        }
    }

    async fn await_oldest(&mut self) -> Result<()> {
        let (shard, receipt) = self.receipts.pop_front().expect("there is one");
        self.raw.answer(shard, receipt).await.map(drop)
    }

    /// Sends the rest, unless `outcome` is an error. Either way it waits for all that was sent,
    /// so that nothing lands after the caller has been told.
    pub async fn finish(mut self, mut outcome: Result<()>) -> Result<()> {
        if outcome.is_ok() {
            outcome = self.finish_uploads(0).await;
        }
        for shard in ShardId::all(self.filling.len() as u8) {
            if outcome.is_ok() {
                outcome = self.send(shard, WriteMode::Each).await;
            }
        }
        while !self.receipts.is_empty() {
            outcome = outcome.and(self.await_oldest().await);
        }
        outcome
    }
}
