//! Accounts in two collections, whose total no transfer changes.

use pinslot::{Batch, Engine, Error, FixedMap, FixedTree, Snapshot};

use crate::support::*;

const ACCOUNTS: u64 = 500;
const OPENING_BALANCE: i64 = 100;

/// A balance, padded so that a starved engine cannot hold them all.
type Account = [i64; 64];

pub struct Bank {
    engine: Engine,
    current: FixedMap<u64, Account>,
    savings: FixedTree<u64, Account>,
}

impl Bank {
    pub fn open(engine: &Engine) -> Self {
        let (current, savings) = (engine.fixed_map("current"), engine.fixed_tree("savings"));
        Self { engine: engine.clone(), current: current.unwrap(), savings: savings.unwrap() }
    }

    pub fn found(engine: &Engine) -> Self {
        let bank = Self::open(engine);
        bank.current.put_many((0..ACCOUNTS).map(|key| (key, [OPENING_BALANCE; 64]))).unwrap();
        bank
    }

    /// Moves money between two random accounts. One that is left with none is deleted.
    pub fn transfer(&self, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let among = if random.bool() { 3 } else { ACCOUNTS };
        let (from, to, amount) = (random.u64(..among), random.u64(..among), random.i64(-1..=1));
        let (source, target) = (self.current.get(&from).unwrap(), self.savings.get(&to).unwrap());
        let balance = |account: Option<Account>| account.map_or(0, |account| account[0]);
        let mut batch = Batch::new();
        batch.require(&self.current, &from, source.as_ref());
        batch.require(&self.savings, &to, target.as_ref());
        batch.put(&self.current, &from, &[balance(source) - amount; 64]);
        match balance(target) + amount {
            0 => batch.delete(&self.savings, &to),
            left => batch.put(&self.savings, &to, &[left; 64]),
        };
        match self.engine.commit(batch) {
            Ok(()) | Err(Error::ConditionFailed { .. }) => {}
            Err(error) => panic!("{error}"),
        }
    }

    /// Runs `body` while two threads make transfers.
    pub fn while_trading<T>(&self, body: impl FnOnce() -> T) -> T {
        let trade = |thread: u64| move |round: u64| self.transfer(round * 2 + thread);
        under_load(trade(0), || under_load(trade(1), body))
    }

    #[track_caller]
    pub fn audit(&self, snapshot: &Snapshot) {
        let (current, savings) = (snapshot.iter(&self.current), snapshot.iter(&self.savings));
        let (current, savings) = (all(current), all(savings.rev()));
        assert_eq!(current.len(), ACCOUNTS as usize);
        assert_eq!(savings.len(), snapshot.len(&self.savings).unwrap());
        let total: i64 = current.iter().chain(&savings).map(|(_, account)| account[0]).sum();
        assert_eq!(total, ACCOUNTS as i64 * OPENING_BALANCE);
    }
}
