//! What a stand-in holds, what it has seen, and the knobs that tests turn.

use super::{Kind, Limit, Windows, firewall, intra, okta};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use serde::Serialize;
use serde_json::{Value, json};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub const ACCOUNT: &str = "gateway-account";
const MAX_LOG: usize = 10_000;

/// Runs before each call is handled, and may answer in the vendor's place.
pub type Hook = Box<dyn FnMut(&mut World, &Asked) -> Option<Answer> + Send>;

pub struct World {
    pub kind: Kind,
    pub url: String,
    /// Each of these is accepted.
    pub secrets: Vec<String>,
    pub limits: Vec<Limit>,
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
    pub hook: Option<Hook>,
    pub seen: Seen,
    /// The latest calls, oldest first.
    pub log: VecDeque<Asked>,
    pub(super) serial: u64,
    pub(super) bad_passwords: u32,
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

#[derive(Clone, Debug)]
pub struct Asked {
    pub method: Method,
    pub target: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// When it arrived, on the vendor's clock.
    pub at: u64,
}

pub type Answer = http::Response<Bytes>;

pub fn answer(status: u16, kind: &str, body: impl Into<Bytes>) -> Answer {
    let mut answer = Answer::new(body.into());
    *answer.status_mut() = StatusCode::from_u16(status).unwrap_or_default();
    if !kind.is_empty() {
        add(&mut answer, "content-type", kind);
    }
    answer
}

pub fn json_answer(status: u16, body: &Value) -> Answer {
    answer(status, "application/json; charset=utf-8", body.to_string())
}

pub fn add(answer: &mut Answer, name: &'static str, value: impl ToString) {
    if let Ok(value) = value.to_string().parse() {
        answer.headers_mut().append(name, value);
    }
}

impl Asked {
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    pub fn query(&self) -> Vec<(String, String)> {
        form_urlencoded::parse(self.target.split_once('?').unwrap_or_default().1.as_bytes()).into_owned().collect()
    }

    pub fn param(&self, name: &str) -> Option<String> {
        self.query().into_iter().rfind(|(given, _)| given == name).map(|(_, value)| value)
    }

    pub(super) fn number(&self, name: &str) -> Option<usize> {
        self.param(name)?.parse().ok()
    }

    pub(super) fn basic(&self) -> Option<(String, String)> {
        let pair =
            String::from_utf8(BASE64_STANDARD.decode(self.header("authorization").strip_prefix("Basic ")?).ok()?)
                .ok()?;
        pair.split_once(':').map(|(user, password)| (user.into(), password.into()))
    }

    /// This call's own URL under `origin`, with `changes` in place of the parameters of those names.
    pub(super) fn link(&self, origin: &str, changes: &[(&str, String)]) -> String {
        let kept = self.query().into_iter().filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(kept).extend_pairs(changes).finish();
        format!("{origin}{}?{query}", self.path())
    }
}

impl World {
    pub(super) fn new(kind: Kind, url: String) -> World {
        let (limits, token_seconds, lists) = match kind {
            Kind::Intra => (
                vec![Limit::new(2, 1, Windows::Calendar), Limit::new(1200, 3600, Windows::Calendar)],
                7200,
                intra::lists(),
            ),
            Kind::Okta => (vec![Limit::new(10_000, 3600, Windows::Anchored)], 3600, okta::lists()),
            Kind::Firewall => (Vec::new(), 86_400, firewall::lists()),
        };
        World {
            kind,
            url,
            secrets: vec![format!("secret-{:016x}", fastrand::u64(..))],
            limits,
            tokens: HashMap::new(),
            token_seconds,
            lists: lists.into_iter().map(|(path, items)| (path.to_owned(), items)).collect(),
            max_page: 100,
            forbidden: Vec::new(),
            jitter: Duration::ZERO,
            latency: Duration::ZERO,
            skew: 0,
            hook: None,
            seen: Seen::default(),
            log: VecDeque::new(),
            serial: 1_000_000,
            bad_passwords: 0,
        }
    }

    pub fn now(&self) -> u64 {
        (SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64)
            .saturating_add_signed(self.skew)
    }

    pub(super) fn handle(&mut self, asked: &Asked) -> Answer {
        if asked.target == "/_seen" {
            return answer(
                200,
                "application/json",
                format!("{:#}\n", json!({ "seen": self.seen, "limits": self.limits })),
            );
        }
        self.seen.calls += 1;
        if self.log.len() == MAX_LOG {
            self.log.pop_front();
        }
        self.log.push_back(asked.clone());
        self.tokens.retain(|_, expiry| asked.at < *expiry);
        let mut hook = self.hook.take();
        let scripted = hook.as_mut().and_then(|hook| hook(self, asked));
        self.hook = self.hook.take().or(hook);
        let mut answer = scripted.unwrap_or_else(|| match self.kind {
            Kind::Intra => intra::handle(self, asked),
            Kind::Okta => okta::handle(self, asked),
            Kind::Firewall => firewall::handle(self, asked),
        });
        self.seen.unauthorized += usize::from(answer.status() == 401);
        self.seen.throttled += usize::from(answer.status() == 429);
        self.seen.not_modified += usize::from(answer.status() == 304);
        if !answer.headers().contains_key("date") {
            add(&mut answer, "date", httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_micros(asked.at)));
        }
        answer
    }

    pub(super) fn accepts(&mut self, id: &str, secret: &str) -> bool {
        let right = id == ACCOUNT && self.secrets.iter().any(|known| known == secret);
        self.seen.refused_logins += usize::from(!right);
        right
    }

    pub(super) fn issue(&mut self, token: String, now: u64) -> String {
        self.tokens.insert(token.clone(), now + self.token_seconds * 1_000_000);
        token
    }

    pub(super) fn is_forbidden(&self, asked: &Asked) -> bool {
        self.forbidden.iter().any(|prefix| asked.path().starts_with(prefix))
    }

    /// Reads, replaces or deletes the item whose `key` is the path's last segment. `None` is a 404.
    pub(super) fn item(&mut self, asked: &Asked, key: &str) -> Option<Answer> {
        let (path, name) = asked.path().rsplit_once('/')?;
        let name = percent_encoding::percent_decode_str(name).decode_utf8_lossy();
        let items = self.lists.get_mut(path)?;
        let at = items
            .iter()
            .position(|item| item[key] == *name || item[key].as_u64().is_some_and(|id| Ok(id) == name.parse()))?;
        match (&asked.method, serde_json::from_slice(&asked.body)) {
            (&Method::GET | &Method::HEAD, _) => return Some(json_answer(200, &items[at])),
            (&Method::DELETE, _) => drop(items.remove(at)),
            (&Method::PUT | &Method::PATCH, Ok(Value::Object(changes))) => items[at].as_object_mut()?.extend(changes),
            _ => return Some(json_answer(400, &json!({ "message": "expected a JSON object" }))),
        }
        self.seen.writes += 1;
        Some(answer(204, "", ""))
    }

    /// The body of a POST as a new item, with a serial number for its id.
    pub(super) fn create(&mut self, asked: &Asked) -> Option<(Value, u64)> {
        let item = serde_json::from_slice(&asked.body).ok().filter(Value::is_object)?;
        self.seen.writes += 1;
        self.serial += 1;
        Some((item, self.serial))
    }
}
