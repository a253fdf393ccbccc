//! The followers that are connected, and how much each has acknowledged.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use slab::Slab;

use crate::ids::{ChangeNo, ShardId};
use crate::replication::history::{Position, Revision, total};
use crate::replication::threads::Watch;

/// A follower, as its leader sees it. An armdb follower appears once for each shard.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Where it connects from.
    pub address: SocketAddr,
    /// How many of the leader's changes it has acknowledged. `None` while it is taking a copy.
    pub position: Option<u64>,
    /// How many more the leader has.
    pub lag: Option<u64>,
}

/// What keeps a follower from counting twice, when its old connection has yet to time out.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Identity {
    Store(u128),
    /// armdb's followers give no name.
    Host(IpAddr),
}

pub enum Acknowledged {
    All(Position),
    /// With a revision in which the collection that it follows still had its name.
    Shard(ShardId, ChangeNo, Revision),
}

struct Peer {
    address: SocketAddr,
    identity: Identity,
    acknowledged: Option<Acknowledged>,
}

#[derive(Default)]
pub struct Roster(Watch<Slab<Peer>>);

/// A follower's place on the roster, which it loses when this is dropped.
pub struct Registration<'a>(&'a Roster, usize);

impl Roster {
    pub fn register(&self, address: SocketAddr, identity: Identity) -> Registration<'_> {
        tracing::info!(%address, "a follower has connected");
        Registration(self, self.0.get().insert(Peer { address, identity, acknowledged: None }))
    }

    pub fn report(&self, head: &[ChangeNo]) -> Vec<PeerStatus> {
        let describe = |(_, peer): (usize, &Peer)| {
            let totals = peer.acknowledged.as_ref().map(|acknowledged| match acknowledged {
                Acknowledged::All(position) => (total(&position.changes), total(head)),
                Acknowledged::Shard(shard, change, _) => (change.0, head[shard.index()].0),
            });
            let lag = totals.map(|(theirs, ours)| ours.saturating_sub(theirs));
            PeerStatus { address: peer.address, position: totals.map(|(theirs, _)| theirs), lag }
        };
        self.0.get().iter().map(describe).collect()
    }

    /// Returns how many followers have reached `target`, as soon as that is `count`. Each must have
    /// it on every shard: two that have it only between them would lose writes in a promotion.
    pub fn wait(&self, target: &Position, count: usize, timeout: Duration) -> usize {
        let reached = |peers: &Slab<Peer>| {
            let holders = |(shard, &change)| -> BTreeSet<_> {
                let holders = peers.iter().filter(|(_, it)| it.has(shard, change, target.catalog));
                holders.map(|(_, peer)| peer.identity).collect()
            };
            let by_shard = target.changes.iter().enumerate().map(holders);
            by_shard.reduce(|all, next| &all & &next).map_or(0, |all| all.len())
        };
        reached(&self.0.wait(timeout, |peers| reached(peers) >= count))
    }
}

impl Peer {
    fn has(&self, shard: usize, change: ChangeNo, catalog: Revision) -> bool {
        match &self.acknowledged {
            None => false,
            Some(Acknowledged::All(position)) => {
                position.catalog >= catalog && position.changes.get(shard) >= Some(&change)
            }
            Some(Acknowledged::Shard(only, reached, revision)) => {
                *revision >= catalog && only.index() == shard && *reached >= change
            }
        }
    }
}

impl Registration<'_> {
    pub fn acknowledge(&self, acknowledged: Acknowledged) {
        self.0.0.update(|peers| peers[self.1].acknowledged = Some(acknowledged));
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.0.get().remove(self.1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::manifest::Manifest;

    #[test]
    fn followers_that_have_the_writes_only_between_them_do_not_count() {
        let (roster, catalog) = (Roster::default(), Revision::of(&Manifest::new(2)));
        let at = |changes: [u64; 2]| Position::within(&[], catalog, changes.map(ChangeNo).into());
        let registrations =
            [1, 2].map(|id| roster.register(([127, 0, 0, 1], 1).into(), Identity::Store(id)));
        let reached = || roster.wait(&at([5, 5]), 1, Duration::ZERO);
        registrations[0].acknowledge(Acknowledged::All(at([5, 4])));
        registrations[1].acknowledge(Acknowledged::All(at([4, 5])));
        assert_eq!(reached(), 0);
        registrations[1].acknowledge(Acknowledged::All(at([6, 5])));
        assert_eq!(reached(), 1);
    }
}
