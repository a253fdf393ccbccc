//! Taking a snapshot: one cross-shard request, which every shard answers from the same point in
//! time.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::{Core, RawCollection};
use crate::error::{Error, Result};
use crate::format::manifest::Schema;
use crate::ids::{ChangeNo, CollectionId, ShardId};
use crate::link::changed::ChangedKeys;
use crate::link::hook_queue::Producer;
use crate::link::reply::{self, Receipt};
use crate::link::request::{Observe, Observed, Summary, Task};
use crate::link::retainer::Retainer;
use crate::memory::ordered::Node;

pub struct SnapshotView {
    pub changed: Arc<ChangedKeys>,
    /// How far each shard had got.
    #[cfg_attr(not(feature = "replication"), expect(dead_code))]
    pub cut: Vec<ChangeNo>,
    /// A collection that is missing here was created later, and so was empty.
    tables: BTreeMap<(CollectionId, ShardId), Summary>,
    _retainer: Arc<Retainer>,
}

impl SnapshotView {
    /// One that can only be listed.
    pub fn of(retainer: Arc<Retainer>) -> Self {
        let (cut, tables) = Default::default();
        Self { changed: Arc::clone(&retainer.changed), cut, tables, _retainer: retainer }
    }

    pub fn len(&self, raw: &RawCollection) -> usize {
        let shards = (raw.entry.id, ShardId(0))..=(raw.entry.id, ShardId(u8::MAX));
        self.tables.range(shards).map(|(_, summary)| summary.len as usize).sum()
    }

    /// `None` for a tree that was created later. It is gone once the shard has let go of the
    /// snapshot.
    pub fn root(&self, raw: &RawCollection, shard: ShardId) -> Option<&Weak<Node>> {
        self.tables.get(&(raw.entry.id, shard))?.root.as_ref()
    }
}

/// A view that the shards have been asked for.
struct Requested {
    retainer: Retainer,
    receipts: Vec<Receipt<Option<Observed>>>,
}

type NewHook = (CollectionId, Arc<Producer>);

impl Core {
    pub async fn snapshot(&self) -> Result<SnapshotView> {
        let began = self.generation.current();
        self.check_complete()?;
        let view = self.observe(true, None).await?;
        self.check_complete()?;
        self.generation.check(began).map(|()| view)
    }

    /// A snapshot, and the collections as they were at its moment. Some of its steps block.
    pub async fn snapshot_with_collections(
        self: &Arc<Self>,
    ) -> Result<(SnapshotView, Vec<(RawCollection, Arc<Schema>)>)> {
        let began = self.generation.current();
        self.check_complete()?;
        self.dispatcher.admit(self.all_shards()).await?;
        let (requested, collections) = self.with_catalog(|catalog| {
            let described = self.collections_in(catalog).into_iter().map(|raw| {
                let schema = raw.entry.schema();
                (raw, schema)
            });
            Ok((self.request_view(true, None)?, described.collect()))
        })?;
        let view = self.await_view(requested).await?;
        self.check_complete()?;
        self.generation.check(began).map(|()| (view, collections))
    }

    /// With `hook`, the view covers only that collection, and the hook gets every change after it.
    /// Without `keep_versions`, the view is of no use.
    pub async fn observe(
        &self,
        keep_versions: bool,
        hook: Option<NewHook>,
    ) -> Result<SnapshotView> {
        self.dispatcher.admit(self.all_shards()).await?;
        self.await_view(self.request_view(keep_versions, hook)?).await
    }

    fn request_view(&self, keep_versions: bool, hook: Option<NewHook>) -> Result<Requested> {
        let (count, coordinator) = (self.ports().len(), &self.dispatcher.coordinator);
        let (retainer, mut rendezvous) = (Retainer::new(count, coordinator), Vec::new());
        if keep_versions && hook.is_none() {
            retainer.changed.set_time(self.clock().now());
            if self.has_expiring() {
                rendezvous = self.rendezvous(count);
            }
        }
        let mut receipts = Vec::new();
        self.dispatcher.post(self.all_shards(), None, |_, participant| {
            let (reply, receipt) = reply::pair();
            receipts.push(receipt);
            let changed = keep_versions.then(|| Arc::clone(&retainer.changed));
            Task::Observe(Box::new(Observe {
                participant,
                changed,
                hook: hook.clone(),
                rendezvous: rendezvous.pop(),
                pause: None,
                reply,
            }))
        })?;
        Ok(Requested { retainer, receipts })
    }

    async fn await_view(
        &self,
        Requested { retainer, receipts }: Requested,
    ) -> Result<SnapshotView> {
        let (mut tables, mut cut) = (BTreeMap::new(), Vec::new());
        for (port, receipt) in self.ports().iter().zip(receipts) {
            let Some(Observed { change, summaries }) = port.answer(receipt).await? else {
                continue;
            };
            cut.push(change);
            tables.extend(summaries.into_iter().map(|table| ((table.collection, port.id), table)));
        }
        let was_abandoned = cut.len() < self.ports().len();
        if was_abandoned {
            return Err(Error::Closed);
        }
        Ok(SnapshotView { cut, tables, ..SnapshotView::of(Arc::new(retainer)) })
    }
}
