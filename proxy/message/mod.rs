//! The HTTP vocabulary that the stages share. Nothing here does I/O or knows a stage.
//!
//! A [`Call`] goes to a vendor, a [`Reply`] comes back from it, and a [`Response`] goes to the caller.
//!
//! | File | Job |
//! |---|---|
//! | `response`, `body`, `error` | A response, bodies with the bound on their memory, and the gateway's own errors as replies |
//! | `fields` | Reads and writes headers, and says which of them cross the gateway |
//! | `link`, `range`, `coding` | `Link`, `Range` and `Content-Encoding` |
//! | `spelling` | The capitals in which a vendor writes its header names |
//! | `path`, `query` | The two halves of a target, and patterns for paths |
//! | `user` | A user's own token |

mod body;
pub mod coding;
mod error;
pub mod fields;
pub mod link;
pub mod path;
pub mod query;
pub mod range;
mod response;
mod spelling;
mod user;

pub use body::{Body, Buffer, Memory, MemoryCharge, Pinned};
pub use error::challenge;
pub use fields::{names, value};
pub use response::{Response, StoredHead};
pub use spelling::Spelling;
pub use user::UserToken;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use std::sync::Arc;

/// A request on its way to a vendor, still without credentials.
#[derive(Clone, Debug)]
pub struct Call {
    pub method: Method,
    /// Path and query as the vendor will see them.
    pub target: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub purpose: Purpose,
    pub effect: Effect,
    /// Sent in place of the application's token. The reply is then for this user alone.
    pub user: Option<Arc<UserToken>>,
}

/// Whether a call may change something at the vendor. A write is never cached, outdates the cache, and
/// is sent again only if the vendor certainly did not carry it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Read,
    Write,
}

/// Why a vendor call is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A caller's request, passed on.
    Request,
    /// A page of a list.
    Page,
    /// Asks whether a stored reply has changed.
    Revalidation,
    /// A call that is sent again.
    Replay,
    Probe,
    Login,
    Logout,
}

/// A vendor's answer to a call, or an answer that the gateway makes in its place.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Body,
}

impl Call {
    /// The method gives the effect. For a caller's request, `callers::Action` knows better.
    pub fn new(method: Method, target: impl Into<String>, purpose: Purpose) -> Call {
        let effect = if method.is_safe() {
            Effect::Read
        } else {
            Effect::Write
        };
        Call {
            effect,
            method,
            target: target.into(),
            headers: HeaderMap::new(),
            body: Bytes::new(),
            purpose,
            user: None,
        }
    }

    pub fn is_write(&self) -> bool {
        self.effect == Effect::Write
    }
}

impl Purpose {
    /// In the order in which they are declared.
    pub const ALL: [Purpose; 7] = [
        Purpose::Request,
        Purpose::Page,
        Purpose::Revalidation,
        Purpose::Replay,
        Purpose::Probe,
        Purpose::Login,
        Purpose::Logout,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Purpose::Request => "request",
            Purpose::Page => "page",
            Purpose::Revalidation => "revalidation",
            Purpose::Replay => "replay",
            Purpose::Probe => "probe",
            Purpose::Login => "login",
            Purpose::Logout => "logout",
        }
    }

    /// Logins and logouts go ahead of every caller, and do not count as writes.
    pub fn is_session(self) -> bool {
        matches!(self, Purpose::Login | Purpose::Logout)
    }
}

impl Reply {
    /// A reply of the gateway's own making, which no cache may store.
    pub fn new(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
        let mut reply = Reply::empty(status);
        reply
            .headers
            .insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        reply.body = Body::Full(body.into());
        reply
    }

    pub fn empty(status: StatusCode) -> Reply {
        let headers =
            HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("no-store"))]);
        Reply {
            status,
            headers,
            body: Body::Full(Bytes::new()),
        }
    }

    pub fn json(status: StatusCode, body: &impl serde::Serialize) -> Reply {
        Reply::new(
            status,
            "application/json",
            serde_json::to_vec(body).unwrap_or_default(),
        )
    }
}
