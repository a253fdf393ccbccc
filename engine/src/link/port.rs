//! A shard as callers see it: its queue, and the signals that go with it.
//!
//! The queue is bounded in bytes rather than in requests. A caller waits for `admit`, then sends;
//! sending never waits, so it can be done under a lock or from a `Drop`. Each lane can overshoot
//! its allowance by one request for each thread. Reads have a lane of their own, so they flow
//! when writes are held up. Under `Durability::Batched` a plain write goes to the [`Intake`]
//! instead, and becomes a request only if that is full.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};
use std::task::Waker;

use crossbeam_channel::{Receiver, Sender};
use crossbeam_utils::CachePadded;
use event_listener::Event;

use super::bell::AWAITED;
use super::doorbell::{Doorbell, Urgency};
use super::gate::Gate;
use super::intake::{Intake, Ticket};
use super::meter::Meter;
use super::ops::Op;
use super::reply::{self, Receipt, Reply};
use super::request::{REQUEST_BYTES, Read, Request, Task};
use crate::error::{Error, Result};
use crate::format::history::Openings;
use crate::ids::ShardId;
use crate::stats::{Health, ShardStats};

/// A write this small takes less time to stage than its shard takes to wake.
const SMALL_OPS_MAX: usize = 4;

thread_local! {
    /// Set on a hook's thread. Writers wait for hooks, so a hook must not wait among them.
    pub static JUMPS_QUEUE: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Write,
    Read,
    /// Changes that hooks have yet to see. They count against the write lane's allowance.
    Hook,
}

/// Whether a write can safely be acknowledged before the shard has seen it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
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
    sender: Sender<(Ticket, Request)>,
    waker: OnceLock<Waker>,
    pub doorbell: CachePadded<Doorbell>,
    pub gate: CachePadded<Gate>,
    pub intake: Option<Intake>,
    used: [CachePadded<AtomicUsize>; 3],
    pub allowance_bytes: usize,
    /// Notified when there is more room, a new outlook, or the engine closes.
    changed: CachePadded<Event>,
    outlook: AtomicU8,
    closing: AtomicBool,
    failure: OnceLock<Error>,
    pub meter: CachePadded<Meter>,
    /// Set by recovery, with this opening as the last.
    pub openings: OnceLock<Openings>,
}

/// Each request comes with the end of the queued writes that it has to follow.
pub type Inbox = Receiver<(Ticket, Request)>;

impl Port {
    pub fn new(id: ShardId, allowance_bytes: usize, intake: Option<Intake>) -> (Self, Inbox) {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let port = Self {
            id,
            sender,
            waker: OnceLock::new(),
            doorbell: CachePadded::default(),
            gate: CachePadded::default(),
            intake,
            used: Default::default(),
            allowance_bytes,
            changed: CachePadded::default(),
            outlook: AtomicU8::new(Outlook::Clear as u8),
            closing: AtomicBool::new(false),
            failure: OnceLock::new(),
            meter: CachePadded::default(),
            openings: OnceLock::new(),
        };
        (port, receiver)
    }

    /// Whether every acknowledged write, and no part of a batch, is in the shard's memory.
    #[inline]
    pub fn is_caught_up(&self) -> bool {
        self.intake.as_ref().is_none_or(Intake::is_empty) && self.gate.is_down()
    }

    /// Where the writes that have been queued so far end.
    #[inline]
    pub fn queued_end(&self) -> Ticket {
        self.intake.as_ref().map(Intake::tail).unwrap_or_default()
    }

    /// Queues a write that counts as acknowledged from now on, if that is safe and needs no wait.
    #[inline(always)]
    pub fn try_queue(&self, op: &Op<'_>) -> bool {
        let Some(intake) = &self.intake else { return false };
        let is_clear = self.outlook.load(Ordering::Acquire) == Outlook::Clear as u8;
        if !is_clear || !self.has_room(Lane::Write) {
            return false;
        }
        let used_cells = intake.push(op);
        // Even a push that failed may have left a void entry, which the shard is waiting for.
        self.ring(used_cells.map_or(Urgency::NOW, |cells| Urgency((cells * REQUEST_BYTES) as u64)));
        used_cells.is_some()
    }

    #[inline]
    pub fn has_room(&self, lane: Lane) -> bool {
        let (hooks, refusing) = match lane {
            Lane::Write => (self.used(Lane::Hook), Outlook::DiskFull),
            _ => (0, Outlook::Gone),
        };
        self.used(lane) + hooks < self.allowance_bytes
            || self.is_closing()
            || JUMPS_QUEUE.get()
            || self.outlook.load(Ordering::SeqCst) >= refusing as u8
    }

    pub async fn admit(&self, lane: Lane) {
        self.await_change(|| self.has_room(lane)).await;
    }

