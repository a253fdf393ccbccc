//! What `serve` and `follow` share: the flags of a connection, and watching one.
//!
//! Both run until a signal comes, which is their ordinary end: they close the store and succeed.
//! Meanwhile they print their status when it has changed, at most once a second.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use pinslot::replication::{Options, Tls};
use serde_json::Value;

use crate::failure::Result;
use crate::output::{Output, printable};
use crate::{files, interrupt};

const STATUS_INTERVAL: Duration = Duration::from_secs(1);
const PEM_BYTES_MAX: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Link {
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
pub type Status = (String, Value);

impl Link {
    pub fn options(&self) -> Result<Options> {
        let mut options = Options::default().allow_plaintext(self.allow_plaintext);
        let paths = [&self.tls_ca, &self.tls_cert, &self.tls_key].into_iter().flatten();
        let pems = paths.map(|path| files::read(path, "a PEM file", PEM_BYTES_MAX));
        if let [authority, certificate, key] = &pems.collect::<Result<Vec<_>>>()?[..] {
            options = options.tls(Tls::from_pem(authority, certificate, key)?);
        }
        let options = options.timeout(Duration::from_secs(self.timeout));
        Ok(self.armdb.iter().fold(options, Options::armdb))
    }

    pub fn print(&self, out: &mut Output, (text, json): &Status) -> Result {
        if self.json { out.json(json) } else { writeln!(out, "{}", printable(text)) }?;
        out.flush()
    }

    /// Prints what `look` reports, until it says that it is the last or a signal comes.
    pub fn watch(
        &self,
        out: &mut Output,
        mut look: impl FnMut() -> Result<(Status, bool)>,
    ) -> Result {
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
