//! One pass, one version: a caller that pages by itself lacks no item that was there all along.
//!
//! A *pass* is one caller's way through a list's pages. Pages of different ages leave holes, since an
//! item that moved between them is on neither. So a pass is answered in one of three ways:
//!
//! 1. From one version of the whole list, which is held for the pass if a later one replaces it.
//! 2. From the vendor, with pages that were all read since the pass began. That is as going direct, and
//!    those pages then make a version for the passes that follow.
//! 3. From both, where it began with an old page and cannot go on with the same version. The last old page
//!    is its *anchor*. `junction.rs` finds that in the list as it is now, and moves the later pages to fit.
//!    The call for that is the one that the old page saved.

mod junction;
mod record;
mod series;

pub use record::{IDLE, LocalPasses, PassStore, Passes};

use super::parse::page::Page;
use super::parse::reply::PageReply;
use super::render::slice::PageRequest;
use super::slot::Offer;
use super::version::Version;
use super::{Lists, Shape};
use crate::cache::{self, CacheResponse, Entry, Outcome, Read, Verdict};
use crate::clock::{self, Moment, SECOND};
use crate::config;
use crate::digest::name_of;
use crate::message::{Body, Reply, fields};
use crate::problem::Problem;
use http::{Method, StatusCode};
use junction::CurrentList;
use record::{AskedPage, Pass};
use std::sync::Arc;
use std::time::Duration;

/// A request for one page, with the list that it is of.
struct PageRead<'a> {
    lists: &'a Arc<Lists>,
    config: &'a Arc<config::Lists>,
    read: Arc<Read>,
    page: PageRequest,
    whole: Arc<Read>,
    /// Of the caller's passes through this list.
    record_key: String,
}

/// False if the entry shows at a glance that no page follows it, so that it is no part of any pass.
pub fn may_have_more(config: &config::Lists, entry: &Entry) -> bool {
    let Some(name) = &config.total_header else {
        return true;
    };
    entry.head.headers.contains_key(name)
        || fields::is_json(&entry.head.headers) && entry.body.trim_ascii_start().starts_with(b"[")
}

impl Lists {
    /// A cacheable read that asks for no whole list.
    pub(super) async fn read_page(
        self: &Arc<Self>,
        read: Arc<Read>,
    ) -> Result<CacheResponse, Problem> {
        let Some(page) = self.page_request(&read.call.target, &read.rules) else {
            return self.cache.read(read).await;
        };
        let step = AskedPage {
            position: page.position,
            is_first_page: page.is_first(),
            is_head: read.call.method == Method::HEAD,
        };
        let mut read = Arc::unwrap_or_clone(read);
        // Programs send a HEAD to learn the total, and then a GET for the same page.
        read.call.method = Method::GET;
        let whole = self.retargeted(&read, page.whole.clone(), Shape::WHOLE);
        let request = PageRead {
            lists: self,
            config: self.table(&read.rules),
            record_key: format!("pass1-{}", name_of([&*whole.key, &read.context.caller])),
            read: Arc::new(read),
            whole: Arc::new(whole),
            page,
        };
        request.answer(step).await
    }
}

