//! Installing, running and removing a hook. It runs as a future of its own, which nobody but its
//! thread has to poll.

use std::sync::Arc;

use super::RawCollection;
use super::listing::Lister;
use super::view::SnapshotView;
use crate::bytes::Bytes;
use crate::error::{Error, Result};
use crate::link::caller;
use crate::link::fetched::Fetched;
use crate::link::hook_queue::{Delivery, Event, HookQueue, Producer};
use crate::link::ops::Op;
use crate::link::reply::{self, Receipt, Reply};
use crate::link::request::{Request, Task};
use crate::memory::ordered::KeyBytes;
use crate::store::StoreFile;

/// What a hook is called with.
pub struct HookCall {
    pub key: KeyBytes,
    pub old: Option<Bytes>,
    pub new: Option<Bytes>,
}

/// The application's end of a hook.
#[derive(Clone)]
pub struct Installed {
    raw: RawCollection,
    queue: Arc<HookQueue>,
}

/// A hook that has been asked for. Dropping this removes it again.
pub struct Installing {
    hook: Option<Installed>,
    receipt: Option<Receipt<()>>,
}

/// The hook's own end.
pub struct Runner {
    hook: EndOnDrop,
    producer: Producer,
    shows_existing: bool,
    installed: Reply<()>,
}

/// Makes sure that nobody waits for a hook that has gone, even one that never began.
struct EndOnDrop(Installed);

impl RawCollection {
    /// Nothing happens until the runner is run.
    pub fn new_hook(&self, shows_existing: bool) -> Result<(Installing, Runner)> {
        self.entry.check_alive()?;
        let port = &self.entry.partitions[0].port;
        port.check_caller()?;
        let allowance_bytes = port.allowance_bytes * self.entry.partitions.len();
        let producer = HookQueue::open(Arc::clone(&self.entry.throttle), allowance_bytes);
        let hook = Installed { raw: self.clone(), queue: Arc::clone(&producer.0) };
        self.core.hooks.add(&hook.queue);
        let (installed, receipt) = reply::pair();
        let runner = Runner { hook: EndOnDrop(hook.clone()), producer, shows_existing, installed };
        Ok((Installing { hook: Some(hook), receipt: Some(receipt) }, runner))
    }

    /// Whether a hook of this collection is too far behind.
    #[inline(always)]
    pub fn has_lagging_hook(&self) -> bool {
        self.entry.throttle.excess_bytes() > 0
    }

    /// Whether a plain write may have to wait, for a hook or for a transaction.
    #[inline(always)]
    pub fn is_throttled(&self) -> bool {
        self.has_lagging_hook() || self.entry.throttle.is_held()
    }

    /// Whether any of `writes` that is to this collection has to wait for a transaction.
    #[inline]
    pub fn holds_back<'a>(&self, writes: impl Iterator<Item = Op<'a>>) -> bool {
        self.entry.throttle.holds_back(writes.filter(|op| op.collection == self.entry.id))
    }

    /// Every plain write waits here first.
    #[inline]
    pub async fn await_throttle(&self, is_held_back: bool) -> Result<()> {
        if !is_held_back && !self.has_lagging_hook() {
            return Ok(());
        }
        // This is rare, and boxing it keeps the future of a write small.
        Box::pin(async move {
            self.await_hooks().await?;
            if is_held_back && !caller::pass_priority() {
                self.entry.throttle.await_release().await;
            }
            Ok(())
        })
        .await
    }

    pub async fn await_hooks(&self) -> Result<()> {
        self.entry.partitions[0].port.check_caller()?;
        let throttle = &self.entry.throttle;
        match caller::hook() {
            _ if !self.has_lagging_hook() => {}
            Some(hook) => hook.defer_wait(throttle).await,
            None if self.entry.is_privileged => throttle.await_relief_or_halt().await,
            None => throttle.await_relief().await,
        }
        Ok(())
    }

    /// Lets a follower that is being stopped finish its last write, whatever the hooks are doing.
    #[cfg(feature = "replication")]
    pub fn halt_following(&self) {
        self.entry.throttle.halt_following();
    }
}

impl Installing {
    /// Waits until the hook is sure to see every later write.
    pub async fn finish(mut self) -> Result<Installed> {
        let receipt = self.receipt.take().expect("only this takes it");
        receipt.answer().await.unwrap_or(Err(Error::Closed))?;
        Ok(self.hook.take().expect("only this takes it"))
    }
}

impl Drop for Installing {
    fn drop(&mut self) {
        self.hook.iter().for_each(Installed::remove);
    }
}

