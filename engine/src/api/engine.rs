//! The engine handle: opening, collections, batches, snapshots and closing.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::{Batch, Snapshot};
#[cfg(doc)]
use crate::Collection;
use crate::client::Core;
use crate::client::open::OpenMode;
use crate::client::running::Running;
use crate::config::{Config, Pinning};
use crate::error::{Error, Result};
use crate::link::wait::{block_on, unblock};
use crate::stats::Stats;

/// An open store: a directory, and a thread for each of its shards.
///
/// Handles are cheap to clone and can be shared between threads. The engine closes when
/// [`close`](Self::close) is called, or when the last handle on it, on one of its collections or
/// on a snapshot is dropped. That blocks, so async code should call
/// [`close_async`](Self::close_async) first. If a waker drops it on one of the engine's own
/// threads, the engine closes in the background.
///
/// ```
/// use pinslot::{Config, Engine, FixedMap};
///
/// # let dir = tempfile::tempdir()?;
/// let engine = Engine::open(&dir, Config::default())?;
/// let scores: FixedMap<u32, u64> = engine.fixed_map("scores")?;
/// std::thread::scope(|scope| {
///     for player in 0..8 {
///         let scores = &scores;
///         // Writes that overlap share a sync.
///         scope.spawn(move || scores.put(&player, &0).unwrap());
///     }
/// });
/// engine.close()?;
///
/// let engine = Engine::open(&dir, Config::default())?;
/// assert_eq!(engine.fixed_map::<u32, u64>("scores")?.len(), 8);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Engine {
    pub(crate) running: Arc<Running>,
}

impl Engine {
    /// Opens the store in `directory`, creating it if the directory is empty or absent.
    ///
    /// This reads all the data once, to check it and to build the indexes, and after a crash it
    /// replays the journal.
    ///
    /// # Errors
    ///
    /// - [`Invalid`](Error::Invalid): a setting in `config` is out of range.
    /// - [`NotAStore`](Error::NotAStore): the directory holds something else, or holds nothing and
    ///   `config` forbids creating a store.
    /// - [`Locked`](Error::Locked): another engine still has it open after two seconds.
    /// - [`NewerFormat`](Error::NewerFormat): a later release wrote it.
    /// - [`Damaged`](Error::Damaged): a file fails its checks. See [`salvage`](Self::salvage).
    /// - [`OutOfMemory`](Error::OutOfMemory): the indexes exceed [`Config::index_bytes_max`].
    /// - [`Io`](Error::Io) or [`DiskFull`](Error::DiskFull): the operating system refused
    ///   something.
    ///
    /// The first four change nothing.
    pub fn open(directory: impl AsRef<Path>, config: Config) -> Result<Self> {
        let (running, _) = Running::start(directory.as_ref(), config, OpenMode::Use)?;
        Ok(Self { running: Arc::new(running) })
    }

    /// See [`open`](Self::open).
    pub async fn open_async(directory: impl AsRef<Path>, config: Config) -> Result<Self> {
        let directory = directory.as_ref().to_owned();
        unblock(move || Self::open(directory, config)).await
    }

    /// A new, empty store for a test. Its files are in memory and have no names, so it opens in a few
    /// milliseconds, its syncs cost nothing, and nothing is left of it however the process ends.
    ///
    /// It runs the same code as any other engine. Unless `config` says otherwise it has two shards,
    /// which are not pinned. Its data is in memory a second time, outside the
    /// [budget](Config::memory_budget).
    ///
    /// ```
    /// use pinslot::{Config, Engine};
    ///
    /// let engine = Engine::temporary(Config::default())?;
    /// engine.bytes_map("notes")?.put(b"key", b"value")?;
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn temporary(mut config: Config) -> Result<Self> {
        if config.read_only || !config.create {
            return Err(Error::Invalid(
                "a temporary store is new, so it needs Config::create and cannot be read-only"
                    .into(),
            ));
        }
        config.shards.get_or_insert(2);
        if config.pinning == Pinning::Auto {
            config.pinning = Pinning::Off;
        }
        Ok(Self { running: Arc::new(Running::start_temporary(config)?) })
    }

    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.running.core
    }

    /// Runs blocking work on another thread. That has no handle, which would outlive a dropped
    /// future and keep the drop of the caller's last handle from closing the engine.
    pub(super) async fn unblock<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Core>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let core = Arc::clone(self.core());
        unblock(move || work(&core)).await
    }

    /// Applies all of `batch` or none of it, in one round of syncs. [`Batch`] has an example.
    ///
    /// # Errors
    ///
    /// - [`ConditionFailed`](Error::ConditionFailed): a [`Batch::require`] does not hold.
    /// - [`Invalid`](Error::Invalid): the batch is too large, has a key or a value of a bad size,
    ///   or names a collection of another engine.
    ///
    /// It can also fail as [any write](Collection#errors) can.
    pub fn commit(&self, batch: Batch) -> Result<()> {
        block_on(self.commit_async(batch))
    }

    /// See [`commit`](Self::commit).
    pub async fn commit_async(&self, batch: Batch) -> Result<()> {
        batch.0.commit(self.core()).await
    }

    /// A view of all collections that holds every write that has returned, and that does not
    /// change.
    pub fn snapshot(&self) -> Result<Snapshot> {
        block_on(self.snapshot_async())
    }

    /// See [`snapshot`](Self::snapshot).
    pub async fn snapshot_async(&self) -> Result<Snapshot> {
        Ok(Snapshot { view: Arc::new(self.core().snapshot().await?), engine: self.clone() })
    }

    /// Waits until every write that has returned is durable. Only
    /// [`Durability::Batched`](crate::Durability::Batched) needs this.
    pub fn flush(&self) -> Result<()> {
        block_on(self.flush_async())
    }

    /// See [`flush`](Self::flush).
    pub async fn flush_async(&self) -> Result<()> {
        self.core().flush().await
    }

    /// Each shard's counters and health. This never waits for a shard, and works after `close`.
    #[must_use]
    pub fn stats(&self) -> Stats {
        Stats { shards: self.core().ports().iter().map(|port| port.stats()).collect() }
    }

    /// Makes all accepted writes durable, takes a last checkpoint, stops the threads and unlocks
    /// the directory. From then on every call that can fail returns [`Error::Closed`].
    ///
    /// It waits until every [hook](Collection::hook) has seen every write that has returned, but
    /// for one that is making this call. Meanwhile only hooks can write.
    ///
    /// Dropping the last handle does the same, but can only log an error. Closing again returns
    /// what the first call did.
    pub fn close(&self) -> Result<()> {
        self.running.close()
    }

    /// See [`close`](Self::close). Once the future has been polled, dropping it does not stop that.
    pub async fn close_async(&self) -> Result<()> {
        unblock(self.running.closer()).await
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let core = self.core();
        f.debug_struct("Engine")
            .field("path", &core.path)
            .field("shards", &core.ports().len())
            .finish()
    }
}
