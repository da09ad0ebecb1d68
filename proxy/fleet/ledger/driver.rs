//! The task that holds one budget's rounds.

use super::RedisLedger;
use super::compat::FormerLedgers;
use super::draft::Draft;
use super::membership::{HEARTBEAT, Membership, POLL};
use super::shared::SharedLedger;
use crate::budget::ledger::TicketEvent;
use crate::budget::queue::round::Round;
use crate::budget::queue::scheduler::Decisions;
use crate::budget::{Budget, BudgetState, QueueWaiter, note_expected_turn};
use crate::clock::{self, Moment, SECOND};
use crate::store::{self, Store, StoreError};
use crate::telemetry::{FleetStatus, Replica};
use futures_util::future::{join_all, try_join_all};
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct RedisDriver {
    store: Arc<RedisLedger>,
    budget: Arc<Budget>,
    me: u64,
    account: Membership,
    /// One for each of the budget's routes.
    routes: BTreeMap<Arc<str>, Membership>,
}

impl RedisDriver {
    pub fn new(store: Arc<RedisLedger>, budget: Arc<Budget>) -> RedisDriver {
        RedisDriver {
            me: store.redis.replica,
            store,
            budget,
            account: Membership::default(),
            routes: BTreeMap::new(),
        }
    }

    pub async fn run(mut self) {
        loop {
            let closing = self.budget.lock().account.closing;
            let began = clock::now();
            let wake = match self.hold_round(closing).await {
                Ok(wake) => wake,
                Err(error) => self.without_redis(error),
            };
            self.store.round_began.send_replace(began);
            if closing {
                self.budget.lock().scheduler.drain(None);
                return;
            }
            self.budget
                .wait_until(wake.min(clock::now() + HEARTBEAT))
                .await;
        }
    }

    /// Holds one round, and tries it again whenever another replica wins a swap. Returns when the next round
    /// is due. `leaving` makes it this replica's last round.
    async fn hold_round(&mut self, leaving: bool) -> Result<Moment, StoreError> {
        let budget = self.budget.clone();
        for conflicts in 0..store::MAX_CONFLICTS {
            let (mut account, mut routes) = self.read_all(leaving).await?;
            let mut decisions = self.decide(&mut account, &mut routes, &mut budget.lock());
            let closed_until = routes
                .iter()
                .chain([&account])
                .filter_map(Draft::closed_until)
                .min();
            let outcome = self.swap_all(account, routes, &decisions).await;
            if matches!(outcome, Ok(true)) {
                let mut wake = decisions
                    .wake
                    .min(closed_until.unwrap_or(Moment::NEVER) + POLL);
                if decisions.busy {
                    wake = wake.min(clock::now() + POLL);
                }
                budget.announce(decisions);
                return Ok(wake);
            }
            self.undo_grants(&mut decisions);
            budget.announce(decisions);
            outcome?;
            store::back_off(conflicts).await;
        }
        Err(store::contended())
    }

    /// Puts the calls of a round that could not be stored back into the queue, in their order.
    fn undo_grants(&mut self, decisions: &mut Decisions<QueueWaiter>) {
        for (ask, waiter, ticket) in decisions.granted.drain(..).rev() {
            // The ticket may be in Redis all the same: the route's swap may have succeeded, and so may a
            // swap whose answer was lost. Ending the ticket unwritten refunds it.
            if let Some(route) = ask.route.as_ref().and_then(|key| self.routes.get_mut(key)) {
                route.events.push((ticket, TicketEvent::Ended));
            }
            self.account.events.push((ticket, TicketEvent::Ended));
            self.budget.lock().scheduler.queue.put_back(ask, waiter);
        }
    }

    /// Follows the budget's list of routes, and hands each new event to the ledgers that have its ticket.
    fn collect_events(&mut self, state: &BudgetState) {
        self.routes.retain(|key, _| state.routes.contains_key(key));
        let mut events = std::mem::take(&mut *self.store.outbox.lock());
        for (key, book) in &state.routes {
            let route = self.routes.entry(key.clone()).or_default();
            for (ticket, event) in &events {
                let is_open_alone = route
                    .outage
                    .as_ref()
                    .is_some_and(|outage| outage.ledger.is_open(*ticket));
                if book.ledger.is_open(*ticket) || is_open_alone {
                    route.events.push((*ticket, event.for_route()));
                }
            }
        }
        self.account.events.append(&mut events);
    }

