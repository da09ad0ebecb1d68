//! Of the replicas that share a cache, one holds the lease and fetches, while the others wait for what it gets.
//!
//! The holder renews the lease several times a second. That is also when it takes on the priority of
//! the replicas that wait, and when it learns that it has lost the lease, as after a stall.
//!
//! Three races are closed here:
//! - A holder may store its reply and release the lease just before another replica claims it. So a new
//!   holder looks in the shared cache once more before it fetches.
//! - A write may outdate the holder's fetch while others wait. A replica judges that fetch anew each time
//!   it asks, and a holder that has been outdated releases the lease without a result.
//! - Two fills that cannot use each other's reply could take the lease from each other for ever. So a
//!   fill that has lost the lease once waits for the new holder, whatever that fetches.

use super::fill::{Fill, FillOutcome, Filler};
use super::freshness::Freshness;
use super::key::header_hash;
use super::shared::{Ending, Fetch, FetchLease, LeaseClaim, LeaseRequest, SharedProblem};
use super::storage::Storage;
use super::vary;
use crate::clock::{self, Moment};
use crate::problem::Problem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How often to look whether another replica has finished its fetch: at first, and after a long wait.
const MIN_POLL: Duration = Duration::from_millis(20);
const MAX_POLL: Duration = Duration::from_millis(100);
/// How long a reply that is not stored stays within reach of the replicas that waited for it.
const UNSTORED_LIFE: Duration = Duration::from_secs(3);

type FillResult = Result<FillOutcome, Problem>;

/// A fill that takes turns with those of other replicas.
pub struct LeasedFill<'a> {
    storage: &'a Storage,
    filler: &'a dyn Filler,
    fill: Fill<'a>,
    /// The holder that this fill is waiting for.
    awaited: Option<u64>,
    has_lost_lease: bool,
}

/// Where a holder leaves a reply that is not stored. No request has this key, since a line break in a
/// request's key is followed by a number or by `user`.
fn unstored_key(key: &str, holder: u64) -> String {
    format!("{key}\npassing:{holder}")
}

