//! Decides which pages stay in memory. Until the data outgrows the budget, all do.
//!
//! A page enters on probation, a FIFO queue. If a reader comes back to it before it reaches the
//! front, it moves to the protected queue, a CLOCK; if not, it is dropped. So a scan, which reads
//! each page once, displaces only other pages on probation.
//!
//! A page is evicted only if it is clean and unpinned. When there is no such page the cache goes
//! over its capacity, and the shard holds back writes until write-back has caught up.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::table::Table;
use crate::format::geometry::Pages;
use crate::format::{PAGE_BYTES, slot::Shape};
use crate::ids::{CollectionId, FrameId, PageNo};
use crate::memory::account::{Account, Charge, Use};
use crate::memory::arena::{Arena, Frames};
use crate::memory::pages::{CachedSlot, Touch};

/// How many pages that cannot be evicted a routine search looks at before it gives up.
const SEARCH_BUSY_MAX: usize = 32;

pub(super) type TablesById = BTreeMap<CollectionId, Box<Table>>;

type PageId = (CollectionId, PageNo);

pub struct Cache {
    frames: Frames,
    charge: Charge,
    capacity: usize,
    /// The least capacity: enough that no slot is evicted while the rest of it is being loaded.
    floor_pages: usize,
    probation: VecDeque<PageId>,
    protected: VecDeque<PageId>,
    /// By frame: the staged changes that will write to it, and the write-back that is reading it.
    pins: Vec<u32>,
    /// By frame: the page in it, unless it is free or holds part of an index.
    pages: Vec<Option<PageId>>,
}

impl Cache {
    pub(super) fn new(arena: Arc<Arena>, account: &Arc<Account>) -> Self {
        let (frames, charge) = (Frames::new(arena), account.charge(Use::Cache));
        let (probation, protected, pins, pages) = Default::default();
        Self { frames, charge, capacity: 0, floor_pages: 16, probation, protected, pins, pages }
    }

