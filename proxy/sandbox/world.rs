//! What a stand-in holds, what it has seen, and the knobs that tests turn.

use super::exchange::{Answer, Asked, answer, json_answer};
use super::limits::Limit;
use http::Method;
use serde::Serialize;
use serde_json::{Value, json};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

static START: LazyLock<(Instant, SystemTime)> =
    LazyLock::new(|| (Instant::now(), SystemTime::now()));

pub const ACCOUNT: &str = "gateway-account";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Intra,
    Okta,
    Firewall,
}

/// Runs before each call is handled, and may answer in the vendor's place.
pub type Hook = Box<dyn FnMut(&mut World, &Asked) -> Option<Answer> + Send>;

pub struct World {
    pub kind: Kind,
    pub url: String,
    /// Each of these is accepted.
    pub secrets: Vec<String>,
    pub limits: Vec<Limit>,
    /// At 42: the applications beside [`ACCOUNT`], by their client ids.
    pub applications: BTreeMap<String, Application>,
    /// Live tokens, and when each expires.
    pub tokens: HashMap<String, u64>,
    pub token_seconds: u64,
    /// Collections by path, in the order in which they are listed.
    pub lists: BTreeMap<String, Vec<Value>>,
    /// A larger page size is lowered to this in silence.
    pub max_page: usize,
    /// Paths that start with one of these need a permission that the account lacks.
    pub forbidden: Vec<String>,
    /// A call takes up to this long to arrive, and then this long to be answered.
    pub jitter: Duration,
    pub latency: Duration,
    /// Microseconds by which its clock is ahead.
    pub skew: i64,
    pub sends_date: bool,
    pub hook: Option<Hook>,
    /// At Okta: it is Privileged Access, and not Advanced Server Access.
    pub(super) is_privileged_access: bool,
    /// On a firewall: the lines that commands have added to the running config.
    pub configured: Vec<String>,
    pub seen: Seen,
    /// The latest calls, oldest first.
    pub log: VecDeque<Asked>,
    pub(super) serial: u64,
    pub(super) bad_passwords: u32,
}

/// An application has a key, a token and a budget of its own.
pub struct Application {
    /// Each of these is accepted.
    pub secrets: Vec<String>,
    pub limits: Vec<Limit>,
    /// Its calls that were within its limits, logins included.
    pub admitted: usize,
    /// The latest that it was given.
    pub(super) token: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Seen {
    pub calls: usize,
    pub logins: usize,
    pub refused_logins: usize,
    pub logouts: usize,
    pub unauthorized: usize,
    pub throttled: usize,
    pub not_modified: usize,
    /// Writes that were carried out.
    pub writes: usize,
    /// Calls open now and at most, and the same for writes.
    pub open: [usize; 2],
    pub open_writes: [usize; 2],
}

impl World {
    pub(super) fn new(kind: Kind, url: String) -> World {
        World {
            kind,
            url,
            secrets: vec![format!("secret-{:016x}", fastrand::u64(..))],
            limits: Vec::new(),
            applications: BTreeMap::new(),
            tokens: HashMap::new(),
            token_seconds: 86_400,
            lists: BTreeMap::new(),
            max_page: 100,
            forbidden: Vec::new(),
            jitter: Duration::ZERO,
            latency: Duration::ZERO,
            sends_date: true,
            skew: 0,
            hook: None,
            is_privileged_access: false,
            configured: Vec::new(),
            seen: Seen::default(),
            log: VecDeque::new(),
            serial: 1_000_000,
            bad_passwords: 0,
        }
    }

    pub fn now(&self) -> u64 {
        // Time passes as the runtime says, so that a simulation can move it.
        let (instant, date) = *START;
        let elapsed = tokio::time::Instant::now()
            .into_std()
            .saturating_duration_since(instant);
        ((date + elapsed)
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_micros() as u64)
            .saturating_add_signed(self.skew)
    }

    /// Adds an application with limits like those of [`ACCOUNT`], and returns its secret.
    #[allow(dead_code, reason = "only tests and benchmarks have several")]
    pub fn register(&mut self, client_id: &str) -> String {
        let secret = format!("secret-{:016x}", fastrand::u64(..));
        let application = Application {
            secrets: vec![secret.clone()],
            limits: self.limits.iter().map(Limit::unspent).collect(),
            admitted: 0,
            token: None,
        };
        self.applications.insert(client_id.to_owned(), application);
        secret
    }

    /// A call that names no other application counts for [`ACCOUNT`].
    pub(super) fn limits_of(&mut self, client_id: &str) -> &mut [Limit] {
        match self.applications.get_mut(client_id) {
            Some(application) => &mut application.limits,
            None => &mut self.limits,
        }
    }

    pub(super) fn accepts(&mut self, id: &str, secret: &str) -> bool {
        let secrets = match self.applications.get(id) {
            Some(application) => &application.secrets[..],
            None if id == ACCOUNT => &self.secrets[..],
            None => &[],
        };
        let right = secrets.iter().any(|known| known == secret);
        self.seen.refused_logins += usize::from(!right);
        right
    }

    pub(super) fn issue(&mut self, token: String, now: u64) -> String {
        self.tokens
            .insert(token.clone(), now + self.token_seconds * 1_000_000);
        token
    }

    pub(super) fn is_forbidden(&self, asked: &Asked) -> bool {
        self.forbidden
            .iter()
            .any(|prefix| asked.path().starts_with(prefix))
    }

    /// Reads, replaces or deletes the item whose `key` is the path's last segment. `None` is a 404.
    pub(super) fn item(&mut self, asked: &Asked, key: &str) -> Option<Answer> {
        let (path, name) = asked.path().rsplit_once('/')?;
        let name = percent_encoding::percent_decode_str(name).decode_utf8_lossy();
        let items = self.lists.get_mut(path)?;
        let at = items.iter().position(|item| {
            item[key] == *name || item[key].as_u64().is_some_and(|id| Ok(id) == name.parse())
        })?;
        match (&asked.method, serde_json::from_slice(&asked.body)) {
            (&Method::GET | &Method::HEAD, _) => return Some(json_answer(200, &items[at])),
            (&Method::DELETE, _) => drop(items.remove(at)),
            (&Method::PUT | &Method::PATCH, Ok(Value::Object(changes))) => {
                items[at].as_object_mut()?.extend(changes)
            }
            _ => {
                return Some(json_answer(
                    400,
                    &json!({ "message": "expected a JSON object" }),
                ));
            }
        }
        self.seen.writes += 1;
        Some(answer(204, "", ""))
    }

    /// The body of a POST as a new item, with a serial number for its id.
    pub(super) fn create(&mut self, asked: &Asked) -> Option<(Value, u64)> {
        let item = serde_json::from_slice(&asked.body)
            .ok()
            .filter(Value::is_object)?;
        self.seen.writes += 1;
        self.serial += 1;
        Some((item, self.serial))
    }
}
