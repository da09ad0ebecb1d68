//! A long walk's pages, stored one by one as they come, so that another process can go on from there.
//!
//! A walk decides by its replies alone. So replaying them restores it, and its evidence too.

use super::address::Address;
use super::reader::{Journaled, Reader};
use super::steps::{Opened, Walk};
use crate::clock::{self, Moment};
use crate::config;
use crate::digest::name_of;
use crate::lists::parse::reply::PageReply;
use crate::lists::paused::Resumption;
use crate::message::{Call, fields};
use crate::store::{self, Archive};
use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// Where a walk's pages go.
#[derive(Clone)]
pub struct Journal {
    pub archive: Arc<dyn Archive>,
    pub key: String,
    pub generation: u64,
    /// How long after its latest page a walk may be taken up.
    pub life: Duration,
}

/// Times are on the archive's clock.
#[derive(Serialize, Deserialize)]
struct PageLabel {
    /// Each page names the one before, so that the pages of two walks are never mixed.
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

fn selection(page: &HeaderMap, request: &HeaderMap) -> String {
    let values = fields::members(page, header::VARY)
        .map(|name| format!("{:?}", request.get_all(name).iter().collect::<Vec<_>>()));
    name_of(values.collect::<Vec<_>>().iter().map(String::as_str))
}

impl Journal {
    fn page_key(&self, index: u64) -> String {
        format!("{}\npage:{index}", self.key)
    }

    /// A page that cannot be stored leaves a gap, at which a replay stops.
    pub async fn save(&self, reader: &mut Reader) {
        let Some(mut journaled) = reader.journaled.take() else {
            return;
        };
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
                generation: self.generation,
                began: clock.to_store(reader.began()),
                arrived: clock.to_store(reader.advanced()),
                target,
                selected_by: selection(&reply.headers, reader.request_headers()),
                status: reply.status,
                headers: reply.headers,
            };
            let _ = self
                .archive
                .put(
                    &key,
                    store::labelled(&label, reply.body.unwrap_or_default()),
                    self.life * 3,
                )
                .await;
        }
        reader.journaled = Some(journaled);
    }

    /// Without its first page a walk cannot be restored, so the others are removed at leisure.
    pub async fn discard(&self, reader: &mut Reader) {
        let pages = reader
            .journaled
            .take()
            .map_or(0, |journaled| journaled.pages);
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

    async fn page(&self, done: &Journaled, call: &Call) -> Option<(PageLabel, PageReply)> {
        let (mut label, body): (PageLabel, _) =
            store::unlabelled(&self.archive.get(&self.page_key(done.pages)).await?)?;
        let fits = label.after == done.last_id
            && label.selected_by == selection(&label.headers, &call.headers);
        let reply = PageReply {
            status: label.status,
            headers: std::mem::take(&mut label.headers),
            body: Some(body),
        };
        fits.then_some((label, reply))
    }

    pub async fn restore(
        &self,
        config: &Arc<config::Lists>,
        call: &Call,
        resumption: &Resumption<'_>,
    ) -> Option<Reader> {
        let mut done = Journaled::default();
        let (mut last, reply) = self.page(&done, call).await?;
        let clock = self.archive.clock().await?;
        let began = clock.to_local(last.began);
        let is_recent = began <= clock::now() && clock::now() < began + resumption.max_age;
        if !is_recent || !(resumption.is_valid)(last.generation) {
            return None;
        }
        let mut address = Address::new(config.clone(), &call.target);
        if address.first() != last.target {
            address.simplify_first();
        }
        let is_same_call = address.first() == last.target;
        let config = config.clone();
        let opened = reply.parse_with(move |reply| Walk::open(config, address, &reply));
        let Ok(Opened::List(mut walk)) = opened.await else {
            return None;
        };
        loop {
            done.pages += 1;
            done.last_id = last.id;
            let next = self.page(&done, call).await;
            let Some((label, reply)) =
                next.filter(|(label, _)| walk.wanted(0).first() == Some(&label.target))
            else {
                break;
            };
            let parser = walk.parser();
            let parsed = reply.parse_with(move |reply| parser.parse(reply)).await;
            walk.accept(parsed.ok()?).ok()?;
            last = label;
            tokio::task::yield_now().await;
        }
        let is_alive = clock::now() < clock.to_local(last.arrived) + self.life;
        // A walk that had ended was delivered, and would now give an old list as a new one.
        (is_same_call && is_alive && walk.conclusion().is_none()).then(|| {
            let mut reader = Reader::new(walk, call.clone(), began);
            reader.journaled = Some(done);
            reader
        })
    }
}