    /// Reads the account's ledger, and those of the routes that have anything to do.
    async fn read_all(&mut self, leaving: bool) -> Result<(Draft, Vec<Draft>), StoreError> {
        let budget = self.budget.clone();
        let (account, mut routes) = {
            let state = &*budget.lock();
            self.collect_events(state);
            let is_due = |(key, route): &(&Arc<str>, &Membership)| {
                let has_work = state.is_awaited(key) || route.needs_round(&state.routes[*key]);
                has_work || leaving
            };
            let due = self.routes.iter().filter(is_due);
            let reads = due.map(|(key, route)| self.read(key.clone(), route.is_new(), leaving));
            let account = self.read(state.account.key.clone(), self.account.is_new(), leaving);
            (account, Vec::from_iter(reads))
        };
        routes.push(account);
        let mut drafts: Vec<Draft> = try_join_all(routes).await?.into_iter().flatten().collect();
        // The account's book is never dropped, so its draft is the last.
        let account = drafts.pop().ok_or_else(store::contended)?;
        Ok((account, drafts))
    }

    /// `None` if the budget has dropped that book meanwhile.
    async fn read(
        &self,
        key: Arc<str>,
        is_first: bool,
        leaving: bool,
    ) -> Result<Option<Draft>, StoreError> {
        let redis = &self.store.redis;
        let former = if is_first {
            FormerLedgers::read(&**redis, &self.budget, &key).await?
        } else {
            FormerLedgers::default()
        };
        let record = redis.read(&key).await?;
        let shared = SharedLedger::of(&key, &record)?;
        let state = &mut *self.budget.lock();
        let is_route = state.account.key != key;
        let Some(book) = state.book(&key) else {
            return Ok(None);
        };
        let is_leaving = leaving || (is_route && book.closing);
        Ok(Some(Draft {
            former,
            ..Draft::new(book, is_leaving, record, shared)
        }))
    }

    /// Runs the scheduler on the drafts, and writes this replica's entry into each.
    fn decide(
        &mut self,
        account: &mut Draft,
        routes: &mut Vec<Draft>,
        state: &mut BudgetState,
    ) -> Decisions<QueueWaiter> {
        self.collect_events(state);
        self.account.prepare(account, &mut state.account, self.me);
        routes.retain(|draft| state.routes.contains_key(&draft.key));
        for draft in routes.iter_mut() {
            if let Some(book) = state.routes.get_mut(&draft.key) {
                self.routes[&draft.key].prepare(draft, book, self.me);
            }
        }
        let mut round = Round {
            now: account.record.clock.to_local(account.record.now),
            account: account.view(),
            routes: routes
                .iter_mut()
                .map(|draft| (draft.key.clone(), draft.view()))
                .collect(),
        };
        let scheduler = &mut state.scheduler;
        let decisions = scheduler.round(&mut round, note_expected_turn);
        let claim = scheduler.claim(&round);
        let keys = round.routes.iter().map(|(key, _)| key);
        let route_claims: Vec<_> = keys.map(|key| scheduler.claim_on(key, &round)).collect();

        account.is_changed |= !decisions.granted.is_empty();
        self.account.write_own_entry(account, claim, self.me);
        for (draft, claim) in routes.iter_mut().zip(route_claims) {
            draft.is_changed |= grants_on(&decisions, draft);
            self.routes[&draft.key].write_own_entry(draft, claim, self.me);
        }
        decisions
    }

