//! What may be stored, and for how long it may be served. No I/O and no clock.
//! Sections are those of RFC 9111. A `cache.ttl` takes the place of the vendor's word.

use super::directives::{Directives, delta_seconds};
use super::vary;
use crate::clock::{Moment, WallTime};
use crate::config::Rules;
use crate::message::fields;
use http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The longest lifetime that is guessed from `Last-Modified`.
const MAX_HEURISTIC: Duration = Duration::from_secs(3600);

/// All that decides how old a reply is, and how long it may be served. This is stored.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReplyLife {
    /// When the reply had an age of zero, by its headers and by the time that its call took.
    pub born: Moment,
    /// When the reply arrived.
    pub fetched: Moment,
    /// For a reply that took several calls: when the first was made.
    #[serde(default, rename = "oldest_page")]
    pub oldest_part: Option<Moment>,
    /// How long the reply is fresh, by the vendor's word.
    lifetime: Duration,
    /// The vendor forbids serving the reply stale.
    never_stale: bool,
    stale_while_revalidate: Option<Duration>,
    stale_if_error: Option<Duration>,
}

/// What one request may do with a stored reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Freshness {
    Fresh,
    /// Stale, but the caller's `max-stale` takes it.
    Tolerated,
    /// Stale, but to be served while it is refreshed.
    Refresh,
    /// Stale, and not to be served without asking the vendor.
    Expired,
    /// Fresh, but the caller wants it fresher.
    Declined,
}

/// The statuses that `stale-if-error` covers.
pub fn is_outage(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 500 | 502 | 503 | 504)
}

/// The statuses that may be stored without a stated lifetime (RFC 9110, section 15.1).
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
    if vary::is_star(headers) {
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
        if said.no_store && !rules.ignore_no_store {
            return Some("no-store");
        }
        return None;
    }
    bar_by_vendors_word(status, headers, &said, authorized)
}

/// The rest of section 3, for a path that has no `cache.ttl`.
fn bar_by_vendors_word(
    status: StatusCode,
    headers: &HeaderMap,
    said: &Directives,
    authorized: bool,
) -> Option<&'static str> {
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
    // Section 3.5.
    let allows_sharing = said.public || said.must_revalidate || said.s_maxage.is_some();
    if authorized && !allows_sharing {
        return Some("not-public");
    }
    None
}

/// Section 4.2.1: how long after its `date` a reply is fresh.
fn lifetime_of(
    status: StatusCode,
    headers: &HeaderMap,
    said: &Directives,
    date: WallTime,
) -> Duration {
    if said.no_cache {
        return Duration::ZERO;
    }
    if let Some(stated) = said.s_maxage.or(said.max_age) {
        return stated;
    }
    if headers.contains_key(header::EXPIRES) {
        // An `Expires` that is not a date is in the past (section 5.3).
        let expires = fields::exact_date(headers, &header::EXPIRES).unwrap_or(date);
        return expires.since(date);
    }
    // Section 4.2.2: a reply that states no lifetime gets a tenth of the time since it last changed.
    let may_guess = is_heuristic(status) || said.public;
    if may_guess && let Some(modified) = fields::date(headers, header::LAST_MODIFIED) {
        return (date.since(modified) / 10).min(MAX_HEURISTIC);
    }
    Duration::ZERO
}

impl ReplyLife {
    /// For a reply that was `asked` for and `received` at these moments. `wall` is our date at `received`.
    pub fn of(
        status: StatusCode,
        headers: &HeaderMap,
        asked: Moment,
        received: Moment,
        wall: WallTime,
    ) -> ReplyLife {
        let said = Directives::of(headers);
        let date = fields::date(headers, header::DATE).unwrap_or(wall);
        // Section 4.2.3. `Date` has whole seconds, so less than one of difference is no age.
        let apparent = Duration::from_secs(wall.since(date).as_secs());
        let age = fields::members(headers, header::AGE)
            .next()
            .and_then(delta_seconds)
            .unwrap_or_default();
        ReplyLife {
            born: received - apparent.max(age + received.since(asked)),
            fetched: received,
            oldest_part: None,
            lifetime: lifetime_of(status, headers, &said, date),
            never_stale: said.no_cache
                || said.must_revalidate
                || said.proxy_revalidate
                || said.s_maxage.is_some(),
            stale_while_revalidate: said.stale_while_revalidate,
            stale_if_error: said.stale_if_error,
        }
    }

