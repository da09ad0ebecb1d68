//! The config file's top-level tables. Doc comments here become the JSON Schema's descriptions.

use super::account::Account;
use super::secret::{ProxyUrl, Secret};
use super::units::{Address, Rate, Share, Size, Span};
use super::upstream::Upstream;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// Sluicegate's configuration. In any string, `${NAME}` reads an environment variable and `${file:PATH}` a file.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    /// The vendor APIs, each served under `/NAME/`.
    pub upstreams: IndexMap<String, Upstream>,
    /// Who may call. With none, the gateway serves anybody on loopback and nobody elsewhere.
    pub callers: IndexMap<String, Caller>,
    pub jwt: Option<Jwt>,
    /// Ports that serve one upstream with no path prefix.
    pub listeners: Vec<Listener>,
    pub store: Option<Store>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    /// Where callers connect.
    pub listen: Address,
    pub tls: Option<Certificate>,
    /// Where health, metrics and status are served.
    pub admin: Address,
    pub admin_tls: Option<Certificate>,
    /// Guards `/reload`, `/purge`, `/log`, `/status` and the page, which are closed off loopback without it.
    pub admin_key: Option<Secret>,
    /// Serve requests that carry no credentials, on any address.
    pub allow_anonymous: bool,
    /// `Host` names, besides loopback ones, that anonymous requests on loopback may use.
    pub hosts: Vec<String>,
    /// The gateway's URL in rewritten `Link` and `Location` headers. Default: the request's `Host`.
    pub public_url: Option<String>,
    /// Where spent budget and live tokens are kept. Default: the per-user state folder.
    pub state_dir: Option<PathBuf>,
    /// Default: the number of cores.
    pub threads: Option<usize>,
    /// Log every request. Writes are logged either way.
    pub access_log: bool,
    /// Default: text on a terminal, otherwise JSON.
    pub log_format: Option<LogFormat>,
    /// The least that is logged. `POST /log` on the admin listener changes it for a while.
    pub log_level: LogLevel,
    /// The cache's bound, over all upstreams.
    pub cache_size: Size,
    /// The bound on lists in the state folder.
    pub lists_on_disk: Size,
    /// The largest request body.
    pub max_body: Size,
    /// The largest request line and headers together.
    pub max_headers: Size,
    /// The bound on request bodies, pages and replies held in memory outside the cache.
    pub max_buffered: Size,
    /// Open caller connections.
    pub max_connections: usize,
    /// For a TLS handshake, and for a request head from its first byte.
    pub header_timeout: Span,
    /// For a whole request body.
    pub body_timeout: Span,
    /// For a caller to take each 256 KiB of a response.
    pub send_timeout: Span,
    /// For a connection between requests.
    pub idle_timeout: Span,
    /// For requests in progress at shutdown.
    pub drain_timeout: Span,
    /// Of the tokens that the gateway gives to vendors' SDKs.
    pub token_lifetime: Span,
}

