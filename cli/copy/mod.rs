//! The commands that make a new store from an old one, which they only read.

mod backup;
mod salvage;

use std::fs;
use std::path::{Path, PathBuf};

pub use self::backup::Backup;
pub use self::salvage::Salvage;
use crate::failure::{Exit, Result};
use crate::{files, interrupt, progress};

#[derive(clap::Args)]
struct Route {
    /// The store to read
    dir: PathBuf,
    /// Where the new store goes: an empty directory, or none yet
    destination: PathBuf,
}

impl Route {
    fn copy<T: Send + 'static>(
        &self,
        label: &str,
        work: impl FnOnce(&Path, &Path) -> pinslot::Result<T> + Send + 'static,
    ) -> Result<T> {
        interrupt::install()?;
        let (source, destination) = (self.dir.clone(), self.destination.clone());
        let shown = self.destination.display();
        files::existing_parent(&destination)?;
        if self.is_taken() {
            let refusal = format!("{shown} is not an empty directory; choose another destination");
            return Err(Exit::WouldOverwrite.because(refusal));
        }
        let _spinner = progress::spinner(label);
        let outcome = interrupt::abandonable(move || Ok(work(&source, &destination)?));
        outcome.flatten().map_err(|failure| match self.is_taken() {
            true => failure.and(format!("{shown} holds an unfinished copy, which will not open")),
            false => failure,
        })
    }

    fn is_taken(&self) -> bool {
        match fs::read_dir(&self.destination) {
            Ok(entries) => entries.flatten().any(|entry| entry.file_name() != "lost+found"),
            Err(_) => self.destination.exists() && !self.destination.is_dir(),
        }
    }
}
