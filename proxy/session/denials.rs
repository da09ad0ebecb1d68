//! Tells a 401 that a login would cure from one that is about permission.
//!
//! The first 401 always earns a login. If the replay is refused as well, the token is taken to be
//! good, and for a while a 401 of the same kind has to bring evidence before it earns another.

use crate::clock::{Moment, SECOND};
use crate::message::{Call, Purpose, Reply};
use http::Method;
use std::collections::HashSet;
use std::hash::BuildHasher;
use std::time::Duration;

const MEMORY: Duration = Duration::from_secs(60);
const MAX_KINDS: usize = 8;
const MAX_REQUESTS: usize = 1024;
/// 401s that are passed on without evidence before the token is put to the test again.
const ON_TRUST: u32 = 32;

#[derive(Clone, Copy)]
pub struct Denial {
    request: u64,
    kind: u64,
}

pub enum Verdict {
    LogIn,
    /// Repeat this read, which worked before: if it still does, the token is alive.
    Probe(Box<Call>),
    PassOn,
}

#[derive(Default)]
pub struct Denials {
    until: Moment,
    kinds: HashSet<u64>,
    requests: HashSet<u64>,
    /// How many more 401s may be passed on without evidence.
    trust: u32,
    /// A read that worked, and when it was noted.
    witness: Option<(Call, Moment)>,
    /// The witness drew a 401, and no call has worked since.
    witness_refused: bool,
}

fn hash(value: impl std::hash::Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

fn request_of(call: &Call) -> u64 {
    hash((&call.method, &call.target, &call.body))
}

impl Denial {
    pub fn of(call: &Call, reply: &Reply) -> Denial {
        let body: serde_json::Value = reply
            .body
            .bytes()
            .and_then(|body| serde_json::from_slice(body).ok())
            .unwrap_or_default();
        let kind = ["/type", "/error", "/code", "/error/type", "/error/code"]
            .map(|field| body.pointer(field).and_then(|v| v.as_str()));
        Denial {
            request: request_of(call),
            kind: hash(kind),
        }
    }
}

impl Denials {
    pub fn witness(&self) -> Option<Call> {
        self.witness.as_ref().map(|(call, _)| call.clone())
    }

    pub fn judge(&mut self, denial: Denial, now: Moment) -> Verdict {
        if now >= self.until || (self.kinds.len() < MAX_KINDS && !self.kinds.contains(&denial.kind))
        {
            return Verdict::LogIn;
        }
        let is_known = self.requests.contains(&denial.request);
        if self.trust > 0 && (is_known || self.witness.is_none()) {
            self.trust -= 1;
            return Verdict::PassOn;
        }
        self.trust = ON_TRUST;
        self.witness()
            .map_or(Verdict::LogIn, |call| Verdict::Probe(call.into()))
    }

    pub fn note_witness_refused(&mut self) {
        self.witness_refused = true;
    }

    /// Notes a 401 that came with a token taken to be good.
    pub fn note_denied(&mut self, denial: Denial, now: Moment) {
        if now >= self.until {
            self.until = now + MEMORY;
            self.trust = 0;
            self.kinds.clear();
            self.requests.clear();
        }
        // The login that the witness asked for cured nothing, so it may have lost its own permission.
        if std::mem::take(&mut self.witness_refused) {
            self.witness = None;
        }
        self.kinds
            .extend((self.kinds.len() < MAX_KINDS).then_some(denial.kind));
        self.requests
            .extend((self.requests.len() < MAX_REQUESTS).then_some(denial.request));
    }

    /// Notes any reply but a 401.
    pub fn note_accepted(&mut self, call: &Call, reply: &Reply, now: Moment) {
        if !reply.status.is_success() {
            return;
        }
        self.witness_refused = false;
        // So that 401 was not about permission after all.
        if now < self.until && self.requests.remove(&request_of(call)) && self.requests.is_empty() {
            self.until = now;
        }
        let due = self
            .witness
            .as_ref()
            .is_none_or(|(_, noted)| now > *noted + SECOND * 10);
        if due && call.method == Method::GET && call.body.is_empty() {
            self.witness = Some((
                Call {
                    purpose: Purpose::Probe,
                    ..call.clone()
                },
                now,
            ));
        }
    }
}
