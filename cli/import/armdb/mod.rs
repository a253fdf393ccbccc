//! Reads the directory of an armdb FixedStore, without changing it.
//!
//! `db.meta` gives the shard count. Each `shard_NNN/fixed.data` is a header and then slots: a
//! status word, a CRC32, the key and the value, padded to 8 bytes. Integers are little-endian.
//!
//! | format | status                  | the CRC covers          |
//! |--------|-------------------------|-------------------------|
//! | 1      | the word's first byte   | key and value           |
//! | 2      | the word's low two bits | the word, key and value |
//!
//! A crash can leave a key in two slots, and nothing says which is newer. armdb keeps the later
//! slot, and so does this.

mod flaws;

use std::collections::HashMap;
use std::fs::{File, TryLockError};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;
use pinslot::CollectionInfo;
use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32};

use self::flaws::Flaw;
pub use self::flaws::Flaws;
use crate::failure::{Exit, Failure, Result};
use crate::{interrupt, progress};

const HEADER_BYTES: u64 = 4096;
const SLOT_HEAD_BYTES: usize = 8;
const READ_BYTES: usize = 1 << 20;

#[derive(FromBytes)]
#[repr(C)]
struct Meta {
    magic: [u8; 4],
    version: u8,
    backend: u8,
    shard_count: u8,
    prefix_bits: u8,
    flags: u8,
}

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    format: U16,
    slot_bytes: U16,
    slot_count: U32,
    key_bytes: U16,
    value_bytes: U16,
    shard: u8,
}

impl Header {
    fn widths(&self) -> (usize, usize) {
        (self.key_bytes.get().into(), self.value_bytes.get().into())
    }

    fn offset_of(&self, slot: u32) -> u64 {
        HEADER_BYTES + u64::from(slot) * u64::from(self.slot_bytes.get())
    }
}

pub struct Source {
    prefix_bits: u8,
    /// Never empty, and all of the same widths.
    shards: Vec<Shard>,
    /// Releases of armdb that take a lock cannot start writing while this is held.
    _lock: Option<File>,
}

impl Source {
    /// Checks every header, so that a directory that cannot be read whole imports nothing.
    pub fn open(directory: &Path) -> Result<Self> {
        let path = directory.join("db.meta");
        let (_, meta) = read_start::<Meta>(&path)?;
        match meta {
            Meta { magic, .. } if magic != *b"ARMD" => return Err(refuse(&path, "is not armdb's")),
            Meta { version: 2, backend: 1, flags: 0, shard_count: 1.., .. } => {}
            Meta { version: 2, backend: 0 | 2, .. } => {
                return Err(refuse(
                    &path,
                    "belongs to an armdb log store; only a FixedStore imports",
                ));
            }
            _ => return Err(refuse(&path, "is damaged, or from an unknown release of armdb")),
        }
        let lock = File::open(directory.join("db.lock")).ok();
        if let Some(Err(TryLockError::WouldBlock)) = lock.as_ref().map(File::try_lock_shared) {
            return Err(Exit::Locked.because(format!("armdb has {} open", directory.display())));
        }
        let shards = (0..meta.shard_count).map(|number| Shard::open(directory, number));
        let shards = shards.collect::<Result<Vec<_>>>()?;
        if let Some(odd) = shards.iter().find(|it| it.header.widths() != shards[0].header.widths())
        {
            return Err(refuse(&odd.path, "has other key or value sizes than the first shard"));
        }
        Ok(Self { prefix_bits: meta.prefix_bits, shards, _lock: lock })
    }

    pub fn shard_count(&self) -> u8 {
        self.shards.len() as u8
    }

    /// A map of byte arrays that routes its keys as the source does.
    pub fn describe(&self, name: &str) -> CollectionInfo {
        let widths = self.shards[0].header.widths();
        let mut info = CollectionInfo::new(name, Some(widths));
        if usize::from(self.prefix_bits) < 8 * widths.0 {
            info.prefix_bits = self.prefix_bits.into();
        }
        info
    }

    /// Visits each key once. This holds one shard's keys in memory.
    pub fn read(&self, flaws: &mut Flaws, mut visit: impl FnMut(&[u8], &[u8]) -> Result) -> Result {
        let slots = self.shards.iter().map(|shard| u64::from(shard.header.slot_count.get()));
        let bar = progress::bar("importing", slots.sum());
        self.shards.iter().try_for_each(|shard| shard.read(&bar, flaws, &mut visit))
    }
}

struct Shard {
    path: PathBuf,
    file: File,
    header: Header,
}

