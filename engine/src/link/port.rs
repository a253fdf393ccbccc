//! A shard as callers see it: its queue, and the signals that go with it.
//!
//! The queue is bounded in bytes rather than in requests. A caller waits for `admit`, then sends;
//! sending never waits, so it can be done under a lock or from a `Drop`. Each lane can overshoot
//! its allowance by one request for each thread. Reads have a lane of their own, so they flow
//! when writes are held up. Under `Durability::Batched` a plain write goes to the [`WriteBuffer`]
//! instead, and becomes a request only if that is full or paused.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use crossbeam_channel::{Receiver, Sender};
use crossbeam_utils::CachePadded;
use pinslot_ring::Process;

use super::barrier::{Author, ReadBarrier};
use super::caller;
use super::clock::{Clock, Horizon};
use super::coordinator::Member;
use super::counters::Counters;
use super::futex::AWAITED_SHARD;
use super::key_log::KeyLog;
use super::ops::Op;
use super::reply::{self, Receipt, Reply};
use super::request::{Read, Request, Task};
use super::signal::Signal;
use super::sleep::{SleepState, Urgency};
use super::write_buffer::{Ticket, WriteBuffer};
use crate::error::{Error, Result};
use crate::format::history::Openings;
use crate::ids::ShardId;
use crate::memory::account::{Charge, Use};
use crate::stats::{Health, ShardStats};

/// A write this small takes less time to stage than its shard takes to wake.
const SMALL_OPS_MAX: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Write,
    Read,
}

/// Whether a write can safely be acknowledged before the shard has seen it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteStatus {
    Clear,
    /// The index is nearly full, so the shard may refuse it.
    IndexFull,
    /// The shard is refusing writes, so nobody should wait for room in its queue.
    DiskFull,
    Failed,
    /// Its thread has panicked, so nothing that is charged will ever be released.
    Gone,
}

pub struct Port {
    pub id: ShardId,
    process: Process,
    sender: Sender<(Ticket, Request)>,
    waker: OnceLock<Waker>,
    pub sleep: CachePadded<SleepState>,
    pub barrier: CachePadded<ReadBarrier>,
    pub write_buffer: Option<Arc<WriteBuffer>>,
    _write_buffer_charge: Charge,
    pub key_log: Arc<CachePadded<KeyLog>>,
    pub clock: Arc<Clock>,
    /// The time of the last tick that was published.
    pub horizon: CachePadded<Horizon>,
    /// No task has been queued behind the last bundle.
    ends_with_bundle: CachePadded<AtomicBool>,
    used: [CachePadded<AtomicUsize>; 2],
    pub allowance_bytes: usize,
    /// Notified when there is more room, a new status, or the engine closes.
    changed: CachePadded<Signal>,
    status: AtomicU8,
    /// The engine is about to close, and takes writes only from hooks.
    admits_only_hooks: AtomicBool,
    closing: AtomicBool,
    failure: OnceLock<Error>,
    pub counters: CachePadded<Counters>,
    /// Set by recovery, with this opening as the last.
    pub openings: OnceLock<Openings>,
}

/// Each request comes with the end of the queued writes that it has to follow.
pub type Inbox = Receiver<(Ticket, Request)>;

impl Port {
    pub fn new(
        id: ShardId,
        allowance_bytes: usize,
        write_buffer: Option<WriteBuffer>,
        clock: Arc<Clock>,
    ) -> (Self, Inbox) {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let counters = Counters::default();
        let mut charge = counters.memory.charge(Use::Buffers);
        charge.set(write_buffer.as_ref().map_or(0, WriteBuffer::heap_bytes));
        let key_log = KeyLog::new(allowance_bytes / 4, counters.memory.charge(Use::Buffers));
        let port = Self {
            id,
            process: Process::current(),
            sender,
            waker: OnceLock::new(),
            sleep: CachePadded::default(),
            barrier: CachePadded::default(),
            write_buffer: write_buffer.map(Arc::new),
            _write_buffer_charge: charge,
            key_log: Arc::new(CachePadded::new(key_log)),
            clock,
            horizon: CachePadded::default(),
            ends_with_bundle: CachePadded::default(),
            used: Default::default(),
            allowance_bytes,
            changed: CachePadded::default(),
            status: AtomicU8::new(WriteStatus::Clear as u8),
            admits_only_hooks: AtomicBool::new(false),
            closing: AtomicBool::new(false),
            failure: OnceLock::new(),
            counters: CachePadded::new(counters),
            openings: OnceLock::new(),
        };
        (port, receiver)
    }

