//! A file that appears whole or not at all. It is made first, so that a bad path costs no run.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::NamedTempFile;

use crate::failure::{Exit, Failure, Result};
use crate::files;

pub struct Draft<'a> {
    file: NamedTempFile,
    path: &'a Path,
    overwrite: bool,
}

impl<'a> Draft<'a> {
    pub fn reserve(path: &'a Path, overwrite: bool) -> Result<Self> {
        let refuse = |why| Err(Exit::WouldOverwrite.because(format!("{} {why}", path.display())));
        match path.symlink_metadata() {
            Ok(found) if !found.is_file() => return refuse("exists and is not a regular file"),
            Ok(_) if !overwrite => return refuse("exists; pass --overwrite to replace it"),
            _ => {}
        }
        let mut builder = tempfile::Builder::new();
        builder.prefix(".pinslot-").permissions(PermissionsExt::from_mode(0o666));
        let file = builder.tempfile_in(files::existing_parent(path)?);
        Ok(Self { file: file.map_err(Failure::io("write", path))?, path, overwrite })
    }

    pub fn publish(self, text: &str) -> Result {
        let Self { mut file, path, overwrite } = self;
        let failure = Failure::io("write", path);
        file.write_all(text.as_bytes()).map_err(&failure)?;
        let renamed = if overwrite { file.persist(path) } else { file.persist_noclobber(path) };
        renamed.map(drop).map_err(|refusal| failure(refusal.error))
    }
}
