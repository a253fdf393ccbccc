//! Expiry, bulk removal and renaming under crashes. Beside all the usual clients, a world with owners
//! has two that each keep a collection to themselves, and a clock that moves and is set back.

mod clock;
mod history;
mod mirror;
mod owner;
mod reads;
mod writes;

use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use fastrand::Rng;

pub use self::clock::Clock;
use self::history::History;
use self::mirror::Mirror;
use self::owner::Owner;
pub use self::owner::Surroundings;
use super::machine::Machine;
use super::tally::Tally;
use super::world::World;
use crate::link::request::Request;
use crate::{CollectionInfo, Result};

/// The owners' part of what outlives a crash.
#[derive(Clone)]
pub struct Owned {
    pub clock: Clock,
    records: Vec<Record>,
    pub tally: Tally,
}

#[derive(Clone)]
pub struct Record {
    info: CollectionInfo,
    /// The name that it has instead, if a rename that did not return took effect.
    next_name: Option<String>,
    history: History,
}

impl Owned {
    pub fn new(world: &World, random: &mut Rng, tally: &Tally) -> Self {
        let (keys, shards) = (world.keys_per_writer, world.shard_count);
        let record = |(name, expiring_in_six)| {
            let widths = random.bool().then(|| (8, [32, 700, 2900][random.usize(..3)]));
            let (ordered, expiring) = (random.bool(), random.u8(..6) < expiring_in_six);
            let info = CollectionInfo { ordered, expiring, ..CollectionInfo::new(name, widths) };
            Record { info, next_name: None, history: History::new(keys, widths.is_some(), shards) }
        };
        let records = [("owned-0", 5), ("owned-1", 3)].map(record).into();
        Self { clock: Clock::new(), records, tally: tally.clone() }
    }

    pub fn promise_all(&mut self) {
        self.records.iter_mut().for_each(|record| record.history.promise_all());
    }
}

/// The owners of one life.
pub struct Owners {
    around: Rc<Surroundings>,
    /// Those that have yet to start.
    waiting: Vec<Owner>,
    mirror: Option<(usize, Mirror)>,
    /// The clock moves at one turn of the machine in this many.
    turns_per_second: u32,
}

impl Owners {
    /// Opens their collections. Panics unless those hold what they may after a recovery.
    pub fn recover(around: Surroundings, machine: &mut Machine, random: &mut Rng) -> Result<Self> {
        let (around, mut waiting) = (Rc::new(around), Vec::new());
        around.owned().clock.resume(around.engine.core().clock().now());
        if !around.plan.config.read_only && random.bool() {
            hurry_sweepers(&around)?;
        }
        let count = around.owned().records.len();
        for id in 0..count {
            let owner = open(&around, id, random.fork())?;
            waiting.push(machine.block_on(async move { check(&owner).await.map(|()| owner) })?);
        }
        let turns_per_second = [16, 64, 256][random.usize(..3)];
        Ok(Self { around, waiting, mirror: None, turns_per_second })
    }

    /// Returns their work, and may give one of them a hook.
    pub fn start(
        &mut self,
        machine: &mut Machine,
        random: &mut Rng,
    ) -> Vec<impl Future<Output = Result<()>> + use<>> {
        if let Some(owner) = self.waiting.get(random.usize(..4)) {
            self.mirror = Mirror::install(machine, owner.raw()).ok().map(|it| (owner.id, it));
        }
        let operations = self.around.plan.operations;
        self.waiting.drain(..).map(|owner| owner.run(operations)).collect()
    }

    /// Call this at each turn while they work.
    pub fn pass_time(&self, random: &mut Rng) {
        if random.u32(..self.turns_per_second) == 0 {
            self.around.owned().clock.tick(random);
        }
    }

    /// Once the work is over and the disk has space: all that has expired has to be removed with
    /// nobody asking, and the hook to have heard of everything.
    pub fn settle(self, machine: &mut Machine, random: &mut Rng) -> Result<()> {
        let Self { around, mirror, .. } = self;
        (0..random.u8(..3)).for_each(|_| around.owned().clock.tick(random));
        let (collections, now) = (around.engine.core().collections()?, around.now());
        let is_swept = || {
            let swept = collections
                .iter()
                .filter(|raw| raw.entry.is_expiring && raw.entry.name().contains("owned"));
            let mut partitions = swept.flat_map(|raw| &raw.entry.partitions);
            partitions.all(|it| it.shared.first_deadline.load(Ordering::Acquire) > now.0)
        };
        let is_broken = || around.disk.is_dead() || around.has_failed();
        let had_expired = !is_swept();
        machine.run_until(|_| is_swept() || is_broken());
        around.tally.note("sweeps", had_expired && !is_broken());

        let Some((id, mirror)) = mirror else { return Ok(()) };
        let Some(heard) = machine.block_on(mirror.contents()).filter(|_| !is_broken()) else {
            return Ok(());
        };
        let owner = open(&around, id, Rng::with_seed(0))?;
        let stored = machine.block_on(async move {
            let values = owner.values(None).await?.into_iter();
            Result::<_>::Ok(Vec::from_iter(
                values.map(|(key, value)| (owner.key_bytes(key), value.bytes())),
            ))
        })?;
        assert!(heard.into_iter().eq(stored), "the hook has missed a change");
        around.tally.note("hooks checked", true);
        Ok(())
    }
}

/// Most lives are over before the pause that sweepers leave after an opening.
fn hurry_sweepers(around: &Surroundings) -> Result<()> {
    for raw in around.engine.core().collections()?.iter().filter(|raw| raw.entry.is_expiring) {
        for port in around.engine.core().ports() {
            port.send(Request::StartSweeping(raw.entry.id, Duration::ZERO))?;
        }
    }
    Ok(())
}

fn open(around: &Rc<Surroundings>, id: usize, random: Rng) -> Result<Owner> {
    let names: Vec<_> = around.engine.collections()?.into_iter().map(|info| info.name).collect();
    let Record { mut info, next_name, .. } = around.owned().records[id].clone();
    if let Some(next_name) = next_name {
        assert_ne!(names.contains(&info.name), names.contains(&next_name), "{names:?}");
        info.name = if names.contains(&next_name) { next_name } else { info.name };
    }
    let (map, around) = (around.engine.untyped(&info)?, Rc::clone(around));
    Ok(Owner { around, id, map, random, remembered: Vec::new(), is_in_doubt: false })
}

/// Unless the store is read-only, what it holds becomes the starting point of this life.
async fn check(owner: &Owner) -> Result<()> {
    let (found, around) = (owner.contents().await?, &owner.around);
    let (now, is_set_back) = (around.now(), around.owned().clock.is_set_back());
    let hidden = {
        let Record { info, next_name, history } = &mut *owner.record();
        assert!(
            history.allows(&found, now),
            "at {now:?}, {info} holds {found:?} after {history:?}"
        );
        around.tally.note("recoveries with the clock set back", info.expiring && is_set_back);
        if around.plan.config.read_only {
            return Ok(());
        }
        (info.name, *next_name) = (owner.map.info().name, None);
        history.reset(found, now);
        history.hidden_keys()
    };
    hidden.into_iter().for_each(|key| owner.saw_expire(key));
    Ok(())
}
