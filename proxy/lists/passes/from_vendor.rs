//! Answers a pass with the vendor's own pages, through the cache.

use super::junction::{CurrentList, Fitting};
use super::page_read::{PageRead, plain};
use super::record::{Anchor, Pass};
use super::series;
use crate::cache::{self, CacheOutcome, CacheResponse, Entry, Freshness};
use crate::clock::{self, Moment};
use crate::lists::stored::{self, Reach};
use crate::problem::Problem;
use http::StatusCode;

/// The anchor that the first page's own entry would make, if the cache would answer with that entry.
///
/// The pass gets it before the page is served, because its later pages may be under way at the same time.
pub async fn anchor_of_cached_first_page(request: &PageRead<'_>) -> Option<Anchor> {
    let PageRead { lists, read, .. } = request;
    lists.cache.writes.current().await.ok()?;
    let is_served = |entry: &Entry| CacheOutcome::of(Some(read.judge(entry))).saves();
    let entry = stored::find(lists, read, Reach::SharedCache, is_served).await?;
    anchor_of_entry(request, &entry).await
}

async fn anchor_of_entry(request: &PageRead<'_>, entry: &Entry) -> Option<Anchor> {
    request.anchor_in(&request.parse_entry(entry).await?)
}

/// The first page of a new pass is a read like any other.
pub async fn begin_pass(request: &PageRead<'_>, pass: &Pass) -> Result<CacheResponse, Problem> {
    let cache = &request.lists.cache;
    let served = cache.read(request.read.clone()).await?;
    let is_old = matches!(
        served.outcome,
        CacheOutcome::Hit | CacheOutcome::Stale | CacheOutcome::StaleIfError
    );
    // The anchor was foreseen. It is wrong if the entry has expired in between, or stands in for an error.
    let was_foreseen = is_old == pass.anchor.is_some();
    if was_foreseen || pass.junction.is_some() {
        return Ok(served);
    }
    let anchor = match cache.stored(&request.read) {
        Some(entry) if is_old => anchor_of_entry(request, &entry).await,
        _ => None,
    };
    if anchor.is_some() || pass.anchor.is_some() {
        let correct = |pass: &mut Pass| pass.anchor.clone_from(&anchor);
        request.change_pass(pass, correct).await;
    }
    Ok(served)
}

/// Answers with a page that was not read before the pass `began`, and that is fitted to its anchor if it has one.
pub async fn answer(
    request: &PageRead<'_>,
    pass: &Pass,
    began: Moment,
) -> Result<CacheResponse, Problem> {
    let answered = match &pass.anchor {
        Some(anchor) => answer_after_anchor(request, pass, anchor, began).await,
        None => request.read_since(&request.read, began).await,
    };
    let status = match &answered {
        Ok(served) => served.response.status,
        Err(problem) => problem.code.status(),
    };
    if status == StatusCode::OK {
        series::store_if_whole(request, began).await;
    } else if cache::is_outage(status)
        && let Some(stored) = stale_page(request, pass).await
    {
        request.log("the vendor cannot be asked, so the page's own entry stands in");
        return Ok(stored);
    }
    answered
}

async fn answer_after_anchor(
    request: &PageRead<'_>,
    pass: &Pass,
    anchor: &Anchor,
    began: Moment,
) -> Result<CacheResponse, Problem> {
    let fitting = Fitting::new(request, anchor, CurrentList::Vendor(began));
    let junction = match pass.junction {
        Some(junction) => junction,
        None => {
            let (junction, _) = fitting.find_junction().await?;
            let note = |pass: &mut Pass| pass.junction = Some(junction);
            request.change_pass(pass, note).await;
            junction
        }
    };
    if let Some(empty) = fitting.page_past_the_end(junction, began).await? {
        request.log("the list has shrunk and ends before this page, so the page is empty");
        return Ok(empty);
    }
    let is_unmoved = junction.from == anchor.end && junction.extra == 0;
    if is_unmoved && !fitting.is_callers_last_page() {
        return request.read_since(&request.read, began).await;
    }
    request.log("the vendor's page is fitted to the anchor of its pass");
    let CacheResponse { response, outcome } =
        request.read_since(&plain(&request.read), began).await?;
    let (reply, _) = fitting.fit(response.into(), Some(junction)).await?;
    let response = reply.into();
    Ok(CacheResponse { response, outcome })
}

/// The page's own entry, for when the vendor cannot be asked. It may not fit the pass, so it is marked as stale.
async fn stale_page(request: &PageRead<'_>, pass: &Pass) -> Option<CacheResponse> {
    let (cache, read) = (&request.lists.cache, &request.read);
    let entry = cache.stored(read)?;
    let life = &entry.facts.life;
    let is_fresh = read.judge(&entry) == Freshness::Fresh;
    if !is_fresh && !life.covers_error(&read.rules, &read.asked, clock::now()) {
        return None;
    }
    // Another total than the anchor's shows that the page does not fit.
    let total = request.parse_entry(&entry).await?.total;
    if pass
        .anchor
        .as_ref()
        .is_some_and(|anchor| anchor.total != total)
    {
        return None;
    }
    cache.writes.current().await.ok()?;
    Some(cache.serve(read, &entry, CacheOutcome::StaleIfError).await)
}