enum Slot<'a> {
    Vacant,
    Torn,
    Occupied { key: &'a [u8], value: &'a [u8] },
}

impl Shard {
    fn open(directory: &Path, number: u8) -> Result<Self> {
        let path = directory.join(format!("shard_{number:03}/fixed.data"));
        let (file, header) = read_start::<Header>(&path)?;
        let file_bytes = file.metadata().map_err(Failure::io("read", &path))?.len();
        let (key_bytes, value_bytes) = header.widths();
        let slot_bytes = (SLOT_HEAD_BYTES + key_bytes + value_bytes).next_multiple_of(8);
        let problem = if header.magic != *b"FIXD" {
            "is not an armdb slot file"
        } else if !matches!(header.format.get(), 1 | 2) {
            "is in neither disk format 1 nor 2"
        } else if header.shard != number {
            "belongs to another shard"
        } else if usize::from(header.slot_bytes.get()) != slot_bytes {
            "has a damaged header: its sizes do not add up"
        } else if file_bytes < header.offset_of(header.slot_count.get()) {
            "is cut short: it has fewer slots than its header says"
        } else {
            return Ok(Self { path, file, header });
        };
        Err(refuse(&path, problem))
    }

    /// Goes from the last slot down, so that the first sight of a key is the one to keep.
    fn read(
        &self,
        bar: &ProgressBar,
        flaws: &mut Flaws,
        visit: &mut impl FnMut(&[u8], &[u8]) -> Result,
    ) -> Result {
        let slot_bytes = usize::from(self.header.slot_bytes.get());
        let (mut kept, mut chunk) = (HashMap::<Box<[u8]>, u32>::new(), Vec::new());
        let mut end = self.header.slot_count.get();
        while end > 0 {
            interrupt::check()?;
            let first = end.saturating_sub((READ_BYTES / slot_bytes) as u32);
            chunk.resize((end - first) as usize * slot_bytes, 0);
            let read = self.file.read_exact_at(&mut chunk, self.header.offset_of(first));
            read.map_err(Failure::io("read", &self.path))?;
            for (slot, bytes) in (first..end).zip(chunk.chunks_exact(slot_bytes)).rev() {
                match self.decode(bytes) {
                    Slot::Vacant => {}
                    Slot::Torn => flaws.torn.add(|| self.flaw(slot, bytes, None)),
                    Slot::Occupied { key, value } => {
                        match *kept.entry(key.into()).or_insert(slot) {
                            winner if winner == slot => visit(key, value)?,
                            winner => flaws.duplicate.add(|| self.flaw(slot, bytes, Some(winner))),
                        }
                    }
                }
            }
            bar.inc((end - first).into());
            end = first;
        }
        Ok(())
    }

    fn decode<'a>(&self, slot: &'a [u8]) -> Slot<'a> {
        let (key_bytes, value_bytes) = self.header.widths();
        let (word, stored_crc) = (&slot[..4], &slot[4..SLOT_HEAD_BYTES]);
        let body = &slot[SLOT_HEAD_BYTES..][..key_bytes + value_bytes];
        let mut crc = crc32fast::Hasher::new();
        let status = if self.header.format == 1 { word[0] } else { word[0] & 0b11 };
        match status {
            0 | 2 => return Slot::Vacant,
            1 if self.header.format == 1 => {}
            1 => crc.update(word),
            _ => return Slot::Torn,
        }
        crc.update(body);
        let (key, value) = body.split_at(key_bytes);
        if crc.finalize().to_le_bytes() == stored_crc {
            Slot::Occupied { key, value }
        } else {
            Slot::Torn
        }
    }

    fn flaw(&self, slot: u32, bytes: &[u8], kept_slot: Option<u32>) -> Flaw {
        let key_hex = hex::encode(&bytes[SLOT_HEAD_BYTES..][..self.header.widths().0]);
        let (file, offset) = (self.path.display().to_string(), self.header.offset_of(slot));
        Flaw { file, slot, offset, key_hex, kept_slot }
    }
}

fn read_start<T: FromBytes>(path: &Path) -> Result<(File, T)> {
    let file = File::open(path).map_err(Failure::io("read armdb's", path))?;
    let mut bytes = Vec::new();
    (&file)
        .take(size_of::<T>() as u64)
        .read_to_end(&mut bytes)
        .map_err(Failure::io("read", path))?;
    Ok((file, T::read_from_bytes(&bytes).map_err(|_| refuse(path, "is cut short"))?))
}

fn refuse(path: &Path, problem: &str) -> Failure {
    Exit::BadInput.because(format!("{} {problem}", path.display()))
}
