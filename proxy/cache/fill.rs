//! Goes to the vendor for a read, revalidating what is stored, and stores the result if it may.

use super::directives::Directives;
use super::entry::{Entry, Facts, selecting};
use super::freshness::{self, Life, Verdict};

use super::{Cache, Request, conditions};
use crate::clock;
use crate::config::Rules;
use crate::context::RequestContext;
use crate::lists::{FetchRequest, FetchedReply, Resumption};
use crate::message::{Purpose, Reply, fields, value};
use crate::offload;
use crate::problem::Problem;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use std::sync::Arc;
use std::time::Duration;

/// How long a key whose reply could not be shared is fetched without joining.
const UNSHARED: Duration = Duration::from_secs(10);

pub struct Fill<'a> {
    pub request: &'a Request,
    pub key: &'a str,
    pub asked: &'a Directives,
    pub stored: Option<Arc<Entry>>,
    pub generation: u64,
    pub context: &'a Arc<RequestContext>,
}

pub enum FillOutcome {
    /// With the headers that are only for the caller who fetched it.
    New(Arc<Entry>, Vec<(HeaderName, HeaderValue)>),
    Revalidated(Arc<Entry>),
    /// Another caller or replica had fetched it.
    Found(Arc<Entry>),
    /// An error or a shifted list: those who waited share it, but it is not stored.
    Passing(Arc<Entry>),
    Unshared(Reply),
}

impl Cache {
    /// A fresh entry from the shared cache. A stale one is taken in too, to be revalidated or to stand in for an error.
    pub(super) async fn load_shared(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
        let Request {
            call, path, rules, ..
        } = fill.request;
        let fits = |entry: &Entry| {
            entry.selected_by(&call.headers)
                && self.writes.is_valid(entry.facts.generation, path.as_str())
        };
        let mut entry = match self.shared.get(fill.key).await.filter(fits) {
            Some(entry) => entry,
            None => self
                .load_archived(fill.request, fill.key)
                .await
                .filter(fits)?,
        };
        // An earlier release stored the rate headers with the rest.
        let rate_headers = self.rate_headers_in(&entry.head.headers);
        if !rate_headers.is_empty() {
            let facts = Facts {
                rate_headers,
                ..entry.facts.clone()
            };
            entry = Entry::new(entry.status, entry.head.headers.clone(), &entry.body, facts);
        }
        let entry = Arc::new(entry);
        let fresh = entry.facts.life.judge(rules, fill.asked, clock::now()) == Verdict::Fresh;
        if fresh || fill.stored.is_none() {
            self.entries.store(fill.key, &call.headers, &entry);
            fill.stored = Some(entry.clone());
        }
        fresh.then_some(entry)
    }

    pub(super) async fn fill(&self, fill: &Fill<'_>) -> Result<FillOutcome, Problem> {
        let Request { rules, shape, .. } = fill.request;
        let mut call = fill.request.call.clone();
        call.method = Method::GET;
        conditions::remove(&mut call.headers);
        let ahead = |status, headers: &HeaderMap| {
            if self.is_worth_storing(status, headers, fill) {
                self.max_entry
            } else {
                0
            }
        };
        let is_valid = |generation| self.writes.is_valid(generation, fill.request.path.as_str());
        let fetch = |call| FetchRequest {
            call,
            shape: *shape,
            rules,
            context: fill.context,
            resumption: Some(Resumption {
                key: fill.key,
                generation: fill.generation,
                is_valid: &is_valid,
                max_age: fill.asked.oldest_page(),
            }),
            ahead: &ahead,
        };
        let validated = fill
            .stored
            .as_ref()
            .filter(|stored| stored.facts.etag.is_some() || stored.facts.last_modified.is_some());
        let mut fetched = None;
        let mut conditional;
        if let Some(stored) = validated {
            conditional = call.clone();
            conditional.purpose = Purpose::Revalidation;
            if let Some(tag) = &stored.facts.etag {
                conditional
                    .headers
                    .insert(header::IF_NONE_MATCH, value(tag.clone()));
            }
            if let Some(date) = &stored.facts.last_modified {
                conditional
                    .headers
                    .insert(header::IF_MODIFIED_SINCE, value(date.clone()));
            }
            let answer = self.lists.fetch(&fetch(&conditional)).await?;
            if answer.reply.status != StatusCode::NOT_MODIFIED {
                fetched = Some(answer);
            } else if self.confirms(stored, &answer.reply.headers, rules) {
                let entry = Arc::new(stored.freshened(
                    &answer.reply.headers,
                    answer.began,
                    fill.generation,
                ));
                if freshness::may_store(entry.status, &entry.head.headers, rules, self.authorized) {
                    self.keep(fill, &entry).await;
                } else {
                    self.entries
                        .mark_unshared(fill.key, clock::now() + UNSHARED);
                }
                return Ok(FillOutcome::Revalidated(entry));
            }
        }
        let fetched = match fetched {
            Some(fetched) => fetched,
            None => self.lists.fetch(&fetch(&call)).await?,
        };
        Ok(self.take_in(fetched, fill).await)
    }

