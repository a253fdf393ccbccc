//! A submitted operation on its way to its one completion, and the line it waits in.

use std::collections::VecDeque;
use std::io;

use crate::resume::{Call, Device, Progress};
use crate::{Buffer, Completion, Operation};

impl Operation {
    fn as_call(&mut self) -> Call<'_> {
        match *self {
            Self::Read { offset, ref mut buffer } => Call::Read { offset, into: buffer },
            Self::Write { offset, ref buffer, sync } => Call::Write { offset, from: buffer, sync },
            Self::Sync => Call::Sync,
            Self::Allocate { offset, bytes } => Call::Allocate { offset, bytes },
            Self::PunchHole { offset, bytes } => Call::PunchHole { offset, bytes },
        }
    }

    fn complete(self, token: u64, result: io::Result<usize>) -> Completion {
        let buffer = match self {
            Self::Read { buffer, .. } | Self::Write { buffer, .. } => Some(buffer),
            Self::Sync | Self::Allocate { .. } | Self::PunchHole { .. } => None,
        };
        Completion { token, result, buffer }
    }
}

/// Holds its file, so that detaching one never disturbs the operations on it.
pub(crate) struct Job<F> {
    pub(crate) file: F,
    token: u64,
    operation: Operation,
    progress: Progress,
}

impl<F> Job<F> {
    /// The job for an operation, or its failed completion if the file or the range is bad.
    pub(crate) fn new(
        token: u64,
        file: io::Result<F>,
        mut operation: Operation,
    ) -> Result<Self, Completion> {
        match (file, Progress::new(&operation.as_call())) {
            (Ok(file), Ok(progress)) => Ok(Self { file, token, operation, progress }),
            (Err(error), _) | (_, Err(error)) => Err(operation.complete(token, Err(error))),
        }
    }

    pub(crate) fn is_read(&self) -> bool {
        matches!(self.operation, Operation::Read { .. })
    }

    pub(crate) fn is_durable_write(&self) -> bool {
        matches!(self.operation, Operation::Write { sync: Some(_), .. })
    }

    pub(crate) fn buffer(&self) -> Option<&Buffer> {
        match &self.operation {
            Operation::Read { buffer, .. } | Operation::Write { buffer, .. } => Some(buffer),
            Operation::Sync | Operation::Allocate { .. } | Operation::PunchHole { .. } => None,
        }
    }

    /// The next attempt, and the file to make it on.
    pub(crate) fn next_call(&mut self) -> (&F, Call<'_>) {
        (&self.file, self.progress.remainder(self.operation.as_call()))
    }

    /// Ends the job and gives up its file.
    pub(crate) fn complete(self, result: io::Result<usize>) -> (Completion, F) {
        (self.operation.complete(self.token, result), self.file)
    }

    /// See [`Progress::advance`].
    pub(crate) fn advance<D: Device>(
        &mut self,
        result: io::Result<usize>,
    ) -> Option<io::Result<usize>>
    where
        F: AsRef<D>,
    {
        self.progress.advance(result, self.file.as_ref())
    }

    /// Carries out the whole operation on this thread.
    pub(crate) fn run<D: Device>(&mut self) -> io::Result<usize>
    where
        F: AsRef<D>,
    {
        self.file.as_ref().run(self.operation.as_call())
    }
}

/// Jobs that have not started. Durable writes go first: a caller is waiting on each, and a flood
/// of reads or background writes must not add to its latency.
pub(crate) struct Backlog<F> {
    durable_writes: VecDeque<Job<F>>,
    others: VecDeque<Job<F>>,
}

impl<F> Backlog<F> {
    pub(crate) fn new() -> Self {
        Self { durable_writes: VecDeque::new(), others: VecDeque::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.durable_writes.len() + self.others.len()
    }

    pub(crate) fn push(&mut self, job: Job<F>) {
        let line = if job.is_durable_write() { &mut self.durable_writes } else { &mut self.others };
        line.push_back(job);
    }

    pub(crate) fn pop(&mut self) -> Option<Job<F>> {
        self.durable_writes.pop_front().or_else(|| self.others.pop_front())
    }
}
