//! When a kept list is refreshed. No I/O and no clock.
//!
//! The timer asks for a refresh once in `every`, but takes no more than half of the budget over time. It keeps that
//! account as a time: each call moves `paid_until` on by [`Schedule::per_call`], and the next refresh waits until then.
//! A whole read that is made only because something went wrong counts three times over, and so takes at most a sixth.
//!
//! After a failure the timer pauses, for longer each time. None of this holds up a refresh that a caller waits for.

use super::waiter::ListRequest;
use crate::cache::{self, FillOutcome, Read};
use crate::clock::{Moment, SECOND};
use crate::config::{Priority, Rules};
use crate::context::{Interest, KEEPER, RequestContext};
use crate::lists::version::{Method, Version};
use crate::message::{fields, names};
use crate::problem::{Code, Problem};
use std::sync::Arc;
use std::time::Duration;

/// The pause after a failure doubles from this up to `every`.
const FIRST_PAUSE: Duration = Duration::from_secs(5);
/// The pause doubles from this where the next try would probably end alike.
const FIRST_LONG_PAUSE: Duration = Duration::from_secs(120);
/// Where each such try costs a whole read, the pause grows past `every`, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A walk that failed goes on from its pages, so its retry need not wait until those are paid off.
const CREDIT_FOR_RETRIES: Duration = Duration::from_secs(900);

/// What a config says of one kept list.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub every: Duration,
    /// The time in which the list's share of the budget gains one call.
    pub per_call: Duration,
    pub rules: Rules,
}

pub enum TimerEvent {
    /// A config keeps the list. Refreshes are made for this request.
    Set(Arc<ListRequest>, Schedule),
    /// The config of this request is no longer in force.
    Unset(Arc<ListRequest>),
    Due,
}

/// When the next refresh begins.
#[derive(Clone, Copy, PartialEq)]
pub struct Due {
    pub at: Moment,
    /// What has settled that time, for the log.
    pub reason: &'static str,
}

pub struct RefreshTimer {
    /// `None` while no config keeps the list.
    pub request: Option<Arc<ListRequest>>,
    pub schedule: Schedule,
    /// How the last refresh failed.
    pub failure: Option<RefreshFailure>,
    /// The list's share of the budget covers its calls so far only at this time.
    paid_until: Moment,
}

pub struct RefreshFailure {
    pub problem: Problem,
    pub began: Moment,
    pub ended: Moment,
    retry_at: Moment,
    in_a_row: u32,
    /// The vendor's answer is no list. Callers are better served by that answer than by an error.
    pub is_no_list: bool,
    /// The failure does not count for a waiter that came during the run. Either the run did not have that waiter's
    /// priority, or it gave a list that is too old for that waiter.
    pub spares_latecomers: bool,
}

impl Schedule {
    /// How long the timer makes no whole read after an unplanned one that took so many `calls`.
    pub fn rest_after(&self, calls: u32) -> Duration {
        self.per_call.saturating_mul(calls) * 3
    }
}

impl Due {
    pub const NEVER: Due = Due::new(Moment::NEVER, "never");

    const fn new(at: Moment, reason: &'static str) -> Due {
        Due { at, reason }
    }
}

