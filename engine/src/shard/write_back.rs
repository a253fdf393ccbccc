//! Writes dirty pages to the slot files, for a checkpoint or to make room in the cache.
//!
//! It works in rounds, one at a time, so two writes of a page are never in flight together. A
//! round copies its pages first, and writes them only once every change in the copies has
//! settled: a slot file never holds what the journal could lose.

use pinslot_ring::{Buffer, Operation};

use super::io::{Done, Purpose};
use super::table::Table;
use super::{Shard, Stop};
use crate::format::geometry::{Pages, file_bytes};
use crate::format::{PAGE_BYTES, PAGE_WORDS, as_words_mut};
use crate::ids::{ChangeNo, CollectionId, PageNo};
use crate::memory::bitmap::Bitmap;
use crate::memory::pages::Touch;

const GROWTH_BYTES_MIN: u64 = 64 << 10;
const GROWTH_BYTES_MAX: u64 = 64 << 20;

struct Round {
    collection: CollectionId,
    /// Copied, and not yet submitted. A round's pages are pinned until their writes end.
    runs: Vec<(Pages, Buffer)>,
    not_before: ChangeNo,
    in_flight: usize,
}

#[derive(Default)]
pub struct WriteBack {
    round: Option<Round>,
    /// Where the last round ended. Going on from there gives hot pages time to gather changes.
    next_page: usize,
    /// Something is waiting for clean pages.
    pub wanted: bool,
}

impl WriteBack {
    pub fn is_idle(&self) -> bool {
        self.round.is_none()
    }
}

impl Shard {
    /// Holds writes back while the cache is over its capacity.
    #[inline]
    pub(super) fn await_clean_pages(&mut self) -> Result<(), Stop> {
        if self.cache.is_overfull() {
            self.cache.settle(&self.tables);
            if self.cache.is_overfull() {
                self.write_back.wanted = true;
                return Err(self.await_space());
            }
        }
        Ok(())
    }

    pub(super) fn write_back(&mut self) {
        let wanted = std::mem::take(&mut self.write_back.wanted);
        if self.write_back.is_idle()
            && !self.scrubber.is_busy()
            && let Some((collection, pages)) = self.choose_round(wanted)
        {
            self.begin_round(collection, pages);
        }
        self.submit_round();
    }

    /// The table to write, and how many of its pages.
    fn choose_round(&self, wanted: bool) -> Option<(CollectionId, usize)> {
        let transfer_pages = self.limits.transfer_bytes / PAGE_BYTES;
        let (gentle, brisk) = (transfer_pages.div_ceil(2), 2 * transfer_pages);
        if let Some(is_behind) = self.checkpoint_pace() {
            // With none due, hold off, so that the checkpoint can sync.
            let table = self.tables.values().find(|table| table.due.count() > 0)?;
            let hurry = is_behind || wanted || self.cache.is_tight();
            return Some((table.id, if hurry { brisk } else { gentle }));
        }
        if !wanted && !self.cache.is_tight() {
            return None;
        }
        let dirty: usize = self.tables.values().map(|table| table.dirty.count()).sum();
        let table = self.tables.values().max_by_key(|table| table.dirty.count())?;
        (dirty > if wanted { 0 } else { self.cache.capacity() / 2 }).then_some((table.id, brisk))
    }

    fn begin_round(&mut self, collection: CollectionId, mut pages_left: usize) {
        let table = self.tables.get_mut(&collection).expect("it was just chosen");
        let run_pages_max = self.limits.transfer_bytes / PAGE_BYTES;
        let mut runs = Vec::new();
        while let Some(run) =
            table.take_dirty_run(self.write_back.next_page, pages_left.min(run_pages_max))
        {
            let mut buffer = self.io.buffer(run.bytes());
            for (page, copy) in run.iter().zip(as_words_mut(&mut buffer).chunks_mut(PAGE_WORDS)) {
                let frame = table.shared.pages.frame_of(page, Touch::Pass);
                self.cache.frames.arena.copy_out(frame.expect("a dirty page is in memory"), copy);
            }
            self.cache.pin(table, run);
            runs.push((run, buffer));
            pages_left -= run.count();
            self.write_back.next_page = run.end as usize;
        }
        let not_before = self.pipeline.published;
        self.pipeline.hurry(not_before);
        self.write_back.round = Some(Round { collection, runs, not_before, in_flight: 0 });
        self.active = true;
    }

