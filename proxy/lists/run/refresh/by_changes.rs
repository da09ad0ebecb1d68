//! Refreshes a kept list by its changes. `sync/` asks the vendor for them, and this file makes a version of the result.

use super::whole::{NextMethod, WholeRead};
use super::{CheapRefresh, KeptRefresh};
use crate::cache::Facts;
use crate::clock::{self, Moment};
use crate::lists::kept::notes::PendingInvalidations;
use crate::lists::parse::index::ItemIndex;
use crate::lists::render::merge;
use crate::lists::sync::{Mirror, SyncPlan, SyncState, SyncStop};
use crate::lists::version::{KeptFacts, Method, Version};
use crate::offload;
use crate::problem::Problem;
use http::header;
use std::sync::Arc;
use std::time::Duration;

/// Takes the touched segments out of `pending`.
pub async fn refresh(
    refresh: &KeptRefresh<'_>,
    pending: &mut PendingInvalidations,
    full_every: Duration,
    began: Moment,
) -> Result<CheapRefresh, Problem> {
    let needs_whole = |reason, next| Ok(CheapRefresh::Needs(WholeRead::new(reason, next)));
    let Some((held, kept)) = refresh.held_with_facts() else {
        return needs_whole("no-version", NextMethod::Changes);
    };
    if let Some(whole) = WholeRead::while_falling_back(refresh, began) {
        return Ok(CheapRefresh::Needs(whole));
    }
    let Some(state) = state_to_go_on_from(refresh, held, kept) else {
        return needs_whole("version-is-not-synced", NextMethod::Changes);
    };
    if !pending.allow_cheap_refresh(kept) {
        return needs_whole("purge-or-lost-note", NextMethod::Changes);
    }
    let plan = SyncPlan {
        every: refresh.list.config.every.0,
        full_every,
        touched: std::mem::take(&mut pending.touched),
    };
    let mut synced = sync(refresh, held, kept, &state, &plan).await;
    // A first refusal may be a slip, which is not worth a whole read.
    if matches!(synced, Err(SyncStop::Unusable(_))) && refresh.list.record.lock().fallbacks == 0 {
        refresh.log("the query for changes was of no use, and is tried once more");
        synced = sync(refresh, held, kept, &state, &plan).await;
    }
    match synced {
        Ok(version) => Ok(CheapRefresh::Made(version)),
        Err(SyncStop::Failed(problem)) => Err(problem),
        Err(SyncStop::ReadWhole) => needs_whole("cheaper-or-surer", NextMethod::Changes),
        Err(SyncStop::Unusable(cause)) => {
            let fallback = refresh.list.fall_back(cause, began);
            needs_whole("query-unusable", NextMethod::Given(fallback))
        }
    }
}

/// `None` if changes cannot be applied to `held`. A fallback must have ended.
fn state_to_go_on_from(
    refresh: &KeptRefresh<'_>,
    held: &Version,
    kept: &KeptFacts,
) -> Option<SyncState> {
    match &kept.method {
        Method::Changes(state) => Some(state.clone()),
        Method::Fallback { .. } => {
            let config = refresh.lists().table(&refresh.fill.read.rules);
            if merge::is_united(config, &held.entry.body) {
                return None;
            }
            let mut state = SyncState::after_whole_read(kept.walked, None);
            state.cover(kept.items);
            Some(state)
        }
        Method::Whole => None,
    }
}

async fn sync(
    refresh: &KeptRefresh<'_>,
    held: &Version,
    kept: &KeptFacts,
    state: &SyncState,
    plan: &SyncPlan,
) -> Result<Version, SyncStop> {
    let began = clock::now();
    let (list, read) = (refresh.list, &refresh.run.request.read);
    let index = held.index().await.ok_or(SyncStop::ReadWhole)?;
    let mirror = mirror_of(refresh, held, index, state).await;
    let mut mirror = mirror.map_err(SyncStop::Failed)?;
    if let Some(warning) = refresh.lists().sync(read, plan, &mut mirror).await? {
        list.report(&warning);
    }
    let (facts, mut kept) = refresh.renewed_facts(held, kept, began);
    kept.method = Method::Changes(mirror.current_state());
    list.record.lock().fallbacks = 0;
    if !mirror.has_changed {
        refresh.log("a refresh by changes finds the items unchanged");
        list.record.lock().mirror = Some((kept.number, mirror));
        return Ok(held.renewed(facts, kept));
    }
    refresh.log("a refresh by changes makes a new version");
    let rebuilding = rebuild(refresh, held, index, mirror, facts, kept);
    rebuilding.await.map_err(SyncStop::Failed)
}

/// The items of `held`, taken apart. The last refresh has left them so if it found no change.
async fn mirror_of(
    refresh: &KeptRefresh<'_>,
    held: &Version,
    index: &Arc<ItemIndex>,
    state: &SyncState,
) -> Result<Mirror, Problem> {
    let spare = refresh.list.record.lock().mirror.take();
    if let Some((number, mirror)) = spare
        && number == held.list.number
    {
        return Ok(mirror);
    }
    let (lists, read) = (refresh.lists().clone(), refresh.run.request.read.clone());
    let (body, index, state) = (held.entry.body.clone(), index.clone(), state.clone());
    offload::run(move || lists.mirror(&read, &body, &index, state)).await
}

/// A version with the items of `mirror` in the envelope of `held`.
async fn rebuild(
    refresh: &KeptRefresh<'_>,
    held: &Version,
    index: &Arc<ItemIndex>,
    mirror: Mirror,
    facts: Facts,
    kept: KeptFacts,
) -> Result<Version, Problem> {
    let config = refresh
        .lists()
        .table(&refresh.run.request.read.rules)
        .clone();
    let (held, index) = (held.clone(), index.clone());
    let rebuilding = move || {
        let mut headers = held.entry.head.headers.clone();
        headers.remove(header::DATE);
        let items = mirror.items().map(|item| &item.bytes[..]);
        let body = merge::with_items(&config, &mut headers, &index, &kept.items_at, items)?;
        Ok(Version::kept(headers, body, facts, kept, Some(&held)))
    };
    offload::run(rebuilding).await?
}
