//! A transaction's scan of a tree.
//!
//! Each step finds the nearest key that may have a value, in the shards' trees, their write buffers
//! or the overlay, and then reads it like any other. Only the part of the range that the scan has
//! passed counts as read, so taking the head of a queue does not conflict with adding to its tail.

use std::ops::Bound;

use super::attempt::{Attempt, Seen};
use super::footprint::{KeyNo, SCAN_BYTES, Scanned};
use super::halt::{Halt, Need};
use super::overlay::Entry;
use super::sequencer::Busy;
use crate::bytes::Bytes;
use crate::client::RawCollection;
use crate::client::range::prefix_bounds;
use crate::error::Result;
use crate::ids::{ShardId, ShardSet};
use crate::link::key_interval::KeyInterval;
use crate::link::write_buffer::Ticket;
use crate::memory::ordered::{self, Direction, KeyBytes, Run};

/// When a value is on disk, a scan fetches as many more as it has passed, up to this many.
const FETCH_AHEAD_KEYS_MAX: usize = 1024;

pub struct TransactionScan {
    /// Those that can hold keys in the range.
    shards: ShardSet,
    /// What neither end has passed. `None` once the scan is over.
    left: Option<KeyInterval>,
    /// For each end that has been used, its position among the footprint's scans.
    ends: [Option<usize>; 2],
    passed: usize,
}

impl TransactionScan {
    pub fn new(raw: &RawCollection, bounds: [Bound<KeyBytes>; 2]) -> Self {
        let (shards, left) = (raw.core.all_shards(), Some(KeyInterval::new(bounds)));
        Self { shards, left, ends: [None; 2], passed: 0 }
    }

    pub fn prefix(raw: &RawCollection, prefix: &[u8]) -> Self {
        let scan = Self::new(raw, prefix_bounds(prefix));
        let only = raw.entry.router.shard_of_prefix(prefix);
        Self { shards: only.map_or(scan.shards, |only| [only].into_iter().collect()), ..scan }
    }

    /// After an error the scan is over.
    pub fn next(
        &mut self,
        attempt: &mut Attempt,
        raw: &RawCollection,
        direction: Direction,
    ) -> Result<Option<(KeyBytes, Bytes)>> {
        while let Some(mut left) = self.left.take() {
            attempt.enter(raw)?;
            if let Some((collection, emptied)) = &attempt.footprint.emptied
                && *collection == raw.entry.id
                && self.ends[direction as usize].is_none()
            {
                left = left.past(emptied, direction);
            }
            if left.is_empty() {
                break;
            }
            let Some(key) =
                attempt.persist(|attempt| self.try_pass(attempt, raw, &left, direction))?
            else {
                break;
            };
            let (passed, left) = (left.through(&key, direction), left.beyond(&key, direction));
            let value = self.read(attempt, raw, &key, (&left, direction))?;
            self.left = Some(left);
            if let Some(value) = value {
                return Ok(Some((key, value)));
            }
            let earlier = attempt.footprint.emptied.take().filter(|(of, _)| *of == raw.entry.id);
            let emptied = earlier.and_then(|(_, earlier)| earlier.joined(&passed));
            attempt.footprint.emptied = Some((raw.entry.id, emptied.unwrap_or(passed)));
        }
        Ok(None)
    }

    /// Extends this end's scanned range to the next key that may have a value, and returns that.
    fn try_pass(
        &mut self,
        attempt: &mut Attempt,
        raw: &RawCollection,
        left: &KeyInterval,
        direction: Direction,
    ) -> Result<Option<KeyBytes>, Halt> {
        let (collection, footprint) = (raw.entry.id, &mut attempt.footprint);
        let at = *self.ends[direction as usize].get_or_insert_with(|| {
            let counts = self.shards.iter().map(|shard| (shard, 0)).collect();
            footprint.scans.push(Scanned { collection, interval: left.clone(), counts });
            footprint.read_bytes += SCAN_BYTES;
            footprint.scans.len() - 1
        });
        footprint.check_limits()?;

        let mut sequencer = raw.core.sequencer();
        self.shards.iter().try_for_each(|shard| sequencer.follow(shard))?;
        let mut nearest = Nearest { left, direction, key: None };
        for shard in self.shards.iter() {
            nearest.search_buffer(raw, shard)?;
            nearest.offer(
                seek(raw, shard, left, direction)?.and_then(|run| keys(run, direction).next()),
            );
        }
        // Only what is being written can be missing from the trees.
        attempt.hold_all(&mut sequencer);
        let is_written = |entry: &Entry| {
            let own = attempt.footprint.find(collection, entry.hash, &entry.key);
            entry.writers.count > 0
                || own.is_some_and(|at| attempt.footprint.keys[at.0].written.is_some())
        };
        nearest.offer(sequencer.overlay.nearest(
            (collection, &nearest.passed()),
            direction,
            is_written,
        ));

        let (passed, interval) = (nearest.passed(), &mut attempt.footprint.scans[at].interval);
        match direction {
            Direction::Forward => interval.end = passed.end,
            Direction::Backward => interval.start = passed.start,
        }
        let (range, reader) = ((collection, interval.clone()), attempt.reader(&mut sequencer));
        sequencer.note_scan(reader, at, range);
        // A write that the search has raced with now counts as a phantom.
        attempt.footprint.read_shards = attempt.footprint.read_shards.union(self.shards);
        attempt.validate(&mut sequencer, attempt.footprint.read_shards)?;
        attempt.check_whole(raw)?;
        Ok(nearest.key)
    }

