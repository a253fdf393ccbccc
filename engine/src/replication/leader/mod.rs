//! The leader: it accepts connections, serves each on threads of its own, and counts what they
//! acknowledge. All that the shards do for it is fill their backlogs and answer reads.

mod armdb;
mod native;
mod reach;
mod roster;
mod source;
mod tail;

use std::fmt;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle, ScopedJoinHandle};
use std::time::{Duration, Instant};

pub use self::roster::PeerStatus;
use self::roster::Roster;
use self::source::Source;
use super::Options;
use super::history::total;
use super::socket::{self, Inbound, Outbound, network_error};
use super::threads::{StopSignal, await_end, spawn_scoped};
use super::wire::{Message, NATIVE_VERSION};
use crate::api::Engine;
use crate::error::{Error, Result};
use crate::link::wait::{block_on, spawn};

/// After a failed accept, which is most likely for want of file descriptors.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Ships an engine's durable writes to followers, until it is dropped.
///
/// Writers never wait for a follower. One that falls further behind than
/// [`Options::backlog_bytes`] is disconnected, and copies everything again. A leader keeps its
/// engine open, as any handle does.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// use pinslot::replication::{Leader, Options};
///
/// let leader = Leader::start(&engine, "127.0.0.1:0", Options::default())?;
/// println!("listening on {}", leader.address());
/// for follower in leader.status().followers {
///     println!("{} is {:?} changes behind", follower.address, follower.lag);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a leader stops when it is dropped"]
pub struct Leader {
    shared: Arc<SharedLeader>,
    address: SocketAddr,
    acceptor: Option<JoinHandle<()>>,
    _engine: Engine,
}

/// What [`Leader::status`] reports.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LeaderStatus {
    /// How many promotions the store's history has seen.
    pub epoch: usize,
    /// How many durable changes the store has made since it was created.
    pub position: u64,
    /// One for each connection that has passed its handshake.
    pub followers: Vec<PeerStatus>,
}

struct SharedLeader {
    listener: TcpListener,
    options: Options,
    source: Source,
    roster: Roster,
    stop: StopSignal,
}

impl Leader {
    /// Listens on `address`, a host and a port. Port 0 picks a free one.
    ///
    /// Without [TLS](Options::tls) or [`Options::allow_plaintext`], the host must be loopback.
    /// A follower cannot lead until it is promoted.
    pub fn start(engine: &Engine, address: &str, options: Options) -> Result<Self> {
        options.validate()?;
        engine.core().ports()[0].check_caller()?;
        let failed = |cause| network_error(address, cause);
        let listener =
            TcpListener::bind(&socket::resolve(address, &options)?[..]).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let source = Source::subscribe(engine.core(), options.backlog_bytes)?;
        if let Some(name) = &options.armdb {
            armdb::find(&source.core, name)?;
        }
        source.core.sweep_for_followers()?;
        let (roster, stop) = Default::default();
        let shared = Arc::new(SharedLeader { listener, options, source, roster, stop });
        let for_thread = Arc::clone(&shared);
        let acceptor = Some(spawn("pinslot-leader".into(), move || for_thread.accept())?);
        Ok(Self { shared, address, acceptor, _engine: engine.clone() })
    }

    /// Where it listens.
    #[must_use]
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its position, and each follower's. This never waits for a shard or a follower.
    #[must_use]
    pub fn status(&self) -> LeaderStatus {
        let SharedLeader { source, roster, .. } = &*self.shared;
        let epoch = source.lineage.promotions.len();
        if source.core.check_process().is_err() {
            return LeaderStatus { epoch, position: 0, followers: Vec::new() };
        }
        let head = source.head();
        LeaderStatus { epoch, position: total(&head), followers: roster.report(&head) }
    }