    /// Whether every acknowledged write, and no part of a batch, is in the shard's memory.
    #[inline]
    pub fn is_caught_up(&self) -> bool {
        self.write_buffer.as_deref().is_none_or(WriteBuffer::is_empty) && self.barrier.is_lowered()
    }

    /// Where the writes that have been queued so far end.
    #[inline]
    pub fn buffered_end(&self) -> Ticket {
        self.write_buffer.as_deref().map(WriteBuffer::tail).unwrap_or_default()
    }

    /// Queues a write that counts as acknowledged from now on, if that is safe and needs no wait.
    /// The shard may leave it until its next sync, unless it `is_awaited`.
    #[inline(always)]
    pub fn try_buffer(&self, op: &Op<'_>, is_awaited: impl FnOnce() -> bool) -> bool {
        let Some(write_buffer) = &self.write_buffer else { return false };
        self.status.load(Ordering::Acquire) == WriteStatus::Clear as u8
            && self.has_room(Lane::Write)
            && write_buffer.push(op, |urgency| {
                self.wake_for(if is_awaited() { Urgency::NOW } else { urgency })
            })
    }

    #[inline]
    pub fn has_room(&self, lane: Lane) -> bool {
        let refusing = if lane == Lane::Write { WriteStatus::DiskFull } else { WriteStatus::Gone };
        self.used(lane) < self.allowance_bytes
            || self.is_closing()
            || self.status.load(Ordering::SeqCst) >= refusing as u8
    }

    /// Fails if the caller would wait for ever, or has given up. Every request is checked here
    /// first.
    #[inline]
    pub fn check_caller(&self) -> Result<()> {
        if !self.process.is_current() {
            return Err(Error::Forked);
        }
        caller::check()
    }

    #[inline]
    pub async fn admit(&self, lane: Lane) -> Result<()> {
        self.check_caller()?;
        if !self.has_room(lane) {
            self.await_change(|| self.has_room(lane)).await;
        }
        Ok(())
    }

    /// Waits until `holds`, and wakes the shard each time it does not, since only the shard can
    /// change that.
    async fn await_change(&self, holds: impl Fn() -> bool) {
        let holds_or_wake_shard = || {
            holds() || {
                self.wake();
                false
            }
        };
        self.changed.until(holds_or_wake_shard).await;
    }

    #[inline]
    pub fn send(&self, request: Request) -> Result<()> {
        self.enqueue(request).map(|urgency| self.wake_for(urgency)).inspect_err(|_| self.notify())
    }

