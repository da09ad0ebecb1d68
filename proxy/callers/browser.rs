//! Keeps web pages from driving a gateway that asks for no credentials.
//!
//! A browser on the same machine can reach loopback. A page of another site gives itself away by `Origin` or
//! `Sec-Fetch-Site`. A page whose own name has been pointed at loopback (DNS rebinding) does so by `Host`.

use crate::message::fields;
use crate::problem::{Code, Problem};
use http::request::Parts;
use http::{HeaderName, HeaderValue, header};
use std::net::IpAddr;

/// The host and port that the request names, in HTTP/1 or HTTP/2.
pub fn host(request: &Parts) -> Option<&str> {
    request
        .uri
        .authority()
        .map(|authority| authority.as_str())
        .or_else(|| fields::text(&request.headers, header::HOST))
}

/// Refuses a `Host` that is neither loopback nor in `allowed`. Browsers always send one, so a request without
/// any passes.
pub fn check_host(request: &Parts, allowed: &[String]) -> Result<(), Problem> {
    let host = host(request);
    if host.is_none() && !request.headers.contains_key(header::HOST) {
        return Ok(());
    }
    let name = name_of_host(host.unwrap_or_default());
    if is_loopback(name)
        || allowed
            .iter()
            .any(|allowed| allowed.eq_ignore_ascii_case(name))
    {
        return Ok(());
    }
    Err(Code::NotAllowed.because(
        "Without credentials, `Host` must name loopback. Add the name to `server.hosts`, or configure callers.",
    ))
}

/// Without the port, and without the brackets of an IPv6 address.
fn name_of_host(host: &str) -> &str {
    let before_digits = host.trim_end_matches(|c: char| c.is_ascii_digit());
    let name = before_digits.strip_suffix(':').unwrap_or(host);
    let in_brackets = name
        .strip_prefix('[')
        .and_then(|name| name.strip_suffix(']'));
    in_brackets.unwrap_or(name)
}

fn is_loopback(name: &str) -> bool {
    name == "127.0.0.1"
        || name.eq_ignore_ascii_case("localhost")
        || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// Refuses a request that a page of another site has made. `Sec-Fetch-Site` covers the requests that carry no
/// `Origin`, such as an image's.
pub fn check_origin(request: &Parts) -> Result<(), Problem> {
    let origin = request.headers.get(header::ORIGIN);
    let site = request
        .headers
        .get(const { HeaderName::from_static("sec-fetch-site") });
    let is_own_origin = origin.is_none_or(|origin| names_own_host(origin, request));
    let is_own_site = site.is_none_or(|site| site == "same-origin" || site == "none");
    if is_own_origin && is_own_site {
        return Ok(());
    }
    Err(Code::NotAllowed
        .because("This request comes from a web page on another site. Call the gateway directly."))
}

fn names_own_host(origin: &HeaderValue, request: &Parts) -> bool {
    let Some((_, theirs)) = origin.to_str().unwrap_or_default().split_once("://") else {
        return false;
    };
    host(request).is_some_and(|ours| theirs.eq_ignore_ascii_case(ours))
}
