//! Subscribes the streams among a slot's waiters to the feed of its walk. No I/O.
//!
//! A stream sends its headers as soon as it is subscribed. From then on it is bound to that one feed, and can report
//! a failure only by aborting its response.

use super::active_run::ActiveRun;
use super::events::Effects;
use super::waiter::{Answer, Waiter};
use super::waiters::Waiters;
use crate::cache::FlightResult;
use crate::lists::walk::feed::Feed;
use std::sync::Arc;

/// Does nothing until the run has a feed.
pub fn subscribe(waiters: &mut Waiters, run: &ActiveRun, effects: &mut Effects) {
    let Some(feed) = &run.feed else {
        return;
    };
    abort_streams_of_other_feeds(waiters, feed, effects);
    let progress = run.context().progress();
    if progress.is_some_and(|progress| progress.is_unshared) {
        send_away_later_streams(waiters, effects);
    }
    for waiter in waiters.iter_mut() {
        if can_follow(waiter, run, feed) {
            effects.log(&waiter.request, "the stream follows the walk");
            waiter.subscribe(feed.subscribe());
        }
    }
}

/// The walk of such a stream began again, or was not resumed. So the items that it has sent are of another version.
fn abort_streams_of_other_feeds(waiters: &mut Waiters, feed: &Arc<Feed>, effects: &mut Effects) {
    let follows_other = |waiter: &Waiter| waiter.subscription().is_some_and(|own| !own.is_to(feed));
    for waiter in waiters.take(follows_other) {
        let message = "the stream is aborted, because its walk began again";
        effects.log(&waiter.request, message);
        waiter.send_back();
    }
}

/// Streams of a list that is too large to hold would all go at the pace of the slowest. So each stream but the first
/// gets a walk of its own, unless it has begun already.
fn send_away_later_streams(waiters: &mut Waiters, effects: &mut Effects) {
    let Some(first) = waiters.iter().find(|waiter| waiter.request.is_stream) else {
        return;
    };
    let first = first.request.clone();
    for waiter in waiters.take(|waiter| waiter.awaits_feed() && !waiter.is_for(&first)) {
        let message = "the list is too large to share, so the stream gets a walk of its own";
        effects.log(&waiter.request, message);
        waiter.answer(Answer::Shared(FlightResult::Nothing));
    }
}

fn can_follow(waiter: &Waiter, run: &ActiveRun, feed: &Feed) -> bool {
    if !waiter.awaits_feed() || waiter.is_behind() {
        return false;
    }
    // A walk that was resumed has pages from an earlier generation than the run's.
    let has_its_writes = feed.generation >= run.generation || waiter.accepts(feed.generation);
    has_its_writes && feed.suits(&waiter.request.read.call.headers)
}
