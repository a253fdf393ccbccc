//! All of a shard's tables, and getting their pages into the cache.

use std::sync::Arc;

use super::cache::{Cache, TablesById};
use super::inspect::Chunk;
use super::loads::Loads;
use super::table::{IndexBytes, Table};
use super::table_mut::TableMut;
use crate::error::Result;
use crate::format::as_words;
use crate::format::geometry::{Pages, Span};
use crate::format::slot::{CrcSeed, SLOT_WORDS_MAX, Shape};
use crate::ids::{CollectionId, FrameId, PageNo, SlotId, StoreId};
use crate::link::request::Attachment;
use crate::memory::arena::Arena;
use crate::memory::pages::CachedSlot;
use crate::shard::context::Context;
use crate::shard::io::{Done, LoadId};
use crate::shard::stop::Stop;

/// How far to read on for whoever goes through a file in order.
pub const READAHEAD_PAGES: usize = 64;
const PAGES_IN_FLIGHT_MAX: usize = 512;

/// Moving pages and index segments to the lowest frames, so that the rest can go back to the kernel.
#[derive(Clone, Copy, Default)]
pub(super) enum Packing {
    /// It starts as soon as enough frames are free.
    #[default]
    Allowed,
    /// All frames from this one on have been dealt with.
    Below(FrameId),
    /// It has just been done. Frames may still be free, below one that was pinned.
    Done,
}

pub struct Tables {
    store: StoreId,
    pub(super) by_id: TablesById,
    pub(super) cache: Cache,
    pub(super) loads: Loads,
    scratch: Box<[u64]>,
    /// The cache is over its capacity for lack of clean pages.
    wants_write_back: bool,
    pub(super) packing: Packing,
    /// As of the last count.
    bookkeeping_bytes: usize,
    /// It has, or has had, an expiring table.
    has_expiring: bool,
}

impl Tables {
    pub fn new(cx: &Context, store: StoreId, arena: Arc<Arena>) -> Self {
        let mut cache = Cache::new(arena, cx.budget.account());
        cache.set_capacity(cx.budget.cache_pages(0));
        let scratch = vec![0; SLOT_WORDS_MAX].into();
        let (by_id, loads, wants_write_back, packing, bookkeeping_bytes, has_expiring) =
            Default::default();
        Self {
            store,
            by_id,
            cache,
            loads,
            scratch,
            wants_write_back,
            packing,
            bookkeeping_bytes,
            has_expiring,
        }
    }

    /// Takes on a collection, with no keys.
    pub fn attach(&mut self, cx: &mut Context, attachment: Attachment) {
        let crc_seed = CrcSeed::new(self.store, cx.port.id, attachment.id);
        let table = Table::new(attachment, crc_seed, &mut cx.io, cx.budget.account());
        self.cache.accommodate(table.shape);
        self.has_expiring |= table.is_expiring();
        self.by_id.insert(table.id, Box::new(table));
    }

    /// Forgets a collection, with all its pages and pins.
    pub fn detach(&mut self, cx: &mut Context, collection: CollectionId) {
        let Some(mut table) = self.by_id.remove(&collection) else { return };
        self.cache.discard(|(owner, _)| (owner == collection).then_some(&*table));
        self.loads.cancel_from(collection, PageNo(0));
        table.shared.root.clear();
        table.index.release(self.cache.frames_mut());
        table.retired.contents.iter_mut().for_each(|it| it.writer.release(self.cache.frames_mut()));
        cx.io.detach(table.file.attached());
        table.blobs.iter().for_each(|blobs| cx.io.detach(blobs.attached()));
    }

    /// `None` for a collection that has been dropped.
    #[inline(always)]
    pub fn get(&self, collection: CollectionId) -> Option<&Table> {
        self.by_id.get(&collection).map(|table| &**table)
    }

