//! The reads from slot files that are in flight.
//!
//! A page that is not in memory cannot change, so what a load reads is still current when it ends.
//! Loads do not know who waits for them: each waiter keeps the [`LoadId`].

use std::collections::BTreeMap;

use slab::Slab;

use super::table::Table;
use crate::format::geometry::Pages;
use crate::ids::{CollectionId, PageNo};
use crate::shard::io::{Io, LoadId, Purpose};

#[derive(Default)]
pub(super) struct Loads {
    in_flight: Slab<(CollectionId, Pages)>,
    by_page: BTreeMap<(CollectionId, PageNo), LoadId>,
}

impl Loads {
    pub fn page_count(&self) -> usize {
        self.by_page.len()
    }

    /// Returns a load that will bring in one of the missing `pages`. If it `may_start`, it first
    /// makes sure that there is one for each.
    pub fn request(
        &mut self,
        io: &mut Io,
        table: &Table,
        pages: Pages,
        may_start: bool,
    ) -> Option<LoadId> {
        let mut awaited = None;
        let mut missing = pages.iter().filter(|&page| !table.is_cached(page)).peekable();
        while let Some(page) = missing.next() {
            let loading = |page| self.by_page.get(&(table.id, page)).copied();
            if let Some(load) = loading(page) {
                awaited.get_or_insert(load);
            } else if may_start {
                let mut run = Pages::one(page);
                while missing.next_if(|&it| it.0 == run.end && loading(it).is_none()).is_some() {
                    run.end += 1;
                }
                let load = LoadId(self.in_flight.insert((table.id, run)));
                self.by_page.extend(run.iter().map(|page| ((table.id, page), load)));
                let file = table.file.attached();
                io.read(file, run.file_offset(), run.bytes(), Purpose::Load(load));
                awaited.get_or_insert(load);
            }
        }
        awaited
    }

    /// Makes the load of a page come to nothing.
    pub fn cancel(&mut self, collection: CollectionId, page: PageNo) {
        self.by_page.remove(&(collection, page));
    }

    pub fn cancel_from(&mut self, collection: CollectionId, first: PageNo) {
        self.by_page.retain(|&(other, page), _| other != collection || page < first);
    }

    /// What a load that has ended was reading, unless any of that has been cancelled.
    pub fn finish(&mut self, load: LoadId) -> Option<(CollectionId, Pages)> {
        let (collection, pages) = self.in_flight.remove(load.0);
        let mut is_wanted = true;
        for page in pages.iter() {
            if self.by_page.get(&(collection, page)) == Some(&load) {
                self.cancel(collection, page);
            } else {
                is_wanted = false;
            }
        }
        is_wanted.then_some((collection, pages))
    }
}
