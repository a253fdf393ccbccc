//! The settings that an engine is opened with.

use std::time::Duration;

use crate::error::{Error, Result};
use crate::link::clock::ManualClock;

/// When a write counts as done.
///
/// ```
/// use pinslot::{Config, Durability, Engine, FixedMap};
///
/// # let dir = tempfile::tempdir()?;
/// let engine = Engine::open(&dir, Config::default().durability(Durability::batched()))?;
/// let visits: FixedMap<u32, u64> = engine.fixed_map("visits")?;
/// for page in 0..100 {
///     visits.put(&page, &1)?; // This does not wait for the disk.
/// }
/// engine.flush()?; // Now all of them survive power loss.
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// A write that returned `Ok` survives power loss, and nobody sees one that might not.
    /// Concurrent writers share syncs.
    #[default]
    Sync,
    /// A write returns once it is queued, and every later read sees it. After a crash each shard
    /// holds a prefix of its writes, with all that came before a successful
    /// [`flush`](crate::Engine::flush).
    // Callers build this variant, so it cannot gain a field. Any further limit belongs in `Config`.
    Batched {
        /// A sync starts when the oldest unsynced write is this old; at most an hour.
        interval: Duration,
        /// A sync also starts when a shard has this many unsynced writes; at least 1.
        writes: u32,
    },
    /// Like `Sync`, but every write gets a sync of its own. This is a baseline for benchmarks.
    SyncEach,
}

impl Durability {
    /// [`Batched`](Self::Batched) with a sync every 50 ms or 1,000 writes.
    pub const fn batched() -> Self {
        Self::Batched { interval: Duration::from_millis(50), writes: 1000 }
    }

    pub(crate) fn is_batched(self) -> bool {
        matches!(self, Self::Batched { .. })
    }
}

/// Which cores the shard threads run on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Pinning {
    /// Spread over the cores that the opening thread may use. The engines of a process share them
    /// out evenly, and use every physical core before a second hardware thread of any. Separate
    /// processes start from a random core, so they may overlap.
    #[default]
    Auto,
    /// Shard `i` runs on the `i`th of these cores, wrapping round if there are fewer than shards.
    /// They may lie outside the opening thread's affinity mask, as `isolcpus` cores do, but not
    /// outside its cpuset.
    Cores(Vec<usize>),
    /// Wherever the scheduler likes.
    Off,
}

/// Which system calls do the I/O.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IoBackend {
    /// io_uring, or pread/pwrite where the host denies that.
    #[default]
    Auto,
    /// io_uring. Opening fails where the host denies it.
    IoUring,
    /// pread/pwrite, on a few worker threads for each shard.
    Blocking,
}

/// How a journal write is made durable. Both ways keep the same promises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SyncMethod {
    /// An `fdatasync` after the write.
    #[default]
    Fdatasync,
    /// `RWF_DSYNC` on the write itself.
    Dsync,
}

// These two have twins in `pinslot-ring`, so that none of that crate is part of this one's API.

impl IoBackend {
    pub(crate) fn for_ring(self) -> pinslot_ring::Backend {
        match self {
            Self::Auto => pinslot_ring::Backend::Auto,
            Self::IoUring => pinslot_ring::Backend::IoUring,
            Self::Blocking => pinslot_ring::Backend::Blocking,
        }
    }
}

impl SyncMethod {
    pub(crate) fn for_ring(self) -> pinslot_ring::SyncMethod {
        match self {
            Self::Fdatasync => pinslot_ring::SyncMethod::Fdatasync,
            Self::Dsync => pinslot_ring::SyncMethod::Dsync,
        }
    }
}

/// How to open an [`Engine`](crate::Engine). Only the shard count is stored; all else may differ
/// from one opening to the next. A setting that is out of range fails the opening with
/// [`Error::Invalid`].
///
/// ```
/// use pinslot::{Config, Durability};
///
/// let config = Config::default().shards(2).memory_budget(64 << 20).durability(Durability::Sync);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    pub(crate) shards: Option<usize>,
    pub(crate) pinning: Pinning,
    pub(crate) durability: Durability,
    pub(crate) create: bool,
    pub(crate) read_only: bool,
    pub(crate) memory_budget: Option<u64>,
    pub(crate) index_bytes_max: Option<u64>,
    pub(crate) snapshot_bytes_max: Option<u64>,
    pub(crate) journal_bytes: Option<u64>,
    pub(crate) io_backend: IoBackend,
    pub(crate) sync_method: SyncMethod,
    pub(crate) direct_io: bool,
    pub(crate) sqpoll: bool,
    pub(crate) iopoll: bool,
    pub(crate) ring_depth: u32,
    pub(crate) spin: Duration,
    pub(crate) clock: Option<ManualClock>,
    /// How many more pages a follower's batch may change on a shard than a caller's may.
    pub(crate) batch_headroom_pages: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            shards: None,
            pinning: Pinning::Auto,
            durability: Durability::Sync,
            create: true,
            read_only: false,
            memory_budget: None,
            index_bytes_max: None,
            snapshot_bytes_max: None,
            journal_bytes: None,
            io_backend: IoBackend::Auto,
            sync_method: SyncMethod::Fdatasync,
            direct_io: true,
            sqpoll: false,
            iopoll: false,
            ring_depth: 256,
            spin: Duration::from_micros(500),
            clock: None,
            batch_headroom_pages: 0,
        }
    }
}

