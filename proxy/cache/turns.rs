//! Of the processes that share a cache, one fetches while the others wait for what it gets.

use super::Cache;
use super::entries::Found;
use super::entry::selecting;
use super::fill::{Fill, FillOutcome};
use super::key::likeness;
use super::shared::{Claim, Ending, Fetch, FetchLease, SharedProblem, Waiting};
use crate::clock::{self, Moment};
use crate::problem::{Code, Problem};
use std::sync::Arc;
use std::time::Duration;

/// How often to look whether another process has finished its fetch.
const POLL: Duration = Duration::from_millis(20);
/// How long a reply that is not stored stays within reach of those who waited for it.
const PASSING: Duration = Duration::from_secs(3);

/// No request has this key, since a line break in one is followed by a number or `user`.
fn passing_key(key: &str, holder: u64) -> String {
    format!("{key}\npassing:{holder}")
}

impl Cache {
    pub(super) async fn fill_once(&self, mut fill: Fill<'_>) -> Result<FillOutcome, Problem> {
        if let Some(entry) = self.load_shared(&mut fill).await {
            return Ok(FillOutcome::Found(entry));
        }
        let deadline = fill
            .context
            .patience
            .map_or(Moment::NEVER, |patience| clock::now() + patience);
        let mut on = None;
        loop {
            let waiting = Waiting {
                priority: fill.context.priority(),
                fetch: Some(self.fetch_of(&fill)),
                on,
                can_use: &|fetch| self.can_use(fetch, &fill),
            };
            match (self.shared.claim(fill.key, &waiting).await, on) {
                (Claim::Taken(lease), _) => return self.fill_under(&*lease, fill).await,
                (Claim::Ended(ending), holder) => {
                    return self
                        .fill_after(holder.unwrap_or_default(), ending, fill)
                        .await;
                }
                (Claim::Held(holder), _) => on = Some(holder),
            }
            let cannot_wait = fill.asked.no_cache
                || fill.context.unwanted.is_cancelled()
                || clock::now() > deadline;
            if cannot_wait {
                return self.fill(&fill).await;
            }
            tokio::time::sleep(POLL).await;
            // A write may outdate that fetch meanwhile. This one has sent nothing yet, so it can start from there.
            if let Ok(generation) = self.writes.current().await
                && generation != fill.generation
            {
                fill.generation = generation;
                fill.stored.take_if(|stored| {
                    !self
                        .writes
                        .is_valid(stored.facts.generation, fill.request.path.as_str())
                });
            }
        }
    }

    fn fetch_of(&self, fill: &Fill) -> Fetch {
        let headers = &fill.request.call.headers;
        let mut vary = Vec::new();
        if let Found::Entry(known) | Found::Others(known) = self.entries.find(fill.key, headers) {
            let names = known.facts.vary.iter().map(|(name, _)| name);
            vary.extend(names.map(|name| (name.clone(), selecting(headers, name))));
        }
        Fetch {
            generation: fill.generation,
            began: clock::now(),
            vary,
        }
    }

    fn can_use(&self, fetch: &Fetch, fill: &Fill) -> bool {
        let headers = &fill.request.call.headers;
        let is_same_variant = fetch
            .vary
            .iter()
            .all(|(name, value)| selecting(headers, name) == *value);
        let is_recent = clock::now().since(fetch.began) < fill.asked.oldest_page();
        is_same_variant
            && is_recent
            && self
                .writes
                .is_valid(fetch.generation, fill.request.path.as_str())
    }

    async fn fill_under(
        &self,
        lease: &dyn FetchLease,
        mut fill: Fill<'_>,
    ) -> Result<FillOutcome, Problem> {
        let fetching = async {
            let outcome = match self.load_shared(&mut fill).await {
                Some(entry) => Ok(FillOutcome::Found(entry)),
                None => self.fill(&fill).await,
            };
            if let Ok(FillOutcome::Passing(entry)) = &outcome {
                self.shared
                    .put(&passing_key(fill.key, lease.holder()), entry, PASSING)
                    .await;
            }
            outcome
        };
        let outcome = tokio::select! {
            biased;
            outcome = fetching => outcome,
            never = lease.keep() => match never {},
        };
        lease.release(self.ending_of(&outcome, &fill)).await;
        outcome
    }

    /// `None` if the fetch says nothing about another's, so that the next in line takes the lease.
    fn ending_of(&self, outcome: &Result<FillOutcome, Problem>, fill: &Fill) -> Option<Ending> {
        let likeness = || likeness(&fill.request.call.headers);
        match outcome {
            Err(problem) => Some(Ending::Failed {
                likeness: likeness(),
                problem: SharedProblem::of(problem)?,
            }),
            Ok(_)
                if !self
                    .writes
                    .is_valid(fill.generation, fill.request.path.as_str()) =>
            {
                None
            }
            Ok(FillOutcome::Passing(_)) => Some(Ending::Passing {
                likeness: likeness(),
            }),
            Ok(_) => Some(Ending::Answered),
        }
    }

    /// Takes what the awaited fetch got. If that is of no use, neither would the next replica's be, so it waits no more.
    async fn fill_after(
        &self,
        holder: u64,
        ending: Ending,
        mut fill: Fill<'_>,
    ) -> Result<FillOutcome, Problem> {
        let headers = &fill.request.call.headers;
        match ending {
            Ending::Answered => {
                if let Some(entry) = self.load_shared(&mut fill).await {
                    return Ok(FillOutcome::Found(entry));
                }
            }
            Ending::Passing { likeness: theirs } => {
                let passing = self
                    .shared
                    .get(&passing_key(fill.key, holder))
                    .await
                    .filter(|entry| {
                        let is_for_all = entry.status.as_u16() < 400 || theirs == likeness(headers);
                        is_for_all
                            && entry.selected_by(headers)
                            && self
                                .writes
                                .is_valid(entry.facts.generation, fill.request.path.as_str())
                    });
                if let Some(entry) = passing {
                    self.note_passing(&entry, &fill);
                    return Ok(FillOutcome::Passing(Arc::new(entry)));
                }
            }
            Ending::Failed {
                likeness: theirs,
                problem,
            } => {
                let applies = |problem: &Problem| {
                    problem.code != Code::ListIncomplete || theirs == likeness(headers)
                };
                if let Some(problem) = problem.into_problem().filter(applies) {
                    return Err(problem);
                }
            }
        }
        self.fill(&fill).await
    }
}
