//! The way to one of a vendor's servers, which `login` and `send` share: through the budget, with the
//! upstream's headers, and with echoed credentials blanked out of the reply.

pub mod margin;
pub mod mask;
pub mod receive;
pub mod signs;
pub mod speller;

use super::plan::AuthPlan;
use crate::budget::{Dispatcher, ReadyCall};
use crate::clock::{self, Moment};
use crate::context::RequestContext;
use crate::message::{Call, Purpose, Reply, names};

use crate::transport::{Failure, Lines};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use receive::Receiver;
use std::sync::Arc;
use std::time::Duration;

pub struct Channel {
    pub plan: Arc<AuthPlan>,
    pub dispatcher: Dispatcher,
    pub receiver: Receiver,
    /// The upstream's `headers`.
    pub headers: HeaderMap,
    /// The path in the upstream's `url`.
    pub base: String,
}

impl Channel {
    /// One call with no token, no replay and a small reply. Also returns when it was sent.
    pub async fn exchange(
        &self,
        ready: ReadyCall<'_>,
        call: &Call,
        context: &RequestContext,
        timeout: Duration,
    ) -> Result<(Reply, Moment), Failure> {
        let asked = clock::now();
        let lines = self.lines_for_login(call, context);
        let incoming = ready.send(call, lines, call.purpose, timeout).await?;
        Ok((self.receiver.login(incoming).await?, asked))
    }

    /// The upstream's `headers` describe callers' calls. A login keeps its own type and credentials,
    /// and asks for no coding that the gateway cannot read.
    fn lines_for_login<'a>(&'a self, call: &'a Call, context: &'a RequestContext) -> Lines<'a> {
        let mut lines = self.lines_for(call, context, None);
        lines.retain(|(name, _)| *name != header::ACCEPT_ENCODING);
        for line in call.headers.iter().filter(|line| line.0 != header::ACCEPT) {
            lines.retain(|(name, _)| *name != line.0);
            lines.push(line);
        }
        lines
    }

    /// Of one name, the token goes before the request id, that before the config, and that before the caller.
    pub fn lines_for<'a>(
        &'a self,
        call: &'a Call,
        context: &'a RequestContext,
        token: Option<&'a (HeaderName, HeaderValue)>,
    ) -> Lines<'a> {
        static REQUEST_ID: HeaderName = names::REQUEST_ID;
        static AGENT: (HeaderName, HeaderValue) =
            (header::USER_AGENT, HeaderValue::from_static("sluicegate"));
        static GZIP: (HeaderName, HeaderValue) =
            (header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        let mut lines = Lines::with_capacity(call.headers.len() + self.headers.len() + 4);
        lines.extend(&call.headers);
        let id = context.request_id.as_ref().map(|id| (&REQUEST_ID, id));
        for line in self
            .headers
            .iter()
            .chain(id)
            .chain(token.map(|(name, value)| (name, value)))
        {
            lines.retain(|(name, _)| *name != line.0);
            lines.push(line);
        }
        let has = |wanted: &HeaderName| lines.iter().any(|(name, _)| *name == wanted);
        // Vendors weaken or rename the `ETag` of what they compress, and then refuse it in `If-Match`.
        // So gzip is asked only for a list's later pages, whose tags no caller sees. A range counts
        // the bytes as they are sent.
        let gzip = call.purpose == Purpose::Page && !has(&header::RANGE) && !has(&GZIP.0);
        let defaults = [(!has(&AGENT.0)).then_some(&AGENT), gzip.then_some(&GZIP)];
        lines.extend(
            defaults
                .into_iter()
                .flatten()
                .map(|(name, value)| (name, value)),
        );
        lines
    }
}