impl<'a> LeasedFill<'a> {
    pub fn new(storage: &'a Storage, filler: &'a dyn Filler, fill: Fill<'a>) -> LeasedFill<'a> {
        LeasedFill {
            storage,
            filler,
            fill,
            awaited: None,
            has_lost_lease: false,
        }
    }

    /// Fills, unless another caller or replica has done so or is at it.
    pub async fn run(&mut self) -> FillResult {
        let read = self.fill.read;
        if let Some(entry) = &self.fill.stored
            && read.judge(entry) == Freshness::Fresh
        {
            return Ok(FillOutcome::Found(entry.clone()));
        }
        if let Some(entry) = self.filler.load(&mut self.fill).await {
            return Ok(FillOutcome::Found(entry));
        }
        let began = clock::now();
        let deadline = match read.context.patience {
            Some(patience) => began + patience,
            None => Moment::NEVER,
        };
        loop {
            if let Some(result) = self.take_turn().await {
                return result;
            }
            if read.context.unwanted.is_cancelled() {
                return Err(Problem::caller_gone());
            }
            if clock::now() > deadline {
                return self.fill_alone("the read's patience has run out").await;
            }
            // An earlier release does not say when its fetch began, which `no-cache` has to know.
            if read.asked.no_cache && self.awaited.is_some() {
                return self.fill_alone("the read says no-cache").await;
            }
            let waited = clock::now().since(began);
            tokio::time::sleep((waited / 20).clamp(MIN_POLL, MAX_POLL)).await;
            self.catch_up_with_writes().await;
        }
    }

    /// Asks for the lease once, and acts on the answer. `None` means that the fill has to ask again.
    async fn take_turn(&mut self) -> Option<FillResult> {
        let id = self.fill.read.context.id();
        match self.claim().await {
            LeaseClaim::Taken(lease) => {
                let result = self.fill_under(&*lease).await;
                let was_taken_over = result.is_err() && self.fill.lost_lease.swap(false, Relaxed);
                if !was_taken_over {
                    return Some(result);
                }
                tracing::debug!(id, "another replica has taken the fetch over");
                self.awaited = None;
                self.has_lost_lease = true;
                None
            }
            LeaseClaim::Held(holder) => {
                if self.awaited != Some(holder) {
                    tracing::debug!(id, "the read waits for another replica's fetch");
                }
                self.awaited = Some(holder);
                None
            }
            LeaseClaim::Ended(ending) => {
                let holder = self.awaited.take().unwrap_or_default();
                let result = self.result_of(holder, ending).await;
                if result.is_some() || self.filler.is_incremental() {
                    return result;
                }
                // The next replica's fetch would be of no more use than this one was.
                Some(self.fill_alone("the awaited fetch was of no use").await)
            }
        }
    }

    async fn claim(&self) -> LeaseClaim {
        let read = self.fill.read;
        let fetch = if self.filler.is_incremental() {
            None
        } else {
            Some(Fetch {
                generation: self.fill.generation,
                began: clock::now(),
                vary: self.storage.variant(read),
            })
        };
        let waiting = LeaseRequest {
            context: &read.context,
            fetch,
            on: self.awaited,
            can_use: &|fetch| self.has_lost_lease || self.can_use(fetch),
        };
        self.storage.shared.claim(&read.key, &waiting).await
    }

    /// Whether the reply to another replica's `fetch` would do for this fill.
    ///
    /// It would not if it is for another variant, if a write has outdated it, or if it began earlier than
    /// the read's `max-age` allows. No such reply does for a read with `no-cache`.
    fn can_use(&self, fetch: &Fetch) -> bool {
        let read = self.fill.read;
        let is_same_variant = vary::selects(&read.call.headers, &fetch.vary);
        let is_recent = clock::now().since(fetch.began) < read.asked.oldest_part();
        is_same_variant && is_recent && self.storage.is_valid(fetch.generation, read)
    }

    async fn fill_alone(&self, reason: &'static str) -> FillResult {
        let id = self.fill.read.context.id();
        tracing::debug!(id, reason, "the read fetches without the lease");
        self.filler.fill(&self.fill).await
    }

    /// A write may have outdated the awaited fetch. This fill has sent nothing yet, so it can begin after that write.
    async fn catch_up_with_writes(&mut self) {
        let Ok(generation) = self.storage.writes.current().await else {
            return;
        };
        let fill = &mut self.fill;
        fill.generation = generation;
        if let Some(stored) = &fill.stored
            && !self.storage.is_valid(stored.facts.generation, fill.read)
        {
            fill.stored = None;
        }
    }

    /// Fills while it renews the lease, and then releases the lease with word of how the fill ended.
    async fn fill_under(&mut self, lease: &dyn FetchLease) -> FillResult {
        let read = self.fill.read;
        let filler = self.filler;
        let lost_lease = self.fill.lost_lease.clone();
        let renewing = async {
            let lend = |priority| filler.lend(read, priority);
            lease.renew_until_lost(&read.context, &lend).await;
            lost_lease.store(true, Relaxed);
            std::future::pending().await
        };
        let fetching = async {
            let result = match filler.load(&mut self.fill).await {
                Some(entry) => Ok(FillOutcome::Found(entry)),
                None => filler.fill(&self.fill).await,
            };
            if let Ok(FillOutcome::Unstored(entry)) = &result {
                let key = unstored_key(&read.key, lease.holder());
                self.storage.shared.put(&key, entry, UNSTORED_LIFE).await;
            }
            result
        };
        let result = tokio::select! {
            biased;
            never = renewing => never,
            result = fetching => result,
        };
        lease.release(self.ending_of(&result)).await;
        result
    }

    /// `None` if this fill says nothing about another replica's, so that the next in line takes the lease.
    fn ending_of(&self, result: &FillResult) -> Option<Ending> {
        let read = self.fill.read;
        match result {
            Err(problem) => Some(Ending::Failed {
                header_hash: header_hash(&read.call.headers),
                problem: SharedProblem::of(problem)?,
            }),
            Ok(_) if !self.storage.is_valid(self.fill.generation, read) => None,
            Ok(FillOutcome::Unstored(_)) => Some(Ending::Unstored {
                header_hash: header_hash(&read.call.headers),
            }),
            Ok(_) => Some(Ending::Answered),
        }
    }

    /// What the awaited fetch got, if that does for this fill too. An error that may be due to a header
    /// of the holder's request counts only for a read with the same headers.
    async fn result_of(&mut self, holder: u64, ending: Ending) -> Option<FillResult> {
        let read = self.fill.read;
        let headers = &read.call.headers;
        match ending {
            Ending::Answered => {
                let entry = self.filler.load(&mut self.fill).await?;
                Some(Ok(FillOutcome::Found(entry)))
            }
            Ending::Unstored {
                header_hash: theirs,
            } => {
                let key = unstored_key(&read.key, holder);
                let entry = self.storage.shared.get(&key).await?;
                if entry.is_error() && theirs != header_hash(headers) {
                    return None;
                }
                let is_valid = self.storage.is_valid(entry.facts.generation, read);
                if !is_valid || !entry.selected_by(headers) {
                    return None;
                }
                self.storage.forget_if_refused(&entry, &self.fill);
                Some(Ok(FillOutcome::Unstored(Arc::new(entry))))
            }
            Ending::Failed {
                header_hash: theirs,
                problem,
            } => {
                let problem = problem.into_problem()?;
                if problem.code.may_depend_on_headers() && theirs != header_hash(headers) {
                    return None;
                }
                Some(Err(problem))
            }
        }
    }
}
