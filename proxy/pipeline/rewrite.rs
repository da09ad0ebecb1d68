//! Makes URLs that name the vendor name the gateway, as this caller reaches it.

use super::state::RequestState;
use crate::callers::browser;
use crate::handler::Role;
use crate::message::{Response, link, value};
use crate::snapshot::Stack;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, header};

/// Rewrites `Location`, `Content-Location` and `Link`.
pub fn links(response: &mut Response, state: &RequestState, upstream: &Stack, head: &Parts) {
    let rewrite = |reference: &str| at_gateway(reference, state, upstream, head);
    for (name, text) in &mut response.fields {
        let rewritten = match *name {
            header::LOCATION | header::CONTENT_LOCATION => text.to_str().ok().and_then(rewrite),
            header::LINK => each_link(text, rewrite),
            _ => None,
        };
        if let Some(rewritten) = rewritten {
            *text = value(rewritten);
        }
    }
}

/// The gateway's URL for the vendor's `reference`. `None` if that leads somewhere else.
fn at_gateway(
    reference: &str,
    state: &RequestState,
    upstream: &Stack,
    head: &Parts,
) -> Option<String> {
    let rest = upstream.origin.within(reference)?;
    let is_absolute = link::split_authority(reference).0.is_some();
    let host = if is_absolute {
        browser::host(head)
    } else {
        None
    };
    let url = format!("{}{rest}", base(state, upstream, host));
    if url.is_empty() {
        return Some("/".to_owned());
    }
    Some(url)
}

/// A `Link` header with `rewrite` applied to each target. `None` if the header cannot be read.
fn each_link(header: &HeaderValue, rewrite: impl Fn(&str) -> Option<String>) -> Option<String> {
    let text = String::from_utf8_lossy(header.as_bytes());
    let mut links = Vec::new();
    for link in link::parse(&text)?.iter() {
        let rewritten = rewrite(link.target);
        let target = rewritten.as_deref().unwrap_or(link.target);
        links.push(format!("<{target}>{}", link.parameters));
    }
    Some(links.join(", "))
}

/// What stands before the vendor's paths in a URL of the gateway. Without a `Host` that is fit to repeat, the
/// URL is left relative.
pub fn base(state: &RequestState, upstream: &Stack, host: Option<&str>) -> String {
    let scheme = if state.peer.tls { "https" } else { "http" };
    let own = host
        .filter(|host| host.parse::<Authority>().is_ok())
        .map(|host| format!("{scheme}://{host}"))
        .unwrap_or_default();
    if state.peer.port.role != Role::Main {
        return own;
    }
    let root = match &state.snapshot.config.server.public_url {
        Some(url) => url.trim_end_matches('/'),
        None => &own,
    };
    format!("{root}/{}", upstream.name)
}
