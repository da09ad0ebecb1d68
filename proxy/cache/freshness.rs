//! What may be stored, and for how long it may be served. No I/O and no clock.
//! Sections are those of RFC 9111. A `cache.ttl` takes the place of the vendor's word.

use super::directives::{Directives, delta_seconds};
use crate::clock::{Moment, WallTime};
use crate::config::Rules;
use crate::message::fields;
use http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};
use std::time::Duration;

const MAX_HEURISTIC: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Life {
    /// When it had an age of zero, by its headers and by our own fetch.
    pub born: Moment,
    pub fetched: Moment,
    /// For a reply that took several calls: when the first was made.
    #[serde(default, rename = "oldest_page")]
    pub oldest_part: Option<Moment>,
    lifetime: Duration,
    never_stale: bool,
    stale_while_revalidate: Option<Duration>,
    stale_if_error: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Fresh,
    /// Stale, but the caller's `max-stale` takes it.
    Tolerated,
    /// Stale, but to be served while it is refreshed.
    Refresh,
    Expired,
    /// Fresh, but the caller wants it fresher.
    Declined,
}

/// RFC 9110, section 15.1.
fn is_heuristic(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}

/// Section 3: why a reply may not be stored, if it may not. `authorized` is whether the gateway sent
/// credentials of its own.
pub fn bar_to_storing(
    status: StatusCode,
    headers: &HeaderMap,
    rules: &Rules,
    authorized: bool,
) -> Option<&'static str> {
    let said = Directives::of(headers);
    // RFC 6585 forbids storing its statuses. A part or a 304 is never a whole answer.
    if matches!(status.as_u16(), 206 | 304 | 428 | 429 | 431 | 511) {
        return Some("status");
    }
    if fields::members(headers, header::VARY).any(|name| name == "*") {
        return Some("vary-star");
    }
    // A line that cannot be read may be the one that forbids it.
    let mut lines = [header::CACHE_CONTROL, header::VARY]
        .into_iter()
        .flat_map(|name| headers.get_all(name));
    if lines.any(|line| std::str::from_utf8(line.as_bytes()).is_err()) {
        return Some("unreadable-header");
    }
    if rules.ttl.is_some() {
        if !is_heuristic(status) || status.is_server_error() {
            return Some("status");
        }
        return (said.no_store && !rules.ignore_no_store).then_some("no-store");
    }
    if said.must_understand && status.canonical_reason().is_none() {
        return Some("status");
    }
    if said.no_store && !said.must_understand {
        return Some("no-store");
    }
    if said.private {
        return Some("private");
    }
    let explicit = said.public
        || said.max_age.is_some()
        || said.s_maxage.is_some()
        || headers.contains_key(header::EXPIRES);
    if !explicit && !is_heuristic(status) {
        return Some("status");
    }
    let shareable = !authorized || said.public || said.must_revalidate || said.s_maxage.is_some();
    (!shareable).then_some("not-public")
}

impl Life {
    /// `wall` is our date at `received`.
    pub fn of(
        status: StatusCode,
        headers: &HeaderMap,
        asked: Moment,
        received: Moment,
        wall: WallTime,
    ) -> Life {
        let said = Directives::of(headers);
        let date = fields::date(headers, header::DATE).unwrap_or(wall);
        // Section 4.2.1. An `Expires` that is not a date is in the past (section 5.3).
        let expires = || {
            headers.contains_key(header::EXPIRES).then(|| {
                fields::exact_date(headers, &header::EXPIRES)
                    .unwrap_or(date)
                    .since(date)
            })
        };
        // Section 4.2.2.
        let guess = || {
            let modified = fields::date(headers, header::LAST_MODIFIED)
                .filter(|_| is_heuristic(status) || said.public)?;
            Some((date.since(modified) / 10).min(MAX_HEURISTIC))
        };
        let lifetime = said
            .s_maxage
            .or(said.max_age)
            .or_else(expires)
            .or_else(guess)
            .filter(|_| !said.no_cache);
        // Section 4.2.3. `Date` has whole seconds, so less than one of difference is no age.
        let apparent = Duration::from_secs(wall.since(date).as_secs());
        let age = fields::members(headers, header::AGE)
            .next()
            .and_then(delta_seconds)
            .unwrap_or_default();
        Life {
            born: received - apparent.max(age + received.since(asked)),
            fetched: received,
            oldest_part: None,
            lifetime: lifetime.unwrap_or_default(),
            never_stale: said.no_cache
                || said.must_revalidate
                || said.proxy_revalidate
                || said.s_maxage.is_some(),
            stale_while_revalidate: said.stale_while_revalidate,
            stale_if_error: said.stale_if_error,
        }
    }

