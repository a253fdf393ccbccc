//! Checks the slot files as the disk has them, for `verify`, a stretch at a time.
//!
//! Write-back pauses during each read. So a page that is clean when the read ends was clean all
//! along, and must match; a dirty one is about to be rewritten, and is passed over.

use std::collections::VecDeque;

use super::Shard;
use super::inspect::{Chunk, Flaw, Stretch};
use super::io::{Done, Purpose};
use crate::error::Result;
use crate::format::{PAGE_BYTES, as_words};
use crate::link::port::Lane;
use crate::link::request::{Scrub, Scrubbed};

#[derive(Default)]
pub struct Scrubber {
    /// With what each was charged.
    pub queue: VecDeque<(Scrub, usize)>,
    /// What is being read for the first of them.
    reading: Option<Stretch>,
}

impl Scrubber {
    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty()
    }
}

impl Shard {
    pub(super) fn scrub(&mut self) {
        let Scrubber { queue, reading: None } = &self.scrubber else { return };
        let Some((scrub, _)) = queue.front() else { return };
        if !self.write_back.is_idle() {
            // A round that is stuck leaves pages that are neither dirty nor on disk.
            return self.obstacle().into_iter().for_each(|error| self.finish_scrub(Err(error)));
        }
        let Some(table) = self.tables.get(&scrub.collection) else {
            return self.finish_scrub(Err(super::dropped()));
        };
        let Some(stretch) = table.stretch(scrub.from, self.limits.transfer_bytes / PAGE_BYTES)
        else {
            return self.finish_scrub(Ok(Scrubbed::default()));
        };
        self.io.read(
            &table.slots,
            stretch.whole.file_offset(),
            stretch.whole.bytes(),
            Purpose::Scrub,
        );
        self.scrubber.reading = Some(stretch);
    }

    pub(super) fn handle_scrub(&mut self, done: Done) {
        let Stretch { own, whole, next } = self.scrubber.reading.take().expect("it was reading");
        let table = self.tables.get(&self.scrubber.queue[0].0.collection);
        let result = done.into_buffer().and_then(|buffer| {
            let table = table.ok_or_else(super::dropped)?;
            let flaws =
                table.inspect(Chunk { pages: whole, words: as_words(&buffer) }, own, |_, _| ());
            let is_real = |flaw: &Flaw| {
                table.flawed_pages(*flaw).iter().all(|page| !table.dirty.contains(page.index()))
            };
            let damage = flaws.into_iter().filter(is_real).map(|flaw| table.damage(flaw)).collect();
            Ok(Scrubbed { damage, bytes: whole.bytes(), next: Some(next) })
        });
        self.finish_scrub(result);
    }

    fn finish_scrub(&mut self, result: Result<Scrubbed>) {
        let (scrub, cost) = self.scrubber.queue.pop_front().expect("one was under way");
        self.port.release(Lane::Read, cost);
        scrub.reply.send(result);
        self.active = true;
    }
}
