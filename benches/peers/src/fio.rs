//! What the drive itself can do, according to fio.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::store::Unsupported;
use crate::worker::Sample;

/// The name of its column.
pub const NAME: &str = "fio";

#[derive(Clone, Copy)]
pub enum Probe {
    /// Direct 4 KiB random reads.
    RandomReads { depth: usize },
    /// Direct 512 KiB sequential writes over written blocks, with one sync at the end.
    SequentialWrites { depth: usize },
}

impl Probe {
    /// Operations per second on a file of `file_bytes` in `scratch`, which later runs reuse.
    pub fn run(self, scratch: &Path, file_bytes: u64, time: Duration) -> Result<Sample> {
        let (direction, pattern, depth) = match self {
            Self::RandomReads { depth } => ("read", "--rw=randread --bs=4k --randrepeat=0", depth),
            Self::SequentialWrites { depth } => {
                ("write", "--rw=write --bs=512k --overwrite=1 --end_fsync=1", depth)
            }
        };
        let settings = format!("{pattern} --iodepth={depth} --ioengine=io_uring --direct=1");
        let output = Command::new(NAME)
            .current_dir(scratch)
            .args(["--name=probe", "--filename=fio.data", "--time_based", "--output-format=json"])
            .args(settings.split(' '))
            .arg(format!("--size={file_bytes}"))
            .arg(format!("--runtime={}ms", time.as_millis()))
            .output();
        let output = match output {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                return Err(Unsupported("fio is not installed").into());
            }
            output => output?,
        };
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        let report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        let value = report["jobs"][0][direction]["iops"].as_f64().context("fio gave no rate")?;
        let version = report["fio version"].as_str().unwrap_or(NAME);
        Ok(Sample { value, remark: format!("{version} `{settings}`"), ..Sample::default() })
    }
}
