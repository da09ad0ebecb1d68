//! What was seen from outside the gateway: by its callers, at the vendor, and by ops.

use super::Time;
use super::plan::{Change, Fault, Operation, Program, VendorEvent};
use http::HeaderMap;
use std::fmt;

#[derive(Default)]
pub struct History {
    /// A request's number is its index. It is sent as `X-Request-Id`, which the gateway passes on.
    pub requests: Vec<Request>,
    pub calls: Vec<Call>,
    pub events: Vec<(Time, VendorEvent)>,
    pub operations: Vec<(Time, Operation)>,
    pub ended: Time,
}

/// From a caller to the gateway.
pub struct Request {
    pub number: usize,
    /// The step of the plan whose program sent it.
    pub step: usize,
    pub program: Program,
    pub asks: Asks,
    pub target: String,
    pub began: Time,
    /// [`Time::MAX`] while it is open.
    pub ended: Time,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asks {
    Item(u64),
    Forbidden,
    Whole,
    Stream,
    Page,
    Write(Change),
    SignIn,
}

pub enum Outcome {
    Open,
    HungUp,
    /// The connection ended before a response began.
    Cut,
    Answered(Answer),
}

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
    pub is_aborted: bool,
    pub items: Vec<Item>,
}

/// An item as the vendor sends it.
#[derive(Clone, Debug, serde::Deserialize)]
pub struct Item {
    pub id: u64,
    pub list: usize,
    /// The account or user whose credential it was read with.
    pub reader: String,
    /// Rises with each change.
    pub revision: u64,
}

/// From the gateway to the vendor.
pub struct Call {
    pub at: Time,
    /// `None` for the gateway's own.
    pub request: Option<usize>,
    pub method: http::Method,
    pub target: String,
    pub purpose: Purpose,
    pub list: Option<usize>,
    /// The account whose limits it counts against.
    pub account: Option<usize>,
    pub credential: String,
    pub fault: Option<Fault>,
    /// One of the vendor's limits had no room for it.
    pub is_over_limit: bool,
    /// It was a write, and changed this item.
    pub changed: Option<u64>,
    pub status: u16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Login,
    Logout,
    Item,
    Forbidden,
    FirstPage,
    LaterPage,
    QueryForChanges,
    Write,
}

impl History {
    pub fn calls_for(&self, request: &Request) -> impl Iterator<Item = &Call> {
        let number = Some(request.number);
        self.calls.iter().filter(move |call| call.request == number)
    }

    pub fn calls_between(&self, from: Time, to: Time) -> &[Call] {
        let first = self.calls.partition_point(|call| call.at < from);
        let end = self.calls.partition_point(|call| call.at <= to);
        &self.calls[first..end.max(first)]
    }

    pub fn operations_between(&self, from: Time, to: Time) -> impl Iterator<Item = Operation> {
        let within = move |(at, operation): &(Time, Operation)| {
            (from..=to).contains(at).then_some(*operation)
        };
        self.operations.iter().filter_map(within)
    }

    pub fn answered(&self) -> impl Iterator<Item = (&Request, &Answer)> {
        self.requests
            .iter()
            .filter_map(|request| Some((request, request.answer()?)))
    }

    /// The requests of each program that was run.
    pub fn programs(&self) -> Vec<Vec<&Request>> {
        let mut by_step = std::collections::BTreeMap::<usize, Vec<&Request>>::new();
        for request in &self.requests {
            if request.asks != Asks::SignIn {
                by_step.entry(request.step).or_default().push(request);
            }
        }
        by_step.into_values().collect()
    }

    /// A line for everything that happened, in order.
    pub fn lines(&self) -> Vec<(Time, String)> {
        let mut lines = Vec::new();
        for request in &self.requests {
            lines.push((request.began, request.to_string()));
            if request.ended != Time::MAX {
                let line = format!("#{} {}", request.number, request.outcome);
                lines.push((request.ended, line));
            }
        }
        lines.extend(self.calls.iter().map(|call| (call.at, call.to_string())));
        for (at, event) in &self.events {
            lines.push((*at, format!("at the vendor: {event:?}")));
        }
        for (at, operation) in &self.operations {
            lines.push((*at, format!("ops: {operation:?}")));
        }
        lines.sort();
        lines
    }
}

impl Request {
    pub fn answer(&self) -> Option<&Answer> {
        match &self.outcome {
            Outcome::Answered(answer) => Some(answer),
            _ => None,
        }
    }

    pub fn overlaps(&self, from: Time, to: Time) -> bool {
        self.began <= to && self.ended >= from
    }

    pub fn is_for_list(&self) -> bool {
        matches!(self.asks, Asks::Whole | Asks::Stream)
    }
}

impl Answer {
    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        let value = self.headers.get(name).and_then(|value| value.to_str().ok());
        value.unwrap_or_default()
    }

    pub fn seconds_in(&self, name: &str) -> Time {
        Time::from_secs(self.header(name).parse().unwrap_or(0))
    }

    pub fn is_success(&self) -> bool {
        matches!(self.status, 200 | 201 | 204) && !self.is_aborted
    }

    pub fn is_own_error(&self) -> bool {
        self.headers.contains_key("proxy-status")
    }

    pub fn is_shifted(&self) -> bool {
        self.header("sluicegate-list") == "shifted"
    }

    pub fn item(&self, id: u64) -> Option<&Item> {
        self.items.iter().find(|item| item.id == id)
    }
}

impl fmt::Display for Request {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let program = &self.program;
        write!(out, "#{} {:?} {}", self.number, self.asks, self.target)?;
        write!(
            out,
            " by {:?} at replica {}",
            program.caller, program.replica
        )?;
        if let Some(user) = program.user {
            write!(out, ", as {user}")?;
        }
        if let Some(wait) = program.wait {
            write!(out, ", wait={wait:?}")?;
        }
        if program.says_no_cache {
            write!(out, ", no-cache")?;
        }
        write!(out, " (of {:?})", program.work)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let answer = match self {
            Outcome::Open => return write!(out, "is open"),
            Outcome::HungUp => return write!(out, "hangs up"),
            Outcome::Cut => return write!(out, "is cut off"),
            Outcome::Answered(answer) => answer,
        };
        write!(out, "gets {}, {} items", answer.status, answer.items.len())?;
        if answer.is_aborted {
            write!(out, ", aborted")?;
        }
        for name in [
            "cache-status",
            "age",
            "sluicegate-list",
            "sluicegate-list-reason",
        ] {
            if answer.headers.contains_key(name) {
                write!(out, ", {name}: {}", answer.header(name))?;
            }
        }
        if answer.is_own_error() {
            let detail = answer.body.split("\"detail\":").last().unwrap_or_default();
            write!(out, ", {detail:.160}")?;
        }
        Ok(())
    }
}

impl fmt::Display for Call {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(
            out,
            "    call {} {} → {}",
            self.method, self.target, self.status
        )?;
        if let Some(request) = self.request {
            write!(out, " for #{request}")?;
        }
        if let Some(fault) = self.fault {
            write!(out, ", {fault:?}")?;
        }
        if self.is_over_limit {
            write!(out, ", over a limit")?;
        }
        Ok(())
    }
}
