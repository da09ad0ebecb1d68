//! A list's whole life: its [`SlotState`], and the [`Machine::step`] that moves it on. No I/O and no clock.
//!
//! ```text
//! Empty → Walking ⇄ Paused → Ready ⇄ Refreshing
//! ```
//!
//! A run starts when somebody waits or the timer is due, and there is never more than one. A waiter that cannot use
//! the run, as after a write, waits behind it. All those waiters then share the next run, so that a write does not
//! start a walk for each reader.
//!
//! A list that is not kept is read in the name of its first waiter, and pauses when all have left. A kept list is
//! read in the timer's name, at the highest priority that a waiter lends it, and goes on without waiters.

use super::active_run::ActiveRun;
use super::events::{Effects, SlotEffect, SlotEvent, Start};
use super::kept_view::KeptView;
use super::timer::{Due, RefreshTimer, TimerEvent};
use super::waiter::{Answer, ListRequest, Waiter, WaiterRole};
use super::waiters::Waiters;
use super::{sharing, streams};
use crate::cache::{self, Directives, FillOutcome, FlightResult};
use crate::clock::Moment;
use crate::config::Priority;
use crate::context::{Interest, RequestContext};
use crate::lists::version::Version;
use crate::lists::walk::resume::PausedWalk;
use crate::problem::Problem;
use std::sync::Arc;
use std::time::Duration;

/// How long to wait behind a run for it to show that it is a walk. One slow reply is not worth waiting for.
const FIRST_PAGE: Duration = Duration::from_secs(2);

#[derive(Default)]
enum SlotState {
    #[default]
    Empty,
    /// There is no version yet.
    Walking {
        run: ActiveRun,
    },
    /// A walk has stopped halfway. The next run goes on from its pages if they are still good.
    Paused {
        pages: PausedWalk,
        version: Option<Version>,
    },
    Ready {
        version: Version,
    },
    /// Meanwhile the version is served to the reads that it suits.
    Refreshing {
        version: Version,
        run: ActiveRun,
    },
}

#[derive(Default)]
pub struct Machine {
    state: SlotState,
    waiters: Waiters,
    /// Only for a kept list.
    timer: Option<RefreshTimer>,
}

impl Machine {
    pub fn step(&mut self, event: SlotEvent, now: Moment) -> Vec<SlotEffect> {
        let mut all_effects = Effects::default();
        let effects = &mut all_effects;
        match event {
            SlotEvent::Arrived(waiter) => self.add_waiter(waiter, now, effects),
            SlotEvent::Waited(request) => self.review_waiter(&request, now, effects),
            SlotEvent::Left(request) => drop(self.waiters.remove(&request)),
            SlotEvent::Timer(event) => self.set_timer(event, effects),
            SlotEvent::Wanted(priority) => self.set_remote_priority(priority),
            SlotEvent::Adopted(version) => self.publish(version, now, effects),
            SlotEvent::Opened(feed) => {
                if let Some(run) = self.state.run_mut() {
                    run.feed = Some(feed);
                    streams::subscribe(&mut self.waiters, run, effects);
                }
            }
            SlotEvent::Refused(problem) => self.refuse_all_but_streams(&problem, effects),
            SlotEvent::Released => {
                let message = "the walk has let go of pages, so the read looks again";
                self.withdraw(|waiter| !waiter.is_streaming(), message, effects);
            }
            SlotEvent::Ended { result, pages } => self.end_run(result, pages, now, effects),
        }
        match self.state.run() {
            Some(run) => self.steer(run, effects),
            None => self.start_run_if_needed(now, effects),
        }
        all_effects.into_vec()
    }

    fn add_waiter(&mut self, mut waiter: Waiter, now: Moment, effects: &mut Effects) {
        if let Some(answer) = self.kept_answer(&waiter, now, effects) {
            return waiter.answer(answer);
        }
        if self.timer.is_some() {
            effects.log(&waiter.request, "the read waits for a refresh");
        } else if let Some(run) = self.state.run() {
            let suits = run.suits(&waiter, now);
            // Waiting behind streams would have their walk read to its end, which they may never want.
            let is_for_streams = !self.waiters.is_empty() && self.has_only_streams();
            if run.has_released_pages() || (is_for_streams && !suits) {
                let message = "the run under way is only for streams, so the read gets a new slot";
                effects.log_with_leader(&waiter.request, message, run.context());
                effects.withdraw();
                return waiter.send_back();
            }
            // The waiter lends its priority even to a run that does not suit it, which has to end before the next.
            let interest = run.context().join(waiter.context().priority());
            let message = if suits && let Some(interest) = interest {
                waiter.role = WaiterRole::Follower(interest);
                "the read joins another's run"
            } else {
                "the run under way is outdated, too old or stopping, so the read waits for the next"
            };
            effects.log_with_leader(&waiter.request, message, run.context());
        }
        self.waiters.push(waiter);
        if let Some(run) = self.state.run() {
            streams::subscribe(&mut self.waiters, run, effects);
        }
    }

