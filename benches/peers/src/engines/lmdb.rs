//! LMDB through heed.

use std::ops::Bound;
use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvFlags, EnvOpenOptions};

use super::version::crate_version;
use crate::data::{Entry, Key};
use crate::setup::Setup;
use crate::store::{Lookup, Store, Visit};

pub struct Lmdb {
    pub env: Env,
    pub db: Database<'static, Bytes, Bytes>,
}

impl Store for Lmdb {
    #[allow(unsafe_code)]
    fn open(dir: &Path, setup: &Setup) -> Result<Self> {
        let mut flags = EnvFlags::empty();
        flags.set(EnvFlags::NO_SYNC, setup.batched);
        // Its manual advises this for random reads of a store that is larger than memory.
        flags.set(EnvFlags::NO_READ_AHEAD, setup.budget_bytes.is_some());
        // SAFETY: the directory is this process's alone and is opened once, so nothing changes
        // the file under the map. Neither flag bears on memory safety while the machine runs.
        let env = unsafe { EnvOpenOptions::new().map_size(1 << 40).flags(flags).open(dir)? };
        let created =
            env.create_databases_and_commit(env.write_txn()?, |opener, transaction| {
                opener.create_database(transaction, None).map(CommitOrAbort::<_, ()>::Commit)
            })?;
        Ok(Self { db: created.unwrap_commit(), env })
    }

    fn describe(&self) -> String {
        let heed::LmdbVersion { major, minor, patch, .. } = heed::lmdb_version();
        format!(
            "LMDB {major}.{minor}.{patch} through {}: synced commits. Batched: `NO_SYNC`, with \
             which a power cut may corrupt it, and `force_sync` from another thread. Under a \
             budget: `NO_READ_AHEAD`",
            crate_version("heed")
        )
    }

    fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
        let transaction = self.env.read_txn()?;
        keys.iter().try_for_each(|key| visit(key, self.db.get(&transaction, key.bytes())?))
    }

    fn scan(&self, starts: &[Key], limit: usize, mut visit: impl Visit) -> Result<()> {
        let transaction = self.env.read_txn()?;
        for start in starts {
            let range = (Bound::Included(start.bytes()), Bound::Unbounded);
            for entry in self.db.range(&transaction, &range)?.take(limit) {
                let (key, value) = entry?;
                visit(start, key, value)?;
            }
        }
        Ok(())
    }

    fn commit(&self, entries: &[Entry]) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        for (key, value) in entries {
            self.db.put(&mut transaction, key.bytes(), value)?;
        }
        Ok(transaction.commit()?)
    }

    fn remove_many(&self, keys: &[Key]) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        for key in keys {
            self.db.delete(&mut transaction, key.bytes())?;
        }
        Ok(transaction.commit()?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.env.force_sync()?)
    }
}
