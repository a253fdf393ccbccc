//! The components of one shard on a simulated disk, for tests that drive them by hand. There is no
//! engine, thread or recovery, and nothing happens unless the test makes it.

use std::sync::Arc;
use std::time::Instant;

use pinslot_ring::simulation::SimDisk;
use pinslot_ring::{Directory, RingOptions};

use super::checkpoint::Checkpointer;
use super::context::Context;
use super::io::{Done, Io, Purpose};
use super::journal::Journal;
use super::limits::Limits;
use super::pipeline::Pipeline;
use super::publish::{Publisher, Targets};
use super::snapshots::Snapshots;
use super::tables::{Table, Tables};
use super::write::{Admitted, WritePath, Writer};
use crate::config::Config;
use crate::format::checkpoint::Checkpoint;
use crate::format::manifest::Schema;
use crate::format::name::{CREATING_MARKER, FileName};
use crate::format::slot::{Shape, Stored};
use crate::host::AllowedMemory;
use crate::ids::{CollectionId, HashSeed, ShardId, Side, StoreId};
use crate::link::dispatcher::Dispatcher;
use crate::link::ops::{Op, Ops, Verb};
use crate::link::port::Port;
use crate::link::reply::{self, Receipt};
use crate::link::request::{Attachment, Outcome, Request, Task, WriteMode, WriteRequest};
use crate::memory::arena::Arena;
use crate::memory::shared_table::SharedTable;
use crate::store::{Store, TwoCopies};

/// The one collection, which is a variable-length map.
pub const TABLE: CollectionId = CollectionId(1);
const SHARD: ShardId = ShardId(0);

pub struct Components {
    pub disk: SimDisk,
    pub cx: Context,
    pub tables: Tables,
    pub pipeline: Pipeline,
    pub journal: Journal,
    pub publisher: Publisher,
    pub writer: Writer,
    pub snapshots: Snapshots,
    pub checkpointer: Checkpointer,
    inbox: crate::link::port::Inbox,
}

pub fn op<'a>(verb: Verb, key: &'a [u8], value: &'a [u8]) -> Op<'a> {
    Op { verb, collection: TABLE, hash: HashSeed(0).hash(key), key, value: Stored::Inline(value) }
}

/// One op for each of `keys`, with a value of `value_bytes`.
pub fn ops(verb: Verb, keys: impl IntoIterator<Item = u32>, value_bytes: usize) -> Ops {
    let (mut ops, value) = (Ops::default(), vec![7; value_bytes]);
    keys.into_iter().for_each(|key| ops.push(op(verb, &key.to_be_bytes(), &value)));
    ops
}

impl Components {
    pub fn new(config: Config) -> Self {
        let disk = SimDisk::new(0);
        let store = Store::create(Arc::new(disk.clone()), StoreId(1), 1, CREATING_MARKER).unwrap();
        let limits = Limits::new(&config, 1, AllowedMemory::exactly(64 << 20), Arc::default());
        let (port, inbox) = Port::new(SHARD, limits.allowance_bytes, None, Arc::default());
        let Dispatcher { ports, coordinator, .. } = Dispatcher::new(vec![port], false);
        let (port, arena) = (&ports[0], Arc::new(Arena::reserve(limits.arena_frames()).unwrap()));
        port.openings.set(Default::default()).unwrap();
        let io = Io::new(disk.ring(&RingOptions::default()).unwrap(), Arc::clone(port));
        let mut cx = Context::new(limits, Arc::clone(port), coordinator, io, Instant::now());

        let mut tables = Tables::new(&cx, store.id, Arc::clone(&arena));
        let (schema, shape) = (Schema::of_bytes(String::new()), Shape::Variable);
        let (schema, shared) = (Arc::new(schema), Arc::new(SharedTable::new(arena)));
        let files = store.create_table(SHARD, TABLE, shape).unwrap();
        tables.attach(&mut cx, Attachment { id: TABLE, schema, shared, files });

        let Checkpoint { salt, start, changes, last_batch, horizon, .. } = Checkpoint::initial();
        let journals = Side::BOTH.map(|side| store.open_file(FileName::Journal(SHARD, side)));
        let journals = journals.map(|file| cx.io.attach(file.unwrap()));
        let copies = TwoCopies::new(store.id, |side| FileName::Checkpoint(SHARD, side));
        let files = copies.files(&disk).unwrap().map(|file| cx.io.attach(file));
        Self {
            publisher: Publisher::new(&cx, last_batch),
            disk,
            cx,
            tables,
            pipeline: Pipeline::new(start, changes, horizon),
            journal: Journal::new(journals, salt, u64::MAX / 4),
            writer: Writer::default(),
            snapshots: Snapshots::default(),
            checkpointer: Checkpointer::new(copies, Some(files), salt),
            inbox,
        }
    }