    /// How many pages it should hold at most.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.capacity.max(self.floor_pages)
    }

    #[inline]
    pub fn page_count(&self) -> usize {
        self.probation.len() + self.protected.len()
    }

    /// Whether the data has outgrown the budget.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.page_count() + self.floor_pages / 4 >= self.capacity()
    }

    #[inline]
    pub(super) fn is_overfull(&self) -> bool {
        self.page_count() > self.capacity() + self.floor_pages
    }

    /// The frames that hash indexes take.
    pub fn index_frames(&self) -> usize {
        self.frames.in_use() - self.page_count()
    }

    pub(super) fn set_capacity(&mut self, pages: usize) {
        self.capacity = pages;
    }

    pub(super) fn accommodate(&mut self, shape: Shape) {
        self.floor_pages = self.floor_pages.max(8 * shape.slot_pages_max());
    }

    pub(super) fn frames(&self) -> &Frames {
        &self.frames
    }

    /// Hash indexes take their frames from here too.
    #[inline(always)]
    pub(super) fn frames_mut(&mut self) -> &mut Frames {
        &mut self.frames
    }

    /// Its memory apart from frames.
    pub(super) fn overhead_bytes(&self) -> usize {
        (self.probation.capacity() + self.protected.capacity()) * size_of::<PageId>()
            + self.pins.capacity() * size_of::<u32>()
            + self.pages.capacity() * size_of::<Option<PageId>>()
    }

    /// The memory of frames that are free.
    pub fn idle_bytes(&self) -> usize {
        self.frames.idle_bytes()
    }

    pub fn arena_bytes(&self) -> usize {
        self.frames.in_use() * PAGE_BYTES + self.idle_bytes()
    }

    /// Puts a page in memory, with `contents` or zeros.
    pub(super) fn install(&mut self, table: &Table, page: PageNo, contents: Option<&[u64]>) {
        let frame = self.frames.allocate(contents);
        self.assign(frame, (table.id, page));
        table.shared.pages.map(page, frame);
        self.probation.push_back((table.id, page));
        self.update_charge();
    }

    fn assign(&mut self, frame: FrameId, page: PageId) {
        let (at, count) = (frame.0 as usize, self.pins.len().max(frame.0 as usize + 1));
        self.pins.resize(count, 0);
        self.pages.resize(count, None);
        (self.pins[at], self.pages[at]) = (0, Some(page));
    }

    fn update_charge(&mut self) {
        self.charge.set(self.page_count() * PAGE_BYTES);
    }

    #[inline(always)]
    pub(super) fn add_slot_pins(&mut self, table: &Table, cached: CachedSlot, delta: i32) {
        if cached.span.straddles() {
            self.add_pins(table, cached.span.pages(), delta);
        } else {
            self.add_pin(cached.frame, delta);
        }
    }

    pub(super) fn add_pins(&mut self, table: &Table, pages: Pages, delta: i32) {
        pages.iter().for_each(|page| self.add_pin(frame_of(table, page), delta));
    }

    #[inline(always)]
    fn add_pin(&mut self, frame: FrameId, delta: i32) {
        let pins = &mut self.pins[frame.0 as usize];
        *pins = pins.checked_add_signed(delta).expect("pins are balanced");
    }

    /// Makes room for `incoming` pages, if that takes only a short search.
    pub(super) fn make_room(&mut self, tables: &TablesById, incoming: usize) {
        self.evict(tables, self.capacity().saturating_sub(incoming), SEARCH_BUSY_MAX);
    }

    /// Comes back within capacity if there is any way to.
    pub(super) fn evict_excess(&mut self, tables: &TablesById) {
        self.evict(tables, self.capacity(), 2 * self.page_count());
    }

    fn evict(&mut self, tables: &TablesById, target_pages: usize, mut busy_left: usize) {
        // Readers can set references as fast as this clears them, so second chances are counted.
        let mut chances_left = self.page_count();
        while self.page_count() > target_pages && busy_left > 0 {
            let on_probation = self.probation.len() > self.capacity() / 4;
            let queue = if on_probation { &mut self.probation } else { &mut self.protected };
            let Some((collection, page)) = queue.pop_front() else { break };
            let table = &tables[&collection];
            if self.pins[frame_of(table, page).0 as usize] > 0 || table.file.is_dirty(page) {
                busy_left -= 1;
            } else if table.shared.pages.take_reference(page) && chances_left > 0 {
                chances_left -= 1;
            } else {
                self.release(table, page);
                continue;
            }
            self.protected.push_back((collection, page));
        }
        self.update_charge();
    }

    fn release(&mut self, table: &Table, page: PageNo) {
        let frame = frame_of(table, page);
        table.shared.pages.unmap(page);
        self.pages[frame.0 as usize] = None;
        self.frames.release(frame);
    }

    /// Drops every page for which `owner_if_doomed` returns a table, whatever its state.
    pub(super) fn discard<'a>(&mut self, owner_if_doomed: impl Fn(PageId) -> Option<&'a Table>) {
        let mut queues = [&mut self.probation, &mut self.protected].map(std::mem::take);
        for queue in &mut queues {
            queue.retain(|&id| owner_if_doomed(id).map(|it| self.release(it, id.1)).is_none());
            queue.shrink_to(2 * queue.len());
        }
        [self.probation, self.protected] = queues;
        self.update_charge();
    }

    /// The end of the frames that have held pages.
    pub(super) fn frames_end(&self) -> FrameId {
        FrameId(self.pages.len() as u32)
    }

    /// Moves the page in `frame`, if there is one and it is not pinned, to the lowest free frame.
    pub(super) fn lower(&mut self, tables: &TablesById, frame: FrameId) {
        let at = frame.0 as usize;
        if let Some((collection, page)) = self.pages[at].take_if(|_| self.pins[at] == 0) {
            let pages = &tables[&collection].shared.pages;
            let lower = self.frames.relocate(frame, |lower| pages.map(page, lower));
            self.assign(lower, (collection, page));
        }
    }

    /// Gives the free frames at the end of the arena back to the kernel.
    pub(super) fn trim(&mut self) {
        self.frames.trim();
        let count = self.pages.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        self.pages.truncate(count);
        self.pins.truncate(count);
        self.pages.shrink_to(2 * count);
        self.pins.shrink_to(2 * count);
    }
}

fn frame_of(table: &Table, page: PageNo) -> FrameId {
    table.shared.pages.frame_of(page, Touch::Pass).expect("the page is in memory")
}
