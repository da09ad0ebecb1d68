//! Hands the result of a run to its waiters, for a list that is not kept. No I/O.
//!
//! A follower joined the run because the run's own calls would suit it. But the run may have ended with something
//! else: stored pages, or a version from another replica. Those were taken because they suit the leader, which may
//! have to see other writes, or accept an older list. So each follower is checked again here. A follower that the
//! result does not suit stays on the slot, and shares the next run with the waiters that were behind this one.

use super::active_run::ActiveRun;
use super::events::Effects;
use super::waiter::{Answer, Waiter, WaiterRole};
use super::waiters::Waiters;
use crate::cache::{FillOutcome, FlightResult, Freshness};
use crate::problem::Problem;

/// How a run has ended, as far as that matters to its followers.
struct RunEnding<'a> {
    run: &'a ActiveRun,
    has_failed: bool,
    /// The result is a version that was stored already.
    was_found: bool,
}

pub fn share_result(
    waiters: &mut Waiters,
    run: &ActiveRun,
    result: Result<FillOutcome, Problem>,
    effects: &mut Effects,
) {
    let leader = &run.request.read;
    let share = FlightResult::of(&result, leader);
    let ending = RunEnding {
        run,
        has_failed: result.is_err(),
        was_found: matches!(result, Ok(FillOutcome::Found(_))),
    };
    let mut for_leader = Some(Answer::Own(result));
    waiters.answer_each(|waiter| {
        let role = std::mem::replace(&mut waiter.role, WaiterRole::Behind);
        if matches!(role, WaiterRole::Leader) {
            return for_leader.take();
        }
        let share = share.with(&waiter.request.read, leader);
        let has_whole_stream = waiter.subscription().is_some_and(|stream| stream.has_all());
        if has_whole_stream {
            return Some(Answer::Shared(share));
        }
        if matches!(role, WaiterRole::Behind) {
            return None;
        }
        if let Some(reason) = ending.reason_to_stay(waiter, &share) {
            let message = "the run's result does not suit the read, which waits for the next run";
            effects.log_with_reason(&waiter.request, message, reason);
            return None;
        }
        effects.log_with_leader(&waiter.request, describe(&share), run.context());
        Some(Answer::Shared(share))
    });
}

impl RunEnding<'_> {
    /// Why `follower` cannot be given its `share` of the result. `None` if it can.
    fn reason_to_stay(&self, follower: &Waiter, share: &FlightResult) -> Option<&'static str> {
        match share {
            // The failure was the leader's own doing, or may be due to the leader's headers.
            FlightResult::Again if self.has_failed => Some("leader-failed"),
            FlightResult::Entry(entry) => {
                let generation = entry.facts.generation;
                if generation < self.run.generation && !follower.accepts(generation) {
                    Some("outdated")
                } else if self.was_found && follower.request.read.judge(entry) != Freshness::Fresh {
                    Some("too-old")
                } else {
                    None
                }
            }
            FlightResult::Again | FlightResult::Nothing | FlightResult::Failure(_) => None,
        }
    }
}

fn describe(share: &FlightResult) -> &'static str {
    match share {
        FlightResult::Entry(_) => "the read shares the run's result",
        FlightResult::Failure(_) => "the read shares the run's failure",
        FlightResult::Again => "the run's result is for other headers, so the read looks again",
        FlightResult::Nothing => "the run's result may not be shared, so the read fetches its own",
    }
}
