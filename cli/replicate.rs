//! `pinslot serve`, `follow` and `promote`.
//!
//! The first two run until a signal comes, which is their ordinary end: they close the store and
//! succeed. Meanwhile they print their status when it has changed, at most once a second.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use pinslot::Error;
use pinslot::replication::{self, Follower, FollowerState, FollowerStatus};
use pinslot::replication::{Leader, LeaderStatus, Options, Tls};
use serde_json::{Value, json};

use crate::failure::{Exit, Failure, Result};
use crate::output::{self, Output, printable};
use crate::{interrupt, store};

const STATUS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
struct Link {
    /// Speak armdb's protocol, for this one fixed collection
    #[arg(long, value_name = "COLLECTION")]
    armdb: Option<String>,
    /// The authority that has signed the other side's certificate, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["tls_cert", "tls_key"])]
    tls_ca: Option<PathBuf>,
    /// This side's certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_ca")]
    tls_cert: Option<PathBuf>,
    /// This side's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_ca")]
    tls_key: Option<PathBuf>,
    /// Allow an address other than loopback without TLS
    #[arg(long, conflicts_with = "tls_ca")]
    allow_plaintext: bool,
    /// How long a handshake may take, or a peer be silent
    #[arg(long, value_name = "SECONDS", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=3600))]
    timeout: u64,
    /// Print each status as a line of JSON
    #[arg(long)]
    json: bool,
}

/// A status for a person, and the same for a script.
type Status = (String, Value);

impl Link {
    fn options(&self) -> Result<Options> {
        let mut options = Options::default().allow_plaintext(self.allow_plaintext);
        let paths = [&self.tls_ca, &self.tls_cert, &self.tls_key].into_iter().flatten();
        let files = paths.map(|path| fs::read(path).map_err(Failure::io("read", path)));
        if let [authority, certificate, key] = &files.collect::<Result<Vec<_>>>()?[..] {
            options = options.tls(Tls::from_pem(authority, certificate, key)?);
        }
        let options = options.timeout(Duration::from_secs(self.timeout));
        Ok(self.armdb.iter().fold(options, Options::armdb))
    }

    fn print(&self, out: &mut Output, (text, json): &Status) -> Result {
        if self.json { out.json(json) } else { writeln!(out, "{}", printable(text)) }?;
        out.flush()
    }

    /// Prints what `look` reports, until it says that it is the last or a signal comes.
    fn watch(&self, out: &mut Output, mut look: impl FnMut() -> Result<(Status, bool)>) -> Result {
        let (mut shown, mut due) = (None, Instant::now());
        loop {
            let (status, is_last) = look()?;
            let is_last = is_last || interrupt::check().is_err();
            if (is_last || Instant::now() >= due) && shown.as_ref() != Some(&status) {
                self.print(out, &status)?;
                (shown, due) = (Some(status), Instant::now() + STATUS_INTERVAL);
            }
            if is_last {
                return Ok(());
            }
            thread::sleep(interrupt::POLL_INTERVAL);
        }
    }
}

const SERVE_EXAMPLES: &str = "\
The store is locked while it is served. An application that also writes to it starts a Leader itself.

Examples:
  pinslot serve store --listen 127.0.0.1:7420
  pinslot serve store --listen 0.0.0.0:7420 --tls-ca ca.pem --tls-cert node.pem --tls-key node.key
  pinslot serve store --listen 127.0.0.1:7420 --armdb balances";

/// Let followers copy a store
#[derive(clap::Args)]
#[command(after_help = SERVE_EXAMPLES)]
pub struct Serve {
    /// The store
    dir: PathBuf,
    /// Where to listen; port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT")]
    listen: String,
    #[command(flatten)]
    link: Link,
}

impl Serve {
    pub fn run(self, out: &mut Output) -> Result {
        let options = self.link.options()?;
        let engine = store::open(&self.dir, store::config())?;
        interrupt::install()?;
        let leader = Leader::start(&engine, &self.listen, options)?;
        let address = leader.address();
        self.link
            .print(out, &(format!("listening on {address}"), json!({ "listening": address })))?;
        self.link.watch(out, || Ok((describe_leader(leader.status()), false)))?;
        drop(leader);
        Ok(engine.close()?)
    }
}