    /// Swaps the routes' ledgers in, and then the account's. Returns whether the round's grants hold.
    async fn swap_all(
        &mut self,
        account: Draft,
        routes: Vec<Draft>,
        decisions: &Decisions<QueueWaiter>,
    ) -> Result<bool, StoreError> {
        let outcomes = join_all(routes.iter().map(|draft| self.swap(draft))).await;
        let mut has_conflict = false;
        let mut failure = None;
        for (draft, outcome) in routes.into_iter().zip(outcomes) {
            match outcome {
                Ok(true) => self.commit_route(draft),
                // A heartbeat that lost to another replica's can wait for the next round.
                Ok(false) if !grants_on(decisions, &draft) && self.is_only_heartbeat(&draft) => {}
                Ok(false) => has_conflict = true,
                Err(error) => failure = Some(error),
            }
        }
        if let Some(error) = failure {
            return Err(error);
        }
        if has_conflict {
            return Ok(false);
        }
        if !self.swap(&account).await? {
            return Ok(false);
        }
        self.show_replicas(&account.shared);
        self.account
            .commit(account, &mut self.budget.lock().account, self.me);
        Ok(true)
    }

    fn is_only_heartbeat(&self, draft: &Draft) -> bool {
        let mine = draft.shared.members.get(&self.me);
        let is_idle = mine.is_some_and(|mine| mine.claim.is_none() && mine.reserved.all == 0);
        is_idle && self.routes[&draft.key].events.is_empty()
    }

    async fn swap(&self, draft: &Draft) -> Result<bool, StoreError> {
        if !draft.is_changed {
            return Ok(true);
        }
        let ttl = draft.shared.ledger.longest_period() + SECOND * 86_400;
        let value = store::encode(&draft.shared);
        self.store
            .redis
            .swap(&draft.key, &draft.record, &value, ttl)
            .await
    }

    fn commit_route(&mut self, draft: Draft) {
        let state = &mut *self.budget.lock();
        let (key, has_left) = (draft.key.clone(), draft.is_leaving);
        if let (Some(route), Some(book)) = (self.routes.get_mut(&key), state.routes.get_mut(&key)) {
            route.commit(draft, book, self.me);
        }
        if has_left {
            state.remove_if_closing(&key);
        }
    }

    fn show_replicas(&self, shared: &SharedLedger) {
        let replicas = shared.members.iter().map(|(id, member)| Replica {
            name: member.name.clone(),
            this: *id == self.me,
            open: shared.ledger.open_calls_of(*id),
            waiting: member.claim.map_or(0, |claim| claim.count),
        });
        *self.store.status.lock() = FleetStatus {
            store_error: None,
            replicas: replicas.collect(),
        };
    }

    /// Holds a round within `store.outage_share`, or refuses all waiting calls if that is not set. Returns
    /// when the next round is due.
    fn without_redis(&mut self, error: StoreError) -> Moment {
        let earlier = self
            .store
            .status
            .lock()
            .store_error
            .replace(error.0.clone());
        if earlier.is_none() {
            let key = self.budget.lock().account.key.clone();
            tracing::warn!(budget = &*key, %error, "cannot reach the shared budget");
        }
        let Some(share) = self.store.redis.settings.outage_share else {
            self.budget.refuse_all(None, &error.into());
            return clock::now() + HEARTBEAT / 2;
        };
        let budget = self.budget.clone();
        let decisions = self.decide_alone(share.0, &mut budget.lock());
        let wake = decisions.wake;
        budget.announce(decisions);
        wake
    }

    fn decide_alone(&mut self, share: f64, state: &mut BudgetState) -> Decisions<QueueWaiter> {
        self.collect_events(state);
        let now = clock::now();
        // Both maps have the same keys, and so the same order.
        let routes = self.routes.values_mut().zip(state.routes.values_mut());
        let mut round = Round {
            now,
            account: self.account.go_on_alone(&mut state.account, share, now),
            routes: routes
                .map(|(route, book)| (book.key.clone(), route.go_on_alone(book, share, now)))
                .collect(),
        };
        let decisions = state.scheduler.round(&mut round, note_expected_turn);
        let ledger_now = round.account.now;
        for (ask, ..) in &decisions.granted {
            let route = ask.route.as_ref().and_then(|key| self.routes.get_mut(key));
            for membership in route.into_iter().chain([&mut self.account]) {
                if let Some(outage) = &mut membership.outage {
                    outage.note_call(ledger_now);
                }
            }
        }
        decisions
    }
}

/// Whether the round has granted any call on `route`.
fn grants_on(decisions: &Decisions<QueueWaiter>, route: &Draft) -> bool {
    let mut granted = decisions.granted.iter();
    granted.any(|(ask, ..)| ask.route.as_ref() == Some(&route.key))
}
