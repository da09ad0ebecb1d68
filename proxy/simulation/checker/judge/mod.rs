//! Holds a history against the promises of `docs/calling.md`.
//!
//! Each rule says what must hold, and what would excuse a breach. An excuse is always something in
//! the history that the gateway could not help, such as a fault of the vendor's.

mod budget;
mod cost;
mod credentials;
mod endings;
mod lists;
mod writes;

use super::history::{Answer, Call, History, Request};
use super::plan::{ACCOUNTS, Fault, Pace, Paging, Setup, Twin, Work};
use super::vendor::{Records, Vendor};
use super::{Time, millis, seconds};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    // Promise 1.
    NoCredentialShows,
    NoCurable401,
    // Promise 2.
    NoCallOverALimit,
    NoRefusalWithRoom,
    NoWaitWithRoom,
    // Promise 3.
    ListIsWhole,
    ShiftedHasACause,
    // Promise 4.
    ReadSeesWrite,
    // Promise 5.
    WriteIsSentOnce,
    WriteIsReportedTruly,
    // Promise 6.
    AdmittedListIsFinished,
    PaidPagesAreKept,
    // Promise 7.
    OwnPagingLacksNothing,
    OwnPagingCostsNoMore,
    // Besides the promises.
    EveryRequestEnds,
    ErrorHasACause,
    AsFreshAsItSays,
    NoVersionGoesBack,
    NoDataOfAnother,
    CallsForARequestAreBounded,
    CallsForAKeptListAreBounded,
    LoginsAreBounded,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub rule: Rule,
    pub at: Time,
    pub request: Option<usize>,
    pub list: Option<usize>,
    pub what: String,
}

/// All that the judge knows.
pub struct Case<'a> {
    pub setup: &'a Setup,
    pub history: &'a History,
    pub lists: &'a [Records],
}

impl Finding {
    fn about(request: &Request, rule: Rule, what: String) -> Finding {
        Finding {
            rule,
            at: request.ended,
            request: Some(request.number),
            list: Some(request.program.list),
            what: format!("#{} {what}", request.number),
        }
    }

    fn about_call(call: &Call, rule: Rule, what: &str) -> Finding {
        Finding {
            rule,
            at: call.at,
            request: call.request,
            list: call.list,
            what: format!("{} {} {what}", call.method, call.target),
        }
    }
}

impl<'a> Case<'a> {
    pub fn of(vendor: &'a Vendor) -> Case<'a> {
        Case {
            setup: &vendor.setup,
            history: &vendor.history,
            lists: &vendor.lists,
        }
    }

    /// The earliest first.
    pub fn findings(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for judge in [
            credentials::judge,
            budget::judge,
            lists::judge,
            writes::judge,
            cost::judge,
            endings::judge,
        ] {
            judge(self, &mut findings);
        }
        findings.sort_by_key(|finding| finding.at);
        findings
    }

    fn account(&self, request: &Request) -> usize {
        usize::from(request.program.is_twin && self.setup.twin == Some(Twin::OtherAccount))
    }

    /// Whose data a request should get.
    fn reader(&self, request: &Request) -> &'static str {
        request
            .program
            .user
            .unwrap_or(ACCOUNTS[self.account(request)])
    }

    /// How often the list that serves a request is refreshed, if it is a kept one.
    pub fn kept_every(&self, request: &Request) -> Option<Time> {
        let program = &request.program;
        if program.is_twin || program.user.is_some() {
            return None;
        }
        Some(self.setup.lists[program.list].keep?.every)
    }

    /// The earliest that an answer's oldest part can have been read, by the age in `header`. That is in
    /// whole seconds, and may leave out the time that the vendor's reply took.
    pub fn read_since(&self, request: &Request, answer: &Answer, header: &str) -> Time {
        // A poll's age is the sum of two: the list's own, and how long it has waited to be fetched.
        let roundings = if request.program.work == Work::Poll {
            2
        } else {
            1
        };
        let age = answer.seconds_in(header) + seconds(roundings);
        let said = request.began.saturating_sub(age);
        let timeout = self.setup.timeout();
        let calls = self
            .history
            .calls_between(said.saturating_sub(timeout), said);
        let may_be_slow = self.setup.pace == Pace::Real
            || calls
                .iter()
                .any(|call| matches!(call.fault, Some(Fault::Slow(_))));
        said.saturating_sub(if may_be_slow {
            timeout
        } else {
            self.setup.latency + millis(60)
        })
    }

    /// The pages of a list, if nothing had ever been deleted.
    fn pages(&self, list: usize) -> u64 {
        (self.lists[list].0.len() as u64).div_ceil(self.setup.page_size)
    }

    /// The most calls for one walk of a list that keeps still: its pages, their overlap, and the end.
    fn calls_for_still_walk(&self, list: usize) -> u64 {
        let pages = self.pages(list);
        match self.setup.paging {
            Paging::Links | Paging::Cursors | Paging::LastId => pages + 1,
            Paging::Offsets => pages * 5 / 4 + 3,
            Paging::Numbers | Paging::NumbersOfFixedSize => pages * 2 + 3,
        }
    }

    /// The most calls for one walk of a list that changes, as `docs/lists.md` states it, and four read ahead.
    fn calls_for_any_walk(&self, list: usize) -> u64 {
        self.pages(list) * 3 + 8 + 4
    }

    /// The calls that met a fault, a limit, a dead token or a dead cursor.
    fn mishaps(&self, from: Time, to: Time) -> u64 {
        let is_mishap =
            |call: &&Call| call.fault.is_some() || matches!(call.status, 400 | 401 | 429);
        let calls = self.history.calls_between(from, to);
        calls.iter().filter(is_mishap).count() as u64
    }
}
