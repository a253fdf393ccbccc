//! Removes many entries in one call.

use std::collections::VecDeque;
use std::sync::Arc;

use super::atomic::Atomic;
use super::listing::Lister;
use super::write::Bulk;
use super::{Core, RawCollection};
use crate::error::Result;
use crate::ids::ShardId;
use crate::link::key_interval::KeyInterval;
use crate::link::ops::Verb;
use crate::link::wait::yield_now;
use crate::memory::ordered::{self, Direction, Node, Run};

/// How many leaves are taken from a tree at a time. It is not held meanwhile, or the shard would have
/// to keep all that is deleted.
const STRETCH_LEAVES: usize = 32;

impl RawCollection {
    /// The store has to be [upgraded](Core::upgrade) first.
    pub async fn clear(&self) -> Result<()> {
        let mut atomic = Atomic::default();
        atomic.clear(self);
        atomic.commit(&self.core).await
    }

    pub async fn delete_range(&self, range: KeyInterval) -> Result<()> {
        let mut bulk = self.bulk(0)?;
        let outcome = self.delete_stretches(&mut bulk, range).await;
        bulk.finish(outcome).await
    }

    async fn delete_stretches(&self, bulk: &mut Bulk<'_>, range: KeyInterval) -> Result<()> {
        let mut left = VecDeque::new();
        for shard in self.core.all_shards().iter() {
            self.catch_up(shard).await?;
            // It stops at the last key that there is now, so that no writer can keep it going.
            let end =
                ordered::seek(&self.tree(shard).await?, range.bounds()[1], Direction::Backward);
            let last = end.map(|run| run.last_key().to_bytes());
            left.extend(last.map(|last| (shard, range.through(&last, Direction::Forward))));
        }
        // The shards take turns, so that all are kept busy.
        while let Some((shard, range)) = left.pop_front() {
            let runs = first_runs(&self.tree(shard).await?, &range);
            let last = runs.get(STRETCH_LEAVES - 1).map(|run| run.last_key().to_bytes());
            for Run { leaf, positions } in runs {
                for at in positions {
                    let key = leaf.key(at).to_bytes();
                    if !bulk.try_add(Verb::Delete, &key, &[])? {
                        bulk.add(Verb::Delete, &key, &[]).await?;
                    }
                }
            }
            if let Some(last) = last {
                left.push_back((shard, range.beyond(&last, Direction::Forward)));
                yield_now().await;
            }
        }
        Ok(())
    }

    async fn tree(&self, shard: ShardId) -> Result<Arc<Node>> {
        loop {
            let root = self.entry.partitions[shard.index()].shared.root.load().clone();
            match root {
                Some(root) => return self.entry.check_alive().map(|()| root),
                None => self.await_publishing(shard).await?,
            }
        }
    }

    /// Removes the entries that have expired, without waiting for the shards to get round to them.
    async fn sweep(&self) -> Result<()> {
        let (now, mut lister) = (self.core.clock().now(), Lister::in_file_order());
        let mut bulk = self.bulk(0)?;
        let outcome = async {
            while let Some((key, value)) = lister.next_unloaded(self).await? {
                if self.deadline_of(&value) <= now {
                    bulk.add(Verb::Sweep, &key, &[]).await?;
                }
            }
            Ok(())
        };
        let outcome = outcome.await;
        bulk.finish(outcome).await
    }
}

impl Core {
    /// Removes the expired entries of those `collections` that are still there.
    pub async fn sweep(&self, collections: &[RawCollection]) -> Result<()> {
        for raw in collections.iter().filter(|raw| raw.entry.is_expiring) {
            let outcome = raw.sweep().await;
            outcome.or_else(|error| if raw.entry.is_dropped() { Ok(()) } else { Err(error) })?;
        }
        Ok(())
    }
}

fn first_runs(root: &Arc<Node>, range: &KeyInterval) -> Vec<Run> {
    ordered::runs(root, &range.start, range.end.as_deref()).take(STRETCH_LEAVES).collect()
}
