//! Blanks out credentials that a vendor echoes. The length stays, and so does the framing.

use crate::message::{Body, Reply, coding, fields, query};
use crate::offload;
use crate::session::plan::AuthPlan;
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use memchr::memmem::Finder;
use std::sync::Arc;

/// Shorter text could be honest data.
const MIN_TOKEN: usize = 12;
const MIN_SECRET: usize = 6;
/// So much of a credential's start is blanked at the end of a partial reply.
const MIN_START: usize = 4;

pub struct Mask {
    /// The first `tokens` are looked for in every reply. The rest are secrets, which may be
    /// ordinary words, and are looked for only in errors.
    needles: Vec<Finder<'static>>,
    tokens: usize,
}

impl Mask {
    pub fn new(tokens: &[&str], plan: &AuthPlan) -> Mask {
        let basics = (0..plan.secrets.len()).filter_map(|secret| plan.basic(secret));
        let bare = basics
            .chain(tokens.iter().map(|token| (*token).to_owned()))
            .chain(plan.header_secrets.iter().cloned())
            .filter_map(|text| text.rsplit(' ').next().map(str::to_owned));
        let mut texts: Vec<String> = bare
            .filter(|text| text.len() >= MIN_TOKEN)
            .flat_map(|text| spellings(&text))
            .collect();
        texts.dedup();
        let tokens = texts.len();
        let secrets = plan
            .secrets
            .iter()
            .chain(&plan.auth.refresh_token)
            .map(|secret| secret.expose())
            .chain(plan.header_secrets.iter().map(String::as_str))
            .filter(|secret| secret.len() >= MIN_SECRET);
        texts.extend(secrets.flat_map(spellings));
        Mask {
            needles: texts
                .iter()
                .map(|text| Finder::new(text).into_owned())
                .collect(),
            tokens,
        }
    }

    fn needles(&self, status: StatusCode) -> &[Finder<'static>] {
        if status.as_u16() < 400 {
            &self.needles[..self.tokens]
        } else {
            &self.needles
        }
    }

    pub fn longest(&self) -> usize {
        self.needles
            .iter()
            .map(|needle| needle.needle().len())
            .max()
            .unwrap_or(0)
    }

    /// For a reply that is held whole. One that is packed stays so unless it holds a credential.
    pub async fn reply(self: &Arc<Self>, reply: &mut Reply) {
        let status = reply.status;
        self.headers(status, &mut reply.headers);
        let Some(mut bytes) = reply.body.bytes().cloned() else {
            return;
        };
        if is_packed(status, &reply.headers) {
            let mask = self.clone();
            let mut headers = reply.headers.clone();
            let packed = bytes.clone();
            let unpacking = offload::run(move || {
                let plain = coding::decode(&mut headers, packed).ok()?;
                Some((headers, mask.blanked(status, &plain)))
            });
            match Box::pin(unpacking).await {
                Ok(Some((_, None))) => return,
                Ok(Some((headers, Some(blanked)))) => {
                    reply.headers = headers;
                    bytes = blanked.into();
                }
                // It may not be packed at all, whatever it says.
                Ok(None) | Err(_) => {}
            }
        }
        reply.body = Body::Full(self.body(status, bytes));
    }

    fn body(&self, status: StatusCode, bytes: Bytes) -> Bytes {
        if status != StatusCode::PARTIAL_CONTENT {
            return self.whole(status, bytes);
        }
        let mut held = Bytes::new();
        let start = self.chunk(status, &mut held, bytes);
        if held.is_empty() {
            start
        } else {
            [start, Mask::end(status, held)].concat().into()
        }
    }

    fn whole(&self, status: StatusCode, bytes: Bytes) -> Bytes {
        self.blanked(status, &bytes).map_or(bytes, Bytes::from)
    }

    /// For a text in which secrets are looked for too.
    pub fn text(&self, text: &mut String) {
        if let Some(blanked) = self.blanked(StatusCode::BAD_REQUEST, text.as_bytes()) {
            *text = String::from_utf8_lossy(&blanked).into_owned();
        }
    }

    /// What was held back when a body ended. A vendor that gives a shorter range than was asked for may
    /// have cut a credential in two.
    pub fn end(status: StatusCode, held: Bytes) -> Bytes {
        if status == StatusCode::PARTIAL_CONTENT && held.len() >= MIN_START {
            vec![b'*'; held.len()].into()
        } else {
            held
        }
    }

    pub fn headers(&self, status: StatusCode, headers: &mut HeaderMap) {
        for value in headers.values_mut() {
            if let Some(blanked) = self.blanked(status, value.as_bytes()) {
                *value = fields::value(blanked);
            }
        }
    }

    fn blanked(&self, status: StatusCode, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut copy = None;
        for needle in self.needles(status) {
            for at in needle.find_iter(bytes) {
                copy.get_or_insert_with(|| bytes.to_vec())[at..at + needle.needle().len()]
                    .fill(b'*');
            }
        }
        copy
    }

    /// Masks the next part of a stream. An ending that may be the start of a credential stays in `held`.
    pub fn chunk(&self, status: StatusCode, held: &mut Bytes, chunk: Bytes) -> Bytes {
        let mut bytes = self.whole(
            status,
            if held.is_empty() {
                chunk
            } else {
                [&held[..], &chunk].concat().into()
            },
        );
        let begun = |needle: &Finder| {
            (1..needle.needle().len())
                .rev()
                .find(|len| bytes.ends_with(&needle.needle()[..*len]))
        };
        let keep = self
            .needles(status)
            .iter()
            .filter_map(begun)
            .max()
            .unwrap_or(0);
        *held = bytes.split_off(bytes.len() - keep);
        bytes
    }
}

/// Whether the body has a content coding that the transport has not undone, and that can be undone whole.
pub fn is_packed(status: StatusCode, headers: &HeaderMap) -> bool {
    let mut codings = fields::members(headers, header::CONTENT_ENCODING);
    codings.any(|coding| !coding.eq_ignore_ascii_case("identity"))
        && status != StatusCode::PARTIAL_CONTENT
        && !fields::is_event_stream(headers)
}

/// As it is, as in a URL, and as in a JSON string.
fn spellings(text: &str) -> Vec<String> {
    let json = serde_json::Value::from(text).to_string();
    let mut all = vec![
        text.to_owned(),
        json[1..json.len() - 1].to_owned(),
        query::encode(text).into_owned(),
    ];
    all.dedup();
    all
}
