//! Takes requests and queued writes off the port, and passes each to the part that deals with it.

use super::Shard;
use super::table::Table;
use crate::ids::{CollectionId, PageNo};
use crate::link::request::{Attachment, Request};
use crate::link::write_buffer::Ticket;

/// The requests taken in one step, so that a flood of them cannot hold up completions.
const RECEIVE_MAX: usize = 1024;

impl Shard {
    pub(super) fn receive(&mut self) {
        // This is read first, so that any request that was sent before those writes is seen.
        let queued_end = self.port.queued_end();
        for _ in 0..RECEIVE_MAX {
            let Ok((after, request)) = self.inbox.try_recv() else {
                return self.receive_queued(queued_end);
            };
            self.active = true;
            if matches!(request, Request::Attach(_) | Request::Detach(_) | Request::Subscribe(_)) {
                self.line.finished_bytes += request.cost();
            }
            match request {
                Request::Task(task) => {
                    self.receive_queued(after);
                    self.line.push(task);
                    self.space.retry();
                }
                Request::Read(read) => self.receive_read(read),
                Request::Upload(upload) => self.upload(upload),
                Request::Attach(attachment) => self.attach(*attachment),
                Request::Detach(collection) => self.detach(collection),
                Request::Subscribe(backlog) => {
                    self.taps.add(backlog, self.pipeline.settled, &self.port.counters.memory)
                }
            }
        }
    }

    fn receive_queued(&mut self, end: Ticket) {
        if self.line.push_queued(end) {
            self.space.retry();
            self.active = true;
        }
    }

    pub(super) fn attach(&mut self, attachment: Attachment) {
        let table = Table::new(
            self.store,
            self.port.id,
            attachment,
            &mut self.io,
            &self.port.counters.memory,
        );
        self.cache.accommodate(table.shape);
        self.tables.insert(table.id, Box::new(table));
    }

    fn detach(&mut self, collection: CollectionId) {
        let Some(mut table) = self.tables.remove(&collection) else { return };
        self.cache.discard_from(&mut table, PageNo(0));
        self.loads.cancel_from(collection, PageNo(0));
        table.shared.root.clear();
        self.views.forget(collection);
        table.index.release(&mut self.cache.frames);
        self.io.detach(&table.slots);
        if let Some(blobs) = table.blobs.take() {
            self.io.detach(&blobs.file);
            blobs.refuse_uploads();
        }
        self.report_memory();
    }
}
