//! Decides which pages stay in memory. Until the data outgrows the budget, all do.
//!
//! A page enters on probation, a FIFO queue. If a reader comes back to it before it reaches the
//! front, it moves to the protected queue, a CLOCK; if not, it is dropped. So a scan, which reads
//! each page once, displaces only other pages on probation.
//!
//! A page is evicted only if it is clean and unpinned. When there is no such page the cache goes
//! over its capacity, and the shard holds back writes until write-back has caught up.

use std::collections::VecDeque;
use std::sync::Arc;

use super::table::{Table, Tables};
use crate::format::geometry::Pages;
use crate::format::{PAGE_BYTES, slot::Shape};
use crate::ids::{CollectionId, FrameId, PageNo};
use crate::memory::arena::{Arena, Frames};
use crate::memory::pages::{CachedSlot, Touch};

/// How many pages that cannot be evicted a routine search looks at before it gives up.
const SEARCH_BUSY_MAX: usize = 32;

#[derive(Clone, Copy)]
struct Cached {
    collection: CollectionId,
    page: PageNo,
    frame: FrameId,
}

pub struct Cache {
    pub frames: Frames,
    budget_pages: usize,
    /// Enough that no slot, however large, is evicted while the rest of it is being loaded.
    floor_pages: usize,
    /// The part of the budget that snapshots and bookkeeping are using.
    pub lent_pages: usize,
    probation: VecDeque<Cached>,
    protected: VecDeque<Cached>,
    /// By frame: the staged changes that will write to it, and the write-back that is reading it.
    pins: Vec<u32>,
}

impl Cache {
    pub fn new(arena: Arc<Arena>, budget_pages: usize) -> Self {
        Self {
            frames: Frames::new(arena),
            budget_pages,
            floor_pages: 16,
            lent_pages: 0,
            probation: VecDeque::new(),
            protected: VecDeque::new(),
            pins: Vec::new(),
        }
    }

    pub fn accommodate(&mut self, shape: Shape) {
        self.floor_pages = self.floor_pages.max(8 * shape.slot_pages_max());
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.budget_pages.saturating_sub(self.lent_pages).max(self.floor_pages)
    }

    #[inline]
    pub fn pages(&self) -> usize {
        self.probation.len() + self.protected.len()
    }

    /// Whether the data has outgrown the budget.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.pages() + self.floor_pages / 4 >= self.capacity()
    }

    #[inline]
    pub fn is_overfull(&self) -> bool {
        self.pages() > self.capacity() + self.floor_pages
    }

    /// The frames that hash indexes take.
    #[inline]
    pub fn index_bytes(&self) -> usize {
        (self.frames.in_use() - self.pages()) * PAGE_BYTES
    }

    /// Puts a page in memory, with `contents` or zeros.
    pub fn install(&mut self, table: &Table, page: PageNo, contents: Option<&[u64]>) {
        let frame = self.frames.allocate(contents);
        self.pins.resize(self.pins.len().max(frame.0 as usize + 1), 0);
        self.pins[frame.0 as usize] = 0;
        table.shared.pages.map(page, frame);
        self.probation.push_back(Cached { collection: table.id, page, frame });
    }

    pub fn pin(&mut self, table: &Table, pages: Pages) {
        self.add_pins(table, pages, 1);
    }

    pub fn unpin(&mut self, table: &Table, pages: Pages) {
        self.add_pins(table, pages, -1);
    }

    #[inline(always)]
    pub fn pin_seat(&mut self, table: &Table, cached: CachedSlot) {
        self.add_seat_pins(table, cached, 1);
    }

    #[inline(always)]
    pub fn unpin_seat(&mut self, table: &Table, cached: CachedSlot) {
        self.add_seat_pins(table, cached, -1);
    }

    #[inline(always)]
    fn add_seat_pins(&mut self, table: &Table, cached: CachedSlot, delta: i32) {
        if cached.span.straddles() {
            self.add_pins(table, cached.span.pages(), delta);
        } else {
            self.add_pin(cached.frame, delta);
        }
    }

    fn add_pins(&mut self, table: &Table, pages: Pages, delta: i32) {
        for page in pages.iter() {
            let frame = table.shared.pages.frame_of(page, Touch::Pass);
            self.add_pin(frame.expect("a pinned page is in memory"), delta);
        }
    }

    #[inline(always)]
    fn add_pin(&mut self, frame: FrameId, delta: i32) {
        let pins = &mut self.pins[frame.0 as usize];
        *pins = pins.checked_add_signed(delta).expect("pins are balanced");
    }

    /// Makes room for `incoming` pages, if that takes only a short search.
    pub fn make_room(&mut self, tables: &Tables, incoming: usize) {
        self.evict(tables, self.capacity().saturating_sub(incoming), SEARCH_BUSY_MAX);
    }

    /// Comes back within capacity if there is any way to.
    pub fn settle(&mut self, tables: &Tables) {
        self.evict(tables, self.capacity(), 2 * self.pages());
    }

    fn evict(&mut self, tables: &Tables, target_pages: usize, mut busy_left: usize) {
        // Readers can set references as fast as this clears them, so second chances are counted.
        let mut chances_left = self.pages();
        while self.pages() > target_pages && busy_left > 0 {
            let on_probation = self.probation.len() > self.capacity() / 4;
            let queue = if on_probation { &mut self.probation } else { &mut self.protected };
            let Some(cached) = queue.pop_front() else { return };
            let table = &tables[&cached.collection];
            let pages = &table.shared.pages;
            if self.pins[cached.frame.0 as usize] > 0 || table.dirty.contains(cached.page.index()) {
                busy_left -= 1;
            } else if pages.take_reference(cached.page) && chances_left > 0 {
                chances_left -= 1;
            } else {
                pages.unmap(cached.page);
                self.frames.release(cached.frame);
                continue;
            }
            self.protected.push_back(cached);
        }
    }

    /// Drops a table's pages from `first` on, whatever their state.
    pub fn discard_from(&mut self, table: &mut Table, first: PageNo) {
        for queue in [&mut self.probation, &mut self.protected] {
            queue.retain(|cached| {
                let doomed = cached.collection == table.id && cached.page >= first;
                if doomed {
                    table.dirty.remove(cached.page.index());
                    table.shared.pages.unmap(cached.page);
                    self.frames.release(cached.frame);
                }
                !doomed
            });
        }
    }
}
