//! Each kind of read, as far as it will go. One that is stopped has moved its cursor past what it
//! has found, and goes on from there at its next turn.

use std::sync::Arc;

use crate::format::journal::{ENTRY_HEADER_WORDS, SlotWrite};
use crate::format::slot::Stored;
use crate::ids::{ChangeNo, CollectionId, SlotId, Time};
use crate::link::backlog::{Excerpt, Images};
use crate::link::changed::ChangedKeys;
use crate::link::ops::Op;
use crate::link::request::{Cursor, Fetched, Scan};
use crate::memory::index::Tag;
use crate::memory::ordered::KeyBytes;
use crate::shard::context::Context;
use crate::shard::snapshots::{Snapshots, TableVersion};
use crate::shard::stop::Stop;
use crate::shard::tables::{READAHEAD_PAGES, TableMut, Tables};

const LISTING_ENTRIES_MAX: usize = 1024;
const LISTING_BYTES_MAX: usize = 128 << 10;
const EXCERPT_WORDS_MAX: usize = 16 << 10;

/// The components that a read looks at.
pub struct ReadPath<'a> {
    pub cx: &'a mut Context,
    pub tables: &'a mut Tables,
    pub snapshots: &'a Snapshots,
    /// How far the tables have got.
    pub published: ChangeNo,
}

/// The entries that a scan has found for its next answer.
#[derive(Default)]
pub(super) struct Listed {
    pub entries: Vec<(KeyBytes, Fetched)>,
    bytes: usize,
}

impl Listed {
    fn push(&mut self, (key, value): (KeyBytes, Fetched)) {
        self.bytes += key.len() + value.as_stored().bytes().len();
        self.entries.push((key, value));
    }

    fn is_full(&self) -> bool {
        self.entries.len() >= LISTING_ENTRIES_MAX || self.bytes >= LISTING_BYTES_MAX
    }
}

