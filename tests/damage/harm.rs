//! The ways to damage a file.

use std::fmt;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use pinslot::{Damage, DamageKind};

use crate::specimen::Specimen;

const SECTOR_BYTES: usize = 512;
const BLOCK_BYTES: usize = 4096;
/// Places tried in each file, beside its first and last. Set `PINSLOT_DAMAGE_PLACES` for more.
const PLACES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Flip,
    Zero,
    Revert,
    Swap,
    Truncate,
    Delete,
}

pub struct Harm {
    kind: Kind,
    pub file: String,
    /// The bytes that are changed or lost.
    pub ranges: Vec<Range<usize>>,
    /// What the file holds afterwards, if it exists.
    contents: Option<Vec<u8>>,
}

impl Harm {
    /// Harms of this kind to every file. Each changes something.
    pub fn all(specimen: &Specimen, kind: Kind) -> impl Iterator<Item = Self> {
        let places = std::env::var("PINSLOT_DAMAGE_PLACES").map(|text| text.parse().unwrap());
        let (places, mut dice) = (places.unwrap_or(PLACES), fastrand::Rng::with_seed(kind as u64));
        specimen.files.iter().flat_map(move |(file, bytes)| {
            let older = specimen.older_files.iter().filter_map(|files| files.get(file));
            let older: Vec<_> = older.map(Vec::as_slice).collect();
            let mut spots = spots(kind, bytes, &older);
            // The header and the newest data are always tried.
            if let Some(inner) = spots.len().checked_sub(1).and_then(|last| spots.get_mut(1..last))
            {
                dice.shuffle(inner);
                spots.drain(places.min(spots.len() - 2) + 1..spots.len() - 1);
            }
            let last_records = specimen.last_records.iter().filter(|last| last.file == *file);
            let last_records = last_records.filter(|_| kind != Kind::Delete);
            spots
                .extend(last_records.map(|last| last.bytes.start..last.bytes.start + SECTOR_BYTES));
            let harm = |spot| Self::new(kind, file, (bytes, &older), spot, &mut dice);
            let is_change = |harm: &Self| harm.contents.as_ref() != Some(bytes);
            spots.into_iter().map(harm).filter(is_change).collect::<Vec<_>>()
        })
    }

    fn new(
        kind: Kind,
        file: &str,
        (bytes, older): (&[u8], &[&[u8]]),
        spot: Range<usize>,
        dice: &mut fastrand::Rng,
    ) -> Self {
        let (mut contents, mut ranges) = (bytes.to_vec(), vec![spot.clone()]);
        match kind {
            Kind::Flip => {
                // Padding is of no interest.
                let at = dice.choice(Vec::from_iter(spot.filter(|&at| bytes[at] != 0))).unwrap();
                contents[at] ^= 1 << dice.u8(..8);
                ranges[0] = at..at + 1;
            }
            Kind::Zero => contents[spot].fill(0),
            Kind::Revert => {
                if let Some(old) = dice.choice(older_versions(bytes, older, &spot)) {
                    contents[spot].copy_from_slice(old);
                }
            }
            Kind::Swap => {
                let others = used(bytes, spot.len()).filter(|other| *other != spot);
                let other = dice.choice(Vec::from_iter(others));
                let other = other.unwrap_or(bytes.len() - spot.len()..bytes.len());
                contents[spot.clone()].copy_from_slice(&bytes[other.clone()]);
                contents[other.clone()].copy_from_slice(&bytes[spot]);
                ranges.push(other);
            }
            Kind::Truncate | Kind::Delete => {
                let is_ragged = kind == Kind::Truncate && dice.bool();
                contents.truncate(spot.start + if is_ragged { dice.usize(..100) } else { 0 });
                ranges[0] = contents.len()..bytes.len();
            }
        }
        Self {
            kind,
            file: file.into(),
            ranges,
            contents: (kind != Kind::Delete).then_some(contents),
        }
    }

    /// Changes the file in place, so that an engine which has it open is affected.
    pub fn inflict(&self, store: &Path) {
        let path = store.join(&self.file);
        let Some(contents) = &self.contents else { return fs::remove_file(path).unwrap() };
        let file = fs::File::options().write(true).open(path).unwrap();
        if self.kind == Kind::Truncate {
            return file.set_len(contents.len() as u64).unwrap();
        }
        for range in &self.ranges {
            file.write_all_at(&contents[range.clone()], range.start as u64).unwrap();
        }
    }

    /// What the file is for.
    pub fn role(&self) -> &'static str {
        let roles = ["manifest", "checkpoint", "journal", "slots", "blobs"];
        roles.into_iter().find(|role| self.file.contains(role)).expect("a new kind of file")
    }

    pub fn touches(&self, file: &str, bytes: &Range<usize>) -> bool {
        self.file == file && self.ranges.iter().any(|r| r.start < bytes.end && bytes.start < r.end)
    }

    /// A report must name this file, and the start of a structure that the harm reaches.
    pub fn explains(&self, store: &Path, damage: &Damage) -> Result<(), String> {
        let structure_bytes_max = match self.role() {
            "slots" => BLOCK_BYTES + 2048,
            _ => 32 << 10,
        };
        // What is cut off may have been meant for anywhere beyond the end.
        let reach = if self.kind == Kind::Truncate { usize::MAX } else { 0 };
        let offset = damage.offset as usize;
        let is_near = |range: &Range<usize>| {
            range.start < offset + structure_bytes_max && offset < range.end.max(reach)
        };
        let fits = damage.path == store.join(&self.file)
            && self.ranges.iter().any(is_near)
            && match self.kind {
                Kind::Delete => matches!(damage.kind, DamageKind::Missing | DamageKind::Truncated),
                _ => damage.kind != DamageKind::Missing,
            };
        if fits { Ok(()) } else { Err(format!("the report does not fit: {damage}")) }
    }
}

impl fmt::Display for Harm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {} at {:?}", self.kind, self.file, self.ranges)
    }
}

/// The sectors of either size where this kind of harm would change something, in order.
fn spots(kind: Kind, bytes: &[u8], older: &[&[u8]]) -> Vec<Range<usize>> {
    // There are eight times as many small sectors, and both sizes should be tried.
    let small = used(bytes, SECTOR_BYTES).step_by(5);
    let mut spots: Vec<_> = small.chain(used(bytes, BLOCK_BYTES)).collect();
    spots.sort_by_key(|spot| spot.start);
    match kind {
        Kind::Revert => spots.retain(|spot| !older_versions(bytes, older, spot).is_empty()),
        Kind::Delete => spots.truncate(1),
        _ => {}
    }
    spots
}

/// The sectors that are not all zeros.
fn used(bytes: &[u8], sector_bytes: usize) -> impl Iterator<Item = Range<usize>> {
    let sectors =
        (0..bytes.len() / sector_bytes).map(move |n| n * sector_bytes..(n + 1) * sector_bytes);
    sectors.filter(|sector| bytes[sector.clone()].iter().any(|&byte| byte != 0))
}

fn older_versions<'a>(bytes: &[u8], older: &[&'a [u8]], spot: &Range<usize>) -> Vec<&'a [u8]> {
    let versions = older.iter().filter_map(|old| old.get(spot.clone()));
    versions.filter(|&old| old != &bytes[spot.clone()]).collect()
}
