//! What a caller can ask of a shard, and what comes back.

use std::sync::{Arc, Weak};
use std::time::Duration;

use pinslot_ring::Buffer;

use super::backlog::{Backlog, Excerpt};
use super::bundle::BundlePart;
use super::changed::ChangedKeys;
use super::coordinator::Participant;
pub use super::fetched::{Fetched, Lease, Outcome};
use super::hook_queue::{HookQueue, Producer};
use super::ops::{Ops, Verb};
use super::priority::TermTimer;
use super::rendezvous::Rendezvous;
use super::reply::Reply;
pub use super::sleep::REQUEST_BYTES;
use super::write_buffer::{Pause, WriteBuffer};
use crate::error::{Damage, Error};
use crate::format::manifest::Schema;
use crate::ids::{ChangeNo, CollectionId, SlotId, Time};
use crate::memory::index::Tag;
use crate::memory::ordered::{KeyBytes, Node};
use crate::memory::shared_table::SharedTable;
use crate::store::TableFiles;

pub enum Request {
    /// Runs in the order of arrival, and sees everything before it.
    Task(Task),
    /// Is served at once, from what has been published.
    Read(Read),
    Upload(Upload),
    Attach(Box<Attachment>),
    Detach(CollectionId),
    /// Fills the backlog with all that is staged from now on, for as long as it exists.
    #[cfg_attr(not(any(feature = "replication", test)), expect(dead_code))]
    Subscribe(Weak<Backlog>),
    /// Is dropped when its term has passed.
    Time(TermTimer),
    /// From so long after now, the shard is to remove the collection's expired entries.
    StartSweeping(CollectionId, Duration),
}

pub enum Task {
    Write(WriteRequest),
    /// Answered once everything before it is in memory.
    CatchUp(Reply<()>),
    /// Answered once everything before it is durable.
    Flush(Reply<()>),
    Observe(Box<Observe>),
    /// Answered once a checkpoint has taken in everything before it.
    Checkpoint(Reply<()>),
    /// Answered once the space that was free before it has been given back.
    Compact(Reply<()>),
    /// Ends a hook once it has been given everything before this.
    Unhook(CollectionId, Arc<HookQueue>),
}

pub struct WriteRequest {
    pub ops: Ops,
    pub mode: WriteMode,
    pub retained: Option<Box<Retained>>,
    pub reply: Recipient,
}

/// What some writes keep until they are published.
#[derive(Default)]
pub struct Retained {
    /// Keeps alive the blobs that the write refers to.
    _leases: Vec<Lease>,
    /// If a batch stands for a series of writes that hooks have to hear of: all of those, even the
    /// ones that a later one overrides.
    pub history: Option<Ops>,
    /// It is a follower's, so it may change more pages than a caller's, and pass the index limit.
    pub is_replicated: bool,
    /// Gives its shards one time to judge its conditions by.
    pub rendezvous: Option<Rendezvous>,
    pause: Option<Pause>,
}

impl Retained {
    #[inline]
    pub fn leases(leases: Vec<Lease>) -> Option<Box<Self>> {
        (!leases.is_empty()).then(|| Box::new(Self { _leases: leases, ..Self::default() }))
    }
}

pub enum WriteMode {
    /// The ops apply one by one. While they wait for the disk, writes to other keys may pass.
    Each,
    /// Like `Each`, but nothing may pass: the same caller has sent more behind it.
    InOrder,
    /// All or nothing. Conditions are about the state before it, and only `Verb::Overwrite` may
    /// write a key again.
    Atomic,
    /// One op, whose key's previous value comes back.
    Swap,
    /// This shard's share of an atomic write on several.
    CrossShard(Participant),
}

/// Who is told of a write's outcome.
pub enum Recipient {
    Caller(Reply<Outcome>),
    /// The ops are in the bundle too, until the shard reaches it.
    Bundle(Box<BundlePart>),
}

impl Recipient {
    #[inline]
    pub fn part(&self) -> Option<&BundlePart> {
        if let Self::Bundle(part) = self { Some(part) } else { None }
    }

