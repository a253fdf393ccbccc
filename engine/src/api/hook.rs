//! Write hooks.

use std::borrow::Borrow;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::{Collection, Key, Order, Value};
use crate::client::hook::{HookCall, Installed};
use crate::error::{Error, Result, panic_message};
use crate::link::wait::block_on;

/// What a new hook is told of the entries that are there already.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Existing {
    /// Nothing.
    Skip,
    /// Each of them, as an insertion, before any change. None is missed or shown twice, whatever
    /// is being written meanwhile. If the collection is dropped first, or a follower rescans, the
    /// replay ends there and [`Hook::wait`] says why.
    Replay,
}

/// A hook that [`Collection::hook`] has installed. Dropping this leaves it in place until the
/// engine closes. Hooks are not stored, so install them at each opening.
pub struct Hook(Installed);

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Collection<K, V, O> {
    /// Has `hook` called with the key, the old value and the new value of every later write: once
    /// each, and in order for any one key. Deleting a key that is absent is not a change.
    ///
    /// It hears of each entry that a [`clear`](Self::clear) removes, and of each that expires, as a
    /// deletion. An expired entry is reported when its space is taken back, or its key is next written.
    /// The first of those begins a second after the collection is first opened, so install the hook by
    /// then to hear of what expired while the store was closed. A replay includes such entries.
    ///
    /// The hook runs on a thread of its own, soon after readers can see the change, so under
    /// [`Durability::Sync`](crate::Durability::Sync) it sees only what is durable. The write does
    /// not wait for it; [`Hook::wait`] does, and so does closing the engine. If it falls behind,
    /// writes to this collection are slowed to its pace. Reads, snapshots and other collections are
    /// not.
    ///
    /// It may call the engine. If it owns a handle, that keeps the engine open until
    /// [`close`](crate::Engine::close) is called. If it writes to a collection whose hooks are
    /// behind, it waits for them between calls, or within one that gets 8 MiB further ahead. It
    /// never waits for itself, even through other hooks, so a cycle of hooks has to stop by itself.
    /// If it panics, it misses that one change.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// let balances: pinslot::FixedMap<u32, i64> = engine.fixed_map("balances")?;
    /// let (changes, seen) = std::sync::mpsc::channel();
    /// balances.hook(pinslot::Existing::Skip, move |&key, old, new| {
    ///     changes.send((key, old.copied(), new.copied())).unwrap();
    /// })?;
    /// balances.put(&1, &50)?;
    /// assert_eq!(seen.recv()?, (1, None, Some(50)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn hook(
        &self,
        existing: Existing,
        hook: impl FnMut(&K, Option<&V>, Option<&V>) + Send + 'static,
    ) -> Result<Hook> {
        block_on(self.hook_async(existing, hook))
    }

    /// See [`hook`](Self::hook). The hook may be called from the first poll on, and dropping the
    /// future before it is done removes the hook again.
    pub async fn hook_async(
        &self,
        existing: Existing,
        mut hook: impl FnMut(&K, Option<&V>, Option<&V>) + Send + 'static,
    ) -> Result<Hook> {
        let entry = Arc::clone(&self.raw.entry);
        let call = move |HookCall { key, old, new }| {
            let decode = |value: Option<_>| value.map(|it| entry.decode::<V>(it)).transpose();
            let (old, new) = (decode(old)?, decode(new)?);
            let (old, new) = (old.as_ref().map(Borrow::borrow), new.as_ref().map(Borrow::borrow));
            let key = entry.decode_key::<K>(&key)?;
            catch_unwind(AssertUnwindSafe(|| hook(key.borrow(), old, new)))
                .map_err(|payload| Error::HookPanicked(panic_message(&*payload)))
        };
        let (installing, runner) = self.raw.new_hook(existing == Existing::Replay)?;
        self.engine.running.spawn_hook(runner, call)?;
        installing.finish().await.map(Hook)
    }
}

impl Hook {
    /// Waits until the hook has been called for every write that has returned.
    ///
    /// An error is the first reason, since the last call, for which it missed a change, such as
    /// [`HookPanicked`](crate::Error::HookPanicked). A hook cannot wait for a hook.
    pub fn wait(&self) -> Result<()> {
        block_on(self.wait_async())
    }

    /// See [`wait`](Self::wait).
    pub async fn wait_async(&self) -> Result<()> {
        self.0.wait().await
    }

    /// Ends the hook, once it has been called for every write that has returned. This does not wait
    /// for that, and the hook slows no writer from now on.
    pub fn remove(self) {
        self.0.remove();
    }
}

impl fmt::Debug for Hook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hook").finish_non_exhaustive()
    }
}
