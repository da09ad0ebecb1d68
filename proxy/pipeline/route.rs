//! Which upstream a request is for, and its target within it.

use super::state::RequestState;
use crate::callers::browser;
use crate::handler::Role;
use crate::message::path::NormalizedPath;
use crate::message::query;
use crate::problem::{Code, Problem};
use crate::snapshot::{Snapshot, Stack};
use http::Method;
use http::request::Parts;
use std::borrow::Cow;

/// Borrows from the snapshot for `'s`, and from the request for `'r`.
pub struct RequestRoute<'s, 'r> {
    /// What the request calls the upstream.
    pub name: &'r str,
    /// `None` if no upstream has that name, which only a known caller is told.
    pub upstream: Option<&'s Stack>,
    /// Path and query, byte for byte.
    pub target: Cow<'r, str>,
}

impl<'s: 'r, 'r> RequestRoute<'s, 'r> {
    pub fn of(state: &RequestState<'s>, head: &'r Parts) -> Result<RequestRoute<'s, 'r>, Problem> {
        check_method(&head.method)?;
        let whole = head
            .uri
            .path_and_query()
            .map_or("", |target| target.as_str());
        let Some(rest) = whole.strip_prefix('/') else {
            return Err(Code::BadRequest
                .because("The request target must be a path in UTF-8 that starts with `/`."));
        };
        let snapshot = state.snapshot;
        let (name, target) = match state.peer.port.role {
            Role::Only(index) => (name_at_listener(snapshot, index, head), whole),
            _ => rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len())),
        };
        let target = if target.starts_with('/') {
            target.into()
        } else {
            format!("/{target}").into()
        };
        Ok(RequestRoute {
            name,
            upstream: snapshot.upstreams.get(name).map(|upstream| &**upstream),
            target,
        })
    }

    pub fn raw_path(&self) -> &str {
        query::path_of(&self.target)
    }

    pub fn normalized_path(&self) -> Result<NormalizedPath<'_>, Problem> {
        NormalizedPath::read(self.raw_path()).map_err(|what| {
            Code::BadRequest.because(format!(
                "The path holds {what}, which a vendor could read as another path. Send the plain path."
            ))
        })
    }

    pub fn known_upstream(&self) -> Result<&'s Stack, Problem> {
        self.upstream.ok_or_else(|| {
            Code::UnknownUpstream.because(
                "The path must start with the name of an upstream: /NAME/path. On a listener with `upstream_from_host`, the host must. Health and metrics are on the admin port.",
            )
        })
    }
}

/// TRACE would echo the vendor's credential, and CONNECT asks for a tunnel. A vendor may read `delete` as
/// DELETE, which the gateway would not.
fn check_method(method: &Method) -> Result<(), Problem> {
    let has_lower_case = method
        .as_str()
        .bytes()
        .any(|byte| byte.is_ascii_lowercase());
    if has_lower_case || matches!(*method, Method::TRACE | Method::CONNECT) {
        return Err(
            Code::BadRequest.because("TRACE, CONNECT and methods in lower case are not forwarded.")
        );
    }
    Ok(())
}

/// The upstream that the listener with this `index` serves to this request, or "" if there is none.
fn name_at_listener<'s>(snapshot: &'s Snapshot, index: usize, head: &Parts) -> &'s str {
    let Some(listener) = snapshot.config.listeners.get(index) else {
        return "";
    };
    if !listener.upstream_from_host {
        return &listener.upstream;
    }
    let host = browser::host(head).unwrap_or_default();
    let label = host.split(['.', ':']).next().unwrap_or_default();
    // Case does not count in a host, and `check` refuses names that differ only in it.
    let mut names = snapshot.upstreams.keys();
    let name = names.find(|name| name.eq_ignore_ascii_case(label));
    name.map_or("", String::as_str)
}
