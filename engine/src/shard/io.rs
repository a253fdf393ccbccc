//! A shard's ring, and what each operation in it is for.

use std::sync::Arc;
use std::time::Duration;

use pinslot_ring::{Buffer, Completion, FileId, Operation, Ring, RingMode};
use slab::Slab;

use crate::format::geometry::Pages;
use crate::ids::{CollectionId, Side};
use crate::link::port::Port;
use crate::store::StoreFile;

/// A file that the ring can use.
#[derive(Clone)]
pub struct Attached {
    pub file: StoreFile,
    id: FileId,
}

/// A read of pages into the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LoadId(pub usize);

/// A read, a write or a sync of a blob file.
#[derive(Clone, Copy, Debug)]
pub struct BlobOpId(pub usize);

/// Which component gets an operation's completion, and what it needs to recognise it.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Commit,
    GrowJournal(Side),
    Load(LoadId),
    Checkpoint(CheckpointOp),
    Scrub,
    Blob(BlobOpId),
    /// Nobody: it is only a hint, or else recovery waits for it by its [`PendingRead`].
    Unclaimed,
}

#[derive(Clone, Copy, Debug)]
pub enum CheckpointOp {
    GrowSlots { to_bytes: u64 },
    WriteBack(Pages),
    SyncSlots(CollectionId),
    Save,
    PunchHole,
}

/// A read that is under way. It is void once the shard has taken a step.
#[must_use]
pub struct PendingRead(u64);

/// An operation that has ended.
pub struct Done {
    /// An error names the file.
    pub result: crate::Result<()>,
    /// A read's is zero past the end of the file.
    pub buffer: Option<Buffer>,
}

struct Pending {
    purpose: Purpose,
    file: StoreFile,
    action: &'static str,
}

pub struct Io {
    ring: Box<dyn Ring>,
    port: Arc<Port>,
    pending: Slab<Pending>,
    completions: Vec<Completion>,
}

const READ: &str = "read";

impl Io {
    pub fn new(ring: Box<dyn Ring>, port: Arc<Port>) -> Self {
        port.set_waker(ring.waker());
        Self { ring, port, pending: Slab::new(), completions: Vec::new() }
    }

    pub fn mode(&self) -> RingMode {
        self.ring.mode()
    }

    pub fn attach(&mut self, file: StoreFile) -> Attached {
        Attached { id: self.ring.attach(Arc::clone(&file.handle)), file }
    }

    pub fn detach(&mut self, file: &Attached) {
        self.ring.detach(file.id);
    }

    pub fn buffer(&mut self, bytes: usize) -> Buffer {
        self.ring.buffer(bytes)
    }

    pub fn pooled_bytes(&self) -> usize {
        self.ring.pooled_bytes()
    }

    pub fn read(&mut self, file: &Attached, offset: u64, bytes: usize, purpose: Purpose) {
        let buffer = self.buffer(bytes);
        self.submit(file, Operation::Read { offset, buffer }, purpose);
    }

    /// A write that is not synced.
    pub fn write(&mut self, file: &Attached, offset: u64, buffer: Buffer, purpose: Purpose) {
        self.submit(file, Operation::Write { offset, buffer, sync: None }, purpose);
    }

    pub fn submit(&mut self, file: &Attached, operation: Operation, purpose: Purpose) {
        self.enqueue(file, operation, purpose);
    }

    /// Starts a read at once, so that the disk works while recovery deals with the last one.
    pub fn start_read(&mut self, file: &Attached, offset: u64, bytes: usize) -> PendingRead {
        let buffer = self.buffer(bytes);
        let pending =
            PendingRead(self.enqueue(file, Operation::Read { offset, buffer }, Purpose::Unclaimed));
        self.poll();
        pending
    }

    pub fn finish_read(&mut self, PendingRead(token): PendingRead) -> crate::Result<Buffer> {
        loop {
            match self.completions.iter().position(|completion| completion.token == token) {
                Some(at) => {
                    let completion = self.completions.remove(at);
                    return self.conclude(completion).1.into_buffer();
                }
                None => self.wait(None),
            }
        }
    }

    fn enqueue(&mut self, file: &Attached, operation: Operation, purpose: Purpose) -> u64 {
        let action = match &operation {
            Operation::Read { buffer, .. } => {
                self.port.counters.bytes_read.add(buffer.len());
                READ
            }
            Operation::Write { buffer, sync, .. } => {
                self.port.counters.bytes_written.add(buffer.len());
                if sync.is_some() { "write and sync" } else { "write" }
            }
            Operation::Sync => "sync",
            Operation::Allocate { .. } => "grow",
            Operation::PunchHole { .. } => "punch a hole in",
        };
        let token = self.pending.insert(Pending { purpose, file: file.file.clone(), action });
        self.ring.submit(token as u64, file.id, operation);
        token as u64
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// Starts what has been submitted, and says whether anything has ended.
    pub fn poll(&mut self) -> bool {
        self.ring.poll(&mut self.completions).expect("the ring works");
        !self.completions.is_empty()
    }

    pub fn wait(&mut self, timeout: Option<Duration>) {
        self.ring.wait(timeout, &mut self.completions).expect("the ring works");
    }

    pub fn next_done(&mut self) -> Option<(Purpose, Done)> {
        self.completions.pop().map(|completion| self.conclude(completion))
    }

    fn conclude(
        &mut self,
        Completion { token, result, mut buffer }: Completion,
    ) -> (Purpose, Done) {
        let Pending { purpose, file, action } = self.pending.remove(token as usize);
        if let (READ, Ok(count), Some(buffer)) = (action, &result, &mut buffer) {
            buffer[*count..].fill(0);
        }
        let result = result.map(drop).map_err(|cause| file.error(action, cause));
        (purpose, Done { result, buffer })
    }
}

impl Purpose {
    /// Whether its success shows that the disk has space.
    pub fn takes_space(self) -> bool {
        matches!(self, Self::GrowJournal(_) | Self::Checkpoint(CheckpointOp::GrowSlots { .. }))
    }
}

impl Done {
    /// What a read brought in.
    pub fn into_buffer(self) -> crate::Result<Buffer> {
        self.result.map(|()| self.buffer.expect("a read returns its buffer"))
    }
}