    /// Moves its times to another clock.
    pub fn map(self, convert: impl Fn(Moment) -> Moment) -> Life {
        Life {
            born: convert(self.born),
            fetched: convert(self.fetched),
            oldest_part: self.oldest_part.map(convert),
            ..self
        }
    }

    /// What `Age` says, and what a caller's `max-age` is held against.
    pub fn age(&self, rules: &Rules, now: Moment) -> Duration {
        self.oldest_part
            .map(|oldest| now.since(oldest))
            .unwrap_or_default()
            .max(self.elapsed(rules, now))
    }

    /// How much of its lifetime has passed. A `ttl` counts from the end of the fetch.
    pub fn elapsed(&self, rules: &Rules, now: Moment) -> Duration {
        now.since(if rules.ttl.is_some() {
            self.fetched
        } else {
            self.born
        })
    }

    pub fn lifetime(&self, rules: &Rules) -> Duration {
        rules.ttl.unwrap_or(self.lifetime)
    }

    /// How long past freshness it may be served: by the config if that says, else by the vendor.
    fn grace(
        &self,
        rules: &Rules,
        configured: Option<Duration>,
        said: Option<Duration>,
    ) -> Duration {
        match rules.ttl {
            Some(_) => configured.unwrap_or_default(),
            None if self.never_stale => Duration::ZERO,
            None => configured.or(said).unwrap_or_default(),
        }
    }

    /// For how long after `fetched` it can be of use without the vendor.
    pub fn useful_for(&self, rules: &Rules) -> Duration {
        let refreshing = self.grace(
            rules,
            rules.stale_while_revalidate,
            self.stale_while_revalidate,
        );
        self.lifetime(rules)
            + refreshing.max(self.grace(rules, rules.stale_if_error, self.stale_if_error))
    }

    pub fn judge(&self, rules: &Rules, request: &Directives, now: Moment) -> Verdict {
        let elapsed = self.elapsed(rules, now);
        let lifetime = self.lifetime(rules);
        let declined = request.no_cache
            || request
                .max_age
                .is_some_and(|most| self.age(rules, now) >= most)
            || request
                .min_fresh
                .is_some_and(|least| elapsed + least >= lifetime);
        let Some(staleness) = elapsed.checked_sub(lifetime) else {
            return if declined {
                Verdict::Declined
            } else {
                Verdict::Fresh
            };
        };
        let may_refresh = request.max_age.is_none()
            && staleness
                < self.grace(
                    rules,
                    rules.stale_while_revalidate,
                    self.stale_while_revalidate,
                );
        if declined || rules.ttl == Some(Duration::ZERO) {
            Verdict::Expired
        } else if may_refresh {
            Verdict::Refresh
        } else if staleness < self.grace(rules, request.max_stale, None) {
            Verdict::Tolerated
        } else {
            Verdict::Expired
        }
    }

    /// RFC 5861, section 4. A caller that asked for freshness gets the error, unless it allows this itself.
    pub fn covers_error(&self, rules: &Rules, request: &Directives, now: Moment) -> bool {
        let age = self.age(rules, now);
        let particular = request.no_cache
            || request.min_fresh.is_some()
            || request.max_age.is_some_and(|most| age >= most);
        let configured = request.stale_if_error.or(rules.stale_if_error);
        let grace = self.grace(rules, configured, self.stale_if_error);
        let is_willing = !particular || request.stale_if_error.is_some();
        is_willing && !grace.is_zero() && self.elapsed(rules, now) < self.lifetime(rules) + grace
    }
}
