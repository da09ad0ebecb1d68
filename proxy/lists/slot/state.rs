//! A list's whole life: its [`SlotState`], and the [`Machine::step`] that moves it on. No I/O and no clock.
//!
//! ```text
//! Empty → Walking ⇄ Paused → Ready ⇄ Refreshing
//! ```
//!
//! A run starts when somebody waits or the timer is due, and there is never more than one. A waiter who
//! cannot use it, as after a write, waits behind it. All who do then share the next.
//!
//! A list that is not kept is read in the name of its first waiter, and pauses when all have left. A kept
//! list is read in the timer's name, at the highest priority that a waiter lends it, and goes on without them.

use super::timer::{RefreshTimer, TimerEvent};
use super::waiter::{Answer, ListRequest, Offer, Storing, Waiter, WaiterRole};
use crate::cache::{self, Directives, FillOutcome, Outcome, Read, Share, Verdict};
use crate::clock::Moment;
use crate::config::Priority;
use crate::context::{Interest, KEEPER, RequestContext};
use crate::lists::version::Version;
use crate::lists::walk::feed::Feed;
use crate::lists::walk::resume::Pages;
use crate::problem::Problem;
use std::sync::Arc;
use std::time::Duration;

/// How long to wait behind a run for it to show that it is a walk. One slow reply is not worth waiting for.
const FIRST_PAGE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub enum SlotState {
    #[default]
    Empty,
    /// There is no version yet.
    Walking {
        run: ActiveRun,
    },
    /// A walk has stopped halfway. The next run goes on from its pages if they are still good.
    Paused {
        pages: Pages,
        version: Option<Version>,
    },
    Ready {
        version: Version,
    },
    /// Those whom the version does for are served from it meanwhile.
    Refreshing {
        version: Version,
        run: ActiveRun,
    },
}

/// The run under way, as the slot sees it.
pub struct ActiveRun {
    pub request: Arc<ListRequest>,
    pub began: Moment,
    /// It reads at this generation or a later one.
    generation: u64,
    /// The walk's items, once it is known to be a list and has been admitted.
    feed: Option<Arc<Feed>>,
    /// The priority of waiters on other replicas.
    lent: Option<Priority>,
    /// Keeps a kept list's run wanted.
    _interest: Option<Interest>,
}

pub enum SlotEvent {
    Arrived(Waiter),
    /// Time has passed for a waiter, or it has hung up.
    Waited(Arc<ListRequest>),
    Left(Arc<ListRequest>),
    Timer(TimerEvent),
    /// Waiters on other replicas have this priority, or none is left.
    Wanted(Option<Priority>),
    /// The run has found a kept list's later version in the store.
    Adopted(Version),
    /// The walk can be streamed.
    Opened(Arc<Feed>),
    /// The walk is too much for those who want the whole list. It goes on for the timer or for streams.
    Refused(Problem),
    /// The walk has let go of pages that its streams have sent, so nobody else can use it.
    Released,
    Ended {
        result: Result<FillOutcome, Problem>,
        pages: Option<Pages>,
    },
}

pub enum SlotEffect {
    Start(Start),
    /// Keep the slot for the sake of its paused pages, which take so many bytes.
    Hold(usize),
    /// Take the slot out of the registry. Those who are on it finish by themselves.
    Withdraw,
}

pub struct Start {
    pub request: Arc<ListRequest>,
    pub pages: Option<Pages>,
    pub generation: u64,
    /// No page may be from before this.
    pub not_before: Moment,
}

#[derive(Default)]
pub struct Machine {
    state: SlotState,
    /// In the order in which they came. There is at most one for each open request or poll.
    waiters: Vec<Waiter>,
    /// Only for a kept list.
    pub timer: Option<RefreshTimer>,
}