    pub fn table(&self) -> &Table {
        self.tables.get(TABLE).unwrap()
    }

    /// Puts a write in the writer's queue.
    pub fn push(&mut self, ops: Ops, mode: WriteMode) -> Receipt<Outcome> {
        let (reply, receipt) = reply::pair();
        let write = Task::Write(WriteRequest::new(ops, mode, None, reply));
        self.cx.port.send(Request::Task(write)).unwrap();
        let Ok((_, Request::Task(task))) = self.inbox.try_recv() else { unreachable!() };
        self.writer.push(task);
        receipt
    }

    /// Stages all that can be.
    pub fn admit(&mut self) {
        let Self { cx, tables, pipeline, journal, publisher, writer, .. } = self;
        let mut path = WritePath { cx, tables, pipeline, journal, publisher };
        while !matches!(writer.admit_next(&mut path), Admitted::Nothing) {}
    }

    pub fn publish(&mut self) {
        let Self { cx, pipeline, tables, snapshots, checkpointer, publisher, .. } = self;
        publisher.publish(&mut Targets { cx, pipeline, tables, snapshots, checkpointer });
    }

    /// Waits for all the I/O that is in flight, and hands each completion to its component.
    pub fn complete_io(&mut self) {
        while !self.cx.io.is_idle() {
            self.cx.io.wait(None);
            while let Some((purpose, done)) = self.cx.io.next_done() {
                self.handle(purpose, done);
            }
        }
    }

    fn handle(&mut self, purpose: Purpose, done: Done) {
        let Self { cx, tables, pipeline, journal, .. } = self;
        match purpose {
            Purpose::Commit => assert!(journal.handle_commit(cx, pipeline, false, done).is_none()),
            Purpose::GrowJournal(side) => journal.handle_growth(cx, side, done),
            Purpose::Load(load) => self.writer.handle_load(load, &tables.handle_load(load, done)),
            Purpose::Checkpoint(op) => self.checkpointer.handle(cx, tables, op, done),
            other => panic!("no test starts a {other:?}"),
        }
    }

    /// Takes a write all the way to its answer.
    pub fn write(&mut self, ops: Ops, mode: WriteMode) -> crate::Result<Outcome> {
        let mut receipt = self.push(ops, mode);
        for _ in 0..10_000 {
            self.admit();
            self.journal.grow(&mut self.cx, self.pipeline.tail());
            self.journal.commit(&mut self.cx, &mut self.pipeline);
            self.complete_io();
            self.publish();
            if let Some(answer) = receipt.try_answer() {
                return answer;
            }
        }
        panic!("the write is never answered");
    }

    /// Marks and captures the checkpoint that has been asked for.
    pub fn begin_checkpoint(&mut self) {
        self.checkpointer.mark(&mut self.pipeline, &mut self.tables);
        let changes = self.pipeline.published();
        self.checkpointer.capture(&self.cx, &mut self.tables, changes, Default::default());
    }

    pub fn finish_checkpoint(&mut self) {
        for _ in 0..10_000 {
            let Self { cx, pipeline, journal, tables, checkpointer, .. } = self;
            checkpointer.write_back(cx, (pipeline, journal), tables, true);
            checkpointer.advance(cx, (pipeline, journal), tables);
            self.complete_io();
        }
        assert!(self.checkpointer.is_idle());
    }
}
