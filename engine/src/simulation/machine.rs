//! Runs real engines on one thread, with a simulated disk, clock and scheduler.
//!
//! A shard that has gone to sleep stays asleep until it has the reasons to wake that its thread
//! would have, so a lost wake-up shows as a hang here too.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_channel::oneshot;
use pinslot_ring::simulation::SimDisk;
use smallvec::SmallVec;

use crate::client::open::{OpenMode, Surroundings, prepare};
use crate::client::running::Running;
use crate::host::AllowedMemory;
pub use crate::link::wait::yield_now as pause;
use crate::shard::recovery::Recovery;
use crate::shard::{Shard, Turn};
use crate::{Config, Engine, Result};

/// More turns than any workload needs.
const TURNS_MAX: usize = 5_000_000;

/// Where a call leaves its result when it returns.
pub type Call<T> = Rc<RefCell<Option<T>>>;

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Flag {
    fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    fn clear(&self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

struct Thread {
    number: usize,
    shard: Shard,
    woken: Arc<Flag>,
    /// While it sleeps: until when.
    asleep: Option<Option<Instant>>,
    /// Some threads get much less of the CPU than others.
    laziness: u8,
}

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    woken: Arc<Flag>,
}

/// Lets a task start another.
#[derive(Clone, Default)]
pub struct Spawner(Rc<RefCell<Vec<Task>>>);

impl Spawner {
    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) {
        let woken = Arc::new(Flag(AtomicBool::new(true)));
        self.0.borrow_mut().push(Task { future: Box::pin(future), woken });
    }
}

pub struct Machine {
    random: Rng,
    now: Instant,
    threads: Vec<Thread>,
    tasks: Vec<Task>,
    spawner: Spawner,
    /// A shard that gets no turns at all.
    pub stalled: Option<usize>,
    /// Tells the shards to close while they recover, as when one of them cannot open.
    pub abandons_opening: bool,
    /// How the shards that have stopped ended.
    pub outcomes: Vec<Result<()>>,
}

impl Machine {
    pub fn new(random: Rng) -> Self {
        let (threads, tasks, spawner, outcomes) = Default::default();
        Self {
            random,
            now: Instant::now(),
            threads,
            tasks,
            spawner,
            stalled: None,
            abandons_opening: false,
            outcomes,
        }
    }

    /// Does what `Running::start` does, with the shards taking turns in a random order.
    pub fn open(&mut self, disk: &SimDisk, config: Config, purpose: OpenMode) -> Result<Engine> {
        let (directory, random) = (Arc::new(disk.clone()), &mut || self.random.u64(..));
        let (core, setups) = prepare(
            Surroundings {
                directory,
                memory: AllowedMemory::exactly(64 << 20),
                pool: Arc::default(),
                random,
            },
            config,
            purpose,
        )?;
        let (mut recoveries, mut evidence) = (Vec::new(), Vec::new());
        for setup in setups {
            let woken = Arc::new(Flag::default());
            setup.port.set_waker(Waker::from(Arc::clone(&woken)));
            let ring = setup.ring()?;
            let (recovery, found) = Recovery::begin(setup, ring, self.now)?;
            recoveries.push((evidence.len(), recovery, woken));
            evidence.push(found);
        }
        let verdict = core.judge(&evidence, purpose, &mut Vec::new())?;
        if self.abandons_opening {
            core.begin_close();
        }
        self.random.shuffle(&mut recoveries);
        for (number, recovery, woken) in recoveries {
            let laziness = [0, 0, 0, 2, 12, 40][self.random.usize(..6)];
            self.threads.push(Thread {
                number,
                shard: recovery.finish(verdict)?.0,
                woken,
                asleep: None,
                laziness,
            });
        }
        Ok(Engine { running: Arc::new(Running::simulated(core)) })
    }

    pub fn spawn(&mut self, future: impl Future<Output = ()> + 'static) {
        self.spawner.spawn(future);
    }

