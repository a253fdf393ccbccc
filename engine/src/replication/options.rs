//! The settings of a leader or a follower.

use std::net::SocketAddr;
use std::time::Duration;

use super::Tls;
use crate::error::{Error, Result};

/// How to start a [`Leader`](super::Leader) or a [`Follower`](super::Follower). Each ignores the
/// settings that are only for the other.
///
/// ```
/// let options = pinslot::replication::Options::default().backlog_bytes(1 << 30);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(super) tls: Option<Tls>,
    pub(super) allow_plaintext: bool,
    pub(super) timeout: Duration,
    pub(super) armdb: Option<String>,
    pub(super) backlog_bytes: u64,
    pub(super) connections_max: usize,
    pub(super) discard_diverged: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            tls: None,
            allow_plaintext: false,
            timeout: Duration::from_secs(10),
            armdb: None,
            backlog_bytes: 64 << 20,
            connections_max: 256,
            discard_diverged: false,
        }
    }
}

impl Options {
    /// Encrypts connections, and has each side prove who it is.
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// Allows addresses other than loopback without TLS. Whoever can reach the leader can then
    /// read all its data, and whoever can pose as it can replace the follower's.
    pub fn allow_plaintext(self, allow_plaintext: bool) -> Self {
        Self { allow_plaintext, ..self }
    }

    /// How long a handshake may take, and how long a peer may be silent or refuse data, before its
    /// connection is dropped: from a second to an hour. The default is 10 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Speaks armdb's protocol, version 1 or 2, for this one fixed collection.
    pub fn armdb(self, collection: impl Into<String>) -> Self {
        Self { armdb: Some(collection.into()), ..self }
    }

    /// For a leader: the memory, over all shards, that holds recent writes for followers that are
    /// slow or away. One that falls further behind copies everything again. A write takes about
    /// 24 bytes plus its key and value, or an eighth of a value over 30 KiB. The default is 64 MiB.
    pub fn backlog_bytes(self, backlog_bytes: u64) -> Self {
        Self { backlog_bytes, ..self }
    }

    /// For a leader: how many connections it takes at once. A follower needs one, and an armdb
    /// follower one for each shard. The default is 256.
    pub fn connections_max(self, connections_max: usize) -> Self {
        Self { connections_max, ..self }
    }

    /// For a follower: if the store has [diverged](Error::Diverged), throw its data away and copy
    /// the leader's. An [unrelated](Error::Unrelated) store is still refused.
    pub fn discard_diverged(self, discard_diverged: bool) -> Self {
        Self { discard_diverged, ..self }
    }

    pub(super) fn validate(&self) -> Result<()> {
        let invalid = |problem: String| Err(Error::Invalid(format!("bad options: {problem}")));
        if !(Duration::from_secs(1)..=Duration::from_secs(3600)).contains(&self.timeout) {
            invalid(format!("timeout must be from a second to an hour, not {:?}", self.timeout))
        } else if self.connections_max == 0 {
            invalid("connections_max must not be 0".into())
        } else {
            Ok(())
        }
    }

    pub(super) fn check_exposure(&self, addresses: &[SocketAddr]) -> Result<()> {
        match addresses.iter().find(|address| !address.ip().to_canonical().is_loopback()) {
            Some(exposed) if self.tls.is_none() && !self.allow_plaintext => Err(Error::Invalid(
                format!("{exposed} is not a loopback address; use TLS, or allow plaintext"),
            )),
            _ => Ok(()),
        }
    }
}
