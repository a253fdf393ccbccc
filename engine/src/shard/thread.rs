//! The thread that drives a shard: it pins itself, recovers, and then steps and sleeps.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};

use super::recovery::{DamageReport, Evidence, Recovery, Setup, Verdict};
use super::wiring::{Shard, Turn};
use crate::error::{Error, Result, panic_message};
use crate::host::{self, Placement};
use crate::link::barrier::Author;
use crate::link::port::WriteStatus;
use crate::link::spin::Spinner;

/// How long a shard that is running takes to reach its part of a batch, and vote.
const VOTE_SPIN: Duration = Duration::from_micros(10);

/// With more callers than this to a sync, they need the core, and a late wake-up costs little.
const CROWD: f32 = 3.0;

/// The shard's end of the exchange that opens an engine. If the opener hangs up, the shard stops.
pub struct Handshake {
    pub evidence: Sender<Evidence>,
    pub verdict: Receiver<Verdict>,
    pub ready: Sender<Vec<DamageReport>>,
}

/// Returns how the shard ended. Nothing is left waiting for it, even if it panicked.
pub fn run(mut setup: Setup, placement: Placement, handshake: Handshake) -> Result<()> {
    let (port, coordinator) = (Arc::clone(&setup.port), Arc::clone(&setup.coordinator));
    let mut running = None;
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        setup.limits.ring.sqpoll_core = placement.poller_core();
        // The ring comes first, so that its helper threads do not inherit the pinning.
        let ring = setup.ring()?;
        match placement.shard_core() {
            Some(core) if host::pin(core) => drop(port.counters.core.set(core)),
            Some(core) => tracing::warn!(shard = port.id.0, core, "cannot pin the shard's thread"),
            None => {}
        }
        let (recovery, evidence) = Recovery::begin(setup, ring, Instant::now())?;
        handshake.evidence.send(evidence).map_err(|_| Error::Closed)?;
        let verdict = handshake.verdict.recv().map_err(|_| Error::Closed)?;
        let (shard, losses) = recovery.finish(verdict)?;
        let _ = handshake.ready.send(losses);
        serve(running.insert(shard))
    }));
    // The failure is recorded before the shard is dropped, which is what wakes its callers.
    outcome.unwrap_or_else(|payload| {
        let error = port.fail(format_args!("its thread panicked: {}", panic_message(&*payload)));
        port.barrier.raise(Author::Plain);
        port.set_status(WriteStatus::Gone);
        coordinator.report_failed(port.id, error.clone());
        Err(error)
    })
}

fn serve(shard: &mut Shard) -> Result<()> {
    let (mut spinner, mut ended) = (Spinner::default(), None);
    loop {
        while shard.step(Instant::now()) || await_votes(shard) {}
        let sleep = |shard: &mut Shard| match shard.turn(Instant::now()) {
            Turn::Again => {}
            Turn::Sleep(until) => shard.sleep(until),
            Turn::Ended(outcome) => ended = Some(outcome),
        };
        let limit = if shard.usual_answers() > CROWD { Duration::ZERO } else { shard.spin_limit() };
        spinner.wait(limit, shard, |shard| shard.step(Instant::now()), sleep);
        if let Some(outcome) = ended {
            return outcome;
        }
    }
}

/// Spins while the shard waits for other shards' votes, and says whether they came. They usually do
/// so sooner than a yield would return.
fn await_votes(shard: &Shard) -> bool {
    let Some(vote) = shard.vote() else { return false };
    let until = Instant::now() + shard.spin_limit().min(VOTE_SPIN);
    while vote.decision().is_none() && Instant::now() < until {
        std::hint::spin_loop();
    }
    vote.decision().is_some()
}
