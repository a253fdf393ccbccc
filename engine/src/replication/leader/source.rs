//! The engine as a leader reads it: the shards' backlogs, and excerpts of their tables. Nothing
//! comes out of here that a crash could take back.

use std::sync::Arc;
use std::time::Duration;

use event_listener::{Event, Listener};

use super::tail::Tail;
use crate::client::{Core, RawCollection};
use crate::error::{Error, Result};
use crate::format::history::History;
use crate::format::lineage::Lineage;
use crate::ids::{ChangeNo, ShardId, SlotId};
use crate::link::backlog::{Backlog, Excerpt};
use crate::link::request::{Read, Request, Task};
use crate::link::wait::block_on;
use crate::replication::history::{Offer, Position, Revision};

pub struct Source {
    pub core: Arc<Core>,
    /// With its origin filled in.
    pub lineage: Lineage,
    /// As they were at `start`. Their openings stay the same for as long as the store is open.
    pub histories: Vec<History>,
    /// Before this, the shards were not noting which changes belong together.
    start: Vec<ChangeNo>,
    backlogs: Vec<Arc<Backlog>>,
    news: Arc<Event>,
}

impl Source {
    pub fn subscribe(core: &Arc<Core>, backlog_bytes: u64) -> Result<Self> {
        let lineage = core.with_catalog(|catalog| {
            let lineage = &catalog.manifest.document.lineage;
            Ok(Lineage { origin: lineage.origin.or(Some(catalog.store.id)), ..lineage.clone() })
        })?;
        if core.is_following() {
            return Err(Error::Invalid("a follower cannot lead; promote it first".into()));
        }
        let (news, mut backlogs) = (Arc::new(Event::new()), Vec::new());
        for port in core.ports() {
            let backlog = Backlog::new(backlog_bytes as usize / core.ports().len(), news.clone());
            backlogs.push(Arc::new(backlog));
            port.send(Request::Subscribe(Arc::downgrade(&backlogs[port.id.index()])))?;
        }
        let start = cut(core)?;
        let histories = core.histories(&start)?;
        Ok(Self { core: Arc::clone(core), lineage, histories, start, backlogs, news })
    }

    /// How far each shard has settled. A batch may have got there on only some of its shards.
    pub fn head(&self) -> Vec<ChangeNo> {
        self.backlogs.iter().map(|backlog| backlog.end()).collect()
    }

    pub fn revision(&self) -> Result<Revision> {
        self.core.with_catalog(|catalog| Ok(Revision::of(&catalog.manifest.document)))
    }

    pub fn position(&self) -> Result<Position> {
        Ok(Position::within(&self.histories, self.revision()?, self.head()))
    }

    pub fn offer(&self) -> Result<Offer> {
        let oldest = self.backlogs.iter().zip(&self.start).map(|(kept, &at)| kept.start().max(at));
        let oldest = oldest.collect();
        let histories = self.core.histories(&self.head())?;
        let lineage = Lineage { histories, ..self.lineage.clone() };
        Ok(Offer { lineage, catalog: self.revision()?, oldest })
    }

    pub fn tail(&self, shard: ShardId, from: ChangeNo) -> Tail {
        Tail::new(Arc::clone(&self.backlogs[shard.index()]), from)
    }

    /// Returns once the backlog has got as far as the excerpt.
    pub fn excerpt(&self, raw: &RawCollection, shard: ShardId, from: SlotId) -> Result<Excerpt> {
        let (port, collection) = (raw.port(shard), raw.entry.id);
        let excerpt = block_on(port.read(|reply| Read::Excerpt { collection, from, reply }));
        let excerpt = excerpt.map_err(|error| raw.entry.named(error))?;
        if self.backlogs[shard.index()].end() < excerpt.at {
            block_on(port.ask(Task::Flush))?;
        }
        Ok(excerpt)
    }

    /// Unless `has_news`, sleeps until a group settles, `wake` is called, or `time` has passed.
    pub fn wait(&self, time: Duration, has_news: impl Fn() -> bool) {
        let listener = self.news.listen();
        if !has_news() {
            listener.wait_timeout(time);
        }
    }

    pub fn wake(&self) {
        self.news.notify(usize::MAX);
    }
}

/// A settled point, on all shards, that is after every write that has returned and splits no batch.
pub fn cut(core: &Core) -> Result<Vec<ChangeNo>> {
    let view = block_on(core.observe(false, None))?;
    block_on(core.flush()).map(|()| view.cut)
}
