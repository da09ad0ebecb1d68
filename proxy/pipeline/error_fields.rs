//! Repeats the cause of one of the gateway's own errors in the fields that the vendor's SDKs print.

use crate::message::{Body, Response};
use crate::session::fill_json;
use crate::snapshot::Stack;
use serde_json::{Map, Value};

/// `response` was made from a `Problem`. The fields that its body has already stay as they are.
pub fn add(response: &mut Response, upstream: &Stack) {
    let templates = &upstream.config.error_fields;
    if templates.is_empty() {
        return;
    }
    let body = response.body.bytes().map_or(&[][..], |body| body);
    let Ok(problem) = serde_json::from_slice::<Map<String, Value>>(body) else {
        return;
    };
    let mut fields = problem.clone();
    for (name, template) in templates {
        let value = fill_json(template, &|name| problem.get(name).cloned());
        fields.entry(name).or_insert(value);
    }
    response.body = Body::Full(format!("{}\n", Value::Object(fields)).into());
}
