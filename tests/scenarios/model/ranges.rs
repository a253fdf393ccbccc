//! The operations on ranges, which only trees have.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use pinslot::{Collection, Order, Ordered, Result, Snapshot, Transaction, Unordered};

use super::contents::Values;
use crate::support::*;

type Bounds<K> = (Bound<K>, Bound<K>);

/// Does nothing on a map.
pub trait Ranges: Order + Sized {
    fn check<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        _: &Collection<K, V, Self>,
        _: &Values<K, V>,
        _: Option<&Snapshot>,
        _: Bounds<K::Owned>,
        _: u64,
    ) {
    }

    fn check_in<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        _: &Transaction,
        _: &Collection<K, V, Self>,
        _: Values<K, V>,
        _: Bounds<K::Owned>,
        _: (u64, u32),
    ) -> Result<()> {
        Ok(())
    }

    /// Says whether it could.
    fn delete<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        _: &Collection<K, V, Self>,
        _: Bounds<K::Owned>,
    ) -> bool {
        false
    }
}

impl Ranges for Unordered {}

impl Ranges for Ordered {
    fn check<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        tree: &Collection<K, V, Self>,
        model: &Values<K, V>,
        snapshot: Option<&Snapshot>,
        bounds: Bounds<K::Owned>,
        ends: u64,
    ) {
        let scan = match snapshot {
            Some(snapshot) => snapshot.range(tree, bounds.clone()),
            None => tree.range(bounds.clone()),
        };
        compare_scan(scan, model.clone(), &bounds, (ends, u32::MAX)).unwrap();
    }

    fn check_in<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        tx: &Transaction,
        tree: &Collection<K, V, Self>,
        model: Values<K, V>,
        bounds: Bounds<K::Owned>,
        course: (u64, u32),
    ) -> Result<()> {
        compare_scan(tx.range(tree, bounds.clone()), model, &bounds, course)
    }

    fn delete<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        tree: &Collection<K, V, Self>,
        bounds: Bounds<K::Owned>,
    ) -> bool {
        tree.delete_range(bounds).unwrap();
        true
    }
}

/// Takes up to `count` entries, from the ends that the bits of `ends` name.
fn compare_scan<K: Ord, V: Eq>(
    mut scan: impl DoubleEndedIterator<Item = Result<(K, V)>>,
    model: BTreeMap<K, V>,
    bounds: &Bounds<K>,
    (ends, count): (u64, u32),
) -> Result<()> {
    // `BTreeMap::range` would panic on bounds that are the wrong way round.
    let mut expected = model.into_iter().filter(|(key, _)| bounds.contains(key));
    for turn in 0..count {
        let (entry, expected) = match ends.rotate_right(turn) & 1 {
            0 => (scan.next(), expected.next()),
            _ => (scan.next_back(), expected.next_back()),
        };
        assert!(entry.transpose()? == expected, "the scan differs at turn {turn}");
        if expected.is_none() {
            assert!(scan.next().is_none() && scan.next_back().is_none());
            break;
        }
    }
    Ok(())
}
