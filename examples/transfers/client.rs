//! The threads that call the engine, and what they count.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use fastrand::Rng;
use futures::executor::block_on;
use futures::future::try_join_all;
use hdrhistogram::Histogram;
use pinslot::{Result, Transaction};

use crate::Outcome;
use crate::arguments::Arguments;
use crate::ledger::{Books, Ledger, Refused, Transfer};
use crate::traffic::Traffic;

pub struct Tally {
    pub accepted: u64,
    pub refused: u64,
    /// How often a closure ran: once for each transfer, and again after a conflict or, in a future,
    /// after a wait for the disk.
    pub runs: u64,
    /// Of whole calls.
    pub latency_nanoseconds: Histogram<u64>,
}

impl Tally {
    fn new() -> Self {
        let histogram = Histogram::new_with_bounds(1, 1 << 50, 2).expect("the bounds are valid");
        Self { accepted: 0, refused: 0, runs: 0, latency_nanoseconds: histogram }
    }

    fn add(&mut self, other: Self) {
        self.accepted += other.accepted;
        self.refused += other.refused;
        self.runs += other.runs;
        self.latency_nanoseconds += other.latency_nanoseconds;
    }
}

pub struct Clients<'a> {
    pub arguments: &'a Arguments,
    pub ledger: &'a Ledger,
    pub books: &'a Books,
    pub traffic: &'a Traffic,
    /// No call starts after this.
    pub end: Instant,
    /// Ends the run early. The first failure sets it.
    pub stop: &'a AtomicBool,
}

impl Clients<'_> {
    pub fn run(&self) -> Outcome<Tally> {
        let stop_all = || self.stop.store(true, Relaxed);
        thread::scope(|scope| {
            let spawn = |number| {
                let client = move || self.client(number).inspect_err(|_| stop_all());
                thread::Builder::new().spawn_scoped(scope, client).map_err(|cause| {
                    stop_all();
                    format!("cannot start a thread: {cause}")
                })
            };
            let clients: Vec<_> =
                (0..self.arguments.threads).map(spawn).collect::<Result<_, _>>()?;
            let mut total = Tally::new();
            for client in clients {
                total.add(client.join().expect("a client panicked")?);
            }
            Ok(total)
        })
    }

    /// One thread, which polls a loop of calls for each that it is to keep in flight.
    fn client(&self, number: u64) -> Result<Tally> {
        let (mut random, tally) = (Rng::with_seed(number), RefCell::new(Tally::new()));
        let loops = (0..self.arguments.in_flight).map(|_| self.keep_calling(random.fork(), &tally));
        block_on(try_join_all(loops))?;
        Ok(tally.into_inner())
    }

    async fn keep_calling(&self, mut random: Rng, tally: &RefCell<Tally>) -> Result<()> {
        let mut transfers = Vec::new();
        while Instant::now() < self.end && !self.stop.load(Relaxed) {
            transfers.clear();
            transfers.extend((0..self.arguments.per_call).map(|_| self.traffic.draw(&mut random)));
            let called = Instant::now();
            let (results, runs) = self.call(&transfers).await;

            let mut tally = tally.borrow_mut();
            tally.latency_nanoseconds.saturating_record(called.elapsed().as_nanos() as u64);
            tally.runs += runs;
            for (transfer, result) in transfers.iter().zip(results) {
                match result {
                    Ok(()) => {
                        tally.accepted += 1;
                        self.books.record(transfer);
                    }
                    Err(Refused::Overdraft) => tally.refused += 1,
                    Err(Refused::Store(error)) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// Returns each transfer's result, and how often the closure ran. A thread with only one call
    /// in flight has nothing else to poll, so it uses the blocking methods.
    async fn call(&self, transfers: &[Transfer]) -> (Vec<Result<(), Refused>>, u64) {
        let (engine, mut runs) = (&self.ledger.engine, 0);
        let mut apply = |tx: &mut Transaction, transfer: &&Transfer| {
            runs += 1;
            self.ledger.apply(tx, transfer)
        };
        let results = match (transfers, self.arguments.in_flight) {
            ([one], 1) => vec![engine.transact(|tx| apply(tx, &one))],
            ([one], _) => vec![engine.transact_async(|tx| apply(tx, &one)).await],
            (many, 1) => engine.transact_many(many, apply),
            (many, _) => engine.transact_many_async(many, apply).await,
        };
        (results, runs)
    }
}
