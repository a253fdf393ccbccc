//! Runs a caller's transactions, in order, until each has committed or failed.
//!
//! It queues as many as it can, and only then waits. A result is kept back until its bundle has been
//! applied. If one is not, neither are the caller's later ones, and it runs them all again.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use smallvec::SmallVec;

use super::attempt::Attempt;
use super::commit::{Commit, Placement, stop_filling};
use super::contention::{Contention, start_term};
use super::halt::{Halt, Waiting};
use crate::client::{Core, name_dropped};
use crate::config::Durability;
use crate::error::{Error, Result};
use crate::ids::{ShardSet, Time};
use crate::link::barrier::Author;
use crate::link::bundle::{Bundle, Fate};
use crate::link::caller;
use crate::link::port::Lane;
use crate::link::wait::yield_now;

/// How many closures a future runs before it lets its executor do something else.
const RUNS_PER_POLL: usize = 1024;

/// Runs `count` transactions, which `closure` tells apart by their numbers. If one panics, those
/// before it commit, and then the panic goes on.
pub async fn run<T, E: From<Error>>(
    core: &Arc<Core>,
    waiting: Waiting,
    count: usize,
    mut closure: impl FnMut(&RefCell<Attempt>, usize) -> Result<T, E>,
) -> SmallVec<[Result<T, E>; 1]> {
    let (mut results, mut panic) = (SmallVec::with_capacity(count), None);
    let (mut call, mut runs) = (Call::new(core, waiting, count), 0usize);
    while results.len() < count && panic.is_none() {
        while results.len() < count && panic.is_none() && call.can_queue_more() {
            runs += 1;
            if waiting == Waiting::Restarts && runs.is_multiple_of(RUNS_PER_POLL) {
                yield_now().await;
            }
            let number = results.len();
            if let Err(error) = core.ports()[0].check_caller() {
                results.push(Err(error.into()));
                continue;
            }
            let run = AssertUnwindSafe(|| closure(&call.attempt, number));
            let (outcome, has_passed_priority) = caller::in_closure(|| catch_unwind(run));
            call.contention.has_passed_priority = has_passed_priority;
            match (call.finish(number, matches!(outcome, Ok(Ok(_)))).await, outcome) {
                (Ok(Verdict::RunAgain), _) => {}
                (_, Err(payload)) => panic = Some(payload),
                (Ok(Verdict::Stands), Ok(result)) => results.push(result),
                (Err(error), Ok(_)) => results.push(Err(error.into())),
            }
        }
        while let Some(setback) = call.confirm().await {
            match setback {
                Setback::RunAgainFrom(number) => {
                    results.truncate(number);
                    panic = None;
                }
                Setback::Failed(numbers, error) => {
                    let failed = results.iter_mut().take(numbers.end).skip(numbers.start);
                    failed.for_each(|result| *result = Err(error.clone().into()));
                }
            }
        }
    }
    drop(call);
    panic.map_or(results, |payload| resume_unwind(payload))
}

/// What becomes of what a closure has returned.
enum Verdict {
    /// Unless its bundle fails.
    Stands,
    RunAgain,
}

enum Setback {
    RunAgainFrom(usize),
    Failed(Range<usize>, Error),
}

struct Call<'a> {
    core: &'a Core,
    attempt: RefCell<Attempt>,
    contention: Contention,
    count: usize,
    /// The bundles that have yet to be confirmed, with the numbers of their transactions.
    queued: VecDeque<(Arc<Bundle>, Range<usize>)>,
    /// These were in a bundle that was refused, so each now goes alone, and is waited for.
    alone: Range<usize>,
    /// Where it has transactions that could still be undone.
    unsettled_shards: ShardSet,
    /// A transaction waits for hooks and for room only once, or it could lose to others for ever.
    last_to_commit: Option<usize>,
    /// The first deadline of the entries that the queued transactions have seen.
    first_deadline: Option<Time>,
}

