//! A ledger in which every transaction depends on the one before it.
//!
//! Each transfer moves money to or from one hot account, takes the next number from one hot counter,
//! and stores an entry under that number. That is three collections, with keys on all shards. So the
//! entries say in what order the clerks got their turns, and replaying them gives every state that
//! the ledger has been in.

use std::ops::Range;

use futures::executor::block_on;
use pinslot::{Engine, FixedMap, FixedTree, Transaction};
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::receipt::Sighting;
use super::{CLERKS, LANES, Outcome, Problem, Progress, TELLERS, dice};

const ACCOUNTS: u8 = 32;
/// The hot account. It alone may not be overdrawn. All accounts start at zero.
const HOT: u8 = 0;
/// A clerk's steps go round: a deposit, a withdrawal, and a look. Only a deposit is sure to leave an
/// entry, since a withdrawal may be refused and a look only reads.
const CYCLE_STEPS: u64 = 3;
/// This clerk calls `transact_many`.
pub const BULK_CLERK: u8 = 0;
/// This one calls `transact_async`, and the rest call `transact`.
const ASYNC_CLERK: u8 = 1;

/// The hot counter.
#[derive(Clone, Copy, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Head {
    /// How many entries there are.
    length: u64,
    /// A hash of all the entries, in order.
    digest: u64,
    /// For each clerk, the step after that of its last entry.
    next_steps: [u64; CLERKS as usize],
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Entry {
    step: u64,
    clerk: u32,
    /// That of the state which this entry left.
    fingerprint: u32,
}

impl Head {
    fn progress(&self, clerk: u8) -> Progress {
        let least = self.next_steps[usize::from(clerk)];
        Progress { least, most: least.next_multiple_of(CYCLE_STEPS) }
    }

    /// Whether the clerk can take this step without repeating an entry or skipping a deposit.
    fn allows(&self, clerk: u8, step: u64) -> bool {
        let Progress { least, most } = self.progress(clerk);
        (least..=most).contains(&step)
    }

    fn append(&mut self, clerk: u8, step: u64) {
        self.length += 1;
        self.digest = xxh3_64([self.digest, clerk.into(), step].as_bytes());
        self.next_steps[usize::from(clerk)] = step + 1;
    }

    fn sighting(&self, hot_balance: i64) -> Sighting {
        let fingerprint = xxh3_64([self.digest, hot_balance.cast_unsigned()].as_bytes()) as u32;
        Sighting { length: self.length, fingerprint }
    }
}

/// An account, and what it pays to the hot one, which is negative for a withdrawal. Withdrawals are
/// the larger, so that many are refused. A look has no transfer.
fn transfer(clerk: u8, step: u64) -> Option<(u8, i64)> {
    let mut dice = dice(LANES + TELLERS + clerk, step);
    let account = dice.u8(HOT + 1..ACCOUNTS);
    match step % CYCLE_STEPS {
        0 => Some((account, dice.i64(1..1000))),
        1 => Some((account, -dice.i64(1..2000))),
        _ => None,
    }
}

/// Why a transaction changed nothing.
enum Abort {
    Overdraft(Sighting),
    Failed(Problem),
}

impl From<pinslot::Error> for Abort {
    fn from(error: pinslot::Error) -> Self {
        Self::Failed(error.into())
    }
}

pub struct Chain {
    engine: Engine,
    /// Its only key is zero.
    head: FixedMap<u8, Head>,
    balances: FixedMap<u8, i64>,
    entries: FixedTree<u64, Entry>,
}

impl Chain {
    pub fn open(engine: &Engine) -> pinslot::Result<Self> {
        Ok(Self {
            engine: engine.clone(),
            head: engine.fixed_map("chain_head")?,
            balances: engine.fixed_map("chain_balances")?,
            entries: engine.fixed_tree("chain_entries")?,
        })
    }

    /// Runs a transaction for each step, and returns the newest state that any of them saw or left.
    pub fn take_steps(&self, clerk: u8, steps: Range<u64>) -> Outcome<Option<Sighting>> {
        let engine = &self.engine;
        let sighting = |result| match result {
            Ok(seen) | Err(Abort::Overdraft(seen)) => Ok(seen),
            Err(Abort::Failed(problem)) => Err(problem),
        };
        let alone = |step| match clerk {
            ASYNC_CLERK => block_on(engine.transact_async(|tx| self.take_step(tx, clerk, step))),
            _ => engine.transact(|tx| self.take_step(tx, clerk, step)),
        };
        let mut sightings: Vec<_> = if clerk == BULK_CLERK {
            let results = engine.transact_many(steps, |tx, &step| self.take_step(tx, clerk, step));
            results.into_iter().map(sighting).collect::<Outcome<_>>()?
        } else {
            steps.map(alone).map(sighting).collect::<Outcome<_>>()?
        };
        if !sightings.is_sorted_by_key(|seen| seen.length) {
            return Err(format!("clerk {clerk} saw the chain grow shorter").into());
        }
        // A fingerprint covers all earlier entries. So if the older states are in the chain now, a
        // receipt for the newest one stands for them too.
        let newest = sightings.pop();
        sightings.into_iter().try_for_each(|seen| self.confirm(seen))?;
        Ok(newest)
    }

