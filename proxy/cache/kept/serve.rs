//! Answers callers from a kept list, and makes them wait for a refresh where they must.

use super::version::Version;
use super::{Activity, KeptList, State};
use crate::cache::directives::Directives;
use crate::cache::freshness::Verdict;
use crate::cache::pages::WHOLE;
use crate::cache::{Cache, CacheResponse, Lookup, Outcome, Read, Request, has_body, not_cached};
use crate::clock::{self, Moment, SECOND};
use crate::config::{Priority, Rules};
use crate::context::{Interest, RequestContext};
use crate::lists::{self, PageRequest};
use crate::message::{fields, names, query};
use crate::problem::{Code, Problem};
use http::{HeaderMap, Method, header};
use std::sync::Arc;
use std::time::Duration;

/// How often a waiting caller looks whether the budget still lets the refresh go on.
const LOOK: Duration = Duration::from_millis(250);

/// What a caller can be given now.
enum Offer {
    Version(Arc<Version>, Rules, Outcome),

    Nothing,
}

/// Whether two targets differ at most in the order and the escapes of their parameters.
fn is_same_list(one: &str, other: &str) -> bool {
    let parameters = |target: &str| {
        let query = target.split_once('?').map_or("", |(_, query)| query);
        let mut pairs: Vec<(String, String)> = form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        pairs.sort_by(|one, other| one.0.cmp(&other.0));
        pairs
    };
    one == other
        || (query::path_of(one) == query::path_of(other) && parameters(one) == parameters(other))
}

impl State {
    pub(super) fn waits_for_budget(&self, now: Moment) -> bool {
        matches!(&self.activity, Activity::Refreshing(context) if context.queued_until().is_some_and(|turn| turn > now + SECOND * 10))
    }
}

impl KeptList {
    /// A list stays fresh while its next refresh is merely under way.
    pub(super) fn rules_now(&self, state: &State, version: &Version, now: Moment) -> Rules {
        let every = self.config.every.0;
        let is_held_up = state.failure.is_some() || state.waits_for_budget(now);
        let ttl = if is_held_up {
            every
        } else {
            every * 2 + version.about.walk_took
        };
        Rules {
            ttl: Some(ttl),
            ..self.rules
        }
    }
}

impl Cache {
    /// The kept list that a read of `target` is for, unless its headers select another reply.
    fn kept_list(&self, method: &Method, target: &str, headers: &HeaderMap) -> Option<&KeptList> {
        let list = self
            .kept
            .iter()
            .find(|list| is_same_list(&list.target, target))?;
        let is_plain_read = matches!(*method, Method::GET | Method::HEAD)
            && !headers.contains_key(header::IF_MATCH)
            && !headers.contains_key(header::IF_UNMODIFIED_SINCE)
            && !self
                .key_headers
                .iter()
                .any(|header| header.selects(headers));
        let takes_json = || {
            fields::members(headers, header::ACCEPT).any(|kind| {
                ["*/*", "application/*", "application/json", lists::NDJSON]
                    .iter()
                    .any(|json| kind.starts_with(json))
            })
        };
        let selects = |name: &str| {
            let name = name.to_ascii_lowercase();
            headers.contains_key(&name)
                && !self.is_unseen(&name)
                && !(name == "accept" && takes_json())
        };
        let varies = list.version().is_some_and(|version| {
            fields::members(&version.entry.head.headers, header::VARY).any(selects)
        });
        (is_plain_read && !varies).then_some(list)
    }

    fn offer(&self, list: &KeptList, asked: &Directives, now: Moment) -> Offer {
        let state = list.shared.state.lock();
        let is_valid = |version: &Arc<Version>| {
            self.writes
                .is_valid(version.entry.facts.generation, list.path.as_str())
        };
        let Some(version) = state.version.clone().filter(is_valid) else {
            return Offer::Nothing;
        };
        let rules = list.rules_now(&state, &version, now);
        let life = &version.entry.facts.life;
        let outcome = match life.judge(&rules, asked, now) {
            Verdict::Fresh => Outcome::Hit,
            Verdict::Tolerated | Verdict::Refresh => Outcome::Stale,
            Verdict::Expired if life.covers_error(&rules, asked, now) => Outcome::StaleIfError,
            Verdict::Expired | Verdict::Declined => return Offer::Nothing,
        };
        Offer::Version(version, rules, outcome)
    }

    pub(in crate::cache) fn kept_list_for(
        &self,
        request: &http::request::Parts,
        lookup: &Lookup,
    ) -> Option<&KeptList> {
        let list = self.kept_list(&request.method, &lookup.target, &request.headers)?;
        (lookup.shape == WHOLE && lookup.user.is_none() && !has_body(&request.headers))
            .then_some(list)
    }

    /// The whole list, if it can be served without waiting for anything.
    pub(in crate::cache) fn kept_hit(
        &self,
        list: &KeptList,
        headers: &HeaderMap,
        now: Moment,
    ) -> Option<CacheResponse> {
        let Offer::Version(version, rules, outcome) =
            self.offer(list, &Directives::of_request(headers), now)
        else {
            return None;
        };
        let gzip = version.entry.gzip.is_some()
            && fields::accepts(headers, header::ACCEPT_ENCODING, "gzip");
        let is_ready = self.writes.is_current(now) && !(gzip && version.entry.needs_compressing());
        is_ready.then(|| {
            with_verified(
                self.served(&version.entry, headers, gzip, &rules, outcome, now),
                &version,
            )
        })
    }