    /// Moves its times to another clock.
    pub fn map(self, convert: impl Fn(Moment) -> Moment) -> ReplyLife {
        ReplyLife {
            born: convert(self.born),
            fetched: convert(self.fetched),
            oldest_part: self.oldest_part.map(convert),
            ..self
        }
    }

    /// What `Age` says, and what a caller's `max-age` is held against.
    pub fn age(&self, rules: &Rules, now: Moment) -> Duration {
        let elapsed = self.elapsed(rules, now);
        match self.oldest_part {
            Some(oldest) => elapsed.max(now.since(oldest)),
            None => elapsed,
        }
    }

    /// How much of the lifetime has passed. A `ttl` counts from the end of the fetch.
    pub fn elapsed(&self, rules: &Rules, now: Moment) -> Duration {
        match rules.ttl {
            Some(_) => now.since(self.fetched),
            None => now.since(self.born),
        }
    }

    pub fn lifetime(&self, rules: &Rules) -> Duration {
        rules.ttl.unwrap_or(self.lifetime)
    }

    /// How long past its lifetime the reply may be served: as `configured`, or else as the vendor `said`.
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

    /// How long past its lifetime the reply may be served while it is refreshed.
    fn refresh_grace(&self, rules: &Rules) -> Duration {
        self.grace(
            rules,
            rules.stale_while_revalidate,
            self.stale_while_revalidate,
        )
    }

    /// For how long after `fetched` the reply can be of use without the vendor.
    pub fn useful_for(&self, rules: &Rules) -> Duration {
        let error_grace = self.grace(rules, rules.stale_if_error, self.stale_if_error);
        self.lifetime(rules) + self.refresh_grace(rules).max(error_grace)
    }

    /// Whether `request` says `no-cache`, or has a `max-age` that the reply has reached.
    fn is_too_old_for(&self, rules: &Rules, request: &Directives, now: Moment) -> bool {
        request.no_cache
            || request
                .max_age
                .is_some_and(|most| self.age(rules, now) >= most)
    }

    pub fn judge(&self, rules: &Rules, request: &Directives, now: Moment) -> Freshness {
        let elapsed = self.elapsed(rules, now);
        let lifetime = self.lifetime(rules);
        let expires_too_soon = request
            .min_fresh
            .is_some_and(|least| elapsed + least >= lifetime);
        let is_declined = expires_too_soon || self.is_too_old_for(rules, request, now);
        if elapsed < lifetime {
            return if is_declined {
                Freshness::Declined
            } else {
                Freshness::Fresh
            };
        }
        let staleness = elapsed - lifetime;
        if is_declined || rules.ttl == Some(Duration::ZERO) {
            Freshness::Expired
        } else if request.max_age.is_none() && staleness < self.refresh_grace(rules) {
            Freshness::Refresh
        } else if staleness < self.grace(rules, request.max_stale, None) {
            Freshness::Tolerated
        } else {
            Freshness::Expired
        }
    }

    /// Whether the reply may stand in for an error (RFC 5861, section 4). A caller that asked for freshness
    /// gets the error, unless its own request says `stale-if-error`.
    pub fn covers_error(&self, rules: &Rules, request: &Directives, now: Moment) -> bool {
        let wants_fresh = request.min_fresh.is_some() || self.is_too_old_for(rules, request, now);
        if wants_fresh && request.stale_if_error.is_none() {
            return false;
        }
        let configured = request.stale_if_error.or(rules.stale_if_error);
        let grace = self.grace(rules, configured, self.stale_if_error);
        !grace.is_zero() && self.elapsed(rules, now) < self.lifetime(rules) + grace
    }
}
