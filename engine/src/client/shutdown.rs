//! The one sequence by which an engine closes.
//!
//! 1. The hooks see the writes that came before, while the engine is still wholly usable.
//! 2. Only hooks may write. They go on until they have nothing more to tell each other.
//! 3. The shards finish what they have accepted, take a checkpoint and stop.
//! 4. The hooks see whatever is left, and the directory is unlocked.
//!
//! A hook is not waited for while it is itself closing an engine that has hooks, this one or
//! another.

use std::sync::{Arc, Mutex};

use super::Core;
use crate::error::Result;
use crate::link::caller;
use crate::link::hook_queue::{Exemption, HookQueue};
use crate::link::port::Lane;
use crate::link::request::Task;
use crate::sync::lock;

/// How many times over hooks may answer each other's writes during a close, beyond the length of
/// the longest chain that has no cycle. A cycle that never ends must not keep the engine open.
const CYCLE_ROUNDS_MAX: usize = 64;

/// An engine's hooks, even those that have been removed and have yet to catch up.
#[derive(Default)]
pub struct HookRegistry(Mutex<Vec<Arc<HookQueue>>>);

impl HookRegistry {
    pub fn add(&self, queue: &Arc<HookQueue>) {
        let mut queues = lock(&self.0);
        queues.retain(|other| !other.has_ended());
        queues.push(Arc::clone(queue));
    }

    /// Hold this while waiting for the engine to close. If the caller is a hook, even of another
    /// engine, these hooks may be waiting for it.
    pub fn exempt_caller(&self) -> Option<Exemption> {
        caller::hook().filter(|_| !self.all().is_empty()).map(HookQueue::exempt)
    }

    fn all(&self) -> Vec<Arc<HookQueue>> {
        lock(&self.0).clone()
    }

    async fn await_deliveries(&self) {
        for queue in self.all() {
            queue.await_deliveries_or_exemption().await;
        }
    }
}

impl Core {
    /// `shards_stopped` is first polled after they have been told to, and gives the outcome.
    pub async fn shut_down(&self, shards_stopped: impl Future<Output = Result<()>>) -> Result<()> {
        let _stopping = self.dispatcher.coordinator.begin_stopping();
        if !self.hooks.all().is_empty() {
            self.drain_hooks().await;
        }
        self.begin_close();
        let outcome = shards_stopped.await;
        self.hooks.await_deliveries().await;
        lock(&self.catalog).take();
        outcome
    }

    async fn drain_hooks(&self) {
        // A hook that never returns must not keep writes from the disk. Here and below, a shard
        // that cannot go on will say so when it stops.
        let _ = self.flush().await;
        self.hooks.await_deliveries().await;
        self.ports().iter().for_each(|port| port.admit_only_hooks());

        let delivered = || self.hooks.all().iter().map(|it| it.delivered()).collect::<Vec<_>>();
        let mut seen = None;
        for _ in 0..self.hooks.all().len() + CYCLE_ROUNDS_MAX {
            // A write that was admitted just in time may not be in its shard's queue yet.
            let is_quiet = self.ports().iter().all(|port| port.used(Lane::Write) == 0);
            let _ = self.ask_all(Task::CatchUp).await;
            if seen.replace(delivered()) == seen && is_quiet {
                break;
            }
            self.hooks.await_deliveries().await;
        }
    }

    /// Tells the shards to finish what they have accepted, checkpoint and stop.
    pub fn begin_close(&self) {
        // Under the lock, so that no collection is left half created.
        let catalog = lock(&self.catalog);
        self.ports().iter().for_each(|port| port.begin_close());
        drop(catalog);
        self.ports().iter().for_each(|port| port.notify());
    }

    pub fn is_closing(&self) -> bool {
        self.ports()[0].is_closing()
    }
}
