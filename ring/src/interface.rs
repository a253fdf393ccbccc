//! The three traits that a disk implements, and the values that pass through them.
//!
//! Every offset and length is a multiple of [`BLOCK_BYTES`], so the same calls work with and
//! without `O_DIRECT`, on 512-byte and 4,096-byte sectors alike.

use std::any::Any;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use crate::Buffer;

/// The alignment of every buffer, offset and length.
pub const BLOCK_BYTES: usize = 4096;

/// A flat directory that this process has locked. Its calls block.
pub trait Directory: Send + Sync {
    /// Where the directory is, for messages.
    fn path(&self) -> &Path;

    /// The names of its entries, sorted.
    fn names(&self) -> io::Result<Vec<String>>;

    /// Opens a file in it.
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;

    /// Removes a file from it.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes the creations and removals so far durable.
    fn sync(&self) -> io::Result<()>;

    /// Makes a ring for its files. Call this on the thread that will use the ring.
    ///
    /// The ring keeps the directory locked until its last operation has ended, even if the
    /// process is killed, so a late write cannot land under the next owner.
    fn ring(&self, options: &RingOptions) -> io::Result<Box<dyn Ring>>;
}

/// How to open a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// An existing file, for reading.
    Read,
    /// An existing file, for reading and writing.
    Write,
    /// Like `Write`, but a missing file is created. An existing one keeps its contents.
    Create,
}

/// An open file. Its calls block; attach it to a [`Ring`] for calls that do not.
pub trait File: Any + Send + Sync {
    /// Its length.
    fn size(&self) -> io::Result<u64>;

    /// Cuts it, or extends it with a hole.
    fn set_size(&self, bytes: u64) -> io::Result<()>;

    /// Fills `buffer` and returns the count read, which is short only at the end of the file.
    fn read_at(&self, buffer: &mut Buffer, offset: u64) -> io::Result<usize>;

    /// Writes all of `buffer`.
    fn write_at(&self, buffer: &Buffer, offset: u64) -> io::Result<()>;

    /// `fdatasync`: makes its length and its completed writes durable.
    fn sync(&self) -> io::Result<()>;

    /// Gives a range back to the file system. Where holes are unsupported this does nothing.
    fn punch_hole(&self, offset: u64, bytes: u64) -> io::Result<()>;

    /// Whether it bypasses the page cache.
    fn is_direct(&self) -> bool;

    /// Whether `bytes` of it could be overwritten just now. They could not if the file system
    /// would copy them to new blocks, and has too few. This reserves nothing, and makes no system
    /// call on a file system that always overwrites in place.
    fn has_room_to_overwrite(&self, _bytes: u64) -> bool {
        true
    }
}

/// One thread's queue of file operations, which complete in any order.
///
/// Dropping a ring waits for the operations that have started.
pub trait Ring {
    /// Makes a file of the same [`Directory`] available to operations.
    fn attach(&mut self, file: Arc<dyn File>) -> FileId;

    /// Forgets a file. Operations already submitted on it still complete.
    fn detach(&mut self, file: FileId);

    /// A buffer of `bytes` rounded up to whole blocks, with arbitrary contents: a registered one
    /// if one can be spared and fits. Dropping it, on any thread, returns it to the ring's pool.
    fn buffer(&mut self, bytes: usize) -> Buffer;

    /// The memory of the buffers in its pool, whether spare or lent.
    fn pooled_bytes(&self) -> usize;

    /// Queues an operation, however many are queued already. It yields exactly one
    /// [`Completion`], which carries `token`. It may not start before the next `poll` or `wait`.
    fn submit(&mut self, token: u64, file: FileId, operation: Operation);

    /// Starts the queued operations and appends the finished ones, without blocking.
    ///
    /// With nothing queued and nothing finished this makes no system call, so it suits a spin.
    /// Keep a spin short while writes are in flight: the kernel thread that finishes one, above all
    /// under [`SyncMethod::Dsync`], may be waiting for this very core.
    ///
    /// An error means that the ring itself is broken.
    fn poll(&mut self, completions: &mut Vec<Completion>) -> io::Result<()>;