impl Machine {
    pub fn step(&mut self, event: SlotEvent, now: Moment) -> Vec<SlotEffect> {
        let mut effects = Vec::new();
        match event {
            SlotEvent::Arrived(waiter) => effects.extend(self.seat(waiter, now)),
            SlotEvent::Waited(request) => effects.extend(self.review(&request, now)),
            SlotEvent::Left(request) => self
                .waiters
                .retain(|waiter| !Arc::ptr_eq(&waiter.request, &request)),
            SlotEvent::Timer(event) => self.set_timer(event),
            SlotEvent::Wanted(priority) => self.change_run(|run| run.lent = priority),
            SlotEvent::Adopted(version) => self.publish(version, now),
            SlotEvent::Opened(feed) => {
                self.change_run(|run| run.feed = Some(feed));
                self.subscribe_streams();
            }
            SlotEvent::Refused(problem) => {
                self.change_run(|run| run.lent = None);
                (self.take(|waiter| !waiter.request.is_stream))
                    .for_each(|waiter| waiter.refuse(problem.clone()));
            }
            SlotEvent::Released => {
                self.send_away(|waiter| waiter.subscription().is_none());
                effects.push(SlotEffect::Withdraw);
            }
            SlotEvent::Ended { result, pages } => self.end(result, pages, now, &mut effects),
        }
        if self.run().is_some() {
            self.steer_run();
        } else if let Some(start) = self.start(now) {
            effects.retain(|effect| !matches!(effect, SlotEffect::Hold(_)));
            effects.push(SlotEffect::Start(start));
        }
        effects
    }

    /// Starts a run if one is needed, for all who wait.
    fn start(&mut self, now: Moment) -> Option<Start> {
        if !self.needs_run(now) {
            return None;
        }
        let (request, interest) = match &self.timer {
            Some(timer) => {
                let template = timer.request.as_ref()?;
                let (context, interest) =
                    RequestContext::begin(KEEPER.into(), self.priority(), None, None);
                let request = ListRequest {
                    lists: template.lists.clone(),
                    read: Arc::new(Read {
                        context,
                        ..Read::clone(&template.read)
                    }),
                    is_stream: false,
                    storing: template.storing.clone(),
                };
                (Arc::new(request), Some(interest))
            }
            None => {
                let (leader, others) = self.waiters.split_first_mut()?;
                leader.seat = WaiterRole::Leader;
                for waiter in others {
                    let interest = leader.context().join(waiter.context().priority());
                    waiter.seat = interest.map_or(WaiterRole::Behind, WaiterRole::Follower);
                }
                (leader.request.clone(), None)
            }
        };
        let generations = self.waiters.iter().map(|waiter| waiter.generation);
        let run = ActiveRun {
            request: request.clone(),
            began: now,
            generation: generations.max().unwrap_or(0),
            feed: None,
            lent: None,
            _interest: interest,
        };
        let (generation, (version, pages, _)) = (run.generation, self.take_state());
        self.set_state(version, None, Some(run));
        let not_before = self.waiters.iter().map(Waiter::not_before).max();
        Some(Start {
            request,
            pages,
            generation,
            not_before: not_before.unwrap_or_default(),
        })
    }

    /// Whether somebody waits, or the timer is due.
    pub fn needs_run(&self, now: Moment) -> bool {
        match &self.timer {
            Some(timer) => now >= timer.due(self.version(), !self.waiters.is_empty()),
            None => !self.waiters.is_empty(),
        }
    }

    /// When the timer is due next. `None` if it is no longer set to `order`.
    pub fn due_for(&self, request: &Arc<ListRequest>) -> Option<Moment> {
        let timer = self.timer.as_ref()?;
        timer
            .request
            .as_ref()
            .filter(|own| Arc::ptr_eq(own, request))?;
        Some(match self.run() {
            Some(_) => Moment::NEVER,
            None => timer.due(self.version(), !self.waiters.is_empty()),
        })
    }

    /// A kept list's run takes the priority of its waiters. Any other is stopped when it has none.
    fn steer_run(&self) {
        let Some(run) = self.run() else { return };
        let context = &run.request.read.context;
        if self.timer.is_some() {
            context.set_priority(self.priority().min(run.lent.unwrap_or(Priority::Low)));
        } else if self.waiters.is_empty() {
            context.unwanted.cancel();
        }
    }

    fn priority(&self) -> Priority {
        let priorities = self
            .waiters
            .iter()
            .map(|waiter| waiter.context().priority());
        priorities.min().unwrap_or(Priority::Low)
    }

