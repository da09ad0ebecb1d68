//! Finds the methods that a POST asks for in disguise.

use crate::message::{Call, fields};
use http::{Method, header};

/// A request with more `_method` fields than this is taken to mean any method.
const MAX_FIELDS: usize = 16;

/// Web frameworks let a POST name another method in a `_method` field. They differ on which of
/// several counts, so the caller must be allowed every one.
pub fn disguised_methods(call: &Call) -> Vec<Method> {
    if call.method != Method::POST {
        return Vec::new();
    }
    let kind = fields::text(&call.headers, header::CONTENT_TYPE)
        .unwrap_or_default()
        .to_ascii_lowercase();
    let body_if = |is: bool| if is { &call.body[..] } else { &[] };
    let query = call.target.split_once('?').unwrap_or_default().1.as_bytes();
    let forms = [
        query,
        body_if(kind.is_empty() || kind.contains("urlencoded")),
    ]
    .into_iter()
    .flat_map(|form| form.split(|byte| *byte == b';'));
    let in_forms = forms
        .flat_map(form_urlencoded::parse)
        .filter(|(name, _)| name.trim() == "_method")
        .map(|(_, method)| method.into_owned());
    let multipart = body_if(kind.contains("multipart"));
    let names = memchr::memmem::find_iter(multipart, b"_method")
        .filter(|at| matches!(multipart[..*at], [.., b'"' | b'=' | b'\'' | b' ']));
    let in_parts = names.map(|at| {
        let rest = String::from_utf8_lossy(&multipart[at..multipart.len().min(at + 512)]);
        rest.split_once("\r\n\r\n")
            .and_then(|(_, content)| content.lines().next())
            .unwrap_or("?")
            .to_owned()
    });
    // What cannot be read could be anything, and only a rule for `*` allows CONNECT.
    let method = |name: String| {
        name.trim()
            .to_uppercase()
            .parse()
            .ok()
            .unwrap_or(Method::CONNECT)
    };
    let mut methods: Vec<Method> = in_forms
        .chain(in_parts)
        .map(method)
        .take(MAX_FIELDS + 1)
        .collect();
    if methods.len() > MAX_FIELDS {
        methods.push(Method::CONNECT);
    }
    methods
}
