//! What the programs share: a token, a pace within 42's limit, timers, and their ways of paging.

use super::campus::{Campus, SECOND};
use super::judge::{self, Tally};
use crate::support::sandbox::timestamp;
use crate::support::*;
use futures_util::future::join_all;
use std::cell::{Cell, RefCell};
use std::time::Duration;
use tokio::time::{Instant, sleep, sleep_until};

/// From one request to the next, hits included.
const PACE: Duration = Duration::from_millis(550);
const MAX_TRIES: usize = 20;

/// In a target, each request puts the present here.
pub const NOW: &str = "{now}";

#[derive(Clone, Copy, PartialEq)]
pub enum Paging {
    /// No paging parameter at all.
    Bare,
    /// Page 1, and then all that `x-total` implies at once.
    FirstThenRest,
    /// The same with escaped brackets.
    Escaped,
    /// A HEAD for `x-total`, and then every page at once.
    HeadThenAll,
    /// In turn and 1.1 s apart, as far as `x-total` says.
    Slowly,
    UntilEmpty,
    /// With pages of this size.
    UntilShort(usize),
}

/// How old an answer may be.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// As old as its `Age` says.
    Stated,
    /// The program never asks for this span again, so the answer must be as new as the request.
    Cursor,
}

pub struct Client<'a> {
    pub campus: &'a Campus,
    address: &'a str,
    /// No timer fires after this.
    ends: Instant,
    token: RefCell<String>,
    next_request: Cell<Instant>,
    tally: RefCell<Tally>,
}

pub fn in_whole_seconds(time: u64) -> String {
    timestamp(time / SECOND * SECOND).replace(".000", "")
}

fn page_count(first: &Got) -> usize {
    let number = |name| first.header(name).parse::<usize>().unwrap();
    number("x-total").div_ceil(number("x-per-page"))
}

impl<'a> Client<'a> {
    pub fn new(campus: &'a Campus, address: &'a str, ends: Instant) -> Client<'a> {
        Client {
            campus,
            address,
            ends,
            token: RefCell::default(),
            next_request: Cell::new(Instant::now()),
            tally: RefCell::default(),
        }
    }

    pub fn into_tally(self) -> Tally {
        self.tally.into_inner()
    }

    /// Runs `job` now and then every `seconds`. It is given the time of its last run and the present.
    pub async fn every(&self, seconds: u64, job: impl AsyncFn(u64, u64)) {
        let mut due = Instant::now();
        let mut last = self.campus.now() - seconds * SECOND;
        while due < self.ends {
            sleep_until(due).await;
            let now = self.campus.now();
            job(last, now).await;
            last = now;
            due += Duration::from_secs(seconds);
        }
    }

    /// Waits for its turn, and tries again after a 429. `ask` makes the request when its turn has come.
    async fn send(&self, ask: impl Fn() -> Ask) -> Got {
        for _ in 0..MAX_TRIES {
            let turn = self.next_request.get().max(Instant::now());
            self.next_request.set(turn + PACE);
            sleep_until(turn).await;
            let got = ask().header("user-agent", "application").await;
            if got.status != 429 {
                return got;
            }
            sleep(Duration::from_secs(1)).await;
        }
        panic!("never got through");
    }

    fn ask(&self, method: &str, target: &str) -> Ask {
        let target = target.replace(NOW, &in_whole_seconds(self.campus.now()));
        Ask::new(method, self.address, &target).key(&self.token.borrow())
    }

    pub async fn log_in(&self, id: &str, secret: &str, in_query: bool) {
        let form = format!("grant_type=client_credentials&client_id={id}&client_secret={secret}");
        let ask = if in_query {
            Ask::new("POST", self.address, &format!("/oauth/token?{form}"))
        } else {
            Ask::new("POST", self.address, "/oauth/token")
                .body("application/x-www-form-urlencoded", form)
        };
        let reply = self.send(|| ask.clone()).await.is(200).json();
        *self.token.borrow_mut() = reply["access_token"].as_str().unwrap().to_owned();
    }

    pub async fn post(&self, path: &str) {
        let ask = || self.ask("POST", path).json(json!({ "value": 1 }));
        self.send(ask).await.is(201);
    }

    /// Reads an item that only this program changes, so the answer must be the item as it is now.
    pub async fn read_own(&self, list: &str, id: u64) {
        let target = format!("{list}/{id}");
        let item = self.send(|| self.ask("GET", &target)).await.is(200).json();
        let is_current = self.campus.vendor.world().lists[list].contains(&item);
        let mut tally = self.tally.borrow_mut();
        tally.answers += 1;
        tally.wrong += usize::from(!is_current);
    }

    /// Reads all of `target`, and has the answer judged.
    pub async fn read(&self, target: &str, paging: Paging, freshness: Freshness) {
        let began = self.campus.now();
        let pages = self.pages(target, paging).await;
        let items: Vec<Value> = pages.iter().flat_map(Got::items).collect();
        let ages = pages
            .iter()
            .filter_map(|got| got.header("age").parse().ok());
        let age: Option<u64> = ages.max();
        let since = match age {
            // `Age` is rounded down.
            Some(age) if freshness == Freshness::Stated => began - (age + 1) * SECOND,
            _ => began,
        };
        let mut verdict = self.judge(target, since, began, &items);
        verdict.oldest = age.unwrap_or(0);
        self.tally.borrow_mut().add(&verdict);
    }

    /// Where each page has its own `now`, an item must be there by the first and may be by the last.
    fn judge(&self, target: &str, since: u64, began: u64, items: &[Value]) -> Tally {
        let compare = |now| {
            let target = target.replace(NOW, &in_whole_seconds(now));
            judge::compare(self.campus, &target, since, items)
        };
        let mut verdict = compare(self.campus.now());
        if target.contains(NOW) {
            verdict.missing = compare(began).missing;
        }
        verdict
    }

    async fn page(&self, method: &str, target: &str, number: usize, paging: Paging) -> Got {
        let size = match paging {
            Paging::UntilShort(size) => size,
            _ => 100,
        };
        let joint = if target.contains('?') { '&' } else { '?' };
        let paged = format!("{target}{joint}page[number]={number}&page[size]={size}");
        let target = match paging {
            Paging::Bare => target.to_owned(),
            Paging::Escaped => paged.replace('[', "%5B").replace(']', "%5D"),
            _ => paged,
        };
        self.send(|| self.ask(method, &target)).await
    }

    async fn pages(&self, target: &str, paging: Paging) -> Vec<Got> {
        let get = |number| self.page("GET", target, number, paging);
        if paging == Paging::HeadThenAll {
            let head = self.page("HEAD", target, 1, paging).await;
            return join_all((1..=page_count(head.is(200))).map(get)).await;
        }
        let mut pages = vec![get(1).await];
        let count = page_count(pages[0].is(200));
        match paging {
            Paging::Bare | Paging::HeadThenAll => {}
            Paging::FirstThenRest | Paging::Escaped => {
                pages.extend(join_all((2..=count).map(get)).await);
            }
            Paging::Slowly => {
                for number in 2..=count {
                    sleep(Duration::from_millis(1100)).await;
                    pages.push(get(number).await);
                }
            }
            Paging::UntilEmpty => {
                while !pages[pages.len() - 1].items().is_empty() {
                    pages.push(get(pages.len() + 1).await);
                }
            }
            Paging::UntilShort(size) => {
                while pages[pages.len() - 1].items().len() == size {
                    pages.push(get(pages.len() + 1).await);
                }
            }
        }
        pages
    }
}
