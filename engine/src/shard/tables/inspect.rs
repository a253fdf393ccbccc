//! Checks pages that have come from a slot file. Nothing enters memory without passing here.

use super::table::Table;
use crate::error::{Damage, DamageKind};
use crate::format::PAGE_WORDS;
use crate::format::geometry::{Pages, Span};
use crate::format::slot::{Head, Record, Status};
use crate::ids::{PageNo, SlotId};
use crate::memory::pages::Touch;

/// The contents of a run of pages.
#[derive(Clone, Copy)]
pub struct Chunk<'a> {
    pub pages: Pages,
    pub words: &'a [u64],
}

impl<'a> Chunk<'a> {
    pub fn page(self, page: PageNo) -> &'a [u64] {
        &self.words[(page.0 - self.pages.start) as usize * PAGE_WORDS..][..PAGE_WORDS]
    }

    #[inline]
    pub fn slot(self, span: Span) -> Option<&'a [u64]> {
        let start = span.start.checked_sub(self.pages.words().start)? as usize;
        self.words.get(start..start + span.words)
    }
}

/// A step of a pass over a whole slot file, which skips regions with no occupied slot.
#[derive(Clone, Copy)]
pub struct Stretch {
    /// The pages to check.
    pub own: Pages,
    /// The same, and those that their last slot runs on into.
    pub whole: Pages,
    pub next: SlotId,
}

#[derive(Clone, Copy, Debug)]
pub enum Flaw {
    /// The slot is not a whole image that was written here.
    Slot(SlotId),
    /// The slot is whole, but its key is another shard's, or is in another slot too.
    Stray(SlotId),
    /// The slots that start in this page are not, together, the ones that were last written.
    Page(PageNo),
}

impl Table {
    /// The stretch of about `pages_max` pages that starts at the first occupied slot from `from`.
    pub fn stretch(&self, from: SlotId, pages_max: usize) -> Option<Stretch> {
        let first = SlotId(self.occupied.first_from(from.index())? as u32);
        let start = self.span(first).first_page().0;
        let end = self.slots_in(Pages { start, end: start + pages_max as u32 }).end;
        let last = SlotId(self.occupied.last_before(end)? as u32);
        let span = self.span(last);
        Some(Stretch {
            own: Pages { start, end: span.first_page().0 + 1 },
            whole: Pages { start, end: span.pages().end },
            next: SlotId(last.0 + 1),
        })
    }

    /// Checks the occupied slots that overlap `own`, and shows `visit` the intact ones that start
    /// there. A slot that runs into a page that is neither in `chunk` nor in memory is left for
    /// when that page arrives.
    pub fn inspect(
        &self,
        chunk: Chunk<'_>,
        own: Pages,
        mut visit: impl FnMut(SlotId, Record<'_>),
    ) -> Vec<Flaw> {
        let (mut flaws, mut gathered) = (Vec::new(), Vec::new());
        let mut digests = vec![0u32; own.count()];
        for slot in self.occupied_in(own) {
            let span = self.span(slot);
            let starts_here = own.contains(span.first_page());
            if starts_here {
                let head = Head(chunk.page(span.first_page())[span.start as usize % PAGE_WORDS]);
                let digest = &mut digests[(span.first_page().0 - own.start) as usize];
                *digest = digest.wrapping_add(head.digest());
            }
            let image = chunk.slot(span).or_else(|| self.gather(chunk, span, &mut gathered));
            let Some(image) = image else { continue };
            let occupied = Head(image[0]).status() == Status::Occupied;
            match self.shape.decode_checked(self.crc_seed, slot, image).filter(|_| occupied) {
                Some(record) if starts_here => visit(slot, record),
                Some(_) => {}
                None => flaws.push(Flaw::Slot(slot)),
            }
        }
        let differs = |&(page, found): &(PageNo, u32)| {
            self.digests.get(page.index()).is_some_and(|&expected| expected != found)
        };
        flaws.extend(own.iter().zip(digests).filter(differs).map(|(page, _)| Flaw::Page(page)));
        flaws
    }

    /// Assembles a slot that lies partly in `chunk` and partly in memory.
    fn gather<'a>(
        &self,
        chunk: Chunk<'_>,
        span: Span,
        image: &'a mut Vec<u64>,
    ) -> Option<&'a [u64]> {
        image.resize(span.words, 0);
        for (page, in_page, in_image) in span.pieces() {
            if chunk.pages.contains(page) {
                image[in_image].copy_from_slice(&chunk.page(page)[in_page]);
            } else {
                let piece =
                    Span { start: span.start + in_image.start as u64, words: in_image.len() };
                self.shared.pages.copy_out(piece, Touch::Pass, &mut image[in_image])?;
            }
        }
        Some(image)
    }

    pub fn flawed_pages(&self, flaw: Flaw) -> Pages {
        match flaw {
            Flaw::Slot(slot) | Flaw::Stray(slot) => self.span(slot).pages(),
            Flaw::Page(page) => Pages::one(page),
        }
    }

    pub fn damage(&self, flaw: Flaw) -> Damage {
        let (offset, kind) = match flaw {
            Flaw::Slot(slot) => (self.span(slot).file_offset(), DamageKind::Checksum),
            Flaw::Stray(slot) => (self.span(slot).file_offset(), DamageKind::Malformed),
            Flaw::Page(page) => (Pages::one(page).file_offset(), DamageKind::Stale),
        };
        let end = crate::format::geometry::file_bytes(self.flawed_pages(flaw).end);
        let file = &self.file.attached().file;
        let is_short = file.size().is_ok_and(|size| size < end);
        file.damage(offset, if is_short { DamageKind::Truncated } else { kind })
    }
}
