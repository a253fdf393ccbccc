//! The journal's two files, and how much of each is ready for records.

use std::io;

use pinslot_ring::Buffer;

use crate::error::{Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::journal::{FILE_BYTES_MIN, Place, RecordHeader, Salt, record_bytes};
use crate::shard::io::Attached;

/// What a crash could find of a record whose commit failed.
pub enum Remains {
    Nothing,
    /// Its header, and not all of the rest.
    Torn,
    PerhapsWhole,
}

pub struct JournalFile {
    pub attached: Attached,
    /// How far it has been filled with zeros or records.
    pub written_bytes: u64,
    /// How much of its length is known to be durable.
    pub synced_bytes: u64,
}

impl JournalFile {
    /// Space past the minimum may have holes after a crash, so it is zeroed again before use.
    pub fn new(attached: Attached) -> Self {
        Self { attached, written_bytes: FILE_BYTES_MIN, synced_bytes: FILE_BYTES_MIN }
    }

    pub fn truncate(&mut self, bytes: u64) -> Result<()> {
        let bytes = bytes.next_multiple_of(PAGE_BYTES as u64).max(FILE_BYTES_MIN);
        self.written_bytes = self.written_bytes.min(bytes);
        self.synced_bytes = self.synced_bytes.min(bytes);
        self.attached.file.truncate(bytes)
    }

    /// Fails if writing `bytes` would be likely to find the disk full.
    pub fn check_room(&self, bytes: u64) -> Result<()> {
        let file = &self.attached.file;
        if file.handle.has_room_to_overwrite(bytes) {
            return Ok(());
        }
        let cause = format!(
            "a batch across shards needs {} MiB to be free where overwrites are copied",
            bytes.div_ceil(1 << 20)
        );
        Err(file.error("write", io::Error::new(io::ErrorKind::StorageFull, cause)))
    }

    /// Reads back the record at `place`, whose commit found the disk full. The error says nothing
    /// of what is there: the write may have lacked only what the file held anyway, or the sync may
    /// be what failed. This blocks.
    pub fn examine(&self, salt: Salt, place: Place) -> Result<Remains> {
        let file = &self.attached.file;
        let mut first_block = Buffer::zeroed(PAGE_BYTES);
        file.read(&mut first_block, place.offset)?;
        let header = RecordHeader::decode(salt, &first_block);
        let Some(header) = header.filter(|header| header.number() == place.number) else {
            // A crash can bring back older sectors, but never a header that was not written.
            return Ok(Remains::Nothing);
        };
        // Without this, a crash could find older sectors than the read does.
        match file.sync() {
            Err(Error::DiskFull { .. }) => return Ok(Remains::PerhapsWhole),
            synced => synced?,
        }
        let mut record = Buffer::zeroed(record_bytes(header.payload_words()));
        file.read(&mut record, place.offset)?;
        Ok(if header.is_whole(&record) { Remains::PerhapsWhole } else { Remains::Torn })
    }
}
