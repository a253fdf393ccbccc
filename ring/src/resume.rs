//! Turns calls that may be short or interrupted into whole transfers.
//!
//! Every back end and the simulated disk resume through [`Progress`]. A transfer always resumes at
//! a block boundary, repeating a partial block, because `O_DIRECT` accepts nothing else.

use std::io::{self, ErrorKind};

use crate::{BLOCK_BYTES, SyncMethod};

/// Below the kernel's limit for one transfer, and within a submission entry's 32-bit length.
const CALL_BYTES_MAX: usize = 1 << 30;
/// Attempts in a row that may fail to finish a block before the transfer is given up.
const STALLS_MAX: u32 = 1000;

/// One request to a device, which may carry out only the start of it.
pub(crate) enum Call<'a> {
    Read {
        offset: u64,
        into: &'a mut [u8],
    },
    /// With `sync`, a device that reports the full count has also made this call and the short
    /// ones before it durable.
    Write {
        offset: u64,
        from: &'a [u8],
        sync: Option<SyncMethod>,
    },
    Sync,
    Allocate {
        offset: u64,
        bytes: u64,
    },
    PunchHole {
        offset: u64,
        bytes: u64,
    },
}

impl Call<'_> {
    fn reborrow(&mut self) -> Call<'_> {
        match *self {
            Call::Read { offset, ref mut into } => Call::Read { offset, into },
            Call::Write { offset, from, sync } => Call::Write { offset, from, sync },
            Call::Sync => Call::Sync,
            Call::Allocate { offset, bytes } => Call::Allocate { offset, bytes },
            Call::PunchHole { offset, bytes } => Call::PunchHole { offset, bytes },
        }
    }
}

