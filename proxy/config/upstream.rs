//! An `[upstreams.*]` table. A preset is one of these too.

use super::auth::Auth;
use super::commands::Commands;
use super::lists::Lists;
use super::secret::ProxyUrl;
use super::units::{PathRule, Rate, Share, Size, Span};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Upstream {
    /// A built-in table that the keys beside it override.
    pub preset: Option<String>,
    /// Another upstream, whose keys this one takes except `url`, pins and `budget.name`. The keys beside it override them.
    pub like: Option<String>,
    /// Leave this upstream out when none of the environment variables that it reads is set.
    pub optional: bool,
    pub url: Option<String>,
    /// Accept a plain `http://` URL that is not on loopback.
    pub allow_http: bool,
    /// An HTTP proxy to tunnel through, for logins too.
    pub proxy: Option<ProxyUrl>,
    /// For resolving the name, connecting and the TLS handshake.
    pub connect_timeout: Span,
    /// For a reply to start, and then for each further part of it.
    pub timeout: Span,
    /// Further tries of a read after a reset, 500, 502, 503 or 504.
    pub retries: u32,
    /// Paths that are never forwarded, whoever asks.
    pub deny: Vec<PathRule>,
    /// Sent with every call, in place of the caller's.
    pub headers: IndexMap<String, String>,
    /// Added to the body of the gateway's own errors, for the vendor's SDKs. Its strings may use `{code}` and `{detail}`.
    pub error_fields: IndexMap<String, serde_json::Value>,
    /// Fields of JSON replies whose links to the vendor are made to name the listener that was called.
    pub link_fields: Vec<String>,
    pub tls: Tls,
    pub auth: Auth,
    pub budget: Budget,
    pub cache: Cache,
    pub lists: Lists,
    /// Overrides by path. The first match wins, and is laid over the preset's first match.
    pub routes: Vec<Route>,
    /// Lists that are refreshed in the background, so that callers get a hit.
    pub keep: Vec<Keep>,
    #[serde(skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    #[schemars(skip)]
    pub preset_routes: Vec<Route>,
}

