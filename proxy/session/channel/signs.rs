//! What a reply says about the token that its call carried.
//!
//! A *sign* is an entry of `auth.expired` or `auth.denied`: a status, and perhaps a field of the
//! JSON body. A reply that matches `auth.expired` is treated as a 401 throughout this stage.

use crate::config::{Auth, Sign};
use crate::message::{Reply, fields};
use crate::session::document;
use http::{HeaderMap, StatusCode};
use serde_json::Value;

/// A larger body is data, and is not parsed to look for an error.
const MAX_BODY: usize = 64 << 10;

/// Whether the status alone says that the token was refused.
pub fn refuses_by_status(auth: &Auth, status: StatusCode) -> bool {
    let says_so = |sign: &Sign| sign.status == status.as_u16() && sign.field.is_none();
    status == StatusCode::UNAUTHORIZED || auth.expired.iter().any(says_so)
}

/// Whether only the body can tell if the token was refused. A stream of events is never an error.
pub fn may_refuse_in_body(auth: &Auth, status: StatusCode, headers: &HeaderMap) -> bool {
    let has_status = |sign: &Sign| sign.status == status.as_u16();
    auth.expired.iter().any(has_status) && !fields::is_event_stream(headers)
}

/// Whether the reply is a 401, or matches `auth.expired`.
pub fn refuses_token(auth: &Auth, reply: &Reply) -> bool {
    reply.status == StatusCode::UNAUTHORIZED || matches_any(&auth.expired, reply)
}

/// Whether the reply matches `auth.denied`, and so is about a permission and not about the token.
pub fn denies_permission(auth: &Auth, reply: &Reply) -> bool {
    matches_any(&auth.denied, reply)
}

pub fn succeeded(reply: &Reply) -> bool {
    reply.status.is_success() || reply.status == StatusCode::NOT_MODIFIED
}

fn matches_any(signs: &[Sign], reply: &Reply) -> bool {
    // The body is parsed at most once, and only if a sign with this status names a field.
    let mut body = None;
    let has_status = |sign: &&Sign| sign.status == reply.status.as_u16();
    signs.iter().filter(has_status).any(|sign| {
        let Some(path) = &sign.field else {
            return true;
        };
        let body = body.get_or_insert_with(|| {
            let bytes = reply.body.bytes().filter(|bytes| bytes.len() <= MAX_BODY);
            bytes.map_or(Value::Null, |bytes| document::parse(bytes))
        });
        match (document::field(body, path), &sign.value) {
            (Some(found), Some(wanted)) => document::text(found) == document::text(wanted),
            (Some(found), None) => !matches!(found, Value::Null | Value::Bool(false)),
            (None, _) => false,
        }
    })
}
