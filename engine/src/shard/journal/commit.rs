//! Commits groups, and keeps zeroed space ahead of them.

use std::time::Instant;

use pinslot_ring::{Buffer, Operation, SyncMethod};

use super::files::{JournalFile, Remains};
use crate::config::Durability;
use crate::error::{Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::journal::{
    FILE_BYTES_MIN, LAP_START, Place, RECORD_HEADER_BYTES, RecordHeader, Salt, Witness,
    record_bytes,
};
use crate::ids::Side;
use crate::shard::context::Context;
use crate::shard::io::{Attached, Done, Purpose};
use crate::shard::pipeline::Pipeline;
use crate::shard::stop::Stop;

const GROW_AHEAD_BYTES_MAX: u64 = 4 << 20;
/// What a file system may count as free and yet not give to data.
const FREE_BYTES_UNUSABLE: u64 = 4 << 20;

struct Commit {
    started: Instant,
    /// The length that its sync covers.
    file_bytes: u64,
    /// Somebody was already stopping the engine when it started.
    is_last_attempt: bool,
}

/// The groups that are not durable never will be, for this reason, and have to be taken back.
#[must_use]
pub struct Withdrawal(pub Error);

pub struct Journal {
    files: [JournalFile; 2],
    salt: Salt,
    lap_bytes: u64,
    commit: Option<Commit>,
    /// The bytes of zeros that are being written.
    growing: Option<u64>,
    /// The length that a write is waiting for.
    needed_bytes: u64,
    is_stalled: bool,
    /// Where the header of a withdrawn record has yet to be erased.
    torn: Option<Place>,
    /// A sync may have failed and dropped zeros, so later ones prove nothing of a file's length.
    may_lack_zeros: bool,
}

impl Journal {
    pub fn new(files: [Attached; 2], salt: Salt, lap_bytes: u64) -> Self {
        let files = files.map(JournalFile::new);
        let (commit, growing, needed_bytes, is_stalled, torn, may_lack_zeros) = Default::default();
        Self {
            files,
            salt,
            lap_bytes,
            commit,
            growing,
            needed_bytes,
            is_stalled,
            torn,
            may_lack_zeros,
        }
    }

    /// How much to journal between checkpoints.
    #[inline]
    pub fn lap_bytes(&self) -> u64 {
        self.lap_bytes
    }

    pub fn set_lap_bytes(&mut self, bytes: u64) {
        self.lap_bytes = bytes;
    }

    pub fn is_committing(&self) -> bool {
        self.commit.is_some()
    }

    pub fn is_growing(&self) -> bool {
        self.growing.is_some()
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// Whether a file is much longer than a lap now needs.
    pub fn is_oversized(&self, side: Side) -> bool {
        self.files[side.index()].written_bytes > 2 * self.lap_bytes.max(FILE_BYTES_MIN)
    }

    /// Cuts a file whose lap is dead, unless it holds a torn record that has yet to be erased.
    pub fn truncate(&mut self, side: Side, bytes: u64) -> Result<()> {
        if self.torn.is_some_and(|place| place.side == side) {
            // Recovery would hold the file to the length that the header there vouches for.
            return Ok(());
        }
        self.files[side.index()].truncate(bytes)
    }

    /// Makes sure that `words` more can be staged now.
    #[inline]
    pub fn reserve(
        &mut self,
        cx: &mut Context,
        pipeline: &mut Pipeline,
        words: usize,
    ) -> Result<(), Stop> {
        if words == 0 { Ok(()) } else { self.find_room(cx, pipeline, words, 0) }
    }

    /// The same for a part of a cross-shard batch, which is staged only once all shards have voted.
    /// The forming group may be closed meanwhile, so the room has to be there in a new record too.
    pub fn reserve_for_vote(
        &mut self,
        cx: &mut Context,
        pipeline: &mut Pipeline,
        words: usize,
    ) -> Result<(), Stop> {
        self.find_room(cx, pipeline, words, 2 * PAGE_BYTES)?;
        if cx.limits.durability.is_batched() {
            return Ok(());
        }
        // A vote cannot be taken back, so refuse a batch that would be likely to stall. The margin
        // is for what all the shards may write first.
        let shard_bytes = record_bytes(words) + 2 * cx.limits.allowance_bytes;
        let bytes = FREE_BYTES_UNUSABLE + (usize::from(cx.limits.shard_count) * shard_bytes) as u64;
        self.files[pipeline.tail().side.index()].check_room(bytes).map_err(Stop::Refuse)
    }

    #[inline]
    fn find_room(
        &mut self,
        cx: &mut Context,
        pipeline: &mut Pipeline,
        words: usize,
        slack_bytes: usize,
    ) -> Result<(), Stop> {
        let formed = pipeline.forming().map_or(0, |group| group.contents.payload.len());
        if formed > 0 && RECORD_HEADER_BYTES + (formed + words) * 8 > cx.limits.transfer_bytes {
            // The step goes on, to give the full group to the disk and publish the last.
            pipeline.close();
            cx.progress();
            return Err(Stop::Wait);
        }
        if formed == 0 && pipeline.is_full() {
            return Err(Stop::Wait);
        }
        let tail = pipeline.tail();
        let end = tail.offset + (record_bytes(formed + words) + slack_bytes) as u64;
        if end > self.files[tail.side.index()].written_bytes {
            self.needed_bytes = end;
            return Err(cx.await_space());
        }
        // A lap that is twice its size waits for the checkpoint that will end it.
        if formed == 0 && tail.offset > 2 * self.lap_bytes {
            return Err(cx.await_space());
        }
        Ok(())
    }

    /// When the forming group is to be synced, if it is not due already.
    pub fn sync_deadline(cx: &Context, pipeline: &Pipeline) -> Option<Instant> {
        let Durability::Batched { interval, writes } = cx.limits.durability else { return None };
        let group = pipeline.forming()?;
        let is_due = group.is_urgent || group.contents.changes.len() >= writes as usize;
        Some(group.opened + interval)
            .filter(|&at| !is_due && at > cx.now() && !cx.port.is_closing())
    }

    /// Starts the next journal write, if there is one and the last has ended.
    pub fn commit(&mut self, cx: &mut Context, pipeline: &mut Pipeline) {
        let awaits_retry = self.is_stalled && cx.disk_full().is_some();
        if self.commit.is_some() || cx.failure().is_some() || awaits_retry {
            return;
        }
        let Some(is_forming) = pipeline.uncommitted().next().map(|it| it.is_forming()) else {
            return;
        };
        if let Some(place) = self.torn {
            return self.erase(cx, place);
        }
        if is_forming {
            if Self::sync_deadline(cx, pipeline).is_some() {
                return;
            }
            pipeline.close();
        }
        let group = pipeline.uncommitted().next().expect("it was just seen");
        let (place, payload) = (group.place, &group.contents.payload);
        let file = &self.files[place.side.index()];
        let committed = cx.coordinator.committed();
        let witness = Witness { committed, file_bytes: file.synced_bytes };
        let mut buffer = cx.io.buffer(record_bytes(payload.len()));
        RecordHeader::encode(self.salt, place.number, witness, payload, &mut buffer);

        let file_bytes = match cx.limits.sync_method {
            SyncMethod::Fdatasync if !self.may_lack_zeros => file.written_bytes,
            _ => file.synced_bytes.max(place.offset + buffer.len() as u64),
        };
        self.write_and_sync(cx, place, buffer, file_bytes);
    }

    /// Destroys the header of a torn record. The rest of its block stays as it is, since zeros
    /// there could be just what the record lacks.
    #[cold]
    fn erase(&mut self, cx: &mut Context, place: Place) {
        let file = &self.files[place.side.index()];
        let mut block = cx.io.buffer(PAGE_BYTES);
        if let Err(error) = file.attached.file.read(&mut block, place.offset) {
            return cx.fail(&error);
        }
        block[..RECORD_HEADER_BYTES].fill(0);
        self.write_and_sync(cx, place, block, file.synced_bytes);
    }

    fn write_and_sync(&mut self, cx: &mut Context, place: Place, buffer: Buffer, file_bytes: u64) {
        let file = &self.files[place.side.index()].attached;
        let (offset, sync) = (place.offset, Some(cx.limits.sync_method));
        cx.io.submit(file, Operation::Write { offset, buffer, sync }, Purpose::Commit);
        let is_last_attempt = cx.port.is_closing() || cx.coordinator.is_stopping();
        self.commit = Some(Commit { started: cx.now(), file_bytes, is_last_attempt });
        cx.progress();
    }

    /// `has_voted` if the shard has promised other shards to stage a batch behind these groups.
    pub fn handle_commit(
        &mut self,
        cx: &mut Context,
        pipeline: &mut Pipeline,
        has_voted: bool,
        done: Done,
    ) -> Option<Withdrawal> {
        let commit = self.commit.take().expect("a commit was in flight");
        match done.result {
            _ if cx.failure().is_some() => {}
            Err(error @ Error::DiskFull { .. }) => {
                return self.handle_full_disk(cx, pipeline, has_voted, &commit, error);
            }
            Err(error) => cx.fail(&error),
            // That was no record, but the erasing of one.
            Ok(()) if self.torn.is_some() => self.torn = None,
            Ok(()) => {
                self.set_stall(cx, None);
                let group = pipeline.mark_durable();
                self.files[group.place.side.index()].synced_bytes = commit.file_bytes;
                let (changes, batches) = (group.contents.changes.len(), &group.contents.batches);
                cx.port.counters.record_sync(changes - batches.len(), cx.now() - commit.started);
                if !batches.is_empty() {
                    cx.coordinator.report_durable(cx.port.id, batches);
                }
            }
        }
        None
    }

    #[cold]
    fn handle_full_disk(
        &mut self,
        cx: &mut Context,
        pipeline: &Pipeline,
        has_voted: bool,
        commit: &Commit,
        error: Error,
    ) -> Option<Withdrawal> {
        self.may_lack_zeros = true;
        let is_promised = cx.limits.durability.is_batched()
            || has_voted
            || pipeline.uncommitted().any(|group| !group.contents.batches.is_empty());
        let place = pipeline.uncommitted().next().expect("a commit has a group").place;
        let remains = match self.torn {
            _ if is_promised => Ok(Remains::PerhapsWhole),
            // What failed was the erasing of an earlier record.
            Some(_) => Ok(Remains::Nothing),
            None => self.files[place.side.index()].examine(self.salt, place),
        };
        let is_stalled = match remains {
            Ok(Remains::Nothing) => false,
            Ok(Remains::Torn) => {
                self.torn = Some(place);
                false
            }
            // Closing cannot wait for space, but it gets one attempt of its own.
            Ok(Remains::PerhapsWhole) if !commit.is_last_attempt => true,
            fatal => {
                cx.fail(&fatal.err().unwrap_or(error));
                return None;
            }
        };
        self.set_stall(cx, is_stalled.then_some(&error));
        cx.handle_write_error(error.clone());
        (!is_stalled).then_some(Withdrawal(error))
    }

    #[inline]
    fn set_stall(&mut self, cx: &Context, error: Option<&Error>) {
        if std::mem::replace(&mut self.is_stalled, error.is_some()) != error.is_some() {
            cx.coordinator.report_stall(cx.port.id, error.cloned());
        }
    }

    /// Stops a request while what is staged cannot settle for lack of space. During a retry of the
    /// shard's own, the request waits to see how that ends. Nothing is refused once the engine is
    /// closing, since a stalled shard then either gets its space or fails.
    #[inline]
    pub fn check_stall(&self, cx: &Context, pipeline: &Pipeline) -> Result<(), Stop> {
        if self.is_stalled {
            return Err(if cx.port.is_closing() { Stop::Wait } else { cx.await_space() });
        }
        let stall = cx.coordinator.stall(pipeline.last_batch()).filter(|_| !cx.port.is_closing());
        stall.map_or(Ok(()), |error| Err(Stop::Refuse(error)))
    }

    /// Writes zeros ahead of `tail`. They get no sync of their own: that could swallow an error
    /// meant for a commit, and the next commit covers them.
    pub fn grow(&mut self, cx: &mut Context, tail: Place) {
        let file = &self.files[tail.side.index()];
        let ahead = (tail.offset - LAP_START).min(GROW_AHEAD_BYTES_MAX).min(self.lap_bytes / 4);
        let needed = std::mem::take(&mut self.needed_bytes);
        if self.growing.is_some() || needed.max(tail.offset + ahead) <= file.written_bytes {
            return;
        }
        let bytes = file.written_bytes.min(cx.limits.transfer_bytes as u64);
        let mut zeros = cx.io.buffer(bytes as usize);
        zeros.fill(0);
        cx.io.write(&file.attached, file.written_bytes, zeros, Purpose::GrowJournal(tail.side));
        self.growing = Some(bytes);
    }

    pub fn handle_growth(&mut self, cx: &mut Context, side: Side, done: Done) {
        let bytes = self.growing.take().expect("growth was in flight");
        match done.result {
            Ok(()) => self.files[side.index()].written_bytes += bytes,
            Err(error) => cx.handle_write_error(error),
        }
    }
}
