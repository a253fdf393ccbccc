//! Looking after a store: backup, verification, shrinking and salvage.

use std::num::NonZeroU64;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Engine;
use crate::client::Core;
use crate::client::copy::{self, Salvage};
use crate::client::verify::Verification;
use crate::config::Config;
use crate::error::Result;
use crate::link::wait::{block_on, unblock};

/// How soon a slow `verify` notices that it is no longer wanted.
const PAUSE_MAX: Duration = Duration::from_millis(50);

impl Engine {
    /// Copies a snapshot to a new store in `directory`, which must be empty or absent, while
    /// writes go on. `shards` gives the copy another shard count.
    ///
    /// A copy that was interrupted does not open. While this runs it takes the memory of a second
    /// set of indexes, and it fails if its snapshot [expires](crate::Error::SnapshotExpired), or if
    /// a collection is dropped before it has been copied.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// use pinslot::{Config, Engine, FixedMap};
    ///
    /// # let elsewhere = tempfile::tempdir()?;
    /// let balances: FixedMap<u64, i64> = engine.fixed_map("balances")?;
    /// balances.put(&7, &100)?;
    /// engine.backup(&elsewhere, None)?;
    ///
    /// let copy = Engine::open(&elsewhere, Config::default().read_only(true))?;
    /// assert_eq!(copy.fixed_map::<u64, i64>("balances")?.get(&7)?, Some(100));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn backup(&self, directory: impl AsRef<Path>, shards: Option<usize>) -> Result<()> {
        self.core().copy_to(directory.as_ref(), shards, None).map(drop)
    }

    /// See [`backup`](Self::backup).
    pub async fn backup_async(
        &self,
        directory: impl AsRef<Path>,
        shards: Option<usize>,
    ) -> Result<()> {
        let directory = directory.as_ref().to_owned();
        self.unblock(move |core| core.copy_to(&directory, shards, None).map(drop)).await
    }

    /// Reads all data from the disk and checks it, while writes go on, at no more than
    /// `bytes_per_second` if that is given. Damage is in the result, and is not an error.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// let found = engine.verify(std::num::NonZeroU64::new(50 << 20))?;
    /// for damage in &found.damage {
    ///     eprintln!("{damage}");
    /// }
    /// assert!(found.is_intact());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn verify(&self, bytes_per_second: Option<NonZeroU64>) -> Result<Verification> {
        verify(self.core(), bytes_per_second)
    }

    /// See [`verify`](Self::verify).
    pub async fn verify_async(&self, bytes_per_second: Option<NonZeroU64>) -> Result<Verification> {
        self.unblock(move |core| verify(core, bytes_per_second)).await
    }

    /// Returns unused space to the file system, and unused memory to the kernel, while writes go on.
    /// The engine does so by itself once a third of its files is waste. This does it at once,
    /// however little there is.
    ///
    /// It removes the entries that have expired, moves the rest down into free slots and cuts the
    /// files. Large values stay where they are, and the gaps between them become holes.
    pub fn shrink(&self) -> Result<()> {
        block_on(self.core().shrink(&self.core().collections()?))
    }

    /// See [`shrink`](Self::shrink).
    pub async fn shrink_async(&self) -> Result<()> {
        let collections = match self.core().has_expiring() {
            true => self.unblock(|core| core.collections()).await?,
            false => Vec::new(),
        };
        self.core().shrink(&collections).await
    }

    /// Copies what is intact of the store in `source` to a new one in `destination`, and lists what
    /// is not. `source` is only read, and must not be open for writing.
    ///
    /// This needs one good copy of the manifest. A shard that has lost both copies of its
    /// checkpoint yields nothing. After a crash, the pages that the journal changes have to fit in
    /// twice the memory budget.
    ///
    /// ```
    /// use pinslot::{Config, Engine};
    ///
    /// # let (damaged, rescued) = (tempfile::tempdir()?, tempfile::tempdir()?);
    /// # Engine::open(&damaged, Config::default())?.bytes_map("notes")?.put(b"key", b"value")?;
    /// let salvage = Engine::salvage(&damaged, &rescued, Config::default())?;
    /// for loss in &salvage.losses {
    ///     eprintln!("{}, in {:?}", loss.damage, loss.collection);
    /// }
    /// assert_eq!(salvage.copied, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn salvage(
        source: impl AsRef<Path>,
        destination: impl AsRef<Path>,
        config: Config,
    ) -> Result<Salvage> {
        copy::salvage(source.as_ref(), destination.as_ref(), config)
    }

    /// See [`salvage`](Self::salvage).
    pub async fn salvage_async(
        source: impl AsRef<Path>,
        destination: impl AsRef<Path>,
        config: Config,
    ) -> Result<Salvage> {
        let (source, destination) = (source.as_ref().to_owned(), destination.as_ref().to_owned());
        unblock(move || Self::salvage(source, destination, config)).await
    }
}

fn verify(core: &Arc<Core>, bytes_per_second: Option<NonZeroU64>) -> Result<Verification> {
    let started = Instant::now();
    let is_wanted = || !core.is_closing() && core.ports()[0].check_caller().is_ok();
    block_on(core.verify(|bytes| {
        let Some(rate) = bytes_per_second else { return };
        let due = Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
        while let Some(left) = due.checked_sub(started.elapsed()).filter(|_| is_wanted()) {
            std::thread::sleep(left.min(PAUSE_MAX));
        }
    }))
}