    #[inline]
    pub fn send(self, result: Result<Outcome, Error>) {
        match self {
            Self::Caller(reply) => reply.send(result),
            Self::Bundle(mut part) => part.answer(result),
        }
    }
}

/// Starts to watch a shard from one point in its history.
pub struct Observe {
    /// Makes that the same point on every shard.
    pub participant: Participant,
    /// Keep old versions, for a snapshot.
    pub changed: Option<Arc<ChangedKeys>>,
    /// Report changes to a hook. The snapshot then covers only the hook's collection.
    pub hook: Option<(CollectionId, Arc<Producer>)>,
    /// Only if entries can expire, and only until the shard has passed it.
    pub rendezvous: Option<Rendezvous>,
    pub pause: Option<Pause>,
    /// `None` if another shard has refused.
    pub reply: Reply<Option<Observed>>,
}

pub struct Observed {
    /// How far the shard had got.
    pub change: ChangeNo,
    pub summaries: Vec<Summary>,
}

/// A table as a snapshot found it.
pub struct Summary {
    pub collection: CollectionId,
    pub len: u64,
    /// `None` for a map. The shard keeps the tree for as long as it keeps the snapshot, so a handle
    /// on one that has expired holds no memory.
    pub root: Option<Weak<Node>>,
}

pub enum Read {
    Get(Get),
    Scan(Scan),
    /// Reads a blob. The caller checks its CRC.
    Download {
        collection: CollectionId,
        blob: Lease,
        reply: Reply<Buffer>,
    },
    Scrub(Scrub),
    /// Says whether a new value for any key that the collection has is staged, and not yet published.
    IsUpdating(CollectionId, Reply<bool>),
    /// Counts the entries whose deadlines are later than `time`.
    Count {
        collection: CollectionId,
        time: Time,
        reply: Reply<u64>,
    },
    /// Copies out occupied slots, upwards through the file.
    #[cfg_attr(not(feature = "replication"), expect(dead_code))]
    Excerpt {
        collection: CollectionId,
        from: SlotId,
        reply: Reply<Excerpt>,
    },
}

pub struct Get {
    pub keys: Ops,
    pub snapshot: Option<Arc<ChangedKeys>>,
    pub reply: Reply<Vec<Option<Fetched>>>,
}

pub struct Scan {
    pub collection: CollectionId,
    pub from: Cursor,
    /// Only with `Cursor::Slots`.
    pub snapshot: Option<Arc<ChangedKeys>>,
    pub reply: Reply<Listing>,
}

/// Where a scan has got to, and in what order it goes.
#[derive(Clone, Copy, Debug)]
pub enum Cursor {
    /// Upwards by tag. A key's tag never changes, so none is missed or seen twice.
    Tags(Tag),
    /// Upwards through the file.
    Slots(SlotId),
}

#[derive(Default)]
pub struct Listing {
    pub entries: Vec<(KeyBytes, Fetched)>,
    pub next: Option<Cursor>,
}

/// Checks a stretch of a slot file as the disk has it.
pub struct Scrub {
    pub collection: CollectionId,
    pub from: SlotId,
    pub reply: Reply<Scrubbed>,
}

#[derive(Default)]
pub struct Scrubbed {
    pub damage: Vec<Damage>,
    pub bytes: usize,
    pub next: Option<SlotId>,
}

/// Writes a large value to free space in the blob file, and syncs it.
pub struct Upload {
    pub collection: CollectionId,
    pub contents: Buffer,
    pub bytes: u32,
    pub crc: u32,
    pub deadline: Time,
    pub reply: Reply<Lease>,
}

/// What a shard needs to take on a collection.
pub struct Attachment {
    pub id: CollectionId,
    pub schema: Arc<Schema>,
    pub shared: Arc<SharedTable>,
    pub files: TableFiles,
}

