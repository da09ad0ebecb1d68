//! The admin listener: health, metrics, status, reload and purge.

mod advice;
mod control;
mod gauges;
mod health;
mod log_level;
mod page;
mod status;

pub use control::{Control, ProcessStatus, Reloaded, Revision};

use crate::cache::Outdated;
use crate::callers::{KeyDigest, browser};
use crate::handler::{Exchange, Handler, Peer, Port};
use crate::message::path::NormalizedPath;
use crate::message::{Reply, Response, fields, query, value};
use crate::problem::{Code, Problem};
use crate::snapshot::{Snapshot, Upstream};
use crate::telemetry::RequestRecord;
use http::request::Parts;
use http::{Method, StatusCode, header};
use serde_json::json;
use status::Status;
use std::sync::Arc;

const TEXT: &str = "text/plain; charset=utf-8";

pub struct Admin(pub Arc<dyn Control>);

impl Handler for Admin {
    async fn handle(&self, peer: &Peer, exchange: &mut impl Exchange) {
        let mut record = RequestRecord::begin(exchange.head());
        let result = match exchange.check_head() {
            Ok(()) => answer(&*self.0, &peer.port, exchange.head()).await,
            Err(problem) => Err(problem),
        };
        let response = record.conclude(result.map(Response::from));
        record.deliver(exchange, response).await;
        if !exchange.head().method.is_safe() {
            record.log(peer, exchange.head(), "(admin)", "(none)", None);
        }
    }
}

async fn answer(control: &dyn Control, port: &Port, request: &Parts) -> Result<Reply, Problem> {
    let snapshot = &control.snapshot();
    let ok = |kind, body: String| Ok(Reply::new(StatusCode::OK, kind, body));
    let method = if request.method == Method::HEAD {
        "GET"
    } else {
        request.method.as_str()
    };
    match (method, request.uri.path()) {
        ("GET", "/healthz") => return ok(TEXT, "ok\n".into()),
        ("GET", "/readyz") => return Ok(readiness(&control.process_status())),
        ("GET", "/metrics") => {
            return ok(
                prometheus::TEXT_FORMAT,
                gauges::exposition(&Status::of(control, snapshot)),
            );
        }
        _ => {}
    }
    if let Err(problem) = admit(snapshot, port, request) {
        let mut reply = Reply::from(&problem);
        // So that a browser asks for the key.
        if let Some(challenge) = reply.headers.get_mut(header::WWW_AUTHENTICATE) {
            *challenge = value("Basic realm=\"sluicegate\"");
        }
        return Ok(reply);
    }
    match (method, request.uri.path()) {
        ("GET", "/") => {
            let chosen = query::get(&request.uri.to_string(), "upstream");
            Ok(page::reply(&Status::of(control, snapshot), chosen.as_deref()))
        }
        ("GET", "/page.js") => ok("text/javascript", page::SCRIPT.into()),
        ("GET", "/page.css") => ok("text/css", page::STYLE.into()),
        ("GET", "/status") => Ok(Reply::json(StatusCode::OK, &Status::of(control, snapshot))),
        ("POST", "/reload") => {
            let failed = |error| Code::BadConfig.because(format!("The old config goes on serving. {error}"));
            let reloaded = control.reload().await.map_err(failed)?;
            Ok(Reply::json(StatusCode::OK, &reloaded))
        }
        ("POST", "/log") => log_level::set(&request.uri.to_string()),
        ("POST", "/resume") => resume(snapshot, &request.uri.to_string()),
        ("POST", "/purge") => purge(snapshot, &request.uri.to_string()).await,
        _ => Err(Code::NotFound.because(
            "The admin listener has GET /, /healthz, /readyz, /metrics and /status, and POST /reload, /log, /purge and /resume.",
        )),
    }
}

/// Anybody may ask, so the cause is left to `/status` and the log.
fn readiness(process: &ProcessStatus) -> Reply {
    let (status, text) = if process.draining {
        (StatusCode::SERVICE_UNAVAILABLE, "draining\n")
    } else if process.not_ready.is_some() {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "the store has not been used yet\n",
        )
    } else {
        (StatusCode::OK, "ready\n")
    };
    Reply::new(status, TEXT, text)
}