    /// `None` if the request is for no kept list, or has to go to the vendor all the same.
    pub(in crate::cache) async fn read_kept(
        &self,
        request: &Request,
        context: &Arc<RequestContext>,
    ) -> Result<Option<CacheResponse>, Problem> {
        let Request {
            call, shape, rules, ..
        } = request;
        let page = self
            .lists
            .page_request(&call.target, rules)
            .filter(|_| *shape == Default::default());
        let target = page.as_ref().map_or(&call.target, |page| &page.whole);
        let is_plain =
            (shape.whole || page.is_some()) && call.user.is_none() && call.body.is_empty();
        let Some(list) = self
            .kept_list(&call.method, target, &call.headers)
            .filter(|_| is_plain)
        else {
            return Ok(None);
        };
        let asked = Directives::of_request(&call.headers);
        let arrived = clock::now();
        let outage = self.writes.current().await.err();
        let offer = match (outage, self.offer(list, &asked, arrived)) {
            (None, offer) => offer,
            (Some(outage), _) if outage.may_bypass_cache => return Ok(None),
            (Some(outage), Offer::Version(version, rules, _)) if outage.may_serve_stale => {
                Offer::Version(version, rules, Outcome::StaleIfError)
            }
            (Some(outage), _) => return Err(outage.error.into()),
        };
        let (version, rules, outcome) = match offer {
            Offer::Version(version, rules, outcome) => (version, rules, outcome),
            Offer::Nothing if asked.only_if_cached => return Err(not_cached()),
            // One page costs the vendor one call, which no whole read can beat.
            Offer::Nothing if page.is_some() && !self.refreshes_by_changes(list).await => {
                return Ok(None);
            }
            Offer::Nothing => match self.await_refresh(list, &asked, arrived, context).await? {
                Offer::Version(version, rules, Outcome::Hit) => {
                    (version, rules, Outcome::Collapsed)
                }
                Offer::Version(version, rules, outcome) => (version, rules, outcome),
                Offer::Nothing => return Ok(None),
            },
        };
        let request = Request {
            rules,
            ..request.clone()
        };
        let read = Read {
            request: &request,
            key: &list.key,
            asked: &asked,
            context,
        };
        let response = self.shape_kept(&read, page, &version, outcome).await?;
        Ok(response.map(|response| with_verified(response, &version)))
    }

    /// Whether the list's next refresh will be by its changes, and not a whole read.
    async fn refreshes_by_changes(&self, list: &KeptList) -> bool {
        let Some(version) = list.version().filter(|version| version.verified.is_some()) else {
            return false;
        };
        let orders = self.orders_for(list, version.about.as_of).await;
        orders.is_ok_and(|orders| orders.allow_sync(&version.about))
    }

    async fn shape_kept(
        &self,
        read: &Read<'_>,
        page: Option<PageRequest>,
        version: &Version,
        outcome: Outcome,
    ) -> Result<Option<CacheResponse>, Problem> {
        let entry = &version.entry;
        if let Some(page) = page {
            return self.cut_page(read, &page, entry, outcome).await;
        }
        if !read.request.shape.lines {
            return Ok(Some(self.serve(read, entry, outcome).await));
        }
        Ok(self
            .as_lines(read, entry, &version.about.items_at, outcome)
            .await)
    }

    /// Offers nothing if no kept list will come.
    async fn await_refresh(
        &self,
        list: &KeptList,
        asked: &Directives,
        arrived: Moment,
        caller: &Arc<RequestContext>,
    ) -> Result<Offer, Problem> {
        let patience = caller.patience_within(list.rules.max_wait);
        let mut joined: Option<Interest> = None;
        loop {
            let ended = list.shared.ended.notified();
            let now = clock::now();
            if let offer @ Offer::Version(..) = self.offer(list, asked, now) {
                return Ok(offer);
            }
            let activity = {
                let state = &mut *list.shared.state.lock();
                // What began after this read has seen every write that this read must see.
                if let Some(version) = state
                    .version
                    .as_ref()
                    .filter(|version| version.about.as_of >= arrived)
                {
                    return Ok(Offer::Version(version.clone(), list.rules, Outcome::Hit));
                }
                match &state.failure {
                    _ if state.stop.is_cancelled() => return Ok(Offer::Nothing),
                    Some(failure) if failure.is_about_the_path => return Ok(Offer::Nothing),
                    Some(failure) if failure.ended > arrived => {
                        return Err(failure.problem.clone());
                    }
                    _ => {}
                }
                // While a refresh is under way, it may yet prove good enough.
                if matches!(state.activity, Activity::Resting) {
                    state.wanted_from = state.wanted_from.max(Some(arrived));
                    list.shared.wanted.notify_waiters();
                }
                state.activity.clone()
            };
            let priority = match &activity {
                Activity::Refreshing(refresh) => {
                    drop(std::mem::replace(
                        &mut joined,
                        refresh.join(caller.priority()),
                    ));
                    refresh
                        .progress()
                        .into_iter()
                        .for_each(|progress| caller.set_progress(progress));
                    refresh.priority()
                }
                Activity::Following => Priority::Low,
                Activity::Resting => caller.priority(),
            };
            self.lists.check_budget(&list.target, priority, patience)?;
            if caller
                .patience
                .is_some_and(|patience| now >= arrived + patience.max(LOOK * 4))
            {
                let detail = "This list is being refreshed, and `Prefer: wait` has run out.";
                return Err(Code::BudgetExhausted.because(detail).retry_after(SECOND));
            }
            tokio::select! {
                biased;
                () = ended => {}
                () = tokio::time::sleep(if matches!(activity, Activity::Resting) { LOOK / 10 } else { LOOK }) => {}
                () = caller.unwanted.cancelled() => return Err(Problem::caller_gone()),
            }
        }
    }
}

fn with_verified(mut served: CacheResponse, version: &Version) -> CacheResponse {
    if let Some(verified) = version.verified {
        served.response.add(
            names::VERIFIED,
            clock::now().since(verified).as_secs().into(),
        );
    }
    served
}
