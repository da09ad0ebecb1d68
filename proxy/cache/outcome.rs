//! What the cache did for a request. Named once, for `Cache-Status` (RFC 9211), metrics and the log.

use super::freshness::Verdict;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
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

impl Outcome {
    /// For a read that found an entry with this verdict, or none.
    pub fn of(verdict: Option<Verdict>) -> Outcome {
        match verdict {
            Some(Verdict::Fresh) => Outcome::Hit,
            Some(Verdict::Tolerated | Verdict::Refresh) => Outcome::Stale,
            Some(Verdict::Declined) => Outcome::Declined,
            Some(Verdict::Expired) => Outcome::Expired,
            None => Outcome::Miss,
        }
    }

    /// The name in metrics and the log, and the value of `Cache-Status`.
    fn row(self) -> (&'static str, &'static str) {
        match self {
            Outcome::Hit => ("hit", "sluicegate; hit"),
            Outcome::Stale => ("stale", "sluicegate; hit; detail=stale"),
            Outcome::StaleIfError => (
                "stale_if_error",
                "sluicegate; fwd=stale; detail=stale-if-error",
            ),
            Outcome::Collapsed => ("collapsed", "sluicegate; fwd=miss; collapsed"),
            Outcome::Miss => ("miss", "sluicegate; fwd=miss"),
            Outcome::Revalidated => ("revalidated", "sluicegate; fwd=stale; fwd-status=304"),
            Outcome::Expired => ("expired", "sluicegate; fwd=stale"),
            Outcome::Declined => ("declined", "sluicegate; fwd=request"),
            Outcome::Bypass => ("bypass", "sluicegate; fwd=bypass"),
            Outcome::Accepted => ("accepted", "sluicegate; fwd=miss; detail=accepted"),
            Outcome::Write => ("write", "sluicegate; fwd=method"),
        }
    }

    pub fn name(self) -> &'static str {
        self.row().0
    }

    pub fn cache_status(self) -> &'static str {
        self.row().1
    }

    pub fn is_stale(self) -> bool {
        matches!(self, Outcome::Stale | Outcome::StaleIfError)
    }

    /// Whether the vendor was spared the calls that the answer is worth.
    pub fn saves(self) -> bool {
        matches!(self, Outcome::Hit | Outcome::Stale | Outcome::Collapsed)
    }
}
