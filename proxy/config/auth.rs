//! An upstream's `auth` table: how to log in, and the credentials to do it with.

use super::secret::Secret;
use super::units::{PathRule, Span};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Any other key is a credential, such as `client_id` or `password`, which templates use as `{name}`.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Auth {
    /// Default: oauth2 if `client_id` is given, basic if `username` is, header if `value` is, else none.
    #[serde(rename = "type")]
    pub kind: Option<AuthKind>,
    /// The login endpoint: a path on `url`, or a whole URL.
    pub token_url: Option<String>,
    /// What to trust when `token_url` is on another host. Default: the system's roots.
    pub tls: Option<super::Tls>,
    /// The header that carries the token. Default: Authorization.
    pub header: Option<String>,
    /// Put before the token. Default: "Bearer " for a login's token in Authorization.
    pub prefix: Option<String>,
    /// A query parameter in which the vendor's clients may send their token.
    pub query_param: Option<String>,
    /// OAuth2 scopes, separated by spaces.
    pub scope: Option<String>,
    /// Tried when the secret is refused, so that it can be rotated without downtime.
    pub next_secret: Option<Secret>,
    /// Which credential names the account. Default: `client_id` for oauth2, else `username`.
    pub id_name: Option<String>,
    /// Which credential is the secret. Default: `client_secret` for oauth2, `value` for header, else `password`.
    pub secret_name: Option<String>,
    /// `false` for a vendor that returns the same token until it expires. Default: true.
    pub refresh_early: Option<bool>,
    /// For a login's reply. Default: 30s, or the upstream's `timeout` if that is shorter.
    pub timeout: Option<Span>,
    /// The pause after credentials are refused; it grows fourfold each time, to an hour. Default: 1m.
    pub backoff: Option<Span>,
    /// A cheap read that shows whether the token is alive. It is a template.
    pub probe_path: Option<String>,
    /// Replies other than 401 that say that the token has expired.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub expired: Vec<Sign>,
    /// Refusals that are about permission, and not about the token.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub denied: Vec<Sign>,
    /// Log in with OAuth2's refresh grant, starting from this token.
    pub refresh_token: Option<Secret>,
    /// Let callers sign users in through the gateway, and call with the users' own tokens. Default: false.
    pub sign_in: Option<bool>,
    /// The vendor's page at which users sign in: a path on `url`, or a whole URL. Default: `authorize` beside `token_url`'s `token`.
    pub authorize_url: Option<String>,
    /// Where the vendor revokes users' tokens. Default: `revoke` beside `token_url`'s `token`.
    pub revoke_url: Option<String>,
    /// Paths whose answer is about the token's owner, where a placeholder token is refused.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub owner_paths: Vec<PathRule>,
    pub login: Login,
    pub logout: Option<Logout>,
    #[serde(flatten)]
    pub credentials: IndexMap<String, Secret>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum AuthKind {
    None,
    Basic,
    Header,
    OAuth2,
    Request,
}

/// The login request and its reply. Fields of the reply are named by dotted paths.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Login {
    /// Default: POST.
    pub method: Option<String>,
    /// Send the id and secret by HTTP Basic.
    pub basic: bool,
    /// Send them by Basic, each form-encoded first, as RFC 6749 asks.
    pub basic_encoded: bool,
    /// A JSON body, whose strings are templates.
    pub json: Option<Value>,
    /// A form body, whose values are templates.
    pub form: IndexMap<String, String>,
    pub token_field: Option<String>,
    pub token_header: Option<String>,
    /// Holds the token's lifetime in seconds.
    pub expires_in_field: Option<String>,
    /// Holds the token's expiry, in RFC 3339 or Unix seconds.
    pub expires_at_field: Option<String>,
    /// Holds the secret's expiry, in RFC 3339 or Unix seconds.
    pub secret_expiry_field: Option<String>,
    /// What a status means at this vendor's login, by status code.
    pub hints: IndexMap<String, String>,
    /// Other paths at which the vendor's clients log in.
    pub aliases: Vec<PathRule>,
    /// The body with which the gateway answers a client's login. Also knows `{token}`, `{expires_in}`, `{expires_at}` and `{now}`.
    pub reply: Option<Value>,
    /// The body with which the gateway refuses a client's login.
    pub refusal: Option<Value>,
}

/// The request that ends a session. It carries the token as other calls do.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Logout {
    /// Default: DELETE.
    pub method: Option<String>,
    /// A template, which also knows `{token}`.
    pub path: String,
    /// Also send the id and secret by HTTP Basic.
    #[serde(default)]
    pub basic: bool,
}

/// A kind of reply, known by its status and perhaps a field of its JSON body.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sign {
    pub status: u16,
    /// A dotted path. Without `value`, anything there but `null` and `false` matches.
    pub field: Option<String>,
    pub value: Option<Value>,
}
