//! Brings pages in from the slot files, many at a time, and wakes whatever was waiting for them.
//!
//! A page that is not in memory cannot change, so what a load reads is still current when it ends.

use std::collections::BTreeMap;

use slab::Slab;

use super::inspect::Chunk;
use super::io::{Done, Purpose};
use super::read::ReadJob;
use super::write::WriteJob;
use super::{Shard, Stop};
use crate::error::Result;
use crate::format::as_words;
use crate::format::geometry::{Pages, Span};
use crate::format::slot::Shape;
use crate::ids::{CollectionId, PageNo};
use crate::memory::pages::CachedSlot;

const PAGES_IN_FLIGHT_MAX: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoadId(usize);

/// A job that stands aside until a load ends.
pub enum Waiter {
    Write(WriteJob),
    Read(ReadJob),
}

struct Load {
    collection: CollectionId,
    pages: Pages,
    waiters: Vec<Waiter>,
}

#[derive(Default)]
pub struct Loads {
    in_flight: Slab<Load>,
    by_page: BTreeMap<(CollectionId, PageNo), LoadId>,
}

impl Loads {
    pub fn park(&mut self, load: LoadId, waiter: Waiter) {
        self.in_flight[load.0].waiters.push(waiter);
    }

    /// Makes the loads of these pages come to nothing.
    pub fn cancel_from(&mut self, collection: CollectionId, first: PageNo) {
        self.by_page.retain(|&(other, page), _| other != collection || page < first);
    }
}

impl Shard {
    /// How many more pages may be asked for. All that are in flight must fit on probation
    /// together, or they could evict one another before they were used.
    pub(super) fn load_room(&self) -> usize {
        let limit = (self.cache.capacity() / 8).min(PAGES_IN_FLIGHT_MAX);
        limit.saturating_sub(self.loads.by_page.len())
    }

    /// Starts to load those of `pages` that are missing, and says what to wait for.
    pub(super) fn load(&mut self, collection: CollectionId, pages: Pages) -> Stop {
        let table = &self.tables[&collection];
        let (mut awaited, has_room) = (None, self.load_room() > 0);
        let mut missing = pages.iter().filter(|&page| !table.shared.pages.holds(page)).peekable();
        while let Some(page) = missing.next() {
            let loading = |page| self.loads.by_page.get(&(collection, page)).copied();
            if let Some(load) = loading(page) {
                awaited.get_or_insert(load);
            } else if has_room {
                let mut run = Pages::one(page);
                while missing
                    .next_if(|&next| next.0 == run.end && loading(next).is_none())
                    .is_some()
                {
                    run.end += 1;
                }
                let load = Load { collection, pages: run, waiters: Vec::new() };
                let load = LoadId(self.loads.in_flight.insert(load));
                self.loads.by_page.extend(run.iter().map(|page| ((collection, page), load)));
                self.io.read(&table.slots, run.file_offset(), run.bytes(), Purpose::Load(load));
                awaited.get_or_insert(load);
            }
        }
        awaited.map_or(Stop::Wait, Stop::Load)
    }

    /// Gets a free slot's pages into memory, without reading those whose contents do not matter.
    /// A fixed slot's do, since its version goes on from its tombstone's.
    pub(super) fn load_for_insert(
        &mut self,
        collection: CollectionId,
        span: Span,
    ) -> Result<CachedSlot, Stop> {
        self.cache.make_room(&self.tables, span.pages().count());
        let table = self.tables.get_mut(&collection).expect("the caller has just used it");
        for page in span.pages().iter() {
            let is_blank = page.0 >= table.extent()
                || (table.shape == Shape::Variable
                    && table.occupied_in(Pages::one(page)).next().is_none());
            if is_blank && !table.shared.pages.holds(page) {
                self.loads.by_page.remove(&(collection, page));
                table.digests.resize(table.digests.len().max(page.index() + 1), 0);
                table.dirty.insert(page.index());
                self.cache.install(table, page, None);
            }
        }
        table.shared.pages.cached(span).ok_or_else(|| self.load(collection, span.pages()))
    }

    pub(super) fn handle_load(&mut self, id: LoadId, done: Done) {
        let Load { collection, pages, waiters } = self.loads.in_flight.remove(id.0);
        let mut wanted = true;
        for page in pages.iter() {
            if self.loads.by_page.get(&(collection, page)) == Some(&id) {
                self.loads.by_page.remove(&(collection, page));
            } else {
                // It was discarded or blanked meanwhile. The waiters will ask again.
                wanted = false;
            }
        }
        let result = if wanted { self.install(collection, pages, done) } else { Ok(()) };
        if let Err(error) = &result {
            tracing::warn!(shard = self.port.id.0, %error, "cannot load a page");
        }
        self.line.handle_load(id, &result);
        for waiter in waiters {
            match waiter {
                Waiter::Write(job) => self.line.resume(job, &result),
                Waiter::Read(job) => self.resume_read(job, &result),
            }
        }
    }

    fn install(&mut self, collection: CollectionId, pages: Pages, done: Done) -> Result<()> {
        let buffer = done.into_buffer()?;
        let chunk = Chunk { pages, words: as_words(&buffer) };
        self.cache.make_room(&self.tables, pages.count());
        let table = &self.tables[&collection];
        if let Some(&flaw) = table.inspect(chunk, pages, |_, _| ()).first() {
            return Err(table.damage(flaw).into());
        }
        pages.iter().for_each(|page| self.cache.install(table, page, Some(chunk.page(page))));
        Ok(())
    }
}
