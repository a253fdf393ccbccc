//! Runs the threads of one point, from a common start to a common deadline.

use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use pinslot::Engine;

use super::results::Sample;
use crate::failure::Result;
use crate::interrupt;

/// Gives each writer a thread and the deadline. The clock starts when all the threads exist.
pub fn measure(
    engine: &Engine,
    time: Duration,
    writers: impl Iterator<Item = impl FnOnce(Instant) -> Result<Sample> + Send>,
) -> Result<Sample> {
    let syncs = || engine.stats().shards.iter().map(|shard| shard.syncs).sum::<u64>();
    let (start, syncs_before) = (&OnceLock::<Instant>::new(), syncs());
    let mut total = thread::scope(|scope| {
        let threads = writers.map(|writer| {
            thread::Builder::new().spawn_scoped(scope, move || writer(*start.wait() + time))
        });
        let threads: Vec<_> = threads.collect();
        start.get_or_init(Instant::now);
        threads.into_iter().try_fold(Sample::new(), |mut total, thread| -> Result<_> {
            total.add(&thread.map_err(interrupt::no_thread)?.join().expect("a writer panicked")?);
            Ok(total)
        })
    })?;
    total.elapsed = start.wait().elapsed();
    total.syncs = syncs() - syncs_before;
    Ok(total)
}