    /// Queues a request without waking the shard. If this returns `Ok` for the write lane, the
    /// shard will see the request: it does not close while that lane has anything charged to it.
    /// After an error, call [`Port::notify`].
    #[inline]
    pub fn enqueue(&self, request: Request) -> Result<Urgency> {
        // A small write can wait for the sync that is under way, which wakes the shard anyway.
        // Under `Batched` there may be none, and its caller would wait for the shard's timer.
        let can_wait = match &request {
            Request::Task(Task::Write(write)) => {
                self.write_buffer.is_none() && write.op_count() <= SMALL_OPS_MAX
            }
            _ => false,
        };
        let lane = if matches!(request, Request::Read(_)) { Lane::Read } else { Lane::Write };
        let is_bundle =
            matches!(&request, Request::Task(Task::Write(write)) if write.reply.part().is_some());
        if is_bundle {
            self.ends_with_bundle.store(true, Ordering::SeqCst);
        }
        let cost = request.cost();
        let used = self.charge(lane, cost);
        let is_refused = self.refuses(&request);
        if is_refused || self.sender.send((self.buffered_end(), request)).is_err() {
            self.used[lane as usize].fetch_sub(cost, Ordering::SeqCst);
            return Err(if is_refused { Error::Closed } else { self.why_unanswered() });
        }
        // Only now, or a bundle that was queued meanwhile could have this behind it and not know.
        if !is_bundle && lane == Lane::Write && self.ends_with_bundle.load(Ordering::SeqCst) {
            self.ends_with_bundle.store(false, Ordering::SeqCst);
        }
        Ok(if can_wait { Urgency(used as u64) } else { Urgency::NOW })
    }

    /// Whether a transaction that joins the last bundle would pass no request, and is welcome.
    #[inline]
    pub fn ends_with_bundle(&self) -> bool {
        self.ends_with_bundle.load(Ordering::SeqCst)
            && !self.admits_only_hooks.load(Ordering::SeqCst)
    }

    #[inline]
    fn refuses(&self, request: &Request) -> bool {
        self.admits_only_hooks.load(Ordering::SeqCst)
            && (self.is_closing() || (request.is_write() && caller::hook().is_none()))
    }

    /// Waits for room, then sends the task that `make` builds around a reply.
    pub async fn post<T>(&self, make: impl FnOnce(Reply<T>) -> Task) -> Result<Receipt<T>> {
        let (reply, receipt) = reply::pair();
        self.post_task(make(reply)).await.map(|()| receipt)
    }

    pub async fn post_task(&self, mut task: Task) -> Result<()> {
        self.admit(Lane::Write).await?;
        self.pause_for(&mut task);
        self.send(Request::Task(task))
    }

    /// Call this only after the last wait before `task` is sent, or a future that nobody polls
    /// would keep the write buffer paused.
    #[inline]
    pub fn pause_for(&self, task: &mut Task) {
        if let Some(write_buffer) = &self.write_buffer {
            task.pause(write_buffer);
        }
    }

    /// Like [`Port::post`], for a read.
    pub async fn post_read<T>(&self, make: impl FnOnce(Reply<T>) -> Read) -> Result<Receipt<T>> {
        self.admit(Lane::Read).await?;
        let (reply, receipt) = reply::pair();
        self.send(Request::Read(make(reply))).map(|()| receipt)
    }

    pub async fn answer<T>(&self, receipt: Receipt<T>) -> Result<T> {
        match self.await_shard(receipt.answer()).await? {
            Some(answer) => answer,
            None => Err(self.await_cause().await),
        }
    }

