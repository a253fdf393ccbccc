//! Hooks run on threads of their own, so that one may block, panic or call the engine.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use super::Raw;
use super::listing::Lister;
use super::view::View;
use crate::bytes::Bytes;
use crate::error::{Error, Result, panic_message};
use crate::link::feed::{Delivery, Event, Feed};
use crate::link::port::JUMPS_QUEUE;
use crate::link::reply;
use crate::link::request::Task;
use crate::link::wait::{block_on, spawn};
use crate::sync::lock;

/// Takes a key, its old value and its new one.
pub type Callback = Box<dyn FnMut(&[u8], Option<Bytes>, Option<Bytes>) -> Result<()> + Send>;

/// The engine's end of a hook.
#[derive(Clone)]
pub struct Installed {
    raw: Raw,
    pub feed: Feed,
}

impl Installed {
    /// Waits until the hook has seen every change that was acknowledged before the call, and
    /// returns the first thing that has gone wrong in it since the last call.
    pub async fn wait(&self) -> Result<()> {
        if JUMPS_QUEUE.get() {
            return Err(Error::Invalid("a hook cannot wait for a hook".into()));
        }
        if self.raw.core.config.durability.is_batched() {
            self.raw.core.ask_all(Task::CatchUp).await?;
        }
        let (reply, receipt) = reply::pair();
        self.feed.try_send(Delivery::Mark(reply)).map_err(|_| Error::Closed)?;
        receipt.answer().await.unwrap_or(Err(Error::Closed))
    }
}

/// Discards what is left when it is dropped, which would otherwise hold writers back for good.
struct Deliveries(async_channel::Receiver<Delivery>);

impl Deliveries {
    async fn next(&self) -> Option<Delivery> {
        self.0.recv().await.ok()
    }
}

impl Drop for Deliveries {
    fn drop(&mut self) {
        self.0.close();
        while self.0.try_recv().is_ok() {}
    }
}

struct Runner {
    raw: Raw,
    callback: Callback,
    trouble: Result<()>,
}

impl Raw {
    /// Returns the hook, and the future that calls it. That ends when the feed is closed.
    pub async fn install_hook(
        &self,
        with_existing: bool,
        callback: Callback,
    ) -> Result<(Installed, impl Future<Output = ()> + Send + use<>)> {
        self.entry.check_alive()?;
        let (feed, deliveries) = async_channel::unbounded();
        let deliveries = Deliveries(deliveries);
        let view = self.core.observe(with_existing, Some((self.entry.id, feed.clone()))).await?;
        let mut runner = Runner { raw: self.clone(), callback, trouble: Ok(()) };
        let existing = with_existing.then_some(view);
        let run = async move {
            if let Some(view) = existing {
                let outcome = runner.show_existing(view).await;
                runner.note(outcome);
            }
            while let Some(delivery) = deliveries.next().await {
                match delivery {
                    Delivery::Mark(reply) => {
                        reply.send(std::mem::replace(&mut runner.trouble, Ok(())))
                    }
                    Delivery::Changes(mut changes) => {
                        for event in changes.events.drain(..) {
                            let outcome = runner.show(event).await;
                            runner.note(outcome);
                        }
                    }
                }
            }
        };
        Ok((Installed { raw: self.clone(), feed }, run))
    }
}

impl Runner {
    async fn show_existing(&mut self, view: View) -> Result<()> {
        let mut lister = Lister::new(Some(Arc::new(view)));
        while let Some((key, value)) = lister.next(&self.raw).await? {
            let outcome = value.and_then(|value| self.call(&key, None, Some(value)));
            self.note(outcome);
        }
        Ok(())
    }

    async fn show(&mut self, Event { key, old, new }: Event) -> Result<()> {
        let (old, new) =
            (self.raw.load_optional(&key, old).await?, self.raw.load_optional(&key, new).await?);
        self.call(&key, old, new)
    }

    fn call(&mut self, key: &[u8], old: Option<Bytes>, new: Option<Bytes>) -> Result<()> {
        catch_unwind(AssertUnwindSafe(|| (self.callback)(key, old, new)))
            .unwrap_or_else(|payload| Err(Error::HookPanicked(panic_message(&*payload))))
    }

    fn note(&mut self, outcome: Result<()>) {
        if let Err(error) = outcome {
            tracing::error!(collection = self.raw.entry.schema.name, %error, "a hook missed a change");
            self.trouble = self.trouble.clone().and(Err(error));
        }
    }
}

#[derive(Default)]
pub struct HookThreads(Mutex<Vec<(Installed, JoinHandle<()>)>>);

impl HookThreads {
    pub fn start(
        &self,
        hook: &Installed,
        run: impl Future<Output = ()> + Send + 'static,
    ) -> Result<()> {
        let mut threads = lock(&self.0);
        threads.retain(|(_, thread)| !thread.is_finished());
        if hook.raw.core.ports()[0].is_closing() {
            return Err(Error::Closed);
        }
        let thread = spawn("pinslot-hook".into(), || {
            JUMPS_QUEUE.set(true);
            block_on(run);
        })?;
        threads.push((hook.clone(), thread));
        Ok(())
    }

    /// Lets the hooks catch up while they can still call the engine.
    pub fn drain(&self) {
        let hooks: Vec<_> = lock(&self.0).iter().map(|(hook, _)| hook.clone()).collect();
        // What went wrong in a hook has been logged, and does not bear on the store.
        hooks.iter().for_each(|hook| drop(block_on(hook.wait())));
    }

    pub fn stop(&self) {
        let threads = std::mem::take(&mut *lock(&self.0));
        for (hook, thread) in threads {
            hook.feed.close();
            if !JUMPS_QUEUE.get() {
                let _ = thread.join();
            }
        }
    }
}
