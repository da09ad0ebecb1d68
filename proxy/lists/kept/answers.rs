//! Finds the kept list that answers a read: the very list that is asked for, or a wider one with `queries`.
//!
//! A kept list is read with the upstream's own account and with no caller's headers. So it does not answer a request
//! with a user's own token, or with a header that selects another reply. Replies depend on the roles of the key that
//! they are read with, so it answers a caller with its own account only if `shared_with` names that caller.

use super::list::KeptList;
use crate::cache::{self, CacheOutcome, FlightResult, Read};
use crate::clock;
use crate::lists::queries::{CopyFacts, Query};
use crate::lists::render::lines::NDJSON;
use crate::lists::render::merge;
use crate::lists::slot::{Answer, ListRequest, Offer, Storing};
use crate::lists::version::{KeptFacts, Version};
use crate::lists::{Lists, key};
use crate::message::{UserToken, fields};
use crate::offload;
use crate::problem::Problem;
use http::{HeaderMap, header};
use std::sync::Arc;

/// How much of a kept list a request needs.
#[derive(Clone, Copy, PartialEq)]
pub enum AskedFor {
    WholeList,
    OnePage,
}

/// The kept lists that `is_meant` selects, and that may answer such a request of `caller`.
pub fn lists_for<'a>(
    stage: &'a Lists,
    caller: &str,
    headers: &HeaderMap,
    user: Option<&UserToken>,
    is_meant: impl Fn(&KeptList) -> bool,
) -> impl Iterator<Item = &'a Arc<KeptList>> {
    let mut lists = stage.main.as_deref().unwrap_or(stage).kept.lists.as_slice();
    if !lists.is_empty() && (user.is_some() || stage.cache.has_key_header(headers)) {
        lists = &[];
    }
    let is_open_to_caller = move |list: &KeptList| {
        let has_own_account = stage.main.is_some();
        !has_own_account || list.config.shared_with.iter().any(|name| name == caller)
    };
    lists.iter().filter(move |list| {
        is_meant(list) && is_open_to_caller(list) && !varies_by_one_of(stage, list, headers)
    })
}

/// Whether the list is known to vary by one of these headers.
fn varies_by_one_of(stage: &Lists, list: &KeptList, headers: &HeaderMap) -> bool {
    let selects_other = |name: &str| {
        let name = name.to_ascii_lowercase();
        if !headers.contains_key(&name) || stage.cache.is_unseen(&name) {
            return false;
        }
        name != "accept" || !accepts_json(headers)
    };
    list.slot.look(|machine| {
        let Some(version) = machine.version() else {
            return false;
        };
        fields::members(&version.entry.head.headers, header::VARY).any(selects_other)
    })
}

/// Whether JSON will do for the request, as it is or as lines.
fn accepts_json(headers: &HeaderMap) -> bool {
    let kinds = ["*/*", "application/*", "application/json", NDJSON];
    fields::members(headers, header::ACCEPT)
        .any(|kind| kinds.iter().any(|json| kind.starts_with(json)))
}

/// The version that answers `read`, which is for a whole list. `None` if no kept list does.
pub async fn offer(
    stage: &Arc<Lists>,
    read: &Arc<Read>,
    asked_for: AskedFor,
) -> Result<Option<Offer>, Problem> {
    let call = &read.call;
    let target = key::canonical(stage.table(&read.rules), &call.target);
    let is_meant = |list: &KeptList| list.has_target(&target) || list.config.queries;
    let (caller, user) = (&read.context.caller, call.user.as_deref());
    let mut lists: Vec<_> = lists_for(stage, caller, &call.headers, user, is_meant).collect();
    // The very list that is asked for comes before the wider ones.
    lists.sort_by_key(|list| !list.has_target(&target));
    for list in lists {
        let candidate = KeptCandidate { stage, list, read };
        let offer = if list.has_target(&target) {
            candidate.current(asked_for == AskedFor::OnePage).await?
        } else {
            candidate.narrowed().await?
        };
        let Some(offer) = offer else {
            continue;
        };
        // A read that has waited for a refresh has saved nothing.
        if offer.outcome != CacheOutcome::Collapsed {
            list.note_saved(match asked_for {
                AskedFor::OnePage => 1,
                AskedFor::WholeList => offer.version.entry.facts.calls,
            });
        }
        return Ok(Some(offer));
    }
    Ok(None)
}

/// A kept list that may answer a read.
struct KeptCandidate<'a> {
    stage: &'a Arc<Lists>,
    list: &'a Arc<KeptList>,
    read: &'a Arc<Read>,
}

