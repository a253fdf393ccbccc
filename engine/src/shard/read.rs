//! Serves the reads that callers could not do for themselves. Reads never wait for writes, and one
//! that waits for the disk holds up no other.

use std::collections::VecDeque;
use std::sync::Arc;

use super::load::Waiter;
use super::{Shard, Stop};
use crate::error::Result;
use crate::format::geometry::Pages;
use crate::format::slot::Shape;
use crate::ids::{CollectionId, SlotId};
use crate::link::backlog::Excerpt;
use crate::link::changed::ChangedKeys;
use crate::link::ops::{Op, OpCursor};
use crate::link::port::Lane;
use crate::link::reply::Reply;
use crate::link::request::{Cursor, Fetched, Get, Listing, Read, Scan};
use crate::memory::index::Tag;
use crate::memory::ordered::KeyBytes;

const LISTING_ENTRIES_MAX: usize = 1024;
const LISTING_BYTES_MAX: usize = 128 << 10;
pub const READAHEAD_PAGES: usize = 64;

pub struct ReadJob {
    cost: usize,
    work: Work,
}

enum Work {
    Get { get: Get, cursor: OpCursor, ahead: OpCursor, found: Vec<Option<Fetched>> },
    Scan { scan: Scan, listed: Listed },
    Excerpt { collection: CollectionId, from: SlotId, taken: Excerpt, reply: Reply<Excerpt> },
}

#[derive(Default)]
struct Listed {
    entries: Vec<(KeyBytes, Fetched)>,
    bytes: usize,
}

impl Listed {
    fn push(&mut self, (key, value): (KeyBytes, Fetched)) {
        self.bytes += key.len() + value.as_stored().bytes().len();
        self.entries.push((key, value));
    }

    fn is_full(&self) -> bool {
        self.entries.len() >= LISTING_ENTRIES_MAX || self.bytes >= LISTING_BYTES_MAX
    }
}

#[derive(Default)]
pub struct Reads {
    ready: VecDeque<ReadJob>,
    /// Jobs that need the disk while it has all the reads that it should.
    starved: VecDeque<ReadJob>,
}

impl Shard {
    pub(super) fn receive_read(&mut self, read: Read) {
        let cost = read.cost();
        let work = match read {
            Read::Get(get) => {
                self.port.counters.reads.add(get.keys.count());
                let found = Vec::with_capacity(get.keys.count());
                Work::Get { get, cursor: OpCursor::default(), ahead: OpCursor::default(), found }
            }
            Read::Scan(scan) => Work::Scan { scan, listed: Listed::default() },
            Read::Excerpt { collection, from, reply } => {
                Work::Excerpt { collection, from, taken: Excerpt::default(), reply }
            }
            Read::Download { collection, blob, reply } => {
                return self.download(collection, blob, reply, cost);
            }
            Read::Scrub(scrub) => return self.scrubber.queue.push_back((scrub, cost)),
            Read::Reclaim { collection, reply } => {
                reply.send(self.reclaim_blobs(collection));
                return self.port.release(Lane::Read, cost);
            }
        };
        self.reads.ready.push_back(ReadJob { cost, work });
    }

    pub(super) fn resume_read(&mut self, job: ReadJob, loaded: &Result<()>) {
        match loaded {
            Ok(()) => self.reads.ready.push_back(job),
            Err(error) => {
                self.port.release(Lane::Read, job.cost);
                job.work.answer(Err(error.clone()));
            }
        }
    }

    /// Call this only after `publish`: a reader may be here because it saw part of a batch.
    pub(super) fn serve_reads(&mut self) {
        let mut finished_bytes = 0;
        loop {
            let unstarved = |shard: &mut Self| {
                if shard.load_room() > 0 { shard.reads.starved.pop_front() } else { None }
            };
            let Some(mut job) = unstarved(self).or_else(|| self.reads.ready.pop_front()) else {
                break;
            };
            self.active = true;
            let result = match self.attempt_read(&mut job.work) {
                Ok(next) => Ok(next),
                Err(Stop::Refuse(error)) => Err(error),
                Err(Stop::Load(load)) => {
                    self.loads.park(load, Waiter::Read(job));
                    continue;
                }
                Err(Stop::Wait) => {
                    self.reads.starved.push_back(job);
                    continue;
                }
            };
            finished_bytes += job.cost;
            job.work.answer(result);
        }
        self.port.release(Lane::Read, finished_bytes);
    }

    /// Returns where a scan is to go on from.
    fn attempt_read(&mut self, work: &mut Work) -> Result<Option<Cursor>, Stop> {
        match work {
            Work::Get { get, cursor, ahead, found } => {
                while let Some((op, next)) = get.keys.at(*cursor) {
                    if get.keys.count() > 1 {
                        self.look_ahead(&get.keys, *cursor, ahead);
                    }
                    found.push(self.get(&op, get.snapshot.as_ref())?);
                    *cursor = next;
                }
                Ok(None)
            }
            Work::Scan { scan, listed } => {
                if !self.tables.contains_key(&scan.collection) {
                    return Err(Stop::dropped());
                }
                while !listed.is_full() {
                    let has_more = match &mut scan.from {
                        Cursor::Tags(from) => self.list_segment(scan.collection, from, listed)?,
                        Cursor::Slots(from) => {
                            self.list_slot(scan.collection, scan.snapshot.as_ref(), from, listed)?
                        }
                        Cursor::Misplaced(below) => {
                            self.list_misplaced(scan.collection, below, listed)?
                        }
                    };
                    if !has_more {
                        return Ok(None);
                    }
                }
                Ok(Some(scan.from))
            }
            Work::Excerpt { collection, from, taken, .. } => {
                *taken = self.excerpt(*collection, *from)?;
                Ok(None)
            }
        }
    }