    async fn await_change(&self, has_come: impl Fn() -> bool) {
        while !has_come() {
            let listener = self.changed.listen();
            if !has_come() {
                self.wake();
                listener.await;
            }
        }
    }

    #[inline]
    pub fn send(&self, request: Request) -> Result<()> {
        self.enqueue(request).map(|urgency| self.ring(urgency))
    }

    /// Queues a request without waking the shard. If this returns `Ok` for the write lane, the
    /// shard will see the request: it does not close while that lane has anything charged to it.
    #[inline]
    pub fn enqueue(&self, request: Request) -> Result<Urgency> {
        // Under `Batched`, a caller that waits would wait for the shard's timer.
        let can_wait = self.intake.is_none()
            && matches!(&request, Request::Task(Task::Write(write)) if write.ops.count() <= SMALL_OPS_MAX);
        let lane = if matches!(request, Request::Read(_)) { Lane::Read } else { Lane::Write };
        let cost = request.cost();
        let used = self.charge(lane, cost);
        if self.is_closing() || self.sender.send((self.queued_end(), request)).is_err() {
            self.release(lane, cost);
            self.wake();
            return Err(self.absence());
        }
        Ok(if can_wait { Urgency(used as u64) } else { Urgency::NOW })
    }

    /// Waits for room, then sends the task that `make` builds around a reply.
    pub async fn post<T>(&self, make: impl FnOnce(Reply<T>) -> Task) -> Result<Receipt<T>> {
        let (reply, receipt) = reply::pair();
        self.post_task(|| make(reply)).await.map(|()| receipt)
    }

    pub async fn post_task(&self, make: impl FnOnce() -> Task) -> Result<()> {
        self.admit(Lane::Write).await;
        self.send(Request::Task(make()))
    }

    /// The same, for a read.
    pub async fn post_read<T>(&self, make: impl FnOnce(Reply<T>) -> Read) -> Result<Receipt<T>> {
        self.admit(Lane::Read).await;
        let (reply, receipt) = reply::pair();
        self.send(Request::Read(make(reply))).map(|()| receipt)
    }

    pub async fn answer<T>(&self, receipt: Receipt<T>) -> Result<T> {
        AWAITED.set(self.id);
        if let Some(answer) = receipt.answer().await {
            return answer;
        }
        // A panic drops replies as it unwinds, and only then can its cause be recorded.
        self.await_change(|| self.is_closing() || self.failure().is_some()).await;
        Err(self.absence())
    }

    pub async fn ask<T>(&self, make: impl FnOnce(Reply<T>) -> Task) -> Result<T> {
        self.answer(self.post(make).await?).await
    }

    pub async fn read<T>(&self, make: impl FnOnce(Reply<T>) -> Read) -> Result<T> {
        self.answer(self.post_read(make).await?).await
    }

    /// Why the shard does not answer.
    fn absence(&self) -> Error {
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
            self.changed.notify(usize::MAX);
        }
    }

    /// Makes the shard look at everything that it shares, soon.
    pub fn wake(&self) {
        self.ring(Urgency::NOW);
    }

    #[inline]
    pub fn ring(&self, urgency: Urgency) {
        if self.doorbell.ring(urgency)
            && let Some(waker) = self.waker.get()
        {
            waker.wake_by_ref();
        }
    }

    /// The shard calls this before it first sleeps.
    pub fn set_waker(&self, waker: Waker) {
        self.waker.get_or_init(|| waker);
    }

    pub fn set_outlook(&self, outlook: Outlook) {
        if self.outlook.load(Ordering::Relaxed) != outlook as u8 {
            self.outlook.store(outlook as u8, Ordering::SeqCst);
            self.changed.notify(usize::MAX);
        }
    }

    /// Records the shard's first failure, and returns what callers are to be told from now on.
    pub fn fail(&self, cause: impl ToString) -> Error {
        let error = self.failure.get_or_init(|| {
            let cause = cause.to_string();
            tracing::error!(shard = self.id.0, cause, "the shard has failed");
            Error::ShardFailed { shard: self.id.index(), cause }
        });
        self.set_outlook(Outlook::Failed);
        error.clone()
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    /// Refuses all further requests, lock-free reads included, and tells the shard to wind up.
    pub fn begin_close(&self) {
        self.intake.iter().for_each(Intake::close);
        if !self.closing.swap(true, Ordering::SeqCst) {
            self.gate.raise();
            self.changed.notify(usize::MAX);
            self.wake();
        }
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.closing.load(Ordering::SeqCst)
    }

    pub fn stats(&self) -> ShardStats {
        let full = self.outlook.load(Ordering::Relaxed) == Outlook::DiskFull as u8;
        self.meter.read(match self.failure.get() {
            Some(error) => Health::Failed(error.clone()),
            None if full => Health::DiskFull,
            None => Health::Healthy,
        })
    }
}
