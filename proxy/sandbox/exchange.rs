//! A call as a stand-in sees it, and its answer.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use serde_json::Value;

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
        self.headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    }

    pub fn query(&self) -> Vec<(String, String)> {
        form_urlencoded::parse(self.target.split_once('?').unwrap_or_default().1.as_bytes())
            .into_owned()
            .collect()
    }

    pub fn param(&self, name: &str) -> Option<String> {
        self.query()
            .into_iter()
            .rfind(|(given, _)| given == name)
            .map(|(_, value)| value)
    }

    pub fn number(&self, name: &str) -> Option<usize> {
        self.param(name)?.parse().ok()
    }

    pub(super) fn basic(&self) -> Option<(String, String)> {
        let pair = String::from_utf8(
            BASE64_STANDARD
                .decode(self.header("authorization").strip_prefix("Basic ")?)
                .ok()?,
        )
        .ok()?;
        pair.split_once(':')
            .map(|(user, password)| (user.into(), password.into()))
    }

    /// This call's own URL under `origin`, with `changes` in place of the parameters of those names.
    pub(super) fn link(&self, origin: &str, changes: &[(&str, String)]) -> String {
        let kept = self
            .query()
            .into_iter()
            .filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(kept)
            .extend_pairs(changes)
            .finish();
        format!("{origin}{}?{query}", self.path())
    }
}