    pub fn spawner(&self) -> Spawner {
        self.spawner.clone()
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    /// Polls `call` at once, so that calls reach the shards in the order of their starts, and before
    /// any shard has another turn.
    pub fn start<T: 'static>(&mut self, call: impl Future<Output = T> + 'static) -> Call<T> {
        let result = Call::default();
        let slot = Rc::clone(&result);
        let mut task = Box::pin(async move { *slot.borrow_mut() = Some(call.await) });
        if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.spawn(task);
        }
        result
    }

    /// Runs until `call` has returned.
    pub fn finish<T>(&mut self, call: &Call<T>) -> T {
        self.run_until(|_| call.borrow().is_some());
        call.take().expect("it has returned")
    }

    /// Runs until `future` is done. Other tasks run meanwhile.
    pub fn block_on<T: 'static>(&mut self, future: impl Future<Output = T> + 'static) -> T {
        let output = Rc::new(RefCell::new(None));
        let slot = Rc::clone(&output);
        self.spawn(async move { *slot.borrow_mut() = Some(future.await) });
        self.finish(&output)
    }

    /// Closes an engine, and waits for every shard on the machine to stop.
    pub fn close(&mut self, engine: &Engine) -> Result<()> {
        engine.running.core.begin_close();
        self.run_until(|machine| machine.threads.is_empty());
        self.outcomes.drain(..).collect()
    }

    /// Closes an engine as `Running::close` does, hooks and all. Any other has to stay open.
    pub fn shut_down(&mut self, engine: &Engine) -> Result<()> {
        let (core, outcome) = (Arc::clone(engine.core()), Rc::new(RefCell::new(None)));
        let ((stopped, have_stopped), slot) = (oneshot::channel(), Rc::clone(&outcome));
        self.spawn(async move {
            let shards_stopped = async { have_stopped.await.expect("it is sent below") };
            slot.replace(Some(core.shut_down(shards_stopped).await));
        });
        self.run_until(|machine| machine.outcomes.len() == engine.core().ports().len());
        stopped.send(self.outcomes.drain(..).collect()).expect("the task is waiting");
        self.run_until(|_| outcome.borrow().is_some());
        outcome.take().expect("it is done")
    }

    pub fn run_until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        for _ in 0..TURNS_MAX {
            if is_done(self) {
                return;
            }
            assert!(self.tick(), "everything is waiting: {:#?}", self.describe());
        }
        panic!("there is no end to this: {:#?}", self.describe());
    }

    /// Runs until only a timer could make anything happen.
    pub fn run_until_quiet(&mut self) {
        self.run_until(|machine| machine.ready().is_empty());
    }

    fn describe(&self) -> Vec<String> {
        self.threads.iter().map(|thread| thread.shard.describe()).collect()
    }

    /// The positions of the threads, as `Ok`, and of the tasks, as `Err`, that can run.
    fn ready(&mut self) -> SmallVec<[Result<usize, usize>; 16]> {
        self.tasks.append(&mut self.spawner.0.borrow_mut());
        let now = self.now;
        let can_run = |thread: &Thread| {
            thread.asleep.is_none_or(|until| {
                thread.woken.is_set()
                    || thread.shard.awaits_io()
                    || until.is_some_and(|at| at <= now)
            })
        };
        let threads = (0..self.threads.len()).filter(|&at| {
            self.stalled != Some(self.threads[at].number) && can_run(&self.threads[at])
        });
        let tasks = (0..self.tasks.len()).filter(|&at| self.tasks[at].woken.is_set());
        threads.map(Ok).chain(tasks.map(Err)).collect()
    }

    /// Gives one thread or task a turn. Returns `false` if nothing can ever run again.
    pub fn tick(&mut self) -> bool {
        self.now += Duration::from_micros(self.random.u64(..40));
        let ready = self.ready();
        match self.random.choice(ready) {
            Some(Ok(thread)) => self.run_thread(thread),
            Some(Err(task)) => self.run_task(task),
            None => match self.next_timer() {
                Some(timer) => self.now = timer,
                None => return false,
            },
        }
        true
    }

    fn next_timer(&self) -> Option<Instant> {
        let threads = self.threads.iter().filter(|thread| self.stalled != Some(thread.number));
        threads.filter_map(|thread| thread.asleep.flatten()).min()
    }

    fn run_thread(&mut self, at: usize) {
        let thread = &mut self.threads[at];
        if self.random.u8(..=thread.laziness) > 0 {
            return;
        }
        if let Some(until) = thread.asleep.take() {
            thread.woken.clear();
            return thread.shard.sleep(until);
        }
        match thread.shard.turn(self.now) {
            Turn::Again => {}
            Turn::Sleep(until) => thread.asleep = Some(until),
            Turn::Ended(outcome) => {
                self.threads.remove(at);
                self.outcomes.push(outcome);
            }
        }
    }

    fn run_task(&mut self, at: usize) {
        let task = &mut self.tasks[at];
        task.woken.clear();
        let waker = Waker::from(Arc::clone(&task.woken));
        if task.future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            self.tasks.remove(at);
        }
    }
}
