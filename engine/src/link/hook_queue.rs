//! The queue of changes from the shards to one hook.
//!
//! - A shard never waits for a hook. What a hook has yet to see slows the writers of its own
//!   collection instead, through that collection's [`Throttle`].
//! - Changes that are in the queue need nothing more from their shard, so the hook sees them all
//!   even if the collection is dropped or the engine closes first. The exception is a clear, whose
//!   entries the hook has to fetch.

use std::collections::LinkedList;
use std::sync::{Arc, Mutex};

use super::fetched::Fetched;
use super::retainer::Retainer;
use super::signal::Signal;
use super::throttle::Throttle;
use crate::error::{Error, Result};
use crate::ids::ShardId;
use crate::memory::account::{Account, Charge, Use};
use crate::memory::ordered::KeyBytes;
use crate::store::StoreFile;
use crate::sync::lock;

/// How much one call of a hook may add to a collection's excess before the hook has to wait in the
/// middle of that call.
const CALL_EXCESS_BYTES_MAX: usize = 8 << 20;

/// What a clear counts for, so that a hook which is behind cannot have very many of them waiting.
const CLEAR_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub struct Event {
    pub key: KeyBytes,
    pub old: Option<Fetched>,
    pub new: Option<Fetched>,
}

/// Changes from one shard, in the order in which it published them.
pub struct Delivery {
    /// The shard has cleared the collection. This is a snapshot of the entries that went.
    pub cleared: Option<(ShardId, Arc<Retainer>)>,
    pub events: Vec<Event>,
    /// Where their large values are.
    pub blobs: Option<StoreFile>,
}

/// How many deliveries a hook has been given. Being installed counts as the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DeliveryNo(u64);

pub struct HookQueue {
    throttle: Arc<Throttle>,
    allowance_bytes: usize,
    state: Mutex<State>,
    /// Notified of a new delivery, and when there will be no more.
    arrived: Signal,
    /// Notified when the hook has finished a delivery, has ended or is exempt.
    advanced: Signal,
    /// The collections that the present call has written to while their hooks were behind, each
    /// with its excess at the first such write.
    deferred_waits: Mutex<Vec<(Arc<Throttle>, usize)>>,
}

/// What a delivery holds until the hook has finished with it.
struct Held {
    /// Its [`Delivery::cost`].
    cost: usize,
    _charge: Charge,
}

struct State {
    /// A list has no spare capacity to keep once a backlog has drained.
    waiting: LinkedList<(Delivery, Held)>,
    /// For the delivery that the hook is working on.
    working: Option<Held>,
    /// The cost of all those.
    bytes: usize,
    delivered: DeliveryNo,
    finished: DeliveryNo,
    slows_writers: bool,
    has_producer: bool,
    has_ended: bool,
    exemptions: usize,
    /// Why it has missed a change, since it was last asked.
    error: Option<Error>,
}

/// The shards' end of a queue. The hook ends when they have all dropped it, and it has caught up.
pub struct Producer(pub Arc<HookQueue>);

impl Drop for Producer {
    fn drop(&mut self) {
        self.0.release_writers();
        self.0.throttle.remove_hook();
        self.0.update(|state| state.has_producer = false);
        self.0.arrived.notify();
    }
}

/// The hook is waiting for an engine to close, and so for other hooks. Until this is dropped,
/// neither those nor any close waits for it.
pub struct Exemption(Arc<HookQueue>);

impl Drop for Exemption {
    fn drop(&mut self) {
        self.0.throttle.remove_exemption();
        self.0.update(|state| state.exemptions -= 1);
    }
}

impl Delivery {
    /// The memory and the disk space that keeping it takes.
    fn cost(&self) -> usize {
        let values = self.events.iter().flat_map(|event| [&event.old, &event.new]).flatten();
        self.cleared.as_ref().map_or(0, |_| CLEAR_BYTES)
            + values.map(Fetched::held_bytes).sum::<usize>()
            + self.events.iter().map(|event| size_of::<Event>() + event.key.len()).sum::<usize>()
    }

    /// The memory that it takes in a queue.
    fn heap_bytes(&self) -> usize {
        let spilled = |bytes: &KeyBytes| if bytes.spilled() { bytes.capacity() } else { 0 };
        let of_value = |value: &Option<Fetched>| match value {
            Some(Fetched::Inline(bytes)) => spilled(bytes),
            Some(Fetched::Blob(_)) | None => 0,
        };
        let of_event = |it: &Event| spilled(&it.key) + of_value(&it.old) + of_value(&it.new);
        let node_bytes = size_of::<(Self, Held)>() + 2 * size_of::<usize>();
        node_bytes
            + self.events.capacity() * size_of::<Event>()
            + self.events.iter().map(of_event).sum::<usize>()
    }
}

impl HookQueue {
    /// A queue that slows writers once it holds more than `allowance_bytes`.
    pub fn open(throttle: Arc<Throttle>, allowance_bytes: usize) -> Producer {
        throttle.add_hook();
        let state = Mutex::new(State {
            waiting: LinkedList::new(),
            bytes: 0,
            working: None,
            delivered: DeliveryNo(1),
            finished: DeliveryNo(0),
            slows_writers: true,
            has_producer: true,
            has_ended: false,
            exemptions: 0,
            error: None,
        });
        let (arrived, advanced, deferred_waits) = Default::default();
        Producer(Arc::new(Self {
            throttle,
            allowance_bytes,
            state,
            arrived,
            advanced,
            deferred_waits,
        }))
    }

