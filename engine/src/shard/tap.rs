//! A shard's side of replication: it hands settled groups to backlogs, and copies out slots for
//! followers that have to catch up. With no backlog, each group costs one branch.

use std::sync::{Arc, Weak};

use super::group::{Effect, Group};
use super::pipeline::Pipeline;
use super::read::READAHEAD_PAGES;
use super::table::Tables;
use super::{Shard, Stop};
use crate::format::journal::{ENTRY_HEADER_WORDS, SlotWrite};
use crate::format::slot::Stored;
use crate::ids::{ChangeNo, CollectionId, SlotId};
use crate::link::backlog::{Backlog, Excerpt, Images, Settled};
use crate::memory::account::Account;

const EXCERPT_WORDS_MAX: usize = 16 << 10;

#[derive(Default)]
pub struct Taps(Vec<Weak<Backlog>>);

impl Taps {
    pub fn add(&mut self, tap: Weak<Backlog>, settled: ChangeNo, account: &Arc<Account>) {
        if let Some(backlog) = tap.upgrade() {
            backlog.push(
                Settled { changes: settled..settled, ..Settled::default() }.charge_to(account),
            );
            self.0.retain(|other| other.strong_count() > 0);
            self.0.push(tap);
        }
    }

    /// Notes that the changes staged since `first` have to appear together.
    #[inline]
    pub fn note_atomic(&self, pipeline: &mut Pipeline, first: ChangeNo) {
        if !self.0.is_empty() && pipeline.staged.0 - first.0 > 1 {
            let group = pipeline.groups.back_mut().expect("they were just staged");
            group.contents.atomic.push(first..pipeline.staged);
        }
    }

    /// Call this before the group lets go of the blobs that it replaced. Every blob that it wrote
    /// is then still held: by a slot, by itself or by a later group.
    #[inline]
    pub fn feed(&mut self, group: &Group, tables: &mut Tables, account: &Arc<Account>) {
        if !self.0.is_empty() {
            let settled = copy(group, tables).charge_to(account);
            self.0.retain(|tap| tap.upgrade().map(|tap| tap.push(Arc::clone(&settled))).is_some());
        }
    }
}

fn copy(Group { first, contents, .. }: &Group, tables: &mut Tables) -> Settled {
    let mut leases = Vec::new();
    for run in contents.changes.chunk_by(|a, b| a.collection == b.collection) {
        let Some(table) = tables.get_mut(&run[0].collection) else { continue };
        let (shape, Some(blobs)) = (table.shape, &mut table.blobs) else { continue };
        for record in run.iter().filter_map(|change| shape.decode(change.image(&contents.payload)))
        {
            if let Stored::Blob(blob) = record.value {
                leases.push(blobs.lease(blob));
            }
        }
    }
    let numbered = (first.0..).zip(&contents.changes);
    let relocations = numbered.filter(|(_, it)| matches!(it.effect, Effect::Relocate { .. }));
    Settled {
        changes: *first..ChangeNo(first.0 + contents.changes.len() as u64),
        images: Images::new(contents.payload.clone(), leases),
        atomic: contents.atomic.clone(),
        relocations: relocations.map(|(number, _)| ChangeNo(number)).collect(),
    }
}

impl Shard {
    /// Takes what is in memory, and waits for the disk only if that is nothing.
    pub(super) fn excerpt(&mut self, id: CollectionId, from: SlotId) -> Result<Excerpt, Stop> {
        let occupied = &self.tables.get(&id).ok_or_else(Stop::dropped)?.occupied;
        let mut next = occupied.first_from(from.index()).map(|slot| SlotId(slot as u32));
        next.map_or(Ok(()), |slot| self.require(id, slot, READAHEAD_PAGES))?;

        let table = self.tables.get_mut(&id).expect("it was just used");
        let (mut payload, mut leases) = (Vec::new(), Vec::new());
        while let Some(slot) = next.filter(|_| payload.len() < EXCERPT_WORDS_MAX)
            && let Ok(cached) = table.cached(slot)
        {
            let slot_words = cached.span.words as u16;
            let write = SlotWrite { collection: id, slot, slot_words, digest_delta: 0 };
            let start = payload.len() + ENTRY_HEADER_WORDS;
            payload.extend(write.encode(cached.span.words));
            payload.resize(start + cached.span.words, 0);
            let image = &mut payload[start..];
            table.shared.pages.read_cached(cached, image);
            if let Some(blobs) = &mut table.blobs
                && let Some(Stored::Blob(blob)) = table.shape.decode(image).map(|it| it.value)
            {
                leases.push(blobs.lease(blob));
            }
            next = table.occupied.first_from(slot.index() + 1).map(|slot| SlotId(slot as u32));
        }
        Ok(Excerpt { at: self.pipeline.published, images: Images::new(payload, leases), next })
    }
}