    /// Waits for something that this shard brings about.
    #[inline]
    pub async fn await_shard<T>(&self, event: impl Future<Output = T>) -> Result<T> {
        AWAITED_SHARD.set(self.id);
        let mut event = pin!(event);
        let poll = |context: &mut Context<'_>| match event.as_mut().poll(context) {
            // The wait began before the fork, and it is the parent that the shard will wake.
            Poll::Pending if !self.process.is_current() => Poll::Ready(Err(Error::Forked)),
            other => other.map(Ok),
        };
        poll_fn(poll).await
    }

    /// Why a request was dropped. A panic drops them as it unwinds, and only then can its cause be
    /// recorded.
    pub async fn await_cause(&self) -> Error {
        self.await_change(|| self.is_closing() || self.failure().is_some()).await;
        self.why_unanswered()
    }

    pub async fn ask<T>(&self, make: impl FnOnce(Reply<T>) -> Task) -> Result<T> {
        self.answer(self.post(make).await?).await
    }

    pub async fn read<T>(&self, make: impl FnOnce(Reply<T>) -> Read) -> Result<T> {
        self.answer(self.post_read(make).await?).await
    }

    fn why_unanswered(&self) -> Error {
        self.failure.get().filter(|_| !self.is_closing()).cloned().unwrap_or(Error::Closed)
    }

    #[inline]
    pub fn used(&self, lane: Lane) -> usize {
        self.used[lane as usize].load(Ordering::SeqCst)
    }

    #[inline]
    pub fn charge(&self, lane: Lane, bytes: usize) -> usize {
        self.used[lane as usize].fetch_add(bytes, Ordering::SeqCst) + bytes
    }

    pub fn release(&self, lane: Lane, bytes: usize) {
        if bytes > 0 {
            self.used[lane as usize].fetch_sub(bytes, Ordering::SeqCst);
            self.changed.notify();
        }
    }

    /// Wakes the shard and all waiting callers. This runs their wakers, so hold no lock.
    #[cold]
    pub fn notify(&self) {
        self.changed.notify();
        self.wake();
    }

    /// Makes the shard look at everything that it shares, soon.
    pub fn wake(&self) {
        self.wake_for(Urgency::NOW);
    }

    /// Wakes the shard if it is asleep and has asked to be woken for such work.
    #[inline]
    pub fn wake_for(&self, urgency: Urgency) {
        if self.sleep.claim_wakeup(urgency)
            && let Some(waker) = self.waker.get()
        {
            waker.wake_by_ref();
        }
    }

    /// The shard calls this before it first sleeps.
    pub fn set_waker(&self, waker: Waker) {
        self.waker.get_or_init(|| waker);
    }

    pub fn set_status(&self, status: WriteStatus) {
        if self.status.load(Ordering::Relaxed) != status as u8 {
            self.status.store(status as u8, Ordering::SeqCst);
            self.changed.notify();
        }
    }

    /// Records the shard's first failure, and returns what callers are to be told from now on.
    pub fn fail(&self, cause: impl ToString) -> Error {
        let error = self.failure.get_or_init(|| {
            let cause = cause.to_string();
            tracing::error!(shard = self.id.0, cause, "the shard has failed");
            Error::ShardFailed { shard: self.id.index(), cause }
        });
        self.set_status(WriteStatus::Failed);
        error.clone()
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    pub fn admit_only_hooks(&self) {
        self.write_buffer.iter().for_each(|write_buffer| write_buffer.close());
        self.admits_only_hooks.store(true, Ordering::SeqCst);
    }

    /// Refuses all further requests, lock-free reads included. Call [`Port::notify`] next.
    pub fn begin_close(&self) {
        self.admit_only_hooks();
        if !self.closing.swap(true, Ordering::SeqCst) {
            self.barrier.raise(Author::Plain);
        }
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.closing.load(Ordering::SeqCst)
    }

    pub fn stats(&self) -> ShardStats {
        if !self.process.is_current() {
            // The shard may have held one of the counters' locks at the moment of the fork.
            return Counters::default().read(Health::Failed(Error::Forked));
        }
        let full = self.status.load(Ordering::Relaxed) == WriteStatus::DiskFull as u8;
        self.counters.read(match self.failure.get() {
            Some(error) => Health::Failed(error.clone()),
            None if full => Health::DiskFull,
            None => Health::Healthy,
        })
    }
}

impl Member for Port {
    fn wake(&self) {
        Port::wake(self);
    }

    fn raise_barrier(&self, author: Author) {
        self.barrier.raise(author);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::HashSeed;

    #[test]
    fn a_write_buffer_is_charged_for_its_cells_and_chains() {
        let (port, _inbox) =
            Port::new(ShardId(0), 0, Some(WriteBuffer::new(1024, HashSeed(0))), Arc::default());
        assert_eq!(port.stats().buffer_bytes, 1024 * 64 + 512 * 8);
    }
}
