//! Tells a 401 that a login would cure from one that is about permission.
//!
//! The first 401 always earns a login. If the replay is refused as well, the token is known to be
//! good, and for a while a 401 of the same kind has to bring evidence before it earns another.

use crate::clock::Moment;
use crate::message::{Call, Reply};
use std::collections::HashSet;
use std::hash::BuildHasher;
use std::time::Duration;

const MEMORY: Duration = Duration::from_secs(60);
const MAX_KINDS: usize = 8;
const MAX_REQUESTS: usize = 1024;

#[derive(Clone, Copy)]
pub struct Denial {
    request: u64,
    kind: u64,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    LogIn,
    /// Repeat a read that worked before: if it still does, the token is alive.
    Probe,
    PassOn,
}

#[derive(Default)]
pub struct Denials {
    until: Moment,
    kinds: HashSet<u64>,
    requests: HashSet<u64>,
    spare_login: bool,
}

impl Denial {
    pub fn of(call: &Call, reply: &Reply) -> Denial {
        let hasher = foldhash::quality::FixedState::default();
        let body: serde_json::Value =
            reply.body.bytes().and_then(|body| serde_json::from_slice(body).ok()).unwrap_or_default();
        let kind = ["/type", "/error", "/code", "/error/type", "/error/code"]
            .map(|field| body.pointer(field).and_then(|v| v.as_str()));
        Denial { request: hasher.hash_one((&call.method, &call.target, &call.body)), kind: hasher.hash_one(kind) }
    }
}

impl Denials {
    pub fn judge(&mut self, denial: Denial, can_probe: bool, now: Moment) -> Verdict {
        if now >= self.until || (self.kinds.len() < MAX_KINDS && !self.kinds.contains(&denial.kind)) {
            Verdict::LogIn
        } else if self.requests.contains(&denial.request) {
            Verdict::PassOn
        } else if can_probe {
            Verdict::Probe
        } else if std::mem::take(&mut self.spare_login) {
            Verdict::LogIn
        } else {
            Verdict::PassOn
        }
    }

    /// Notes a 401 that came with a token known to be good.
    pub fn note(&mut self, denial: Denial, now: Moment) {
        if now >= self.until {
            *self = Denials { until: now + MEMORY, spare_login: true, ..Denials::default() };
        }
        self.kinds.extend((self.kinds.len() < MAX_KINDS).then_some(denial.kind));
        self.requests.extend((self.requests.len() < MAX_REQUESTS).then_some(denial.request));
    }
}
