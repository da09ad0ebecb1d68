//! Keeps web pages from driving a gateway that asks for no credentials.

use crate::message::fields;
use crate::problem::{Code, Problem};
use http::header;
use http::request::Parts;
use std::net::IpAddr;

pub fn host(request: &Parts) -> Option<&str> {
    request
        .uri
        .authority()
        .map(|authority| authority.as_str())
        .or_else(|| fields::text(&request.headers, header::HOST))
}

/// A page on a name that its owner points at 127.0.0.1 is the same origin as the gateway, so only `Host` gives it away.
pub fn check_host(request: &Parts, allowed: &[String]) -> Result<(), Problem> {
    let Some(host) = host(request).or_else(|| request.headers.get(header::HOST).map(|_| "")) else {
        return Ok(());
    };
    let name = host
        .trim_end_matches(|c: char| c.is_ascii_digit())
        .strip_suffix(':')
        .unwrap_or(host);
    let name = name
        .strip_prefix('[')
        .and_then(|name| name.strip_suffix(']'))
        .unwrap_or(name);
    let local = name == "127.0.0.1"
        || name.eq_ignore_ascii_case("localhost")
        || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
    if local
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

/// `Sec-Fetch-Site` covers the requests that carry no `Origin`, such as an image's.
pub fn check_origin(request: &Parts) -> Result<(), Problem> {
    let same = |origin: &http::HeaderValue| {
        let authority = origin
            .to_str()
            .ok()
            .and_then(|origin| origin.split_once("://"));
        authority
            .zip(host(request))
            .is_some_and(|((_, theirs), ours)| theirs.eq_ignore_ascii_case(ours))
    };
    let site = request
        .headers
        .get(const { http::HeaderName::from_static("sec-fetch-site") });
    if request.headers.get(header::ORIGIN).is_none_or(same)
        && site.is_none_or(|site| site == "same-origin" || site == "none")
    {
        return Ok(());
    }
    Err(Code::NotAllowed
        .because("This request comes from a web page on another site. Call the gateway directly."))
}
