//! Lays the journal over the slot files.
//!
//! Entries are whole images, so replay is idempotent, and it repairs any slot that a checkpoint
//! tore. A first pass finds the journal's end and the pages that it touches. If those do not fit
//! in the cache they are taken a cacheful at a time, with a pass over the journal for each.

use std::collections::BTreeMap;

use super::journal_reader::{Found, JournalReader};
use super::loss::Losses;
use super::verdict::{Evidence, Verdict};
use crate::error::{DamageKind, Error, Result};
use crate::format::as_words;
use crate::format::checkpoint::Checkpoint;
use crate::format::geometry::{Pages, SLAB_SLOTS, Span, slab_of};
use crate::format::journal::{Directive, JournalEntry, Place, Salt, SlotWrite};
use crate::format::slot::{Head, Shape, Status};
use crate::ids::{BatchId, ChangeNo, CollectionId, PageNo, RecordNo};
use crate::memory::bitmap::Bitmap;
use crate::shard::checkpoint::{Pace, WriteBack};
use crate::shard::context::Context;
use crate::shard::io::{Attached, Purpose};
use crate::shard::pipeline::Pipeline;
use crate::shard::tables::{BURST_OPS, Chunk, Table, Tables};

/// For each table, the slot size of each of its slabs, in words.
pub type SlabSizes = BTreeMap<CollectionId, Vec<u16>>;

pub struct Replay {
    journals: [Attached; 2],
    salt: Salt,
    start: Place,
    is_clean: bool,
    /// The checkpoint's, and then those of the last entry replayed.
    changes: ChangeNo,
    last_batch: BatchId,
    /// The first record not to replay, if there is anything to replay.
    end: Option<RecordNo>,
    /// A salvage goes on past damage that the survey has noted.
    skips_damage: bool,
    /// The pages that have yet to be replayed.
    touched: BTreeMap<CollectionId, Touched>,
}

impl Replay {
    pub fn new(checkpoint: &Checkpoint, journals: [Attached; 2]) -> Self {
        let &Checkpoint { salt, start, clean: is_clean, changes, last_batch, .. } = checkpoint;
        let (end, skips_damage, touched) = Default::default();
        Self { journals, salt, start, is_clean, changes, last_batch, end, skips_damage, touched }
    }

    pub fn start(&self) -> Place {
        self.start
    }

    /// The first pass, which changes nothing.
    pub fn survey(
        &mut self,
        cx: &mut Context,
        tables: &Tables,
        losses: &mut Losses,
    ) -> Result<Evidence> {
        let first_file = &self.journals[self.start.side.index()].file;
        let mut evidence = Evidence {
            checkpointed: self.last_batch,
            markers: Vec::new(),
            witnessed: self.last_batch,
            end: first_file.damage(self.start.offset, DamageKind::LostRecord),
        };
        if self.is_clean {
            return Ok(evidence);
        }
        self.skips_damage = losses.are_accepted();
        // Two slabs; or in a salvage, all that a lost record could have filled.
        let leap_pages = if self.skips_damage { 8192 } else { 128 };
        let mut reader = JournalReader::new(&self.journals, &mut cx.io, self.salt, self.start)?;
        loop {
            let (place, witness, mut payload) = match reader.next()? {
                Found::Record { place, witness, payload } => (place, witness, payload),
                Found::Damage(damage) => {
                    losses.note(damage, None)?;
                    continue;
                }
                Found::End => break,
            };
            evidence.witnessed = evidence.witnessed.max(witness.committed);
            let mut is_sound = true;
            while is_sound && !payload.is_empty() {
                is_sound = match JournalEntry::take(&mut payload) {
                    None => false,
                    Some(JournalEntry::Batch(marker)) => evidence.add(marker),
                    Some(JournalEntry::Directive(_)) => true,
                    // A collection with no table has been dropped.
                    Some(JournalEntry::Slot(write, image)) => {
                        tables.get(write.collection).is_none_or(|table| {
                            let touched = self
                                .touched
                                .entry(table.id())
                                .or_insert_with(|| Touched::new(table));
                            touched.admit(table.shape(), write, image, leap_pages)
                        })
                    }
                };
            }
            if !is_sound {
                losses.note(reader.damage(place, DamageKind::Malformed), None)?;
                break;
            }
            self.end = Some(RecordNo(place.number.0 + 1));
            cx.port.counters.replayed_records.add(1);
        }
        evidence.end = reader.damage(reader.place, DamageKind::LostRecord);
        Ok(evidence)
    }

