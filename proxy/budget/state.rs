//! All that is under a budget's one lock: its books and its queue.

use super::book::Book;
use super::ledger::TicketEvent;
use super::permit::Permit;
use super::queue::backoff::Backoffs;
use super::queue::round::Round;
use super::queue::scheduler::{Decisions, Scheduler};
use super::queue::{Ask, RouteKey};
use super::rate_headers::UnreadableHeaders;
use crate::clock::Moment;
use crate::context::RequestContext;
use crate::problem::Problem;
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::sync::oneshot;

/// What a [`super::LedgerStore`] works on.
pub struct BudgetState {
    pub account: Book,
    /// At most one for each route in the config, and in configs that requests still use.
    pub routes: BTreeMap<RouteKey, Book>,
    pub scheduler: Scheduler<QueueWaiter>,
    pub(super) backoffs: Backoffs,
    pub(super) unreadable: UnreadableHeaders,
}

/// A call in the queue, and the way to tell it the decision.
pub struct QueueWaiter {
    pub(super) context: Arc<RequestContext>,
    pub(super) answer: oneshot::Sender<Result<Permit, Problem>>,
}

/// Tells a waiting request when its turn should come.
pub fn note_expected_turn(waiter: &QueueWaiter, turn: Moment) {
    waiter.context.set_queued_until(Some(turn));
}

impl BudgetState {
    /// The book that is stored under `key`. `None` for a route whose book has been dropped.
    pub fn book(&mut self, key: &str) -> Option<&mut Book> {
        if *self.account.key == *key {
            Some(&mut self.account)
        } else {
            self.routes.get_mut(key)
        }
    }

    /// All books, starting with the account's.
    pub fn books(&mut self) -> impl Iterator<Item = &mut Book> {
        std::iter::once(&mut self.account).chain(self.routes.values_mut())
    }

    /// The books that a call on `route` counts in.
    pub(super) fn books_of(&mut self, route: Option<&RouteKey>) -> impl Iterator<Item = &mut Book> {
        let route = route.and_then(|key| self.routes.get_mut(key));
        route.into_iter().chain([&mut self.account])
    }

    /// Whether any call waits for the book stored under `key`.
    pub fn is_awaited(&self, key: &RouteKey) -> bool {
        if self.account.key == *key {
            self.scheduler.len() > 0
        } else {
            self.scheduler.len_on(key) > 0
        }
    }

    /// Drops a route's book that the store has closed, unless a reload has brought the route back meanwhile.
    pub fn remove_if_closing(&mut self, key: &str) {
        if self.routes.get(key).is_some_and(|book| book.closing) {
            self.routes.remove(key);
        }
    }

    /// Enters an event in each ledger of this process that has the ticket.
    pub(super) fn apply(&mut self, ticket: u64, event: &TicketEvent) {
        self.account
            .ledger
            .apply(&self.account.terms, ticket, event);
        for route in self.routes.values_mut() {
            if route.ledger.is_open(ticket) {
                route.ledger.apply(&route.terms, ticket, &event.for_route());
            }
        }
    }

    /// A round within the books' credit.
    pub(super) fn round(&mut self, now: Moment) -> Decisions<QueueWaiter> {
        let routes = self.routes.iter_mut();
        let mut round = Round {
            now,
            account: self.account.view(now),
            routes: routes
                .map(|(key, book)| (key.clone(), book.view(now)))
                .collect(),
        };
        let decisions = self.scheduler.round(&mut round, note_expected_turn);
        for (ask, ..) in &decisions.granted {
            self.books_of(ask.route.as_ref())
                .for_each(Book::spend_credit);
        }
        decisions
    }

    /// A ticket without queueing, within the books' credit.
    pub(super) fn pass(&mut self, ask: &Ask, now: Moment) -> Option<u64> {
        if self.account.credit == 0 {
            return None;
        }
        let mut round = Round {
            now,
            account: self.account.view(now),
            routes: Vec::new(),
        };
        if let Some(key) = &ask.route {
            round
                .routes
                .push((key.clone(), self.routes.get_mut(key)?.view(now)));
        }
        let ticket = self.scheduler.pass(&mut round, ask)?;
        self.books_of(ask.route.as_ref())
            .for_each(Book::spend_credit);
        Some(ticket)
    }
}
