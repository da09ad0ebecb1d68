//! The way to one of a vendor's servers, which `login` and `send` share.
//!
//! A [`VendorChannel`] joins the budget's dispatcher to the upstream's `headers` and to a receiver for
//! replies. It holds no token and repeats no call.
//!
//! Its promise is that a caller never sees a credential, even if the vendor echoes one. So a reply
//! that goes to a caller is read through a mask, whether it is whole, streamed, compressed or a
//! range.
//!
//! ```text
//! receive   reads a reply, whole or as a stream
//! mask      blanks out echoed credentials
//! margin    widens a caller's range, so that no echo is cut in two
//! signs     whether a reply refuses the token, or denies a permission
//! speller   how the vendor spells its header names
//! ```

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

pub struct VendorChannel {
    pub plan: Arc<AuthPlan>,
    pub dispatcher: Dispatcher,
    pub receiver: Receiver,
    /// The upstream's `headers`.
    pub headers: HeaderMap,
    /// The path in the upstream's `url`.
    pub base: String,
}

impl VendorChannel {
    /// Sends a login, logout or user's grant once, and reads its small reply whole. Also returns
    /// when the call was sent.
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

    /// The header lines to send. Where two have the same name, the token overrides the request id,
    /// the request id overrides the upstream's `headers`, and those override the caller's.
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
        let token = token.map(|(name, value)| (name, value));
        for line in self.headers.iter().chain(id).chain(token) {
            lines.retain(|(name, _)| *name != line.0);
            lines.push(line);
        }
        let has = |wanted: &HeaderName| lines.iter().any(|(name, _)| *name == wanted);
        let needs_agent = !has(&AGENT.0);
        // Vendors weaken or rename the `ETag` of what they compress, and then refuse it in `If-Match`.
        // So gzip is asked only for a list's later pages, whose tags no caller sees. A range counts
        // the bytes as they are sent.
        let wants_gzip = call.purpose == Purpose::Page && !has(&header::RANGE) && !has(&GZIP.0);
        if needs_agent {
            lines.push((&AGENT.0, &AGENT.1));
        }
        if wants_gzip {
            lines.push((&GZIP.0, &GZIP.1));
        }
        lines
    }
}
