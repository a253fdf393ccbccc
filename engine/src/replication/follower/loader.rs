//! Applies writes that need not be atomic, such as those of a copy, and so have no limit on their
//! size. Each shard takes its own in order, and stages the next while the last are being synced.

use std::collections::VecDeque;

use crate::client::{Core, RawCollection};
use crate::error::Result;
use crate::format::slot::Stored;
use crate::ids::ShardId;
use crate::link::ops::{Ops, Verb};
use crate::link::port::Port;
use crate::link::reply::Receipt;
use crate::link::request::{Lease, Outcome, Retained, Task, WriteMode, WriteRequest};
use crate::link::wait::block_on;

const REQUEST_BYTES: usize = 128 << 10;
/// The shards' own allowances bound the memory. This bounds how late an error is noticed.
const UNANSWERED_MAX: usize = 64;

pub struct Loader<'a> {
    /// By shard.
    filling: Vec<(&'a Port, Ops)>,
    unanswered: VecDeque<(&'a Port, Receipt<Outcome>)>,
}

impl<'a> Loader<'a> {
    pub fn new(core: &'a Core) -> Self {
        let filling = core.ports().iter().map(|port| (&**port, Ops::default())).collect();
        Self { filling, unanswered: VecDeque::new() }
    }

    #[inline]
    pub fn write(&mut self, raw: &RawCollection, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        value.map_or(Ok(()), |value| raw.entry.check_value(value))?;
        let verb = if value.is_some() { Verb::Put } else { Verb::Delete };
        let (shard, mut op) = raw.op(verb, key, Stored::Inline(value.unwrap_or_default()))?;
        if raw.is_throttled() {
            block_on(raw.await_throttle(raw.holds_back([op].into_iter())))?;
        }
        let mut lease = None;
        if let Some(value) = value.filter(|value| raw.is_large(value)) {
            let uploaded = block_on(raw.answer(shard, block_on(raw.upload(shard, value))?))?;
            op.value = Stored::Blob(**lease.insert(uploaded));
        }
        let ops = &mut self.filling[shard.index()].1;
        ops.push(op);
        if lease.is_some() || ops.size_bytes() >= REQUEST_BYTES {
            self.send(shard, lease)
        } else {
            Ok(())
        }
    }

    /// Returns once every write so far has been applied.
    pub fn finish(&mut self) -> Result<()> {
        ShardId::all(self.filling.len() as u8).try_for_each(|shard| self.send(shard, None))?;
        self.await_answers(0)
    }

    fn send(&mut self, shard: ShardId, lease: Option<Lease>) -> Result<()> {
        let (port, ops) = &mut self.filling[shard.index()];
        if ops.count() > 0 {
            let (ops, mut retained) =
                (std::mem::take(ops), Retained::leases(Vec::from_iter(lease)));
            retained.get_or_insert_default().is_replicated = true;
            let write = |reply| WriteRequest::new(ops, WriteMode::InOrder, retained, reply);
            let receipt = block_on(port.post(|reply| Task::Write(write(reply))))?;
            self.unanswered.push_back((port, receipt));
        }
        self.await_answers(UNANSWERED_MAX)
    }

    fn await_answers(&mut self, keep: usize) -> Result<()> {
        let excess = self.unanswered.len().saturating_sub(keep);
        self.unanswered
            .drain(..excess)
            .try_for_each(|(port, it)| block_on(port.answer(it)).map(drop))
    }
}
