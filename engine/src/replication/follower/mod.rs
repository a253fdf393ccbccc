//! The follower: a store that refuses writes, and a thread that keeps it connected to its leader.

mod alignment;
mod armdb;
mod loader;
mod mirror;
mod native;
mod replica;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use self::replica::Replica;
use super::threads::{StopSignal, Watch, await_end};
use super::{Options, socket};
use crate::api::Engine;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::host;
use crate::link::wait::spawn;

const BACKOFF_MIN: Duration = Duration::from_millis(50);
const BACKOFF_MAX: Duration = Duration::from_secs(5);

/// A read-only copy of a leader's store, which keeps itself up to date until it is dropped.
///
/// It never shows part of a batch, and after a crash it goes on from where it was. While it takes
/// a full copy, reads fail with [`Error::CatchingUp`]. Writes fail with [`Error::Following`], even
/// if the store is opened by [`Engine::open`], until it is promoted.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// use std::time::Duration;
///
/// use pinslot::Config;
/// use pinslot::replication::{Follower, Options};
///
/// # let leader = pinslot::replication::Leader::start(&engine, "127.0.0.1:0", Options::default())?;
/// # let (address, directory) = (leader.address().to_string(), tempfile::tempdir()?);
/// # engine.bytes_map("notes")?.put(b"key", b"value")?;
/// let follower = Follower::open(&directory, Config::default(), &address, Options::default())?;
/// follower.wait_until_streaming(Duration::from_secs(60))?;
/// assert!(follower.engine().bytes_map("notes")?.contains(b"key")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a follower stops when it is dropped"]
pub struct Follower {
    shared: Arc<SharedFollower>,
    thread: Option<JoinHandle<()>>,
    engine: Engine,
}

/// What [`Follower::status`] reports.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FollowerStatus {
    /// What it is doing.
    pub state: FollowerState,
    /// How many promotions the store's history has seen.
    pub epoch: usize,
    /// How many of the leader's changes are durable here; zero while it takes a copy. With armdb,
    /// how many entries it has applied since it was opened.
    pub position: u64,
    /// How many more the leader had when it last said. armdb does not say.
    pub lag: Option<u64>,
    /// How many full copies it has begun since it was opened.
    pub rescans: u64,
    /// Why it stopped, or why it last had to reconnect. This is cleared when it is streaming.
    pub error: Option<Error>,
}

/// What a [`Follower`] is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FollowerState {
    /// Trying to reach the leader, with pauses that grow from 50 ms to 5 s.
    #[default]
    Connecting,
    /// Taking a copy, or the writes that it has missed.
    CatchingUp,
    /// It has all that the leader had when it connected, and takes writes as they come.
    Streaming,
    /// It has met an error that trying again would not cure.
    Stopped,
}

struct SharedFollower {
    replica: Replica,
    leader: String,
    options: Options,
    status: Watch<FollowerStatus>,
    stop: StopSignal,
}

impl Follower {
    /// Opens or creates the store in `directory`, and has it follow `leader`, a host and a port.
    /// Its shard count and its other settings need not be the leader's.
    ///
    /// This does not wait for the leader: see [`wait_until_streaming`](Self::wait_until_streaming).
    pub fn open(
        directory: impl AsRef<Path>,
        config: Config,
        leader: &str,
        options: Options,
    ) -> Result<Self> {
        options.validate()?;
        if config.read_only {
            return Err(Error::Invalid("a follower cannot open its store read-only".into()));
        }
        // A name that does not resolve now may do so later.
        if let Err(error @ Error::Invalid(_)) = socket::resolve(leader, &options) {
            return Err(error);
        }
        let config = Config { batch_headroom_pages: native::HEADROOM_PAGES, ..config };
        Self::start(Engine::open(directory, config)?, leader, options)
    }

    /// Nobody else has a handle on `engine`, so no write can be on its way.
    fn start(engine: Engine, leader: &str, options: Options) -> Result<Self> {
        engine.core().refuse_writes()?;
        let (replica, (status, stop)) = (Replica(Arc::clone(engine.core())), Default::default());
        let shared =
            Arc::new(SharedFollower { replica, leader: leader.into(), options, status, stop });
        let epoch = shared.replica.lineage()?.promotions.len();
        let position =
            shared.replica.position()?.map_or(0, |at| super::history::total(&at.changes));
        shared.status.update(|status| (status.epoch, status.position) = (epoch, position));
        let for_thread = Arc::clone(&shared);
        let thread = Some(spawn("pinslot-follow".into(), move || for_thread.run())?);
        Ok(Self { shared, thread, engine })
    }

