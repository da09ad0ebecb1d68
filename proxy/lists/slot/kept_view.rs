//! Whether a kept list's version is served, and what a waiter is told when none will come in time. No I/O and no clock.
//!
//! | When | A caller gets |
//! |---|---|
//! | A refresh is under way | The last version, as a hit |
//! | Refreshes fail, or the budget is spent | The last version, marked stale, for `cache.stale_if_error`. Then the error |
//! | There is no version, or a write or the request's `Cache-Control` rules it out | The version after a refresh |
//! | The rest of that refresh would wait too long for the budget | A refusal at once. The refresh goes on at low priority |
//! | The vendor answers with no list, and the last version will not do | The vendor's own answer |

use super::events::Effects;
use super::timer::RefreshTimer;
use super::waiter::{Answer, ListRequest, Offer, Waiter};
use crate::cache::{CacheOutcome, Directives, FlightResult, Freshness};
use crate::clock::{Moment, SECOND};
use crate::context::RequestContext;
use crate::lists::version::Version;
use crate::problem::{Code, Problem};
use std::time::Duration;

/// A run that has to queue for longer than this is waiting for the budget, and not merely under way.
const HELD_UP: Duration = Duration::from_secs(10);

/// A kept list's slot at one moment.
pub struct KeptView<'a> {
    pub timer: &'a RefreshTimer,
    pub version: Option<&'a Version>,
    /// The context of the refresh under way.
    pub running: Option<&'a RequestContext>,
}

impl KeptView<'_> {
    /// Whether the list is older than `every` for want of calls.
    pub fn waits_for_budget(&self, now: Moment) -> bool {
        if let Some(context) = self.running {
            let turn = context.queued_until();
            return turn.is_some_and(|turn| turn > now + HELD_UP);
        }
        if let Some(failure) = &self.timer.failure {
            return failure.problem.code == Code::BudgetExhausted;
        }
        let Some(version) = self.version else {
            return false;
        };
        let is_overdue = now >= version.as_of() + self.timer.schedule.every;
        is_overdue && now < self.timer.affordable_at(self.version)
    }

    /// The version, if it is fresh enough for `asked`. Whether a write has outdated it is not looked at.
    pub fn offer(&self, asked: &Directives, now: Moment) -> Option<Offer> {
        let version = self.version?;
        let schedule = &self.timer.schedule;
        let mut rules = schedule.rules;
        // A list stays fresh while its next refresh is merely under way.
        if self.timer.failure.is_none() && !self.waits_for_budget(now) {
            let walk_took = version.kept_facts().map(|kept| kept.walk_took);
            rules.ttl = Some(schedule.every * 2 + walk_took.unwrap_or_default());
        }
        let life = &version.entry.facts.life;
        let outcome = match life.judge(&rules, asked, now) {
            Freshness::Fresh => CacheOutcome::Hit,
            Freshness::Tolerated | Freshness::Refresh => CacheOutcome::Stale,
            Freshness::Expired if life.covers_error(&rules, asked, now) => {
                CacheOutcome::StaleIfError
            }
            Freshness::Expired | Freshness::Declined => return None,
        };
        Some(Offer {
            version: version.clone(),
            rules,
            outcome,
        })
    }

    /// The answer that `waiter` can be given without waiting any longer.
    pub fn answer_for(
        &self,
        waiter: &Waiter,
        now: Moment,
        effects: &mut Effects,
    ) -> Option<Answer> {
        if let Some(offer) = self.offer_to(waiter, now) {
            let message = "the kept list has a version that suits the read";
            effects.log(&waiter.request, message);
            return Some(Answer::Kept(offer));
        }
        let (share, reason) = self.refusal(waiter, now)?;
        let message = "the kept list will have no version for the read in time";
        effects.log_with_reason(&waiter.request, message, reason);
        Some(Answer::Shared(share))
    }

    fn offer_to(&self, waiter: &Waiter, now: Moment) -> Option<Offer> {
        let version = self.version?;
        if let Some(mut offer) = self.offer(&waiter.request.read.asked, now)
            && waiter.accepts(version.entry.facts.generation)
        {
            // The read has waited, so it is no hit.
            if offer.outcome == CacheOutcome::Hit {
                offer.outcome = CacheOutcome::Collapsed;
            }
            return Some(offer);
        }
        // A refresh that began after the waiter came has seen every write that the waiter must see.
        if version.as_of() >= waiter.arrived {
            return Some(Offer {
                version: version.clone(),
                rules: self.timer.schedule.rules,
                outcome: CacheOutcome::Collapsed,
            });
        }
        None
    }

    /// What to tell `waiter` if no version will come in time, and the reason for the log.
    /// [`FlightResult::Nothing`] sends the waiter to the vendor itself.
    fn refusal(&self, waiter: &Waiter, now: Moment) -> Option<(FlightResult, &'static str)> {
        if self.timer.request.is_none() {
            return Some((FlightResult::Nothing, "no-longer-kept"));
        }
        if let Some(failure) = &self.timer.failure {
            let failed_meanwhile = failure.ended > waiter.arrived;
            if failure.is_no_list && (failed_meanwhile || self.version.is_none()) {
                return Some((FlightResult::Nothing, "no-list"));
            }
            let is_spared = failure.spares_latecomers && waiter.arrived > failure.began;
            if failed_meanwhile && !is_spared {
                return Some((
                    FlightResult::Failure(failure.problem.clone()),
                    "refresh-failed",
                ));
            }
        }
        if let Some(patience) = waiter.context().patience
            && now >= waiter.arrived + patience.max(SECOND)
        {
            let detail = "This list is being refreshed, and `Prefer: wait` has run out.";
            let problem = Code::BudgetExhausted.because(detail).retry_after(SECOND);
            return Some((FlightResult::Failure(problem), "prefer-wait"));
        }
        let problem = self.check_room_for(waiter).err()?;
        Some((FlightResult::Failure(problem), "no-budget"))
    }

    /// A waiter lends the refresh its priority only if the budget has room for all the rest at that priority.
    fn check_room_for(&self, waiter: &Waiter) -> Result<(), Problem> {
        let progress = self.running.and_then(RequestContext::progress);
        let progress = progress.unwrap_or_default();
        if progress.is_reserved {
            return Ok(());
        }
        let ListRequest { lists, read, .. } = &*waiter.request;
        let calls = progress.calls_left.unwrap_or(1);
        let patience = read.context.patience_within(read.rules.max_wait);
        lists.check_room(&read.call.target, calls, read.context.priority(), patience)
    }
}