impl Installed {
    /// Waits until the hook has seen every change that was acknowledged before the call, and
    /// returns the first thing that has gone wrong in it since the last call.
    pub async fn wait(&self) -> Result<()> {
        let core = &self.raw.core;
        core.ports()[0].check_caller()?;
        if caller::hook().is_some() {
            return Err(Error::Invalid("a hook cannot wait for a hook".into()));
        }
        if core.config.durability.is_batched() {
            core.ask_all(Task::CatchUp).await?;
        }
        if core.is_closing() || !self.queue.await_deliveries().await {
            return Err(Error::Closed);
        }
        self.queue.take_error()
    }

    /// Ends the hook behind the writes that are queued now. This does not wait.
    pub fn remove(&self) {
        if self.raw.core.process.is_current() {
            self.queue.release_writers();
            for port in self.raw.core.ports() {
                let queue = Arc::clone(&self.queue);
                // A shard that has stopped has dropped its hooks.
                let _ = port.send(Request::Task(Task::Unhook(self.raw.entry.id, queue)));
            }
        }
    }

    /// Shows each entry as the change that `to_call` makes of it.
    async fn show_all(
        &self,
        mut lister: Lister,
        to_call: fn(KeyBytes, Bytes) -> HookCall,
        call: &mut impl AsyncFnMut(HookCall) -> Result<()>,
    ) {
        while let Some(entry) = lister.next(&self.raw).await.transpose() {
            let change = entry.and_then(|(key, value)| Ok(to_call(key, value?)));
            self.show(change, call).await;
        }
    }

    async fn show(
        &self,
        change: Result<HookCall>,
        call: &mut impl AsyncFnMut(HookCall) -> Result<()>,
    ) {
        if let Err(error) = async { call(change?).await }.await {
            let collection = self.raw.entry.name();
            tracing::error!(collection, %error, "a hook missed a change");
            self.queue.note_error(error);
        }
        self.queue.await_deferred().await;
    }
}

impl Runner {
    /// What [`caller::set_hook`] has to be told wherever this runs.
    pub fn queue(&self) -> Arc<HookQueue> {
        Arc::clone(&self.hook.0.queue)
    }

    /// Installs the hook, and then calls it until it is removed, its collection is dropped or the
    /// engine closes. This blocks to read large values.
    pub async fn run(self, mut call: impl AsyncFnMut(HookCall) -> Result<()>) {
        let Self { hook: guard, producer, shows_existing, installed } = self;
        let hook @ Installed { raw, queue } = &guard.0;
        let observed =
            raw.core.observe(shows_existing, Some((raw.entry.id, producer.into()))).await;
        let (outcome, existing) = match observed {
            Ok(view) => (Ok(()), shows_existing.then_some(view)),
            Err(error) => (Err(error), None),
        };
        // Whoever asked may have given up before there was anything on the shards to remove.
        if outcome.is_err() || !queue.slows_writers() {
            hook.remove();
            return installed.send(outcome);
        }
        installed.send(outcome);
        if let Some(view) = existing {
            let insertion = |key, value| HookCall { key, old: None, new: Some(value) };
            hook.show_all(Lister::new(Some(Arc::new(view))), insertion, &mut call).await;
        }
        while let Some(Delivery { cleared, events, blobs }) = queue.next().await {
            if let Some((shard, entries)) = cleared {
                let lister = Lister::of_shard(Arc::new(SnapshotView::of(entries)), shard);
                let removal = |key, value| HookCall { key, old: Some(value), new: None };
                hook.show_all(lister, removal, &mut call).await;
            }
            for event in events {
                hook.show(load(event, blobs.as_ref()), &mut call).await;
            }
        }
    }
}

impl Drop for EndOnDrop {
    fn drop(&mut self) {
        self.0.queue.end();
    }
}

fn load(Event { key, old, new }: Event, blobs: Option<&StoreFile>) -> Result<HookCall> {
    let load = |value| match value {
        Fetched::Inline(bytes) => Ok(Bytes::inline(bytes)),
        Fetched::Blob(blob) => {
            let file = blobs.expect("a table with blobs delivers their file");
            let mut buffer = pinslot_ring::Buffer::zeroed(blob.padded_bytes() as usize);
            file.read(&mut buffer, blob.offset.get())?;
            super::read::check_blob(*blob, buffer, |offset, kind| file.damage(offset, kind))
        }
    };
    Ok(HookCall { key, old: old.map(load).transpose()?, new: new.map(load).transpose()? })
}
