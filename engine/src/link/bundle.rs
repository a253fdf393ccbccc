//! A bundle: transactions that go to their shards as one batch.
//!
//! - It is queued with its first transaction. Later ones join it where it stands, until a shard
//!   reaches it and *seals* it. So they share a request, a vote and a wake-up, and wait for nothing.
//! - Its conditions are all that its transactions read from outside it. It is applied whole or not
//!   at all.
//! - It ends when every shard has answered, whether or not anybody still waits.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use smallvec::SmallVec;

use super::fetched::{Lease, Outcome};
use super::ops::Ops;
use super::signal::Signal;
use crate::error::{Error, Result};
use crate::ids::{ShardId, ShardSet};
use crate::sync::lock;

/// Bundles are numbered in the order in which they are queued. Zero is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BundleId(pub u64);

/// How a bundle ended.
#[derive(Clone, Debug)]
pub enum Fate {
    Applied,
    /// Something that it read has changed, or a bundle that it follows was not applied.
    Conflict,
    /// It was not applied, perhaps because of just one of its transactions.
    Refused(Error),
    /// Only the next recovery will tell.
    InDoubt(Error),
    /// This shard ended without answering.
    Unanswered(ShardId),
}

pub struct Bundle {
    pub id: BundleId,
    pub shards: ShardSet,
    contents: Mutex<Contents>,
    /// A shard has turned it down. This is known before it ends, since answers wait for a sync.
    is_rejected: AtomicBool,
    fate: OnceLock<Fate>,
    ended: Signal,
    endings: Arc<Endings>,
}

#[derive(Default)]
pub struct Contents {
    shares: SmallVec<[Share; 2]>,
    /// Keeps alive the blobs that its ops refer to.
    pub leases: Vec<Lease>,
    /// Earlier bundles of the same callers. If one is rejected, so is this.
    pub follows: Vec<Arc<Bundle>>,
    /// Another may come to follow this one, so no write may pass it.
    pub keeps_place: bool,
    pub transactions: usize,
    /// Its only caller is about to add more, so shards may leave it open for a moment.
    pub expects_more: bool,
    is_sealed: bool,
    answers: Answers,
}

struct Share {
    shard: ShardId,
    ops: Ops,
}

#[derive(Default)]
struct Answers {
    count: usize,
    is_unmet: bool,
    is_abandoned: bool,
    error: Option<Error>,
    unanswered: Option<ShardId>,
}

pub struct Ending {
    pub id: BundleId,
    pub is_applied: bool,
}

/// The bundles that have ended since this was last emptied.
#[derive(Default)]
pub struct Endings {
    list: Mutex<Vec<Ending>>,
    has_any: AtomicBool,
}

/// One shard's end of a bundle.
pub struct BundlePart {
    bundle: Arc<Bundle>,
    shard: ShardId,
    /// What its share held when it was queued.
    pub first_ops: usize,
    pub first_bytes: usize,
    /// What the bundle was like when this shard took its share.
    sealed: Option<Sealed>,
    answer: Option<Result<Outcome>>,
}

struct Sealed {
    keeps_place: bool,
    transactions: usize,
}

/// Whether transactions can still join a bundle.
pub enum Openness {
    Sealed,
    Open,
    ExpectsMore,
}

impl Bundle {
    pub fn new(id: BundleId, shards: ShardSet, endings: &Arc<Endings>) -> Arc<Self> {
        let shares = shards.iter().map(|shard| Share { shard, ops: Ops::default() }).collect();
        let contents = Mutex::new(Contents { shares, ..Contents::default() });
        let (is_rejected, fate, ended, endings) =
            (AtomicBool::new(false), OnceLock::new(), Signal::default(), Arc::clone(endings));
        Arc::new(Self { id, shards, contents, is_rejected, fate, ended, endings })
    }