impl PageRead<'_> {
    async fn answer(&self, step: AskedPage) -> Result<CacheResponse, Problem> {
        let cut = self.cut_from_latest().await?;
        let mut opening = Pass::new(cut.as_ref().map(|(offer, _)| offer.version.tag()), None);
        if cut.is_none()
            && step.is_first_page
            && let Some(entry) = self.servable_entry().await
        {
            opening.anchor = self.anchor_in(self.parse(&reply_of(&entry)).await);
        }
        let mut joined = None;
        let mut join = |passes: &mut Passes, now: Moment| {
            let pass = passes.join(step, &opening, now);
            joined = Some((now.since(pass.began), pass));
        };
        self.lists.passes.update(&self.record_key, &mut join).await;
        // Without the store, nothing says what this caller has been given.
        let (age, pass) = joined.unwrap_or((Duration::ZERO, Pass::default()));
        let began = clock::now() - age;
        if pass.asked.len() == 2 {
            self.lists
                .meters
                .note_pass(&self.page.whole[self.lists.cache.origin().base.len()..]);
        }
        tracing::debug!(
            id = self.read.context.id(),
            is_new = pass.id == opening.id,
            has_version = pass.version.is_some(),
            has_anchor = pass.anchor.is_some(),
            "a page joins its pass"
        );
        let answering = async {
            match (&pass.version, cut) {
                (Some(_), cut) => self.answer_from_version(&pass, cut, began).await,
                // A version that was read since the pass began is as good as the vendor's pages.
                (None, Some((offer, page)))
                    if pass.anchor.is_none() && offer.version.as_of() >= began =>
                {
                    Ok(self.lists.present_page(&self.whole, &offer, page))
                }
                (None, _) if step.is_first_page && pass.id == opening.id => {
                    self.open_with_entry(&pass).await
                }
                (None, _) => self.answer_from_vendor(&pass, began).await,
            }
        };
        // A page that fails, or that its caller does not wait for, will be asked for again in this pass.
        let forget = async || self.change(&pass, |pass| pass.forget(step.position)).await;
        let mut answering = std::pin::pin!(answering);
        let answered = tokio::select! {
            biased;
            answered = &mut answering => answered,
            () = self.read.context.unwanted.cancelled() => {
                forget().await;
                return answering.await;
            }
        };
        if !answered
            .as_ref()
            .is_ok_and(|served| served.response.status.as_u16() < 400)
        {
            forget().await;
        }
        answered
    }

    async fn change(&self, pass: &Pass, change: impl Fn(&mut Pass) + Sync) {
        let mut changing = |passes: &mut Passes, _| passes.change(pass.id, &change);
        self.lists
            .passes
            .update(&self.record_key, &mut changing)
            .await;
    }

    /// The page from the latest version that will do: a kept list, a cached whole list, or an earlier pass.
    async fn cut_from_latest(&self) -> Result<Option<(Offer, Reply)>, Problem> {
        let lists = self.lists;
        let offer = match lists.kept_offer(&self.whole, true).await? {
            Some(offer) => Some(offer),
            None => self.cached_version().await.map(|version| Offer {
                version,
                rules: self.read.rules,
                outcome: Outcome::Hit,
            }),
        };
        let Some(offer) = offer else { return Ok(None) };
        let reply = lists.cut(&self.whole, &offer.version, &self.page).await?;
        Ok(reply.map(|reply| (offer, reply)))
    }

    async fn cached_version(&self) -> Option<Version> {
        let cache = &self.lists.cache;
        let generation = cache.writes.current().await.ok()?;
        let mut version = self.lists.fresh_version(&self.whole, generation).await;
        if version.is_none() {
            version = self
                .lists
                .fresh_version(&self.series_read(), generation)
                .await;
        }
        // Nothing goes back in time, so a page that has been read since comes first.
        let read_since = cache.stored(&self.read).map(|own| own.facts.life.fetched);
        version.filter(|version| read_since.is_none_or(|at| at < version.made_at() + SECOND / 100))
    }

    /// The first page's own entry, if the cache would answer with it.
    async fn servable_entry(&self) -> Option<Arc<Entry>> {
        let cache = &self.lists.cache;
        let mut fill = cache.fill_for(&self.read, cache.writes.current().await.ok()?);
        let is_served = |entry: &Arc<Entry>| Outcome::of(Some(self.read.judge(entry))).saves();
        match fill.stored.clone().filter(is_served) {
            Some(entry) => Some(entry),
            None => cache
                .load_shared(&mut fill)
                .await
                .or(fill.stored.filter(is_served)),
        }
    }

    /// The first page of a new pass is a read like any other.
    async fn open_with_entry(&self, pass: &Pass) -> Result<CacheResponse, Problem> {
        let cache = &self.lists.cache;
        let served = cache.read(self.read.clone()).await?;
        // What was foreseen holds unless the entry has expired in between, or stands in for an error.
        let is_old = matches!(
            served.outcome,
            Outcome::Hit | Outcome::Stale | Outcome::StaleIfError
        );
        if is_old != pass.anchor.is_some() && pass.junction.is_none() {
            let anchor = match cache.stored(&self.read) {
                Some(entry) if is_old => self.anchor_in(self.parse(&reply_of(&entry)).await),
                _ => None,
            };
            if anchor.is_some() || pass.anchor.is_some() {
                self.change(pass, |pass| pass.anchor.clone_from(&anchor))
                    .await;
            }
        }
        Ok(served)
    }

    async fn answer_from_version(
        &self,
        pass: &Pass,
        latest: Option<(Offer, Reply)>,
        began: Moment,
    ) -> Result<CacheResponse, Problem> {
        let is_own = |(offer, _): &(Offer, Reply)| Some(offer.version.tag()) == pass.version;
        let own = if latest.as_ref().is_some_and(is_own) {
            None
        } else {
            self.cut_from_held(pass).await?
        };
        let (offer, reply, anchor) = match (own, latest, &pass.anchor) {
            (Some((offer, reply)), ..) => (offer, reply, None),
            (None, Some(cut), Some(anchor)) if !is_own(&cut) => {
                let (offer, reply) = cut;
                let (reply, next) = self
                    .moved(anchor, None, &CurrentList::Version(&offer.version), reply)
                    .await?;
                (offer, reply, Some(next))
            }
            (None, Some((offer, reply)), _) => (offer, reply, None),
            (None, None, _) => {
                self.change(pass, |pass| pass.version = None).await;
                return self.answer_from_vendor(pass, began).await;
            }
        };
        let (version, anchor) = match anchor {
            // No version has the pages of this pass any more.
            Some(anchor) => (String::new(), anchor),
            None => (
                offer.version.tag(),
                self.anchor_in(self.parse(&reply).await),
            ),
        };
        if let Some(mut anchor) = anchor {
            self.lists
                .slots
                .hold(self.held_key(&version), &offer.version);
            anchor.total = pass
                .anchor
                .as_ref()
                .map_or(anchor.total, |first| first.total);
            let advance = |pass: &mut Pass| {
                pass.version = pass.version.as_ref().map(|_| version.clone());
                if pass
                    .anchor
                    .as_ref()
                    .is_none_or(|earlier| earlier.end < anchor.end)
                {
                    pass.anchor = Some(anchor.clone());
                }
            };
            self.change(pass, advance).await;
        }
        Ok(self.lists.present_page(&self.whole, &offer, reply))
    }

    fn held_key(&self, tag: &str) -> String {
        format!("{}\n{tag}", self.whole.key)
    }

    /// The page from the version that the pass began with, unless a write has outdated that or the request wants a later one.
    async fn cut_from_held(&self, pass: &Pass) -> Result<Option<(Offer, Reply)>, Problem> {
        let Lists { cache, slots, .. } = &**self.lists;
        let tag = pass.version.as_deref().filter(|tag| !tag.is_empty());
        let Some(version) = tag.and_then(|tag| slots.held(&self.held_key(tag))) else {
            return Ok(None);
        };
        let is_recent = clock::now().since(version.as_of()) < self.read.asked.oldest_part();
        if !is_recent
            || cache.writes.current().await.is_err()
            || !cache.is_valid(version.entry.facts.generation, &self.read)
        {
            return Ok(None);
        }
        let is_fresh =
            version.about().is_some() || self.read.judge(&version.entry) == Verdict::Fresh;
        let offer = Offer {
            version,
            rules: self.read.rules,
            outcome: if is_fresh {
                Outcome::Hit
            } else {
                Outcome::Stale
            },
        };
        let reply = self
            .lists
            .cut(&self.whole, &offer.version, &self.page)
            .await?;
        Ok(reply.map(|reply| (offer, reply)))
    }

    async fn answer_from_vendor(
        &self,
        pass: &Pass,
        began: Moment,
    ) -> Result<CacheResponse, Problem> {
        let answered = match &pass.anchor {
            Some(anchor) => self.answer_after_anchor(pass, anchor, began).await,
            None => self.lists.cache.read(since(&self.read, began)).await,
        };
        let status = answered.as_ref().map_or_else(
            |problem| problem.code.status(),
            |served| served.response.status,
        );
        if status == StatusCode::OK {
            self.store_series(began).await;
        } else if cache::is_outage(status)
            && let Some(stored) = self.stand_in(pass).await
        {
            return Ok(stored);
        }
        answered
    }

    /// The page's own entry, for when the vendor cannot be asked. It may not fit the pass, so it is marked as stale.
    async fn stand_in(&self, pass: &Pass) -> Option<CacheResponse> {
        let (cache, read) = (&self.lists.cache, &self.read);
        let entry = cache.stored(read)?;
        let is_fresh = read.judge(&entry) == Verdict::Fresh;
        let may_serve =
            is_fresh || (entry.facts.life).covers_error(&read.rules, &read.asked, clock::now());
        let total = self.parse(&reply_of(&entry)).await?.total;
        let has_moved = pass
            .anchor
            .as_ref()
            .is_some_and(|anchor| anchor.total != total);
        if !may_serve || has_moved || cache.writes.current().await.is_err() {
            return None;
        }
        Some(cache.serve(read, &entry, Outcome::StaleIfError).await)
    }

    /// `None` for a reply that is no page.
    fn parse(&self, reply: &Reply) -> impl Future<Output = Option<Page>> + use<> {
        let decoding = PageReply::decoded(reply, self.config, &self.lists.memory);
        let config = self.config.clone();
        async move {
            let read = move |reply: PageReply| {
                Page::read(&config, &reply.headers, &reply.body?, None).ok()
            };
            let page = decoding.await.ok()?.parse_with(read).await.ok()?;
            page.filter(|page| page.items_at.is_some())
        }
    }
}

/// `read`, for a reply that was not fetched before `began`.
fn since(read: &Read, began: Moment) -> Arc<Read> {
    let mut read = read.clone();
    // An age of zero would keep it from joining another's fetch.
    let age = clock::now().since(began).max(Duration::from_micros(1));
    read.asked.max_age = Some(read.asked.max_age.map_or(age, |most| most.min(age)));
    read.asked.max_stale = None;
    read.asked.stale_if_error = None;
    Arc::new(read)
}

fn reply_of(entry: &Entry) -> Reply {
    Reply {
        status: entry.status,
        headers: entry.head.headers.clone(),
        body: Body::Full(entry.body.clone()),
    }
}