    /// Looks whether a waiter should go on waiting.
    fn review_waiter(&mut self, request: &Arc<ListRequest>, now: Moment, effects: &mut Effects) {
        let Some(waiter) = self.waiters.find(request) else {
            return;
        };
        // The leader stays to the end, so that its log line has all the calls that were made in its name.
        if waiter.is_leader() {
            return;
        }
        if let Some(answer) = self.early_answer(waiter, now, effects) {
            if let Some(waiter) = self.waiters.remove(request) {
                waiter.answer(answer);
            }
            return;
        }
        let Some(run) = self.state.run() else {
            return;
        };
        if let Some(progress) = run.context().progress() {
            return waiter.context().set_progress(progress);
        }
        let is_held_up = waiter.is_behind() && now >= waiter.arrived + FIRST_PAGE;
        if self.timer.is_none() && is_held_up && !run.suits(waiter, now) {
            let message = "the run ahead has no first page yet, so the read gets a new slot";
            self.withdraw(Waiter::is_behind, message, effects);
        }
    }

    /// The answer for a waiter that need not, or will not, wait for the run to end.
    fn early_answer(&self, waiter: &Waiter, now: Moment, effects: &mut Effects) -> Option<Answer> {
        if waiter.context().unwanted.is_cancelled() {
            effects.log(&waiter.request, "the caller has hung up");
            return Some(Answer::Shared(
                FlightResult::Failure(Problem::caller_gone()),
            ));
        }
        if let Some(answer) = self.kept_answer(waiter, now, effects) {
            return Some(answer);
        }
        let problem = cache::impatience(waiter.context(), waiter.arrived, self.running()?, now)?;
        let message = "the read's `Prefer: wait` ends before the run has its turn";
        effects.log(&waiter.request, message);
        Some(Answer::Shared(FlightResult::Failure(problem)))
    }

    /// For a kept list: the answer that `waiter` can be given without waiting any longer.
    fn kept_answer(&self, waiter: &Waiter, now: Moment, effects: &mut Effects) -> Option<Answer> {
        if let Some(kept) = self.kept() {
            return kept.answer_for(waiter, now, effects);
        }
        if waiter.request.kept_list().is_some() {
            effects.log(&waiter.request, "the kept list's timer is not set yet");
            return Some(Answer::Shared(FlightResult::Nothing));
        }
        None
    }

    fn refuse_all_but_streams(&mut self, problem: &Problem, effects: &mut Effects) {
        self.set_remote_priority(None);
        for waiter in self.waiters.take(|waiter| !waiter.request.is_stream) {
            let message = "the read is refused, and the walk goes on without it";
            effects.log_with_reason(&waiter.request, message, problem.code.name());
            waiter.refuse(problem.clone());
        }
    }

    /// Takes the slot out of the registry, and has the waiters that `is_meant` selects look for a new one.
    fn withdraw(
        &mut self,
        is_meant: impl Fn(&Waiter) -> bool,
        message: &'static str,
        effects: &mut Effects,
    ) {
        for waiter in self.waiters.take(is_meant) {
            effects.log(&waiter.request, message);
            waiter.send_back();
        }
        effects.withdraw();
    }

    fn set_timer(&mut self, event: TimerEvent, effects: &mut Effects) {
        match event {
            TimerEvent::Set(request, schedule) => {
                self.timer = Some(RefreshTimer::new(request, schedule, self.timer.take()));
            }
            TimerEvent::Unset(request) => match &mut self.timer {
                Some(timer) if timer.is_set_to(&request) => timer.request = None,
                // A later config has set the timer already.
                _ => return,
            },
            TimerEvent::Due => return,
        }
        // The walk pauses, and the next run goes on from its pages under the new config.
        if let Some(run) = self.state.run() {
            effects.log(&run.request, "the config has changed, so the run stops");
            run.stop();
        }
    }

    fn set_remote_priority(&mut self, priority: Option<Priority>) {
        if let Some(run) = self.state.run_mut() {
            run.remote_priority = priority;
        }
    }

