//! The admin listener: health, metrics, status, reload and purge.
//!
//! `/healthz`, `/readyz` and `/metrics` are open to anybody, so they say nothing secret. `access.rs` guards the
//! other paths. Every request that is not a read is logged.
//!
//! | File | Job |
//! |---|---|
//! | `control.rs` | What this listener needs from the gateway, which is a layer above it |
//! | `status.rs` | The gateway at one instant, from which the next two rows are made |
//! | `page.rs`, `card.rs`, `figures.rs`, `health.rs`, `advice.rs` | The status page |
//! | `gauges.rs` | `/metrics` |
//! | `forget.rs`, `log_level.rs` | `/purge`, `/resume` and `/log` |

mod access;
mod advice;
mod card;
mod control;
mod figures;
mod forget;
mod gauges;
mod health;
mod log_level;
mod page;
mod status;

pub use control::{GatewayControl, ProcessStatus, Reloaded, Revision};

use crate::handler::{Exchange, Handler, Peer, Port};
use crate::message::{Reply, Response, query};
use crate::problem::{Code, Problem};
use crate::telemetry::RequestRecord;
use http::request::Parts;
use http::{Method, StatusCode};
use status::Status;
use std::sync::Arc;

const TEXT: &str = "text/plain; charset=utf-8";

pub struct Admin(pub Arc<dyn GatewayControl>);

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

async fn answer(
    control: &dyn GatewayControl,
    port: &Port,
    request: &Parts,
) -> Result<Reply, Problem> {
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
    if let Err(problem) = access::check(&snapshot.config.server, port, request) {
        return Ok(access::refusal(&problem));
    }
    let target = request.uri.to_string();
    match (method, request.uri.path()) {
        ("GET", "/") => {
            let chosen = query::get(&target, "upstream");
            Ok(page::reply(&Status::of(control, snapshot), chosen.as_deref()))
        }
        ("GET", "/page.js") => ok("text/javascript", page::SCRIPT.into()),
        ("GET", "/page.css") => ok("text/css", page::STYLE.into()),
        ("GET", "/status") => Ok(Reply::json(StatusCode::OK, &Status::of(control, snapshot))),
        ("POST", "/reload") => reload(control).await,
        ("POST", "/log") => log_level::set(&target),
        ("POST", "/resume") => forget::resume(snapshot, &target),
        ("POST", "/purge") => forget::purge(snapshot, &target).await,
        _ => Err(Code::NotFound.because(
            "The admin listener has GET /, /healthz, /readyz, /metrics and /status, and POST /reload, /log, /purge and /resume.",
        )),
    }
}

async fn reload(control: &dyn GatewayControl) -> Result<Reply, Problem> {
    match control.reload().await {
        Ok(reloaded) => Ok(Reply::json(StatusCode::OK, &reloaded)),
        Err(error) => {
            Err(Code::BadConfig.because(format!("The old config goes on serving. {error}")))
        }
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
