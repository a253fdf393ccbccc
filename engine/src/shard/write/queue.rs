//! The queue of requests that have an order, with the write buffer's writes in their places.

use std::collections::VecDeque;
use std::ops::Range;

use super::job::{Origin, Standing, WriteJob};
use crate::link::ops::Ops;
use crate::link::request::{Task, WriteMode};
use crate::link::write_buffer::{Ticket, WriteBuffer};
use crate::shard::tables::{BURST_OPS, Burst};

/// How much of the write buffer is copied out at a time.
const BUFFERED_JOB_BYTES: usize = 16 << 10;

pub enum Queued {
    Write(WriteJob),
    /// Writes that are still in the write buffer.
    Buffered(Range<Ticket>),
    /// A task that writes nothing, and has to follow all the writes before it.
    Task(Task),
}

#[derive(Default)]
pub struct TaskQueue {
    items: VecDeque<Queued>,
    /// The end of the buffered writes that have entered the queue.
    buffered_end: Ticket,
}

impl TaskQueue {
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn buffered_end(&self) -> Ticket {
        self.buffered_end
    }

    #[inline]
    pub fn front(&self) -> Option<&Queued> {
        self.items.front()
    }

    pub fn front_mut(&mut self) -> Option<&mut Queued> {
        self.items.front_mut()
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<Queued> {
        self.items.pop_front()
    }

    #[inline]
    pub fn push_front(&mut self, item: Queued) {
        self.items.push_front(item);
    }

    #[inline]
    pub fn push_back(&mut self, item: Queued) {
        self.items.push_back(item);
    }

    /// Adds the buffered writes up to `end`, which lies beyond [`Self::buffered_end`].
    #[inline]
    pub fn push_buffered(&mut self, end: Ticket) {
        let start = std::mem::replace(&mut self.buffered_end, end);
        match self.items.back_mut() {
            Some(Queued::Buffered(tickets)) => tickets.end = end,
            _ => self.items.push_back(Queued::Buffered(start..end)),
        }
    }

    /// Puts `tickets` back at the head, the first of them as a job. Returns `false` if there is no
    /// job, because a caller has yet to finish buffering the very first.
    pub fn unpack(&mut self, buffer: &WriteBuffer, tickets: Range<Ticket>) -> bool {
        let (mut ops, mut end) = (Ops::default(), tickets.start);
        while end < tickets.end
            && ops.size_bytes() < BUFFERED_JOB_BYTES
            && let Some(next) = buffer.read(end, |op| ops.push(op))
        {
            end = next;
        }
        if end < tickets.end {
            self.push_front(Queued::Buffered(end..tickets.end));
        }
        if end > tickets.start {
            let job = WriteJob::new(ops, WriteMode::InOrder, Origin::WriteBuffer { end });
            self.push_front(Queued::Write(job));
        }
        end > tickets.start
    }

    /// Takes back a job that was parked. It goes ahead of all that may be waiting for it, but not of
    /// a head that has begun, which may hold plans.
    pub fn resume(&mut self, job: WriteJob) {
        let has_begun =
            matches!(self.front(), Some(Queued::Write(head)) if head.standing != Standing::Waiting);
        self.items.insert(usize::from(has_begun), Queued::Write(job));
    }

    /// The first keys of the next jobs, unless they have been asked for already. This lets the
    /// cache misses of many small writes overlap, as those within a large one do.
    #[inline]
    pub fn next_burst(&mut self) -> Option<Burst> {
        let is_cold = matches!(self.front(), Some(Queued::Write(job)) if job.ahead.passed == 0);
        (is_cold && self.items.len() > 1).then(|| {
            let mut burst = Burst::new();
            for item in self.items.iter_mut().take(BURST_OPS / 2) {
                if let Queued::Write(WriteJob { ops, ahead, .. }) = item {
                    burst.extend(std::iter::from_fn(|| ops.skim(ahead)).take(2));
                }
            }
            burst
        })
    }

    pub fn take_all(&mut self) -> VecDeque<Queued> {
        std::mem::take(&mut self.items)
    }

    pub fn bytes(&self) -> usize {
        self.items.capacity() * size_of::<Queued>()
    }

    pub fn release_spares(&mut self) {
        self.items.shrink_to_fit();
    }
}
