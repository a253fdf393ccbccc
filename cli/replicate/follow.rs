//! `pinslot follow`: keeps a copy of a leader's store up to date.

use std::path::PathBuf;

use pinslot::Error;
use pinslot::replication::{Follower, FollowerState, FollowerStatus};
use serde_json::json;

use super::link::{Link, Status};
use crate::failure::{Exit, Failure, Result};
use crate::output::Output;
use crate::{interrupt, store};

const EXAMPLES: &str = "\
Examples:
  pinslot follow copy --leader 127.0.0.1:7420
  pinslot follow copy --leader db1:7420 --tls-ca ca.pem --tls-cert node.pem --tls-key node.key
  pinslot follow copy --leader 127.0.0.1:7420 --armdb balances --once";

/// Keep a read-only copy of a leader's store
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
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
        let config = store::creating(&self.dir, self.shards)?;
        let follower = Follower::open(&self.dir, config, &self.leader, options)?;
        interrupt::install()?;
        self.link.watch(out, || {
            let status = follower.status();
            let is_done = self.once && status.state == FollowerState::Streaming;
            match status.error.clone().filter(|_| status.state == FollowerState::Stopped) {
                Some(error) => Err(explain(error)),
                None => Ok((describe(status), is_done)),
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

fn describe(status: FollowerStatus) -> Status {
    let FollowerStatus { state, epoch, position, lag, rescans, error, .. } = status;
    let state = match state {
        FollowerState::Connecting => "connecting",
        FollowerState::CatchingUp => "catching_up",
        FollowerState::Streaming => "streaming",
        _ => "stopped",
    };
    let error = error.map(|error| error.to_string());
    let mut text = format!("{}: epoch {epoch}, position {position}", state.replace('_', " "));
    text.extend(lag.map(|lag| format!(", lag {lag}")));
    text.extend(error.as_ref().map(|error| format!("; {error}")));
    let json = json!({
        "state": state, "epoch": epoch, "position": position, "lag": lag,
        "rescans": rescans, "error": error,
    });
    (text, json)
}
