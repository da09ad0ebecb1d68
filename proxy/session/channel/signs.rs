//! What a reply says about the token that it was sent: `auth.expired` and `auth.denied`.

use crate::config::Sign;
use crate::message::{Reply, fields};
use crate::session::document;
use crate::session::plan::AuthPlan;
use http::{HeaderMap, StatusCode, header};
use serde_json::Value;

/// A larger body is data, and is not parsed to look for an error.
const MAX_BODY: usize = 64 << 10;

impl AuthPlan {
    /// Whether the status alone says that the token was refused.
    pub(in crate::session) fn refuses_by_status(&self, status: StatusCode) -> bool {
        let says_so = |sign: &Sign| sign.status == status.as_u16() && sign.field.is_none();
        status == StatusCode::UNAUTHORIZED || self.auth.expired.iter().any(says_so)
    }

    /// Whether the body has to be read to know. A stream of events may never end, and is no error.
    pub(in crate::session) fn may_refuse_in_body(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool {
        let has_status = |sign: &Sign| sign.status == status.as_u16();
        self.auth.expired.iter().any(has_status)
            && !fields::text(headers, header::CONTENT_TYPE)
                .is_some_and(|kind| kind.starts_with("text/event-stream"))
    }

    pub(in crate::session) fn refuses_token(&self, reply: &Reply) -> bool {
        reply.status == StatusCode::UNAUTHORIZED || shows(&self.auth.expired, reply)
    }

    pub(in crate::session) fn denies_permission(&self, reply: &Reply) -> bool {
        shows(&self.auth.denied, reply)
    }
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