    fn submit_round(&mut self) {
        let Some(round) = &mut self.write_back.round else { return };
        if round.in_flight > 0 || round.not_before > self.pipeline.settled {
            return;
        }
        self.active = true;
        let table = self.tables.get_mut(&round.collection);
        let (Some(table), Some(end)) = (table, round.runs.iter().map(|(run, _)| run.end).max())
        else {
            self.write_back.round = None;
            return;
        };
        let needed = file_bytes(end);
        if needed > table.allocated_bytes {
            // Growing in steps keeps the file in few extents, and lets writes to it run together.
            let step = (needed / 32).clamp(GROWTH_BYTES_MIN, GROWTH_BYTES_MAX);
            let to_bytes =
                (needed.max(file_bytes(table.extent())) + step).next_multiple_of(PAGE_BYTES as u64);
            let (offset, bytes) = (table.allocated_bytes, to_bytes - table.allocated_bytes);
            let allocate = Operation::Allocate { offset, bytes };
            self.io.submit(&table.slots, allocate, Purpose::GrowSlots { to_bytes });
            round.in_flight = 1;
            return;
        }
        round.in_flight = round.runs.len();
        for (run, buffer) in round.runs.drain(..) {
            run.iter().for_each(|page| table.unsynced.insert(page.index()));
            self.io.write(&table.slots, run.file_offset(), buffer, Purpose::WriteBack(run));
        }
    }

    pub(super) fn handle_slot_growth(&mut self, to_bytes: u64, done: Done) {
        let round = self.write_back.round.as_mut().expect("a round was waiting");
        round.in_flight = 0;
        match (done.result, self.tables.get_mut(&round.collection)) {
            (Ok(()), Some(table)) => table.allocated_bytes = to_bytes,
            (Ok(()), None) => {}
            // The round stays, and tries again when there is space.
            (Err(error), _) => self.handle_write_error(error),
        }
    }

    pub(super) fn handle_write_back(&mut self, run: Pages, done: Done) {
        let round = self.write_back.round.as_mut().expect("a round was in flight");
        round.in_flight -= 1;
        match (done.result, self.tables.get(&round.collection)) {
            (Ok(()), Some(table)) => self.cache.unpin(table, run),
            (Ok(()), None) => {}
            (Err(error), _) => {
                round.runs.push((run, done.buffer.expect("a write returns its buffer")));
                self.handle_write_error(error);
            }
        }
        self.write_back.round.take_if(|round| round.in_flight == 0 && round.runs.is_empty());
    }
}

impl Table {
    /// Makes due again every page that a failed sync may have dropped: those that it `covered`,
    /// and those written since it began. Returns `false` if one of them has left memory.
    pub(super) fn redo_writes(&mut self, covered: &Bitmap) -> bool {
        let in_use = 0..self.extent() as usize;
        for page in covered.within(in_use.clone()).chain(self.unsynced.within(in_use)) {
            if !self.shared.pages.holds(PageNo(page as u32)) {
                return false;
            }
            self.dirty.insert(page);
            self.due.insert(page);
        }
        true
    }

    /// Marks as clean the next run of dirty pages from `from`, wrapping round. While any page is
    /// due, a run starts only at one that is.
    fn take_dirty_run(&mut self, from: usize, pages_max: usize) -> Option<Pages> {
        let starts = if self.due.count() > 0 { &self.due } else { &self.dirty };
        let start =
            starts.first_from(from).or_else(|| starts.first_from(0)).filter(|_| pages_max > 0)?;
        let count =
            (start..start + pages_max).take_while(|&page| self.dirty.contains(page)).count();
        let run = Pages { start: start as u32, end: (start + count) as u32 };
        for page in run.iter().map(PageNo::index) {
            self.dirty.remove(page);
            self.due.remove(page);
        }
        Some(run)
    }
}
