//! An engine's threads, and stopping them from any thread, even one of their own.

use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;

use super::Core;
use super::hook::{HookCall, Runner};
use crate::error::{Error, Result};
use crate::link::caller;
use crate::link::wait::{block_on, spawn};
use crate::sync::lock;

/// Dropping it closes the engine.
pub struct Running {
    pub core: Arc<Core>,
    threads: Arc<Threads>,
}

#[derive(Default)]
struct Threads {
    shards: Mutex<Vec<JoinHandle<Result<()>>>>,
    hooks: Mutex<Vec<JoinHandle<()>>>,
    /// Held while the hooks' threads are joined, so that other callers wait for that too.
    joining: Mutex<()>,
    /// The first caller closes the engine, and any others wait here.
    outcome: OnceLock<Result<()>>,
}

impl Running {
    pub fn new(core: Arc<Core>) -> Self {
        Self { core, threads: Arc::default() }
    }

    /// One whose shards and hooks the simulation runs, and closes or kills.
    #[cfg(test)]
    pub fn simulated(core: Arc<Core>) -> Self {
        Self { core, threads: Arc::new(Threads { outcome: Ok(()).into(), ..Threads::default() }) }
    }

    pub(super) fn spawn_shard(
        &self,
        number: usize,
        run: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let thread = spawn(format!("pinslot-{number}"), || {
            caller::become_shard();
            run()
        })?;
        lock(&self.threads.shards).push(thread);
        Ok(())
    }

    /// A hook has a thread of its own, so that it may block or call the engine.
    pub fn spawn_hook(
        &self,
        runner: Runner,
        mut call: impl FnMut(HookCall) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let thread = spawn("pinslot-hook".into(), move || {
            caller::set_hook(Some(runner.queue()));
            block_on(runner.run(async move |change| call(change)));
        })?;
        let mut threads = lock(&self.threads.hooks);
        threads.retain(|thread| !thread.is_finished());
        threads.push(thread);
        Ok(())
    }

    /// Every call returns when the engine has closed, and says the same. But one on a shard's
    /// thread only starts to close it.
    pub fn close(&self) -> Result<()> {
        self.core.check_process()?;
        if caller::is_shard() && self.threads.outcome.get().is_none() {
            self.close_in_background();
            return Err(Error::blocks_shard());
        }
        self.threads.close(&self.core)
    }

    /// What closes the engine on another thread, without keeping a handle on it.
    pub fn closer(&self) -> impl FnOnce() -> Result<()> + Send + use<> {
        let (core, threads) = (Arc::clone(&self.core), Arc::clone(&self.threads));
        move || core.check_process().and_then(|()| threads.close(&core))
    }

    fn close_in_background(&self) {
        let close = self.closer();
        if spawn("pinslot-close".into(), || log_failure(close())).is_err() {
            // The shards need nobody's help to finish their writes and stop.
            self.core.begin_close();
        }
    }
}

impl Threads {
    fn close(&self, core: &Core) -> Result<()> {
        caller::ignore_cancellation();
        let exemption = core.hooks.exempt_caller();
        let shut_down = || block_on(core.shut_down(async { self.join_shards() }));
        let outcome = self.outcome.get_or_init(shut_down).clone();
        drop(exemption);
        if caller::hook().is_none() && !caller::is_shard() {
            let _joining = lock(&self.joining);
            let hooks = std::mem::take(&mut *lock(&self.hooks));
            hooks.into_iter().for_each(|thread| drop(thread.join()));
        }
        outcome
    }

    fn join_shards(&self) -> Result<()> {
        let join = |thread: JoinHandle<_>| match thread.join() {
            // It was told to stop while it was opening, because another could not go on.
            Ok(Err(Error::Closed)) | Err(_) => Ok(()),
            Ok(outcome) => outcome,
        };
        std::mem::take(&mut *lock(&self.shards)).into_iter().map(join).fold(Ok(()), Result::and)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.core.process.is_current() {
            // The threads are the parent's, so even their handles have to be left alone.
            std::mem::forget(Arc::clone(&self.threads));
        } else if self.threads.outcome.get().is_some() {
            // Whoever closed it has been told how that went.
        } else if caller::is_shard() {
            self.close_in_background();
        } else {
            log_failure(self.threads.close(&self.core));
        }
    }
}

fn log_failure(outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::error!(%error, "the engine did not close cleanly");
    }
}