    fn get(
        &mut self,
        op: &Op<'_>,
        snapshot: Option<&Arc<ChangedKeys>>,
    ) -> Result<Option<Fetched>, Stop> {
        let table = self.tables.get_mut(&op.collection).ok_or_else(Stop::dropped)?;
        let mut view = None;
        if let Some(changed) = snapshot {
            view = self.views.table(changed, op.collection).map_err(Stop::Refuse)?;
            match view.map(|view| view.saved_value(op.key, op.hash)) {
                None => return Ok(None),
                Some(Some(saved)) => return Ok(Some(saved.clone())),
                Some(None) => {}
            }
        } else if let Some(queued) =
            self.port.write_buffer.as_ref().and_then(|write_buffer| write_buffer.find(op))
        {
            return Ok(queued.value().map(|value| table.fetch(value)));
        }
        match table.find(op.key, op.hash, &mut self.scratch) {
            Ok(Some((slot, _))) if view.is_none_or(|view| view.is_unchanged(slot)) => {
                let value = table.read(slot, &mut self.scratch).value;
                Ok(Some(table.fetch(value)))
            }
            Ok(_) => Ok(None),
            Err(span) => Err(self.load(op.collection, span.pages())),
        }
    }

    /// Lists from `from` towards the end of its index segment. Like the two below, it moves its
    /// cursor past what it lists, and says whether there may be more.
    fn list_segment(
        &mut self,
        id: CollectionId,
        from: &mut Tag,
        listed: &mut Listed,
    ) -> Result<bool, Stop> {
        let table = &self.tables[&id];
        let (entries, next) = table.index.list(&table.shared.pages.arena, *from);
        for &(_, slot) in &entries {
            table.shared.pages.prefetch(table.span(slot));
        }
        let mut rest = &entries[..];
        // Keys that share a tag go together, because the cursor cannot come between them.
        for copies in entries.chunk_by(|a, b| a.0 == b.0) {
            *from = copies[0].0;
            if listed.is_full() {
                return Ok(true);
            }
            if let Err(stop) = copies.iter().try_for_each(|&(_, slot)| self.require(id, slot, 0)) {
                rest.iter()
                    .take(READAHEAD_PAGES)
                    .for_each(|&(_, slot)| drop(self.require(id, slot, 0)));
                return Err(stop);
            }
            copies.iter().for_each(|&(_, slot)| listed.push(self.entry(id, slot)));
            rest = &rest[copies.len()..];
        }
        *from = next.unwrap_or(*from);
        Ok(next.is_some())
    }

    fn list_slot(
        &mut self,
        id: CollectionId,
        snapshot: Option<&Arc<ChangedKeys>>,
        from: &mut SlotId,
        listed: &mut Listed,
    ) -> Result<bool, Stop> {
        let mut live =
            self.tables[&id].occupied.first_from(from.index()).map(|at| SlotId(at as u32));
        if let Some(changed) = snapshot {
            let Some(view) = self.views.table(changed, id).map_err(Stop::Refuse)? else {
                return Ok(false);
            };
            live = live.filter(|&slot| slot < view.end);
            if let Some((&slot, saved)) = view.saved.range(*from..).next()
                && live.is_none_or(|live| slot <= live)
            {
                saved.iter().for_each(|entry| listed.push(entry.clone()));
                *from = SlotId(slot.0 + 1);
                return Ok(true);
            }
        }
        let Some(slot) = live else { return Ok(false) };
        self.require(id, slot, READAHEAD_PAGES)?;
        listed.push(self.entry(id, slot));
        *from = SlotId(slot.0 + 1);
        Ok(true)
    }

    fn list_misplaced(
        &mut self,
        id: CollectionId,
        below: &mut SlotId,
        listed: &mut Listed,
    ) -> Result<bool, Stop> {
        let table = &self.tables[&id];
        let Some(slot) = table.occupied.last_before(below.index()) else { return Ok(false) };
        let slot = SlotId(slot as u32);
        if table.allocator.lowest_free(table.span(slot).words).is_some_and(|free| free < slot) {
            self.require(id, slot, 0)?;
            listed.push(self.entry(id, slot));
            *below = slot;
        } else if table.shape == Shape::Variable {
            // Nothing in this slab can move, but slabs of other sizes may lie below.
            *below = SlotId(slot.0 - slot.0 % crate::format::geometry::SLAB_SLOTS as u32);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Succeeds if the slot is in memory. If not, loads it, and up to `readahead` pages behind it.
    pub(super) fn require(
        &mut self,
        id: CollectionId,
        slot: SlotId,
        readahead: usize,
    ) -> Result<(), Stop> {
        let table = &self.tables[&id];
        let Err(span) = table.cached(slot) else { return Ok(()) };
        let Pages { start, end } = span.pages();
        let further = (start + readahead.min(self.load_room()) as u32).min(table.extent());
        Err(self.load(id, Pages { start, end: end.max(further) }))
    }

    fn entry(&mut self, id: CollectionId, slot: SlotId) -> (KeyBytes, Fetched) {
        let table = self.tables.get_mut(&id).expect("the scan checked");
        let record = table.read(slot, &mut self.scratch);
        (KeyBytes::from_slice(record.key), table.fetch(record.value))
    }
}

impl Work {
    fn answer(self, result: Result<Option<Cursor>>) {
        match self {
            Self::Get { get, found, .. } => get.reply.send(result.map(|_| found)),
            Self::Excerpt { taken, reply, .. } => reply.send(result.map(|_| taken)),
            Self::Scan { scan, listed } => {
                scan.reply.send(result.map(|next| Listing { entries: listed.entries, next }));
            }
        }
    }
}
