//! What the cache did for a request. Named once, for `Cache-Status` (RFC 9211), metrics and the log.

use super::freshness::Freshness;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CacheOutcome {
    Hit,
    /// Served stale without asking the vendor.
    Stale,
    /// Served stale because the vendor or the login failed, or the budget is spent.
    StaleIfError,
    /// Joined another caller's fetch.
    Collapsed,
    Miss,
    /// The vendor confirmed a stale entry with a 304.
    Revalidated,
    /// A stale entry was fetched anew.
    Expired,
    /// The caller would not take what was stored.
    Declined,
    /// The request was passed on, and the cache had no part in it.
    Bypass,
    Write,
    /// The answer is still being fetched, and the caller will ask again.
    Accepted,
}

impl CacheOutcome {
    /// For a read that found an entry with this verdict, or none.
    pub fn of(verdict: Option<Freshness>) -> CacheOutcome {
        match verdict {
            Some(Freshness::Fresh) => CacheOutcome::Hit,
            Some(Freshness::Tolerated | Freshness::Refresh) => CacheOutcome::Stale,
            Some(Freshness::Declined) => CacheOutcome::Declined,
            Some(Freshness::Expired) => CacheOutcome::Expired,
            None => CacheOutcome::Miss,
        }
    }

    /// The name in metrics and the log, and the value of `Cache-Status`.
    fn row(self) -> (&'static str, &'static str) {
        match self {
            CacheOutcome::Hit => ("hit", "sluicegate; hit"),
            CacheOutcome::Stale => ("stale", "sluicegate; hit; detail=stale"),
            CacheOutcome::StaleIfError => (
                "stale_if_error",
                "sluicegate; fwd=stale; detail=stale-if-error",
            ),
            CacheOutcome::Collapsed => ("collapsed", "sluicegate; fwd=miss; collapsed"),
            CacheOutcome::Miss => ("miss", "sluicegate; fwd=miss"),
            CacheOutcome::Revalidated => ("revalidated", "sluicegate; fwd=stale; fwd-status=304"),
            CacheOutcome::Expired => ("expired", "sluicegate; fwd=stale"),
            CacheOutcome::Declined => ("declined", "sluicegate; fwd=request"),
            CacheOutcome::Bypass => ("bypass", "sluicegate; fwd=bypass"),
            CacheOutcome::Accepted => ("accepted", "sluicegate; fwd=miss; detail=accepted"),
            CacheOutcome::Write => ("write", "sluicegate; fwd=method"),
        }
    }

    pub fn name(self) -> &'static str {
        self.row().0
    }

    pub fn cache_status(self) -> &'static str {
        self.row().1
    }

    pub fn is_stale(self) -> bool {
        matches!(self, CacheOutcome::Stale | CacheOutcome::StaleIfError)
    }

    /// Whether the vendor was spared the calls that the answer is worth.
    pub fn saves(self) -> bool {
        matches!(
            self,
            CacheOutcome::Hit | CacheOutcome::Stale | CacheOutcome::Collapsed
        )
    }
}