fn admit(snapshot: &Snapshot, port: &Port, request: &Parts) -> Result<(), Problem> {
    let server = &snapshot.config.server;
    let Some(key) = &server.admin_key else {
        if !port.is_loopback() {
            return Err(Code::NotAllowed
                .because("Off loopback this needs an admin key. Set `server.admin_key`."));
        }
        browser::check_host(request, &server.hosts)?;
        return if request.method.is_safe() {
            Ok(())
        } else {
            browser::check_origin(request)
        };
    };
    let basic = fields::basic_credentials(&request.headers).map(|(_, password)| password);
    let given = fields::authorization(&request.headers, "bearer").or(basic.as_deref());
    let key = key.expose().trim();
    if key.is_empty() || given.map(KeyDigest::of) != Some(KeyDigest::of(key)) {
        return Err(Code::Unauthenticated
            .because("Send `server.admin_key` as `Authorization: Bearer`, or as the password."));
    }
    // A browser that remembers the key would send it for any page.
    if request.method.is_safe() {
        Ok(())
    } else {
        browser::check_origin(request)
    }
}

/// The upstream that the query names with callers' own accounts there, or one such account, or all.
fn chosen<'a>(snapshot: &'a Snapshot, target: &str) -> Result<Vec<&'a Upstream>, Problem> {
    let name = query::get(target, "upstream").filter(|name| !name.is_empty());
    let all = snapshot.stacks().map(|upstream| &**upstream);
    let is_named =
        |upstream: &Upstream, name: &String| *name == upstream.name || *name == upstream.label;
    let chosen: Vec<_> = all
        .filter(|upstream| name.as_ref().is_none_or(|name| is_named(upstream, name)))
        .collect();
    if chosen.is_empty() {
        return Err(
            Code::UnknownUpstream.because("`upstream` names no upstream. /status lists them.")
        );
    }
    Ok(chosen)
}

fn resume(snapshot: &Snapshot, target: &str) -> Result<Reply, Problem> {
    if query::pairs(target).any(|(name, _)| name != "upstream") {
        return Err(Code::BadRequest.because("/resume takes only `upstream`."));
    }
    let mut names = Vec::new();
    for upstream in chosen(snapshot, target)? {
        upstream.budget.current().resume();
        names.push(&upstream.label);
    }
    Ok(Reply::json(StatusCode::OK, &json!({ "resumed": names })))
}

async fn purge(snapshot: &Snapshot, target: &str) -> Result<Reply, Problem> {
    if query::pairs(target).any(|(name, _)| name != "upstream" && name != "prefix") {
        return Err(Code::BadRequest.because("/purge takes only `upstream` and `prefix`."));
    }
    let given = |name| query::get(target, name).filter(|value| !value.is_empty());
    let prefix = match given("prefix") {
        None => None,
        Some(prefix) => {
            // As in `cache.outdates`, a pattern counts up to its first wildcard.
            let literal = query::path_of(&prefix)
                .split('*')
                .next()
                .unwrap_or_default();
            let path = format!("/{literal}");
            let path = NormalizedPath::read(&path)
                .map_err(|what| Code::BadRequest.because(format!("`prefix` holds {what}.")))?;
            Some(path.as_str().to_owned())
        }
    };
    // All accounts of an upstream share one record of what is outdated, so they are purged as one.
    let mut names: Vec<&String> = chosen(snapshot, target)?
        .iter()
        .map(|stack| &stack.name)
        .collect();
    names.dedup();
    let chosen: Vec<_> = names
        .iter()
        .filter_map(|name| snapshot.upstreams.get(*name))
        .collect();
    for upstream in &chosen {
        upstream
            .lists
            .purge(
                &prefix
                    .clone()
                    .map_or(Outdated::Everything, Outdated::Prefix),
            )
            .await?;
        // The path may have been copied from a caller's URL, and purging too much does no harm.
        if let Some(rest) = prefix
            .as_ref()
            .and_then(|prefix| prefix.strip_prefix(&format!("/{}", upstream.name.to_lowercase())))
        {
            upstream
                .lists
                .purge(&Outdated::Prefix(rest.to_owned()))
                .await?;
        }
    }
    Ok(Reply::json(StatusCode::OK, &json!({ "purged": names })))
}