    fn seat(&mut self, mut waiter: Waiter, now: Moment) -> Option<SlotEffect> {
        if let Some(answer) = self.kept_answer(&waiter, now) {
            waiter.answer(answer);
            return None;
        }
        if let (None, Some(run)) = (&self.timer, self.run()) {
            let is_of_use = run.does_for(&waiter, now);
            // Waiting behind streams would have their walk read to its end, which they may never want.
            let is_for_streams = !self.waiters.is_empty() && self.has_only_streams();
            if run.feed.as_ref().is_some_and(|feed| feed.has_released())
                || (is_for_streams && !is_of_use)
            {
                waiter.answer(Answer::Shared(Share::Again));
                return Some(SlotEffect::Withdraw);
            }
            // Even a run that is of no use has to end before the next can begin.
            let interest = run.request.read.context.join(waiter.context().priority());
            if is_of_use && let Some(interest) = interest {
                waiter.seat = WaiterRole::Follower(interest);
            }
        }
        self.waiters.push(waiter);
        self.subscribe_streams();
        None
    }

    /// Looks whether a waiter should go on waiting.
    fn review(&mut self, request: &Arc<ListRequest>, now: Moment) -> Option<SlotEffect> {
        let at = self
            .waiters
            .iter()
            .position(|waiter| Arc::ptr_eq(&waiter.request, request))?;
        let waiter = &self.waiters[at];
        // The leader stays to the end, so that its log line has all the calls that were made in its name.
        if matches!(waiter.seat, WaiterRole::Leader) {
            return None;
        }
        if waiter.context().unwanted.is_cancelled() {
            self.waiters.remove(at).refuse(Problem::caller_gone());
            return None;
        }
        if let Some(answer) = self.kept_answer(waiter, now) {
            self.waiters.remove(at).answer(answer);
            return None;
        }
        let run = self.run()?;
        let running = &run.request.read.context;
        if let Some(problem) = cache::impatience(waiter.context(), waiter.arrived, running, now) {
            self.waiters.remove(at).refuse(problem);
        } else if let Some(progress) = running.progress() {
            waiter.context().set_progress(progress);
        } else if self.timer.is_none()
            && matches!(waiter.seat, WaiterRole::Behind)
            && now >= waiter.arrived + FIRST_PAGE
            && !run.does_for(waiter, now)
        {
            self.send_away(|waiter| matches!(waiter.seat, WaiterRole::Behind));
            return Some(SlotEffect::Withdraw);
        }
        None
    }

    /// For a kept list: the answer that `waiter` can be given without waiting any longer.
    fn kept_answer(&self, waiter: &Waiter, now: Moment) -> Option<Answer> {
        let Some(timer) = &self.timer else {
            let is_too_early = matches!(waiter.request.storing, Storing::Kept(_));
            return is_too_early.then_some(Answer::Shared(Share::Nothing));
        };
        if let Some(version) = self.version() {
            let offer = self.offer(&waiter.request.read.asked, now);
            if let Some(mut offer) = offer
                && waiter.accepts(version.entry.facts.generation)
            {
                if offer.outcome == Outcome::Hit {
                    offer.outcome = Outcome::Collapsed;
                }
                return Some(Answer::Kept(offer));
            }
            // What began after this read has seen every write that this read must see.
            if version.as_of() >= waiter.arrived {
                let (version, rules) = (version.clone(), timer.rules());
                return Some(Answer::Kept(Offer {
                    version,
                    rules,
                    outcome: Outcome::Collapsed,
                }));
            }
        }
        let share = timer.refusal(waiter, self.version(), self.running(), now)?;
        Some(Answer::Shared(share))
    }

    fn subscribe_streams(&mut self) {
        let Some((feed, generation)) = self
            .run()
            .and_then(|run| Some((run.feed.clone()?, run.generation)))
        else {
            return;
        };
        // Its walk began again, or was not taken up, so what it has sent is of another version.
        self.send_away(|waiter| waiter.subscription().is_some_and(|own| !own.is_to(&feed)));
        // Streams of a list that is too large to hold would all go at the pace of the slowest, so each has its own walk.
        if self
            .running()
            .and_then(RequestContext::progress)
            .is_some_and(|progress| progress.is_unshared)
        {
            let first = self
                .waiters
                .iter()
                .find(|waiter| waiter.request.is_stream)
                .map(|waiter| waiter.request.clone());
            let is_other = |waiter: &Waiter| {
                let is_first = first
                    .as_ref()
                    .is_some_and(|first| Arc::ptr_eq(first, &waiter.request));
                waiter.request.is_stream && waiter.subscription().is_none() && !is_first
            };
            (self.take(is_other)).for_each(|waiter| waiter.answer(Answer::Shared(Share::Nothing)));
        }
        for waiter in &mut self.waiters {
            let is_waiting = waiter.request.is_stream && waiter.subscription().is_none();
            let is_seated = !matches!(waiter.seat, WaiterRole::Behind)
                && (feed.generation >= generation || waiter.accepts(feed.generation));
            if is_waiting && is_seated && feed.suits(&waiter.request.read.call.headers) {
                waiter.subscribe(feed.subscribe());
            }
        }
    }

