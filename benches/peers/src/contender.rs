//! The parent's handle on one engine's worker process, its directory and its cgroup.
//!
//! Outside its own turns a worker is stopped with SIGSTOP and has no dirty pages. So no compaction,
//! checkpoint or write-back of one engine runs in another's turn: what an engine puts off, it pays
//! for in its own next turn.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde::Serialize;
use tempfile::TempDir;

use crate::cgroup::Cgroup;
use crate::setup::Setup;
use crate::system;
use crate::worker::{Assignment, Job, Miss, Outcome, Sample};
use crate::workload::Operation;

/// The argument that makes this program a worker.
pub const WORKER_FLAG: &str = "--worker";

pub struct Contender {
    // Dropped in this order: a cgroup must be empty, and the store closed, before it is removed.
    process: Process,
    cgroup: Option<Cgroup>,
    dir: TempDir,
    assignment: Assignment,
    pub description: String,
}

impl Contender {
    /// Opens an empty store in a new directory under `scratch`.
    pub fn start(
        engine: &str,
        setup: Setup,
        scratch: &Path,
        limit_bytes: Option<u64>,
    ) -> Result<Self, Miss> {
        let dir = TempDir::with_prefix_in(engine, scratch).context("cannot create a directory")?;
        let cgroup = limit_bytes.map(Cgroup::create).transpose()?;
        let assignment = Assignment { engine: engine.into(), dir: dir.path().into(), setup };
        let process = Process::spawn(cgroup.as_ref())?;
        let mut contender = Self { process, cgroup, dir, assignment, description: String::new() };
        contender.description = contender.process.turn(&contender.assignment)??.remark;
        Ok(contender)
    }

    pub fn run(&mut self, job: Job) -> Outcome {
        let outcome = self.process.turn(&job)?;
        let dir = File::open(self.dir.path()).context("cannot open the store's directory")?;
        rustix::fs::syncfs(dir).context("cannot write back dirty pages")?;
        outcome
    }

    /// Closes the store, and gives its bytes on disk a key. Only a clean `reopen` may follow.
    pub fn closed_size(&mut self) -> Outcome {
        self.process.close()?;
        let bytes = system::disk_bytes(self.dir.path()).context("cannot list the store")?;
        Ok(Sample { value: bytes as f64 / self.assignment.setup.keys as f64, ..Sample::default() })
    }

    /// Times an open in a new process, after a clean close or after SIGKILL amid writes.
    pub fn reopen(&mut self, kill_after: Option<Duration>, cold: bool) -> Outcome {
        match kill_after {
            Some(time) => self.process.kill_while_writing(time)?,
            None => self.process.close()?,
        }
        if cold {
            system::evict(self.dir.path()).context("cannot evict the store from the page cache")?;
        }
        self.process = Process::spawn(self.cgroup.as_ref())?;
        self.process.turn(&self.assignment)??;
        self.run(Job::Verify)?;
        self.run(Job::OpenTime)
    }
}

/// A worker, killed when dropped.
struct Process(Child);

impl Process {
    fn spawn(cgroup: Option<&Cgroup>) -> Result<Self> {
        // Through /proc, this is the running program even if it has been rebuilt since.
        let mut command = Command::new("/proc/self/exe");
        command.arg(WORKER_FLAG).stdin(Stdio::piped()).stdout(Stdio::piped());
        let process = Self(command.spawn().context("cannot start a worker")?);
        if let Some(cgroup) = cgroup {
            cgroup.admit(process.0.id())?;
        }
        Ok(process)
    }

    fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once reaped, its id may belong to another process.
        if let Some(status) = self.0.try_wait()? {
            bail!("the worker has ended ({status})");
        }
        Ok(kill_process(Pid::from_child(&self.0), signal)?)
    }

    fn send(&mut self, request: &impl Serialize) -> Result<()> {
        self.signal(Signal::CONT)?;
        let input = self.0.stdin.as_mut().context("the worker is closed")?;
        Ok(writeln!(input, "{}", serde_json::to_string(request)?)?)
    }

    /// Thaws the worker for one request and its answer.
    fn turn(&mut self, request: &impl Serialize) -> Result<Outcome> {
        self.send(request)?;
        let mut line = String::new();
        let output = self.0.stdout.as_mut().context("the worker has no output")?;
        // It writes one line for each request, so the buffer never takes in a part of the next.
        if BufReader::new(output).read_line(&mut line)? == 0 {
            bail!("the worker ended ({}); SIGKILL is usually for want of memory", self.0.wait()?);
        }
        let outcome: Outcome = serde_json::from_str(&line).context("unreadable answer")?;
        // One that could not open its store is on its way out, and has nothing to stop.
        if self.signal(Signal::STOP).is_ok() {
            let halted = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            waitid(WaitId::Pid(Pid::from_child(&self.0)), halted)?;
        }
        Ok(outcome)
    }

    fn close(&mut self) -> Result<()> {
        if self.0.try_wait()?.is_none() {
            self.signal(Signal::CONT)?;
        }
        // Waiting closes the worker's input first.
        let status = self.0.wait()?;
        ensure!(status.success(), "the store did not close cleanly ({status})");
        Ok(())
    }

    fn kill_while_writing(&mut self, time: Duration) -> Result<()> {
        self.send(&Job::Run { operation: Operation::PutMany(1000), threads: 2, time: time * 100 })?;
        std::thread::sleep(time);
        self.signal(Signal::KILL)?;
        self.0.wait()?;
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Its store is about to be deleted, so there is nothing to close or to report.
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