/// A file that takes calls one at a time.
pub(crate) trait Device {
    /// Makes one attempt and returns the bytes transferred.
    fn attempt(&self, call: Call<'_>) -> io::Result<usize>;

    /// The file's length, which tells a read that reached the end from one that was cut short.
    fn end(&self) -> io::Result<u64>;

    /// Stops using `O_DIRECT`. Returns whether that may cure an `EINVAL`.
    fn step_down(&self) -> bool {
        false
    }

    /// Carries out all of `call`, blocking.
    fn run(&self, mut call: Call<'_>) -> io::Result<usize>
    where
        Self: Sized,
    {
        let mut progress = Progress::new(&call)?;
        loop {
            let result = self.attempt(progress.remainder(call.reborrow()));
            if let Some(outcome) = progress.advance(result, self) {
                return outcome;
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Read,
    Write,
    Sync,
    Fallocate,
}

/// How far a call has got.
pub(crate) struct Progress {
    kind: Kind,
    offset: u64,
    bytes: u64,
    /// A multiple of the block size.
    done_bytes: usize,
    stalls: u32,
    stepped_down: bool,
}

impl Progress {
    pub(crate) fn new(call: &Call<'_>) -> io::Result<Self> {
        let (kind, offset, bytes) = match call {
            Call::Read { offset, into } => (Kind::Read, *offset, into.len() as u64),
            Call::Write { offset, from, .. } => (Kind::Write, *offset, from.len() as u64),
            Call::Sync => (Kind::Sync, 0, 0),
            Call::Allocate { offset, bytes } | Call::PunchHole { offset, bytes } => {
                (Kind::Fallocate, *offset, *bytes)
            }
        };
        check_range(offset, bytes)?;
        Ok(Self { kind, offset, bytes, done_bytes: 0, stalls: 0, stepped_down: false })
    }

    /// The part of `whole` to attempt next.
    pub(crate) fn remainder<'a>(&self, whole: Call<'a>) -> Call<'a> {
        let offset = self.offset + self.done_bytes as u64;
        let range = |bytes: usize| self.done_bytes..bytes.min(self.done_bytes + CALL_BYTES_MAX);
        match whole {
            Call::Read { into, .. } => {
                let range = range(into.len());
                Call::Read { offset, into: &mut into[range] }
            }
            Call::Write { from, sync, .. } => {
                Call::Write { offset, from: &from[range(from.len())], sync }
            }
            indivisible => indivisible,
        }
    }

    /// Takes the result of an attempt. Returns the outcome, or `None` if another attempt is due.
    pub(crate) fn advance(
        &mut self,
        result: io::Result<usize>,
        device: &impl Device,
    ) -> Option<io::Result<usize>> {
        let count = match result {
            Ok(count) => count,
            Err(error) => return self.recover(error, device),
        };
        let reached = self.done_bytes + count;
        if reached as u64 == self.bytes || matches!(self.kind, Kind::Sync | Kind::Fallocate) {
            return Some(Ok(reached));
        }
        if self.kind == Kind::Read {
            match device.end() {
                Ok(end) if self.offset + (reached as u64) < end => {}
                at_end => return Some(at_end.map(|_| reached)),
            }
        }
        if count < BLOCK_BYTES {
            let at = self.offset + reached as u64;
            // A write does this at a limit on file size that is not a whole number of blocks.
            let kind =
                if self.kind == Kind::Write { ErrorKind::FileTooLarge } else { ErrorKind::Other };
            return self
                .stall(|| io::Error::new(kind, format!("transfers keep stopping at byte {at}")));
        }
        self.done_bytes = reached - reached % BLOCK_BYTES;
        self.stalls = 0;
        None
    }

    fn recover(&mut self, error: io::Error, device: &impl Device) -> Option<io::Result<usize>> {
        match (error.raw_os_error(), self.kind) {
            (Some(libc::EINTR), _) => None,
            (Some(libc::EAGAIN), _) => self.stall(|| error),
            (Some(libc::EOPNOTSUPP | libc::ENOSYS), Kind::Fallocate) => Some(Ok(0)),
            (Some(libc::EINVAL), Kind::Fallocate) if self.bytes == 0 => Some(Ok(0)),
            (Some(libc::EINVAL), Kind::Read | Kind::Write)
                if !self.stepped_down && device.step_down() =>
            {
                self.stepped_down = true;
                None
            }
            _ => Some(Err(error)),
        }
    }

    fn stall(&mut self, error: impl FnOnce() -> io::Error) -> Option<io::Result<usize>> {
        self.stalls += 1;
        (self.stalls > STALLS_MAX).then(|| Err(error()))
    }
}

/// Refuses a range that is unaligned, or that the kernel would take for a negative one.
pub(crate) fn check_range(offset: u64, bytes: u64) -> io::Result<()> {
    let problem = if !(offset | bytes).is_multiple_of(BLOCK_BYTES as u64) {
        "is not aligned to 4,096 bytes"
    } else if offset.saturating_add(bytes) > i64::MAX as u64 {
        "ends past the largest file offset"
    } else {
        return Ok(());
    };
    let message = format!("the range of {bytes} bytes at offset {offset} {problem}");
    Err(io::Error::new(ErrorKind::InvalidInput, message))
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    /// Answers writes from a script, repeating its last line. Negative lines are error numbers.
    struct Script(&'static [i32], RefCell<Vec<u64>>);

    impl Device for Script {
        fn attempt(&self, call: Call<'_>) -> io::Result<usize> {
            let Call::Write { offset, sync: Some(_), .. } = call else { panic!("lost the sync") };
            let mut offsets = self.1.borrow_mut();
            let line = self.0[offsets.len().min(self.0.len() - 1)];
            offsets.push(offset);
            usize::try_from(line).map_err(|_| io::Error::from_raw_os_error(-line))
        }

        fn end(&self) -> io::Result<u64> {
            Ok(0)
        }

        fn step_down(&self) -> bool {
            true
        }
    }

    fn write(lines: &'static [i32]) -> (Option<usize>, Vec<u64>) {
        let script = Script(lines, RefCell::default());
        let call = Call::Write { offset: 0, from: &[0; 12288], sync: Some(SyncMethod::Dsync) };
        (script.run(call).ok(), script.1.take())
    }

    #[test]
    fn writes_resume_at_block_boundaries() {
        let lines = &[512, 4608, -libc::EINTR, -libc::EAGAIN, 4096, 4096];
        assert_eq!(write(lines), (Some(12288), vec![0, 0, 4096, 4096, 4096, 8192]));
    }

    #[test]
    fn refused_alignment_is_retried_once() {
        assert_eq!(write(&[-libc::EINVAL, 12288]), (Some(12288), vec![0, 0]));
        assert_eq!(write(&[-libc::EINVAL]), (None, vec![0, 0]));
    }

    #[test]
    fn a_transfer_that_never_advances_fails() {
        for lines in [&[0], &[100], &[-libc::EAGAIN]] {
            assert_eq!(write(lines).0, None);
        }
    }
}
