//! Finds the methods that a request names in a `_method` field.
//!
//! Web frameworks let such a field take the place of the request's own method. They differ on what
//! they take for the field and on which of several counts, so every reading that a known framework
//! makes is reported, and the caller must be allowed them all.

use http::{HeaderValue, Method};
use memchr::memmem;
use percent_encoding::percent_decode;
use serde::Deserialize;

/// Stands for a value that cannot be read, and so could be any method. Only a rule for `*` allows it.
pub const ANY: Method = Method::CONNECT;
const KNOWN: [Method; 7] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::OPTIONS,
];

/// The body of a POST, as the vendor will get it.
pub struct PostBody<'a> {
    /// Every `Content-Type` line.
    pub types: Vec<&'a HeaderValue>,
    pub has_coding: bool,
    pub bytes: &'a [u8],
}

/// Some APIs, such as WordPress's, heed the query whatever the method. Most heed it only in a POST,
/// so elsewhere a value that is no method is data.
pub fn in_query(method: &Method, target: &str) -> Vec<Method> {
    let Some((_, query)) = target.split_once('?') else {
        return Vec::new();
    };
    let mut methods = distinct(in_form(query.as_bytes()));
    if method != Method::POST {
        methods.retain(|named| *named != ANY);
    }
    methods
}

/// Frameworks differ on how they match a `Content-Type`, so a body is read in each way that any part of its
/// type suggests. A compressed form cannot be read, and so could name any method.
pub fn in_body(body: &PostBody) -> Vec<Method> {
    let types: Vec<Vec<u8>> = body
        .types
        .iter()
        .map(|line| line.as_bytes().trim_ascii().to_ascii_lowercase())
        .collect();
    let says = |word: &str| {
        let mut lines = types.iter();
        lines.any(|line| memmem::find(line, word.as_bytes()).is_some())
    };
    let is_form = says("urlencoded");
    let is_multipart = says("multipart");
    if body.has_coding && (is_form || is_multipart) {
        return vec![ANY];
    }
    let mut methods = Vec::new();
    // A POST without a type is read as a form.
    let has_no_type = types.is_empty() || types.iter().any(Vec::is_empty);
    if is_form || has_no_type {
        methods.extend(distinct(in_form(body.bytes)));
    }
    if is_multipart {
        methods.extend(distinct(in_parts(body.bytes)));
        // Rack reads it as a form if it finds no boundary. An upload is full of text that is no method.
        methods.extend(distinct(in_form(body.bytes).filter(|named| *named != ANY)));
    }
    if says("json") {
        methods.extend(in_json(body.bytes));
    }
    methods
}

/// Each method once. So there are at most eight, however many fields a request has.
fn distinct(methods: impl Iterator<Item = Method>) -> Vec<Method> {
    let mut found = Vec::new();
    for method in methods {
        if !found.contains(&method) {
            found.push(method);
        }
    }
    found
}

fn method_named(value: &str) -> Method {
    let name = value.trim_matches(is_padding).to_uppercase();
    KNOWN
        .into_iter()
        .find(|known| *known == *name)
        .unwrap_or(ANY)
}

fn is_padding(c: char) -> bool {
    c.is_whitespace() || c == '\0'
}

/// Rack skips brackets before a name, and ends it at the next one. PHP ends it at a NUL, and reads
/// a dot as an underscore.
fn is_method_field(name: &str) -> bool {
    let name = name.trim_start_matches(|c| is_padding(c) || matches!(c, '[' | ']'));
    let key = name.split(['[', ']', '\0']).next().unwrap_or_default();
    matches!(key.trim_end(), "_method" | ".method")
}

fn in_form(form: &[u8]) -> impl Iterator<Item = Method> {
    form.split(|byte| *byte == b';')
        .flat_map(form_urlencoded::parse)
        .filter(|(name, _)| is_method_field(name))
        .map(|(_, value)| method_named(&value))
}

/// Parsers disagree about the boundary, so it is not used. Any text that looks like a part's head
/// counts as one, and the line after the next blank line is its value.
fn in_parts(body: &[u8]) -> impl Iterator<Item = Method> {
    const BLANK_LINE: &[u8] = b"\r\n\r\n";
    let mut start = 0;
    let ends = memmem::find_iter(body, BLANK_LINE).chain([body.len()]);
    ends.filter_map(move |end| {
        let head = head_in(body.get(start..end)?).filter(|head| names_method_field(head));
        start = end + BLANK_LINE.len();
        // A lenient parser would end this head earlier, and find another value.
        if memmem::find(head?, b"\n\n").is_some() {
            return Some(ANY);
        }
        let rest = body.get(start..).unwrap_or_default();
        let line = rest[..rest.len().min(64)]
            .split(|byte| *byte == b'\r')
            .next()?;
        Some(method_named(&String::from_utf8_lossy(line)))
    })
}

/// The end of `text`, from the first header that can name a part.
fn head_in(text: &[u8]) -> Option<&[u8]> {
    let is_header = |at: &usize| {
        [&b"content-disposition:"[..], b"content-id:"]
            .iter()
            .any(|name| {
                let written = text[*at..].get(..name.len());
                written.is_some_and(|written| written.eq_ignore_ascii_case(name))
            })
    };
    let at = memchr::memchr2_iter(b'c', b'C', text).find(is_header)?;
    Some(&text[at..])
}

/// A name may be quoted or not, and hold percent escapes. A backslash escapes in a quoted name, and ends
/// a bare one, as any other separator does.
fn names_method_field(head: &[u8]) -> bool {
    let head = percent_decode(head).decode_utf8_lossy();
    let is_separator = |c: char| c.is_whitespace() || "\"'\\/;:,=?@()<>{}".contains(c);
    [head.replace('\\', ""), head.into_owned()]
        .iter()
        .any(|reading| reading.split(is_separator).any(is_method_field))
}

/// Laravel takes the field from a JSON object too.
fn in_json(body: &[u8]) -> Option<Method> {
    #[derive(Deserialize)]
    struct Object<'a> {
        #[serde(rename = "_method", borrow)]
        method: Option<&'a serde_json::value::RawValue>,
    }
    if !body.trim_ascii_start().starts_with(b"{") {
        return None;
    }
    match serde_json::from_slice::<Object>(body) {
        Ok(object) => {
            let value: String = serde_json::from_str(object.method?.get()).ok()?;
            Some(method_named(&value)).filter(|named| *named != ANY)
        }
        // The JSON is sound, so the field is there twice.
        Err(error) if error.is_data() => Some(ANY),
        Err(_) => None,
    }
}
