//! Follows an armdb leader into one collection, with a connection and a thread for each of its
//! shards. It has no batches to keep whole, so after the first copy reads go on through any scan.

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use super::mirror::Mirror;
use super::{FollowerState, SharedFollower};
use crate::api::CollectionInfo;
use crate::client::RawCollection;
use crate::client::atomic::Atomic;
use crate::client::listing::Lister;
use crate::error::{Error, Result};
use crate::format::journal::BATCH_BYTES_MAX;
use crate::format::lineage::{Lineage, Role};
use crate::format::routing::Router;
use crate::ids::{ShardId, ShardSet};
use crate::link::wait::block_on;
use crate::memory::ordered::KeyBytes;
use crate::replication::socket::{self, Inbound, Outbound, Socket};
use crate::replication::threads::spawn_scoped;
use crate::replication::wire::{Message, ShardInfo, SlotEntry, Version};
use crate::sync::lock;

/// Enough to miss one of armdb's heartbeats, which are 5 s apart.
const PATIENCE_MIN: Duration = Duration::from_secs(12);
/// A leader of version 1 streams only to a shard's first connection. On any later one it scans,
/// and then does nothing but echo heartbeats. This many, this soon, can only be echoes.
const PROBES: usize = 3;
const PROBE_TIME: Duration = Duration::from_secs(4);
/// A leader that is told to stop cuts its scan short, says `CaughtUp` all the same, and hangs up.
/// Believing it would delete the keys that it had not come to.
const HANG_UP_TIME: Duration = Duration::from_millis(100);
/// The pause between scans of such a leader.
const POLL: Duration = Duration::from_secs(1);
/// Enough for the usual frame, whose 256 entries may each come to a deletion and a put.
const BATCH_WRITES: usize = 1024;

struct Connection {
    inbound: Inbound,
    out: Outbound,
    version: u8,
    info: ShardInfo,
}

struct Session<'a> {
    shared: &'a SharedFollower,
    raw: RawCollection,
    router: Router,
    /// The leader's shards whose last scan has not ended.
    behind: Mutex<ShardSet>,
}

/// The entries of one connection.
#[derive(Default)]
struct Tally {
    received: u64,
    applied: u64,
    newest: Version,
}

pub fn follow(shared: &SharedFollower, name: &str) {
    shared.persist(|| {
        // Before connecting, because the leader does not wait long for its first Ack.
        let inherited = inherited_keys(shared, name)?;
        let first = connect(shared, ShardId(0))?;
        let session = Session::begin(shared, name, &first)?;
        let shards = ShardId::all(session.router.shard_count);
        let mut mirrors: Vec<_> = shards.map(|shard| (shard, Mirror::default())).collect();
        for key in inherited {
            mirrors[session.router.shard_of(&key).index()].1.inherit(key);
        }
        let (session, mut first) = (&session, Some(first));
        thread::scope(|scope| {
            for (shard, mut mirror) in mirrors {
                let mut connection = first.take();
                let attempt = move || session.follow(shard, connection.take(), &mut mirror);
                if let Err(error) =
                    spawn_scoped(scope, "pinslot-follow", || shared.persist(attempt))
                {
                    shared.give_up(error);
                }
            }
        });
        Ok(())
    });
}

/// The collection's keys. The store must be an armdb follower already, or have nothing to lose.
fn inherited_keys(shared: &SharedFollower, name: &str) -> Result<Vec<KeyBytes>> {
    let (Lineage { role, origin, promotions, .. }, mut keys) =
        (shared.replica.lineage()?, Vec::new());
    if origin.is_some() || !promotions.is_empty() {
        return Err(Error::Unrelated("it is part of a pinslot history".into()));
    }
    for raw in shared.replica.collections()? {
        let found = &raw.entry.name();
        if found != name || (role == Role::Leader && block_on(raw.len()) > 0) {
            return Err(Error::Unrelated(format!("it has a collection {found:?} of its own")));
        }
        let mut lister = Lister::new(None);
        while let listed @ [_, ..] = &block_on(lister.next_keys(&raw))?[..] {
            keys.extend_from_slice(listed);
        }
    }
    Ok(keys)
}

/// A leader refuses any version but its own, so this tries both.
fn connect(shared: &SharedFollower, shard: ShardId) -> Result<Connection> {
    let attempt = |version| {
        let (mut inbound, mut out) =
            socket::connect(&shared.leader, &shared.options, &shared.stop)?;
        // Even an empty follower wants the deleted slots: their versions tell it what is stale.
        out.send(&Message::SyncRequest { shard, version, is_empty: false })?;
        let Message::ShardInfo(info) = inbound.receive()? else {
            return Err(out.socket.out_of_turn());
        };
        inbound.clear_deadline();
        inbound.patience = inbound.patience.max(PATIENCE_MIN);
        Ok(Connection { inbound, out, version, info })
    };
    attempt(2).or_else(|error| match error.to_string().contains("protocol version") {
        true => attempt(1),
        false => Err(error),
    })
}

fn router(info: ShardInfo) -> Router {
    Router { shard_count: info.shard_count, prefix_bits: info.prefix_bits.into() }
}

