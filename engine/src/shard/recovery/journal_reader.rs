//! Reads the journal from a checkpoint to its end, and decides what the end means.
//!
//! | at the expected place | elsewhere | so |
//! |---|---|---|
//! | a whole record with the expected number | | it is next |
//! | anything else | that record opens the other file | a new lap began |
//! | anything else | a header with a higher number | damage |
//! | anything else | neither | the crash cut it short, and it was never acknowledged |
//!
//! A record is written only after the one before it is synced, which is why a higher number is
//! proof. The last record has no such witness, so damage to it looks like the last row.

use pinslot_ring::Buffer;

use crate::error::{Damage, DamageKind, Result};
use crate::format::PAGE_BYTES;
use crate::format::journal::{
    FILE_BYTES_MIN, Place, RECORD_BYTES_MAX, RecordHeader, Salt, Witness, record_bytes,
};
use crate::ids::Side;
use crate::shard::io::{Attached, Io, PendingRead};

const WINDOW_BYTES: usize = 1 << 20;
/// How far past a bad record to look for a later one: further than the longest record.
const SEARCH_BYTES: u64 = RECORD_BYTES_MAX as u64 + (2 << 20);

pub enum Found<'a> {
    Record {
        place: Place,
        witness: Witness,
        payload: &'a [u64],
    },
    /// Reading can go on past this, from the next record that there is.
    Damage(Damage),
    End,
}

pub struct JournalReader<'a> {
    files: &'a [Attached; 2],
    io: &'a mut Io,
    sizes: [u64; 2],
    salt: Salt,
    first_side: Side,
    pub place: Place,
    window: Buffer,
    window_start: Option<(Side, u64)>,
    /// The window that is expected to follow.
    coming: Option<(Side, u64, PendingRead)>,
    found_short: [bool; 2],
}

impl<'a> JournalReader<'a> {
    /// `salt` and `start` are the checkpoint's.
    pub fn new(files: &'a [Attached; 2], io: &'a mut Io, salt: Salt, start: Place) -> Result<Self> {
        Ok(Self {
            files,
            io,
            sizes: [files[0].file.size()?, files[1].file.size()?],
            salt,
            first_side: start.side,
            place: start,
            window: Buffer::zeroed(0),
            window_start: None,
            coming: None,
            found_short: [false; 2],
        })
    }

    pub fn next(&mut self) -> Result<Found<'_>> {
        if let Some(damage) =
            Side::BOTH.into_iter().find_map(|side| self.check_size(side, FILE_BYTES_MIN))
        {
            return Ok(Found::Damage(damage));
        }
        // The lap after next cannot begin until this checkpoint has been replaced.
        let new_lap = (self.place.side == self.first_side).then(|| self.place.next_lap());
        let places = [Some(self.place), new_lap];
        for place in places.into_iter().flatten() {
            let Some(header) = self.header_at(place.side, place.offset)? else { continue };
            if header.number() != place.number {
                continue;
            }
            let witness = header.witness();
            if let Some(damage) = self.check_size(place.side, witness.file_bytes) {
                return Ok(Found::Damage(damage));
            }
            let bytes = record_bytes(header.payload_words());
            if header.is_whole(self.read(place.side, place.offset, bytes)?) {
                self.place = place.after(header.payload_words());
                let payload = header.payload(self.read(place.side, place.offset, bytes)?);
                return Ok(Found::Record { place, witness, payload });
            }
        }
        for from in places.into_iter().flatten() {
            if let Some(later) = self.search(from)? {
                let lost = if later.offset > from.offset { from } else { self.place };
                self.place = later;
                return Ok(Found::Damage(self.damage(lost, DamageKind::LostRecord)));
            }
        }
        Ok(Found::End)
    }

    pub fn damage(&self, place: Place, kind: DamageKind) -> Damage {
        self.files[place.side.index()].file.damage(place.offset, kind)
    }

    /// Reports, once, a file that is shorter than it is known to have been.
    fn check_size(&mut self, side: Side, known_bytes: u64) -> Option<Damage> {
        let size = self.sizes[side.index()];
        let is_news =
            size < known_bytes && !std::mem::replace(&mut self.found_short[side.index()], true);
        is_news.then(|| self.files[side.index()].file.damage(size, DamageKind::Truncated))
    }

    /// The first header at or after `from` with a higher number.
    fn search(&mut self, from: Place) -> Result<Option<Place>> {
        let end = self.sizes[from.side.index()].min(from.offset + SEARCH_BYTES);
        for offset in (from.offset..end).step_by(PAGE_BYTES) {
            if let Some(header) = self.header_at(from.side, offset)?
                && header.number() > from.number
            {
                return Ok(Some(Place { side: from.side, offset, number: header.number() }));
            }
        }
        Ok(None)
    }

    fn header_at(&mut self, side: Side, offset: u64) -> Result<Option<RecordHeader>> {
        let salt = self.salt;
        Ok(RecordHeader::decode(salt, self.read(side, offset, PAGE_BYTES)?))
    }

    /// Gives zeros for whatever lies past the end of the file.
    fn read(&mut self, side: Side, offset: u64, bytes: usize) -> Result<&[u8]> {
        let within = self.window_start.filter(|&(other, _)| other == side);
        let within = within.and_then(|(_, start)| offset.checked_sub(start));
        let within = match within.filter(|within| within + bytes as u64 <= self.window.len() as u64)
        {
            Some(within) => within as usize,
            None => self.move_window(side, offset, bytes).map(|()| 0)?,
        };
        Ok(&self.window[within..within + bytes])
    }

    fn move_window(&mut self, side: Side, offset: u64, bytes: usize) -> Result<()> {
        let (file, size) = (&self.files[side.index()], self.sizes[side.index()]);
        let length = |offset: u64, bytes: usize| {
            let rest = size.saturating_sub(offset).next_multiple_of(PAGE_BYTES as u64);
            (rest as usize).min(WINDOW_BYTES).max(bytes)
        };
        // The ring has few buffers that are ready to use, so this one goes back first.
        (self.window, self.window_start) = (Buffer::zeroed(0), None);
        if let Some((other, start, pending)) = self.coming.take() {
            let window = self.io.finish_read(pending);
            if (other, start) == (side, offset) {
                self.window = window?;
            }
        }
        if self.window.len() < bytes {
            self.window = self.io.buffer(length(offset, bytes));
            file.file.read(&mut self.window, offset)?;
        }
        self.window_start = Some((side, offset));

        // The next window opens with the first record that is not wholly in this one.
        let (mut end, mut next_bytes) = (0, PAGE_BYTES);
        while end < self.window.len() {
            let Some(header) = RecordHeader::decode(self.salt, &self.window[end..]) else {
                return Ok(());
            };
            next_bytes = record_bytes(header.payload_words());
            if end + next_bytes > self.window.len() {
                break;
            }
            end += next_bytes;
        }
        let next = offset + end as u64;
        if next < size {
            self.coming =
                Some((side, next, self.io.start_read(file, next, length(next, next_bytes))));
        }
        Ok(())
    }
}
