//! Removes expired entries, by ordinary deletes, so that hooks and followers hear of them.
//!
//! Callers cannot see those entries anyway, so there is no hurry:
//!
//! - One round is in the queue at a time. While callers are writing, the sweeper rests after each for
//!   some times as long as it took.
//! - It does not rest while the tables gain entries faster than it removes them.
//! - It waits for a collection's hooks, as a caller would.
//! - It leaves most of the snapshots' room to callers. Beyond that, it only keeps the tables from growing.
//! - With nothing due, it sleeps until the next deadline.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::context::Context;
use super::io::LoadId;
use super::snapshots::Snapshots;
use super::stop::Stop;
use super::tables::Tables;
use crate::error::{Error, Result};
use crate::format::slot::Stored;
use crate::ids::{CollectionId, HashSeed, Time};
use crate::link::ops::{Op, Ops, Verb};
use crate::link::reply::{self, Receipt, Reply};
use crate::link::request::Outcome;

/// A round is small enough that the writes behind it hardly wait.
const ROUND_KEYS: usize = 256;
/// It is larger by what the tables have gained, up to these.
const ROUND_KEYS_MAX: usize = 8192;
const ROUND_BYTES_MAX: usize = 256 << 10;
const REST_FACTOR: u32 = 4;
/// A caller who has not written for a while may only be waiting for another shard.
const COMPANY_LASTS: Duration = Duration::from_millis(100);
/// Once it has caught up it waits this long, so that a trickle of expiries shares its syncs.
const REST_CAUGHT_UP: Duration = Duration::from_millis(10);
const REST_FOR_HOOKS: Duration = Duration::from_millis(50);
const REST_MAX: Duration = Duration::from_secs(1);

enum Stage {
    Ready,
    Resting(Instant),
    Loading(LoadId),
    Removing { receipt: Receipt<Outcome>, since: Instant },
}

pub struct Sweeper {
    seed: HashSeed,
    /// The collections to sweep, and from when.
    collections: BTreeMap<CollectionId, Instant>,
    /// The one that was swept last. They take turns.
    last: CollectionId,
    stage: Stage,
    /// How many entries the tables held when it last had nothing to do, or at any later low.
    entries_least: usize,
    /// When a caller last wrote.
    last_write: Option<Instant>,
    due_at: Option<Instant>,
}

impl Sweeper {
    pub fn new(seed: HashSeed) -> Self {
        let (collections, entries_least, last_write, due_at) = Default::default();
        let (last, stage) = (CollectionId(0), Stage::Ready);
        Self { seed, collections, last, stage, entries_least, last_write, due_at }
    }

    pub fn start(&mut self, collection: CollectionId, from: Instant) {
        self.collections.entry(collection).or_insert(from);
    }

    pub fn detach(&mut self, collection: CollectionId) {
        self.collections.remove(&collection);
    }

    #[inline]
    pub fn note_write(&mut self, now: Instant) {
        self.last_write = Some(now);
    }

    /// When it next needs a step.
    pub fn due_at(&self) -> Option<Instant> {
        self.due_at
    }

    pub fn handle_load(&mut self, cx: &Context, load: LoadId, result: &Result<()>) {
        if matches!(self.stage, Stage::Loading(awaited) if awaited == load) {
            self.stage = rest(cx, if result.is_ok() { Duration::ZERO } else { REST_MAX });
        }
    }

    /// The next round of deletes, to be queued at once, if it is time for one.
    #[inline]
    pub fn advance(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        snapshots: &Snapshots,
    ) -> Option<(Ops, Reply<Outcome>)> {
        self.due_at = None;
        if self.collections.is_empty() || cx.port.is_closing() || cx.failure().is_some() {
            return None;
        }
        if let Stage::Removing { receipt, since } = &mut self.stage {
            let (result, took) = (receipt.try_answer()?, cx.now() - *since);
            self.stage = rest(cx, self.rest_after(cx, tables, &result, took));
        }
        match self.stage {
            Stage::Resting(until) if until > cx.now() => self.due_at = Some(until),
            Stage::Ready | Stage::Resting(_) => return self.begin_round(cx, tables, snapshots),
            Stage::Loading(_) | Stage::Removing { .. } => {}
        }
        None
    }

    fn has_company(&self, cx: &Context) -> bool {
        self.last_write.is_some_and(|at| cx.now() - at < COMPANY_LASTS)
    }

    fn entries(&self, tables: &Tables) -> usize {
        self.collections.keys().filter_map(|&id| tables.get(id)).map(|it| it.key_count()).sum()
    }

