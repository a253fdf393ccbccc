//! The one error type.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

/// The result of an engine call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
///
/// A write that fails with [`ShardFailed`](Self::ShardFailed) may or may not be in the store when
/// it is next opened. With any other error it is not, with two exceptions: a call on many keys, such as
/// `put_many`, may be there in part, and a `swap` or a `take` stands if it was only the old value that could not be read.
///
/// Each message includes its cause, so [`source`](std::error::Error::source) is always `None`. Where
/// the operating system gave an error, that is in the field `cause`. Match on variants and not on
/// text, which may be reworded.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// use pinslot::{Batch, Error, FixedMap};
///
/// let seats: FixedMap<u32, u64> = engine.fixed_map("seats")?;
/// seats.put(&12, &1001)?;
/// let mut booking = Batch::new();
/// booking.require(&seats, &12, None).put(&seats, &12, &1002);
/// assert!(matches!(engine.commit(booking), Err(Error::ConditionFailed { index: 0, .. })));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused something.
    #[error("cannot {action} {}: {cause}{}", path.display(), advice(cause))]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The operating system's error.
        cause: Arc<io::Error>,
    },

    /// The disk or a quota is full. Writes succeed again once there is space.
    #[error("no space to grow {}: {cause}; free some and try again", path.display())]
    #[non_exhaustive]
    DiskFull {
        /// The file that could not grow.
        path: PathBuf,
        /// The operating system's error.
        cause: Arc<io::Error>,
    },

    /// A file does not hold what was written to it.
    #[error("{0}; restore a backup, or salvage what is intact")]
    Damaged(Damage),

    /// Another engine, in this process or another, has the store open.
    #[error("{} is locked: another engine has it open", path.display())]
    #[non_exhaustive]
    Locked {
        /// The store's directory.
        path: PathBuf,
    },

    /// The directory holds no store, and one cannot be created there.
    #[error("{} is not a pinslot store: {reason}", path.display())]
    #[non_exhaustive]
    NotAStore {
        /// The directory.
        path: PathBuf,
        /// What is there instead.
        reason: String,
    },

    /// The store was written by a later release.
    #[error("{} is in format {found}, and this release reads up to {supported}; upgrade pinslot", path.display())]
    #[non_exhaustive]
    NewerFormat {
        /// The file that says so.
        path: PathBuf,
        /// Its format version.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },

    /// A setting or an argument is out of range.
    #[error("{0}")]
    Invalid(String),

    /// A collection was opened as something that it was not created as. If only the name of its
    /// value type has changed, see [`value_type`](crate::CollectionOptions::value_type).
    #[error("collection {name:?} is a {stored}, but was opened as a {requested}")]
    #[non_exhaustive]
    WrongType {
        /// The collection.
        name: String,
        /// What the store records.
        stored: String,
        /// What the caller asked for.
        requested: String,
    },

    /// The collection has been dropped or replaced, or does not exist and was not to be created.
    #[error("there is no collection {0:?}")]
    NoSuchCollection(String),

    /// A collection was to be renamed to a name that another has.
    #[error("there is already a collection {0:?}; drop it, or replace it")]
    CollectionExists(String),

    /// A condition of a [`Batch`](crate::Batch) did not hold, so nothing was changed.
    #[error("condition {index} of the batch does not hold; nothing was changed")]
    #[non_exhaustive]
    ConditionFailed {
        /// Which one, counting the calls of [`Batch::require`](crate::Batch::require) from zero.
        index: usize,
    },

    /// A [`Transaction`](crate::Transaction)'s closure has to start again, because what it has read
    /// has changed or, in async code, because it needs the disk. Return this from the closure, as `?`
    /// does. Whatever the closure returns is then discarded, so its caller never sees this error.
    #[error("this run of the transaction's closure is over; return from it, and it will run again")]
    Restart,

    /// Something that has to be in memory does not fit.
    #[error("out of memory: {0}")]
    OutOfMemory(String),

    /// Writers outran a snapshot, and its old versions were discarded.
    #[error(
        "the snapshot expired: its old versions outgrew Config::snapshot_bytes_max; \
         raise that, or hold snapshots for less time"
    )]
    SnapshotExpired,

    /// A hook panicked. It is still installed, and the change that it was shown stands.
    #[error("a hook panicked: {0}")]
    HookPanicked(String),

    /// A shard has stopped acknowledging writes. Reopen the store to recover.
    #[error("shard {shard} has failed, and the store must be reopened: {cause}")]
    #[non_exhaustive]
    ShardFailed {
        /// The shard's number.
        shard: usize,
        /// The first thing that went wrong.
        cause: String,
    },

    /// The engine was opened [read-only](crate::Config::read_only).
    #[error("the store is open read-only")]
    ReadOnly,

    /// The store is a follower, which only its leader may change.
    #[error("the store is a follower, and takes no writes; write to its leader, or promote it")]
    Following,

    /// The store is a follower that holds only part of its leader's data.
    #[error("the follower is still copying its leader's data; try again when it has caught up")]
    CatchingUp,

    /// A store was told to follow a leader that it is no copy of. It has not been changed.
    #[error("the store is unrelated to its leader: {0}; follow into an empty directory")]
    Unrelated(String),

    /// A store may hold writes that its leader lacks. It has not been changed.
    #[error("the store has diverged from its leader: {0}")]
    Diverged(String),

    /// A replication connection could not be made, or could not go on.
    #[error("replication with {peer} failed: {cause}")]
    #[non_exhaustive]
    Network {
        /// The address.
        peer: String,
        /// What went wrong.
        cause: Arc<io::Error>,
    },

    /// A wait for replication ran out of time. Nothing has been undone.
    #[error("timed out: {0}")]
    TimedOut(String),

    /// The engine has been closed.
    #[error("the engine is closed")]
    Closed,

    /// The handle was copied into this process by `fork`, and its threads were not. The engine
    /// still works in the parent, and dropping the handle here does it no harm.
    #[error("the engine belongs to the process that this one forked from; open it after forking")]
    Forked,
}

