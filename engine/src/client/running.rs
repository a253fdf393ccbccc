//! An engine's threads, and how they stop.

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use super::Core;
use super::hook::HookThreads;
use crate::error::{Error, Result};
use crate::link::wait::spawn;
use crate::sync::lock;

/// An engine's threads. Dropping it closes the engine.
pub struct Running {
    pub core: Arc<Core>,
    pub hooks: HookThreads,
    shards: Mutex<Stopping>,
}

struct Stopping {
    threads: Vec<JoinHandle<Result<()>>>,
    outcome: Result<()>,
}

impl Running {
    pub fn new(core: Arc<Core>) -> Self {
        let shards = Mutex::new(Stopping { threads: Vec::new(), outcome: Ok(()) });
        Self { core, hooks: HookThreads::default(), shards }
    }

    pub(super) fn spawn_shard(
        &self,
        number: usize,
        run: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        lock(&self.shards).threads.push(spawn(format!("pinslot-{number}"), run)?);
        Ok(())
    }

    /// Every call returns when the engine has closed, and says the same.
    pub fn close(&self) -> Result<()> {
        self.hooks.drain();
        self.core.begin_close();
        let mut shards = lock(&self.shards);
        for thread in std::mem::take(&mut shards.threads) {
            match thread.join().unwrap_or(Err(Error::Closed)) {
                // It was told to stop while it was opening, because another could not go on.
                Ok(()) | Err(Error::Closed) => {}
                Err(error) => shards.outcome = shards.outcome.clone().and(Err(error)),
            }
        }
        self.core.finish_close();
        let outcome = shards.outcome.clone();
        drop(shards);
        self.hooks.stop();
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let was_open = !self.core.ports()[0].is_closing();
        if let Err(error) = self.close()
            && was_open
        {
            tracing::error!(%error, "the engine did not close cleanly");
        }
    }
}
