//! Gives reads their turns, and keeps those that are waiting for the disk.

use std::collections::{BTreeMap, VecDeque};

use super::lookup::{Listed, ReadPath};
use crate::error::Result;
use crate::ids::{CollectionId, SlotId, Time};
use crate::link::backlog::Excerpt;
use crate::link::ops::OpCursor;
use crate::link::port::Lane;
use crate::link::reply::Reply;
use crate::link::request::{Cursor, Fetched, Get, Listing, Scan};
use crate::shard::context::Context;
use crate::shard::io::LoadId;
use crate::shard::stop::Stop;
use crate::shard::tables::next_burst;

struct ReadJob {
    /// What it was charged to the read lane.
    cost: usize,
    work: Work,
}

/// A request, with what has been found for it so far.
enum Work {
    Get { get: Get, cursor: OpCursor, ahead: OpCursor, found: Vec<Option<Fetched>> },
    Scan { scan: Scan, listed: Listed, next: Option<Cursor> },
    Excerpt { collection: CollectionId, from: SlotId, taken: Excerpt, reply: Reply<Excerpt> },
    Count { collection: CollectionId, time: Time, count: u64, reply: Reply<u64> },
}

#[derive(Default)]
pub struct Reader {
    ready: VecDeque<ReadJob>,
    parked: BTreeMap<LoadId, Vec<ReadJob>>,
    /// Jobs that need the disk while it has all the reads that it should.
    starved: VecDeque<ReadJob>,
}

impl Reader {
    pub fn get(&mut self, cx: &Context, get: Get, cost: usize) {
        cx.port.counters.reads.add(get.keys.count());
        let (found, (cursor, ahead)) = (Vec::with_capacity(get.keys.count()), Default::default());
        self.ready.push_back(ReadJob { cost, work: Work::Get { get, cursor, ahead, found } });
    }

    pub fn scan(&mut self, scan: Scan, cost: usize) {
        let work = Work::Scan { scan, listed: Listed::default(), next: None };
        self.ready.push_back(ReadJob { cost, work });
    }

    pub fn excerpt(
        &mut self,
        collection: CollectionId,
        from: SlotId,
        reply: Reply<Excerpt>,
        cost: usize,
    ) {
        let work = Work::Excerpt { collection, from, taken: Excerpt::default(), reply };
        self.ready.push_back(ReadJob { cost, work });
    }

    pub fn count(&mut self, collection: CollectionId, time: Time, reply: Reply<u64>, cost: usize) {
        self.ready
            .push_back(ReadJob { cost, work: Work::Count { collection, time, count: 0, reply } });
    }

    pub fn handle_load(&mut self, cx: &Context, load: LoadId, result: &Result<()>) {
        for job in self.parked.remove(&load).unwrap_or_default() {
            if result.is_ok() {
                self.ready.push_back(job);
            } else {
                cx.port.release(Lane::Read, job.cost);
                job.work.answer(result.clone());
            }
        }
    }

    /// Call this only after publishing: a caller may be asking because it saw part of a batch.
    pub fn serve(&mut self, path: &mut ReadPath<'_>) {
        let mut finished_bytes = 0;
        while let Some(mut job) = self
            .starved
            .pop_front_if(|_| path.tables.load_room() > 0)
            .or_else(|| self.ready.pop_front())
        {
            path.cx.progress();
            let result = match job.work.attempt(path) {
                Ok(()) => Ok(()),
                Err(Stop::Refuse(error)) => Err(error),
                Err(Stop::Load(load)) => {
                    self.parked.entry(load).or_default().push(job);
                    continue;
                }
                Err(Stop::Wait) => {
                    self.starved.push_back(job);
                    continue;
                }
            };
            finished_bytes += job.cost;
            job.work.answer(result);
        }
        path.cx.port.release(Lane::Read, finished_bytes);
    }

    /// Frees what it keeps only for later reads.
    pub fn release_spares(&mut self) {
        self.ready.shrink_to_fit();
        self.starved.shrink_to_fit();
    }
}

impl Work {
    fn attempt(&mut self, path: &mut ReadPath<'_>) -> Result<(), Stop> {
        match self {
            Self::Get { get, cursor, ahead, found } => {
                while let Some((op, next)) = get.keys.at(*cursor) {
                    while get.keys.count() > 1
                        && let Some(burst) = next_burst(path.tables, &get.keys, *cursor, ahead)
                    {
                        path.tables.prefetch(path.cx, &burst);
                    }
                    found.push(path.get(&op, get.snapshot.as_ref())?);
                    *cursor = next;
                }
            }
            Self::Scan { scan, listed, next } => *next = path.scan(scan, listed)?,
            Self::Count { collection, time, count, .. } => {
                *count = path.count(*collection, *time)?
            }
            Self::Excerpt { collection, from, taken, .. } => {
                *taken = path.excerpt(*collection, *from)?;
            }
        }
        Ok(())
    }

    fn answer(self, result: Result<()>) {
        match self {
            Self::Get { get, found, .. } => get.reply.send(result.map(|()| found)),
            Self::Scan { scan, listed, next } => {
                scan.reply.send(result.map(|()| Listing { entries: listed.entries, next }));
            }
            Self::Excerpt { taken, reply, .. } => reply.send(result.map(|()| taken)),
            Self::Count { count, reply, .. } => reply.send(result.map(|()| count)),
        }
    }
}