    /// Starts a refresh if the timer is due. For a list that is not kept, starts a run if somebody waits.
    fn start_run_if_needed(&mut self, now: Moment, effects: &mut Effects) {
        let Some(timer) = &self.timer else {
            if let Some(leader) = self.waiters.choose_leader(effects) {
                self.start_run(leader, None, now, effects);
            }
            return;
        };
        let due = timer.due(self.version(), !self.waiters.is_empty());
        if now >= due.at
            && let Some((request, interest)) = timer.new_request(self.waiters.priority())
        {
            effects.log_with_reason(&request, "a kept list's refresh starts", due.reason);
            self.start_run(request, Some(interest), now, effects);
        }
    }

    /// The run is for all the waiters, so it has to meet the strictest of them.
    fn start_run(
        &mut self,
        request: Arc<ListRequest>,
        interest: Option<Interest>,
        now: Moment,
        effects: &mut Effects,
    ) {
        let generation = self.waiters.latest_generation();
        let run = ActiveRun::new(request.clone(), interest, generation, now);
        let (version, pages, _) = self.state.take();
        self.state = SlotState::running(version, run);
        effects.start(Start {
            request,
            pages,
            generation,
            not_before: self.waiters.not_before(),
        });
    }

    /// A kept list's run takes the priority of its waiters. Any other run is stopped when it has no waiter.
    fn steer(&self, run: &ActiveRun, effects: &mut Effects) {
        if self.timer.is_some() {
            let remote = run.remote_priority.unwrap_or(Priority::Low);
            run.context()
                .set_priority(self.waiters.priority().min(remote));
        } else if self.waiters.is_empty() {
            effects.log(&run.request, "every waiter has left, so the run stops");
            run.stop();
        }
    }

    fn end_run(
        &mut self,
        result: Result<FillOutcome, Problem>,
        pages: Option<PausedWalk>,
        now: Moment,
        effects: &mut Effects,
    ) {
        let (held, _, Some(run)) = self.state.take() else {
            return;
        };
        let made = match &result {
            Ok(FillOutcome::New(entry, _) | FillOutcome::Unstored(entry)) => Version::of(entry),
            _ => None,
        };
        let Some(timer) = &mut self.timer else {
            self.state = match pages {
                Some(pages) => {
                    effects.hold_paused(&pages);
                    // A version that is not kept is the cache's to hold, and to evict.
                    SlotState::at_rest(None, Some(pages))
                }
                None => SlotState::at_rest(made.or(held), None),
            };
            return sharing::share_result(&mut self.waiters, &run, result, effects);
        };
        let calls = run.context().cost().calls;
        timer.note_ending(&result, held.as_ref(), calls, run.began, now);
        self.state = SlotState::at_rest(held, pages);
        match made {
            Some(version) if self.is_worth_serving(&version, now) => {
                self.publish(version, now, effects);
            }
            Some(_) => {
                let message = "the new version may lack items, so the last whole one stays";
                effects.log(&run.request, message);
                self.answer_from_kept(now, effects);
            }
            None => self.answer_from_kept(now, effects),
        }
    }

    /// A list that may lack items is served only if the last whole version will not do. It then replaces that
    /// version, so that nobody is given an earlier list after a later one.
    fn is_worth_serving(&self, made: &Version, now: Moment) -> bool {
        if !made.is_shifted() || !self.waiters.is_empty() {
            return true;
        }
        let asked = Directives::default();
        let last_whole = self.kept().and_then(|kept| kept.offer(&asked, now));
        last_whole.is_none()
    }

    /// Makes `version` the one that is served, and answers the waiters that it suits.
    fn publish(&mut self, version: Version, now: Moment, effects: &mut Effects) {
        if let Some(timer) = &mut self.timer {
            timer.note_version(&version, now);
        }
        let (_, _, run) = self.state.take();
        self.state = match run {
            Some(run) => SlotState::Refreshing { version, run },
            None => SlotState::Ready { version },
        };
        self.answer_from_kept(now, effects);
    }

    fn answer_from_kept(&mut self, now: Moment, effects: &mut Effects) {
        let mut waiters = std::mem::take(&mut self.waiters);
        waiters.answer_each(|waiter| self.kept_answer(waiter, now, effects));
        self.waiters = waiters;
    }
}

/// What the run, the timer's task and the status page ask of a slot.
impl Machine {
    pub fn version(&self) -> Option<&Version> {
        self.state.version()
    }

    /// The context of the run under way.
    pub fn running(&self) -> Option<&RequestContext> {
        Some(self.state.run()?.context())
    }

