//! Hooks on two collections. One relays from the first to the second, and one there may pass some
//! writes back. Any of them may stall or stick, and others come and go.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;

use fastrand::Rng;

use super::{Client, Stage, dawdle};
use crate::client::RawCollection;
use crate::client::hook::{HookCall, Installed};
use crate::link::caller;
use crate::link::signal::Signal;
use crate::simulation::machine::{Machine, Spawner};
use crate::simulation::model::Value;
use crate::{BytesMap, Engine, Result};

const WRITES: usize = 40;
/// How far a hook may be behind, in allowances. The rest is writes on their way, and large values.
const BEHIND_MAX: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Listens,
    /// Writes what it is shown to the other collection, unless that is where it came from twice.
    Relays,
}

/// An acknowledged write. Its value has the time of its call.
struct Written {
    side: usize,
    returned_at: u32,
    bytes: usize,
}

/// What is known of one hook.
struct Watch {
    side: usize,
    installed_at: Cell<u32>,
    removed_at: Cell<u32>,
    seen: RefCell<Vec<u32>>,
}

struct Shared {
    stage: Rc<Stage>,
    maps: [(BytesMap, RawCollection); 2],
    /// By the time of their calls.
    written: RefCell<BTreeMap<u32, Written>>,
    watches: RefCell<Vec<Rc<Watch>>>,
    /// The hooks of this side do not return.
    stuck: Cell<Option<usize>>,
    /// Notified when they go on, and whenever a hook has seen something.
    news: Signal,
}

#[derive(Clone)]
pub struct Hooks {
    shared: Rc<Shared>,
    spawner: Spawner,
}

impl Hooks {
    pub fn new(
        machine: &mut Machine,
        engine: &Engine,
        stage: &Rc<Stage>,
        random: &mut Rng,
    ) -> Self {
        let open = |name| {
            let map = engine.bytes_map(name).unwrap();
            let mut all = engine.core().collections().unwrap().into_iter();
            (map, all.find(|raw| raw.entry.name() == name).unwrap())
        };
        let (written, watches, news) = Default::default();
        let stuck = Cell::new([None, Some(0), Some(1)][random.usize(..3)]);
        let (stage, maps) = (Rc::clone(stage), ["source", "sink"].map(open));
        let shared = Rc::new(Shared { stage, maps, written, watches, stuck, news });
        let hooks = Self { shared, spawner: machine.spawner() };
        let back = if random.bool() { Role::Relays } else { Role::Listens };
        for (side, role) in [(1, back), (0, Role::Relays)] {
            machine.block_on(hooks.clone().install(side, role, random.fork())).unwrap();
        }
        hooks
    }