    /// Like `poll`, but first sleeps until an operation finishes, the [waker](Ring::waker) is
    /// woken or `timeout` passes. It may return early for no reason.
    fn wait(
        &mut self,
        timeout: Option<Duration>,
        completions: &mut Vec<Completion>,
    ) -> io::Result<()>;

    /// Ends the current or else the next `wait`, from any thread. It may outlive the ring.
    fn waker(&self) -> Waker;

    /// What this ring turned out to be, after any stepping down.
    fn mode(&self) -> RingMode;
}

/// A file attached to a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId(pub(crate) u32);

/// Work for a ring. Short and interrupted transfers are resumed inside it.
#[derive(Debug)]
pub enum Operation {
    /// Fills the buffer, or reads up to the end of the file.
    Read {
        /// Where to start.
        offset: u64,
        /// What to fill.
        buffer: Buffer,
    },
    /// Writes the whole buffer.
    Write {
        /// Where to start.
        offset: u64,
        /// What to write.
        buffer: Buffer,
        /// If set, success also means that this write, though perhaps no other, is durable.
        sync: Option<SyncMethod>,
    },
    /// `fdatasync`: covers the writes that completed before it was submitted.
    Sync,
    /// Reserves a range and extends the file over it. Where the file system cannot reserve
    /// space this succeeds and does nothing.
    Allocate {
        /// Where the range starts.
        offset: u64,
        /// Its length.
        bytes: u64,
    },
    /// Gives a range back to the file system, as [`File::punch_hole`] does.
    PunchHole {
        /// Where the range starts.
        offset: u64,
        /// Its length.
        bytes: u64,
    },
}

/// How a write is made durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncMethod {
    /// An `fdatasync` linked behind the write. It also makes the file's whole length durable.
    #[default]
    Fdatasync,
    /// `RWF_DSYNC` on the write itself.
    Dsync,
}

/// The end of an [`Operation`].
#[derive(Debug)]
pub struct Completion {
    /// The token it was submitted with.
    pub token: u64,
    /// The bytes transferred; zero for all but `Read` and `Write`.
    pub result: io::Result<usize>,
    /// The buffer of a `Read` or a `Write`, whatever the result.
    pub buffer: Option<Buffer>,
}

/// Which implementation a ring uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// io_uring, or pread/pwrite where io_uring is denied.
    #[default]
    Auto,
    /// io_uring, or an error.
    IoUring,
    /// pread/pwrite on a few worker threads.
    Blocking,
}

/// What to ask of a ring. All but [`Backend::IoUring`] steps down where the host refuses it.
#[derive(Clone, Debug)]
pub struct RingOptions {
    /// The implementation.
    pub backend: Backend,
    /// Submission queue entries.
    pub depth: u32,
    /// Have a kernel thread poll the submission queue.
    pub sqpoll: bool,
    /// The core for that thread. Without one, it gets a core that the caller is not on just now.
    pub sqpoll_core: Option<usize>,
    /// Poll the device for the completions of direct reads.
    pub iopoll: bool,
    /// How many buffers to register.
    pub registered_buffers: usize,
    /// The capacity of each.
    pub registered_buffer_bytes: usize,
}

impl Default for RingOptions {
    fn default() -> Self {
        Self {
            backend: Backend::Auto,
            depth: 256,
            sqpoll: false,
            sqpoll_core: None,
            iopoll: false,
            registered_buffers: 4,
            registered_buffer_bytes: 256 << 10,
        }
    }
}

/// What a ring got of its [`RingOptions`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RingMode {
    /// io_uring rather than pread/pwrite.
    pub io_uring: bool,
    /// A kernel thread polls the submission queue.
    pub sqpoll: bool,
    /// Direct reads poll the device.
    pub iopoll: bool,
    /// Files are registered with the kernel.
    pub registered_files: bool,
    /// Buffers are registered with the kernel.
    pub registered_buffers: bool,
    /// One sentence for each thing that was asked for and refused, with the cause.
    pub shortfalls: Vec<String>,
}
