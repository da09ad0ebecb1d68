//! Each function prepares a piece of work, and returns it ready to be timed.

use super::WHOLE;
use super::{INTRA, preset};
use crate::budget::ledger::{Ledger, TicketEvent};
use crate::budget::queue::round::Round;
use crate::budget::queue::scheduler::Scheduler;
use crate::budget::queue::{Ask, RANKS};
use crate::clock::Moment;
use crate::config::Budget;

use crate::lists::parse::page::Page;
use crate::lists::render::merge;
use crate::lists::walk::collected::Collected;
use crate::message::Memory;
use bytes::Bytes;
use http::{HeaderMap, header};
use std::sync::Arc;

/// Queues `calls` from 20 callers at once, and serves them all on a simulated clock.
pub fn scheduler(calls: u64) -> impl Fn() -> u64 {
    let limits = ["100/s", "100000/h"]
        .iter()
        .map(|rate| rate.parse().unwrap())
        .collect();
    let terms = Budget {
        limits,
        max_queue: usize::MAX,
        ..Budget::default()
    };
    let callers: Vec<Arc<str>> = (0..20).map(|n| n.to_string().into()).collect();
    move || {
        let mut ledger = Ledger::default();
        let mut scheduler = Scheduler::new(0, 0);
        let mut now = Moment::from_secs(1);
        ledger.conform(&terms, now);
        for (place, caller) in (0..calls).zip(callers.iter().cycle()) {
            let rank = RANKS[1 + place as usize % 3];
            scheduler.arrive(
                Ask {
                    place,
                    caller: caller.clone(),
                    rank,
                    write: false,
                    deadline: Moment::NEVER,
                    reserved: false,
                    route: None,
                    scope: Default::default(),
                },
                (),
            );
        }
        let mut served = 0;
        while served < calls {
            let decisions = scheduler.round(&mut Round::alone(&mut ledger, &terms, now), |_, _| ());
            for (_, (), ticket) in decisions.granted {
                ledger.apply(
                    &terms,
                    ticket,
                    &TicketEvent::Written {
                        began: now,
                        ended: now,
                    },
                );
                ledger.apply(&terms, ticket, &TicketEvent::Ended);
                served += 1;
            }
            now = decisions.wake;
        }
        served
    }
}

pub fn cache_key() -> impl Fn() -> String {
    let headers = HeaderMap::from_iter([(header::ACCEPT, header::HeaderValue::from_static("*/*"))]);
    let key_headers = ["Content-Type".parse().unwrap()];
    let namespace = "0".repeat(32);
    move || {
        crate::cache::key::key(
            &namespace,
            '1',
            "/v2/campus/1/users?filter[pool_year]=2024",
            &key_headers,
            &headers,
        )
    }
}

/// Reads pages of 100 items of about 300 bytes, and merges them.
pub fn list_merge(items: usize) -> impl Fn() -> usize {
    let item = |id| serde_json::json!({ "id": id, "login": format!("user{id}"), "image": { "link": "x".repeat(240) } });
    let page = |page| {
        serde_json::to_vec(&(page * 100..page * 100 + 100).map(item).collect::<Vec<_>>())
            .unwrap()
            .into()
    };
    let (pages, config): (Vec<Bytes>, _) =
        ((0..items / 100).map(page).collect(), preset(INTRA).lists);
    move || {
        let memory = Memory::new(usize::MAX);
        let read = |body| Arc::new(Page::read(&config, &HeaderMap::new(), body, None).unwrap());
        let mut collected = Collected::default();
        for page in pages.iter().map(read) {
            collected.take(&page, 0);
        }
        merge::whole(&config, &collected.drain(), &WHOLE, &memory)
            .unwrap()
            .body
            .bytes()
            .unwrap()
            .len()
    }
}
