//! What recovery does about damage: stop, or for a salvage, take note and go on.

use crate::error::{Damage, Error, Result};
use crate::ids::CollectionId;

/// Something that a salvage could not keep.
pub struct DamageReport {
    pub damage: Damage,
    pub collection: Option<CollectionId>,
    /// Keys and values that are whole, but cannot be shown to be the latest.
    pub doubtful: Vec<(Vec<u8>, Vec<u8>)>,
}

pub struct Losses(Option<Vec<DamageReport>>);

impl Losses {
    pub fn new(salvage: bool) -> Self {
        Self(salvage.then(Vec::new))
    }

    pub fn are_accepted(&self) -> bool {
        self.0.is_some()
    }

    pub fn accept(&mut self, loss: DamageReport) -> Result<()> {
        match &mut self.0 {
            Some(losses) => losses.push(loss),
            None => return Err(loss.damage.into()),
        }
        Ok(())
    }

    pub fn note(&mut self, damage: Damage, collection: Option<CollectionId>) -> Result<()> {
        self.accept(DamageReport { damage, collection, doubtful: Vec::new() })
    }

    /// `Ok(None)` if `result` is damage that can be borne.
    pub fn bear<T>(
        &mut self,
        result: Result<T>,
        collection: Option<CollectionId>,
    ) -> Result<Option<T>> {
        match result {
            Err(Error::Damaged(damage)) => self.note(damage, collection).map(|()| None),
            other => other.map(Some),
        }
    }

    pub fn into_vec(self) -> Vec<DamageReport> {
        self.0.unwrap_or_default()
    }
}
