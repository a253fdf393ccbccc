//! A follower's store, and the order in which it changes so that a crash at any point is safe.
//!
//! The manifest says `CatchingUp` before a copy touches anything, and `Follower` only once the
//! copy and its position are durable. The position counts only in the second state, and from then
//! on it is committed in one batch with the writes that lead up to it. The manifest has the
//! leader's histories before any position that refers to them.

use std::sync::Arc;

use super::loader::Loader;
use crate::client::atomic::Atomic;
use crate::client::listing::Lister;
use crate::client::{Core, RawCollection};
use crate::error::{Error, Result};
use crate::format::codec::{Decoder, Encoder};
use crate::format::lineage::{Lineage, PROMOTIONS_MAX, Role};
use crate::host;
use crate::ids::{ChangeNo, StoreId};
use crate::link::wait::block_on;
use crate::replication::history::{Mark, Offer, Position, Standing};

const POSITION: &str = "position";

pub struct Replica(pub Arc<Core>);

/// Where the position is kept.
pub struct Bookmark(pub RawCollection);

impl Bookmark {
    pub fn set(&self, position: &Position, batch: &mut Atomic) {
        let mut out = Encoder::default();
        position.encode(&mut out);
        batch.write(&self.0, POSITION.as_bytes(), Some(&out.0));
    }
}

impl Replica {
    pub fn is_closing(&self) -> bool {
        self.0.ports()[0].is_closing()
    }

    pub fn id(&self) -> Result<StoreId> {
        self.0.with_catalog(|catalog| Ok(catalog.store.id))
    }

    pub fn lineage(&self) -> Result<Lineage> {
        self.0.with_catalog(|catalog| Ok(catalog.manifest.document.lineage.clone()))
    }

    pub fn set_role(&self, role: Role) -> Result<()> {
        let lineage = self.lineage()?;
        if lineage.role == role { Ok(()) } else { self.0.set_lineage(Lineage { role, ..lineage }) }
    }

    pub fn bookmark(&self) -> Result<Bookmark> {
        self.0.open_hidden(POSITION).map(Bookmark)
    }

    /// There is one only for a whole copy of a pinslot leader.
    pub fn position(&self) -> Result<Option<Position>> {
        let Lineage { role: Role::Follower, origin: Some(_), .. } = self.lineage()? else {
            return Ok(None);
        };
        let stored = block_on(self.bookmark()?.0.get(POSITION.as_bytes(), None))?;
        Ok(stored.and_then(|stored| Position::decode(&mut Decoder(&stored))))
    }

    /// The collections that callers see, as handles that can write.
    pub fn collections(&self) -> Result<Vec<RawCollection>> {
        let all = self.0.collections()?;
        Ok(all
            .iter()
            .filter(|raw| !raw.entry.schema().is_hidden())
            .map(RawCollection::privileged)
            .collect())
    }

    /// Where to resume from, or `None` to take a copy. This changes nothing.
    pub fn answer(&self, offer: &Offer, may_discard: bool) -> Result<Option<Position>> {
        let (lineage, position) = (self.lineage()?, self.position()?);
        let marks = match lineage.role {
            Role::Leader if self.collections()?.is_empty() => return Ok(None),
            Role::Leader => {
                let own = self.0.histories(&block_on(self.0.observe(false, None))?.cut)?;
                own.iter().map(|history| Mark::at(history, history.changes)).collect()
            }
            _ => position.as_ref().map(Position::marks).unwrap_or_default(),
        };
        match offer.admits(Standing { store: self.id()?, lineage: &lineage, marks: &marks }) {
            Err(Error::Diverged(_)) if may_discard => Ok(None),
            Err(error) => Err(error),
            // A promoted leader numbers its changes in its own way.
            Ok(()) if lineage.promotions.len() != offer.lineage.promotions.len() => Ok(None),
            Ok(()) => Ok(position.filter(|position| offer.reaches_back_to(position))),
        }
    }

    /// Notes the openings of a leader that has admitted this store, for a promotion to pass on.
    pub fn resume(&self, leader: &Lineage) -> Result<()> {
        let known = self.lineage()?.histories;
        if known.iter().map(|it| &it.openings).eq(leader.histories.iter().map(|it| &it.openings)) {
            return Ok(());
        }
        self.0.set_lineage(Lineage { role: Role::Follower, ..leader.clone() })
    }

    /// Joins `leader`'s history, with no data. Collections are emptied rather than dropped, so that
    /// handles on them work again when the copy is whole.
    pub fn begin_copy(&self, leader: &Lineage, is_stopped: impl Fn() -> bool) -> Result<()> {
        self.0.set_lineage(Lineage { role: Role::CatchingUp, ..leader.clone() })?;
        // Writes of a copy that was cut short may still be on their way.
        block_on(self.0.flush())?;
        for raw in self.followed()? {
            let mut lister = Lister::of_stored();
            while let keys @ [_, ..] = &block_on(lister.next_keys(&raw))?[..] {
                self.delete(&raw, keys)?;
                if is_stopped() {
                    return Err(Error::Closed);
                }
            }
        }
        Ok(())
    }

    pub fn delete(&self, raw: &RawCollection, keys: &[impl AsRef<[u8]>]) -> Result<()> {
        let mut loader = Loader::new(&self.0);
        keys.iter().try_for_each(|key| loader.write(raw, key.as_ref(), None))?;
        loader.finish()
    }

    /// Counts the leader's changes to its collections before they are made here, so that a leader
    /// which has since lost them cannot pass for one that the position agrees with.
    pub fn anticipate(&self, changes: ChangeNo) -> Result<()> {
        let position = self.position()?.filter(|position| position.catalog.changes < changes);
        let (Some(mut position), [history, ..]) = (position, &self.lineage()?.histories[..]) else {
            return Ok(());
        };
        position.catalog.changes = changes;
        position.authors[0] = Mark::at(history, changes).author;
        let mut batch = Atomic::default();
        self.bookmark()?.set(&position, &mut batch);
        self.commit(batch)
    }

    /// Returns once `batch` is durable.
    pub fn commit(&self, batch: Atomic) -> Result<()> {
        block_on(batch.apply(&self.0))?;
        if self.0.config.durability.is_batched() { block_on(self.0.flush()) } else { Ok(()) }
    }

    pub fn promote(&self) -> Result<()> {
        let mut lineage = self.lineage()?;
        let refuse = |problem: &str| Err(Error::Invalid(format!("cannot promote: {problem}")));
        match lineage.role {
            Role::Leader => return refuse("the store is not a follower"),
            Role::CatchingUp => return Err(Error::CatchingUp),
            Role::Follower if lineage.promotions.len() >= PROMOTIONS_MAX => {
                return refuse("the history has no room for more; start a new one from a backup");
            }
            Role::Follower => {}
        }
        block_on(self.0.flush())?;
        let mut marks = self.position()?.as_ref().map(Position::marks).unwrap_or_default();
        // A rename that has not taken effect is no part of the new history, so a store that has it
        // must not be taken for one with nothing to lose.
        if let (Some(completed), [catalog, ..]) = (self.abandon_alignment()?, &mut marks[..]) {
            catalog.changes = catalog.changes.min(completed);
        }
        lineage.histories.truncate(marks.len());
        lineage.histories.iter_mut().zip(marks).for_each(|(it, mark)| it.changes = mark.changes);
        lineage.promote(host::random());
        self.0.set_lineage(lineage)?;
        self.0.sweep_for_followers()
    }
}
