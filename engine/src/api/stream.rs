//! Scans as streams.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;

use super::iter::Entry;
use super::{Iter, Key, Order, Ordered, Value};
use crate::error::Result;
use crate::memory::ordered::Direction;

// `Iter` is no stream itself, since `next`, `map` and the rest would then be ambiguous.
impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Iter<K, V, O> {
    /// The entries that are left, as a `Stream` of the `futures` crate. It never blocks its executor.
    ///
    /// ```
    /// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
    /// use futures::TryStreamExt;
    ///
    /// let balances: pinslot::FixedMap<u32, i64> = engine.fixed_map("balances")?;
    /// balances.put_many([(1, 70), (2, 30)])?;
    /// # futures::executor::block_on(async {
    /// let (mut entries, mut total) = (balances.iter().into_stream(), 0);
    /// while let Some((_account, balance)) = entries.try_next().await? {
    ///     total += balance;
    /// }
    /// assert_eq!(total, 100);
    /// # Ok::<(), pinslot::Error>(())
    /// # })?;
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn into_stream(self) -> impl Stream<Item = Result<(K::Owned, V::Owned)>> + Send + Unpin {
        Entries::new(self, Direction::Forward)
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> Iter<K, V, Ordered> {
    /// Like [`into_stream`](Self::into_stream), from the highest key down.
    pub fn into_rev_stream(
        self,
    ) -> impl Stream<Item = Result<(K::Owned, V::Owned)>> + Send + Unpin {
        Entries::new(self, Direction::Backward)
    }
}

type Advance<K, V, O> = dyn Future<Output = (Box<Iter<K, V, O>>, Option<Entry<K, V>>)> + Send;

struct Entries<K: Key + ?Sized, V: Value + ?Sized, O> {
    direction: Direction,
    /// The scan is here, or else in `waiting`.
    idle: Option<Box<Iter<K, V, O>>>,
    waiting: Option<Pin<Box<Advance<K, V, O>>>>,
}

impl<K: Key + ?Sized, V: Value + ?Sized, O> Entries<K, V, O> {
    fn new(scan: Iter<K, V, O>, direction: Direction) -> Self {
        Self { direction, idle: Some(Box::new(scan)), waiting: None }
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Stream for Entries<K, V, O> {
    type Item = Entry<K, V>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let direction = self.direction;
        if let Some(Ok(entry)) = self.idle.as_mut().map(|scan| scan.try_advance(direction)) {
            return Poll::Ready(entry);
        }
        if let Some(mut scan) = self.idle.take() {
            self.waiting = Some(Box::pin(async move {
                let entry = scan.advance_async(direction).await;
                (scan, entry)
            }));
        }
        let waiting = self.waiting.as_mut().expect("the scan is not idle");
        let (scan, entry) = ready!(waiting.as_mut().poll(context));
        (self.idle, self.waiting) = (Some(scan), None);
        Poll::Ready(entry)
    }
}