    fn set_timer(&mut self, event: TimerEvent) {
        let has_new_config = RefreshTimer::apply(&mut self.timer, event);
        // The run pauses, and the next goes on from there under the new config.
        if has_new_config && let Some(run) = self.run() {
            run.request.read.context.unwanted.cancel();
        }
    }

    /// Makes `version` the one that is served, and answers those whom it does for.
    fn publish(&mut self, version: Version, now: Moment) {
        if let Some(timer) = &mut self.timer {
            timer.note_version(&version, now);
        }
        let (_, _, run) = self.take_state();
        self.set_state(Some(version), None, run);
        self.answer_from_kept(now);
    }

    fn answer_from_kept(&mut self, now: Moment) {
        for waiter in std::mem::take(&mut self.waiters) {
            match self.kept_answer(&waiter, now) {
                Some(answer) => waiter.answer(answer),
                None => self.waiters.push(waiter),
            }
        }
    }

    fn end(
        &mut self,
        result: Result<FillOutcome, Problem>,
        pages: Option<Pages>,
        now: Moment,
        effects: &mut Vec<SlotEffect>,
    ) {
        let (held, _, Some(run)) = self.take_state() else {
            return;
        };
        let made = match &result {
            Ok(FillOutcome::New(entry, _) | FillOutcome::Unstored(entry)) => Version::of(entry),
            _ => None,
        };
        let Some(timer) = &mut self.timer else {
            effects.extend(pages.as_ref().map(|pages| SlotEffect::Hold(pages.weight())));
            // A version that is not kept is the cache's to hold, and to evict.
            let version = if pages.is_some() { None } else { made.or(held) };
            self.set_state(version, pages, None);
            return self.share(result, &run);
        };
        timer.note_ending(
            &result,
            held.as_ref(),
            &run.request.read.context,
            run.began,
            now,
        );
        self.set_state(held, pages, None);
        // A list that may lack items is served only to those for whom the last whole one will not do.
        // It then replaces that one, so that nobody is given an earlier list after a later one.
        let is_better = |made: &Version| {
            !made.is_shifted()
                || !self.waiters.is_empty()
                || self.offer(&Directives::default(), now).is_none()
        };
        match made.filter(is_better) {
            Some(version) => self.publish(version, now),
            None => self.answer_from_kept(now),
        }
    }

    /// Answers the leader and its followers. Those to whom the result says nothing stay for the next run.
    fn share(&mut self, result: Result<FillOutcome, Problem>, run: &ActiveRun) {
        let leader = &run.request.read;
        let share = Share::of(&result, leader);
        let has_failed = result.is_err();
        let was_found = matches!(result, Ok(FillOutcome::Found(_)));
        let mut own = Some(Answer::Own(result));
        for mut waiter in std::mem::take(&mut self.waiters) {
            let read = &waiter.request.read;
            let has_all = waiter.subscription().is_some_and(|stream| stream.has_all());
            let answer = match (
                std::mem::replace(&mut waiter.seat, WaiterRole::Behind),
                share.with(read, leader),
            ) {
                (WaiterRole::Leader, _) => own.take(),
                (_, share) if has_all => Some(Answer::Shared(share)),
                (WaiterRole::Behind, _) => None,
                (WaiterRole::Follower(_), Share::Again) if has_failed => None,
                // Stored pages or versions were taken because they do for the leader, whose writes may be others.
                (WaiterRole::Follower(_), Share::Entry(entry))
                    if entry.facts.generation < run.generation
                        && !waiter.accepts(entry.facts.generation) =>
                {
                    None
                }
                (WaiterRole::Follower(_), Share::Entry(entry))
                    if was_found && read.judge(&entry) != Verdict::Fresh =>
                {
                    None
                }
                (WaiterRole::Follower(_), share) => Some(Answer::Shared(share)),
            };
            match answer {
                Some(answer) => waiter.answer(answer),
                None => self.waiters.push(waiter),
            }
        }
    }

    fn take(&mut self, is_meant: impl Fn(&Waiter) -> bool) -> impl Iterator<Item = Waiter> {
        self.waiters.extract_if(.., move |waiter| is_meant(waiter))
    }