    /// The store. A collection can be opened once it has arrived from the leader.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Its state, position and lag. This never waits for a shard or the leader.
    #[must_use]
    pub fn status(&self) -> FollowerStatus {
        match self.engine.core().check_process().err() {
            None => self.shared.status.get().clone(),
            error => FollowerStatus { state: FollowerState::Stopped, error, ..Default::default() },
        }
    }

    /// Waits until it is [`Streaming`](FollowerState::Streaming). If it has stopped, this says
    /// why: [`Error::Unrelated`] or [`Error::Diverged`], for instance.
    pub fn wait_until_streaming(&self, timeout: Duration) -> Result<()> {
        use FollowerState::{Stopped, Streaming};
        self.engine.core().check_process()?;
        let status = self.shared.status.wait(timeout, |it| matches!(it.state, Streaming | Stopped));
        match (status.state, &status.error) {
            (Streaming, _) => Ok(()),
            (Stopped, Some(error)) => Err(error.clone()),
            (_, error) => {
                let cause = error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
                Err(Error::TimedOut(format!(
                    "after {timeout:?} the follower has not caught up{cause}"
                )))
            }
        }
    }

    /// Stops following, starts a new epoch, and makes the store take writes through all of its
    /// handles. Whatever the leader had not yet shipped is not part of the new history.
    ///
    /// Stop the old leader first: nothing here does. A follower that is in the middle of a copy
    /// fails with [`Error::CatchingUp`].
    pub fn promote(mut self) -> Result<Engine> {
        self.halt();
        self.shared.replica.promote().map(|()| self.engine.clone())
    }

    fn halt(&mut self) {
        let core = self.engine.core();
        // The sockets are the parent's too, and so is the thread.
        if core.check_process().is_err() {
            return std::mem::forget(self.thread.take());
        }
        let _stopping = core.dispatcher.coordinator.begin_stopping();
        self.shared.stop.stop();
        core.collections().iter().flatten().for_each(|raw| raw.halt_following());
        self.thread.take().into_iter().for_each(await_end);
    }
}

/// Opens the store of a follower that is not running, and [promotes](Follower::promote) it.
pub fn promote(directory: impl AsRef<Path>, config: Config) -> Result<Engine> {
    if config.read_only {
        return Err(Error::ReadOnly);
    }
    let engine = Engine::open(directory, config.create(false))?;
    Replica(Arc::clone(engine.core())).promote().map(|()| engine)
}

impl SharedFollower {
    fn run(&self) {
        match &self.options.armdb {
            None => self.persist(|| native::follow(self)),
            Some(name) => armdb::follow(self, name),
        }
    }

    /// Repeats `attempt`, with pauses, until the follower is stopped or has to stop.
    fn persist(&self, mut attempt: impl FnMut() -> Result<()>) {
        let mut backoff = BACKOFF_MIN;
        while !self.stop.is_stopped() {
            let Err(error) = attempt() else { continue };
            if self.stop.is_stopped() {
                return;
            }
            let error = if self.replica.is_closing() { Error::Closed } else { error };
            if is_final(&error) {
                return self.give_up(error);
            }
            tracing::warn!(leader = self.leader, %error, "reconnecting");
            self.report(|status| {
                if status.state == FollowerState::Streaming {
                    backoff = BACKOFF_MIN;
                }
                (status.state, status.lag) = (FollowerState::Connecting, None);
                status.error = Some(error);
            });
            // Followers that lost their leader together should not all return together.
            self.stop.sleep(backoff.mul_f64(0.5 + (host::random() % 512) as f64 / 1024.0));
            backoff = (2 * backoff).min(BACKOFF_MAX);
        }
    }

    fn give_up(&self, error: Error) {
        tracing::error!(leader = self.leader, %error, "the follower has stopped");
        self.stop.stop();
        self.report(|status| {
            (status.state, status.lag, status.error) = (FollowerState::Stopped, None, Some(error));
        });
    }

    fn report(&self, change: impl FnOnce(&mut FollowerStatus)) {
        self.status.update(|status| {
            if status.state != FollowerState::Stopped {
                change(status);
            }
        });
    }
}

/// Whether trying again would only meet the same error. The limits on memory are fixed while the
/// store is open, and the leader would send the same writes again.
fn is_final(error: &Error) -> bool {
    use Error::{Closed, Diverged, OutOfMemory, ShardFailed, Unrelated, WrongType};
    let is_wrong_leader = matches!(error, Unrelated(_) | Diverged(_) | WrongType { .. });
    is_wrong_leader || matches!(error, OutOfMemory(_) | ShardFailed { .. } | Closed)
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.halt();
    }
}

impl fmt::Debug for Follower {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Follower").field("leader", &self.shared.leader).finish_non_exhaustive()
    }
}