    /// Changes the state, and keeps the throttle in step with it.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let excess = |state: &State| match state.slows_writers {
            true => state.bytes.saturating_sub(self.allowance_bytes),
            false => 0,
        };
        let mut state = lock(&self.state);
        let before = excess(&state);
        let result = change(&mut state);
        self.throttle.adjust(before, excess(&state));
        drop(state);
        self.throttle.notify();
        result
    }

    /// `account` is that of the shard whose changes these are.
    pub fn deliver(&self, delivery: Delivery, account: &Arc<Account>) {
        let (cost, mut charge) = (delivery.cost(), account.charge(Use::Hooks));
        charge.set(delivery.heap_bytes());
        self.update(|state| {
            state.waiting.push_back((delivery, Held { cost, _charge: charge }));
            state.bytes += cost;
            state.delivered.0 += 1;
        });
        self.arrived.notify();
    }

    pub fn delivered(&self) -> DeliveryNo {
        lock(&self.state).delivered
    }

    /// Whether any hook of its collection is too far behind.
    pub fn is_collection_throttled(&self) -> bool {
        self.throttle.excess_bytes() > 0
    }

    pub fn slows_writers(&self) -> bool {
        lock(&self.state).slows_writers
    }

    /// For a hook that is about to get no more, so that holding writers back would bound nothing.
    pub fn release_writers(&self) {
        self.update(|state| state.slows_writers = false);
    }

    /// Notes that the hook is gone, and wakes all who wait for it.
    pub fn end(&self) {
        self.update(|state| (state.slows_writers, state.has_ended) = (false, true));
        self.advanced.notify();
    }

    pub fn has_ended(&self) -> bool {
        lock(&self.state).has_ended
    }

    pub fn exempt(self: Arc<Self>) -> Exemption {
        self.update(|state| state.exemptions += 1);
        self.advanced.notify();
        self.throttle.add_exemption();
        Exemption(self)
    }

    /// Waits until the hook has seen all that it has been given so far, and says if it has. If not,
    /// it has ended.
    pub async fn await_deliveries(&self) -> bool {
        let target = self.delivered();
        self.await_state(|state| state.finished >= target).await;
        lock(&self.state).finished >= target
    }

    pub async fn await_deliveries_or_exemption(&self) {
        let target = self.delivered();
        self.await_state(|state| state.finished >= target || state.exemptions > 0).await;
    }

    async fn await_state(&self, holds: impl Fn(&State) -> bool) {
        let is_over = || {
            let state = lock(&self.state);
            state.has_ended || holds(&state)
        };
        self.advanced.until(is_over).await;
    }

    pub fn take_error(&self) -> Result<()> {
        lock(&self.state).error.take().map_or(Ok(()), Err)
    }

    // What follows is for the hook alone.

    pub fn note_error(&self, error: Error) {
        lock(&self.state).error.get_or_insert(error);
    }

    /// Finishes the last delivery, and waits for the next. `None` is the end.
    pub async fn next(&self) -> Option<Delivery> {
        self.update(|state| {
            state.bytes -= state.working.take().map_or(0, |held| held.cost);
            state.finished.0 += 1;
        });
        self.advanced.notify();
        let has_news = || {
            let state = lock(&self.state);
            !state.waiting.is_empty() || !state.has_producer
        };
        self.arrived.until(has_news).await;
        let mut state = lock(&self.state);
        let (delivery, held) = state.waiting.pop_front()?;
        state.working = Some(held);
        Some(delivery)
    }

    /// Before the hook writes to a collection whose own hooks are behind. It may hold a lock that
    /// those need, so the wait is put off until its call has returned, if memory allows.
    pub async fn defer_wait(&self, target: &Arc<Throttle>) {
        let excess_bytes = target.excess_bytes();
        let first_bytes = {
            let mut deferred_waits = lock(&self.deferred_waits);
            let known = deferred_waits.iter().find(|(other, _)| Arc::ptr_eq(other, target));
            known.map(|&(_, bytes)| bytes).unwrap_or_else(|| {
                deferred_waits.push((Arc::clone(target), excess_bytes));
                excess_bytes
            })
        };
        if excess_bytes > first_bytes + CALL_EXCESS_BYTES_MAX {
            target.await_relief_from(&self.throttle).await;
        }
    }

    /// After each call of the hook.
    pub async fn await_deferred(&self) {
        let deferred_waits = std::mem::take(&mut *lock(&self.deferred_waits));
        for (target, _) in deferred_waits {
            target.await_relief_from(&self.throttle).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::wait::block_on;

    /// One event with a value of 1,000 bytes, in a vector with room for 100.
    fn delivery() -> Delivery {
        let (key, new) = (KeyBytes::from_slice(b"key"), Fetched::Inline(vec![0; 1000].into()));
        let mut events = Vec::with_capacity(100);
        events.push(Event { key, old: None, new: Some(new) });
        Delivery { cleared: None, events, blobs: None }
    }

    #[test]
    fn a_delivery_is_charged_to_its_shard_until_the_hook_has_finished_it() {
        let producer = HookQueue::open(Arc::default(), 1 << 20);
        let (queue, accounts) = (Arc::clone(&producer.0), <[Arc<Account>; 2]>::default());
        let charged = || accounts.each_ref().map(|account| account.bytes(Use::Hooks));
        [0, 1, 1].into_iter().for_each(|shard| queue.deliver(delivery(), &accounts[shard]));
        drop(producer);

        let (each, least) = (charged()[0], 100 * size_of::<Event>() + 1000);
        assert!((least..least + 256).contains(&each), "{each}");
        for expected in [[each, 2 * each], [0, 2 * each], [0, each]] {
            assert!(block_on(queue.next()).is_some());
            assert_eq!(charged(), expected);
        }
        assert!(block_on(queue.next()).is_none());
        assert_eq!(charged(), [0, 0]);
    }
}