impl Request {
    /// What it counts for against its lane's allowance, until the shard has finished with it.
    #[inline]
    pub fn cost(&self) -> usize {
        match self {
            Self::Task(task) => task.cost(),
            Self::Read(read) => read.cost(),
            Self::Upload(upload) => upload.cost(),
            Self::Attach(_)
            | Self::Detach(_)
            | Self::Subscribe(_)
            | Self::Time(_)
            | Self::StartSweeping(..) => REQUEST_BYTES,
        }
    }

    pub fn is_write(&self) -> bool {
        match self {
            // A tick is a part of a read.
            Self::Task(Task::Write(write)) => !write.ops.starts_with(Verb::Tick),
            other => matches!(other, Self::Upload(_)),
        }
    }
}

impl Upload {
    pub fn cost(&self) -> usize {
        Self::cost_of(self.contents.len())
    }

    pub fn cost_of(padded_bytes: usize) -> usize {
        REQUEST_BYTES + padded_bytes
    }
}

impl Read {
    /// Includes what the answer may take, so that reads in flight hold bounded memory.
    pub fn cost(&self) -> usize {
        REQUEST_BYTES
            + match self {
                Self::Get(get) => get.keys.size_bytes(),
                Self::Count { .. } | Self::IsUpdating(..) => 0,
                Self::Download { blob, .. } => blob.padded_bytes() as usize,
                Self::Scan(_) | Self::Scrub(_) | Self::Excerpt { .. } => 256 << 10,
            }
    }
}

impl WriteRequest {
    #[inline]
    pub fn new(
        ops: Ops,
        mode: WriteMode,
        retained: Option<Box<Retained>>,
        reply: Reply<Outcome>,
    ) -> Self {
        Self { ops, mode, retained, reply: Recipient::Caller(reply) }
    }

    /// A `pause` is needed if any transaction of the bundle may have several keys.
    pub fn of_bundle(part: Box<BundlePart>, mode: WriteMode, pause: Option<Pause>) -> Self {
        let retained = pause.is_some().then(|| Box::new(Retained { pause, ..Retained::default() }));
        Self { ops: Ops::default(), mode, retained, reply: Recipient::Bundle(part) }
    }

    /// How many ops it is sent with.
    #[inline]
    pub fn op_count(&self) -> usize {
        self.reply.part().map_or(self.ops.count(), |part| part.first_ops)
    }

    #[inline]
    fn op_bytes(&self) -> usize {
        self.reply.part().map_or(self.ops.size_bytes(), |part| part.first_bytes)
    }

    fn is_atomic_across_keys(&self) -> bool {
        let mut keys = self.ops.iter().map(|op| (op.collection, op.key));
        match self.mode {
            WriteMode::CrossShard(_) => true,
            WriteMode::Atomic => keys.next().is_some_and(|first| keys.any(|key| key != first)),
            WriteMode::Each | WriteMode::InOrder | WriteMode::Swap => false,
        }
    }
}

impl Task {
    #[inline]
    pub fn cost(&self) -> usize {
        REQUEST_BYTES + if let Self::Write(write) = self { write.op_bytes() } else { 0 }
    }

    /// If this takes several keys in one step, stops writes from being acknowledged until it has.
    /// Readers could see one of those first, though it comes later in the shard's order.
    pub fn pause(&mut self, write_buffer: &Arc<WriteBuffer>) {
        match self {
            Self::Observe(observe) => observe.pause = Some(write_buffer.pause()),
            Self::Write(write) if write.is_atomic_across_keys() => {
                write.retained.get_or_insert_default().pause = Some(write_buffer.pause());
            }
            _ => {}
        }
    }

    pub fn refuse(self, error: Error) {
        match self {
            Self::Unhook(..) => unreachable!("it has no reply, and so is never refused"),
            Self::Write(write) => write.reply.send(Err(error)),
            Self::Observe(observe) => observe.reply.send(Err(error)),
            Self::CatchUp(reply)
            | Self::Flush(reply)
            | Self::Checkpoint(reply)
            | Self::Compact(reply) => {
                reply.send(Err(error));
            }
        }
    }
}
