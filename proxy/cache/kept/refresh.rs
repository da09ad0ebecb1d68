//! Makes the next version of a kept list: by its changes where that works, else by a whole read.

use super::version::{About, Method, Version, tag_of};
use super::{Failure, KeptList};
use crate::cache::Cache;
use crate::cache::entry::Facts;
use crate::cache::freshness::Life;
use crate::cache::pages::WHOLE;
use crate::clock::{self, Moment};
use crate::config::Rules;
use crate::context::RequestContext;
use crate::lists::{FetchRequest, ItemIndex, Mirror, Resumption, SyncPlan, SyncState, SyncStop};
use crate::message::{Call, Purpose, fields, names};
use crate::offload;
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use std::sync::Arc;
use std::time::Duration;

/// A call in the background waits for the next window, even of a daily budget.
const MAX_WAIT: Duration = Duration::from_secs(25 * 3600);

pub struct Refresh<'a> {
    pub cache: &'a Cache,
    pub list: &'a KeptList,
    pub context: &'a Arc<RequestContext>,
    pub began: Moment,
}

fn no_items() -> Problem {
    Code::ListIncomplete.because("The items of this list cannot be found.")
}

impl Refresh<'_> {
    fn failed(&self, problem: impl Into<Problem>) -> Failure {
        Failure {
            problem: problem.into(),
            began: self.began,
            ended: clock::now(),
            is_about_the_path: false,
            was_read_whole: false,
        }
    }

    /// One refusal may be a slip, so the query is tried again soon, and then ever more rarely.
    fn fall_back(&self, cause: String, full_every: Duration) -> Method {
        let earlier = {
            let fallbacks = &mut self.list.shared.state.lock().fallbacks;
            std::mem::replace(fallbacks, fallbacks.saturating_add(1))
        };
        let lasts = (self.list.config.every.0 * (4_u32.pow(earlier.min(10)) - 1)).min(full_every);
        self.list.report(&format!(
            "Each refresh now reads the whole list, because {cause}."
        ));
        Method::Fallback {
            cause,
            until: self.began + lasts,
        }
    }

    fn call(&self) -> Call {
        let mut call = Call::new(http::Method::GET, &*self.list.target, Purpose::Page);
        call.headers
            .insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        call
    }

    fn rules(&self) -> Rules {
        Rules {
            max_wait: MAX_WAIT,
            ..self.list.rules
        }
    }

    fn life(&self, as_of: Moment) -> Life {
        let mut life = Life::of(
            StatusCode::OK,
            &HeaderMap::new(),
            as_of,
            clock::now(),
            clock::wall(),
        );
        life.oldest_page = Some(as_of);
        life
    }

    pub async fn run(&self, mirror: &mut Option<Mirror>) -> Result<Version, Failure> {
        let generation = self
            .cache
            .writes
            .current()
            .await
            .map_err(|outage| self.failed(outage.error))?;
        let held = self.list.version();
        let Some(full_every) = self.list.config.full_every else {
            return self
                .read_whole(generation, Some(Method::Whole), None, Moment(0))
                .await;
        };
        let as_of = held.as_ref().map_or(Moment::NEVER, |held| held.about.as_of);
        let mut orders = self
            .cache
            .orders_for(self.list, as_of)
            .await
            .map_err(|error| self.failed(error))?;
        let taken_apart = mirror.take();
        let mut next = None;
        match held.as_ref().map(|held| (held, &held.about.method)) {
            Some((held, Method::Changes(state))) if orders.allow_sync(&held.about) => {
                let plan = SyncPlan {
                    every: self.list.config.every.0,
                    full_every: full_every.0,
                    touched: std::mem::take(&mut orders.touched),
                };
                match self
                    .read_changes(held, state, taken_apart, &plan, generation)
                    .await
                {
                    Ok((version, unchanged)) => {
                        *mirror = unchanged;
                        self.list.shared.state.lock().fallbacks = 0;
                        return Ok(version);
                    }
                    Err(SyncStop::Failed(problem)) => return Err(self.failed(problem)),
                    Err(SyncStop::ReadWhole) => {}
                    Err(SyncStop::Unusable(cause)) => {
                        next = Some(self.fall_back(cause, full_every.0))
                    }
                }
            }
            Some((_, fallback @ Method::Fallback { until, .. })) if self.began < *until => {
                next = Some(fallback.clone())
            }
            _ => {}
        }
        // Pages from before the held version would undo what it has gained since.
        let from = orders
            .lost_at
            .max(held.map_or(Moment(0), |held| held.about.as_of));
        self.read_whole(generation, next, orders.purge, from).await
    }

    /// With the mirror, if it still fits the version.
    async fn read_changes(
        &self,
        held: &Arc<Version>,
        state: &SyncState,
        mirror: Option<Mirror>,
        plan: &SyncPlan,
        generation: u64,
    ) -> Result<(Version, Option<Mirror>), SyncStop> {
        let rules = self.rules();
        let call = self.call();
        held.entry
            .index(&held.about.items_at)
            .await
            .ok_or(SyncStop::ReadWhole)?;
        let mut mirror = match mirror {
            Some(mirror) => mirror,
            None => {
                let lists = self.cache.lists.clone();
                let entry = held.entry.clone();
                let target = call.target.clone();
                let state = state.clone();
                let taking_apart = move || {
                    Some(lists.mirror(&rules, &target, &entry.body, entry.known_index()?, state))
                };
                offload::run(taking_apart)
                    .await
                    .map_err(SyncStop::Failed)?
                    .ok_or(SyncStop::ReadWhole)?
            }
        };
        let request = FetchRequest {
            call: &call,
            shape: Default::default(),
            rules: &rules,
            context: self.context,
            resumption: None,
            ahead: &|_, _| 0,
        };
        if let Some(warning) = self.cache.lists.sync(&request, plan, &mut mirror).await? {
            self.list.report(&warning);
        }
        let facts = Facts {
            life: self.life(self.began),
            generation,
            ..held.entry.facts.clone()
        };
        let about = About {
            refresh: fastrand::u64(..),
            as_of: self.began,
            method: Method::Changes(mirror.current_state()),
            ..held.about.clone()
        };
        if !mirror.has_changed {
            return Ok((held.renewed(facts, about), Some(mirror)));
        }
        let lists = self.cache.lists.clone();
        let held = held.clone();
        let rebuilding = move || {
            let mut headers = held.entry.head.headers.clone();
            headers.remove(header::DATE);
            let index = held.entry.known_index().ok_or_else(no_items)?;
            let body =
                lists.with_items_of(&rules, &mirror, &mut headers, index, &about.items_at)?;
            Ok(version_of(headers, body, facts, about, Some(&held)))
        };
        let version = offload::run(rebuilding)
            .await
            .flatten()
            .map_err(SyncStop::Failed)?;
        Ok((version, None))
    }

    /// Without `next`, the refreshes after it ask for changes. A paused walk will do if it began after `purge` and `from`.
    async fn read_whole(
        &self,
        generation: u64,
        next: Option<Method>,
        purge: Option<u64>,
        from: Moment,
    ) -> Result<Version, Failure> {
        let list = self.list;
        // Where changes can be asked for, the next refresh makes up for a write.
        let is_valid = |generation| {
            next.is_none() || self.cache.writes.is_valid(generation, list.path.as_str())
        };
        let resumption = Resumption {
            key: &format!("{}\n{}", list.key, purge.unwrap_or_default()),
            generation,
            is_valid: &is_valid,
            max_age: clock::now().since(from),
        };
        let request = FetchRequest {
            call: &self.call(),
            shape: WHOLE,
            rules: &self.rules(),
            context: self.context,
            resumption: Some(resumption),
            ahead: &|_, _| 0,
        };
        let fetched = self
            .cache
            .lists
            .fetch_in_background(&request)
            .await
            .map_err(|problem| self.failed(problem))?;
        let reply = fetched.reply;
        let Some((found, body)) = fetched.list.zip(reply.body.bytes().cloned()) else {
            let problem = Code::ListIncomplete.because(format!(
                "The vendor answers {} with no list. Try again, or read its own answer with `Sluicegate-Flatten: off`.",
                reply.status.as_str()
            ));
            return Err(Failure {
                is_about_the_path: !crate::cache::is_outage(reply.status),
                ..self.failed(problem)
            });
        };
        if !found.is_complete {
            let reason = fields::text(&reply.headers, names::LIST_REASON).unwrap_or_default();
            let problem =
                Code::ListIncomplete.because(format!("The list may lack items ({reason})."));
            return Err(Failure {
                is_about_the_path: true,
                was_read_whole: true,
                ..self.failed(problem)
            });
        }
        let may_lack_writes = next.is_none();
        let next = match list.config.full_every {
            Some(full_every) if found.is_united && next.is_none() => Some(self.fall_back(
                "its pages have fields in `lists.unite`".into(),
                full_every.0,
            )),
            _ => next,
        };
        let is_resumed = fetched.began < self.began;
        let facts = Facts {
            life: self.life(fetched.began),
            generation: if is_resumed && may_lack_writes {
                0
            } else {
                generation
            },
            pages: fetched.pages,
            vary: Vec::new(),
            etag: None,
            last_modified: None,
            is_list: true,
            items_at: Some(found.items_at.clone()),
            paging: found.paging,
            rate_headers: self.cache.rate_headers_in(&reply.headers),
        };
        // `Date` is of the end of the first call, which may have taken this long.
        let first_call = clock::now()
            .since(fetched.began)
            .min(self.cache.config.timeout.0);
        let since = fields::date(&reply.headers, header::DATE).map(|date| date - first_call);
        let about = About {
            refresh: fastrand::u64(..),
            tag: String::new(),
            items: 0,
            items_at: found.items_at,
            as_of: fetched.began,
            walked: fetched.began,
            walk_took: clock::now().since(self.began),
            method: next.unwrap_or(Method::Changes(SyncState::after_whole_read(
                found.items as usize,
                fetched.began,
                since,
            ))),
            purge,
            stored: None,
        };
        let held = list.version();
        let headers = reply.headers;
        // A list of one page is the vendor's own body, which counts against `server.max_buffered`.
        let body = if fetched.pages <= 2 {
            Bytes::copy_from_slice(&body)
        } else {
            body
        };
        let keeping = move || version_of(headers, body, facts, about, held.as_deref());
        offload::run(keeping)
            .await
            .map_err(|problem| self.failed(problem))
    }
}

/// If the list is the one in `held`, that body stays.
fn version_of(
    headers: HeaderMap,
    body: Bytes,
    facts: Facts,
    mut about: About,
    held: Option<&Version>,
) -> Version {
    let index = ItemIndex::of(&body, &about.items_at).unwrap_or_default();
    about.tag = tag_of(&body, &index);
    about.items = index.count();
    let same = held.filter(|held| held.about.tag == about.tag);
    about.stored = same.and_then(|held| held.about.stored);
    match same {
        Some(held) => held.renewed(facts, about),
        None => Version::of_body(headers, body, index, facts, about),
    }
}