    /// Returns how many changes the tables then hold, and the last batch among them.
    pub fn run(
        mut self,
        cx: &mut Context,
        tables: &mut Tables,
        slab_sizes: &mut SlabSizes,
        verdict: Verdict,
        may_write: bool,
    ) -> Result<(ChangeNo, BatchId)> {
        let room = if may_write { tables.cache().capacity() } else { cx.limits.pages_max() };
        // Only the first pass does the bookkeeping.
        let mut slab_sizes = Some(slab_sizes);
        while let Some(end) = self.end {
            for (&collection, touched) in &mut self.touched {
                touched.load(cx, tables, collection, room)?;
            }
            let is_last = self.touched.values().all(|touched| touched.pages.count() == 0);
            if !may_write && !is_last {
                return Err(Error::OutOfMemory(
                    "a read-only open has to hold all the pages that the journal changes; \
                     raise Config::memory_budget, or unless the store is damaged, open it once for writing"
                        .into(),
                ));
            }
            self.apply(cx, tables, slab_sizes.take(), end, verdict)?;
            if is_last {
                break;
            }
            write_all_pages(
                cx,
                &mut Pipeline::new(self.start, self.changes, cx.port.horizon.get()),
                tables,
            )?;
            tables.drop_cache();
        }
        Ok((self.changes, self.last_batch))
    }

    /// Copies the images that fall in cached pages. With `slab_sizes`, it also does the bookkeeping.
    fn apply(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        mut slab_sizes: Option<&mut SlabSizes>,
        end: RecordNo,
        verdict: Verdict,
    ) -> Result<()> {
        let mut reader = JournalReader::new(&self.journals, &mut cx.io, self.salt, self.start)?;
        while reader.place.number < end {
            let mut payload = match reader.next()? {
                Found::Record { payload, .. } => payload,
                Found::Damage(_) if self.skips_damage => continue,
                Found::Damage(_) | Found::End => {
                    return Err(reader.damage(reader.place, DamageKind::LostRecord).into());
                }
            };
            let mut ahead = payload;
            while let Some(entry) = JournalEntry::take(&mut payload) {
                if ahead.len() > payload.len() {
                    prefetch_burst(tables, &mut ahead);
                }
                match entry {
                    JournalEntry::Batch(marker) if marker.id > verdict.last => return Ok(()),
                    JournalEntry::Batch(marker) => self.last_batch = marker.id,
                    JournalEntry::Directive(Directive::Tick(time)) => cx.port.horizon.advance(time),
                    JournalEntry::Directive(Directive::Clear(collection)) => {
                        let table = tables.get_mut(collection).filter(|_| slab_sizes.is_some());
                        table.into_iter().for_each(|mut table| table.replay_clear());
                    }
                    JournalEntry::Slot(write, image) => {
                        replay_write(tables, slab_sizes.as_deref_mut(), write, image);
                    }
                }
                self.changes.0 += u64::from(slab_sizes.is_some());
            }
        }
        Ok(())
    }
}

#[inline]
fn replay_write(
    tables: &mut Tables,
    slab_sizes: Option<&mut SlabSizes>,
    write: SlotWrite,
    image: &[u64],
) {
    let Some(mut table) = tables.get_mut(write.collection) else { return };
    table.replay_image(write, image);
    if let Some(slab_sizes) = slab_sizes {
        let slabs = slab_sizes.entry(write.collection).or_default();
        slabs.resize(slabs.len().max(slab_of(write.slot) + 1), 0);
        slabs[slab_of(write.slot)] = write.slot_words;
        table.replay_bookkeeping(write, Head(image[0]));
    }
}

fn prefetch_burst(tables: &Tables, payload: &mut &[u64]) {
    for entry in std::iter::from_fn(|| JournalEntry::take(payload)).take(BURST_OPS) {
        if let JournalEntry::Slot(write, _) = entry
            && let Some(table) = tables.get(write.collection)
        {
            table.prefetch_write(write);
        }
    }
}

