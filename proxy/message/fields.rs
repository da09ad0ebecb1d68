//! Header names, and which headers cross the gateway.

use crate::clock::WallTime;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue};

pub mod names {
    use http::HeaderName;

    pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
    pub const CALLS: HeaderName = HeaderName::from_static("sluicegate-calls");
    pub const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
    pub const FLATTEN: HeaderName = HeaderName::from_static("sluicegate-flatten");
    pub const LIST: HeaderName = HeaderName::from_static("sluicegate-list");
    pub const LIST_REASON: HeaderName = HeaderName::from_static("sluicegate-list-reason");
    pub const VERIFIED: HeaderName = HeaderName::from_static("sluicegate-verified");
    pub const PREFER: HeaderName = HeaderName::from_static("prefer");
    pub const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");
    pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
    pub const SERVER_TIMING: HeaderName = HeaderName::from_static("server-timing");
}

/// The headers whose value is computed from a body's bytes, content coding included.
pub const DIGESTS: [&str; 4] = ["content-digest", "content-md5", "repr-digest", "digest"];

/// A header value from text that the gateway composed. Text that no header may hold becomes empty.
pub fn value(text: impl Into<Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into()).unwrap_or(HeaderValue::from_static(""))
}

/// A header's first line without the spaces around it, if it is ASCII.
pub fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok().map(str::trim_ascii)
}

pub fn number(headers: &HeaderMap, name: impl AsHeaderName) -> Option<u64> {
    text(headers, name)?.parse().ok()
}

/// A number that is written in digits alone, with no sign or space. One that is too large becomes the largest.
pub fn digits(text: &str) -> Option<u64> {
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    Some(text.parse().unwrap_or(u64::MAX))
}

pub fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<WallTime> {
    let text = text(headers, name)?;
    if let Ok(time) = httpdate::parse_http_date(text) {
        return Some(WallTime::from(time));
    }
    // RFC 9111 section 4.2 asks a cache to match dates whatever their case.
    let upper = text.to_ascii_uppercase();
    let time = chrono::NaiveDateTime::parse_from_str(&upper, "%a, %d %b %Y %H:%M:%S GMT").ok()?;
    let secs = u64::try_from(time.and_utc().timestamp()).ok()?;
    Some(WallTime::from_secs(secs))
}

/// As [`date`], but only if it is on one line and spelt exactly as RFC 9110 has it, case aside.
pub fn exact_date(headers: &HeaderMap, name: &HeaderName) -> Option<WallTime> {
    if headers.get_all(name).iter().count() != 1 {
        return None;
    }
    let text = text(headers, name)?;
    let date = date(headers, name)?;
    let is_exact =
        httpdate::parse_http_date(text).is_ok() || date.http_date().eq_ignore_ascii_case(text);
    if is_exact { Some(date) } else { None }
}

/// The members of a comma-separated header, over all its lines.
pub fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let lines = headers
        .get_all(name)
        .into_iter()
        .filter_map(|line| std::str::from_utf8(line.as_bytes()).ok());
    lines
        .flat_map(|line| split_unquoted(line, ','))
        .map(str::trim)
        .filter(|member| !member.is_empty())
}

/// Takes the `unwanted` members out of a comma-separated header.
pub fn remove_members(headers: &mut HeaderMap, name: HeaderName, unwanted: impl Fn(&str) -> bool) {
    let others: Vec<&str> = members(headers, &name)
        .filter(|member| !unwanted(member))
        .collect();
    let others = others.join(", ");
    headers.remove(&name);
    if !others.is_empty() {
        headers.insert(name, value(others));
    }
}

/// Splits at each `separator` that stands outside a quoted string.
pub fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let mut escaped = false;
    text.split(move |c| {
        if escaped {
            escaped = false;
            return false;
        }
        match c {
            '\\' if quoted => escaped = true,
            '"' => quoted = !quoted,
            _ => return c == separator && !quoted,
        }
        false
    })
}

/// `name=value` or `name="value"` as its two parts; a bare name has no value.
pub fn parameter(text: &str) -> (&str, Option<&str>) {
    match text.split_once('=') {
        Some((name, value)) => (name.trim(), Some(value.trim().trim_matches('"'))),
        None => (text.trim(), None),
    }
}

/// Whether `Accept` or `Accept-Encoding` names `wanted` with a weight above zero.
pub fn accepts(headers: &HeaderMap, name: HeaderName, wanted: &str) -> bool {
    members(headers, name).any(|member| {
        let mut parts = member.split(';').map(parameter);
        let is_wanted = parts
            .next()
            .is_some_and(|(kind, _)| kind.eq_ignore_ascii_case(wanted));
        is_wanted && !parts.any(is_zero_weight)
    })
}

fn is_zero_weight((name, value): (&str, Option<&str>)) -> bool {
    name.eq_ignore_ascii_case("q") && value.and_then(|weight| weight.parse().ok()) == Some(0.0)
}

/// A vendor's field name, made fit for a header or a message.
pub fn quotable(name: &str) -> String {
    name.chars()
        .take(64)
        .map(|c| if c.is_ascii_graphic() { c } else { '?' })
        .collect()
}

/// Whether the body is a stream of server-sent events, which may never end.
pub fn is_event_stream(headers: &HeaderMap) -> bool {
    text(headers, header::CONTENT_TYPE).is_some_and(|kind| kind.starts_with("text/event-stream"))
}