    /// A 304 for another tag is about another version than ours (section 4.3.4).
    fn confirms(&self, stored: &Entry, news: &HeaderMap, rules: &Rules) -> bool {
        if stored.facts.is_list {
            return self
                .lists
                .is_confirmed_by(rules, &stored.head.headers, news);
        }
        conditions::same_tag(&stored.head.headers, news) != Some(false)
    }

    fn is_worth_storing(&self, status: StatusCode, headers: &HeaderMap, fill: &Fill) -> bool {
        let rules = &fill.request.rules;
        let useful = || {
            let now = clock::now();
            let has_validator =
                headers.contains_key(header::ETAG) || headers.contains_key(header::LAST_MODIFIED);
            rules.ttl.is_some()
                || has_validator
                || !Life::of(status, headers, now, now, clock::wall())
                    .useful_for(rules)
                    .is_zero()
        };
        freshness::may_store(status, headers, rules, self.authorized) && useful()
    }

    async fn take_in(&self, fetched: FetchedReply, fill: &Fill<'_>) -> FillOutcome {
        let FetchedReply {
            ref reply,
            began,
            pages,
            ref list,
        } = fetched;
        let Request { call, rules, .. } = fill.request;
        let shifted = list.as_ref().is_some_and(|list| !list.is_complete);
        let storable = !shifted && self.is_worth_storing(reply.status, &reply.headers, fill);
        let failed = reply.status.as_u16() >= 400;
        let passing = shifted
            || (failed && {
                let said = Directives::of(&reply.headers);
                let forbidden = (said.no_store || said.private)
                    && rules.ttl.is_none()
                    && !reply.status.is_server_error();
                !forbidden && !fields::members(&reply.headers, header::VARY).any(|name| name == "*")
            });
        let fits = |body: &&bytes::Bytes| list.is_some() || body.len() <= self.max_entry;
        let Some(body) = reply
            .body
            .bytes()
            .filter(fits)
            .filter(|_| storable || passing)
        else {
            if !super::is_outage(reply.status) && !fill.request.unshared {
                self.entries
                    .mark_unshared(fill.key, clock::now() + UNSHARED);
            }
            return FillOutcome::Unshared(fetched.into_reply());
        };

        let vary = fields::members(&reply.headers, header::VARY)
            .map(str::to_ascii_lowercase)
            .filter(|name| !self.is_unseen(name));
        let given = &reply.headers;
        let text = |name| fields::text(given, name).map(str::to_owned);
        let mut life = Life::of(
            reply.status,
            &reply.headers,
            began,
            clock::now(),
            clock::wall(),
        );
        life.oldest_page = (pages > 1).then_some(began);
        let facts = Facts {
            life,
            generation: fill.generation,
            pages,
            vary: vary
                .map(|name| (name.clone(), selecting(&call.headers, &name)))
                .collect(),
            etag: match &list {
                Some(list) => list
                    .validator
                    .as_ref()
                    .and_then(|tag| tag.to_str().ok())
                    .map(str::to_owned),
                None => text(header::ETAG),
            },
            last_modified: text(header::LAST_MODIFIED).filter(|_| list.is_none()),
            is_list: list.is_some(),
            rate_headers: self.rate_headers_in(&reply.headers),
            items_at: list.as_ref().map(|list| list.items_at.clone()),
            paging: list.as_ref().and_then(|list| list.paging.clone()),
        };
        let (status, headers, body) = (reply.status, reply.headers.clone(), body.clone());
        let copying = offload::if_large(body.len(), move || {
            Entry::new(status, headers, &body, facts)
        });
        let Ok(entry) = copying.await.map(Arc::new) else {
            return FillOutcome::Unshared(fetched.into_reply());
        };
        let reply = fetched.reply;
        if storable {
            self.keep(fill, &entry).await;
            let withheld = Directives::of(&reply.headers).withheld;
            let own = reply.headers.iter().filter(|(name, _)| {
                withheld.iter().any(|withheld| *name == withheld.as_str())
                    && *name != header::CONTENT_LENGTH
            });
            return FillOutcome::New(
                entry,
                own.map(|(name, value)| (name.clone(), value.clone()))
                    .collect(),
            );
        }
        self.note_passing(&entry, fill);
        FillOutcome::Passing(entry)
    }

    /// With an error that is no outage, the vendor has said that the stored reply is no longer its answer.
    pub(super) fn note_passing(&self, entry: &Entry, fill: &Fill) {
        let is_refusal = entry.status.as_u16() >= 400 && !super::is_outage(entry.status);
        if is_refusal && fill.stored.is_some() {
            self.entries.mark_unshared(fill.key, clock::now());
        }
    }

    async fn keep(&self, fill: &Fill<'_>, entry: &Arc<Entry>) {
        let Request {
            call, path, rules, ..
        } = fill.request;
        if self.writes.is_valid(fill.generation, path.as_str()) {
            self.entries.store(fill.key, &call.headers, entry);
            self.shared
                .put(fill.key, entry, entry.facts.life.useful_for(rules))
                .await;
            Box::pin(self.save_archived(fill.request, fill.key, entry)).await;
        }
    }
}
