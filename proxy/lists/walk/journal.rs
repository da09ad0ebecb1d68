//! A long walk's pages, stored one by one as they come, so that another process can go on from there.
//!
//! A walk decides by its replies alone. So replaying them restores it, and its evidence too.
//!
//! Two processes may walk one list at once, and write over each other's pages. So each page has a random
//! id and names the id of the page before it, and a replay stops at the first page that does not follow.

use super::address::PageAddress;
use super::reader::{Journaled, WalkReader};
use super::resume::Resumption;
use super::steps::{Walk, WalkOpening};
use crate::clock::Moment;
use crate::config;
use crate::digest::name_of;
use crate::lists::parse::reply::{self, PageReply};
use crate::message::{Call, Memory, fields};
use crate::store::{self, Archive};
use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// Where a walk's pages go.
#[derive(Clone)]
pub struct Journal {
    archive: Arc<dyn Archive>,
    key: String,
    /// How long after its latest page a walk may be taken up.
    life: Duration,
}

/// What is stored beside a page's body. Times are on the archive's clock.
#[derive(Serialize, Deserialize)]
struct PageLabel {
    /// Each page names the page before it in `after`, so that the pages of two walks are never mixed.
    id: u64,
    after: u64,
    generation: u64,
    began: Moment,
    arrived: Moment,
    target: String,
    /// Stands for the request headers that the page varies by.
    selected_by: String,
    status: u16,
    #[serde(with = "store::stored_headers")]
    headers: HeaderMap,
}

/// A digest of the `request` headers that a page with the headers `page` varies by.
fn selection(page: &HeaderMap, request: &HeaderMap) -> String {
    let values = fields::members(page, header::VARY)
        .map(|name| format!("{:?}", request.get_all(name).iter().collect::<Vec<_>>()));
    name_of(values.collect::<Vec<_>>().iter().map(String::as_str))
}

impl Journal {
    pub fn new(archive: Arc<dyn Archive>, resumption: &Resumption) -> Journal {
        Journal {
            archive,
            key: resumption.key.clone(),
            life: resumption.life,
        }
    }

    fn page_key(&self, index: u64) -> String {
        format!("{}\npage:{index}", self.key)
    }

    /// Stores the reader's unsaved pages. A page that cannot be stored leaves a gap, at which a replay stops.
    pub async fn save(&self, reader: &mut WalkReader) {
        let mut journaled = std::mem::take(&mut reader.journaled);
        let clock = self.archive.clock().await;
        for (target, reply) in std::mem::take(&mut journaled.unsaved) {
            let key = self.page_key(journaled.pages);
            let id = fastrand::u64(1..);
            let after = std::mem::replace(&mut journaled.last_id, id);
            journaled.pages += 1;
            let Some(clock) = clock else { continue };
            let label = PageLabel {
                id,
                after,
                generation: reader.feed.generation,
                began: clock.to_store(reader.began()),
                arrived: clock.to_store(reader.advanced()),
                target,
                selected_by: selection(&reply.headers, &reader.feed.request),
                status: reply.status,
                headers: reply.headers,
            };
            let value = store::labelled(&label, reply.body.unwrap_or_default());
            let _ = self.archive.put(&key, value, self.life * 3).await;
        }
        reader.journaled = journaled;
    }

    /// Without its first page a walk cannot be restored, so the others are removed at leisure.
    pub async fn discard(&self, pages: u64) {
        if pages == 0 {
            return;
        }
        self.archive.remove(&self.page_key(0)).await;
        let journal = self.clone();
        tokio::spawn(async move {
            for index in 1..pages {
                journal.archive.remove(&journal.page_key(index)).await;
            }
        });
    }

    /// Whether another process has stored pages after those of `reader`.
    pub async fn goes_past(&self, reader: &WalkReader) -> bool {
        self.archive
            .get(&self.page_key(reader.journaled.pages))
            .await
            .is_some()
    }

    /// The stored page that follows those that are `done`, if it would have been the same for `call`.
    async fn next_page(
        &self,
        done: &Journaled,
        call: &Call,
        config: &config::Lists,
        memory: &Arc<Memory>,
    ) -> Option<(PageLabel, PageReply)> {
        let value = self.archive.get(&self.page_key(done.pages)).await?;
        let (mut label, body): (PageLabel, _) = store::unlabelled(&value)?;
        let follows = label.after == done.last_id;
        let suits_call = label.selected_by == selection(&label.headers, &call.headers);
        if !follows || !suits_call {
            return None;
        }
        let bytes = body.len();
        let reply = PageReply {
            status: label.status,
            headers: std::mem::take(&mut label.headers),
            body: Some(reply::counted(body, bytes, config, memory).ok()?),
        };
        Some((label, reply))
    }

    /// Replays the stored pages. `None` unless they make an unfinished walk for `call` that `resumption` allows.
    pub async fn restore(
        &self,
        config: &Arc<config::Lists>,
        memory: &Arc<Memory>,
        call: &Call,
        resumption: &Resumption<'_>,
    ) -> Option<Box<WalkReader>> {
        let mut done = Journaled::default();
        let (mut last, reply) = self.next_page(&done, call, config, memory).await?;
        let clock = self.archive.clock().await?;
        let began = clock.to_local(last.began);
        let generation = last.generation;
        // How recent the latest page is shows only at the end.
        if !resumption.allows(generation, began, Moment::NEVER) {
            return None;
        }
        let mut walk = reopen(config, call, &last.target, reply).await?;
        loop {
            done.pages += 1;
            done.last_id = last.id;
            let Some((label, reply)) = self.next_page(&done, call, config, memory).await else {
                break;
            };
            if walk.wanted(0).first() != Some(&label.target) {
                break;
            }
            let parser = walk.parser();
            let parsed = reply.parse_with(move |reply| parser.parse(reply)).await;
            walk.accept(parsed.ok()?).ok()?;
            last = label;
            tokio::task::yield_now().await;
        }
        let is_alive = resumption.allows(generation, began, clock.to_local(last.arrived));
        // A walk that had ended was delivered, and would now give an old list as a new one.
        if !is_alive || walk.conclusion().is_some() {
            return None;
        }
        let mut reader = Box::new(WalkReader::new(walk, call.clone(), began, generation));
        reader.journaled = done;
        Some(reader)
    }
}

/// Opens a walk with a stored first `reply`, if `call` would have asked for that page at `target`.
async fn reopen(
    config: &Arc<config::Lists>,
    call: &Call,
    target: &str,
    reply: PageReply,
) -> Option<Box<Walk>> {
    let mut address = PageAddress::new(config.clone(), &call.target);
    // The vendor may have refused the additions to the first call.
    if address.first() != target {
        address.simplify_first();
    }
    if address.first() != target {
        return None;
    }
    let config = config.clone();
    let opening = reply.parse_with(move |reply| Walk::open(config, address, &reply));
    match opening.await {
        Ok(WalkOpening::List(walk)) => Some(walk),
        _ => None,
    }
}
