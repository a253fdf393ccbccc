//! Writes groups to the journal, one at a time, and keeps written space ahead of them.
//!
//! The journal is two files, used in turn. A checkpoint starts a lap in the other file, and once
//! it is complete the file before is free. A record takes whole blocks, so no acknowledged block
//! is written again until its lap is dead.
//!
//! Records go only where zeros have been written. A commit then changes no metadata, which makes
//! it faster, and can find the disk [full](super::stall) only where overwrites are copied. Any
//! other error from one is fatal.
//!
//! A withdrawn record may have been written in part. Its header is erased, durably, before another
//! record is written; otherwise a crash could leave it with the sectors that it lacks.

use std::io;
use std::time::Instant;

use pinslot_ring::{Buffer, Operation, SyncMethod};

use super::group::GroupState;
use super::io::{Attached, Done, Purpose};
use super::pipeline::GROUPS_MAX;
use super::{Shard, Stop};
use crate::config::Durability;
use crate::error::{Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::journal::{
    FILE_BYTES_MIN, LAP_START, Place, RECORD_HEADER_BYTES, RecordHeader, Salt, Witness,
    record_bytes,
};
use crate::ids::Side;

const LAP_BYTES_MIN: u64 = 16 << 20;
const LAP_BYTES_MAX: u64 = 4 << 30;
const GROW_AHEAD_BYTES_MAX: u64 = 4 << 20;

struct JournalFile {
    attached: Attached,
    written_bytes: u64,
    /// How much of its length is known to be durable.
    synced_bytes: u64,
}

struct Commit {
    started: Instant,
    /// The length that its sync covers.
    file_bytes: u64,
    is_last_attempt: bool,
}

/// What a crash could find of a record whose commit failed.
pub enum Remains {
    NotWhole,
    PerhapsWhole,
}

pub struct Journal {
    files: [JournalFile; 2],
    pub salt: Salt,
    commit: Option<Commit>,
    /// The bytes of zeros that are being written.
    growing: Option<u64>,
    /// The length that the head of the line is waiting for.
    needed_bytes: u64,
    /// The first group that is not durable has found the disk full, and is being kept.
    pub is_stalled: bool,
    /// Where the header of a withdrawn record has yet to be erased.
    torn: Option<Place>,
    /// A sync may have failed and dropped zeros, so later ones prove nothing of a file's length.
    may_lack_zeros: bool,
}

impl Journal {
    /// Space past the minimum may have holes after a crash, so it is zeroed again before use.
    pub fn new(files: [Attached; 2], salt: Salt) -> Self {
        let (written_bytes, synced_bytes) = (FILE_BYTES_MIN, FILE_BYTES_MIN);
        let files = files.map(|attached| JournalFile { attached, written_bytes, synced_bytes });
        Self {
            files,
            salt,
            commit: None,
            growing: None,
            needed_bytes: 0,
            is_stalled: false,
            torn: None,
            may_lack_zeros: false,
        }
    }

    pub fn is_committing(&self) -> bool {
        self.commit.is_some()
    }

    pub fn is_growing(&self) -> bool {
        self.growing.is_some()
    }

    pub fn written_bytes(&self, side: Side) -> u64 {
        self.files[side.index()].written_bytes
    }

    /// Cuts a file whose lap is dead, unless it holds a torn record that has yet to be erased.
    pub fn truncate(&mut self, side: Side, bytes: u64) -> Result<()> {
        if self.torn.is_some_and(|place| place.side == side) {
            // Recovery would hold the file to the length that the header there vouches for.
            return Ok(());
        }
        let file = &mut self.files[side.index()];
        let bytes = bytes.next_multiple_of(PAGE_BYTES as u64).max(FILE_BYTES_MIN);
        file.written_bytes = file.written_bytes.min(bytes);
        file.synced_bytes = file.synced_bytes.min(bytes);
        file.attached.file.truncate(bytes)
    }

    /// Fails if writing `bytes` to a file would be likely to find the disk full.
    pub fn check_room(&self, side: Side, bytes: u64) -> Result<()> {
        let file = &self.files[side.index()].attached.file;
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
    /// be what failed. Unless the record may be whole, it has to be withdrawn. This blocks.
    pub fn examine(&mut self, place: Place) -> Result<Remains> {
        let file = &self.files[place.side.index()].attached.file;
        let mut first_block = Buffer::zeroed(PAGE_BYTES);
        file.read(&mut first_block, place.offset)?;
        let header = RecordHeader::decode(self.salt, &first_block);
        let Some(header) = header.filter(|header| header.number() == place.number) else {
            // A crash can bring back older sectors, but never a header that was not written.
            return Ok(Remains::NotWhole);
        };
        // Without this, a crash could find older sectors than the read does.
        match file.sync() {
            Err(Error::DiskFull { .. }) => return Ok(Remains::PerhapsWhole),
            synced => synced?,
        }
        let mut record = Buffer::zeroed(record_bytes(header.payload_words()));
        file.read(&mut record, place.offset)?;
        if header.is_whole(&record) {
            return Ok(Remains::PerhapsWhole);
        }
        self.torn = Some(place);
        Ok(Remains::NotWhole)
    }
}

impl Shard {
    /// How much to journal between checkpoints.
    ///
    /// A checkpoint writes at most the pages in memory, so a lap of twice their size keeps write
    /// amplification near 1.5. Once the cache is full, eviction writes most pages anyway, and a
    /// long lap would only take up disk.
    #[inline]
    pub(super) fn lap_bytes(&self) -> u64 {
        self.limits.journal_bytes.unwrap_or_else(|| {
            let [used, capacity] = [self.cache.pages(), self.cache.capacity()]
                .map(|pages| (pages * PAGE_BYTES) as u64);
            let for_pages = if self.cache.is_tight() {
                capacity / 4
            } else {
                (2 * used).max(LAP_BYTES_MIN.min(capacity / 2))
            };
            // A checkpoint also saves bitmaps and digests, which grow with the index.
            (for_pages + self.cache.index_bytes() as u64 / 4).clamp(1 << 20, LAP_BYTES_MAX)
        })
    }

    /// Makes sure that `words` more can be staged. If they are for `later`, that stays true even
    /// though the forming group may be closed first.
    #[inline]
    pub(super) fn reserve(&mut self, words: usize, later: bool) -> Result<(), Stop> {
        if words == 0 {
            return Ok(());
        }
        let formed = self.pipeline.forming().map_or(0, |group| group.contents.payload.len());
        if RECORD_HEADER_BYTES + (formed + words) * 8 > self.limits.transfer_bytes {
            self.pipeline.close();
            if formed > 0 {
                // The step goes on, to give the full group to the disk and publish the last.
                self.active = true;
                return Err(Stop::Wait);
            }
        }
        if formed == 0 && self.pipeline.groups.len() >= GROUPS_MAX {
            return Err(Stop::Wait);
        }
        let tail = self.pipeline.tail;
        let slack = if later { 2 * PAGE_BYTES } else { 0 };
        let end = tail.offset + (record_bytes(formed + words) + slack) as u64;
        if end > self.journal.written_bytes(tail.side) {
            self.journal.needed_bytes = end;
            return Err(self.await_space());
        }
        // A lap that is twice its size waits for the checkpoint that will end it.
        if formed == 0 && tail.offset > 2 * self.lap_bytes() {
            return Err(self.await_space());
        }
        Ok(())
    }

    /// When the forming group is to be synced, if it is not due already.
    pub(super) fn sync_deadline(&self) -> Option<Instant> {
        let Durability::Batched { interval, writes } = self.limits.durability else { return None };
        let group = self.pipeline.forming()?;
        let is_due = group.urgent || group.contents.changes.len() >= writes as usize;
        Some(group.opened + interval)
            .filter(|&at| !is_due && at > self.now && !self.port.is_closing())
    }

    /// Starts the next journal write, if there is one and the last has ended.
    pub(super) fn commit(&mut self) {
        let awaits_retry = self.journal.is_stalled && self.space.lack().is_some();
        if self.journal.commit.is_some() || self.port.failure().is_some() || awaits_retry {
            return;
        }
        let Some(at) = self.pipeline.groups.iter().position(|g| g.state != GroupState::Durable)
        else {
            return;
        };
        if let Some(place) = self.journal.torn {
            return self.erase(place);
        }
        if self.pipeline.groups[at].state == GroupState::Forming {
            if self.sync_deadline().is_some() {
                return;
            }
            self.pipeline.close();
        }
        let group = &mut self.pipeline.groups[at];
        group.state = GroupState::Writing;
        let file = &self.journal.files[group.place.side.index()];
        let witness =
            Witness { committed: self.coordinator.committed(), file_bytes: file.synced_bytes };
        let payload = &group.contents.payload;
        let mut buffer = self.io.buffer(record_bytes(payload.len()));
        RecordHeader::encode(self.journal.salt, group.place.number, witness, payload, &mut buffer);

        let file_bytes = match self.limits.sync_method {
            SyncMethod::Fdatasync if !self.journal.may_lack_zeros => file.written_bytes,
            _ => file.synced_bytes.max(group.place.offset + buffer.len() as u64),
        };
        let place = group.place;
        self.write_and_sync(place, buffer, file_bytes);
    }

    /// Destroys the header of a torn record. The rest of its block stays as it is, since zeros
    /// there could be just what the record lacks.
    #[cold]
    fn erase(&mut self, place: Place) {
        let file = &self.journal.files[place.side.index()];
        let mut block = self.io.buffer(PAGE_BYTES);
        if let Err(error) = file.attached.file.read(&mut block, place.offset) {
            return self.fail(&error);
        }
        block[..RECORD_HEADER_BYTES].fill(0);
        self.write_and_sync(place, block, file.synced_bytes);
    }

    fn write_and_sync(&mut self, place: Place, buffer: Buffer, file_bytes: u64) {
        let file = &self.journal.files[place.side.index()].attached;
        let (offset, sync) = (place.offset, Some(self.limits.sync_method));
        self.io.submit(file, Operation::Write { offset, buffer, sync }, Purpose::Commit);
        let is_last_attempt = self.port.is_closing() || self.coordinator.is_stopping();
        self.journal.commit = Some(Commit { started: self.now, file_bytes, is_last_attempt });
        self.active = true;
    }

    pub(super) fn handle_commit(&mut self, done: Done) {
        let commit = self.journal.commit.take().expect("a commit was in flight");
        match done.result {
            _ if self.port.failure().is_some() => return,
            Err(error @ Error::DiskFull { .. }) => {
                self.journal.may_lack_zeros = true;
                return self.handle_full_commit(error, commit.is_last_attempt);
            }
            Err(error) => return self.fail(&error),
            Ok(()) => {}
        }
        if self.journal.torn.take().is_some() {
            // That was no record, but the erasing of one.
            return;
        }
        self.set_stall(None);
        let mut groups = self.pipeline.groups.iter_mut();
        let group = groups.find(|group| group.state == GroupState::Writing).expect("it was marked");
        group.state = GroupState::Durable;
        self.pipeline.durable = group.end();
        self.journal.files[group.place.side.index()].synced_bytes = commit.file_bytes;
        let (changes, batches) = (group.contents.changes.len(), &group.contents.batches);
        self.port.counters.record_sync(changes - batches.len(), self.now - commit.started);
        if !batches.is_empty() {
            self.coordinator.report_durable(self.port.id, batches);
        }
    }

    /// Writes zeros ahead of the tail. They get no sync of their own: that could swallow an error
    /// meant for a commit, and the next commit covers them.
    pub(super) fn grow_journal(&mut self) {
        let tail = self.pipeline.tail;
        let file = &self.journal.files[tail.side.index()];
        let ahead = (tail.offset - LAP_START).min(GROW_AHEAD_BYTES_MAX).min(self.lap_bytes() / 4);
        let needed = std::mem::take(&mut self.journal.needed_bytes);
        if self.journal.growing.is_some() || needed.max(tail.offset + ahead) <= file.written_bytes {
            return;
        }
        let bytes = file.written_bytes.min(self.limits.transfer_bytes as u64);
        let mut zeros = self.io.buffer(bytes as usize);
        zeros.fill(0);
        self.io.write(&file.attached, file.written_bytes, zeros, Purpose::GrowJournal(tail.side));
        self.journal.growing = Some(bytes);
    }

    pub(super) fn handle_journal_growth(&mut self, side: Side, done: Done) {
        let bytes = self.journal.growing.take().expect("growth was in flight");
        match done.result {
            Ok(()) => self.journal.files[side.index()].written_bytes += bytes,
            Err(error) => self.handle_write_error(error),
        }
    }
}
