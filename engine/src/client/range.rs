//! Scans in key order: a merge of the shards' trees, on the caller's thread.
//!
//! A scan holds one leaf of each shard at each end, and reads each value only when it gets there.
//! Values that are on disk are asked of the shard a leaf at a time.
//!
//! A leaf is taken only from a whole tree: never from one that a follower is discarding or copying,
//! nor from what a dropped collection leaves. So no key is passed over, however long a scan pauses.

use std::collections::VecDeque;
use std::ops::Bound;
use std::sync::Arc;

use smallvec::SmallVec;

use super::RawCollection;
use super::view::SnapshotView;
use crate::bytes::Bytes;
use crate::error::{Error, Result};
use crate::format::slot::{Shape, Stored};
use crate::ids::ShardId;
use crate::link::ops::{Ops, Verb};
use crate::link::request::Fetched;
use crate::memory::ordered::{self, Direction, KeyBytes, KeyRef, Run};
use crate::memory::pages::Touch;
use crate::memory::shared_table::Peek;

/// How far ahead in its leaf a cursor prefetches slots.
const PREFETCH_ENTRIES: usize = 8;
/// How many values a cursor first asks its shard for. This doubles each time.
const FIRST_FETCH_ENTRIES: usize = 8;

enum Value {
    Absent,
    Ready(Bytes),
    /// A blob, which is read only when its turn comes.
    Leased(Fetched),
}

struct ShardCursor {
    shard: ShardId,
    run: Run,
    /// The values of the next keys, if the shard has been asked for them.
    fetched: VecDeque<Value>,
    fetch_entries: usize,
}

/// A shard has its tree to itself just now, the tree is not whole, or a snapshot's is gone.
struct Unavailable;

pub enum ScanStep<'a, T> {
    Read(&'a [u8], T),
    Fetched(&'a [u8], Bytes),
    End,
    /// Call `wait`, and step again.
    Wait,
}

/// Dropping any of its futures loses no entry.
pub struct RangeScan {
    view: Option<Arc<SnapshotView>>,
    /// The one shard that can hold keys in the range, if that is known.
    only: Option<ShardId>,
    /// What is left of the range: its lower and its upper bound.
    bounds: [Bound<KeyBytes>; 2],
    /// The cursors of each end, once it is in use.
    ends: [Option<SmallVec<[ShardCursor; 2]>>; 2],
    has_caught_up: bool,
    has_ended: bool,
}

impl ShardCursor {
    /// The positions that are left, nearest first.
    #[inline(always)]
    fn position(&self, direction: Direction, ahead: usize) -> Option<usize> {
        let mut positions = self.run.positions.clone();
        if direction == Direction::Forward {
            positions.nth(ahead)
        } else {
            positions.nth_back(ahead)
        }
    }

    #[inline(always)]
    fn key(&self, direction: Direction) -> KeyRef<'_> {
        let positions = &self.run.positions;
        self.run.leaf.key(if direction == Direction::Forward {
            positions.start
        } else {
            positions.end - 1
        })
    }
}

/// The range of the keys that start with `prefix`.
pub fn prefix_bounds(prefix: &[u8]) -> [Bound<KeyBytes>; 2] {
    let end = prefix.iter().rposition(|&byte| byte != 0xff).map_or(Bound::Unbounded, |last| {
        let mut end = KeyBytes::from_slice(&prefix[..=last]);
        end[last] += 1;
        Bound::Excluded(end)
    });
    [Bound::Included(prefix.into()), end]
}

impl RangeScan {
    pub fn new(view: Option<Arc<SnapshotView>>, bounds: [Bound<KeyBytes>; 2]) -> Self {
        let has_caught_up = view.is_some();
        Self { view, only: None, bounds, ends: [None, None], has_caught_up, has_ended: false }
    }

    pub fn prefix(raw: &RawCollection, view: Option<Arc<SnapshotView>>, prefix: &[u8]) -> Self {
        let only = raw.entry.router.shard_of_prefix(prefix);
        Self { only, ..Self::new(view, prefix_bounds(prefix)) }
    }

    fn shards(&self, raw: &RawCollection) -> impl Iterator<Item = ShardId> + use<> {
        let only = self.only;
        ShardId::all(raw.entry.router.shard_count)
            .filter(move |&id| only.is_none_or(|only| only == id))
    }