impl Error {
    #[cold]
    pub(crate) fn blocks_shard() -> Self {
        Self::Invalid(
            "a blocking call cannot wait on a shard's own thread, where wakers run; \
             use its async twin, or another thread"
                .into(),
        )
    }

    pub(crate) fn io(action: &'static str, path: &Path, cause: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let (path, cause) = (path.to_owned(), Arc::new(cause));
        match cause.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::DiskFull { path, cause },
            _ => Self::Io { action, path, cause },
        }
    }
}

/// What to do about an error of the operating system, where its own words do not say.
fn advice(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::EMFILE) => {
            "; each shard keeps 6 files open, and 1 or 2 more for each collection, so raise \
             `ulimit -n` (LimitNOFILE in a systemd unit) or use fewer shards"
        }
        Some(libc::ENFILE) => "; the whole host is at its limit, so raise the fs.file-max sysctl",
        _ => "",
    }
}

/// A place in a file that does not hold what was written to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// Where the damaged structure starts, in bytes.
    pub offset: u64,
    /// What is wrong there.
    pub kind: DamageKind,
}

/// What is wrong at a damaged place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DamageKind {
    /// The file does not exist.
    Missing,
    /// The file ends too soon.
    Truncated,
    /// A checksum does not match.
    Checksum,
    /// The file is intact, but belongs elsewhere.
    Misplaced,
    /// The data is intact, but is not the latest that was written there.
    Stale,
    /// A journal record is unreadable, and a later one proves that it had been synced.
    LostRecord,
    /// The checksum matches, but the contents make no sense.
    Malformed,
}

impl fmt::Display for DamageKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Missing => "the file is missing",
            Self::Truncated => "the file is cut short",
            Self::Checksum => "a checksum does not match",
            Self::Misplaced => "the file belongs to another store, or has been renamed",
            Self::Stale => "it holds older data than was written",
            Self::LostRecord => "a journal record that had been synced is lost",
            Self::Malformed => "its contents are inconsistent",
        })
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is damaged at offset {}: {}", self.path.display(), self.offset, self.kind)
    }
}

impl From<Damage> for Error {
    fn from(damage: Damage) -> Self {
        Self::Damaged(damage)
    }
}

/// The message of a caught panic.
pub(crate) fn panic_message(payload: &(dyn std::any::Any + Send)) -> String {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or_else(|| payload.downcast_ref::<&str>().copied()).unwrap_or("no message").to_owned()
}