    /// Has these waiters look for the list anew.
    fn send_away(&mut self, is_meant: impl Fn(&Waiter) -> bool) {
        (self.take(is_meant)).for_each(|waiter| waiter.answer(Answer::Shared(Share::Again)));
    }

    fn take_state(&mut self) -> (Option<Version>, Option<Pages>, Option<ActiveRun>) {
        match std::mem::take(&mut self.state) {
            SlotState::Empty => (None, None, None),
            SlotState::Walking { run } => (None, None, Some(run)),
            SlotState::Paused { pages, version } => (version, Some(pages), None),
            SlotState::Ready { version } => (Some(version), None, None),
            SlotState::Refreshing { version, run } => (Some(version), None, Some(run)),
        }
    }

    fn set_state(
        &mut self,
        version: Option<Version>,
        pages: Option<Pages>,
        run: Option<ActiveRun>,
    ) {
        self.state = match (version, pages, run) {
            (None, _, Some(run)) => SlotState::Walking { run },
            (Some(version), _, Some(run)) => SlotState::Refreshing { version, run },
            (version, Some(pages), None) => SlotState::Paused { pages, version },
            (Some(version), None, None) => SlotState::Ready { version },
            (None, None, None) => SlotState::Empty,
        };
    }

    fn change_run(&mut self, change: impl FnOnce(&mut ActiveRun)) {
        if let SlotState::Walking { run } | SlotState::Refreshing { run, .. } = &mut self.state {
            change(run);
        }
    }

    pub fn run(&self) -> Option<&ActiveRun> {
        match &self.state {
            SlotState::Walking { run } | SlotState::Refreshing { run, .. } => Some(run),
            SlotState::Empty | SlotState::Paused { .. } | SlotState::Ready { .. } => None,
        }
    }

    /// The context of the run under way.
    pub fn running(&self) -> Option<&RequestContext> {
        Some(&self.run()?.request.read.context)
    }

    pub fn version(&self) -> Option<&Version> {
        match &self.state {
            SlotState::Ready { version } | SlotState::Refreshing { version, .. } => Some(version),
            SlotState::Paused { version, .. } => version.as_ref(),
            SlotState::Empty | SlotState::Walking { .. } => None,
        }
    }

    /// A kept list's version, if it is fresh enough for `asked`. Whether a write has outdated it is not looked at.
    pub fn offer(&self, asked: &Directives, now: Moment) -> Option<Offer> {
        self.timer
            .as_ref()?
            .offer(self.version()?, self.running(), asked, now)
    }

    /// Whether a caller waits for the run, here or on another replica.
    pub fn is_awaited(&self) -> bool {
        !self.waiters.is_empty() || self.run().is_some_and(|run| run.lent.is_some())
    }

    pub fn has_streams(&self) -> bool {
        let is_seated = |waiter: &Waiter| !matches!(waiter.seat, WaiterRole::Behind);
        self.waiters
            .iter()
            .any(|waiter| waiter.request.is_stream && is_seated(waiter))
    }

    /// Whether nobody but streams under way is waiting.
    pub fn has_only_streams(&self) -> bool {
        let is_wanted_elsewhere = self.run().is_some_and(|run| run.lent.is_some());
        self.timer.is_none()
            && !is_wanted_elsewhere
            && self
                .waiters
                .iter()
                .all(|waiter| waiter.subscription().is_some())
    }

    /// For each stream under way, whether it has sent all that the walk has.
    pub fn streams_caught_up(&self) -> impl Iterator<Item = bool> {
        let streams = self.waiters.iter().filter_map(Waiter::subscription);
        streams.map(|stream| stream.has_caught_up())
    }

    pub fn joined(&self) -> usize {
        let is_joined = |waiter: &&Waiter| !matches!(waiter.seat, WaiterRole::Leader);
        self.waiters.iter().filter(is_joined).count()
    }
}

impl ActiveRun {
    /// Whether it will have the writes that `waiter` has to see, and no page that is too old for it.
    fn does_for(&self, waiter: &Waiter, now: Moment) -> bool {
        let context = &self.request.read.context;
        let oldest = context.progress().map_or(now, |progress| progress.began);
        let is_recent =
            context.cost().calls == 0 || oldest.min(waiter.arrived) > waiter.not_before();
        is_recent && waiter.accepts(self.generation)
    }
}
