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
use crate::store::StoreFile;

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

pub struct Reader<'a> {
    files: &'a [StoreFile; 2],
    sizes: [u64; 2],
    salt: Salt,
    first_side: Side,
    pub place: Place,
    window: Buffer,
    window_start: Option<(Side, u64)>,
    found_short: [bool; 2],
}

impl<'a> Reader<'a> {
    pub fn new(files: &'a [StoreFile; 2], salt: Salt, start: Place) -> Result<Self> {
        Ok(Self {
            files,
            sizes: [files[0].size()?, files[1].size()?],
            salt,
            first_side: start.side,
            place: start,
            window: Buffer::zeroed(PAGE_BYTES),
            window_start: None,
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
        self.files[place.side.index()].damage(place.offset, kind)
    }

    /// Reports, once, a file that is shorter than it is known to have been.
    fn check_size(&mut self, side: Side, known_bytes: u64) -> Option<Damage> {
        let size = self.sizes[side.index()];
        let is_news =
            size < known_bytes && !std::mem::replace(&mut self.found_short[side.index()], true);
        is_news.then(|| self.files[side.index()].damage(size, DamageKind::Truncated))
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
            None => {
                let wanted = (self.sizes[side.index()] as usize).min(WINDOW_BYTES).max(bytes);
                if self.window.len() < wanted {
                    self.window = Buffer::zeroed(wanted);
                }
                self.window_start = None;
                self.files[side.index()].read(&mut self.window, offset)?;
                self.window_start = Some((side, offset));
                0
            }
        };
        Ok(&self.window[within..within + bytes])
    }
}