    /// Waits until every write that has returned is durable here, and `count` followers each have
    /// all of them durably, with every creation, drop or rename of a collection. It starts with
    /// a [`flush`](Engine::flush), which `timeout` does not cut short.
    ///
    /// After [`Error::TimedOut`] the writes still stand, and are still on their way.
    pub fn wait_for_followers(&self, count: usize, timeout: Duration) -> Result<()> {
        let (SharedLeader { source, roster, .. }, started) = (&*self.shared, Instant::now());
        block_on(source.core.flush())?;
        let target = source.position()?;
        // No shard tells the senders of a change to the catalog.
        source.wake();
        match roster.wait(&target, count, timeout.saturating_sub(started.elapsed())) {
            reached if reached >= count => Ok(()),
            reached => Err(Error::TimedOut(format!(
                "after {timeout:?} the writes are on {reached} of {count} followers"
            ))),
        }
    }
}

impl SharedLeader {
    fn accept(&self) {
        thread::scope(|scope| {
            let mut sessions: Vec<ScopedJoinHandle<'_, ()>> = Vec::new();
            while !self.stop.is_stopped() {
                let Ok((stream, peer)) = self.listener.accept() else {
                    self.stop.sleep(ACCEPT_RETRY);
                    continue;
                };
                sessions.retain(|session| !session.is_finished());
                if sessions.len() >= self.options.connections_max {
                    tracing::warn!(%peer, "refusing a follower: connections_max is reached");
                    continue;
                }
                match spawn_scoped(scope, "pinslot-send", move || self.serve(stream, peer)) {
                    Ok(session) => sessions.push(session),
                    Err(error) => tracing::warn!(%peer, %error, "refusing a follower"),
                }
            }
        });
    }

    fn serve(&self, stream: TcpStream, peer: SocketAddr) {
        let outcome = socket::accept((stream, peer), &self.options, &self.stop).and_then(
            |(mut inbound, mut outbound)| {
                let outcome = self.converse(peer, &mut inbound, &mut outbound);
                outcome.inspect_err(|error| outbound.hang_up(error))
            },
        );
        if let Err(error) = outcome
            && !self.stop.is_stopped()
        {
            tracing::warn!(%peer, %error, "a follower's connection has ended");
        }
    }

    fn converse(&self, peer: SocketAddr, inbound: &mut Inbound, out: &mut Outbound) -> Result<()> {
        let Message::SyncRequest { shard, version, is_empty } = inbound.receive()? else {
            return Err(out.socket.out_of_turn());
        };
        match (&self.options.armdb, version) {
            // A follower of a later release learns from the offer which version to speak.
            (None, NATIVE_VERSION..) => native::serve(self, peer, version, inbound, out),
            (Some(name), 1 | 2) => {
                let request = armdb::FollowRequest { name, peer, shard, version, is_empty };
                armdb::serve(self, request, inbound, out)
            }
            (armdb, _) => {
                let ours = if armdb.is_some() { "armdb's protocol" } else { "pinslot's protocol" };
                let problem =
                    format!("the leader speaks {ours}, and not protocol version {version}");
                Err(out.socket.fault(problem))
            }
        }
    }

    /// Waits a while for `has_news`. Fails if there will never be any more.
    fn idle(&self, has_news: impl Fn() -> bool) -> Result<()> {
        let is_over = || self.stop.is_stopped() || self.source.core.ports()[0].is_closing();
        self.source.wait(socket::HEARTBEAT, || is_over() || has_news());
        if is_over() { Err(Error::Closed) } else { Ok(()) }
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        // The sockets are the parent's too, and so is the thread.
        if self.shared.source.core.check_process().is_err() {
            return std::mem::forget(self.acceptor.take());
        }
        self.shared.stop.stop();
        self.shared.source.wake();
        // On Linux this fails an accept that is under way.
        let _ = rustix::net::shutdown(&self.shared.listener, rustix::net::Shutdown::Both);
        self.acceptor.take().into_iter().for_each(await_end);
    }
}

impl fmt::Debug for Leader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leader").field("address", &self.address).finish_non_exhaustive()
    }
}
