//! Hands settled groups to the backlogs of replication leaders. With none, a group costs one branch.

use std::sync::{Arc, Weak};

use crate::format::slot::Stored;
use crate::ids::ChangeNo;
use crate::link::backlog::{Backlog, Images, Settled};
use crate::memory::account::Account;
use crate::shard::pipeline::{Effect, Group};
use crate::shard::tables::Tables;

#[derive(Default)]
pub struct Subscribers(Vec<Weak<Backlog>>);

impl Subscribers {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The backlog gets every group after `settled`, for as long as it exists.
    pub fn add(&mut self, subscriber: Weak<Backlog>, settled: ChangeNo, account: &Arc<Account>) {
        if let Some(backlog) = subscriber.upgrade() {
            let start = Settled { changes: settled..settled, ..Settled::default() };
            backlog.push(start.charge_to(account));
            self.0.retain(|other| other.strong_count() > 0);
            self.0.push(subscriber);
        }
    }

    /// Call this before the group lets go of the blobs that it replaced. Every blob that it wrote
    /// is then still held: by a slot, by itself or by a later group.
    #[inline]
    pub fn send(&mut self, group: &Group, tables: &mut Tables, account: &Arc<Account>) {
        if !self.is_empty() {
            let settled = copy(group, tables).charge_to(account);
            self.0.retain(|it| it.upgrade().map(|it| it.push(Arc::clone(&settled))).is_some());
        }
    }
}

fn copy(group: &Group, tables: &mut Tables) -> Settled {
    let (contents, mut leases) = (&group.contents, Vec::new());
    for run in contents.changes.chunk_by(|a, b| a.collection == b.collection) {
        let Some(table) = tables.get_mut(run[0].collection) else { continue };
        let (shape, Some(blobs)) = (table.shape(), table.into_blobs()) else { continue };
        for record in run.iter().filter_map(|it| shape.decode(it.image(&contents.payload))) {
            if let Stored::Blob(blob) = record.value {
                leases.push(blobs.lease(blob));
            }
        }
    }
    let numbered = (group.first.0..).zip(&contents.changes);
    let relocations = numbered.filter(|(_, it)| matches!(it.effect, Effect::Relocate { .. }));
    Settled {
        changes: group.first..group.end(),
        images: Images::new(contents.payload.clone(), leases),
        atomic: contents.atomic.clone(),
        relocations: relocations.map(|(number, _)| ChangeNo(number)).collect(),
    }
}
