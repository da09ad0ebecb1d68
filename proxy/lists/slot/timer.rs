//! When a kept list is refreshed, and for how long its version is served. No I/O and no clock.
//!
//! The timer asks for a refresh once in `every`, but takes no more than half of the budget over time.
//! A whole read that is made only because something went wrong counts three times over.

use super::waiter::{ListRequest, Offer, Waiter};
use crate::cache::{Directives, FillOutcome, Outcome, Share, Verdict};
use crate::clock::{Moment, SECOND};
use crate::config::Rules;
use crate::context::RequestContext;
use crate::lists::version::{Method, Version};
use crate::message::{fields, names};
use crate::problem::{Code, Problem};
use std::sync::Arc;
use std::time::Duration;

/// The pause after a failure doubles from this up to `every`.
const FIRST_RETRY: Duration = Duration::from_secs(5);
/// The same where the next try would probably end alike.
const FIRST_RETRY_OF_PATH: Duration = Duration::from_secs(120);
/// Where each such try costs a whole read, the pause grows past `every`, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A walk that failed goes on from its pages, so its retry need not wait until those are paid off.
const CREDIT_FOR_RETRIES: Duration = Duration::from_secs(900);
/// A run that has to queue for longer than this is waiting for the budget, and not merely under way.
const HELD_UP: Duration = Duration::from_secs(10);

/// What a config says of one kept list.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub every: Duration,
    /// The time in which the list's share of the budget gains one call.
    pub per_call: Duration,
    pub rules: Rules,
}

pub enum TimerEvent {
    /// A config keeps the list. Refreshes are made for this order.
    Set(Arc<ListRequest>, Schedule),
    /// The config of this order is no longer in force.
    Unset(Arc<ListRequest>),
    Due,
}

pub struct RefreshTimer {
    /// `None` while no config keeps the list.
    pub request: Option<Arc<ListRequest>>,
    schedule: Schedule,
    /// How the last refresh failed.
    pub failure: Option<RefreshFailure>,
    /// The list's share of the budget covers its calls so far only at this time.
    paid_until: Moment,
}

pub struct RefreshFailure {
    pub problem: Problem,
    began: Moment,
    ended: Moment,
    retry_at: Moment,
    in_a_row: u32,
    /// The vendor's answer is no list. Callers are better served by that answer than by an error.
    is_about_the_path: bool,
    /// It says nothing to a waiter who came during the run: that did not have its priority, or gave a list that is too old for it.
    spares_latecomers: bool,
}

impl Schedule {
    /// How long the timer makes no whole read after one of `calls` that was not planned.
    pub fn rest_after(&self, calls: u32) -> Duration {
        self.per_call.saturating_mul(calls) * 3
    }
}

/// Why the result of a kept list's run is no whole list. `None` if it is one, or if the run was stopped.
pub fn refresh_problem(result: &Result<FillOutcome, Problem>) -> Option<Problem> {
    let detail = match result {
        Err(problem) => return (problem.code != Code::CallerGone).then(|| problem.clone()),
        Ok(FillOutcome::New(..) | FillOutcome::Revalidated(_) | FillOutcome::Found(_)) => {
            return None;
        }
        Ok(FillOutcome::Unstored(entry)) => {
            let reason = fields::text(&entry.head.headers, names::LIST_REASON);
            format!("The list may lack items ({}).", reason.unwrap_or_default())
        }
        Ok(FillOutcome::Unshared(reply)) => format!(
            "The vendor answers {} with no list. Try again, or read its own answer with `Sluicegate-Flatten: off`.",
            reply.status.as_str()
        ),
    };
    Some(Code::ListIncomplete.because(detail))
}

impl RefreshTimer {
    /// Returns whether the config that keeps the list has changed.
    pub fn apply(timer: &mut Option<RefreshTimer>, event: TimerEvent) -> bool {
        match (event, timer) {
            (TimerEvent::Set(request, schedule), timer) => {
                let earlier = timer.take();
                *timer = Some(RefreshTimer {
                    request: Some(request),
                    schedule,
                    paid_until: earlier.as_ref().map_or(Moment(0), |timer| timer.paid_until),
                    failure: earlier.and_then(|timer| timer.failure),
                });
                true
            }
            (TimerEvent::Unset(request), Some(timer)) => {
                (timer.request.take_if(|own| Arc::ptr_eq(own, &request))).is_some()
            }
            (TimerEvent::Unset(_) | TimerEvent::Due, _) => false,
        }
    }

    pub fn rules(&self) -> Rules {
        self.schedule.rules
    }

    /// When the next run begins. A caller that waits is not kept to the timer's pauses.
    pub fn due(&self, version: Option<&Version>, is_awaited: bool) -> Moment {
        match (&self.failure, version) {
            _ if self.request.is_none() => Moment::NEVER,
            (Some(failure), _) if is_awaited => failure.ended + SECOND,
            (Some(failure), _) => failure.retry_at.max(self.affordable(version)),
            (None, Some(held)) if !is_awaited => {
                (held.as_of() + self.schedule.every).max(self.affordable(version))
            }
            (None, _) => Moment(0),
        }
    }

    /// When the list's share allows another refresh. One by changes need not wait for a whole read or two to be paid off.
    pub fn affordable(&self, version: Option<&Version>) -> Moment {
        self.paid_until - self.credit(version)
    }

    fn credit(&self, version: Option<&Version>) -> Duration {
        let least = if self.failure.is_some() {
            CREDIT_FOR_RETRIES
        } else {
            Duration::ZERO
        };
        match version {
            Some(held)
                if held
                    .about()
                    .is_some_and(|about| !matches!(about.method, Method::Whole)) =>
            {
                least.max(self.schedule.per_call * (2 * held.entry.facts.calls as u32 + 8))
            }
            _ => least,
        }
    }

