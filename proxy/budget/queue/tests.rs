//! One queue for an account and a route, and undoing a grant.

use super::order::Queue;
use super::round::{LedgerView, Round};
use super::scheduler::Scheduler;
use super::{Ask, QueueRank, RouteKey};
use crate::budget::ledger::{Ledger, TicketEvent};
use crate::budget::signals::Signals;
use crate::budget::tests::terms;
use crate::clock::{Moment, SECOND};
use crate::config;
use crate::config::Priority::{self, High, Low, Normal};

const START: Moment = Moment(1_800_000_000_000_000);

/// Calls are answered at once. One whose name is a capital letter is on the route.
struct TwoLedgers {
    account: (Ledger, config::Budget),
    route: (Ledger, config::Budget),
    key: RouteKey,
    scheduler: Scheduler<char>,
    places: u64,
}

impl TwoLedgers {
    fn new(account: &str, route: &str) -> TwoLedgers {
        let book = |limit| {
            let terms = terms(&[limit]);
            let mut ledger = Ledger::default();
            ledger.conform(&terms, START);
            (ledger, terms)
        };
        TwoLedgers {
            account: book(account),
            route: book(route),
            key: "route".into(),
            scheduler: Scheduler::new(0, 0),
            places: 0,
        }
    }

    fn ask(&mut self, names: &str, priority: Priority) {
        for name in names.chars() {
            self.places += 1;
            let ask = Ask {
                place: self.places,
                caller: "one".into(),
                rank: QueueRank::Caller(priority),
                write: false,
                deadline: Moment::NEVER,
                reserved: false,
                route: name.is_uppercase().then(|| self.key.clone()),
                scope: Default::default(),
            };
            self.scheduler.arrive(ask, name);
        }
    }

    fn round(&mut self, now: Moment) -> (Round<'_>, &mut Scheduler<char>) {
        let mut round = Round::alone(&mut self.account.0, &self.account.1, now);
        let route = LedgerView::alone(&mut self.route.0, &self.route.1, now);
        round.routes.push((self.key.clone(), route));
        (round, &mut self.scheduler)
    }

    /// Who goes at `second`.
    fn served_at(&mut self, second: u32) -> String {
        let at = START + SECOND * second;
        let (mut round, scheduler) = self.round(at);
        let granted = scheduler.round(&mut round, |_, _| ()).granted;
        for (_, _, ticket) in &granted {
            for (ledger, terms) in [&mut self.account, &mut self.route] {
                let signals = Signals::default();
                ledger.apply(
                    terms,
                    *ticket,
                    &TicketEvent::Written {
                        began: at,
                        ended: at,
                    },
                );
                ledger.apply(terms, *ticket, &TicketEvent::Answered { at, signals });
                ledger.apply(terms, *ticket, &TicketEvent::Ended);
            }
        }
        granted.into_iter().map(|(_, name, _)| name).collect()
    }
}

#[test]
fn a_full_route_holds_up_only_its_own_calls_and_they_keep_their_places() {
    let mut ledgers = TwoLedgers::new("3/s", "1/s");
    ledgers.ask("ABCdefgh", Normal);
    let served = [0, 1, 2].map(|second| ledgers.served_at(second));
    assert_eq!(served, ["Ade", "Bfg", "Ch"]);
}

#[test]
fn priority_holds_across_the_route_and_the_account() {
    let mut ledgers = TwoLedgers::new("1/s", "1/2s");
    ledgers.ask("aL", Low);
    ledgers.ask("bN", Normal);
    ledgers.ask("HI", High);
    let served: String = (0..7).map(|second| ledgers.served_at(second)).collect();
    assert_eq!(served, "HbIaNL");
}

#[test]
fn a_call_that_waits_for_its_route_claims_no_room_in_the_account() {
    let mut ledgers = TwoLedgers::new("10/s", "1/s");
    ledgers.ask("ABC", High);
    assert_eq!(ledgers.served_at(0), "A");
    let key = ledgers.key.clone();
    let (round, scheduler) = ledgers.round(START);
    assert_eq!(scheduler.claim(&round).unwrap().count, 0, "in the account");
    assert_eq!(
        scheduler.claim_on(&key, &round).unwrap().count,
        2,
        "on the route"
    );
}

#[test]
fn a_call_that_queues_anew_while_its_grant_is_undone_is_counted_once() {
    let ask = |priority| Ask {
        place: 1,
        caller: "a".into(),
        rank: QueueRank::Caller(priority),
        write: false,
        deadline: Moment::NEVER,
        reserved: true,
        route: None,
        scope: Default::default(),
    };
    for is_put_back_first in [true, false] {
        let mut queue = Queue::default();
        if is_put_back_first {
            queue.put_back(ask(Priority::Low), "old");
        }
        queue.push(ask(Priority::High), "new");
        if !is_put_back_first {
            queue.put_back(ask(Priority::Low), "old");
        }
        assert_eq!(queue.reserved_len(), 1);
        assert_eq!(queue.remove(1).map(|(_, waiter)| waiter), Some("new"));
        assert!(queue.next(|_| true).is_none());
    }
}