    async fn install(
        self,
        side: usize,
        role: Role,
        mut random: Rng,
    ) -> Result<(Installed, Rc<Watch>)> {
        let (installed_at, removed_at) = (Cell::new(u32::MAX), Cell::new(u32::MAX));
        let watch = Rc::new(Watch { side, installed_at, removed_at, seen: RefCell::default() });
        let (installing, runner) = self.shared.maps[side].1.new_hook(false)?;
        let (shared, own) = (Rc::clone(&self.shared), Rc::clone(&watch));
        let slowness = [1, 5, 60][random.usize(..3)];
        let call = async move |HookCall { key, new, .. }| {
            shared.news.until(|| shared.stuck.get() != Some(side)).await;
            dawdle(&mut random, slowness).await;
            let value = Value::from_bytes(&new.expect("nothing is deleted"));
            own.seen.borrow_mut().push(value.serial);
            shared.news.notify();
            if role == Role::Relays && key[1] < 3 {
                let outcome = shared.put(1 - side, [key[0], key[1] + 1], value.size).await;
                outcome.expect("a hook can write until it has seen everything");
            }
            Ok(())
        };
        self.spawner.spawn(async move {
            let (queue, mut run) = (runner.queue(), pin!(runner.run(call)));
            let poll = |context: &mut std::task::Context<'_>| {
                caller::set_hook(Some(queue.clone()));
                let progress = run.as_mut().poll(context);
                caller::set_hook(None);
                progress
            };
            std::future::poll_fn(poll).await;
        });
        let hook = installing.finish().await?;
        watch.installed_at.set(self.shared.stage.now());
        self.shared.watches.borrow_mut().push(Rc::clone(&watch));
        Ok((hook, watch))
    }

    pub fn clients(&self, random: &mut Rng) -> Vec<Client> {
        vec![
            Box::pin(self.clone().write(random.fork())),
            Box::pin(self.clone().visit(random.fork())),
        ]
    }

    async fn write(self, mut random: Rng) -> Result<()> {
        let (shared, sizes) = (&self.shared, [[8, 8, 300], [8, 9000, 40_000], [25_000; 3]]);
        let sizes = sizes[random.usize(..3)];
        for _ in 0..WRITES {
            dawdle(&mut random, 20).await;
            // Keys are never written twice, so that a change holds only one value.
            let key = [shared.written.borrow().len() as u8, 0];
            let serial = shared.put(0, key, sizes[random.usize(..3)]).await?;
            if shared.stuck.get().is_none() && random.u8(..8) == 0 {
                let relay = Rc::clone(&shared.watches.borrow()[1]);
                shared.news.until(|| relay.seen.borrow().contains(&serial)).await;
            }
        }
        Ok(())
    }

    /// Installs hooks and removes them, or gives up halfway.
    async fn visit(self, mut random: Rng) -> Result<()> {
        for _ in 0..3 {
            let install = self.clone().install(random.usize(..2), Role::Listens, random.fork());
            let installed = self.shared.stage.call(&mut random, install).await.transpose()?;
            dawdle(&mut random, 300).await;
            if let Some((hook, watch)) = installed {
                watch.removed_at.set(self.shared.stage.now());
                hook.remove();
            }
        }
        Ok(())
    }

    /// Unless the engine is `closing`, the writer first gets as far ahead as it can.
    pub fn unstick(&self, machine: &mut Machine, closing: bool) {
        if !closing && self.shared.stuck.get().is_some() {
            machine.run_until_quiet();
            let raw = &self.shared.maps[0].1;
            let allowance_bytes =
                raw.entry.partitions.len() * raw.entry.partitions[0].port.allowance_bytes;
            for watch in &self.shared.watches.borrow()[..2] {
                let behind: usize = self.shared.unseen(watch).iter().map(|&(_, bytes)| bytes).sum();
                assert!(behind <= BEHIND_MAX * allowance_bytes, "a hook is {behind} bytes behind");
            }
        }
        self.shared.stuck.set(None);
        self.shared.news.notify();
    }

    /// Call this as soon as the engine has closed.
    pub fn check(&self) {
        for watch in self.shared.watches.borrow().iter() {
            assert_eq!(self.shared.unseen(watch), [], "a hook has missed these");
            let mut seen = watch.seen.take();
            let count = seen.len();
            assert!(seen.iter().all(|&at| at < watch.removed_at.get()), "it outlived its removal");
            seen.sort_unstable();
            seen.dedup();
            assert_eq!(seen.len(), count, "a hook was shown a change twice");
            watch.seen.replace(seen);
        }
    }
}

impl Shared {
    /// Returns the time of the call.
    async fn put(&self, side: usize, key: [u8; 2], bytes: usize) -> Result<u32> {
        let serial = self.stage.now();
        self.maps[side].0.put_async(&key, &Value { serial, size: bytes }.bytes()).await?;
        self.written
            .borrow_mut()
            .insert(serial, Written { side, returned_at: self.stage.now(), bytes });
        Ok(serial)
    }

    /// The writes that a hook is owed, each with its size.
    fn unseen(&self, watch: &Watch) -> Vec<(u32, usize)> {
        let (written, seen) = (self.written.borrow(), watch.seen.borrow());
        let is_owed = |(serial, write): &(&u32, &Written)| {
            write.side == watch.side
                && write.returned_at < watch.removed_at.get()
                && !seen.contains(serial)
        };
        let later = written.range(watch.installed_at.get()..);
        later.filter(is_owed).map(|(&serial, write)| (serial, write.bytes)).collect()
    }
}