/// Makes the cache clean. The checkpoint that ends recovery syncs what this writes.
fn write_all_pages(cx: &mut Context, pipeline: &mut Pipeline, tables: &mut Tables) -> Result<()> {
    let mut write_back = WriteBack::default();
    loop {
        if write_back.is_idle() {
            let dirty = tables.iter().find(|table| table.file().dirty_pages() > 0).map(Table::id);
            let Some(collection) = dirty else { return Ok(()) };
            write_back.begin_round(cx, pipeline, tables, (collection, Pace::Brisk));
        }
        write_back.submit(cx, pipeline, tables);
        if !cx.io.poll() {
            cx.io.wait(None);
        }
        while let Some((purpose, done)) = cx.io.next_done() {
            if let Purpose::Checkpoint(op) = purpose {
                write_back.handle(cx, tables, op, done);
            }
        }
        cx.failure().or(cx.disk_full()).cloned().map_or(Ok(()), Err)?;
    }
}

/// The pages of one table that the journal writes to.
struct Touched {
    pages: Bitmap,
    /// The end of the pages that have been in use.
    reach: u32,
    /// The end of those that were in use at the checkpoint. The rest start as zeros.
    on_disk: u32,
}

impl Touched {
    fn new(table: &Table) -> Self {
        Self { pages: Bitmap::default(), reach: table.extent(), on_disk: table.extent() }
    }

    /// Returns `false` for an entry that no shard could have written. Slots are taken lowest
    /// first, so one is never far beyond all before it; that bounds what a forgery can allocate.
    #[inline]
    fn admit(&mut self, shape: Shape, write: SlotWrite, image: &[u64], leap_pages: u32) -> bool {
        let slot_words = usize::from(write.slot_words);
        let fits = shape.allows_slot_words(slot_words)
            && (shape.fixed_words().unwrap_or(0)..=slot_words).contains(&image.len())
            && write.slot.index() % SLAB_SLOTS < shape.slab_capacity(slot_words)
            && slab_of(write.slot) < shape.slabs_max()
            && Head(image[0]).status() != Status::Busy;
        let pages =
            fits.then(|| Span { words: image.len(), ..shape.span(write.slot, slot_words) }.pages());
        let Some(pages) = pages.filter(|pages| pages.start <= self.reach + leap_pages) else {
            return false;
        };
        self.reach = self.reach.max(pages.end);
        pages.iter().for_each(|page| self.pages.insert(page.index()));
        true
    }

    /// Moves its pages into the cache until that holds `room`. They are not checked, as they may be
    /// torn; what replay makes of them is.
    fn load(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        id: CollectionId,
        room: usize,
    ) -> Result<()> {
        let count = room.saturating_sub(tables.cache().page_count());
        let chosen: Vec<_> = self.pages.within(0..usize::MAX).take(count).collect();
        let mut table = tables.get_mut(id).expect("only known tables are surveyed");
        // Reading across gaps is cheaper than many small reads.
        let (run_pages, on_disk) = (cx.limits.transfer_pages(), self.on_disk);
        let runs = chosen.chunk_by(|a, b| a / run_pages == b / run_pages).map(|wanted| {
            (wanted, Pages { start: wanted[0] as u32, end: wanted[wanted.len() - 1] as u32 + 1 })
        });
        let (mut runs, mut coming) = (runs.peekable(), None);
        while let Some((wanted, pages)) = runs.next() {
            let mut start = |pages: Pages| {
                (pages.start < on_disk).then(|| table.start_read(&mut cx.io, pages))?
            };
            let pending = coming.take().or_else(|| start(pages));
            coming = runs.peek().and_then(|&(_, next)| start(next));
            let buffer = pending.map(|pending| cx.io.finish_read(pending)).transpose()?;
            let chunk = buffer.as_ref().map(|buffer| Chunk { pages, words: as_words(buffer) });
            for page in wanted.iter().map(|&page| PageNo(page as u32)) {
                table.install_for_replay(
                    page,
                    chunk.filter(|_| page.0 < on_disk).map(|it| it.page(page)),
                );
                self.pages.remove(page.index());
            }
        }
        Ok(())
    }
}