impl Default for Server {
    fn default() -> Server {
        Server {
            listen: Address(([127, 0, 0, 1], 8080).into()),
            tls: None,
            admin: Address(([127, 0, 0, 1], 9180).into()),
            admin_tls: None,
            admin_key: None,
            allow_anonymous: false,
            hosts: Vec::new(),
            public_url: None,
            state_dir: None,
            threads: None,
            access_log: true,
            log_format: None,
            log_level: LogLevel::Info,
            cache_size: Size::mib(256),
            lists_on_disk: Size::mib(1024),
            max_body: Size::mib(16),
            max_headers: Size(32 << 10),
            max_buffered: Size::mib(512),
            max_connections: 16_384,
            header_timeout: Span::secs(10),
            body_timeout: Span::secs(60),
            send_timeout: Span::secs(30),
            idle_timeout: Span::secs(75),
            drain_timeout: Span::secs(25),
            token_lifetime: Span::secs(3600),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Json,
    Text,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

/// A listener's certificate chain and private key, as PEM files.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Caller {
    /// Sent as `Authorization: Bearer`. Give a list while rotating.
    pub key: Option<OneOrMany<Secret>>,
    /// Further keys.
    pub keys: Vec<Secret>,
    /// The `sub` claim of this caller's JWTs.
    pub jwt_subject: Option<OneOrMany<String>>,
    /// Rules such as "GET intra/**". Whatever no rule allows is denied.
    pub allow: Vec<String>,
    pub priority: Priority,
    /// Requests that this caller may make, cache hits included.
    pub limit: Option<Rate>,
    /// This program was written for the vendor. It gets a whole list only with `Sluicegate-Flatten: on`, and header names keep the vendor's case.
    pub transparent: bool,
    /// By upstream: this caller's own credentials at the vendor, with their own token, budget and cache. It may log in at the gateway with them.
    pub accounts: IndexMap<String, Account>,
}

impl Caller {
    pub fn all_keys(&self) -> impl Iterator<Item = &Secret> {
        self.key
            .iter()
            .flat_map(OneOrMany::as_slice)
            .chain(&self.keys)
    }
}

/// Who goes first when calls queue.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Priority {
    High,
    #[default]
    Normal,
    Low,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "expected a non-empty string of one line, or a list of them"
)]
pub enum OneOrMany<T> {
    Many(Vec<T>),
    One(T),
}

impl<T> OneOrMany<T> {
    pub fn as_slice(&self) -> &[T] {
        match self {
            OneOrMany::Many(many) => many,
            OneOrMany::One(one) => std::slice::from_ref(one),
        }
    }
}

/// How callers' JWTs are verified. Give one of `jwks_url`, `public_key_file` and `secret`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Jwt {
    pub issuer: String,
    pub audience: String,
    pub jwks_url: Option<String>,
    /// Trusted for `jwks_url` in place of the system's roots.
    pub jwks_ca_file: Option<PathBuf>,
    /// An HTTP proxy through which `jwks_url` is reached.
    pub jwks_proxy: Option<ProxyUrl>,
    /// Sent to `jwks_url` as a bearer token, as a Kubernetes API server wants.
    pub jwks_token: Option<Secret>,
    /// The least time between two fetches of `jwks_url`. Default: 10s.
    pub jwks_min_interval: Option<Span>,
    pub public_key_file: Option<PathBuf>,
    pub secret: Option<Secret>,
    /// Such as ["RS256"]. Default: those of the key's own family.
    #[serde(default)]
    pub algorithms: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Listener {
    pub listen: Address,
    /// The one upstream that this port serves. Leave it out with `upstream_from_host`.
    #[serde(default)]
    pub upstream: String,
    /// The first label of the host names the upstream.
    #[serde(default)]
    pub upstream_from_host: bool,
    pub tls: Option<Certificate>,
}

/// Redis or Valkey, through which several replicas act as one.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Store {
    /// `redis://` or `rediss://`. With `sentinels`, its host is the name of the master.
    pub redis_url: Secret,
    /// Redis's password, if it is not in the URL.
    pub password: Option<Secret>,
    /// Trusted for `rediss://` in place of the system's roots.
    pub ca_file: Option<PathBuf>,
    /// URLs of the Sentinels that know the master.
    #[serde(default)]
    pub sentinels: Vec<Secret>,
    /// Encrypts everything that is stored. The same on every replica.
    pub secret: Secret,
    /// Also accepted for reading, while `secret` is rotated.
    pub other_secret: Option<Secret>,
    /// Put before every key.
    #[serde(default = "default_prefix")]
    pub prefix: String,
    /// The bound on cached replies in Redis.
    #[serde(default = "default_store_cache_size")]
    pub cache_size: Size,
    /// How long a replica serves hits without asking Redis, and so the most that a write waits for it.
    #[serde(default = "default_lease")]
    pub cache_lease: Span,
    /// While Redis is unreachable, go on with this share of each budget instead of refusing.
    pub outage_share: Option<Share>,
}

fn default_prefix() -> String {
    "sluicegate:".into()
}

fn default_store_cache_size() -> Size {
    Size::mib(256)
}

fn default_lease() -> Span {
    Span(std::time::Duration::from_millis(100))
}
