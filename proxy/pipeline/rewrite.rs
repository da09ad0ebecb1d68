//! Makes URLs that name the vendor name the gateway, as this caller reaches it.

use super::state::RequestState;
use crate::callers::browser;
use crate::handler::Role;
use crate::message::{Response, link, value};
use crate::snapshot::Upstream;
use http::header;
use http::request::Parts;
use http::uri::Authority;

pub fn links(response: &mut Response, state: &RequestState, upstream: &Upstream, head: &Parts) {
    let origin = &upstream.origin;
    let one = |reference: &str| {
        let rest = origin.within(reference)?;
        let absolute = link::split_authority(reference).0.is_some();
        let rewritten = format!(
            "{}{rest}",
            base(state, upstream, browser::host(head).filter(|_| absolute))
        );
        Some(if rewritten.is_empty() {
            "/".to_owned()
        } else {
            rewritten
        })
    };
    for (name, text) in &mut response.fields {
        let rewritten = match *name {
            header::LOCATION | header::CONTENT_LOCATION => text.to_str().ok().and_then(one),
            header::LINK => link::parse(&String::from_utf8_lossy(text.as_bytes())).map(|links| {
                let each = links.iter().map(|link| {
                    format!(
                        "<{}>{}",
                        one(link.target).as_deref().unwrap_or(link.target),
                        link.parameters
                    )
                });
                each.collect::<Vec<_>>().join(", ")
            }),
            _ => None,
        };
        if let Some(rewritten) = rewritten {
            *text = value(rewritten);
        }
    }
}

/// Without a `Host` that is fit to repeat, the URL is left relative.
pub fn base(state: &RequestState, upstream: &Upstream, host: Option<&str>) -> String {
    let scheme = if state.peer.tls { "https" } else { "http" };
    let own = host
        .filter(|host| host.parse::<Authority>().is_ok())
        .map(|host| format!("{scheme}://{host}"))
        .unwrap_or_default();
    if state.peer.port.role != Role::Main {
        return own;
    }
    let public = state.snapshot.config.server.public_url.as_deref();
    format!(
        "{}/{}",
        public.map_or(&*own, |url| url.trim_end_matches('/')),
        upstream.name
    )
}
