//! The accounts in the store, the transaction that moves money, and the audit.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use pinslot::{Engine, Error, FixedMap, Transaction};

use crate::Outcome;

pub const OPENING_BALANCE: u32 = 1000;

#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: u32,
    pub to: u32,
    pub amount: u32,
}

/// Why a transfer was not made.
pub enum Refused {
    Overdraft,
    Store(Error),
}

impl From<Error> for Refused {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

pub struct Ledger {
    pub engine: Engine,
    balances: FixedMap<u32, u64>,
}

impl Ledger {
    pub fn open(engine: &Engine) -> pinslot::Result<Self> {
        Ok(Self { engine: engine.clone(), balances: engine.fixed_map("balances")? })
    }

    pub fn fill(&self, accounts: impl Iterator<Item = u32>) -> pinslot::Result<()> {
        self.balances.put_many(accounts.map(|account| (account, u64::from(OPENING_BALANCE))))?;
        self.engine.flush()
    }

    /// The body of a transaction. It may run more than once for one transfer.
    pub fn apply(&self, tx: &mut Transaction, transfer: &Transfer) -> Result<(), Refused> {
        let (Transfer { from, to, .. }, amount) = (transfer, u64::from(transfer.amount));
        let held = tx.get(&self.balances, from)?.unwrap_or(0);
        tx.put(&self.balances, from, &held.checked_sub(amount).ok_or(Refused::Overdraft)?)?;
        let target = tx.get(&self.balances, to)?.unwrap_or(0);
        Ok(tx.put(&self.balances, to, &(target + amount))?)
    }
}

/// What each account should hold, kept in memory from the results that the clients got.
///
/// Results come in a different order from the commits, so a figure can be negative for a moment.
pub struct Books(Vec<AtomicI64>);

impl Books {
    pub fn new(accounts: u32) -> Self {
        Self((0..accounts).map(|_| AtomicI64::new(OPENING_BALANCE.into())).collect())
    }

    pub fn record(&self, accepted: &Transfer) {
        self.0[accepted.from as usize].fetch_sub(accepted.amount.into(), Relaxed);
        self.0[accepted.to as usize].fetch_add(accepted.amount.into(), Relaxed);
    }

    /// Checks a ledger that nobody is writing to, and returns its total.
    pub fn audit(&self, ledger: &Ledger) -> Outcome<u128> {
        let fail = |problem: String| Err(format!("the audit failed: {problem}").into());
        let (mut count, mut total, mut wrong) = (0, 0, None);
        for entry in &ledger.balances {
            let (account, held) = entry?;
            let Some(due) = self.0.get(account as usize).map(|due| due.load(Relaxed)) else {
                return fail(format!("account {account} was never opened"));
            };
            (count, total) = (count + 1, total + u128::from(held));
            wrong = wrong.or((u64::try_from(due) != Ok(held)).then_some((account, held, due)));
        }
        let opened = self.0.len() as u128;
        let opening_total = opened * u128::from(OPENING_BALANCE);
        if count != opened {
            fail(format!("there are {count} accounts, not {opened}"))
        } else if total != opening_total {
            fail(format!("the total is {total}, not {opening_total}"))
        } else if let Some((account, held, due)) = wrong {
            fail(format!("account {account} holds {held}, but its transfers leave {due}"))
        } else {
            Ok(total)
        }
    }
}

#[test]
fn the_audit_can_fail() {
    let directory = tempfile::tempdir().unwrap();
    let engine = Engine::open(&directory, pinslot::Config::default().shards(1)).unwrap();
    let (ledger, books) = (Ledger::open(&engine).unwrap(), Books::new(3));
    ledger.fill(0..3).unwrap();
    let rejects = |reason: &str| {
        let problem = books.audit(&ledger).unwrap_err().to_string();
        assert!(problem.contains(reason), "{problem}");
    };

    let transfer = Transfer { from: 0, to: 1, amount: 600 };
    books.record(&transfer);
    rejects("holds 1000, but its transfers leave");
    let results = engine.transact_many([transfer; 2], |tx, transfer| ledger.apply(tx, transfer));
    assert!(matches!(results[..], [Ok(()), Err(Refused::Overdraft)]));
    assert_eq!(books.audit(&ledger).unwrap(), 3000);

    ledger.balances.put(&2, &999).unwrap();
    rejects("the total is 2999");
    ledger.balances.delete(&2).unwrap();
    rejects("there are 2 accounts");
}
