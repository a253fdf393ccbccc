//! One life of an engine: it opens, is checked against the model, works, and closes or dies.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pinslot_ring::simulation::{Faults, Overwrites, SimDisk};

use super::machine::Machine;
use super::model::History;
use super::owners::{Owned, Owners, Surroundings};
use super::world::{Handles, Shared, WRITERS};
use super::writer::Writer;
use crate::client::open::OpenMode;
use crate::{Config, Durability, Error, Result, SyncMethod};

/// What a client has to work with.
#[derive(Clone)]
pub struct Context {
    pub world: Shared,
    pub handles: Handles,
    pub is_sync: bool,
    pub deletions_per_256: u8,
}

impl Context {
    pub fn has_failed(&self) -> bool {
        self.handles.engine.running.core.ports().iter().any(|port| port.failure().is_some())
    }
}

/// What is to happen in a life, short of the power going.
#[derive(Clone, Debug)]
pub struct Plan {
    pub config: Config,
    /// For each client.
    pub operations: usize,
    pub faults: Faults,
    /// The disk fills and empties at random.
    pub fills: bool,
    pub overwrites: Overwrites,
    pub closes: bool,
}

impl Plan {
    /// One with no faults.
    pub fn new(random: &mut Rng, operations: usize) -> Self {
        let interval = Duration::from_micros(random.u64(..20_000));
        let batched = Durability::Batched { interval, writes: random.u32(1..40) };
        let config = Config::default()
            .durability(
                [Durability::Sync, Durability::Sync, Durability::SyncEach, batched, batched]
                    [random.usize(..5)],
            )
            .sync_method([SyncMethod::Fdatasync, SyncMethod::Dsync][random.usize(..2)])
            .memory_budget([1, 1, 32 << 20][random.usize(..3)])
            .snapshot_bytes_max([100_000, 32 << 20, 32 << 20][random.usize(..3)])
            .journal_bytes([16 << 10, 64 << 10, 1 << 20][random.usize(..3)]);
        let (faults, overwrites) = Default::default();
        Self { config, operations, faults, fills: false, overwrites, closes: true }
    }

    /// Has the disk fill and empty, as one kind of file system or another would.
    pub fn fill_at_random(&mut self, random: &mut Rng) {
        use Overwrites::{Copied, CopiedLate, InPlace};
        self.fills = true;
        self.overwrites = [InPlace, InPlace, Copied, Copied, CopiedLate][random.usize(..5)];
    }

    pub fn fails_syncs(&self) -> bool {
        self.faults.sync_error > 0.0 || self.overwrites == Overwrites::CopiedLate
    }
}

pub struct Life<'a> {
    pub disk: &'a SimDisk,
    pub world: &'a Shared,
    pub plan: &'a Plan,
    pub random: Rng,
}