    /// Refreshes that callers ask for are counted too, but run up no debt that would stop the timer for long.
    fn charge(&mut self, calls: u32, began: Moment, version: Option<&Version>, now: Moment) {
        let from = self.paid_until.min(now + self.credit(version)).max(began);
        self.paid_until = from + self.schedule.per_call * calls;
    }

    /// For a version that this replica or another has made.
    pub fn note_version(&mut self, version: &Version, now: Moment) {
        if let Some(about) = version.about() {
            self.failure = None;
            self.charge(about.calls, version.as_of(), Some(version), now);
        }
    }

    pub fn note_ending(
        &mut self,
        result: &Result<FillOutcome, Problem>,
        version: Option<&Version>,
        context: &RequestContext,
        began: Moment,
        now: Moment,
    ) {
        let Some(problem) = refresh_problem(result) else {
            return;
        };
        self.charge(context.cost().calls, began, version, now);
        let in_a_row = self.failure.as_ref().map_or(0, |failure| failure.in_a_row) + 1;
        let every = self.schedule.every;
        let doubled = |first: Duration| first.min(every) * 2u32.pow(in_a_row.min(16) - 1);
        let is_about_the_path = matches!(result, Ok(FillOutcome::Unshared(reply)) if !crate::cache::is_outage(reply.status));
        let pause = match result {
            // Every page was paid for, and the next try will probably end alike.
            Ok(FillOutcome::Unstored(entry)) => {
                let rest = self.schedule.rest_after(entry.facts.calls as u32);
                doubled(FIRST_RETRY_OF_PATH)
                    .min(every.max(LONGEST_PAUSE))
                    .max(rest)
            }
            _ if is_about_the_path => doubled(FIRST_RETRY_OF_PATH).min(every),
            _ if problem.code == Code::BudgetExhausted => problem.retry_after.unwrap_or(SECOND),
            _ => doubled(FIRST_RETRY).min(every),
        };
        self.failure = Some(RefreshFailure {
            spares_latecomers: problem.code == Code::BudgetExhausted
                || matches!(result, Ok(FillOutcome::Unstored(_))),
            problem,
            began,
            ended: now,
            retry_at: now + pause,
            in_a_row,
            is_about_the_path,
        });
    }

    /// Whether the list is older than `every` for want of calls. `running` is the context of its run.
    pub fn waits_for_budget(
        &self,
        version: Option<&Version>,
        running: Option<&RequestContext>,
        now: Moment,
    ) -> bool {
        match (running, &self.failure) {
            (Some(context), _) => context
                .queued_until()
                .is_some_and(|turn| turn > now + HELD_UP),
            (None, Some(failure)) => failure.problem.code == Code::BudgetExhausted,
            (None, None) => {
                version.is_some_and(|held| now >= held.as_of() + self.schedule.every)
                    && now < self.affordable(version)
            }
        }
    }

    /// A list stays fresh while its next refresh is merely under way.
    pub fn offer(
        &self,
        version: &Version,
        running: Option<&RequestContext>,
        asked: &Directives,
        now: Moment,
    ) -> Option<Offer> {
        let Schedule {
            every, mut rules, ..
        } = self.schedule;
        if self.failure.is_none() && !self.waits_for_budget(Some(version), running, now) {
            let walk_took = version.about().map(|about| about.walk_took);
            rules.ttl = Some(every * 2 + walk_took.unwrap_or_default());
        }
        let life = &version.entry.facts.life;
        let outcome = match life.judge(&rules, asked, now) {
            Verdict::Fresh => Outcome::Hit,
            Verdict::Tolerated | Verdict::Refresh => Outcome::Stale,
            Verdict::Expired if life.covers_error(&rules, asked, now) => Outcome::StaleIfError,
            Verdict::Expired | Verdict::Declined => return None,
        };
        Some(Offer {
            version: version.clone(),
            rules,
            outcome,
        })
    }

    /// What to tell `waiter` if no version will come in time. [`Share::Nothing`] sends it to the vendor itself.
    pub fn refusal(
        &self,
        waiter: &Waiter,
        version: Option<&Version>,
        running: Option<&RequestContext>,
        now: Moment,
    ) -> Option<Share> {
        if self.request.is_none() {
            return Some(Share::Nothing);
        }
        if let Some(failure) = &self.failure {
            let is_news = failure.ended > waiter.arrived;
            let applies = !failure.spares_latecomers || failure.began >= waiter.arrived;
            if failure.is_about_the_path && (is_news || version.is_none()) {
                return Some(Share::Nothing);
            } else if is_news && applies {
                return Some(Share::Failure(failure.problem.clone()));
            }
        }
        let ListRequest { lists, read, .. } = &*waiter.request;
        let context = waiter.context();
        if (context.patience).is_some_and(|patience| now >= waiter.arrived + patience.max(SECOND)) {
            let detail = "This list is being refreshed, and `Prefer: wait` has run out.";
            return Some(Share::Failure(
                Code::BudgetExhausted.because(detail).retry_after(SECOND),
            ));
        }
        // A waiter lends its priority only if the budget has room for all the rest at that priority.
        let progress = running
            .and_then(RequestContext::progress)
            .unwrap_or_default();
        if progress.is_reserved {
            return None;
        }
        let calls = progress.calls_left.unwrap_or(1);
        let patience = context.patience_within(read.rules.max_wait);
        let room = lists.check_room(&read.call.target, calls, context.priority(), patience);
        room.err().map(Share::Failure)
    }
}