    fn rest_after(
        &mut self,
        cx: &Context,
        tables: &Tables,
        result: &Result<Outcome>,
        took: Duration,
    ) -> Duration {
        let (entries, horizon) = (self.entries(tables), cx.port.horizon.get());
        let mut swept = self.collections.keys().filter_map(|&id| tables.get(id));
        let is_behind = swept.any(|table| table.first_deadline() <= horizon);
        self.entries_least = self.entries_least.min(entries);
        match result {
            Err(error) if !matches!(error, Error::NoSuchCollection(_)) => REST_MAX,
            _ if !is_behind => {
                self.entries_least = entries;
                REST_CAUGHT_UP
            }
            _ if self.has_company(cx) && entries == self.entries_least => {
                REST_MAX.min(took * REST_FACTOR)
            }
            _ => Duration::ZERO,
        }
    }

    fn begin_round(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        snapshots: &Snapshots,
    ) -> Option<(Ops, Reply<Outcome>)> {
        self.stage = Stage::Ready;
        let time = cx.port.clock.now();
        let Some(collection) = self.choose(cx, tables, time) else {
            self.entries_least = self.entries(tables);
            return None;
        };
        self.last = collection;
        let gained = self.entries(tables).saturating_sub(self.entries_least);
        let room_bytes =
            if snapshots.is_empty() { usize::MAX } else { snapshots.room_for_moves(cx) };
        let (ops, stop) = self.gather(cx, tables, (collection, time), (gained, room_bytes));
        if ops.count() == 0 {
            // Otherwise the end of a load or of a snapshot brings the next step.
            if let Some(Stop::Load(load)) = stop {
                self.stage = Stage::Loading(load);
            } else if self.has_company(cx) {
                self.due_at = Some(cx.now() + REST_CAUGHT_UP);
                self.stage = rest(cx, REST_CAUGHT_UP);
            }
            return None;
        }
        let (reply, receipt) = reply::pair();
        self.stage = Stage::Removing { receipt, since: cx.now() };
        Some((ops, reply))
    }

    /// A round's deletes, and why any entry was left out. Beyond the `gained` first, each has to fit in
    /// what the snapshots can save.
    fn gather(
        &self,
        cx: &mut Context,
        tables: &mut Tables,
        (collection, time): (CollectionId, Time),
        (gained, mut room_bytes): (usize, usize),
    ) -> (Ops, Option<Stop>) {
        let table = tables.get(collection).expect("it was just chosen");
        let (mut ops, mut stop) = (Ops::default(), None);
        for slot in table.expired_slots(time, (ROUND_KEYS + gained).min(ROUND_KEYS_MAX)) {
            // Those that are on disk are asked for now, and left to a later round.
            if let Err(reason) = tables.require(cx, (collection, slot), 0) {
                stop.get_or_insert(reason);
                continue;
            }
            let mut table = tables.get_mut(collection).expect("it was just used");
            room_bytes = room_bytes.saturating_sub(Snapshots::removal_bytes(&mut table, slot));
            if ops.size_bytes() >= ROUND_BYTES_MAX || (room_bytes == 0 && ops.count() >= gained) {
                return (ops, None);
            }
            let key = table.record(slot).key;
            let (hash, value) = (self.seed.hash(key), Stored::EMPTY);
            ops.push(Op { verb: Verb::Sweep, collection, hash, key, value });
        }
        (ops, stop)
    }

    /// The next collection that can be swept now. If there is none, this sets the timer.
    fn choose(&mut self, cx: &Context, tables: &Tables, time: Time) -> Option<CollectionId> {
        let (mut chosen, mut first_deadline, mut retry_at) = (None, Time::NEVER, None);
        for (&id, &from) in &self.collections {
            let Some(table) = tables.get(id) else { continue };
            if table.first_deadline() > time {
                first_deadline = first_deadline.min(table.first_deadline());
            } else if from > cx.now() || table.has_lagging_hook() {
                let at = from.max(cx.now() + REST_FOR_HOOKS);
                retry_at = Some(at.min(retry_at.unwrap_or(at)));
            } else if chosen.is_none_or(|chosen| chosen <= self.last && id > self.last) {
                chosen = Some(id);
            }
        }
        if chosen.is_none() {
            let sleep = cx.port.clock.sleep_until(first_deadline);
            self.due_at = sleep.map(|sleep| cx.now() + sleep).into_iter().chain(retry_at).min();
        }
        chosen
    }
}

fn rest(cx: &Context, span: Duration) -> Stage {
    Stage::Resting(cx.now() + span)
}
