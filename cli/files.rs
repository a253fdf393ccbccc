//! The files and directories that a command line names, as the file system has them.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::failure::{Exit, Failure, Result};
use crate::units;

/// All of a file that holds `what`. The limit keeps a mistyped path from filling the memory.
pub fn read(path: &Path, what: &str, bytes_max: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(bytes_max as u64 + 1).read_to_end(&mut bytes))
        .map_err(Failure::io("read", path))?;
    if bytes.len() > bytes_max {
        let (path, limit) = (path.display(), units::bytes(bytes_max as u64));
        return Err(
            Exit::BadInput.because(format!("{path} is over the {limit} that {what} can take"))
        );
    }
    Ok(bytes)
}

/// Where something new will go. A missing parent is far more often a slip than a wish.
pub fn existing_parent(path: &Path) -> Result<&Path> {
    let parent = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    parent.metadata().map_err(Failure::io("find the directory", parent))?;
    Ok(parent)
}

/// The blocks of its files, which leaves out their holes.
pub fn disk_bytes(directory: &Path) -> Result<u64> {
    let file_bytes = |entry: io::Result<fs::DirEntry>| Ok(entry?.metadata()?.blocks() * 512);
    let total = fs::read_dir(directory).and_then(|entries| entries.map(file_bytes).sum());
    total.map_err(Failure::io("list", directory))
}