/// Why the result of a kept list's run is no whole list. `None` if it is a whole list, or if the run was stopped.
pub fn refresh_problem(result: &Result<FillOutcome, Problem>) -> Option<Problem> {
    let detail = match result {
        Err(problem) if problem.code == Code::CallerGone => return None,
        Err(problem) => return Some(problem.clone()),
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

/// Whether the vendor answered with something other than a list, such as a 404, and not with an outage.
fn is_no_list(result: &Result<FillOutcome, Problem>) -> bool {
    matches!(result, Ok(FillOutcome::Unshared(reply)) if !cache::is_outage(reply.status))
}

impl RefreshTimer {
    /// The timer takes over the debt and the failure of an `earlier` config's, so that a reload spends no budget.
    pub fn new(
        request: Arc<ListRequest>,
        schedule: Schedule,
        earlier: Option<RefreshTimer>,
    ) -> RefreshTimer {
        let (paid_until, failure) = match earlier {
            Some(earlier) => (earlier.paid_until, earlier.failure),
            None => (Moment(0), None),
        };
        RefreshTimer {
            request: Some(request),
            schedule,
            failure,
            paid_until,
        }
    }

    pub fn is_set_to(&self, request: &Arc<ListRequest>) -> bool {
        let own = self.request.as_ref();
        own.is_some_and(|own| Arc::ptr_eq(own, request))
    }

    /// The request for one refresh. It has a context of its own, which stays wanted while the interest is held.
    pub fn new_request(&self, priority: Priority) -> Option<(Arc<ListRequest>, Interest)> {
        let template = self.request.as_ref()?;
        let (context, interest) = RequestContext::begin(KEEPER.into(), priority, None, None);
        let request = ListRequest {
            lists: template.lists.clone(),
            read: Arc::new(Read {
                context,
                ..Read::clone(&template.read)
            }),
            is_stream: false,
            storing: template.storing.clone(),
        };
        Some((Arc::new(request), interest))
    }

    /// When the next run begins. A caller that waits is not kept to the timer's pauses.
    pub fn due(&self, version: Option<&Version>, is_awaited: bool) -> Due {
        if self.request.is_none() {
            return Due::NEVER;
        }
        if is_awaited {
            return match &self.failure {
                Some(failure) => Due::new(failure.ended + SECOND, "awaited-after-failure"),
                None => Due::new(Moment(0), "awaited"),
            };
        }
        let wanted = match (&self.failure, version) {
            (Some(failure), _) => Due::new(failure.retry_at, "pause-after-failure"),
            (None, Some(held)) => Due::new(held.as_of() + self.schedule.every, "every"),
            (None, None) => return Due::new(Moment(0), "no-version"),
        };
        let affordable_at = self.affordable_at(version);
        if affordable_at > wanted.at {
            Due::new(affordable_at, "share-of-budget")
        } else {
            wanted
        }
    }

    /// When the list's share of the budget allows another refresh.
    pub fn affordable_at(&self, version: Option<&Version>) -> Moment {
        self.paid_until - self.credit(version)
    }

    /// How far the list may run into debt and still be refreshed.
    fn credit(&self, version: Option<&Version>) -> Duration {
        let mut credit = Duration::ZERO;
        if self.failure.is_some() {
            credit = CREDIT_FOR_RETRIES;
        }
        // A refresh by changes need not wait for a whole read or two to be paid off.
        if let Some(held) = version
            && let Some(kept) = held.kept_facts()
            && !matches!(kept.method, Method::Whole)
        {
            let calls = 2 * held.entry.facts.calls as u32 + 8;
            credit = credit.max(self.schedule.per_call * calls);
        }
        credit
    }

    /// Refreshes that callers ask for are counted too, but run up no debt that would stop the timer for long.
    fn charge(&mut self, calls: u32, began: Moment, version: Option<&Version>, now: Moment) {
        let from = self.paid_until.min(now + self.credit(version)).max(began);
        self.paid_until = from + self.schedule.per_call * calls;
    }

    /// Counts the calls of a version that this replica or another has made.
    pub fn note_version(&mut self, version: &Version, now: Moment) {
        if let Some(kept) = version.kept_facts() {
            self.failure = None;
            self.charge(kept.calls, version.as_of(), Some(version), now);
        }
    }

    /// If the run that `began` then has failed, counts its `calls` and sets the pause. `version` is the one that is held.
    pub fn note_ending(
        &mut self,
        result: &Result<FillOutcome, Problem>,
        version: Option<&Version>,
        calls: u32,
        began: Moment,
        now: Moment,
    ) {
        let Some(problem) = refresh_problem(result) else {
            return;
        };
        self.charge(calls, began, version, now);
        let in_a_row = self.failure.as_ref().map_or(0, |failure| failure.in_a_row) + 1;
        let pause = self.pause_after(result, &problem, in_a_row);
        let is_shifted = matches!(result, Ok(FillOutcome::Unstored(_)));
        self.failure = Some(RefreshFailure {
            spares_latecomers: is_shifted || problem.code == Code::BudgetExhausted,
            is_no_list: is_no_list(result),
            problem,
            began,
            ended: now,
            retry_at: now + pause,
            in_a_row,
        });
    }

    fn pause_after(
        &self,
        result: &Result<FillOutcome, Problem>,
        problem: &Problem,
        in_a_row: u32,
    ) -> Duration {
        let every = self.schedule.every;
        let doubled = |first: Duration| first.min(every) * 2u32.pow(in_a_row.min(16) - 1);
        if let Ok(FillOutcome::Unstored(shifted)) = result {
            // Every page was paid for, and the next try will probably end alike.
            let pause = doubled(FIRST_LONG_PAUSE).min(every.max(LONGEST_PAUSE));
            pause.max(self.schedule.rest_after(shifted.facts.calls as u32))
        } else if is_no_list(result) {
            doubled(FIRST_LONG_PAUSE).min(every)
        } else if problem.code == Code::BudgetExhausted {
            problem.retry_after.unwrap_or(SECOND)
        } else {
            doubled(FIRST_PAUSE).min(every)
        }
    }
}
