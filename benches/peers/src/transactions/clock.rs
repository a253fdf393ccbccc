//! Runs threads side by side for the length of a turn.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

/// Calls `run` on a thread for each client, with a flag that is set when `time` is up or one of them
/// has failed. Gives the seconds from their common start until the last had returned.
pub fn run_threads<C: Send>(
    clients: impl ExactSizeIterator<Item = C>,
    time: Duration,
    run: impl Fn(C, &AtomicBool) -> Result<()> + Sync,
) -> Result<f64> {
    let (start, stop) = (Barrier::new(clients.len() + 1), AtomicBool::new(false));
    let timer = thread::current();
    let run = |client| {
        start.wait();
        run(client, &stop).inspect_err(|_| {
            stop.store(true, Relaxed);
            timer.unpark();
        })
    };
    thread::scope(|scope| {
        let running: Vec<_> = clients.map(|client| scope.spawn(|| run(client))).collect();
        let started = Instant::now();
        start.wait();
        while started.elapsed() < time && !stop.load(Relaxed) {
            thread::park_timeout(time.saturating_sub(started.elapsed()));
        }
        stop.store(true, Relaxed);
        running.into_iter().try_for_each(crate::workload::join)?;
        Ok(started.elapsed().as_secs_f64())
    })
}
