//! The step that answers a vendor's login and logout paths.

use super::route::Route;
use super::state::RequestState;
use crate::callers::dropin::{self, Endpoint};
use crate::handler::Exchange;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Purpose, Reply, Response};
use crate::problem::{Code, Problem};
use crate::snapshot::Upstream;
use http::StatusCode;
use http::request::Parts;

const MAX_BODY: usize = 64 << 10;

pub struct Attempt<'a> {
    upstream: &'a Upstream,
    endpoint: Endpoint,
    /// With the caller's own headers.
    call: Call,
}

pub fn recognize<'a>(
    route: &Route<'a, '_>,
    path: &NormalizedPath,
    head: &Parts,
) -> Option<Attempt<'a>> {
    let upstream = route.upstream?;
    let endpoint = dropin::endpoint(&upstream.auth, path)?;
    let call = Call {
        headers: head.headers.clone(),
        ..Call::new(head.method.clone(), &*route.target, Purpose::Login)
    };
    Some(Attempt {
        upstream,
        endpoint,
        call,
    })
}

pub async fn answer(
    state: &mut RequestState<'_>,
    exchange: &mut impl Exchange,
    Attempt {
        upstream,
        endpoint,
        mut call,
    }: Attempt<'_>,
) -> Result<Response, Problem> {
    let callers = &state.snapshot.callers;
    call.body = exchange.read_body(MAX_BODY).await?;
    let reply = match endpoint {
        Endpoint::Login => {
            let (reply, caller) = callers.log_in(&upstream.auth, &upstream.name, &call);
            state.record.outcome = if caller.is_some() {
                "login"
            } else {
                Code::Unauthenticated.name()
            };
            state.caller = caller;
            reply
        }
        Endpoint::Logout => {
            state.record.hide_path = true;
            state.caller = Some(
                callers
                    .log_out(&upstream.auth, &upstream.name, &call)
                    .await?,
            );
            state.record.outcome = "logout";
            Reply::empty(StatusCode::NO_CONTENT)
        }
    };
    if let Some(caller) = &state.caller {
        caller.check_limit()?;
    }
    Ok(reply.into())
}
