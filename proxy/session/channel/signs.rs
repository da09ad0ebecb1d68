//! What a reply says about the token that it was sent: `auth.expired` and `auth.denied`.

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

/// Whether the body has to be read to know. A stream of events is no error.
pub fn may_refuse_in_body(auth: &Auth, status: StatusCode, headers: &HeaderMap) -> bool {
    let has_status = |sign: &Sign| sign.status == status.as_u16();
    auth.expired.iter().any(has_status) && !fields::is_event_stream(headers)
}

pub fn refuses_token(auth: &Auth, reply: &Reply) -> bool {
    reply.status == StatusCode::UNAUTHORIZED || shows(&auth.expired, reply)
}

pub fn denies_permission(auth: &Auth, reply: &Reply) -> bool {
    shows(&auth.denied, reply)
}

pub fn succeeded(reply: &Reply) -> bool {
    reply.status.is_success() || reply.status == StatusCode::NOT_MODIFIED
}

fn shows(signs: &[Sign], reply: &Reply) -> bool {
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