impl KeptCandidate<'_> {
    /// The list's version, after a refresh if need be. `is_for_part` if the vendor could answer the read for fewer
    /// calls than a whole read of the list takes.
    async fn current(&self, is_for_part: bool) -> Result<Option<Offer>, Problem> {
        let current = self.stage.cache.writes.current().await;
        let offer = self.valid_offer();
        let generation = match current {
            Ok(generation) => generation,
            Err(outage) => {
                self.log("the store is out, so the kept list may lack a write");
                if outage.may_bypass_cache {
                    return Ok(None);
                }
                return match offer {
                    Some(mut offer) if outage.may_serve_stale => {
                        offer.outcome = CacheOutcome::StaleIfError;
                        Ok(Some(offer))
                    }
                    _ => Err(outage.error.into()),
                };
            }
        };
        if offer.is_some() {
            return Ok(offer);
        }
        if self.read.asked.only_if_cached {
            return Err(cache::not_cached());
        }
        if is_for_part && !self.keeper().kept.has_cheap_refresh(self.list).await {
            self.log("the kept list has to be read whole first, so it does not answer for a part");
            return Ok(None);
        }
        self.wait_for_refresh(generation).await
    }

    /// The version that the slot has, if it is fresh enough for the read and has the writes that the read must see.
    fn valid_offer(&self) -> Option<Offer> {
        let Some(offer) = self.list.slot.offer(&self.read.asked, clock::now()) else {
            self.log("the kept list has no version that is fresh enough for the read");
            return None;
        };
        let generation = offer.version.entry.facts.generation;
        if !self.stage.cache.is_valid(generation, self.read) {
            self.log("a write has outdated the kept list");
            return None;
        }
        Some(offer)
    }

    async fn wait_for_refresh(&self, generation: u64) -> Result<Option<Offer>, Problem> {
        let request = ListRequest {
            lists: self.keeper().clone(),
            read: self.read.clone(),
            is_stream: false,
            storing: Storing::Kept(self.list.clone()),
        };
        // A caller's own account may well have room, so that caller goes to the vendor when the refresh fails.
        let has_own_account = self.stage.main.is_some();
        match self.list.slot.wait(request, generation).await {
            Answer::Kept(offer) => Ok(Some(offer)),
            Answer::Shared(FlightResult::Failure(problem)) if !has_own_account => Err(problem),
            _ => Ok(None),
        }
    }

    /// The stage of the upstream's own account, which makes the refreshes.
    fn keeper(&self) -> &Arc<Lists> {
        self.stage.main.as_ref().unwrap_or(self.stage)
    }

    /// The items of the list that the read's narrower query selects. `None` if only the vendor can tell which those are.
    async fn narrowed(&self) -> Result<Option<Offer>, Problem> {
        // No refresh is waited for unless the version at hand could answer the query.
        let held = self.list.slot.version();
        if held.and_then(|held| self.query_on(&held)).is_none() {
            self.log("the read is no query that the kept list can answer");
            return Ok(None);
        }
        let Some(mut offer) = self.current(true).await? else {
            return Ok(None);
        };
        if let Some(query) = self.query_on(&offer.version)
            && let Some(selection) = self.select(&offer.version, query).await?
        {
            self.log("the read is a narrower query, which the kept list answers");
            offer.version = selection.into_selection();
            return Ok(Some(offer));
        }
        self.log("the kept list's items do not settle the narrower query");
        Ok(None)
    }

    fn query_on(&self, version: &Version) -> Option<Query> {
        let copy = CopyFacts {
            is_synced: version.is_synced(),
            read_at: version.as_of().on_wall_clock(),
        };
        let config = self.stage.table(&self.read.rules);
        Query::narrowing(config, &self.list.target, &self.read.call.target, copy)
    }

    /// The items of `wider` that `query` selects, as a version of their own. It is held for the next page's request.
    async fn select(&self, wider: &Version, query: Query) -> Result<Option<Version>, Problem> {
        let (Some(kept), Some(index)) = (wider.kept_facts().cloned(), wider.index().await.cloned())
        else {
            return Ok(None);
        };
        let slots = &self.stage.slots;
        let mut facts = wider.entry.facts.clone();
        let key = format!("{}\nselected:{}", self.read.key, kept.tag);
        if let Some(held) = slots.held(&key)
            && let Some(own) = held.kept_facts()
        {
            // The wider list has the same items as before, so the selection only takes its new age.
            facts.calls = held.entry.facts.calls;
            let kept = KeptFacts {
                tag: own.tag.clone(),
                items: own.items,
                ..kept
            };
            return Ok(Some(held.renewed(facts, kept)));
        }
        let config = self.stage.table(&self.read.rules).clone();
        let entry = wider.entry.clone();
        let selecting = offload::if_large(entry.body.len(), move || {
            let items: Vec<&[u8]> = index.items(&entry.body, 0..usize::MAX).collect();
            let Some(positions) = query.select(&items) else {
                return Ok(None);
            };
            let selected = positions
                .iter()
                .filter_map(|position| items.get(*position as usize).copied());
            let mut headers = entry.head.headers.clone();
            let body = merge::with_items(&config, &mut headers, &index, &kept.items_at, selected)?;
            // The calls that the vendor would have taken for this answer.
            let page_size = config.page_size.unwrap_or(u64::MAX);
            facts.calls = (positions.len() as u64).div_ceil(page_size).max(1);
            Ok::<_, Problem>(Some(Version::kept(headers, body, facts, kept, None)))
        });
        let selection = selecting.await??;
        if let Some(selection) = &selection {
            slots.hold(key, selection);
        }
        Ok(selection)
    }

    fn log(&self, decision: &str) {
        let list = self.list.path_for_log();
        tracing::debug!(id = self.read.context.id(), list, "{decision}");
    }
}
