//! LMDB through heed.

use std::ops::Bound;
use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvFlags, EnvOpenOptions};

use super::crate_version;
use crate::data::{self, Entry, Key};
use crate::store::{Lookup, Setup, Store, Visit};

pub struct Lmdb {
    env: Env,
    db: Database<'static, Bytes, Bytes>,
    flags: EnvFlags,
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
        Ok(Self { db: created.unwrap_commit(), env, flags })
    }

    fn describe(&self) -> String {
        let syncs = match self.flags.contains(EnvFlags::NO_SYNC) {
            true => "`NO_SYNC` (a power cut may corrupt it), `force_sync` from another thread",
            false => "synced commits",
        };
        let random = self.flags.contains(EnvFlags::NO_READ_AHEAD);
        let read_ahead = if random { ", `NO_READ_AHEAD`" } else { "" };
        let library = heed::lmdb_version().string;
        format!("{library} through {}: {syncs}{read_ahead}", crate_version("heed"))
    }

    fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
        let transaction = self.env.read_txn()?;
        keys.iter().try_for_each(|key| visit(key, self.db.get(&transaction, key.bytes())?))
    }

    fn scan(&self, from: &Key, limit: usize, mut visit: impl Visit) -> Result<()> {
        let transaction = self.env.read_txn()?;
        let range = (Bound::Included(from.bytes()), Bound::Unbounded);
        let entries = self.db.range(&transaction, &range)?;
        entries.take(limit).try_for_each(|entry| entry.map(|(key, value)| visit(key, value))?)
    }

    fn commit(&self, entries: &[Entry]) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        for (key, value) in entries {
            self.db.put(&mut transaction, key.bytes(), value)?;
        }
        Ok(transaction.commit()?)
    }

    fn transfer(&self, from: &Key, to: &Key) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        for (key, amount) in [(from, -1), (to, 1)] {
            let (_, new) = data::credited(key, self.db.get(&transaction, key.bytes())?, amount)?;
            self.db.put(&mut transaction, key.bytes(), &new)?;
        }
        Ok(transaction.commit()?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.env.force_sync()?)
    }
}
