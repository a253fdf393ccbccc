//! A document that is updated in place, and so is kept in two files.
//!
//! Each update goes to one file, is synced, and only then goes to the other. A crash therefore
//! leaves at least one whole copy. At rest the two are equal, so losing either loses nothing; were
//! they written in turn, a damaged copy would silently bring back the version before.

use pinslot_ring::{Access, Buffer, Directory};

use super::file::StoreFile;
use crate::error::{Damage, DamageKind, Error, Result};
use crate::format::header::{Format, HEADER_BYTES, Header};
use crate::format::name::FileName;
use crate::ids::{Side, StoreId};

/// Far above the checkpoint of any shard that fits in memory, and below what a sparse file with a
/// forged header could ask for.
const BODY_BYTES_MAX: u64 = 2 << 30;

/// How to write the next version.
#[derive(Clone, Copy, Debug)]
pub struct TwoCopies {
    pub store: StoreId,
    names: [FileName; 2],
    generation: u64,
    /// The copy that can be spared: the other is known to be whole and durable.
    spare: Side,
}

/// The newest whole copy.
pub struct Loaded<T> {
    pub copies: TwoCopies,
    pub document: T,
    /// What is wrong with the other copy. A crash during an update explains this as well as
    /// damage does.
    pub flaw: Option<Damage>,
}

struct Copy<T> {
    file: StoreFile,
    header: Header,
    document: T,
}

impl TwoCopies {
    pub fn new(store: StoreId, name: impl Fn(Side) -> FileName) -> Self {
        Self { store, names: Side::BOTH.map(name), generation: 0, spare: Side::A }
    }

    /// Reads both copies, and syncs the one that it returns.
    pub fn load<T>(
        directory: &dyn Directory,
        access: Access,
        store: Option<StoreId>,
        name: impl Fn(Side) -> FileName,
        decode: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Loaded<T>> {
        let names = Side::BOTH.map(name);
        let read = |name| match read_copy(directory, access, store, name, &decode) {
            Ok(copy) => Ok(Ok(copy)),
            Err(Error::Damaged(damage)) => Ok(Err(damage)),
            // Any other failure may hide the newer copy.
            Err(error) => Err(error),
        };
        let stale = |copy: Copy<T>| Some(copy.file.damage(0, DamageKind::Stale));
        let (side, copy, flaw) = match (read(names[0])?, read(names[1])?) {
            (Ok(a), Ok(b)) if a.header.store() != b.header.store() => {
                return Err(b.file.damage(0, DamageKind::Misplaced).into());
            }
            (Ok(a), Ok(b)) => match a.header.generation().cmp(&b.header.generation()) {
                std::cmp::Ordering::Less => (Side::B, b, stale(a)),
                std::cmp::Ordering::Equal => (Side::B, b, None),
                std::cmp::Ordering::Greater => (Side::A, a, stale(b)),
            },
            (Ok(a), Err(damage)) => (Side::A, a, Some(damage)),
            (Err(damage), Ok(b)) => (Side::B, b, Some(damage)),
            (Err(damage), Err(_)) => return Err(damage.into()),
        };
        copy.file.settle(access)?;
        let (store, generation) = (copy.header.store(), copy.header.generation());
        let copies = Self { store, names, generation, spare: side.other() };
        Ok(Loaded { copies, document: copy.document, flaw })
    }

    /// Opens both files for writing, creating any that is missing.
    pub fn files(&self, directory: &dyn Directory) -> Result<[StoreFile; 2]> {
        let open = |name| StoreFile::open(directory, name, Access::Create);
        Ok([open(self.names[0])?, open(self.names[1])?])
    }

    /// Starts a new version. Write it twice, with `next_copy` and `wrote_copy` each time.
    pub fn begin(&mut self) {
        self.generation = self.generation.saturating_add(1);
    }

    /// Which file to write and sync next, and its contents.
    pub fn next_copy(&self, format: Format, body: &[u8]) -> (Side, Buffer) {
        let name = self.names[self.spare.index()];
        (self.spare, Header::encode_in(format, self.store, name, self.generation, body))
    }

    pub fn wrote_copy(&mut self) {
        self.spare = self.spare.other();
    }

    /// Writes a new version, blocking. After an error the files hold either version.
    pub fn save(&mut self, directory: &dyn Directory, format: Format, body: &[u8]) -> Result<()> {
        let files = self.files(directory)?;
        self.begin();
        for _ in Side::BOTH {
            let (side, contents) = self.next_copy(format, body);
            files[side.index()].save(&contents)?;
            self.wrote_copy();
        }
        Ok(())
    }
}

fn read_copy<T>(
    directory: &dyn Directory,
    access: Access,
    store: Option<StoreId>,
    name: FileName,
    decode: impl Fn(&[u8]) -> Option<T>,
) -> Result<Copy<T>> {
    let file = StoreFile::open(directory, name, access)?;
    let (header, size) = (file.header(store)?, file.size()?);
    if header.body_bytes() > size.saturating_sub(HEADER_BYTES as u64).min(BODY_BYTES_MAX) {
        return Err(file.damage(size, DamageKind::Truncated).into());
    }
    let end = HEADER_BYTES + header.body_bytes() as usize;
    let mut contents = Buffer::zeroed(end);
    file.read(&mut contents, 0)?;
    let body = &contents[HEADER_BYTES..end];
    if !header.matches_body(body) {
        return Err(file.damage(HEADER_BYTES as u64, DamageKind::Checksum).into());
    }
    match decode(body) {
        Some(document) => Ok(Copy { file, header, document }),
        None => Err(file.damage(HEADER_BYTES as u64, DamageKind::Malformed).into()),
    }
}
