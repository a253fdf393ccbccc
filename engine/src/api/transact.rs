//! The calls that run transactions.

use super::{Engine, Transaction};
use crate::client::transaction::{Waiting, run};
use crate::error::Error;
use crate::link::wait::block_on;

impl Engine {
    /// Runs `closure` as one transaction: its reads and writes take effect in a single step, during
    /// this call, beside any other transactions, plain writes and batches. If it returns an `Err`,
    /// or panics, nothing is changed.
    ///
    /// Transactions on the same key do not wait for each other's syncs, so a hot key is as fast as
    /// any other.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// #[derive(Debug)]
    /// enum Refused {
    ///     Funds,
    ///     Store(pinslot::Error),
    /// }
    ///
    /// impl From<pinslot::Error> for Refused {
    ///     fn from(error: pinslot::Error) -> Self {
    ///         Self::Store(error)
    ///     }
    /// }
    ///
    /// let accounts: pinslot::FixedMap<u64, u64> = engine.fixed_map("accounts")?;
    /// accounts.put(&1, &100)?;
    /// let transfer = |from: u64, to: u64, amount: u64| {
    ///     engine.transact(|tx| -> Result<u64, Refused> {
    ///         let held = tx.get(&accounts, &from)?.unwrap_or(0);
    ///         let left = held.checked_sub(amount).ok_or(Refused::Funds)?;
    ///         tx.put(&accounts, &from, &left)?;
    ///         let target = tx.get(&accounts, &to)?.unwrap_or(0);
    ///         tx.put(&accounts, &to, &(target + amount))?;
    ///         Ok(left)
    ///     })
    /// };
    /// assert!(matches!(transfer(1, 2, 70), Ok(30)));
    /// assert!(matches!(transfer(1, 2, 70), Err(Refused::Funds)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # The closure
    ///
    /// It runs on the calling thread, with no lock held, and runs again if another write gets in
    /// between. So do whatever cannot be repeated, such as sending a reply, after this returns.
    ///
    /// Every run sees a consistent state. That may include writes which are not durable yet, so
    /// neither an `Ok` nor an `Err` of the closure's leaves this call until those count as done, by the engine's
    /// [`Durability`](crate::Durability). If they fail, the closure runs again without them, or the
    /// call fails too.
    ///
    /// One that keeps losing gets priority: writes that would undo it wait, for a bounded time. A
    /// call that the closure makes on the engine itself is no part of the transaction.
    ///
    /// # Errors
    ///
    /// The compiler cannot infer `E` from `?` alone, so name it: `|tx| -> pinslot::Result<_> { … }` will
    /// do if the closure has no errors of its own.
    ///
    /// An error is the closure's, or one of the engine's converted to `E`: see [`Transaction`]. Only after
    /// [`ShardFailed`](Error::ShardFailed) may the transaction have happened.
    pub fn transact<T, E: From<Error>>(
        &self,
        closure: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        block_on(self.transact_one(Waiting::Blocks, closure))
    }

    /// See [`transact`](Self::transact). The closure is not async: a read that needs the disk ends
    /// its run, and it runs again when the value is at hand. So `n` such reads take `n` runs, though a
    /// scan fetches ahead.
    ///
    /// If the future is dropped, the transaction happens whole or not at all.
    pub async fn transact_async<T, E: From<Error>>(
        &self,
        closure: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact_one(Waiting::Restarts, closure).await
    }

    /// Runs a [transaction](Self::transact) for each item, in order, and waits once. This is how one
    /// thread gets many of them into each sync.
    ///
    /// Each has its own result, and one that fails, even for a full disk, does not stop the rest. Other
    /// writes can come between them. Of those that do not fail, a crash keeps the ones up to some point,
    /// as does a future that is dropped. If the closure panics, the items before that one commit, and the panic goes on.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// let seats: pinslot::FixedMap<u32, u64> = engine.fixed_map("seats")?;
    /// let requests = [(12, 1001), (14, 1002), (12, 1003)];
    /// let booked = engine.transact_many(requests, |tx, (seat, guest)| {
    ///     let is_free = !tx.contains(&seats, seat)?;
    ///     if is_free {
    ///         tx.put(&seats, seat, guest)?;
    ///     }
    ///     Ok(is_free)
    /// });
    /// assert_eq!(booked.into_iter().collect::<pinslot::Result<Vec<_>>>()?, [true, true, false]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use = "each item has a result of its own"]
    pub fn transact_many<I, T, E: From<Error>>(
        &self,
        items: impl IntoIterator<Item = I>,
        closure: impl FnMut(&mut Transaction, &I) -> Result<T, E>,
    ) -> Vec<Result<T, E>> {
        block_on(self.transact_each(Waiting::Blocks, items.into_iter().collect(), closure))
    }

    /// See [`transact_many`](Self::transact_many) and [`transact_async`](Self::transact_async).
    pub async fn transact_many_async<I, T, E: From<Error>>(
        &self,
        items: impl IntoIterator<Item = I>,
        closure: impl FnMut(&mut Transaction, &I) -> Result<T, E>,
    ) -> Vec<Result<T, E>> {
        self.transact_each(Waiting::Restarts, items.into_iter().collect(), closure).await
    }

    async fn transact_one<T, E: From<Error>>(
        &self,
        waiting: Waiting,
        mut closure: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let closure = move |attempt: &_, _| closure(&mut Transaction(attempt));
        run(self.core(), waiting, 1, closure).await.pop().expect("there is a result for each")
    }

    async fn transact_each<I, T, E: From<Error>>(
        &self,
        waiting: Waiting,
        items: Vec<I>,
        mut closure: impl FnMut(&mut Transaction, &I) -> Result<T, E>,
    ) -> Vec<Result<T, E>> {
        let count = items.len();
        let closure = move |attempt: &_, at: usize| closure(&mut Transaction(attempt), &items[at]);
        run(self.core(), waiting, count, closure).await.into_vec()
    }
}