impl<'a> Call<'a> {
    fn new(core: &'a Arc<Core>, waiting: Waiting, count: usize) -> Self {
        let (attempt, contention) = (RefCell::new(Attempt::new(core, waiting)), Contention::new());
        Self {
            core,
            attempt,
            contention,
            count,
            queued: VecDeque::new(),
            alone: 0..0,
            unsettled_shards: ShardSet::default(),
            last_to_commit: None,
            first_deadline: None,
        }
    }

    #[inline]
    fn can_queue_more(&self) -> bool {
        self.queued.back().is_none_or(|(bundle, numbers)| {
            !bundle.is_rejected()
                && matches!(bundle.fate(), None | Some(Fate::Applied))
                && !self.alone.contains(&numbers.start)
        })
    }

    /// Deals with an attempt whose closure has returned. One that `succeeded` keeps its writes.
    async fn finish(&mut self, number: usize, succeeded: bool) -> Result<Verdict> {
        let attempt = self.attempt.get_mut();
        let halt = match attempt.halt.take() {
            Some(Halt::Wait(need)) => match Box::pin(attempt.wait(need)).await {
                Ok(()) => {
                    attempt.rewind();
                    return Ok(Verdict::RunAgain);
                }
                Err(halt) => halt,
            },
            Some(halt) => halt,
            None => {
                if !succeeded {
                    attempt.footprint.discard_writes();
                }
                match self.commit(number).await {
                    Ok(verdict) => return Ok(verdict),
                    Err(halt) => halt,
                }
            }
        };
        let attempt = self.attempt.get_mut();
        match halt {
            Halt::Conflict(author) => {
                Box::pin(self.contention.lose(attempt, author)).await.map(|()| Verdict::RunAgain)
            }
            Halt::Expired => self.contention.outlive(attempt, number).map(|()| Verdict::RunAgain),
            Halt::Fail(error) => {
                attempt.reset();
                Err(error)
            }
            Halt::Wait(_) => unreachable!("it has been waited for"),
        }
    }

    async fn commit(&mut self, number: usize) -> Result<Verdict, Halt> {
        self.core.check_process()?;
        let attempt = self.attempt.get_mut();
        let last = self.queued.back().map(|(bundle, _)| bundle);
        let after = last.filter(|bundle| !matches!(bundle.fate(), Some(Fate::Applied)));
        let (footprint, own_shards) = (&attempt.footprint, attempt.footprint.shards());
        let rests_on_queued = footprint.has_read_queued || after.is_some();
        if own_shards.is_empty() || !(footprint.has_writes() || rests_on_queued) {
            // All that it read had been published, and was current at its last read.
            attempt.reset();
            self.contention.note_queued(attempt);
            return Ok(Verdict::Stands);
        }
        // Under `Batched`, a crash can undo even what has been applied.
        if after.is_none() && !self.core.config.durability.is_batched() {
            self.unsettled_shards = ShardSet::default();
        }
        let shards = own_shards.union(self.unsettled_shards);
        let mut placement = Placement {
            shards,
            after,
            keeps_place: self.count > 1,
            expects_more: number + 1 < self.count
                && self.core.config.durability != Durability::SyncEach,
            is_alone: self.alone.contains(&number),
        };
        let is_first_try = self.last_to_commit.replace(number) != Some(number);
        if is_first_try && must_wait(attempt, shards) {
            Box::pin(admit(attempt, shards)).await?;
        }
        if attempt.footprint.large_bytes > 0 {
            Box::pin(attempt.upload()).await?;
        }
        self.contention.note_keys(attempt);
        let earlier = self.first_deadline.filter(|_| !self.queued.is_empty());
        self.first_deadline = earlier.into_iter().chain(attempt.footprint.first_deadline).min();
        let port = &self.core.ports()[0];
        let bundle = loop {
            match attempt.try_commit(self.core, placement) {
                Ok(Commit::Queued(bundle)) => break bundle,
                Ok(Commit::Yields(priority)) => {
                    start_term(self.core, &priority);
                    port.await_shard(priority.await_end()).await?;
                }
                Ok(Commit::FollowsSuspect) => {
                    let earlier = placement.after.take().expect("that is the suspect");
                    if !matches!(port.await_shard(earlier.await_fate()).await?, Fate::Applied) {
                        attempt.reset();
                        return Ok(Verdict::RunAgain);
                    }
                }
                Err(Halt::Wait(need)) => Box::pin(attempt.wait(need)).await?,
                Err(halt) => return Err(halt),
            }
            self.core.check_process()?;
        };
        self.unsettled_shards = shards;
        match self.queued.back_mut() {
            Some((last, numbers)) if last.id == bundle.id => numbers.end = number + 1,
            _ => self.queued.push_back((bundle, number..number + 1)),
        }
        self.contention.note_queued(attempt);
        Ok(Verdict::Stands)
    }

