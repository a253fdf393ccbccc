//! `pinslot doctor`: what the host gives the engine, and what each shortfall costs.
//!
//! It opens no store and leaves no file, so it is safe beside a running application.

mod drive;
mod open_files;
mod system;

use std::fmt::Display;
use std::path::PathBuf;

use serde::Serialize;
use serde_json::json;

use crate::failure::Result;
use crate::host::{Drive, Machine};
use crate::output::{Output, printable};
use crate::units;

const EXAMPLES: &str = "\
Examples:
  pinslot doctor
  sudo -u app pinslot doctor /var/lib/app/store
  pinslot doctor --json | jq -e '.shortfalls == 0'";

/// Check what this host and drive allow, with the cost and the fix for each shortfall
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Doctor {
    /// A store, or any directory on the drive that will hold one
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Finding {
    subject: &'static str,
    found: String,
    #[serde(flatten)]
    status: Status,
}

#[derive(Serialize)]
#[serde(tag = "status", rename_all = "snake_case")]
enum Status {
    Ok,
    Unknown,
    Shortfall { cost: &'static str, fix: String },
}

impl Finding {
    fn new(subject: &'static str, found: impl Display) -> Self {
        Self { subject, found: found.to_string(), status: Status::Ok }
    }

    fn unknown(subject: &'static str, why: impl Display) -> Self {
        Self { status: Status::Unknown, ..Self::new(subject, why) }
    }

    /// Makes it a shortfall, if `is_short`.
    fn short_if(self, is_short: bool, cost: &'static str, fix: impl Display) -> Self {
        match is_short {
            true => Self { status: Status::Shortfall { cost, fix: fix.to_string() }, ..self },
            false => self,
        }
    }
}

impl Doctor {
    pub fn run(self, out: &mut Output) -> Result {
        let (machine, drive) = (Machine::describe(), Drive::under(&self.dir)?);
        let mut findings = system::examine(&machine);
        findings.push(open_files::examine(&self.dir, machine.usable_cores));
        findings.extend(drive::examine(&self.dir, &drive));
        let is_short = |finding: &&Finding| matches!(finding.status, Status::Shortfall { .. });
        let shortfalls = findings.iter().filter(is_short).count() as u64;
        if self.json {
            return out.json(&json!({
                "machine": machine, "drive": drive, "findings": findings, "shortfalls": shortfalls,
            }));
        }
        for Finding { subject, found, status } in &findings {
            let mark = match status {
                Status::Ok => "ok",
                Status::Unknown => "?",
                Status::Shortfall { .. } => "SHORT",
            };
            writeln!(out, "{mark:<6}{subject:<16}{}", printable(found))?;
            if let Status::Shortfall { cost, fix } = status {
                writeln!(out, "{:>21} {cost}\n{:>21} {fix}", "cost:", "fix:")?;
            }
        }
        let shortfalls = units::counted(shortfalls, "shortfall");
        writeln!(out, "\n{shortfalls}. `pinslot bench --dir DIR` measures the drive.")
    }
}