    #[inline(always)]
    pub fn get_mut(&mut self, collection: CollectionId) -> Option<TableMut<'_>> {
        let table = self.by_id.get_mut(&collection)?;
        Some(TableMut { table, cache: &mut self.cache, scratch: &mut self.scratch })
    }

    /// The table, if it is expiring. A store with no such table pays one branch for this.
    #[inline(always)]
    pub fn get_expiring(&mut self, collection: CollectionId) -> Option<TableMut<'_>> {
        if self.has_expiring {
            self.get_mut(collection).filter(|it| it.is_expiring())
        } else {
            None
        }
    }

    /// In order of id.
    pub fn iter(&self) -> impl Iterator<Item = &Table> {
        self.by_id.values().map(|table| &**table)
    }

    /// The first table whose id is `collection` or more.
    pub fn first_from(&self, collection: CollectionId) -> Option<&Table> {
        self.by_id.range(collection..).next().map(|(_, table)| &**table)
    }

    pub fn for_each_mut(&mut self, mut visit: impl FnMut(TableMut<'_>)) {
        for table in self.by_id.values_mut() {
            visit(TableMut { table, cache: &mut self.cache, scratch: &mut self.scratch });
        }
    }

    #[inline(always)]
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// How many more pages may be asked for. All that are in flight must fit on probation
    /// together, or they could evict one another before they were used.
    pub fn load_room(&self) -> usize {
        let limit = (self.cache.capacity() / 8).min(PAGES_IN_FLIGHT_MAX);
        limit.saturating_sub(self.loads.page_count())
    }

    /// Starts to load those of `pages` that are missing, and says what to wait for.
    pub fn load(&mut self, cx: &mut Context, collection: CollectionId, pages: Pages) -> Stop {
        let may_start = self.load_room() > 0;
        let load = self.loads.request(&mut cx.io, &self.by_id[&collection], pages, may_start);
        load.map_or(Stop::Wait, Stop::Load)
    }

    /// Succeeds if the slot is in memory. If not, loads it, and up to `readahead` pages behind it.
    pub fn require(
        &mut self,
        cx: &mut Context,
        (collection, slot): (CollectionId, SlotId),
        readahead: usize,
    ) -> Result<(), Stop> {
        let table = &self.by_id[&collection];
        let Err(span) = table.cached(slot) else { return Ok(()) };
        let Pages { start, end } = span.pages();
        let further = (start + readahead.min(self.load_room()) as u32).min(table.extent());
        Err(self.load(cx, collection, Pages { start, end: end.max(further) }))
    }

    /// Gets a free slot's pages into memory, without reading those whose contents do not matter.
    /// A fixed slot's do, since its version goes on from its tombstone's.
    pub fn load_for_insert(
        &mut self,
        cx: &mut Context,
        collection: CollectionId,
        span: Span,
    ) -> Result<CachedSlot, Stop> {
        self.cache.make_room(&self.by_id, span.pages().count());
        let table = self.by_id.get_mut(&collection).expect("the caller has just used it");
        for page in span.pages().iter() {
            let is_blank = page.0 >= table.extent()
                || (table.shape == Shape::Variable
                    && table.occupied_in(Pages::one(page)).next().is_none());
            if is_blank && !table.is_cached(page) {
                self.loads.cancel(collection, page);
                table.digests.resize(table.digests.len().max(page.index() + 1), 0);
                table.file.mark_dirty(page);
                self.cache.install(table, page, None);
            }
        }
        table.shared.pages.cached(span).ok_or_else(|| self.load(cx, collection, span.pages()))
    }

    /// Checks the pages that a load has read, and puts them in the cache. If it was cancelled, its
    /// waiters find them still missing and ask again.
    pub fn handle_load(&mut self, load: LoadId, done: Done) -> Result<()> {
        let Some((collection, pages)) = self.loads.finish(load) else { return Ok(()) };
        let buffer = done.into_buffer()?;
        let chunk = Chunk { pages, words: as_words(&buffer) };
        self.cache.make_room(&self.by_id, pages.count());
        let table = &self.by_id[&collection];
        if let Some(&flaw) = table.inspect(chunk, pages, |_, _| ()).first() {
            return Err(table.damage(flaw).into());
        }
        pages.iter().for_each(|page| self.cache.install(table, page, Some(chunk.page(page))));
        Ok(())
    }

    /// Holds a write back while the cache is over its capacity.
    #[inline]
    pub fn await_clean_pages(&mut self, cx: &Context) -> Result<(), Stop> {
        if self.cache.is_overfull() {
            self.cache.evict_excess(&self.by_id);
            if self.cache.is_overfull() {
                self.request_write_back();
                return Err(cx.await_space());
            }
        }
        Ok(())
    }

    /// Gives the cache what the budget leaves for it, and evicts what no longer fits.
    #[inline]
    pub fn follow_budget(&mut self, cx: &Context) {
        self.cache.set_capacity(cx.budget.cache_pages(self.bookkeeping_bytes));
        if self.cache.is_overfull() {
            let page_count = self.cache.page_count();
            self.cache.make_room(&self.by_id, 0);
            if self.cache.page_count() < page_count {
                // Something else is taking that memory now, so this cannot wait for the upkeep timer.
                self.allow_packing();
            }
            self.wants_write_back |= self.cache.is_overfull();
        }
    }

    /// Notes that something is waiting for clean pages.
    pub fn request_write_back(&mut self) {
        self.wants_write_back = true;
    }

    /// Whether anything has been waiting for clean pages since the last call.
    pub fn take_write_back_request(&mut self) -> bool {
        std::mem::take(&mut self.wants_write_back)
    }

    /// The least that the keys could take, however they were indexed. This visits every table.
    pub fn index_bytes_min(&self) -> IndexBytes {
        self.iter().map(Table::index_bytes_min).fold(IndexBytes::default(), |sum, it| IndexBytes {
            hash: sum.hash + it.hash,
            tree: sum.tree + it.tree,
        })
    }

    /// This takes time for each table, and the sum changes slowly, so it is not kept up to date.
    pub fn count_bookkeeping(&mut self) {
        self.bookkeeping_bytes = self.iter().map(Table::bookkeeping_bytes).sum();
    }

    /// Their memory apart from pages and indexes, which are charged as they come and go.
    pub fn overhead_bytes(&self) -> usize {
        self.bookkeeping_bytes + self.cache.overhead_bytes()
    }
}
