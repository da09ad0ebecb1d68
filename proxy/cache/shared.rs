//! A second level of the cache, which other processes may fill too. It only ever saves calls, so
//! its failures count as misses.

use super::entry::Entry;
use super::vary::Variant;
use crate::clock::Moment;
use crate::config::Priority;
use crate::context::RequestContext;
use crate::problem::{Code, Problem};
use serde::{Deserialize, Serialize};
use std::time::Duration;

#[async_trait::async_trait]
pub trait SharedCache: Send + Sync {
    async fn get(&self, key: &str) -> Option<Entry>;

    async fn put(&self, key: &str, entry: &Entry, useful_for: Duration);

    /// Takes the right to fetch `key`, unless somebody has it whose fetch is worth waiting for.
    async fn claim(&self, key: &str, waiting: &LeaseRequest<'_>) -> LeaseClaim;
}

/// The right to fetch one key for the whole fleet.
#[async_trait::async_trait]
pub trait FetchLease: Send + Sync {
    /// Identifies this fetch among those of all replicas.
    fn holder(&self) -> u64;

    /// Renews the lease for as long as it is polled, and returns if the lease is lost. Each renewal shows
    /// others the progress in `context`, and tells `lend` the highest priority that they wait with.
    async fn renew_until_lost(
        &self,
        context: &RequestContext,
        lend: &(dyn Fn(Option<Priority>) + Sync),
    );

    /// Without an `ending`, one of the replicas that wait takes the lease.
    async fn release(&self, ending: Option<Ending>);
}

/// A read that asks for the lease.
pub struct LeaseRequest<'a> {
    /// The read lends its priority to the holder, and is given the holder's progress.
    pub context: &'a RequestContext,
    /// What the read would fetch. With `None`, other replicas take its fetch to be of use to them.
    pub fetch: Option<Fetch>,
    /// The holder that the read has been waiting for.
    pub on: Option<u64>,
    /// Whether a holder's fetch is worth waiting for.
    pub can_use: &'a (dyn Fn(&Fetch) -> bool + Sync),
}

/// The answer to a read that asks for the lease.
pub enum LeaseClaim {
    Taken(Box<dyn FetchLease>),
    /// This holder has the lease.
    Held(u64),
    /// The fetch that the read waited for is over.
    Ended(Ending),
}

/// What others need to know to judge whether a fetch is of use to them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Fetch {
    pub generation: u64,
    pub began: Moment,
    /// The headers that the reply is known to vary by, with the values that it is fetched for.
    pub vary: Variant,
}

/// How a fetch under a lease ended. This is stored. `header_hash` is that of the fetching request's headers.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// The reply is in the shared cache, if it may be stored.
    Answered,
    /// The reply is left for a moment, only for the replicas that waited.
    #[serde(rename = "passing")]
    Unstored {
        #[serde(rename = "likeness")]
        header_hash: u64,
    },
    Failed {
        #[serde(rename = "likeness")]
        header_hash: u64,
        problem: SharedProblem,
    },
}

/// A failure that any process would have met.
#[derive(Clone, Serialize, Deserialize)]
pub struct SharedProblem {
    code: String,
    detail: String,
    retry_after: Option<Duration>,
}

impl SharedProblem {
    pub fn of(problem: &Problem) -> Option<SharedProblem> {
        if !Code::OF_ANY_PROCESS.contains(&problem.code) {
            return None;
        }
        Some(SharedProblem {
            code: problem.code.name().into(),
            detail: problem.detail.clone(),
            retry_after: problem.retry_after,
        })
    }

    pub fn into_problem(self) -> Option<Problem> {
        let code = Code::OF_ANY_PROCESS
            .into_iter()
            .find(|code| code.name() == self.code)?;
        Some(Problem {
            retry_after: self.retry_after,
            ..code.because(self.detail)
        })
    }
}

/// For one node, where nobody else fetches.
pub struct NoSharedCache;

#[async_trait::async_trait]
impl SharedCache for NoSharedCache {
    async fn get(&self, _: &str) -> Option<Entry> {
        None
    }

    async fn put(&self, _: &str, _: &Entry, _: Duration) {}

    async fn claim(&self, _: &str, _: &LeaseRequest<'_>) -> LeaseClaim {
        LeaseClaim::Taken(Box::new(NoSharedCache))
    }
}

#[async_trait::async_trait]
impl FetchLease for NoSharedCache {
    fn holder(&self) -> u64 {
        0
    }

    async fn renew_until_lost(&self, _: &RequestContext, _: &(dyn Fn(Option<Priority>) + Sync)) {
        std::future::pending().await
    }

    async fn release(&self, _: Option<Ending>) {}
}