impl Default for Upstream {
    fn default() -> Upstream {
        Upstream {
            preset: None,
            like: None,
            optional: false,
            url: None,
            allow_http: false,
            proxy: None,
            connect_timeout: Span::secs(10),
            timeout: Span::secs(60),
            retries: 2,
            deny: Vec::new(),
            headers: IndexMap::new(),
            error_fields: IndexMap::new(),
            link_fields: Vec::new(),
            tls: Tls::default(),
            auth: Auth::default(),
            budget: Budget::default(),
            cache: Cache::default(),
            lists: Lists::default(),
            routes: Vec::new(),
            keep: Vec::new(),
            preset_routes: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    /// Trusted in place of the system's roots (PEM).
    pub ca_file: Option<PathBuf>,
    /// SHA-256 of the one certificate to accept, in hex, colons optional. Give a list while rotating.
    pub pin_sha256: Option<super::OneOrMany<String>>,
    /// `false` accepts any certificate.
    pub verify: Option<bool>,
    /// A client certificate and its chain (PEM), shown to a vendor that asks for one.
    pub cert: Option<PathBuf>,
    /// The private key of `cert` (PEM, not encrypted).
    pub key: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Budget {
    /// Upstreams that give the same name spend from one budget.
    pub name: Option<String>,
    /// The vendor's windows. All hold at once; `[]` is none.
    pub limits: Vec<Rate>,
    /// Calls open at once.
    pub concurrency: Option<u32>,
    /// Writes open at once.
    pub write_concurrency: Option<u32>,
    /// The longest that a call queues before it is refused.
    pub max_wait: Span,
    /// Calls that may queue.
    pub max_queue: usize,
    /// The end of each window of 10s or more that low priority may not spend.
    pub reserve: Share,
    /// The least delay allowed for between writing a call and the vendor counting it.
    pub guard: Span,
    /// Adopt a limit that the vendor announces even when it is higher than `limits`.
    pub follow_vendor: bool,
    /// A header that gives, on a 429, the Unix time to come back.
    pub retry_at_header: Option<String>,
    /// The headers in which the vendor reports on its windows.
    pub headers: Vec<WindowHeaders>,
}

impl Default for Budget {
    fn default() -> Budget {
        Budget {
            name: None,
            limits: Vec::new(),
            concurrency: None,
            write_concurrency: None,
            max_wait: Span::secs(30),
            max_queue: 10_000,
            reserve: Share(0.1),
            guard: Span(Duration::from_millis(100)),
            follow_vendor: false,
            retry_at_header: None,
            headers: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WindowHeaders {
    /// The period of the limit that these headers speak of.
    pub window: Span,
    pub limit: Option<String>,
    pub remaining: Option<String>,
    /// Unix time, or seconds from now.
    pub reset: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    pub enabled: bool,
    /// Overrides the vendor's freshness headers. "0s" never serves without asking.
    pub ttl: Option<Span>,
    /// How long past freshness an entry may stand in for a failure.
    pub stale_if_error: Option<Span>,
    /// How long past freshness an entry is served while it is refreshed.
    pub stale_while_revalidate: Option<Span>,
    /// What a write outdates. Default: `upstream` where there is any `ttl` or `keep`, else `path`.
    pub invalidate: Option<Scope>,
    /// Paths that no route can make cacheable.
    pub never: Vec<PathRule>,
    /// Request headers that select a reply although `Vary` does not say so. "Name: value" counts only with that value.
    pub key_headers: Vec<String>,
    /// Under a `ttl`, store replies that say `no-store` too.
    pub ignore_no_store: bool,
    /// A larger reply streams through uncached. Whole lists are bounded by `lists.max_bytes` instead.
    pub max_entry: Size,
    /// Store lists in the state folder or Redis, so that they survive a restart.
    pub persist: bool,
}

impl Default for Cache {
    fn default() -> Cache {
        Cache {
            enabled: true,
            ttl: None,
            stale_if_error: None,
            stale_while_revalidate: None,
            invalidate: None,
            never: Vec::new(),
            key_headers: Vec::new(),
            ignore_no_store: false,
            persist: true,
            max_entry: Size::mib(8),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Upstream,
    Path,
    /// The whole upstream for the caller that wrote, and as `path` for the others.
    Caller,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub path: PathRule,
    /// Every request here is a write, a GET too. It holds whichever route matches first.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub writes: bool,
    /// A POST here only reads. It holds whichever route matches first.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reads: bool,
    /// A POST here only reads if each command in its body does. It holds whichever route matches first.
    pub commands: Option<Commands>,
    /// Replies here hold secrets, so they are never cached and `READ` does not grant them. It holds whichever route matches first.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub secret: bool,
    #[serde(default)]
    pub cache: RouteCache,
    /// Any key of the upstream's `lists`. "" takes away a name that the upstream gives.
    #[serde(default)]
    #[schemars(with = "Lists")]
    pub lists: serde_json::Map<String, serde_json::Value>,
    #[serde(default)]
    pub budget: RouteBudget,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RouteCache {
    pub enabled: Option<bool>,
    /// No route can make these paths cacheable. It holds whichever route matches first.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub never: bool,
    /// Giving one also turns the cache on for this route.
    pub ttl: Option<Span>,
    pub stale_if_error: Option<Span>,
    pub stale_while_revalidate: Option<Span>,
    pub invalidate: Option<Scope>,
    /// What a write here changes besides its own path. Nothing else is then outdated.
    pub outdates: Option<Vec<PathRule>>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RouteBudget {
    /// Limits for this route's calls, on top of the upstream's.
    pub limits: Vec<Rate>,
    pub max_wait: Option<Span>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keep {
    /// A list's path, with the query that callers send.
    pub path: String,
    /// How often it is refreshed.
    pub every: Span,
    /// Every item is read again within this time. In between, a refresh asks only for changes.
    pub full_every: Option<Span>,
    /// It also answers narrower queries of the same path, by the columns that `lists` declares.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub queries: bool,
    /// Callers with their own account whom it answers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shared_with: Vec<String>,
}
