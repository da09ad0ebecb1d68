//! The vendor's rate headers on their way to a caller, and those that cannot be read.
//!
//! A cached reply's figures are out of date, so they are replaced by the ledger's, each in the form that the
//! vendor used.

use super::book::Book;
use super::ledger::allowance::Allowance;
use super::signals::POLICIES;
use super::signals::figures::{self, Figure, WantedWindow};
use super::signals::time;
use crate::clock::{self, Moment};
use crate::config;
use std::collections::BTreeMap;
use std::time::Duration;

/// How long a header counts as unreadable. If it is still unreadable afterwards, the log warns of it again.
const REMEMBERED: Duration = Duration::from_secs(3600);

/// When the log last warned of each unreadable header. Only names from the config occur, which bounds their
/// number.
#[derive(Default)]
pub struct UnreadableHeaders(BTreeMap<String, Moment>);

impl UnreadableHeaders {
    /// Notes that the header `name` could not be read. Returns whether a warning is due.
    pub fn note(&mut self, name: &str, now: Moment) -> bool {
        self.0.retain(|_, at| now < *at + REMEMBERED);
        let is_news = !self.0.contains_key(name);
        if is_news {
            self.0.insert(name.to_owned(), now);
        }
        is_news
    }

    pub fn names(&self, now: Moment) -> Vec<String> {
        let recent = self.0.iter().filter(|(_, at)| now < **at + REMEMBERED);
        recent.map(|(name, _)| name.clone()).collect()
    }
}

/// Each figure that the config expects in the header `name`, with its window's period.
pub fn figures_in<'a>(
    terms: &'a config::Budget,
    name: &'a str,
) -> impl Iterator<Item = (Duration, Figure)> {
    terms.headers.iter().flat_map(move |names| {
        let expected = [
            (&names.limit, Figure::Limit),
            (&names.remaining, Figure::Remaining),
            (&names.reset, Figure::Reset),
        ];
        let is_name = |known: &str| name.eq_ignore_ascii_case(known);
        expected
            .into_iter()
            .filter(move |(known, _)| known.as_deref().is_some_and(is_name))
            .map(|(_, figure)| (names.window.0, figure))
    })
}

/// One window as it stands now.
struct CurrentFigures {
    limit: Option<u32>,
    remaining: u64,
    reset_in: Duration,
}

/// The rate headers of a reply that was stored, each with its text.
pub struct CachedRateHeaders<'a> {
    pub given: &'a [(String, String)],
    pub account: &'a Book,
    /// On the ledger's clock.
    pub now: Moment,
}

impl CachedRateHeaders<'_> {
    /// The header `name` with today's figures, each in the form in which the vendor gave it. What cannot
    /// be read stays as it is. `None` if it tells what is left of a window that is not counted here.
    pub fn updated(&self, name: &str, old: &str) -> Option<String> {
        let mut text = old.to_owned();
        for (period, figure) in figures_in(&self.account.terms, name) {
            let current = match self.current(period) {
                Some(current) => current,
                None if figure == Figure::Limit => continue,
                None => return None,
            };
            let updated = figure.find(&text, self.meant(period)).and_then(|part| {
                figures::replace(&text, part, &current.written_like(part, figure)?)
            });
            text = updated.unwrap_or(text);
        }
        Some(text)
    }

    fn meant(&self, period: Duration) -> WantedWindow<'_> {
        let policies = self.given.iter().find(|(name, _)| name == POLICIES);
        WantedWindow {
            period,
            policies: policies.map_or("", |(_, text)| text),
        }
    }

    /// The figures of the window with this period. If the reply named the limit of an allowance, they are
    /// that allowance's and not the account's.
    fn current(&self, period: Duration) -> Option<CurrentFigures> {
        let ledger = &self.account.ledger;
        let window = ledger.enforced().find(|window| window.period == period)?;
        let is_named = |allowance: &&Allowance| {
            let has_limit = allowance.period == period && allowance.limit.is_some();
            has_limit && allowance.limit == self.limit(period)
        };
        Some(match ledger.allowances.iter().find(is_named) {
            Some(allowance) => CurrentFigures {
                limit: allowance.limit,
                remaining: allowance.left.into(),
                reset_in: allowance.resets.since(self.now),
            },
            None => CurrentFigures {
                limit: window.announced,
                remaining: ledger.remaining(window),
                reset_in: window.reset().since(self.now),
            },
        })
    }

    /// The limit that the reply named for the window with this period.
    fn limit(&self, period: Duration) -> Option<u32> {
        let has_limit = |name| {
            figures_in(&self.account.terms, name).any(|named| named == (period, Figure::Limit))
        };
        let (_, text) = self.given.iter().find(|(name, _)| has_limit(name))?;
        figures::count(Figure::Limit.find(text, self.meant(period))?)
    }
}

impl CurrentFigures {
    fn written_like(&self, old: &str, figure: Figure) -> Option<String> {
        let count = match figure {
            Figure::Limit => self.limit?.into(),
            Figure::Remaining => self.remaining,
            Figure::Reset => {
                let (_, form) = time::parse(old)?;
                return Some(form.write(self.reset_in, clock::wall()));
            }
        };
        // A figure that could not be read is not replaced either.
        figures::count(old)?;
        let fraction = if old.contains('.') { ".0" } else { "" };
        Some(format!("{count}{fraction}"))
    }
}
