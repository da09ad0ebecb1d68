//! Answers a pass with pages that are cut from a version of the whole list.

use super::junction::{CurrentList, Fitting};
use super::page_read::PageRead;
use super::record::{Anchor, PageSource, Pass};
use super::series;
use crate::cache::{CacheOutcome, CacheResponse, Entry, Freshness, Read};
use crate::clock;
use crate::lists::kept::answers::{self, AskedFor};
use crate::lists::slot::Offer;
use crate::lists::stored::{self, Reach};
use crate::lists::version::Version;
use crate::message::Reply;
use crate::problem::Problem;
use std::time::Duration;

/// A page's own entry counts as later than a version only if it was fetched this long after the version was made.
const MARGIN: Duration = Duration::from_millis(10);

/// The page that was asked for, with the version that it was cut from.
pub struct CutPage {
    pub offer: Offer,
    reply: Reply,
}

impl CutPage {
    /// `None` if only the vendor can tell what the page looks like.
    async fn of(request: &PageRead<'_>, offer: Offer) -> Result<Option<CutPage>, Problem> {
        let cutting = request
            .lists
            .cut(&request.whole, &offer.version, &request.page);
        let Some(reply) = cutting.await? else {
            request
                .log("there is a version, but only the vendor can tell what this page looks like");
            return Ok(None);
        };
        Ok(Some(CutPage { offer, reply }))
    }

    pub fn present(self, request: &PageRead) -> CacheResponse {
        let lists = request.lists;
        lists.present_page(&request.whole, &self.offer, self.reply)
    }
}

/// The page from the latest version that will do: a kept list, a cached whole list, or an earlier pass's series.
pub async fn cut_from_latest(request: &PageRead<'_>) -> Result<Option<CutPage>, Problem> {
    if let Some(offer) = answers::offer(request.lists, &request.whole, AskedFor::OnePage).await? {
        return CutPage::of(request, offer).await;
    }
    let Some(version) = cached_version(request).await else {
        return Ok(None);
    };
    let offer = Offer {
        version,
        rules: request.read.rules,
        outcome: CacheOutcome::Hit,
    };
    CutPage::of(request, offer).await
}

async fn cached_version(request: &PageRead<'_>) -> Option<Version> {
    let cache = &request.lists.cache;
    // This also learns of other replicas' writes. Without the store, no version is known to be valid.
    cache.writes.current().await.ok()?;
    let version = match fresh_version(request, &request.whole).await {
        Some(version) => version,
        None => fresh_version(request, &series::read_of(request)).await?,
    };
    // Nothing goes back in time, so a page that has been read since comes first.
    if let Some(own) = cache.stored(&request.read)
        && own.facts.life.fetched >= version.made_at() + MARGIN
    {
        request.log("the cached list is passed over, because this page has been read since");
        return None;
    }
    Some(version)
}

async fn fresh_version(request: &PageRead<'_>, read: &Read) -> Option<Version> {
    let is_fresh = |entry: &Entry| read.judge(entry) == Freshness::Fresh;
    Version::of(&stored::find(request.lists, read, Reach::Archive, is_fresh).await?)
}

/// Answers a pass that began with a version. `latest` is the page as the latest version has it.
///
/// Returns `None` if neither the pass's own version nor the latest has the page.
pub async fn answer(
    request: &PageRead<'_>,
    pass: &Pass,
    latest: Option<CutPage>,
) -> Result<Option<CacheResponse>, Problem> {
    let is_own = |cut: &CutPage| PageSource::of(&cut.offer.version) == pass.source;
    let cut = if latest.as_ref().is_some_and(is_own) {
        request.log("the page is cut from the latest version, which is that of its pass");
        latest
    } else if let Some(held) = cut_from_held(request, pass).await? {
        request.log("the page is cut from the earlier version that is held for its pass");
        Some(held)
    } else if let Some(anchor) = &pass.anchor
        && let Some(cut) = latest
    {
        request.log("the pass has lost its version, so the page is fitted from the latest");
        return fit(request, pass, anchor, cut).await.map(Some);
    } else {
        if latest.is_some() {
            request.log("the pass has no anchor yet, so the page is cut from the latest version");
        }
        latest
    };
    let Some(cut) = cut else {
        return Ok(None);
    };
    let page = request.parse(&cut.reply).await;
    if let Some(anchor) = page.and_then(|page| request.anchor_in(&page)) {
        // Another page follows, and a later version may have replaced this one by then.
        let version = &cut.offer.version;
        if let Some(tag) = version.tag() {
            request.lists.slots.hold(held_key(request, tag), version);
        }
        advance(request, pass, PageSource::of(version), anchor).await;
    }
    Ok(Some(cut.present(request)))
}

/// Gives the page of a later version the items that follow on `anchor`.
async fn fit(
    request: &PageRead<'_>,
    pass: &Pass,
    anchor: &Anchor,
    CutPage { offer, reply }: CutPage,
) -> Result<CacheResponse, Problem> {
    let fitting = Fitting::new(request, anchor, CurrentList::Version(&offer.version));
    let (reply, next_anchor) = fitting.fit(reply, None).await?;
    if let Some(anchor) = next_anchor {
        // No version has the pages of this pass any more.
        advance(request, pass, PageSource::Version { tag: None }, anchor).await;
    }
    Ok(CutPage { offer, reply }.present(request))
}

/// Notes in the record that the pass has been given the page of `anchor`, from `source`.
async fn advance(request: &PageRead<'_>, pass: &Pass, source: PageSource, mut anchor: Anchor) {
    // The caller counts its pages by the first total that it saw.
    if let Some(first) = &pass.anchor {
        anchor.total = first.total;
    }
    // Other requests of the pass may have changed the record meanwhile: sent it to the vendor, or taken it further.
    let change = |stored: &mut Pass| {
        if stored.source.is_version() {
            stored.source = source.clone();
        }
        let furthest = stored.anchor.as_ref();
        if furthest.is_none_or(|furthest| furthest.end < anchor.end) {
            stored.anchor = Some(anchor.clone());
        }
    };
    request.change_pass(pass, change).await;
}

fn held_key(request: &PageRead, tag: &str) -> String {
    format!("{}\n{tag}", request.whole.key)
}

/// The page from the version that the pass began with, unless a write has outdated that or the request wants a later one.
async fn cut_from_held(request: &PageRead<'_>, pass: &Pass) -> Result<Option<CutPage>, Problem> {
    let PageRead { lists, read, .. } = request;
    let PageSource::Version { tag: Some(tag) } = &pass.source else {
        return Ok(None);
    };
    let pass_over = |reason: &str| {
        tracing::debug!(
            id = request.id(),
            reason,
            "the version of the pass is not served"
        );
        Ok(None)
    };
    let Some(version) = lists.slots.held(&held_key(request, tag)) else {
        return pass_over("not-held");
    };
    if clock::now().since(version.as_of()) >= read.asked.oldest_part() {
        return pass_over("too-old");
    }
    if lists.cache.writes.current().await.is_err() {
        return pass_over("store-outage");
    }
    if !lists.cache.is_valid(version.entry.facts.generation, read) {
        return pass_over("outdated");
    }
    let is_kept = version.kept_facts().is_some();
    let outcome = if is_kept || read.judge(&version.entry) == Freshness::Fresh {
        CacheOutcome::Hit
    } else {
        CacheOutcome::Stale
    };
    let offer = Offer {
        version,
        rules: read.rules,
        outcome,
    };
    CutPage::of(request, offer).await
}
