//! `Cache-Control`, in requests and responses (RFC 9111 section 5.2, RFC 5861).

use crate::message::fields;
use http::{HeaderMap, header};
use std::time::Duration;

/// Any greater number of seconds counts as this one (section 1.2.2).
const GREATEST: u64 = 1 << 31;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directives {
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub no_transform: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    /// Headers named by `private="…"` or `no-cache="…"`.
    pub withheld: Vec<String>,
}

/// A number of seconds, in digits alone.
pub fn delta_seconds(text: &str) -> Option<Duration> {
    let seconds = fields::digits(text)?;
    Some(Duration::from_secs(seconds.min(GREATEST)))
}

impl Directives {
    pub fn of(headers: &HeaderMap) -> Directives {
        let mut all = Directives::default();
        for (name, argument) in
            fields::members(headers, header::CACHE_CONTROL).map(fields::parameter)
        {
            // Of a repeated directive the first counts, and an argument that is not a number counts as
            // zero (section 4.2.1).
            let seconds = |slot: &mut Option<Duration>| {
                slot.get_or_insert(argument.and_then(delta_seconds).unwrap_or_default());
            };
            match (name.to_ascii_lowercase().as_str(), argument) {
                ("no-cache" | "private", Some(names)) if !names.trim().is_empty() => {
                    all.withheld.extend(
                        names
                            .split(',')
                            .map(|name| name.trim().to_ascii_lowercase()),
                    );
                }
                ("no-cache", _) => all.no_cache = true,
                ("private", _) => all.private = true,
                ("no-store", _) => all.no_store = true,
                ("public", _) => all.public = true,
                ("must-revalidate", _) => all.must_revalidate = true,
                ("proxy-revalidate", _) => all.proxy_revalidate = true,
                ("must-understand", _) => all.must_understand = true,
                ("no-transform", _) => all.no_transform = true,
                ("only-if-cached", _) => all.only_if_cached = true,
                ("max-age", _) => seconds(&mut all.max_age),
                ("s-maxage", _) => seconds(&mut all.s_maxage),
                ("max-stale", None) => all.max_stale = Some(Duration::MAX),
                ("max-stale", _) => seconds(&mut all.max_stale),
                ("min-fresh", _) => seconds(&mut all.min_fresh),
                ("stale-while-revalidate", _) => seconds(&mut all.stale_while_revalidate),
                ("stale-if-error", _) => seconds(&mut all.stale_if_error),
                _ => {}
            }
        }
        all
    }

    /// How old a request lets the oldest part of a reply be.
    pub fn oldest_part(&self) -> Duration {
        if self.no_cache {
            Duration::ZERO
        } else {
            self.max_age.unwrap_or(Duration::MAX)
        }
    }

    /// `Pragma` counts only without `Cache-Control` (section 5.4).
    pub fn of_request(headers: &HeaderMap) -> Directives {
        if headers.contains_key(header::CACHE_CONTROL) {
            return Directives::of(headers);
        }
        let no_cache = fields::members(headers, header::PRAGMA)
            .any(|member| member.eq_ignore_ascii_case("no-cache"));
        Directives {
            no_cache,
            ..Directives::default()
        }
    }
}
