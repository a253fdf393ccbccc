//! Clients whose transactions all depend on each other, so that any failure has others resting on it.
//!
//! Each one takes the next number from a counter, logs itself under that, and adds to one of a few
//! sums. A store is right if its log has no gap, explains its sums, has every link that a result has
//! rested on, and has none that was refused.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::life::Context;
use super::machine::pause;
use crate::{Batch, Engine, Error, FixedMap, FixedTree, Result, Snapshot, Transaction};

/// The key of the counter. The others are those of the sums.
const COUNTER: u8 = 0;
const SUMS: u32 = 4;

/// A transaction's own number. Unlike its place in the log, that is known before it runs.
type Link = u32;

#[derive(Clone)]
pub struct Chain {
    totals: FixedMap<u8, u32>,
    log: FixedTree<u32, Link>,
}

/// What is known of the chain, through any crash.
#[derive(Clone, Default)]
pub struct Promises {
    next_link: Link,
    /// By place in the log.
    kept: BTreeMap<u32, Link>,
    refused: BTreeSet<Link>,
}

/// A place in the log, and the link that a result says is there.
type Sighting = Option<(u32, Link)>;

enum Refusal {
    /// The closure's own, after it has written, with the last link that it saw.
    Whim(Sighting),
    Store(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

fn sum_of(link: Link) -> u8 {
    1 + (link % SUMS) as u8
}

impl Chain {
    pub fn open(engine: &Engine) -> Result<Self> {
        Ok(Self { totals: engine.fixed_map("totals")?, log: engine.fixed_tree("log")? })
    }

    /// `complaints` is for what a run should never see, since a panic may be thrown away with it.
    fn extend(
        &self,
        tx: &mut Transaction,
        link: Link,
        complaints: &mut Vec<String>,
    ) -> Result<Sighting, Refusal> {
        let length = tx.get(&self.totals, &COUNTER)?.unwrap_or(0);
        let mut last = None;
        // A transaction that scans cannot join a bundle, so most do not.
        if link.is_multiple_of(3) {
            last = tx.range(&self.log, ..).next_back().transpose()?;
            let sums = (0..SUMS).map(|at| Ok(tx.get(&self.totals, &sum_of(at))?.unwrap_or(0)));
            let total = sums.sum::<Result<u32>>()?;
            if (last.map_or(0, |(place, _)| place + 1), total) != (length, length) {
                complaints
                    .push(format!("a length of {length}, sums of {total}, and last {last:?}"));
            }
        }
        let sum = tx.get(&self.totals, &sum_of(link))?.unwrap_or(0);
        tx.put(&self.totals, &sum_of(link), &(sum + 1))?;
        tx.put(&self.totals, &COUNTER, &(length + 1))?;
        tx.put(&self.log, &length, &link)?;
        if link.is_multiple_of(9) { Err(Refusal::Whim(last)) } else { Ok(Some((length, link))) }
    }

    /// The same as a plain batch, which transactions know nothing of.
    async fn extend_plainly(&self, engine: &Engine, link: Link) -> Result<Sighting, Refusal> {
        let keys = [COUNTER, sum_of(link)];
        let (totals, mut batch) = (self.totals.get_many_async(keys).await?, Batch::new());
        for (key, total) in keys.iter().zip(&totals) {
            batch.require(&self.totals, key, total.as_ref());
            batch.put(&self.totals, key, &(total.unwrap_or(0) + 1));
        }
        let length = totals[0].unwrap_or(0);
        batch.put(&self.log, &length, &link);
        engine.commit_async(batch).await?;
        Ok(Some((length, link)))
    }

    /// The log, which has to agree with the totals.
    pub async fn audit(&self, snapshot: &Snapshot) -> Result<Vec<Link>> {
        let (mut links, mut entries) = (Vec::new(), snapshot.iter(&self.log));
        let mut expected = [0; 1 + SUMS as usize];
        while let Some((place, link)) = entries.next_async().await.transpose()? {
            assert_eq!(place as usize, links.len(), "the log has a gap");
            links.push(link);
            [COUNTER, sum_of(link)].into_iter().for_each(|key| expected[usize::from(key)] += 1);
        }
        let totals = snapshot.get_many_async(&self.totals, 0..=SUMS as u8).await?;
        assert!(totals.iter().map(|total| total.unwrap_or(0)).eq(expected), "{totals:?}");
        Ok(links)
    }
}

impl Promises {
    /// With `adopt`, the log that a recovery has found has to stay.
    pub fn check(&mut self, log: &[Link], adopt: bool) {
        for (&place, link) in &self.kept {
            assert_eq!(log.get(place as usize), Some(link), "place {place} has been taken back");
        }
        assert_eq!(log.iter().find(|link| self.refused.contains(link)), None, "it was refused");
        assert_eq!(BTreeSet::from_iter(log).len(), log.len(), "a transaction happened twice");
        if adopt {
            self.kept = (0..).zip(log.iter().copied()).collect();
        }
    }

    fn keep(&mut self, (place, link): (u32, Link)) {
        assert_eq!(*self.kept.entry(place).or_insert(link), link, "two have place {place}");
    }
}

impl Context {
    pub async fn extend_chain(self, mut random: Rng, operations: usize) -> Result<()> {
        let (engine, chain) = (&self.handles.engine, &self.handles.chain);
        let (mut unsynced, mut complaints) = (Vec::new(), Vec::new());
        for _ in 0..operations {
            pause().await;
            let (kind, first) = (random.u8(..8), self.world.borrow().promises.next_link);
            let links = first..first + if kind < 2 { random.u32(2..6) } else { 1 };
            self.world.borrow_mut().promises.next_link = links.end;
            let mut extend =
                |tx: &mut Transaction, &link: &Link| chain.extend(tx, link, &mut complaints);
            let results = match kind {
                0..2 => engine.transact_many_async(links.clone(), extend).await,
                2 => vec![chain.extend_plainly(engine, first).await],
                _ => vec![engine.transact_async(|tx| extend(tx, &first)).await],
            };
            assert_eq!(complaints, [""; 0]);
            let mut failure = None;
            for (link, result) in links.zip(results) {
                if !matches!(result, Ok(_) | Err(Refusal::Store(Error::ShardFailed { .. }))) {
                    self.world.borrow_mut().promises.refused.insert(link);
                }
                match result {
                    Ok(sighting) | Err(Refusal::Whim(sighting)) => unsynced.extend(sighting),
                    Err(Refusal::Store(Error::DiskFull { .. } | Error::ConditionFailed { .. })) => {
                    }
                    Err(Refusal::Store(error)) => failure = Some(error),
                }
            }
            if self.is_sync || (random.u8(..4) == 0 && engine.flush_async().await.is_ok()) {
                unsynced.drain(..).for_each(|it| self.world.borrow_mut().promises.keep(it));
            }
            failure.map_or(Ok(()), Err)?;
        }
        Ok(())
    }
}