    /// Its contents, to add to, unless it is sealed.
    #[inline]
    pub fn open(&self) -> Option<MutexGuard<'_, Contents>> {
        Some(lock(&self.contents)).filter(|contents| !contents.is_sealed)
    }

    pub fn part(self: &Arc<Self>, shard: ShardId) -> Box<BundlePart> {
        let mut contents = lock(&self.contents);
        let ops = contents.ops(shard);
        Box::new(BundlePart {
            bundle: Arc::clone(self),
            shard,
            first_ops: ops.count(),
            first_bytes: ops.size_bytes(),
            sealed: None,
            answer: None,
        })
    }

    pub fn transactions(&self) -> usize {
        lock(&self.contents).transactions
    }

    #[inline]
    pub fn is_rejected(&self) -> bool {
        self.is_rejected.load(Ordering::Acquire)
    }

    #[inline]
    pub fn fate(&self) -> Option<&Fate> {
        self.fate.get()
    }

    pub async fn await_fate(&self) -> &Fate {
        self.ended.until(|| self.fate().is_some()).await;
        self.fate().expect("it has ended")
    }

    fn note_answer(&self, shard: ShardId, answer: Option<Result<Outcome>>) {
        let mut contents = lock(&self.contents);
        contents.is_sealed = true;
        contents.answers.add(shard, answer);
        if contents.answers.count < contents.shares.len() {
            return;
        }
        let fate = contents.answers.fate();
        // Those that it follows would otherwise form a chain without end.
        (contents.leases, contents.follows) = Default::default();
        drop(contents);
        // First, so that a caller who learns the fate never again reads from this bundle.
        self.endings.push(Ending { id: self.id, is_applied: matches!(fate, Fate::Applied) });
        self.fate.get_or_init(|| fate);
        self.ended.notify();
    }
}

impl Contents {
    #[inline]
    pub fn ops(&mut self, shard: ShardId) -> &mut Ops {
        let share = self.shares.iter_mut().find(|share| share.shard == shard);
        &mut share.expect("a transaction joins only a bundle that has its shards").ops
    }
}

impl Answers {
    fn add(&mut self, shard: ShardId, answer: Option<Result<Outcome>>) {
        self.count += 1;
        match answer {
            Some(Ok(Outcome::Applied(_))) => {}
            Some(Ok(Outcome::Unmet(_))) => self.is_unmet = true,
            Some(Ok(Outcome::Abandoned)) => self.is_abandoned = true,
            Some(Err(error)) => drop(self.error.get_or_insert(error)),
            None => self.unanswered = Some(shard),
        }
    }

    fn fate(&mut self) -> Fate {
        match (self.unanswered, self.error.take()) {
            (Some(shard), _) => Fate::Unanswered(shard),
            _ if self.is_unmet => Fate::Conflict,
            (_, Some(error @ Error::ShardFailed { .. })) if !self.is_abandoned => {
                Fate::InDoubt(error)
            }
            (_, Some(error)) => Fate::Refused(error),
            (None, None) => {
                assert!(!self.is_abandoned, "some shard refused it");
                Fate::Applied
            }
        }
    }
}

impl Endings {
    fn push(&self, ending: Ending) {
        let mut list = lock(&self.list);
        list.push(ending);
        self.has_any.store(true, Ordering::Release);
    }

    #[inline]
    pub fn take(&self) -> Vec<Ending> {
        if !self.has_any.load(Ordering::Acquire) {
            return Vec::new();
        }
        let mut list = lock(&self.list);
        self.has_any.store(false, Ordering::Relaxed);
        std::mem::take(&mut list)
    }
}

impl BundlePart {
    pub fn openness(&self) -> Openness {
        match self.sealed.is_none().then(|| self.bundle.open()).flatten() {
            None => Openness::Sealed,
            Some(contents) if contents.expects_more => Openness::ExpectsMore,
            Some(_) => Openness::Open,
        }
    }

    /// Seals the bundle. The first call returns this shard's ops.
    pub fn take(&mut self) -> Option<Ops> {
        if self.sealed.is_some() {
            return None;
        }
        let mut contents = lock(&self.bundle.contents);
        contents.is_sealed = true;
        let Contents { keeps_place, transactions, .. } = *contents;
        self.sealed = Some(Sealed { keeps_place, transactions });
        Some(std::mem::take(contents.ops(self.shard)))
    }

    pub fn keeps_place(&self) -> bool {
        self.sealed.as_ref().is_some_and(|sealed| sealed.keeps_place)
    }

    /// How many callers its answer may wake.
    pub fn callers(&self) -> usize {
        self.sealed.as_ref().map_or(1, |sealed| sealed.transactions)
    }

    pub fn follows_a_rejected_one(&self) -> bool {
        lock(&self.bundle.contents).follows.iter().any(|earlier| earlier.is_rejected())
    }

    /// The shard calls this before it looks at any later request.
    pub fn reject(&self) {
        self.bundle.is_rejected.store(true, Ordering::Release);
    }

    pub fn answer(&mut self, result: Result<Outcome>) {
        self.answer = Some(result);
    }
}

impl Drop for BundlePart {
    /// Sends the answer, or says that there is none.
    fn drop(&mut self) {
        if self.answer.is_none() {
            self.reject();
        }
        self.bundle.note_answer(self.shard, self.answer.take());
    }
}
