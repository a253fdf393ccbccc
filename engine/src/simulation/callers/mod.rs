//! The caller's side of the engine: futures that are dropped or left unpolled at any await, hooks
//! that stall, feed each other and are removed, collections that come and go beside backups, and a
//! close that comes at any moment.
//!
//! The disk does no harm here. What can go wrong is an order that no serial run gives, a change
//! that a hook misses, a backlog without bound, or a wait that never ends.

mod history;
mod hooks;
mod movers;
mod readers_and_writers;

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use fastrand::Rng;
use pinslot_ring::simulation::SimDisk;

use self::hooks::Hooks;
use self::movers::Mover;
use self::readers_and_writers::Keys;
use super::machine::{Machine, pause};
use super::{campaign, variable};
use crate::client::open::OpenMode;
use crate::{Config, Durability, Error, Result};

/// Nothing in a run has a reason to wait for this timer.
const INTERVAL: Duration = Duration::from_secs(3600);

type Client = Pin<Box<dyn Future<Output = Result<()>>>>;

/// What all clients share.
#[derive(Default)]
struct Stage {
    /// Orders calls and returns. No two readings are equal.
    clock: Cell<u32>,
    /// Futures that are kept and never polled again.
    parked: RefCell<Vec<Box<dyn Any>>>,
}

impl Stage {
    fn now(&self) -> u32 {
        self.clock.set(self.clock.get() + 1);
        self.clock.get()
    }

    /// Awaits `future`, or now and then gives up on it after a few polls.
    async fn call<T>(
        &self,
        random: &mut Rng,
        future: impl Future<Output = T> + 'static,
    ) -> Option<T> {
        let mut future = Box::pin(future);
        if random.u8(..4) > 0 {
            return Some(future.await);
        }
        for turn in 0..[1, 1, 5, 30][random.usize(..4)] {
            if turn > 0 {
                pause().await;
            }
            let poll = std::future::poll_fn(|context| Poll::Ready(future.as_mut().poll(context)));
            if let Poll::Ready(output) = poll.await {
                return Some(output);
            }
        }
        if random.bool() {
            self.parked.borrow_mut().push(Box::new(future));
        }
        None
    }
}

async fn dawdle(random: &mut Rng, turns_max: usize) {
    for _ in 0..random.usize(..turns_max) {
        pause().await;
    }
}

/// Starts `clients`, and returns how many of them are still running.
fn start(machine: &mut Machine, clients: Vec<Client>) -> Rc<Cell<usize>> {
    let running = Rc::new(Cell::new(clients.len()));
    for client in clients {
        let running = Rc::clone(&running);
        machine.spawn(async move {
            let outcome = client.await;
            assert!(matches!(outcome, Ok(()) | Err(Error::Closed)), "{outcome:?}");
            running.set(running.get() - 1);
        });
    }
    running
}

fn run(seed: u64) -> u64 {
    let (disk, mut random) = (SimDisk::new(seed), Rng::with_seed(seed));
    let batched = Durability::Batched { interval: INTERVAL, writes: u32::MAX };
    let (shard_count, durability) =
        (random.usize(1..=3), [Durability::Sync, batched][random.usize(..2)]);
    let config = Config::default().shards(shard_count).durability(durability);
    let config = config.memory_budget(1).snapshot_bytes_max(32 << 20);
    let mut machine = Machine::new(random.fork());
    let engine = machine.open(&disk, config.clone(), OpenMode::Use).unwrap();
    let (stage, started) = (Rc::new(Stage::default()), machine.now());

    let keys = Keys::new(&mut machine, &engine, &stage, &mut random);
    let hooks = Hooks::new(&mut machine, &engine, &stage, &mut random);
    let mover = Mover::new(&mut machine, &engine, &stage);
    // None of these writes to a collection that has a hook, so none may wait for one.
    let mut unhooked = keys.clients(&mut random);
    unhooked.extend(mover.clients(&mut random));
    let unhooked = start(&mut machine, unhooked);
    let hooked = start(&mut machine, hooks.clients(&mut random));

    let mut turns_left = if random.bool() { random.usize(..3000) } else { usize::MAX };
    let mut is_time_to_close = || {
        turns_left = turns_left.saturating_sub(1);
        turns_left == 0
    };
    machine.run_until(|_| unhooked.get() == 0 || is_time_to_close());
    hooks.unstick(&mut machine, is_time_to_close());
    machine.run_until(|_| hooked.get() == 0 || is_time_to_close());
    assert!(machine.now() - started < INTERVAL / 2, "something waited for the next sync");

    machine.shut_down(&engine).unwrap();
    hooks.check();
    machine.run_until(|_| unhooked.get() + hooked.get() == 0);
    stage.parked.take();

    disk.restore_power();
    let mut machine = Machine::new(random.fork());
    let engine = machine.open(&disk, config, OpenMode::Use).unwrap();
    keys.check(&mut machine, &engine);
    1
}

#[test]
fn unruly_callers() {
    campaign("unruly_callers", variable("PINSLOT_RUNS").unwrap_or(600), run);
}