impl Life<'_> {
    /// Panics if a promise is broken. Returns whether the store got as far as being checked.
    pub fn live(mut self) -> bool {
        self.disk.set_faults(self.plan.faults);
        self.disk.set_overwrites(self.plan.overwrites);
        self.disk.set_full(self.plan.fills && self.random.u8(..8) == 0);
        let mut machine = Machine::new(self.random.fork());
        let opened = self.open_and_check(&mut machine);
        let was_checked = opened.is_ok();
        let outcome = opened.and_then(|(handles, owners)| self.work(&mut machine, handles, owners));
        outcome.unwrap_or_else(|error| self.excuse(&error));
        was_checked
    }

    /// Panics unless something that the simulation did explains `error`.
    fn excuse(&self, error: &Error) {
        let Faults { read_error, write_error, sync_error, .. } = self.plan.faults;
        let is_faulty = self.disk.is_dead() || read_error + write_error + sync_error > 0.0;
        let is_excused = match error {
            Error::Io { .. } | Error::ShardFailed { .. } if is_faulty => true,
            Error::DiskFull { .. } => self.plan.fills,
            // Pages that a failed sync has dropped cannot be written again once they are evicted.
            Error::ShardFailed { cause, .. } => {
                self.plan.overwrites == Overwrites::CopiedLate
                    && cause.contains("no space")
                    && cause.contains(".slots")
            }
            // A read-only open cannot create what a crash kept from being created.
            Error::NotAStore { .. } | Error::NoSuchCollection(_) => {
                self.plan.config.read_only && self.world.borrow().next_serial == 0
            }
            _ => false,
        };
        assert!(is_excused, "{error}");
    }

    fn open_and_check(&mut self, machine: &mut Machine) -> Result<(Handles, Option<Owners>)> {
        let mut config = self.plan.config.clone().shards(self.world.borrow().shard_count.into());
        if let Some(owned) = &mut self.world.borrow_mut().owned {
            config = config.clock(&owned.clock.boot(&mut self.random));
        }
        let faults_before = self.disk.faults_injected();
        let engine = machine.open(self.disk, config, OpenMode::Use)?;
        let names: Vec<_> = engine.collections()?.into_iter().map(|info| info.name).collect();
        let handles = self.world.borrow().open(engine)?;
        let reader = handles.clone();
        let (contents, round, log) = machine.block_on(async move {
            let snapshot = reader.engine.snapshot_async().await?;
            Ok::<_, Error>((
                reader.contents(Some(&snapshot)).await?,
                reader.audit(&snapshot).await?,
                reader.chain.audit(&snapshot).await?,
            ))
        })?;
        let (mut world, adopt) = (self.world.borrow_mut(), !self.plan.config.read_only);
        world.check(&contents, &names, adopt);
        world.promises.check(&log, adopt);
        assert!(round >= world.bank_round, "the bank has gone back to round {round}");
        world.bank_round = if adopt { round } else { world.bank_round };
        let around = world.owned.as_ref().map(|owned| Surroundings {
            world: Rc::clone(self.world),
            engine: handles.engine.clone(),
            disk: self.disk.clone(),
            plan: self.plan.clone(),
            faults_before,
            tally: owned.tally.clone(),
        });
        drop(world);
        let owners = around.map(|around| Owners::recover(around, machine, &mut self.random));
        Ok((handles, owners.transpose()?))
    }

    fn work(
        &mut self,
        machine: &mut Machine,
        handles: Handles,
        mut owners: Option<Owners>,
    ) -> Result<()> {
        if self.plan.config.read_only {
            return machine.close(&handles.engine);
        }
        let is_sync = !self.plan.config.durability.is_batched();
        let deletions_per_256 = [20, 60, 200][self.random.usize(..3)];
        let context = Context { world: Rc::clone(self.world), handles, is_sync, deletions_per_256 };
        let collection = self.random.usize(..context.handles.maps.len());
        let check_mirror = (self.random.u8(..4) == 0).then(|| context.mirror(machine, collection));
        let owners_work = owners.as_mut().map(|owners| owners.start(machine, &mut self.random));

        let (running, errors) =
            (Rc::new(Cell::new(0)), Rc::new(std::cell::RefCell::new(Vec::new())));
        let mut start = |client: std::pin::Pin<Box<dyn Future<Output = Result<()>>>>| {
            let (running, errors) = (Rc::clone(&running), Rc::clone(&errors));
            running.set(running.get() + 1);
            machine.spawn(async move {
                let outcome = client.await;
                errors.borrow_mut().extend(outcome.err());
                running.set(running.get() - 1);
            });
        };
        let (random, operations) = (&mut self.random, self.plan.operations);
        for id in 0..WRITERS {
            let writer =
                Writer { context: context.clone(), id, random: random.fork(), remembered: None };
            start(Box::pin(writer.run(operations)));
        }
        for _ in 0..random.usize(..3) {
            start(Box::pin(context.clone().bank(random.fork(), operations / 2)));
        }
        for _ in 0..[0, 1, 4][random.usize(..3)] {
            start(Box::pin(context.clone().extend_chain(random.fork(), operations / 3)));
        }
        start(Box::pin(context.clone().watch(random.fork(), operations)));
        start(Box::pin(context.clone().operate(random.fork(), operations)));
        owners_work.into_iter().flatten().for_each(|work| start(Box::pin(work)));

        // Clients go on after the power does, so that a false acknowledgement would be noticed.
        machine.run_until(|_| {
            if self.plan.fills && random.u8(..) < 2 {
                self.disk.set_full(random.u8(..3) == 0);
            }
            owners.iter().for_each(|owners| owners.pass_time(random));
            running.get() == 0
        });
        errors.borrow().iter().for_each(|error| self.excuse(error));
        if self.random.u8(..4) > 0 {
            self.disk.set_full(false);
            self.resume(machine, &context)?;
            check_mirror.into_iter().for_each(|check| check(machine));
            owners.map_or(Ok(()), |owners| owners.settle(machine, &mut self.random))?;
        }
        if self.plan.closes {
            match machine.close(&context.handles.engine) {
                // Closing cannot wait for space, so writes that need it fail the shard.
                Err(Error::ShardFailed { cause, .. })
                    if self.plan.fills && cause.contains("no space") => {}
                outcome => outcome?,
            }
            if errors.borrow().is_empty() && !self.plan.fills {
                let mut world = self.world.borrow_mut();
                world.histories.iter_mut().for_each(History::promise_all);
                world.owned.iter_mut().for_each(Owned::promise_all);
            }
        }
        Ok(())
    }

    /// Once there is space, the very next write has to succeed.
    fn resume(&self, machine: &mut Machine, context: &Context) -> Result<()> {
        // Operations that were refused while the disk was full have yet to say so.
        (0..2000).take_while(|_| machine.tick()).for_each(drop);
        let handles = context.handles.clone();
        let outcome = machine.block_on(async move {
            for account in 0..super::world::ACCOUNTS {
                handles.bank.update_async(&account, |held| held.copied()).await?;
            }
            handles.engine.flush_async().await
        });
        assert!(!matches!(outcome, Err(Error::DiskFull { .. })), "writes did not resume");
        outcome
    }
}