    fn take_step(&self, tx: &mut Transaction, clerk: u8, step: u64) -> Result<Sighting, Abort> {
        let broken = |what| Abort::Failed(format!("step {step} of clerk {clerk} {what}").into());
        let mut head = tx.get(&self.head, &0)?.unwrap_or_default();
        let hot_balance = tx.get(&self.balances, &HOT)?.unwrap_or(0);
        let before = head.sighting(hot_balance);
        // `transact_many` goes on after an item fails, for instance on a full disk. That must not
        // leave a gap. The clerk reports its first error, so this one shows only if it has no cause.
        if !head.allows(clerk, step) {
            return Err(broken("ran out of turn"));
        }

        let Some((account, amount)) = transfer(clerk, step) else {
            let last = tx.range(&self.entries, ..).next_back().transpose()?;
            let last = last.map(|(number, entry)| (number + 1, entry.fingerprint));
            let is_whole = last == Some((before.length, before.fingerprint));
            return if is_whole { Ok(before) } else { Err(broken("saw half a transaction")) };
        };
        // This comes before the check, so that a refusal has a write to discard.
        let balance = tx.get(&self.balances, &account)?.unwrap_or(0);
        tx.put(&self.balances, &account, &(balance - amount))?;
        if hot_balance + amount < 0 {
            return Err(Abort::Overdraft(before));
        }
        tx.put(&self.balances, &HOT, &(hot_balance + amount))?;

        head.append(clerk, step);
        tx.put(&self.head, &0, &head)?;
        let after = head.sighting(hot_balance + amount);
        let entry = Entry { step, clerk: clerk.into(), fingerprint: after.fingerprint };
        tx.put(&self.entries, &before.length, &entry)?;
        Ok(after)
    }

    /// Fails unless the ledger has been in this state. No result sees an empty chain, since each
    /// clerk starts with a deposit.
    pub fn confirm(&self, Sighting { length, fingerprint }: Sighting) -> Outcome {
        let verdict = match self.entries.get(&length.wrapping_sub(1))? {
            Some(entry) if entry.fingerprint == fingerprint => return Ok(()),
            Some(_) => "the store holds a different one",
            None => "the store has lost it",
        };
        Err(format!("a transaction saw a chain of {length} entries, but {verdict}").into())
    }

    /// Replays the entries, which must lead to exactly the counter and the balances that are stored.
    pub fn audit(&self) -> Outcome<Vec<Progress>> {
        let balances = self.balances.get_many(0..ACCOUNTS)?;
        let balances: Vec<_> = balances.into_iter().map(Option::unwrap_or_default).collect();
        let total: i128 = balances.iter().copied().map(i128::from).sum();
        if total != 0 {
            return Err(format!("a transaction is torn: the accounts add up to {total}").into());
        }

        let (mut head, mut expected) = (Head::default(), vec![0; ACCOUNTS.into()]);
        for entry in &self.entries {
            let (number, entry) = entry?;
            if number != head.length {
                return Err(format!("the chain has a gap at entry {}", head.length).into());
            }
            replay(entry, &mut head, &mut expected)
                .map_err(|fault| format!("entry {number} of the chain {fault}"))?;
        }
        if self.head.get(&0)?.unwrap_or_default() != head || balances != expected {
            let length = head.length;
            return Err(format!("the ledger is not as its {length} entries leave it").into());
        }
        Ok((0..CLERKS).map(|clerk| head.progress(clerk)).collect())
    }
}

fn replay(entry: Entry, head: &mut Head, balances: &mut [i64]) -> Result<(), &'static str> {
    let Entry { step, clerk, fingerprint } = entry;
    let clerk = u8::try_from(clerk).ok().filter(|&clerk| clerk < CLERKS).ok_or("has no clerk")?;
    if !head.allows(clerk, step) {
        return Err("shows that its clerk's steps are not a prefix");
    }
    let (account, amount) = transfer(clerk, step).ok_or("comes from a step that only reads")?;
    head.append(clerk, step);
    balances[usize::from(account)] -= amount;
    balances[usize::from(HOT)] += amount;
    match balances[usize::from(HOT)] {
        ..0 => Err("overdraws the hot account"),
        hot_balance if head.sighting(hot_balance).fingerprint == fingerprint => Ok(()),
        _ => Err("was not computed from the entries before it"),
    }
}