    /// Waits for its bundles, as far as the first that is not applied.
    async fn confirm(&mut self) -> Option<Setback> {
        if let Some((last, _)) =
            self.queued.back().filter(|_| self.count > 1 && self.core.process.is_current())
            && let Some(mut contents) = last.open()
        {
            stop_filling(self.core, last, &mut contents);
        }
        while let Some((bundle, numbers)) = self.queued.pop_front() {
            let ports = self.core.ports();
            let port = &ports[bundle.shards.first().expect("a bundle has a shard").index()];
            let fate = port.await_shard(bundle.await_fate()).await.cloned();
            let error = match fate.unwrap_or_else(Fate::InDoubt) {
                Fate::Applied => {
                    self.contention.note_progress();
                    continue;
                }
                Fate::InDoubt(error) => error,
                Fate::Unanswered(shard) => Box::pin(ports[shard.index()].await_cause()).await,
                Fate::Refused(error) if self.is_to_blame(&bundle, &numbers) => {
                    name_dropped(self.attempt.get_mut().collections.iter(), error)
                }
                Fate::Refused(_) => {
                    self.alone = numbers.clone();
                    self.queued.clear();
                    return Some(Setback::RunAgainFrom(numbers.start));
                }
                Fate::Conflict => {
                    // Later ones follow this, and so are rejected too.
                    self.queued.clear();
                    let attempt = self.attempt.get_mut();
                    let outcome = match self.first_deadline {
                        Some(deadline) if deadline <= self.core.clock().now() => {
                            self.contention.outlive(attempt, numbers.start)
                        }
                        _ => Box::pin(self.contention.lose(attempt, Author::Plain)).await,
                    };
                    if let Err(error) = outcome {
                        // The closure fails with it at once.
                        attempt.stop(error.into());
                    }
                    return Some(Setback::RunAgainFrom(numbers.start));
                }
            };
            return Some(Setback::Failed(numbers, error));
        }
        None
    }

    /// Whether a bundle had nothing in it, no transaction and no shard, that is not this one's.
    fn is_to_blame(&self, bundle: &Bundle, numbers: &Range<usize>) -> bool {
        self.alone.contains(&numbers.start) || (self.count == 1 && bundle.transactions() == 1)
    }
}

#[inline]
fn must_wait(attempt: &Attempt, shards: ShardSet) -> bool {
    attempt.collections.iter().any(|raw| raw.has_lagging_hook())
        || shards.iter().any(|shard| !attempt.core.ports()[shard.index()].has_room(Lane::Write))
}

/// Waits for the hooks of the collections that it writes, and for room in the shards' queues.
async fn admit(attempt: &mut Attempt, shards: ShardSet) -> Result<()> {
    let mut written = attempt.collections.clone();
    written.retain(|raw| {
        attempt
            .footprint
            .keys
            .iter()
            .any(|it| it.collection == raw.entry.id && it.written.is_some())
    });
    for raw in written.iter().filter(|raw| raw.has_lagging_hook()) {
        // A hook can take any time, and may itself be one of those that are being held back.
        attempt.give_way();
        raw.await_hooks().await?;
    }
    attempt.core.dispatcher.admit(shards).await
}
