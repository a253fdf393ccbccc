//! Transactions: optimistic, and computed from the newest *queued* values.
//!
//! A closure runs on its caller's thread, with no lock held. When it returns, its reads and writes
//! are queued as the conditions and the writes of a batch, and the next closure sees those writes at
//! once. Only then does the caller wait for the sync, so a hot key costs no more than a cold one.
//!
//! - What is *committed* is safe because shards check the conditions, as they do for any batch. An
//!   answer comes only when all that is before it has been published, so no result outruns a write
//!   that it rests on.
//! - What a closure *sees* is consistent because each read first checks that all the earlier ones
//!   still hold, against other transactions and against plain writes.
//! - A transaction that keeps losing gets [priority](crate::link::priority).
//!
//! | module | job |
//! |---|---|
//! | `overlay` | the keys that transactions are using, with their newest values |
//! | `sequencer` | keeps that true as bundles end and plain writes land |
//! | `commit` | puts a transaction into a bundle |
//! | `footprint` | what one transaction has read and written, and the limits on that |
//! | `attempt`, `scan` | the reads and writes of one run of a closure |
//! | `validation` | keeps what that sees consistent |
//! | `expiry` | what deadlines mean to it |
//! | `halt`, `waiting` | why it cannot go on, and getting what it lacks |
//! | `contention` | when to ask for priority |
//! | `call` | runs closures until they have committed |

mod attempt;
mod call;
mod commit;
mod contention;
mod expiry;
mod footprint;
mod halt;
mod overlay;
mod scan;
mod sequencer;
mod validation;
mod waiting;

pub use self::attempt::Attempt;
pub use self::call::run;
pub use self::halt::Waiting;
pub use self::scan::TransactionScan;
pub(super) use self::sequencer::Sequencer;
