//! Replaces credentials that a vendor echoes with `*`s. The length stays the same, and so does the
//! framing.
//!
//! An echo is recognised as plain text, with URL or JSON escapes, and in Basic's encoding. In any
//! other encoding it is not.

use crate::message::{Body, Reply, coding, fields, query};
use crate::offload;
use crate::session::plan::AuthPlan;
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use memchr::memmem::Finder;
use std::sync::Arc;

/// A shorter token or secret is not masked, because the same text could be honest data.
const MIN_TOKEN: usize = 12;
const MIN_SECRET: usize = 6;
/// A partial reply that ends in this many bytes of a credential's start has them blanked.
const MIN_START: usize = 4;

pub struct Mask {
    /// Tokens come first, and are looked for in every reply. The rest are secrets, which may be
    /// ordinary words, and are looked for only in errors.
    needles: Vec<Finder<'static>>,
    token_count: usize,
}

/// Every spelling of `tokens`, of Basic's values, and of the credentials in the upstream's `headers`.
fn token_texts(tokens: &[&str], plan: &AuthPlan) -> Vec<String> {
    let basics = (0..plan.secrets.len()).filter_map(|secret| plan.basic(secret));
    let without_scheme = basics
        .chain(tokens.iter().map(|token| (*token).to_owned()))
        .chain(plan.header_secrets.iter().cloned())
        .filter_map(|text| text.rsplit(' ').next().map(str::to_owned));
    let mut texts: Vec<String> = without_scheme
        .filter(|text| text.len() >= MIN_TOKEN)
        .flat_map(|text| spellings(&text))
        .collect();
    texts.dedup();
    texts
}

/// Every spelling of the secrets in the config.
fn secret_texts(plan: &AuthPlan) -> impl Iterator<Item = String> {
    plan.secrets
        .iter()
        .chain(&plan.auth.refresh_token)
        .map(|secret| secret.expose())
        .chain(plan.header_secrets.iter().map(String::as_str))
        .filter(|secret| secret.len() >= MIN_SECRET)
        .flat_map(spellings)
}

impl Mask {
    /// A mask for `tokens`, and for every credential in `plan`.
    pub fn new(tokens: &[&str], plan: &AuthPlan) -> Mask {
        let mut texts = token_texts(tokens, plan);
        let token_count = texts.len();
        texts.extend(secret_texts(plan));
        let needles = texts.iter().map(|text| Finder::new(text).into_owned());
        Mask {
            needles: needles.collect(),
            token_count,
        }
    }

    fn needles(&self, status: StatusCode) -> &[Finder<'static>] {
        if status.as_u16() < 400 {
            &self.needles[..self.token_count]
        } else {
            &self.needles
        }
    }

    /// The length of the longest text that is looked for.
    pub fn longest(&self) -> usize {
        self.needles
            .iter()
            .map(|needle| needle.needle().len())
            .max()
            .unwrap_or(0)
    }

    /// Masks the headers, and the body if that is held whole. A compressed body is unpacked to be
    /// searched, and stays compressed unless it holds a credential.
    pub async fn reply(self: &Arc<Self>, reply: &mut Reply) {
        let status = reply.status;
        self.headers(status, &mut reply.headers);
        let Some(mut bytes) = reply.body.bytes().cloned() else {
            return;
        };
        if is_compressed(status, &reply.headers) {
            let mask = self.clone();
            let mut headers = reply.headers.clone();
            let packed = bytes.clone();
            let unpacking = offload::run(move || {
                let plain = coding::decode(&mut headers, packed).ok()?;
                Some((headers, mask.blanked(status, &plain)))
            });
            match Box::pin(unpacking).await {
                // The unpacked body holds no credential.
                Ok(Some((_, None))) => return,
                Ok(Some((headers, Some(blanked)))) => {
                    reply.headers = headers;
                    bytes = blanked.into();
                }
                // The body may be plain, whatever its header says, so it is searched as it is.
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

    /// Masks both tokens and secrets in `text`, as in an error.
    pub fn text(&self, text: &mut String) {
        if let Some(blanked) = self.blanked(StatusCode::BAD_REQUEST, text.as_bytes()) {
            *text = String::from_utf8_lossy(&blanked).into_owned();
        }
    }

    /// The last bytes of a body, which [`Mask::chunk`] held back. A vendor that gives a shorter
    /// range than was asked for may have cut a credential in two, so there they are blanked.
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

    /// A masked copy of `bytes`, or `None` if they hold no credential.
    fn blanked(&self, status: StatusCode, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut copy = None;
        for needle in self.needles(status) {
            for start in needle.find_iter(bytes) {
                let end = start + needle.needle().len();
                let copy = copy.get_or_insert_with(|| bytes.to_vec());
                copy[start..end].fill(b'*');
            }
        }
        copy
    }

    /// Masks the next part of a stream. An ending that may be the start of a credential stays in `held`.
    pub fn chunk(&self, status: StatusCode, held: &mut Bytes, chunk: Bytes) -> Bytes {
        let joined = if held.is_empty() {
            chunk
        } else {
            [&held[..], &chunk].concat().into()
        };
        let mut bytes = self.whole(status, joined);
        let longest_start_at_end = |needle: &Finder| {
            let text = needle.needle();
            (1..text.len())
                .rev()
                .find(|len| bytes.ends_with(&text[..*len]))
        };
        let starts = self.needles(status).iter().filter_map(longest_start_at_end);
        let held_back = starts.max().unwrap_or(0);
        *held = bytes.split_off(bytes.len() - held_back);
        bytes
    }
}

/// Whether the body has a content coding that the transport has not undone, and that can be undone whole.
pub fn is_compressed(status: StatusCode, headers: &HeaderMap) -> bool {
    let mut codings = fields::members(headers, header::CONTENT_ENCODING);
    codings.any(|coding| !coding.eq_ignore_ascii_case("identity"))
        && status != StatusCode::PARTIAL_CONTENT
        && !fields::is_event_stream(headers)
}

/// `text` as it is, as in a JSON string, and as in a URL.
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
