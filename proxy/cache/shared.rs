//! A second level of the cache, which other processes may fill too. It only ever saves calls, so
//! its failures count as misses.

use super::entry::Entry;
use crate::clock::Moment;
use crate::config::Priority;
use crate::problem::{Code, Problem};
use serde::{Deserialize, Serialize};
use std::time::Duration;

#[async_trait::async_trait]
pub trait SharedCache: Send + Sync {
    async fn get(&self, key: &str) -> Option<Entry>;

    async fn put(&self, key: &str, entry: &Entry, keep: Duration);

    /// Takes the right to fetch `key`, unless somebody has it for as high a priority, and for a fetch that is of use.
    async fn claim(&self, key: &str, waiting: &Waiting<'_>) -> Claim;

    /// For work in the background, which gives way to any fetch under way and does not ask how it ends.
    async fn try_lease(&self, key: &str, priority: Priority) -> Option<Box<dyn FetchLease>> {
        let waiting = Waiting {
            priority,
            fetch: None,
            on: None,
            can_use: &|_| true,
        };
        match self.claim(key, &waiting).await {
            Claim::Taken(lease) => Some(lease),
            Claim::Held(_) | Claim::Ended(_) => None,
        }
    }
}

#[async_trait::async_trait]
pub trait FetchLease: Send + Sync {
    /// This fetch among those of all processes.
    fn holder(&self) -> u64;

    /// Keeps the lease for as long as it is polled.
    async fn keep(&self) -> std::convert::Infallible;

    /// Without an `ending`, one of those who wait takes the lease.
    async fn release(&self, ending: Option<Ending>);
}

/// A read that would fetch.
pub struct Waiting<'a> {
    pub priority: Priority,
    /// Without it, others take its fetch to be of use.
    pub fetch: Option<Fetch>,
    /// The holder that it has been waiting on.
    pub on: Option<u64>,
    pub can_use: &'a (dyn Fn(&Fetch) -> bool + Sync),
}

pub enum Claim {
    Taken(Box<dyn FetchLease>),
    /// By this holder.
    Held(u64),
    /// The fetch that it waited on is over.
    Ended(Ending),
}

/// What others need to know to judge whether a fetch is of use to them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Fetch {
    pub generation: u64,
    pub began: Moment,
    /// The headers that the reply is known to vary by, with the values that it is fetched for.
    pub vary: Vec<(String, Option<String>)>,
}

/// `likeness` is that of the fetching request's headers.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// The reply is in the shared cache, if it may be.
    Answered,
    /// An error or a shifted list, which is kept only for those who waited.
    Passing { likeness: u64 },
    Failed {
        likeness: u64,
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

/// The others are about one process, or about one caller's patience.
const SHARED_CODES: [Code; 5] = [
    Code::UpstreamUnreachable,
    Code::UpstreamTimeout,
    Code::LoginFailed,
    Code::ListIncomplete,
    Code::ListTooLarge,
];

impl SharedProblem {
    pub fn of(problem: &Problem) -> Option<SharedProblem> {
        SHARED_CODES.contains(&problem.code).then(|| SharedProblem {
            code: problem.code.name().into(),
            detail: problem.detail.clone(),
            retry_after: problem.retry_after,
        })
    }

    pub fn into_problem(self) -> Option<Problem> {
        let code = SHARED_CODES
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

    async fn claim(&self, _: &str, _: &Waiting<'_>) -> Claim {
        Claim::Taken(Box::new(NoSharedCache))
    }
}

#[async_trait::async_trait]
impl FetchLease for NoSharedCache {
    fn holder(&self) -> u64 {
        0
    }
    async fn keep(&self) -> std::convert::Infallible {
        std::future::pending().await
    }

    async fn release(&self, _: Option<Ending>) {}
}
