//! `pinslot serve`: leads a store that no application has open.

use std::path::PathBuf;

use pinslot::replication::{Leader, LeaderStatus};
use serde_json::json;

use super::link::{Link, Status};
use crate::failure::Result;
use crate::output::Output;
use crate::{interrupt, store};

const EXAMPLES: &str = "\
The store is locked while it is served. An application that also writes to it starts a Leader itself.

Examples:
  pinslot serve store --listen 127.0.0.1:7420
  pinslot serve store --listen 0.0.0.0:7420 --tls-ca ca.pem --tls-cert node.pem --tls-key node.key
  pinslot serve store --listen 127.0.0.1:7420 --armdb balances";

/// Let followers copy a store
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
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
        self.link.watch(out, || Ok((describe(leader.status()), false)))?;
        drop(leader);
        Ok(engine.close()?)
    }
}

fn describe(LeaderStatus { epoch, position, followers, .. }: LeaderStatus) -> Status {
    let mut text = format!("epoch {epoch}, position {position}");
    let mut peers = Vec::new();
    for peer in followers {
        let lag = peer.lag.map_or("is taking a copy".into(), |lag| format!("lags by {lag}"));
        text += &format!("; {} {lag}", peer.address);
        peers.push(json!({ "address": peer.address, "position": peer.position, "lag": peer.lag }));
    }
    (text, json!({ "epoch": epoch, "position": position, "followers": peers }))
}
