//! The task that keeps one list: when it is refreshed, and by which replica.

use super::refresh::Refresh;
use super::version::Version;
use super::{Activity, Failure, KeptList};
use crate::cache::Cache;
use crate::clock::{self, Moment, SECOND};
use crate::config::Priority;
use crate::context::{KEEPER, RequestContext};
use crate::lists::Mirror;
use std::sync::Arc;
use std::time::Duration;

/// How often to look whether another replica has finished.
const POLL: Duration = Duration::from_millis(100);
/// The pause after a failure doubles from this up to `every`.
const FIRST_RETRY: Duration = Duration::from_secs(5);
/// The same where the next try would probably end alike.
const FIRST_RETRY_OF_PATH: Duration = Duration::from_secs(120);

/// Where each such try costs a whole read, the pause grows past `every`, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// From this size, the memory of a list that is replaced is worth giving back at once.
const LARGE: usize = 1 << 20;

pub struct Keeper {
    cache: Arc<Cache>,
    list: KeptList,
    /// The held version's items, if they have been taken apart already.
    mirror: Option<Mirror>,
    failures: u32,
}

impl Keeper {
    pub fn new(cache: Arc<Cache>, list: KeptList) -> Keeper {
        Keeper {
            cache,
            list,
            mirror: None,
            failures: 0,
        }
    }

    pub async fn run(mut self) {
        let shared = self.list.shared.clone();
        let _turn = shared.turn.lock().await;
        let stop = self.cache.stop_keeping.clone();
        while !stop.is_cancelled() {
            let wanted = shared.wanted.notified();
            self.adopt_stored().await;
            let due = self.due();
            if due <= clock::now() {
                self.refresh_or_follow().await;
                continue;
            }
            shared.state.lock().activity = Activity::Resting;
            tokio::select! {
                biased;
                () = clock::sleep_until(due) => {}
                () = wanted => {}
                () = stop.cancelled() => {}
            }
        }
        shared.state.lock().activity = Activity::Resting;
    }

    fn due(&self) -> Moment {
        let state = self.list.shared.state.lock();
        let every = self.list.config.every.0;
        let (tried, planned) = match (&state.failure, &state.version) {
            (Some(failure), _) => {
                let first = if failure.is_about_the_path {
                    FIRST_RETRY_OF_PATH
                } else {
                    FIRST_RETRY
                };
                let pause = first.min(every) * 2u32.pow(self.failures.clamp(1, 16) - 1);
                let longest = if failure.was_read_whole {
                    every.max(LONGEST_PAUSE)
                } else {
                    every
                };
                (failure.began, failure.ended + pause.min(longest))
            }
            (None, Some(version)) => (version.about.as_of, version.about.as_of + every),
            (None, None) => return Moment(0),
        };
        match state.wanted_from {
            Some(from) if from > tried => state
                .failure
                .as_ref()
                .map_or(Moment(0), |failure| failure.ended + SECOND),
            _ => planned,
        }
    }

    /// Takes over what an earlier process or another replica has stored.
    async fn adopt_stored(&mut self) {
        let Some(archive) = &self.cache.archive else {
            return;
        };
        let held = self.list.version();
        if let Some(version) = Version::load(&**archive, &self.list.key, held.as_deref()).await {
            self.mirror = None;
            self.publish(version);
        }
    }

    async fn refresh_or_follow(&mut self) {
        let Some(lease) = self
            .cache
            .shared
            .try_lease(&self.list.key, Priority::Low)
            .await
        else {
            self.list.shared.state.lock().activity = Activity::Following;
            return tokio::time::sleep(POLL).await;
        };
        let refreshing = async {
            self.adopt_stored().await;
            if self.due() <= clock::now() {
                self.refresh().await;
            }
        };
        tokio::select! {
            biased;
            () = refreshing => {}
            never = lease.keep() => match never {},
        }
        lease.release(None).await;
    }

    async fn refresh(&mut self) {
        let (context, interest) = RequestContext::begin(KEEPER.into(), Priority::Low, None, None);
        self.list.shared.state.lock().activity = Activity::Refreshing(context.clone());
        let began = clock::now();
        let stop = &self.cache.stop_keeping;
        let outcome = {
            let refresh = Refresh {
                cache: &self.cache,
                list: &self.list,
                context: &context,
                began,
            };
            let mut work = std::pin::pin!(refresh.run(&mut self.mirror));
            tokio::select! {
                biased;
                outcome = &mut work => outcome,
                () = stop.cancelled() => {
                    context.unwanted.cancel();
                    work.await
                }
            }
        };
        drop(interest);
        self.list.count_calls(context.cost().calls);
        match outcome {
            Ok(mut version) => {
                self.cache.meters.refreshed("ok");
                self.store(&mut version).await;
                self.publish(version);
                self.cache.warn_of_shortfall();
            }
            Err(_) if stop.is_cancelled() => {}
            Err(failure) => self.fail(failure),
        }
    }

    async fn store(&self, version: &mut Version) {
        let Some(archive) = &self.cache.archive else {
            return;
        };
        match version.save(&**archive, &self.list.key).await {
            Ok(()) => self.cache.writes.settle().await,
            Err(error) => self
                .list
                .report(&format!("The list could not be stored: {error}.")),
        }
    }

    fn publish(&mut self, version: Version) {
        self.failures = 0;
        let mut state = self.list.shared.state.lock();
        let old = state.version.replace(Arc::new(version));
        state.failure = None;
        state.activity = Activity::Resting;
        drop(state);
        self.list.shared.ended.notify_waiters();
        if old.is_none_or(|old| old.entry.body.len() > LARGE) {
            crate::allocator::release_freed_memory();
        }
    }

    fn fail(&mut self, failure: Failure) {
        self.failures += 1;
        self.cache.meters.refreshed("failed");
        self.list.report(&failure.problem.detail);
        let mut state = self.list.shared.state.lock();
        state.failure = Some(failure);
        state.activity = Activity::Resting;
        self.list.shared.ended.notify_waiters();
    }
}