impl Config {
    /// The shard count of a new store, from 1 to 255. An existing store keeps its own. The
    /// default is the number of cores that the affinity mask and the CPU quota allow, but at most
    /// one for every 64 files that the process may open: 16 under `ulimit -n 1024`.
    pub fn shards(self, count: usize) -> Self {
        Self { shards: Some(count), ..self }
    }

    /// Which cores the shards run on. The default is [`Pinning::Auto`].
    pub fn pinning(self, pinning: Pinning) -> Self {
        Self { pinning, ..self }
    }

    /// When a write counts as done. The default is [`Durability::Sync`].
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// Whether to create the store if there is none. The default is yes.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Opens an existing store without changing a byte of it, even after a crash. Any number of
    /// read-only engines may share a store, but not with one that writes. The default is no.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// The bytes of memory for data and buffers, over all shards. What does not fit is read from
    /// disk when it is needed. Indexes come on top.
    ///
    /// The default is half of the memory that the machine or the cgroup allows, shared by all of
    /// the process's engines that use the default. It gives way to indexes, so that the two
    /// together leave a quarter to the application.
    pub fn memory_budget(self, bytes: u64) -> Self {
        Self { memory_budget: Some(bytes), ..self }
    }

    /// The bytes of memory for indexes, over all shards. Past it, a write that adds a key fails
    /// with [`Error::OutOfMemory`]. A store always opens with the limit that it was written under.
    ///
    /// The default is half of the allowed memory, shared by the process's engines. If a memory
    /// budget is set, it is what that leaves of three quarters, and at least one quarter.
    pub fn index_bytes_max(self, bytes: u64) -> Self {
        Self { index_bytes_max: Some(bytes), ..self }
    }

    /// The bytes of old versions that open snapshots may hold, over all shards. Past it the
    /// oldest snapshot expires. They come out of the memory budget, and the default is a quarter
    /// of it. A large value counts in full, though it stays on disk, and so do a tree's old nodes.
    pub fn snapshot_bytes_max(self, bytes: u64) -> Self {
        Self { snapshot_bytes_max: Some(bytes), ..self }
    }

    /// How much a shard journals between checkpoints; at least 16 KiB. More means fewer bytes
    /// written, and a longer replay after a crash. By default it follows the size of the data.
    pub fn journal_bytes(self, bytes: u64) -> Self {
        Self { journal_bytes: Some(bytes), ..self }
    }

    /// Which system calls do the I/O. The default is io_uring where it is allowed.
    pub fn io_backend(self, io_backend: IoBackend) -> Self {
        Self { io_backend, ..self }
    }

    /// How a journal write is made durable. The default is [`SyncMethod::Fdatasync`], and
    /// `pinslot bench` shows which is faster on a drive.
    pub fn sync_method(self, sync_method: SyncMethod) -> Self {
        Self { sync_method, ..self }
    }

    /// Whether to bypass the page cache where the file system allows it. The default is yes.
    pub fn direct_io(self, direct_io: bool) -> Self {
        Self { direct_io, ..self }
    }

    /// Gives each shard a kernel thread that polls for submissions, which wants a core of its own.
    /// It never gets the core that its shard is pinned to. The default is no.
    pub fn sqpoll(self, sqpoll: bool) -> Self {
        Self { sqpoll, ..self }
    }

    /// Polls the device for the completion of reads, where it has poll queues. The default is no.
    pub fn iopoll(self, iopoll: bool) -> Self {
        Self { iopoll, ..self }
    }

    /// The size of each shard's submission queue, from 2 to 4,096. The default is 256.
    pub fn ring_depth(self, ring_depth: u32) -> Self {
        Self { ring_depth, ..self }
    }

    /// How long a busy shard may poll for its next event before it sleeps; at most 10 ms. It does
    /// so only while events keep coming within this time, and yields to any other thread. The
    /// default is 500 µs; zero trades a lone writer's latency for CPU time.
    pub fn spin(self, spin: Duration) -> Self {
        Self { spin, ..self }
    }

    /// Has entries expire by `clock`, as in a test. The default is the system's time of day.
    pub fn clock(self, clock: &ManualClock) -> Self {
        Self { clock: Some(clock.clone()), ..self }
    }

    /// Checks all that can be checked without looking at the host.
    pub(crate) fn validate(&self) -> Result<()> {
        let invalid = |problem: String| Err(Error::Invalid(format!("bad config: {problem}")));
        match *self {
            Self { shards: Some(count @ (0 | 256..)), .. } => {
                invalid(format!("shards must be from 1 to 255, not {count}"))
            }
            Self { durability: Durability::Batched { writes: 0, .. }, .. } => {
                invalid("Durability::Batched needs writes of at least 1".into())
            }
            Self { durability: Durability::Batched { interval, .. }, .. }
                if interval > Duration::from_secs(3600) =>
            {
                invalid(format!("the Batched interval must be at most an hour, not {interval:?}"))
            }
            Self { memory_budget: Some(0), .. } => invalid("memory_budget must not be 0".into()),
            Self { journal_bytes: Some(bytes @ ..16_384), .. } => {
                invalid(format!("journal_bytes must be at least 16384, not {bytes}"))
            }
            Self { ring_depth: depth @ (..2 | 4097..), .. } => {
                invalid(format!("ring_depth must be from 2 to 4096, not {depth}"))
            }
            Self { spin, .. } if spin > Duration::from_millis(10) => {
                invalid(format!("spin must be at most 10 ms, not {spin:?}"))
            }
            Self { pinning: Pinning::Cores(ref cores), .. } if cores.is_empty() => {
                invalid("Pinning::Cores needs at least one core".into())
            }
            _ => Ok(()),
        }
    }
}