impl ReadPath<'_> {
    fn table(&mut self, collection: CollectionId) -> Result<TableMut<'_>, Stop> {
        self.tables.get_mut(collection).ok_or_else(Stop::dropped)
    }

    pub(super) fn get(
        &mut self,
        op: &Op<'_>,
        snapshot: Option<&Arc<ChangedKeys>>,
    ) -> Result<Option<Fetched>, Stop> {
        let mut table = self.tables.get_mut(op.collection).ok_or_else(Stop::dropped)?;
        let mut version = None;
        if let Some(snapshot) = snapshot {
            version = self.snapshots.table(snapshot, op.collection).map_err(Stop::Refuse)?;
            let Some(version) = version else { return Ok(None) };
            if let Some(saved) = version.saved_value(op.key, op.hash) {
                return Ok(Some(saved.clone()));
            }
        } else if let Some(buffered) = self.cx.port.write_buffer.as_ref().and_then(|it| it.find(op))
        {
            return Ok(buffered.value().map(|value| table.fetch(value)));
        }
        let found = match version.and_then(TableVersion::retirement) {
            Some(retirement) => table.find_retired(retirement, op.key, op.hash),
            None => table.find(op.key, op.hash).map(|found| found.map(|(slot, _)| slot)),
        };
        match found {
            Ok(Some(slot)) if version.is_none_or(|version| version.is_unchanged(slot)) => {
                Ok(Some(table.value(slot)))
            }
            Ok(_) => Ok(None),
            Err(span) => Err(self.tables.load(self.cx, op.collection, span.pages())),
        }
    }

    pub(super) fn count(&mut self, collection: CollectionId, time: Time) -> Result<u64, Stop> {
        Ok(self.table(collection)?.key_count_at(time) as u64)
    }

    /// Fills `listed`, and returns where the scan is to go on from.
    pub(super) fn scan(
        &mut self,
        scan: &mut Scan,
        listed: &mut Listed,
    ) -> Result<Option<Cursor>, Stop> {
        let Scan { collection, from, snapshot, .. } = scan;
        while !listed.is_full() {
            let has_more = match from {
                Cursor::Tags(from) => self.list_segment(*collection, from, listed)?,
                Cursor::Slots(from) => {
                    self.list_slot(*collection, snapshot.as_ref(), from, listed)?
                }
            };
            if !has_more {
                return Ok(None);
            }
        }
        Ok(Some(*from))
    }

    /// Lists from `from` towards the end of its index segment, and says whether there may be more.
    fn list_segment(
        &mut self,
        id: CollectionId,
        from: &mut Tag,
        listed: &mut Listed,
    ) -> Result<bool, Stop> {
        let (entries, next) = self.table(id)?.list_index(*from);
        let mut rest = &entries[..];
        // Keys that share a tag go together, because the cursor cannot come between them.
        for sharers in entries.chunk_by(|a, b| a.0 == b.0) {
            *from = sharers[0].0;
            if listed.is_full() {
                return Ok(true);
            }
            let mut require =
                |&(_, slot): &(Tag, SlotId)| self.tables.require(self.cx, (id, slot), 0);
            if let Err(stop) = sharers.iter().try_for_each(&mut require) {
                rest.iter().take(READAHEAD_PAGES).for_each(|entry| drop(require(entry)));
                return Err(stop);
            }
            let mut table = self.table(id)?;
            sharers.iter().for_each(|&(_, slot)| listed.push(table.entry(slot)));
            rest = &rest[sharers.len()..];
        }
        *from = next.unwrap_or(*from);
        Ok(next.is_some())
    }

    /// Lists the first slot from `from`, and says whether there was one.
    fn list_slot(
        &mut self,
        id: CollectionId,
        snapshot: Option<&Arc<ChangedKeys>>,
        from: &mut SlotId,
        listed: &mut Listed,
    ) -> Result<bool, Stop> {
        let table = self.tables.get(id).ok_or_else(Stop::dropped)?;
        let version = match snapshot.map(|snapshot| self.snapshots.table(snapshot, id)) {
            None => None,
            Some(Ok(None)) => return Ok(false),
            Some(version) => version.map_err(Stop::Refuse)?,
        };
        let mut live = table.first_entry_from(version.and_then(TableVersion::retirement), *from);
        if let Some(version) = version {
            live = live.filter(|&slot| version.covers(slot));
            if let Some((slot, saved)) = version.first_saved_from(*from)
                && live.is_none_or(|live| slot <= live)
            {
                saved.into_iter().for_each(|entry| listed.push(entry.clone()));
                *from = SlotId(slot.0 + 1);
                return Ok(true);
            }
        }
        let Some(slot) = live else { return Ok(false) };
        self.tables.require(self.cx, (id, slot), READAHEAD_PAGES)?;
        listed.push(self.table(id)?.entry(slot));
        *from = SlotId(slot.0 + 1);
        Ok(true)
    }

    /// Copies out slots for a follower that has to catch up. It takes what is in memory, and waits
    /// for the disk only if that is nothing.
    pub(super) fn excerpt(&mut self, id: CollectionId, from: SlotId) -> Result<Excerpt, Stop> {
        let mut next = self.table(id)?.first_entry_from(None, from);
        next.map_or(Ok(()), |slot| self.tables.require(self.cx, (id, slot), READAHEAD_PAGES))?;

        let (at, mut table) = (self.published, self.table(id)?);
        let (mut payload, mut leases) = (Vec::new(), Vec::new());
        while let Some(slot) = next.filter(|_| payload.len() < EXCERPT_WORDS_MAX)
            && let Ok(cached) = table.cached(slot)
        {
            let slot_words = cached.span.words as u16;
            let write = SlotWrite { collection: id, slot, slot_words, digest_delta: 0 };
            let start = payload.len() + ENTRY_HEADER_WORDS;
            payload.extend(write.encode(cached.span.words));
            payload.resize(start + cached.span.words, 0);
            table.copy_slot(cached, &mut payload[start..]);
            let value = table.shape().decode(&payload[start..]).map(|record| record.value);
            if let Some(blob @ Stored::Blob(_)) = value
                && let Fetched::Blob(lease) = table.fetch(blob)
            {
                leases.push(lease);
            }
            next = table.first_entry_from(None, SlotId(slot.0 + 1));
        }
        Ok(Excerpt { at, images: Images::new(payload, leases), next })
    }
}