    /// `None` for a list that is not kept.
    pub fn kept(&self) -> Option<KeptView<'_>> {
        Some(KeptView {
            timer: self.timer.as_ref()?,
            version: self.version(),
            running: self.running(),
        })
    }

    fn due(&self) -> Option<Due> {
        let timer = self.timer.as_ref()?;
        Some(timer.due(self.version(), !self.waiters.is_empty()))
    }

    /// Whether the timer is due, or for a list that is not kept, whether somebody waits.
    pub fn needs_run(&self, now: Moment) -> bool {
        match self.due() {
            Some(due) => now >= due.at,
            None => !self.waiters.is_empty(),
        }
    }

    /// When the timer's task has to wake. `None` if the timer is no longer set to `request`.
    pub fn due_for(&self, request: &Arc<ListRequest>) -> Option<Due> {
        if !self.timer.as_ref()?.is_set_to(request) {
            return None;
        }
        match self.state.run() {
            Some(_) => Some(Due::NEVER),
            None => self.due(),
        }
    }

    /// Whether a caller waits for the run, here or on another replica.
    pub fn is_awaited(&self) -> bool {
        !self.waiters.is_empty() || self.is_awaited_elsewhere()
    }

    fn is_awaited_elsewhere(&self) -> bool {
        let run = self.state.run();
        run.is_some_and(|run| run.remote_priority.is_some())
    }

    /// Whether a stream leads or follows the run.
    pub fn has_streams(&self) -> bool {
        let mut waiters = self.waiters.iter();
        waiters.any(|waiter| waiter.request.is_stream && !waiter.is_behind())
    }

    /// Whether a waiter that is no stream wants the list, here or on another replica.
    pub fn is_wanted_whole(&self) -> bool {
        self.is_awaited_elsewhere() || self.waiters.iter().any(|waiter| !waiter.request.is_stream)
    }

    /// Whether nobody wants the run but streams that are under way.
    pub fn has_only_streams(&self) -> bool {
        let has_other_use = self.timer.is_some() || self.is_awaited_elsewhere();
        !has_other_use && self.waiters.iter().all(Waiter::is_streaming)
    }

    /// For each stream under way, whether it has sent all that the walk has.
    pub fn streams_caught_up(&self) -> impl Iterator<Item = bool> {
        let streams = self.waiters.iter().filter_map(Waiter::subscription);
        streams.map(|stream| stream.has_caught_up())
    }

    /// How many waiters wait on a run that they do not lead.
    pub fn joined(&self) -> usize {
        let waiters = self.waiters.iter();
        waiters.filter(|waiter| !waiter.is_leader()).count()
    }
}

impl SlotState {
    fn running(version: Option<Version>, run: ActiveRun) -> SlotState {
        match version {
            Some(version) => SlotState::Refreshing { version, run },
            None => SlotState::Walking { run },
        }
    }

    fn at_rest(version: Option<Version>, pages: Option<PausedWalk>) -> SlotState {
        match (version, pages) {
            (version, Some(pages)) => SlotState::Paused { pages, version },
            (Some(version), None) => SlotState::Ready { version },
            (None, None) => SlotState::Empty,
        }
    }

    /// Leaves the state empty, and returns what it held.
    fn take(&mut self) -> (Option<Version>, Option<PausedWalk>, Option<ActiveRun>) {
        match std::mem::take(self) {
            SlotState::Empty => (None, None, None),
            SlotState::Walking { run } => (None, None, Some(run)),
            SlotState::Paused { pages, version } => (version, Some(pages), None),
            SlotState::Ready { version } => (Some(version), None, None),
            SlotState::Refreshing { version, run } => (Some(version), None, Some(run)),
        }
    }

    fn run(&self) -> Option<&ActiveRun> {
        match self {
            SlotState::Walking { run } | SlotState::Refreshing { run, .. } => Some(run),
            SlotState::Empty | SlotState::Paused { .. } | SlotState::Ready { .. } => None,
        }
    }

    fn run_mut(&mut self) -> Option<&mut ActiveRun> {
        match self {
            SlotState::Walking { run } | SlotState::Refreshing { run, .. } => Some(run),
            SlotState::Empty | SlotState::Paused { .. } | SlotState::Ready { .. } => None,
        }
    }

    fn version(&self) -> Option<&Version> {
        match self {
            SlotState::Ready { version } | SlotState::Refreshing { version, .. } => Some(version),
            SlotState::Paused { version, .. } => version.as_ref(),
            SlotState::Empty | SlotState::Walking { .. } => None,
        }
    }
}
