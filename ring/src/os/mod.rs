//! Real directories and files, and what the host allows.

mod cores;
mod directory;
mod file;
mod lock;
mod memory;
mod overwrite;
mod process;

pub(crate) use cores::Cores;
pub use directory::{DirectoryOptions, OsDirectory};
pub(crate) use file::OsFile;
pub(crate) use lock::{DirectoryLock, LockTerms};
pub use memory::MemoryDirectory;
pub use process::Process;