/// Makes `Age` say that the reply is older by `more`.
pub fn add_age(headers: &mut HeaderMap, more: std::time::Duration) {
    if more.as_secs() > 0 {
        let stated = number(headers, header::AGE).unwrap_or(0);
        headers.insert(header::AGE, stated.saturating_add(more.as_secs()).into());
    }
}

pub fn is_json(headers: &HeaderMap) -> bool {
    let Some(content_type) = text(headers, header::CONTENT_TYPE) else {
        return false;
    };
    let media_type = content_type.split(';').next().unwrap_or_default();
    let media_type = media_type.trim().to_ascii_lowercase();
    media_type.ends_with("/json") || media_type.ends_with("+json")
}

/// The value of an `Authorization` header for Basic authentication.
pub fn basic(user: &str, password: &str) -> String {
    format!(
        "Basic {}",
        BASE64_STANDARD.encode(format!("{user}:{password}"))
    )
}

/// What follows `scheme` in the `Authorization` header.
pub fn authorization<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, rest) = text(headers, header::AUTHORIZATION)?.split_once(' ')?;
    if !given.eq_ignore_ascii_case(scheme) {
        return None;
    }
    Some(rest.trim_start())
}

/// The user and password of Basic authentication.
pub fn basic_credentials(headers: &HeaderMap) -> Option<(String, String)> {
    let encoded = authorization(headers, "basic")?;
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    let (user, password) = pair.split_once(':')?;
    Some((user.to_owned(), password.to_owned()))
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    ) || name.starts_with("proxy-")
}

/// Whether a caller's header stops at the gateway.
pub fn is_stopped_request_header(name: &str) -> bool {
    is_hop_by_hop(name)
        || name.starts_with("sluicegate-")
        || name.starts_with("x-forwarded-")
        || matches!(
            name,
            "host" | "content-length" | "expect" | "accept-encoding" | "forwarded"
            // The caller's own credentials.
            | "authorization" | "cookie" | "x-auth-token"
            // These would let a request mean something else than the `allow` rule saw.
            | "x-http-method-override" | "x-http-method" | "x-method-override" | "x-original-url" | "x-rewrite-url"
        )
}

/// Whether a vendor's header stops at the gateway.
pub fn is_stopped_reply_header(name: &str) -> bool {
    is_hop_by_hop(name)
        || name.starts_with("sluicegate-")
        || matches!(
            name,
            "set-cookie"
                | "set-cookie2"
                | "authorization"
                | "alt-svc"
                | "strict-transport-security"
        )
}

/// Whether `stops` names this header, also with `_` for `-`: CGI-style servers read `X_Http_Method` as
/// `X-Http-Method`.
pub fn is_stopped(name: &str, stops: impl Fn(&str) -> bool) -> bool {
    stops(name) || (name.bytes().any(|byte| byte == b'_') && stops(&name.replace('_', "-")))
}

/// The end-to-end headers, less those that `stops` names.
pub fn passing(headers: &HeaderMap, stops: impl Fn(&str) -> bool) -> HeaderMap {
    // `Connection` may name further headers as hop-by-hop. It seldom does, so it is seldom parsed.
    let is_usual = |line: &HeaderValue| line == "keep-alive" || line == "close";
    let names_others = headers
        .iter()
        .any(|(name, line)| name == header::CONNECTION && !is_usual(line));
    let named: Vec<&str> = if names_others {
        members(headers, header::CONNECTION).collect()
    } else {
        Vec::new()
    };
    let mut passed = HeaderMap::new();
    for (name, value) in headers {
        let text = name.as_str();
        if !is_stopped(text, &stops) && !named.iter().any(|hop| hop.eq_ignore_ascii_case(text)) {
            passed.append(name, value.clone());
        }
    }
    passed
}

/// Appends one HTTP/1 header line, with the name in the usual capitals.
pub fn write_line(out: &mut Vec<u8>, name: &HeaderName, value: &[u8]) {
    match usual_capitals(name) {
        Some(written) => out.extend_from_slice(written.as_bytes()),
        None => {
            let start = out.len();
            out.extend_from_slice(name.as_str().as_bytes());
            for word in out[start..].split_mut(|byte| *byte == b'-') {
                if let Some(first) = word.first_mut() {
                    first.make_ascii_uppercase();
                }
            }
        }
    }
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

pub fn write_length(out: &mut Vec<u8>, length: u64) {
    write_line(
        out,
        &header::CONTENT_LENGTH,
        itoa::Buffer::new().format(length).as_bytes(),
    );
}

/// The names that nearly every message has, ready made.
fn usual_capitals(name: &HeaderName) -> Option<&'static str> {
    Some(match name.as_str() {
        "accept-encoding" => "Accept-Encoding",
        "age" => "Age",
        "cache-control" => "Cache-Control",
        "cache-status" => "Cache-Status",
        "content-length" => "Content-Length",
        "content-type" => "Content-Type",
        "date" => "Date",
        "etag" => "ETag",
        "host" => "Host",
        "server" => "Server",
        "server-timing" => "Server-Timing",
        "sluicegate-calls" => "Sluicegate-Calls",
        "user-agent" => "User-Agent",
        "x-request-id" => "X-Request-Id",
        _ => return None,
    })
}