    /// `take` makes a value from a slot's bytes.
    #[inline(always)]
    pub fn step<T>(
        &mut self,
        raw: &RawCollection,
        direction: Direction,
        shape: Shape,
        take: impl Fn(&[u8]) -> Option<T>,
    ) -> ScanStep<'_, T> {
        let end = direction as usize;
        if self.has_ended {
            return ScanStep::End;
        }
        loop {
            if self.ends[end].is_none() && !self.start(raw, direction) {
                return ScanStep::Wait;
            }
            let Some(at) = self.nearest(direction) else {
                // Like any other read, the last step fails if the collection cannot be read.
                self.has_ended = raw.entry.is_alive();
                return if self.has_ended { ScanStep::End } else { ScanStep::Wait };
            };
            let cursor = &mut self.ends[end].as_mut().expect("it was started")[at];
            let key = cursor.key(direction).to_bytes();
            let value =
                match cursor.fetched.pop_front_if(|value| !matches!(value, Value::Leased(_))) {
                    Some(Value::Ready(bytes))
                        if self.view.is_none() && raw.is_past_deadline(&bytes) =>
                    {
                        cursor.fetched.clear();
                        continue;
                    }
                    Some(Value::Ready(bytes)) => Some(Err(bytes)),
                    Some(_) => None,
                    None if !cursor.fetched.is_empty() => return ScanStep::Wait,
                    None => {
                        match peek(raw, self.view.as_deref(), cursor, direction, shape, &key, &take)
                        {
                            Peek::Found(value) => Some(Ok(value)),
                            Peek::Absent => None,
                            Peek::Unknown => return ScanStep::Wait,
                        }
                    }
                };
            self.bounds[end] = Bound::Excluded(key);
            self.advance(raw, direction, at, shape);
            if let Some(value) = value {
                let Bound::Excluded(key) = &self.bounds[end] else {
                    unreachable!("it was just set")
                };
                return value.map_or_else(
                    |bytes| ScanStep::Fetched(key, bytes),
                    |read| ScanStep::Read(key, read),
                );
            }
        }
    }

    /// Returns `false` if the shards have to be waited for first.
    fn start(&mut self, raw: &RawCollection, direction: Direction) -> bool {
        let is_current = |shard| raw.port(shard).is_caught_up();
        self.has_caught_up = self.has_caught_up || self.shards(raw).all(is_current);
        if self.has_caught_up {
            let seek = |shard| self.seek(raw, shard, direction, FIRST_FETCH_ENTRIES).transpose();
            self.ends[direction as usize] =
                self.shards(raw).filter_map(seek).collect::<Result<_, _>>().ok();
        }
        self.ends[direction as usize].is_some()
    }

    fn seek(
        &self,
        raw: &RawCollection,
        shard: ShardId,
        direction: Direction,
        fetch_entries: usize,
    ) -> Result<Option<ShardCursor>, Unavailable> {
        let root = &raw.entry.partitions[shard.index()].shared.root;
        let from = self.bounds[direction as usize].as_ref().map(|key| &key[..]);
        let run = match &self.view {
            Some(view) => {
                let Some(root) = view.root(raw, shard) else { return Ok(None) };
                ordered::seek(&root.upgrade().ok_or(Unavailable)?, from, direction)
            }
            None => {
                let began = raw.core.generation.current();
                let root = root.load();
                let whole = root.as_ref().filter(|_| raw.is_alive_since(began));
                ordered::seek(whole.ok_or(Unavailable)?, from, direction)
            }
        };
        let Some(run) = run else { return Ok(None) };
        let cursor = ShardCursor { shard, run, fetched: VecDeque::new(), fetch_entries };
        let shape = raw.entry.shape;
        (0..PREFETCH_ENTRIES).for_each(|ahead| prefetch(raw, &cursor, direction, shape, ahead));
        Ok(Some(cursor))
    }

    /// The cursor whose key comes next, if that key is in the range.
    #[inline(always)]
    fn nearest(&self, direction: Direction) -> Option<usize> {
        let keys =
            self.ends[direction as usize].as_ref()?.iter().map(|cursor| cursor.key(direction));
        let (at, key) = keys.enumerate().min_by(|(_, a), (_, b)| direction.order(a, b))?;
        let is_within = match &self.bounds[1 - direction as usize] {
            Bound::Unbounded => true,
            Bound::Included(far) => direction.order(&key, &KeyRef::new(far)).is_le(),
            Bound::Excluded(far) => direction.order(&key, &KeyRef::new(far)).is_lt(),
        };
        is_within.then_some(at)
    }

    #[inline(always)]
    fn advance(&mut self, raw: &RawCollection, direction: Direction, at: usize, shape: Shape) {
        let cursor = &mut self.ends[direction as usize].as_mut().expect("it was started")[at];
        prefetch(raw, cursor, direction, shape, PREFETCH_ENTRIES);
        let positions = &mut cursor.run.positions;
        if direction == Direction::Forward {
            positions.start += 1
        } else {
            positions.end -= 1
        }
        if positions.start == positions.end {
            let (shard, fetch_entries) = (cursor.shard, cursor.fetch_entries);
            let next = self.seek(raw, shard, direction, fetch_entries);
            let cursors = self.ends[direction as usize].as_mut().expect("it was started");
            match next {
                Ok(Some(next)) => cursors[at] = next,
                Ok(None) => drop(cursors.swap_remove(at)),
                // The bounds say where to start again.
                Err(Unavailable) => self.ends[direction as usize] = None,
            }
        }
    }

    /// Gets what the last `step` lacked. After an error the scan has ended.
    pub async fn wait(&mut self, raw: &RawCollection, direction: Direction) -> Result<()> {
        let outcome = self.fetch(raw, direction).await;
        self.has_ended |= outcome.is_err();
        outcome
    }

    async fn fetch(&mut self, raw: &RawCollection, direction: Direction) -> Result<()> {
        if !self.has_caught_up {
            for shard in self.shards(raw) {
                raw.catch_up(shard).await?;
            }
            self.has_caught_up = true;
        }
        if self.ends[direction as usize].is_none() {
            for shard in self.shards(raw) {
                if let Some(view) = &self.view {
                    if view.root(raw, shard).is_some_and(|root| root.strong_count() == 0) {
                        // This fails first if the collection was dropped or the shard has ended.
                        raw.await_publishing(shard).await?;
                        return Err(Error::SnapshotExpired);
                    }
                } else if raw.entry.partitions[shard.index()].shared.root.load().is_none() {
                    raw.await_publishing(shard).await?;
                }
            }
        }
        let Some(at) = self.nearest(direction) else { return raw.entry.check_alive() };
        let cursor = &mut self.ends[direction as usize].as_mut().expect("it was started")[at];
        if let Some(Value::Leased(blob)) = cursor.fetched.front() {
            cursor.fetched[0] = Value::Ready(raw.load(cursor.shard, blob.clone()).await?);
        }
        if !cursor.fetched.is_empty() {
            return Ok(());
        }
        let mut keys = Ops::default();
        for position in
            (0..cursor.fetch_entries).map_while(|ahead| cursor.position(direction, ahead))
        {
            keys.push(
                raw.op(Verb::Get, &cursor.run.leaf.key(position).to_bytes(), Stored::EMPTY)?.1,
            );
        }
        let snapshot = self.view.as_ref().map(|view| &view.changed);
        let values = raw.look_up(cursor.shard, keys, snapshot).await?;
        cursor.fetched.extend(values.into_iter().map(|fetched| match fetched {
            None => Value::Absent,
            Some(Fetched::Inline(bytes)) => Value::Ready(Bytes::inline(bytes)),
            Some(blob) => Value::Leased(blob),
        }));
        cursor.fetch_entries = (2 * cursor.fetch_entries).min(super::read::REQUEST_KEYS_MAX);
        Ok(())
    }
}