    /// Reads a key that has just been passed. `rest` is where the scan goes on.
    fn read(
        &mut self,
        attempt: &mut Attempt,
        raw: &RawCollection,
        key: &[u8],
        rest: (&KeyInterval, Direction),
    ) -> Result<Option<Bytes>> {
        // The key is in the scanned range, so the transaction cannot go on without it.
        let at = attempt.touch(raw, key).map_err(|error| attempt.stop(error.into()))?;
        let shard = attempt.footprint.keys[at.0].shard;
        // Even one that the transaction has written is read, since the shard will count it.
        attempt.persist(|attempt| {
            let mut outcome = attempt.try_get(raw, at).and_then(|()| attempt.try_read(raw, at));
            if let Err(Halt::Wait(Need::Values(fetch))) = &mut outcome
                && fetch.key == at
            {
                fetch.ahead = self.keys_ahead(attempt, raw, shard, rest);
            }
            outcome
        })?;
        self.passed += 1;
        if matches!(attempt.footprint.keys[at.0].read, Some(Some(_))) {
            let scan = self.ends[rest.1 as usize].expect("this end has passed a key");
            let mut counts = attempt.footprint.scans[scan].counts.iter_mut();
            counts.find(|(of, _)| *of == shard).expect("the key is in the range").1 += 1;
        }
        Ok(match attempt.seen(at) {
            Seen::Absent => None,
            Seen::Small(bytes) => Some(bytes.into()),
            Seen::Large(bytes) => Some(bytes.clone()),
        })
    }

    /// The next keys on `shard`, which are likely to be on disk too.
    fn keys_ahead(
        &self,
        attempt: &mut Attempt,
        raw: &RawCollection,
        shard: ShardId,
        (left, direction): (&KeyInterval, Direction),
    ) -> Vec<KeyNo> {
        let (mut left, mut ahead) = (left.clone(), Vec::new());
        while let Ok(Some(run)) = seek(raw, shard, &left, direction) {
            for key in keys(run, direction) {
                if ahead.len() >= self.passed.min(FETCH_AHEAD_KEYS_MAX) || !left.contains(&key) {
                    return ahead;
                }
                let Ok(at) = attempt.touch(raw, &key) else { return ahead };
                ahead.push(at);
                left = left.beyond(&key, direction);
            }
        }
        ahead
    }
}

/// The search for the first key of `left`.
struct Nearest<'a> {
    left: &'a KeyInterval,
    direction: Direction,
    key: Option<KeyBytes>,
}

impl Nearest<'_> {
    /// The part of `left` up to the nearest key so far.
    fn passed(&self) -> KeyInterval {
        self.key.as_ref().map_or(self.left.clone(), |key| self.left.through(key, self.direction))
    }

    fn offer(&mut self, key: Option<KeyBytes>) {
        let both = self.key.take().into_iter().chain(key.filter(|key| self.left.contains(key)));
        self.key = if self.direction == Direction::Forward { both.min() } else { both.max() };
    }

    /// Do this before the search of the tree, since a key leaves the buffer only once it is there.
    fn search_buffer(&mut self, raw: &RawCollection, shard: ShardId) -> Result<(), Busy> {
        let port = raw.port(shard);
        let Some(buffer) = port.write_buffer.as_ref().filter(|it| !it.is_empty()) else {
            return Ok(());
        };
        // Left alone, the shard would empty it only for its next sync.
        port.wake();
        let offer =
            |collection, key: &[u8]| self.offer((collection == raw.entry.id).then(|| key.into()));
        buffer.list(Ticket::default(), offer).map(drop).ok_or(Busy(shard))
    }
}

/// The keys of a shard's tree from one end of `left`. They may go on beyond the other.
fn seek(
    raw: &RawCollection,
    shard: ShardId,
    left: &KeyInterval,
    direction: Direction,
) -> Result<Option<Run>, Busy> {
    let root = raw.entry.partitions[shard.index()].shared.root.load_current();
    let from = left.bounds()[direction as usize];
    Ok(ordered::seek(&root.ok_or(Busy(shard))?, from, direction))
}

fn keys(mut run: Run, direction: Direction) -> impl Iterator<Item = KeyBytes> {
    std::iter::from_fn(move || {
        let positions = &mut run.positions;
        let at =
            if direction == Direction::Forward { positions.next() } else { positions.next_back() };
        Some(run.leaf.key(at?).to_bytes())
    })
}