fn describe_leader(LeaderStatus { epoch, position, followers, .. }: LeaderStatus) -> Status {
    let mut text = format!("epoch {epoch}, position {position}");
    let mut peers = Vec::new();
    for peer in followers {
        let lag = peer.lag.map_or("is taking a copy".into(), |lag| format!("lags by {lag}"));
        text += &format!("; {} {lag}", peer.address);
        peers.push(json!({ "address": peer.address, "position": peer.position, "lag": peer.lag }));
    }
    (text, json!({ "epoch": epoch, "position": position, "followers": peers }))
}

const FOLLOW_EXAMPLES: &str = "\
Examples:
  pinslot follow copy --leader 127.0.0.1:7420
  pinslot follow copy --leader db1:7420 --tls-ca ca.pem --tls-cert node.pem --tls-key node.key
  pinslot follow copy --leader 127.0.0.1:7420 --armdb balances --once";

/// Keep a read-only copy of a leader's store
#[derive(clap::Args)]
#[command(after_help = FOLLOW_EXAMPLES)]
pub struct Follow {
    /// The copy, which is created if there is none
    dir: PathBuf,
    /// Where the leader listens
    #[arg(long, value_name = "HOST:PORT")]
    leader: String,
    /// A new copy's shard count [default: one for each core]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    shards: Option<u8>,
    /// Stop once the copy has all that the leader had when it connected
    #[arg(long)]
    once: bool,
    /// If the store has writes that the leader lacks, throw its data away and copy the leader's
    #[arg(long)]
    discard_diverged: bool,
    #[command(flatten)]
    link: Link,
}

impl Follow {
    pub fn run(self, out: &mut Output) -> Result {
        let options = self.link.options()?.discard_diverged(self.discard_diverged);
        store::existing_parent(&self.dir)?;
        let config = store::config().create(true);
        let config = self.shards.into_iter().fold(config, |it, count| it.shards(count.into()));
        let follower = Follower::open(&self.dir, config, &self.leader, options)?;
        interrupt::install()?;
        self.link.watch(out, || {
            let status = follower.status();
            let is_done = self.once && status.state == FollowerState::Streaming;
            match status.error.clone().filter(|_| status.state == FollowerState::Stopped) {
                Some(error) => Err(explain(error)),
                None => Ok((describe_follower(status), is_done)),
            }
        })?;
        let engine = follower.engine().clone();
        drop(follower);
        engine.close()?;
        // A script that asked for a whole copy must not take a signal for success.
        if self.once { interrupt::check() } else { Ok(()) }
    }
}

fn explain(error: Error) -> Failure {
    match error {
        Error::Unrelated(_) => Exit::WouldOverwrite.because(error),
        Error::Diverged(_) => {
            Exit::WouldOverwrite.because(format!("{error} with --discard-diverged"))
        }
        error => error.into(),
    }
}

fn describe_follower(status: FollowerStatus) -> Status {
    let FollowerStatus { state, epoch, position, lag, rescans, error, .. } = status;
    let state = match state {
        FollowerState::Connecting => "connecting",
        FollowerState::CatchingUp => "catching up",
        FollowerState::Streaming => "streaming",
        _ => "stopped",
    };
    let error = error.map(|error| error.to_string());
    let mut text = format!("{state}: epoch {epoch}, position {position}");
    text.extend(lag.map(|lag| format!(", lag {lag}")));
    text.extend(error.as_ref().map(|error| format!("; {error}")));
    let json = json!({
        "state": state, "epoch": epoch, "position": position, "lag": lag,
        "rescans": rescans, "error": error,
    });
    (text, json)
}

const PROMOTE_EXAMPLES: &str = "\
Stop `pinslot follow` first, and the old leader too: nothing here does.

Examples:
  pinslot promote copy";

/// Make a follower's store take writes, in a new epoch
#[derive(clap::Args)]
#[command(after_help = PROMOTE_EXAMPLES)]
pub struct Promote {
    /// The follower's store
    dir: PathBuf,
}

impl Promote {
    pub fn run(self) -> Result {
        replication::promote(&self.dir, store::config())?.close()?;
        output::note(format_args!("{} now takes writes", self.dir.display()));
        Ok(())
    }
}
