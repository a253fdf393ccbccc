//! Scans that have no order: the shards list their entries, a bounded number at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use super::RawCollection;
use super::view::SnapshotView;
use crate::bytes::Bytes;
use crate::error::Result;
use crate::ids::{ShardId, SlotId};
use crate::link::clock::Clock;
use crate::link::request::{Cursor, Fetched, Listing, Read, Scan};
use crate::memory::index::Tag;
use crate::memory::ordered::KeyBytes;

/// Dropping any of its futures loses no entry.
pub struct Lister {
    view: Option<Arc<SnapshotView>>,
    start: Cursor,
    /// Only this shard is listed.
    only: Option<ShardId>,
    includes_expired: bool,
    /// If entries can expire while they are buffered.
    clock: Option<Arc<Clock>>,
    /// `None` when every shard has been listed.
    next: Option<(ShardId, Option<Cursor>)>,
    buffered: VecDeque<(KeyBytes, Fetched)>,
}

impl Lister {
    /// Every key that stays in the collection, once. A view cannot change, so it is listed in the
    /// order of the files, which is much the cheapest for data on disk.
    pub fn new(view: Option<Arc<SnapshotView>>) -> Self {
        let start = if view.is_some() { Cursor::Slots(SlotId(0)) } else { Cursor::Tags(Tag(0)) };
        let (next, (only, includes_expired, clock, buffered)) =
            (Some((ShardId(0), None)), Default::default());
        Self { view, start, only, includes_expired, clock, next, buffered }
    }

    pub fn of_shard(view: Arc<SnapshotView>, shard: ShardId) -> Self {
        Self { only: Some(shard), next: Some((shard, None)), ..Self::new(Some(view)) }
    }

    /// The live collection, with the expired entries that have yet to be removed.
    pub fn of_stored() -> Self {
        Self { includes_expired: true, ..Self::new(None) }
    }

    /// The same, cheaply. This misses a key that moves to a lower slot meanwhile.
    pub fn in_file_order() -> Self {
        Self { start: Cursor::Slots(SlotId(0)), ..Self::of_stored() }
    }

    /// The next entry, if it is at hand.
    #[inline]
    pub fn try_next(&mut self) -> Option<(KeyBytes, Bytes)> {
        let is_usable =
            |value: &Fetched| matches!(value, Fetched::Inline(_)) && !is_stale(&self.clock, value);
        match self.buffered.pop_front_if(|(_, value)| is_usable(value))? {
            (key, Fetched::Inline(value)) => Some((key, Bytes::inline(value))),
            (_, Fetched::Blob(_)) => unreachable!("it was just seen"),
        }
    }

    /// The next key, with its value or the reason why that cannot be read.
    pub async fn next(&mut self, raw: &RawCollection) -> Result<Option<(KeyBytes, Result<Bytes>)>> {
        self.fill(raw).await?;
        while let Some((key, _)) = self.buffered.front().filter(|it| is_stale(&self.clock, &it.1)) {
            let current = Box::pin(raw.fetch(key, None)).await;
            let (key, _) = self.buffered.pop_front().expect("it was just seen");
            current?
                .into_iter()
                .for_each(|renewed| self.buffered.push_front((key.clone(), renewed)));
            self.fill(raw).await?;
        }
        let Some((key, value)) = self.buffered.front().cloned() else { return Ok(None) };
        let value = raw.load(raw.entry.router.shard_of(&key), value).await;
        self.buffered.pop_front();
        Ok(Some((key, value)))
    }

    /// The next entry. A large value is not read.
    pub async fn next_unloaded(
        &mut self,
        raw: &RawCollection,
    ) -> Result<Option<(KeyBytes, Fetched)>> {
        self.fill(raw).await.map(|()| self.buffered.pop_front())
    }

    /// The keys of one shard's next listing. None means the end.
    #[cfg(feature = "replication")]
    pub async fn next_keys(&mut self, raw: &RawCollection) -> Result<Vec<KeyBytes>> {
        self.fill(raw).await?;
        Ok(self.buffered.drain(..).map(|(key, _)| key).collect())
    }

    /// After an error there is nothing more.
    async fn fill(&mut self, raw: &RawCollection) -> Result<()> {
        while let Some((shard, from)) = self.next.filter(|_| self.buffered.is_empty()) {
            let listing =
                self.list_live(raw, shard, from).await.inspect_err(|_| self.next = None)?;
            self.buffered = listing.entries.into();
            self.next = match listing.next {
                Some(cursor) => Some((shard, Some(cursor))),
                None => raw
                    .entry
                    .partitions
                    .get(shard.index() + 1)
                    .filter(|_| self.only.is_none())
                    .map(|partition| (partition.port.id, None)),
            };
        }
        Ok(())
    }

    async fn list_live(
        &mut self,
        raw: &RawCollection,
        shard: ShardId,
        from: Option<Cursor>,
    ) -> Result<Listing> {
        let snapshot = self.view.as_ref().map(|view| &view.changed);
        let time = raw.read_time(shard, snapshot).filter(|_| !self.includes_expired);
        let mut listing = self.list(raw, shard, from).await?;
        let Some(mut time) = time else { return Ok(listing) };
        self.clock = self.view.is_none().then(|| Arc::clone(&raw.port(shard).clock));
        if listing.entries.iter().any(|(_, value)| time.is_due(raw.deadline_of(value))) {
            time = Box::pin(raw.expire_due(shard)).await?;
            listing = Box::pin(self.list(raw, shard, from)).await?;
        }
        listing.entries.retain(|(_, value)| !time.has_expired(raw.deadline_of(value)));
        Ok(listing)
    }

    async fn list(
        &self,
        raw: &RawCollection,
        shard: ShardId,
        from: Option<Cursor>,
    ) -> Result<Listing> {
        let began = raw.core.generation.current();
        raw.entry.check_alive()?;
        if from.is_none() && self.view.is_none() {
            raw.catch_up(shard).await?;
        }
        let (collection, from) = (raw.entry.id, from.unwrap_or(self.start));
        let snapshot = self.view.as_ref().map(|view| Arc::clone(&view.changed));
        let scan = |reply| Read::Scan(Scan { collection, from, snapshot, reply });
        let listing = raw.answer(shard, raw.port(shard).post_read(scan).await?).await?;
        raw.core.generation.check(began).map(|()| listing)
    }
}

/// Whether an entry's deadline has passed since it was listed.
#[inline]
fn is_stale(clock: &Option<Arc<Clock>>, value: &Fetched) -> bool {
    clock.as_ref().is_some_and(|clock| value.as_stored().deadline() <= clock.now())
}
