//! Publishing: moves changes from the pipeline into the tables, and tells whoever waits for them.
//!
//! - Changes are published strictly in order, and so are the [`Action`]s between them.
//! - The changes of one action appear together: the read barrier is raised meanwhile.
//! - A caller is answered only when all of its round can be read.

mod action;
mod publisher;
mod subscribers;

pub use self::action::{Action, Then};
pub use self::publisher::{Publisher, Targets};
