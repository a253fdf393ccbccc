//! The channel for a shard's answer to one request.
//!
//! A shard drops a [`Reply`] unanswered only as it ends. That wakes the caller too, so no way of
//! ending, not even a panic, leaves anyone waiting.

use futures_channel::oneshot;

use super::signal::waking;
use crate::error::{Error, Result};

pub struct Reply<T>(oneshot::Sender<Result<T>>);

/// The answer to a request that has been sent. Dropping it does not recall the request.
pub struct Receipt<T>(oneshot::Receiver<Result<T>>);

pub fn pair<T>() -> (Reply<T>, Receipt<T>) {
    let (sender, receiver) = oneshot::channel();
    (Reply(sender), Receipt(receiver))
}

impl<T> Reply<T> {
    pub fn send(self, result: Result<T>) {
        // The caller may have stopped waiting, which changes nothing here.
        waking(|| drop(self.0.send(result)));
    }
}

impl<T> Receipt<T> {
    /// `None` if the reply was dropped.
    pub async fn answer(self) -> Option<Result<T>> {
        self.0.await.ok()
    }

    /// The answer, if it has come. This is for a shard that has sent a request to itself.
    pub fn try_answer(&mut self) -> Option<Result<T>> {
        self.0.try_recv().unwrap_or(Some(Err(Error::Closed)))
    }
}
