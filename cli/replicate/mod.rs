//! The commands of replication.

mod follow;
mod link;
mod promote;
mod serve;

pub use self::follow::Follow;
pub use self::promote::Promote;
pub use self::serve::Serve;