#[inline(always)]
fn prefetch(
    raw: &RawCollection,
    cursor: &ShardCursor,
    direction: Direction,
    shape: Shape,
    ahead: usize,
) {
    if let Some(position) = cursor.position(direction, ahead).filter(|_| !raw.entry.is_expiring) {
        let shared = &raw.entry.partitions[cursor.shard.index()].shared;
        shared.pages.prefetch(shared.span(shape, cursor.run.leaf.slot(position)));
    }
}

/// A fixed slot is read where the tree says that it is. The tree may be old, and a variable
/// collection may have cut that space up differently since, so those go through the hash index.
#[inline(always)]
fn peek<T>(
    raw: &RawCollection,
    view: Option<&SnapshotView>,
    cursor: &ShardCursor,
    direction: Direction,
    shape: Shape,
    key: &[u8],
    take: &impl Fn(&[u8]) -> Option<T>,
) -> Peek<T> {
    let (partition, changed) =
        (&raw.entry.partitions[cursor.shard.index()], view.map(|view| &view.changed));
    if let Some(position) = cursor.position(direction, 0)
        && shape != Shape::Variable
        && !raw.entry.is_expiring
        && partition.port.barrier.is_lowered()
        && let Some(value) =
            partition.shared.glance_at(shape, cursor.run.leaf.slot(position), key, take)
        && changed.is_none_or(|changed| {
            changed.is_unchanged(cursor.shard, raw.entry.id, raw.core.seed.hash(key))
        })
        && raw.entry.is_alive()
    {
        return Peek::Found(value);
    }
    raw.peek(shape, key, changed, Touch::Pass, |value| take(value.inline()?))
}
