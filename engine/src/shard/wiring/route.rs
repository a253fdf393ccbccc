//! Hands each request, and each completed I/O, to the component that it is for.

use super::Shard;
use crate::link::port::Lane;
use crate::link::request::{Read, Request, Task};
use crate::link::write_buffer::Ticket;
use crate::shard::compaction::Occasion;
use crate::shard::io::{Done, LoadId, Purpose};
use crate::shard::journal::Withdrawal;

/// The requests taken in one step, so that a flood of them cannot hold up completions.
const RECEIVE_MAX: usize = 1024;

impl Shard {
    /// Takes requests and buffered writes off the port, in the order in which they were sent.
    pub(super) fn receive(&mut self) {
        // This is read first, so that any request that was sent before those writes is seen.
        let buffered_end = self.cx.port.buffered_end();
        for _ in 0..RECEIVE_MAX {
            let Ok((after, request)) = self.inbox.try_recv() else {
                return self.receive_buffered(buffered_end);
            };
            self.cx.progress();
            let cost = request.cost();
            match request {
                Request::Task(task) => {
                    self.receive_buffered(after);
                    if matches!(task, Task::Write(_)) {
                        self.note_write(cost);
                    }
                    self.writer.push(task);
                    self.cx.retry_disk();
                }
                Request::Read(read) => self.receive_read(read, cost),
                Request::Upload(upload) => {
                    self.blob_io.upload(&mut self.cx, &mut self.tables, upload)
                }
                Request::Attach(attachment) => {
                    self.tables.attach(&mut self.cx, *attachment);
                    self.cx.finish_request(cost);
                }
                Request::Detach(collection) => {
                    self.tables.detach(&mut self.cx, collection);
                    self.blob_io.detach(collection);
                    self.snapshots.detach(collection);
                    self.sweeper.detach(collection);
                    self.compactor.note_change(0);
                    self.cx.finish_request(cost);
                }
                Request::Time(timer) => {
                    // Only one transaction has priority, so the timer that this replaces is spent.
                    if timer.0.is_in_force() {
                        let end = self.cx.now() + timer.0.term;
                        self.term = Some((timer, end));
                    }
                    self.cx.finish_request(cost);
                }
                Request::StartSweeping(collection, delay) => {
                    self.sweeper.start(collection, self.cx.now() + delay);
                    self.cx.finish_request(cost);
                }
                Request::Subscribe(backlog) => {
                    if let Some(backlog) = backlog.upgrade() {
                        self.compactor.note_subscriber(&backlog);
                    }
                    self.publisher.subscribe(&self.cx, &self.pipeline, backlog);
                    self.cx.finish_request(cost);
                }
            }
        }
    }

    #[inline]
    fn receive_buffered(&mut self, end: Ticket) {
        if end > self.writer.buffered_end() {
            self.note_write(end.bytes_since(self.writer.buffered_end()));
            self.writer.push_buffered(end);
            self.cx.retry_disk();
            self.cx.progress();
        }
    }

    /// Tells the compactor of a write that is about to be queued, and lets its moves go first.
    #[inline]
    fn note_write(&mut self, bytes: usize) {
        self.sweeper.note_write(self.cx.now());
        self.compactor.note_change(bytes);
        self.queue_moves(Occasion::AheadOfWrite);
    }

    #[inline]
    pub(super) fn queue_moves(&mut self, occasion: Occasion) {
        let Self { cx, compactor, snapshots, writer, .. } = self;
        if let Some((moves, reply)) = compactor.take_moves(cx, snapshots, occasion) {
            writer.push_own(moves, reply);
            cx.progress();
        }
    }

    fn receive_read(&mut self, read: Read, cost: usize) {
        match read {
            Read::Get(get) => self.reader.get(&self.cx, get, cost),
            Read::Scan(scan) => self.reader.scan(scan, cost),
            Read::Excerpt { collection, from, reply } => {
                self.reader.excerpt(collection, from, reply, cost)
            }
            Read::Download { collection, blob, reply } => {
                self.blob_io.download(
                    &mut self.cx,
                    &mut self.tables,
                    (collection, blob),
                    (reply, cost),
                );
            }
            Read::Count { collection, time, reply } => {
                self.reader.count(collection, time, reply, cost)
            }
            Read::IsUpdating(collection, reply) => {
                self.cx.port.release(Lane::Read, cost);
                reply.send(Ok(self.pipeline.is_updating(collection)));
            }
            Read::Scrub(scrub) => self.scrubber.push(scrub, cost),
        }
    }

    pub(super) fn handle_completions(&mut self) {
        while let Some((purpose, done)) = self.cx.io.next_done() {
            self.cx.progress();
            self.doubts_space &= !(purpose.takes_space() && done.result.is_ok());
            let Self { cx, tables, .. } = self;
            match purpose {
                Purpose::Commit => self.handle_commit(done),
                Purpose::GrowJournal(side) => self.journal.handle_growth(cx, side, done),
                Purpose::Load(load) => self.handle_load(load, done),
                Purpose::Checkpoint(op) => self.checkpointer.handle(cx, tables, op, done),
                Purpose::Scrub => self.scrubber.handle(cx, tables, done),
                Purpose::Blob(op) => self.blob_io.handle(cx, op, done),
                Purpose::Unclaimed => {}
            }
        }
    }

    fn handle_commit(&mut self, done: Done) {
        let has_voted = self.writer.vote().is_some();
        let withdrawal =
            self.journal.handle_commit(&mut self.cx, &mut self.pipeline, has_voted, done);
        if let Some(Withdrawal(cause)) = withdrawal {
            let (writer, mut path) = self.write_path();
            writer.withdraw(&mut path, &cause);
            if self.publisher.withdraw(self.pipeline.staged(), &cause) {
                self.checkpointer.move_mark(&mut self.pipeline);
            }
        }
    }

    fn handle_load(&mut self, load: LoadId, done: Done) {
        let result = self.tables.handle_load(load, done);
        if let Err(error) = &result {
            tracing::warn!(shard = self.cx.port.id.0, %error, "cannot load a page");
        }
        self.writer.handle_load(load, &result);
        self.reader.handle_load(&self.cx, load, &result);
        self.sweeper.handle_load(&self.cx, load, &result);
        self.compactor.handle_load(&mut self.cx, &mut self.tables, load, &result);
    }
}
