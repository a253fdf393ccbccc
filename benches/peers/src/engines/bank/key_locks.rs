//! Locks on accounts: the least that a pessimistic transaction does to be isolated.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::bank::Account;

const STRIPES: usize = 1 << 16;
static LOCKS: [Mutex<()>; STRIPES] = [const { Mutex::new(()) }; STRIPES];

type Guard = MutexGuard<'static, ()>;

/// Locks both accounts, which may be the same. The order is fixed, so callers cannot deadlock.
pub fn lock(accounts: [Account; 2]) -> (Guard, Option<Guard>) {
    let lock = |stripe: usize| LOCKS[stripe].lock().unwrap_or_else(PoisonError::into_inner);
    let [one, other] = accounts.map(|account| account as usize % STRIPES);
    (lock(one.max(other)), (one != other).then(|| lock(one.min(other))))
}
