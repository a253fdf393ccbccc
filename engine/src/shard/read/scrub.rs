//! Checks the slot files as the disk has them, for `verify`, a stretch at a time.
//!
//! Write-back pauses during each read. So a page that is clean when the read ends was clean all
//! along, and must match; a dirty one is about to be rewritten, and is passed over.

use std::collections::VecDeque;

use crate::error::{Error, Result};
use crate::format::as_words;
use crate::link::port::Lane;
use crate::link::request::{Scrub, Scrubbed};
use crate::shard::context::Context;
use crate::shard::io::{Done, Purpose};
use crate::shard::stop::dropped;
use crate::shard::tables::{Chunk, Flaw, Stretch, Tables};

#[derive(Default)]
pub struct Scrubber {
    /// With what each was charged to the read lane.
    queue: VecDeque<(Scrub, usize)>,
    /// What is being read for the first of them.
    reading: Option<Stretch>,
}

impl Scrubber {
    pub fn push(&mut self, scrub: Scrub, cost: usize) {
        self.queue.push_back((scrub, cost));
    }

    /// While it is, write-back has to begin no round.
    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Starts the next read, if there is one. Call this only between rounds of write-back.
    pub fn advance(&mut self, cx: &mut Context, tables: &Tables) {
        let (Some((scrub, _)), None) = (self.queue.front(), self.reading) else { return };
        let Some(table) = tables.get(scrub.collection) else {
            return self.finish(cx, Err(dropped()));
        };
        let Some(stretch) = table.stretch(scrub.from, cx.limits.transfer_pages()) else {
            return self.finish(cx, Ok(Scrubbed::default()));
        };
        let pages = stretch.whole;
        cx.io.read(table.file().attached(), pages.file_offset(), pages.bytes(), Purpose::Scrub);
        self.reading = Some(stretch);
    }

    /// Turns away the next request, since the round of write-back that it waits for cannot end.
    pub fn refuse(&mut self, cx: &mut Context, error: &Error) {
        if self.is_busy() && self.reading.is_none() {
            self.finish(cx, Err(error.clone()));
        }
    }

    pub fn handle(&mut self, cx: &mut Context, tables: &Tables, done: Done) {
        let Stretch { own, whole, next } = self.reading.take().expect("it was reading");
        let result = done.into_buffer().and_then(|buffer| {
            let table = tables.get(self.queue[0].0.collection).ok_or_else(dropped)?;
            let chunk = Chunk { pages: whole, words: as_words(&buffer) };
            let is_real = |flaw: &Flaw| {
                table.flawed_pages(*flaw).iter().all(|page| !table.file().is_dirty(page))
            };
            let flaws = table.inspect(chunk, own, |_, _| ()).into_iter().filter(is_real);
            let damage = flaws.map(|flaw| table.damage(flaw)).collect();
            Ok(Scrubbed { damage, bytes: whole.bytes(), next: Some(next) })
        });
        self.finish(cx, result);
    }

    fn finish(&mut self, cx: &mut Context, result: Result<Scrubbed>) {
        let (scrub, cost) = self.queue.pop_front().expect("one was under way");
        cx.port.release(Lane::Read, cost);
        scrub.reply.send(result);
        cx.progress();
    }
}
