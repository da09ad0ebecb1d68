//! Of the processes that share a cache, one fetches while the others wait for what it gets.
//!
//! The holder of the lease renews it several times a second. That is also when it takes on the priority
//! of those who wait, and when it learns that it has lost the lease, as after a stall.

use super::entry::{Entry, selecting};
use super::fill::{Fill, FillOutcome};
use super::freshness::Verdict;
use super::key::header_hash;
use super::shared::{Claim, Ending, Fetch, FetchLease, SharedProblem, Waiting};
use super::{Cache, Read};
use crate::clock::{self, Moment};
use crate::config::Priority;
use crate::problem::Problem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How often to look whether another process has finished its fetch: at first, and after a long wait.
const POLL: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(100));
/// How long a reply that is not stored stays within reach of those who waited for it.
const PASSING: Duration = Duration::from_secs(3);

/// What is done under a lease.
#[async_trait::async_trait]
pub trait Filler: Sync {
    /// What another process has stored, if that will do.
    async fn load(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>>;

    /// Fetches and stores.
    async fn fill(&self, fill: &Fill<'_>) -> Result<FillOutcome, Problem>;

    /// The highest priority that other replicas wait with, if any does.
    fn lend(&self, read: &Read, priority: Option<Priority>) {
        read.context.join(priority.unwrap_or(Priority::Low));
    }

    /// Whether fills build on each other. Any other's is then worth waiting for, and none is made without the lease.
    fn is_incremental(&self) -> bool {
        false
    }
}

#[async_trait::async_trait]
impl Filler for Cache {
    async fn load(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
        self.load_shared(fill).await
    }

    async fn fill(&self, fill: &Fill<'_>) -> Result<FillOutcome, Problem> {
        Cache::fill(self, fill, self).await
    }
}

/// No request has this key, since a line break in one is followed by a number or `user`.
fn passing_key(key: &str, holder: u64) -> String {
    format!("{key}\npassing:{holder}")
}

impl Cache {
    /// Fills, unless another caller or replica has done so or is at it.
    pub async fn fill_once(
        &self,
        mut fill: Fill<'_>,
        filler: &dyn Filler,
    ) -> Result<FillOutcome, Problem> {
        let read = fill.read;
        let is_fresh = |entry: &Arc<Entry>| read.judge(entry) == Verdict::Fresh;
        if let Some(entry) = fill.stored.clone().filter(is_fresh) {
            return Ok(FillOutcome::Found(entry));
        }
        if let Some(entry) = filler.load(&mut fill).await {
            return Ok(FillOutcome::Found(entry));
        }
        let began = clock::now();
        let deadline = (read.context.patience).map_or(Moment::NEVER, |patience| began + patience);
        let mut on = None;
        // Two fills that cannot use each other's would else take the lease back and forth.
        let mut has_lost = false;
        loop {
            let fetch = Fetch {
                generation: fill.generation,
                began: clock::now(),
                vary: self.variant(read),
            };
            let waiting = Waiting {
                context: &read.context,
                fetch: (!filler.is_incremental()).then_some(fetch),
                on,
                can_use: &|fetch| has_lost || self.can_use(fetch, &fill),
            };
            match self.shared.claim(&read.key, &waiting).await {
                Claim::Taken(lease) => match self.fill_under(&*lease, &mut fill, filler).await {
                    Err(_) if fill.lost_lease.swap(false, Relaxed) => (on, has_lost) = (None, true),
                    outcome => return outcome,
                },
                Claim::Held(holder) => on = Some(holder),
                Claim::Ended(ending) => {
                    let holder = on.take().unwrap_or_default();
                    if let Some(outcome) = self.result_of(holder, ending, &mut fill, filler).await {
                        return outcome;
                    }
                    // If that fetch was of no use, neither would the next replica's be.
                    if !filler.is_incremental() {
                        return filler.fill(&fill).await;
                    }
                }
            }
            if read.context.unwanted.is_cancelled() {
                return Err(Problem::caller_gone());
            }
            // An earlier release does not say when its fetch began, which `no-cache` has to know.
            if clock::now() > deadline || (read.asked.no_cache && on.is_some()) {
                return filler.fill(&fill).await;
            }
            tokio::time::sleep((clock::now().since(began) / 20).clamp(POLL.0, POLL.1)).await;
            // A write may outdate that fetch meanwhile. This one has sent nothing yet, so it can start from there.
            if let Ok(generation) = self.writes.current().await {
                fill.generation = generation;
                (fill.stored).take_if(|stored| !self.is_valid(stored.facts.generation, read));
            }
        }
    }

    fn can_use(&self, fetch: &Fetch, Fill { read, .. }: &Fill) -> bool {
        let is_same_variant = fetch
            .vary
            .iter()
            .all(|(name, value)| selecting(&read.call.headers, name) == *value);
        let is_recent = clock::now().since(fetch.began) < read.asked.oldest_part();
        is_same_variant && is_recent && self.is_valid(fetch.generation, read)
    }

    async fn fill_under(
        &self,
        lease: &dyn FetchLease,
        fill: &mut Fill<'_>,
        filler: &dyn Filler,
    ) -> Result<FillOutcome, Problem> {
        let read = fill.read;
        let lost_lease = fill.lost_lease.clone();
        let keeping = async {
            let lend = |priority| filler.lend(read, priority);
            lease.keep(&read.context, &lend).await;
            lost_lease.store(true, Relaxed);
            std::future::pending().await
        };
        let fetching = async {
            let outcome = match filler.load(fill).await {
                Some(entry) => Ok(FillOutcome::Found(entry)),
                None => filler.fill(fill).await,
            };
            if let Ok(FillOutcome::Unstored(entry)) = &outcome {
                let key = passing_key(&read.key, lease.holder());
                self.shared.put(&key, entry, PASSING).await;
            }
            outcome
        };
        let outcome = tokio::select! {
            biased;
            never = keeping => never,
            outcome = fetching => outcome,
        };
        lease.release(self.ending_of(&outcome, fill)).await;
        outcome
    }

    /// `None` if the fetch says nothing about another's, so that the next in line takes the lease.
    fn ending_of(&self, outcome: &Result<FillOutcome, Problem>, fill: &Fill) -> Option<Ending> {
        let header_hash = || header_hash(&fill.read.call.headers);
        match outcome {
            Err(problem) => Some(Ending::Failed {
                header_hash: header_hash(),
                problem: SharedProblem::of(problem)?,
            }),
            Ok(_) if !self.is_valid(fill.generation, fill.read) => None,
            Ok(FillOutcome::Unstored(_)) => Some(Ending::Unstored {
                header_hash: header_hash(),
            }),
            Ok(_) => Some(Ending::Answered),
        }
    }

    /// What the awaited fetch got, if that does for this fill too.
    async fn result_of(
        &self,
        holder: u64,
        ending: Ending,
        fill: &mut Fill<'_>,
        filler: &dyn Filler,
    ) -> Option<Result<FillOutcome, Problem>> {
        let read = fill.read;
        let headers = &read.call.headers;
        match ending {
            Ending::Answered => Some(Ok(FillOutcome::Found(filler.load(fill).await?))),
            Ending::Unstored {
                header_hash: theirs,
            } => {
                let entry = self.shared.get(&passing_key(&read.key, holder)).await?;
                let is_for_all = entry.status.as_u16() < 400 || theirs == header_hash(headers);
                let is_valid = self.is_valid(entry.facts.generation, read);
                (is_for_all && is_valid && entry.selected_by(headers)).then(|| {
                    self.note_passing(&entry, fill);
                    Ok(FillOutcome::Unstored(Arc::new(entry)))
                })
            }
            Ending::Failed {
                header_hash: theirs,
                problem,
            } => {
                let problem = problem.into_problem()?;
                let applies =
                    !problem.code.may_depend_on_headers() || theirs == header_hash(headers);
                applies.then_some(Err(problem))
            }
        }
    }
}