impl<'a> Session<'a> {
    fn begin(shared: &'a SharedFollower, name: &str, first: &Connection) -> Result<Self> {
        let (info, replica) = (first.info, &shared.replica);
        if info.shard_count == 0 {
            return Err(first.out.socket.fault("the leader has no shards"));
        }
        let widths = (usize::from(info.key_bytes.get()), usize::from(info.value_bytes.get()));
        let mut wanted = CollectionInfo::new(name, Some(widths));
        wanted.prefix_bits = usize::from(info.prefix_bits).min(8 * widths.0) as u16;
        let schema = wanted.to_schema()?;
        // One that is there already keeps its kind, its types and its routing.
        let differs =
            |raw: &RawCollection| raw.entry.shape != schema.shape || raw.entry.is_expiring;
        if let Some(raw) = replica.collections()?.pop().filter(differs) {
            let stored = CollectionInfo::from_schema(&raw.entry.schema()).to_string();
            return Err(Error::WrongType {
                name: name.into(),
                stored,
                requested: wanted.to_string(),
            });
        }
        if replica.lineage()?.role == Role::Leader {
            replica.set_role(Role::CatchingUp)?;
        }
        let behind = Mutex::new(ShardId::all(info.shard_count).collect());
        Ok(Self { shared, raw: replica.0.open_privileged(&schema)?, router: router(info), behind })
    }

    /// Returns `Ok` when it is time to scan again.
    fn follow(&self, shard: ShardId, first: Option<Connection>, mirror: &mut Mirror) -> Result<()> {
        let connection = first.map_or_else(|| connect(self.shared, shard), Ok);
        let outcome = connection.and_then(|connection| self.receive(shard, connection, mirror));
        outcome.inspect_err(|_| lock(&self.behind).insert(shard))?;
        self.shared.stop.sleep(POLL);
        Ok(())
    }

    fn receive(&self, shard: ShardId, connection: Connection, mirror: &mut Mirror) -> Result<()> {
        let Connection { mut inbound, mut out, version, info } = connection;
        let (replica, widths) = (&self.shared.replica, self.raw.entry.shape.widths());
        let layout = |Router { shard_count, prefix_bits }| (shard_count, prefix_bits);
        if [info.key_bytes.get(), info.value_bytes.get()] != widths
            || layout(router(info)) != layout(self.router)
        {
            return Err(Error::Unrelated("the leader's shards or widths have changed".into()));
        }
        mirror.begin_scan();
        self.shared.report(|status| {
            status.rescans += u64::from(shard == ShardId(0));
            if status.state == FollowerState::Connecting {
                status.state = FollowerState::CatchingUp;
            }
        });
        let (mut tally, mut probed, mut echoes) = (Tally::default(), None, 0);
        loop {
            match inbound.receive()? {
                Message::SlotBatch { shard: theirs, count, entries } if theirs == shard => {
                    self.apply(entries, count, mirror, &mut tally, &out.socket)?;
                    out.send(&Message::Ack {
                        shard,
                        applied: tally.applied,
                        version: tally.newest,
                    })?;
                }
                Message::CaughtUp { scanned, .. } => {
                    self.shared.stop.sleep(HANG_UP_TIME);
                    if scanned > tally.received || out.socket.has_ended() {
                        let problem = "the leader stopped in the middle of its scan";
                        return Err(out.socket.fault(problem));
                    }
                    replica.delete(&self.raw, mirror.end_scan())?;
                    mirror.settle();
                    self.note_caught_up(shard)?;
                    if version == 1 {
                        (0..PROBES).try_for_each(|_| out.send(&Message::Heartbeat))?;
                        probed = Some(Instant::now());
                    }
                }
                Message::Heartbeat if probed.is_some_and(|at| at.elapsed() < PROBE_TIME) => {
                    echoes += 1;
                    if echoes == PROBES {
                        return Ok(());
                    }
                }
                Message::Heartbeat if replica.is_closing() => return Err(Error::Closed),
                Message::Heartbeat => {}
                _ => return Err(out.socket.out_of_turn()),
            }
        }
    }

    /// Commits a frame's `count` entries.
    fn apply(
        &self,
        mut entries: &[u8],
        count: u32,
        mirror: &mut Mirror,
        tally: &mut Tally,
        socket: &Socket,
    ) -> Result<()> {
        let (core, shape) = (&self.shared.replica.0, self.raw.entry.shape);
        // A frame can name more slots than a batch can hold, since a deletion comes with no value.
        let writes_max = (BATCH_BYTES_MAX / 2 / (8 * shape.image_words(0, 0))).min(BATCH_WRITES);
        let (mut batch, mut applied) = (Atomic::default(), 0);
        for _ in 0..count {
            if batch.count() >= writes_max {
                block_on(std::mem::take(&mut batch).apply(core))?;
            }
            let entry = SlotEntry::take(&mut entries, shape.widths());
            let entry = entry.ok_or_else(|| socket.fault("an entry is malformed"))?;
            if mirror.apply(entry, |key, value| batch.write(&self.raw, key, value)) {
                applied += 1;
                if entry.version.is_newer_than(tally.newest) {
                    tally.newest = entry.version;
                }
            }
        }
        if !entries.is_empty() {
            return Err(socket.fault("a batch has more entries than it says"));
        }
        block_on(batch.apply(core))?;
        mirror.settle();
        tally.received += u64::from(count);
        tally.applied += applied;
        self.shared.report(|status| status.position += applied);
        Ok(())
    }

    fn note_caught_up(&self, shard: ShardId) -> Result<()> {
        let mut behind = lock(&self.behind);
        behind.remove(shard);
        if behind.is_empty() {
            block_on(self.shared.replica.0.flush())?;
            self.shared.replica.set_role(Role::Follower)?;
            self.shared.report(|it| (it.state, it.error) = (FollowerState::Streaming, None));
        }
        Ok(())
    }
}
