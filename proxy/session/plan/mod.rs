//! An upstream's `auth` table, checked and with its defaults filled in. No I/O.
//!
//! An [`AuthPlan`] is made once for each config, and never changes. The rest of the stage reads the
//! plan and not the table as it was written.
//!
//! The *credentials* are the table's free keys, such as `client_id` or `team`. One of them is the
//! *secret*, and one may be the *id*, which names the account. `auth.next_secret` is a second value
//! for the secret. Wherever this stage passes `secret: usize`, 0 means the secret and 1 the next
//! one.
//!
//! ```text
//! oauth2          the login that `type = "oauth2"` stands for
//! validate        the faults that a table can have
//! template        fills `{name}` placeholders
//! sign_in         the URLs, paths and keys for signing users in
//! secret_headers  which of the upstream's `headers` hold a credential
//! ```

mod oauth2;
mod secret_headers;
pub mod sign_in;
pub mod template;
mod validate;

use crate::clock::SECOND;
use crate::config::{Auth, AuthKind, Fault, Faults, Secret, Upstream};
use crate::digest::name_of;
use crate::message::path::Pattern;
use crate::message::{Call, Purpose, fields, link, query};
use http::{HeaderName, HeaderValue, Method, header};
use serde_json::json;
use sign_in::SignIn;
use std::collections::BTreeMap;
use std::time::Duration;
use template::{TOKEN, fill};

const PASSWORD: &str = "password";
const DEFAULT_LOGIN_TIMEOUT: Duration = Duration::from_secs(30);

/// What it costs to send a wrong secret.
#[derive(Clone, Copy, PartialEq)]
pub enum SecretKind {
    /// An account's password. A few wrong ones lock the account.
    Password,
    /// An application's secret or key. A wrong one is only refused.
    Application,
}

/// How one upstream authenticates to its vendor.
pub struct AuthPlan {
    pub kind: AuthKind,
    /// The table, with OAuth2's defaults filled in.
    pub auth: Auth,
    /// The header that carries the token.
    pub header: HeaderName,
    /// The names of the credentials that are the id and the secret.
    pub id_name: String,
    pub secret_name: String,
    pub secret_kind: SecretKind,
    /// The secret, and the next one if there is one.
    pub secrets: Vec<Secret>,
    /// Those of the upstream's `headers` that look like credentials.
    pub header_secrets: Vec<String>,
    /// A hash that tells whether the secrets have changed. It is too short to test a guess against.
    pub fingerprint: String,
    /// A hash of the settings that a token is tied to, apart from the URL and the account.
    pub settings_hash: String,
    /// Where clients log in and out. These paths are answered by the gateway.
    pub login_paths: Vec<Pattern>,
    pub logout_path: Option<Pattern>,
    pub sign_in: Option<SignIn>,
    /// For the reply to a call that carries the secret: a login, or with Basic any call.
    pub login_timeout: Duration,
    /// What stands before the token in its header.
    prefix: String,
    pub login_method: Method,
    pub logout_method: Method,
}

/// The method that the config gives at `key`, or else `default`.
fn method(given: Option<&String>, default: Method, key: &str) -> Result<Method, Fault> {
    let Some(name) = given else {
        return Ok(default);
    };
    let parsed = name.to_uppercase().parse();
    parsed.map_err(|_| Fault::at(key, "this is not an HTTP method"))
}

/// The path that callers write for `url`, which is a path on the upstream's `url` or a whole URL.
/// `base` is the path in the upstream's `url`.
fn local_path<'a>(url: &'a str, base: &str) -> &'a str {
    let (authority, path) = link::split_authority(query::path_of(url));
    if authority.is_none() {
        return path;
    }
    // Only whole segments count: `/api-auth/token` does not lie under `/api`.
    match path.strip_prefix(base) {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => rest,
        _ => path,
    }
}

/// The pattern for a template's path, with any value in place of each placeholder.
fn pattern(template: &str, base: &str, key: &str) -> Result<Pattern, Fault> {
    let path = fill(local_path(template, base), |_| Some("*".into()));
    Pattern::parse(&path).map_err(|error| Fault::at(key, error))
}

/// Every path at which the vendor's clients log in.
fn login_paths(auth: &Auth, base: &str) -> Result<Vec<Pattern>, Fault> {
    let aliases = auth.login.aliases.iter();
    let mut paths: Vec<Pattern> = aliases.map(|alias| alias.pattern.clone()).collect();
    if let Some(url) = &auth.token_url {
        paths.push(pattern(url, base, "token_url")?);
    }
    Ok(paths)
}

/// The names of the id and of the secret among the credentials.
fn credential_names(auth: &Auth, kind: AuthKind) -> (String, String) {
    let (id_name, secret_name) = match kind {
        AuthKind::OAuth2 => ("client_id", "client_secret"),
        AuthKind::Header => ("", "value"),
        AuthKind::None | AuthKind::Basic | AuthKind::Request => ("username", PASSWORD),
    };
    (
        auth.id_name.clone().unwrap_or(id_name.into()),
        auth.secret_name.clone().unwrap_or(secret_name.into()),
    )
}

/// A password is the secret of Basic, or `auth.password` in a described login.
fn secret_kind(kind: AuthKind, secret_name: &str) -> SecretKind {
    match kind {
        AuthKind::Basic => SecretKind::Password,
        AuthKind::Request if secret_name == PASSWORD => SecretKind::Password,
        AuthKind::Request | AuthKind::None | AuthKind::Header | AuthKind::OAuth2 => {
            SecretKind::Application
        }
    }
}

/// The header that carries the token, and what stands before the token in it.
fn token_header(auth: &Auth, kind: AuthKind) -> Result<(HeaderName, String), Fault> {
    let header = match &auth.header {
        Some(name) => name
            .parse()
            .map_err(|_| Fault::at("header", "this is not a header name"))?,
        None => header::AUTHORIZATION,
    };
    let is_bearer = header == header::AUTHORIZATION && kind != AuthKind::Header;
    let default_prefix = if is_bearer { "Bearer " } else { "" };
    let prefix = auth.prefix.clone().unwrap_or(default_prefix.into());
    Ok((header, prefix))
}

fn login_timeout(kind: AuthKind, upstream: &Upstream) -> Duration {
    match (kind, upstream.auth.timeout) {
        (AuthKind::Basic, _) => upstream.timeout.0,
        (_, Some(given)) => given.0,
        (_, None) => upstream.timeout.0.min(DEFAULT_LOGIN_TIMEOUT),
    }
}

/// The upstream's `headers` in one order and spelling, for a hash.
fn canonical_headers(upstream: &Upstream) -> BTreeMap<String, &String> {
    let headers = upstream.headers.iter();
    headers
        .map(|(name, value)| (name.to_ascii_lowercase(), value))
        .collect()
}

/// Without `type`, the credentials decide.
fn implied_kind(auth: &Auth) -> AuthKind {
    let given = |name| auth.credentials.contains_key(name);
    let describes_reply = auth.login.token_field.is_some() || auth.login.token_header.is_some();
    // A described login says where each credential goes. OAuth2 knows that of `client_id` by itself.
    let is_oauth2 = given("client_id") && !validate::is_described(auth, "client_id");
    if describes_reply && !is_oauth2 {
        AuthKind::Request
    } else if given("client_id") || given("client_secret") {
        AuthKind::OAuth2
    } else if given("username") || given("password") {
        AuthKind::Basic
    } else if given("value") {
        AuthKind::Header
    } else {
        AuthKind::None
    }
}

/// Hashes the settings that a token is tied to. The hash is part of stored keys, so the JSON below
/// must not change.
fn hash_settings(auth: &Auth, id_name: &str, secret_name: &str, upstream: &Upstream) -> String {
    let login = &auth.login;
    // Where an id names the account, the secret is left out, so that it can be rotated.
    let secret = if auth.credentials.contains_key(id_name) {
        None
    } else {
        auth.credentials.get(secret_name)
    };
    // The upstream's `headers` go with the login, and may name a tenant. A refresh token names its
    // tenant itself, and its successor must outlast a new `User-Agent`.
    let headers = if auth.refresh_token.is_some() {
        BTreeMap::new()
    } else {
        canonical_headers(upstream)
    };
    let mut settings = json!({
        "url": auth.token_url,
        "scope": auth.scope,
        "method": login.method.as_deref().unwrap_or("POST").to_uppercase(),
        "json": login.json,
        "form": login.form,
        "headers": headers,
        "token": [login.token_field, login.token_header],
        "secret": secret.map(Secret::expose),
        "refresh_token": auth.refresh_token.as_ref().map(Secret::expose),
    });
    settings.sort_all_objects();
    name_of([settings.to_string().as_str()])
}

impl AuthPlan {
    /// `base` is the path in the upstream's `url`. A fault's key is relative to the `auth` table.
    pub fn new(upstream: &Upstream, base: &str) -> Result<AuthPlan, Faults> {
        let mut auth = upstream.auth.clone();
        let kind = auth.kind.unwrap_or_else(|| implied_kind(&auth));
        let (id_name, secret_name) = credential_names(&auth, kind);
        auth.login.basic |= auth.login.basic_encoded;
        if kind == AuthKind::OAuth2 {
            oauth2::describe(&mut auth, &id_name, &secret_name);
        }
        // A faulty setting gets its default, so that the others can still be checked.
        let mut faults = Faults::default();
        let (header, prefix) = faults
            .record(token_header(&auth, kind))
            .unwrap_or((header::AUTHORIZATION, String::new()));
        let login_paths = faults.record(login_paths(&auth, base)).unwrap_or_default();
        let login_method = method(auth.login.method.as_ref(), Method::POST, "login.method");
        let login_method = faults.record(login_method).unwrap_or_default();
        let logout = auth.logout.as_ref();
        let logout_path =
            logout.and_then(|logout| faults.record(pattern(&logout.path, base, "logout.path")));
        let logout_method = logout.and_then(|logout| logout.method.as_ref());
        let logout_method = method(logout_method, Method::DELETE, "logout.method");
        let logout_method = faults.record(logout_method).unwrap_or_default();
        let secret = auth.credentials.get(&secret_name);
        let secrets: Vec<Secret> = secret
            .into_iter()
            .chain(&auth.next_secret)
            .cloned()
            .collect();
        let mut plan = AuthPlan {
            kind,
            header,
            prefix,
            settings_hash: hash_settings(&auth, &id_name, &secret_name, upstream),
            secret_kind: secret_kind(kind, &secret_name),
            id_name,
            secret_name,
            fingerprint: name_of(secrets.iter().map(Secret::expose))[..4].to_owned(),
            secrets,
            header_secrets: secret_headers::values_in(upstream),
            login_paths,
            logout_path,
            login_timeout: login_timeout(kind, upstream),
            login_method,
            logout_method,
            sign_in: None,
            auth,
        };
        faults.record(validate::validate(&plan));
        faults.into_result()?;
        if plan.auth.sign_in == Some(true) {
            plan.sign_in = Some(SignIn::new(&plan, upstream, base)?);
        }
        Ok(plan)
    }

    /// Where the vendor's clients may put their token in the query.
    pub fn query_param(&self) -> Option<&str> {
        self.auth.query_param.as_deref()
    }

    pub fn scope(&self) -> &str {
        self.auth.scope.as_deref().unwrap_or_default()
    }

    /// Whether calls carry a token from a login, and not the secret itself.
    pub fn logs_in(&self) -> bool {
        matches!(self.kind, AuthKind::OAuth2 | AuthKind::Request)
    }

    /// The first pause after the vendor has refused a login.
    pub fn backoff(&self) -> Duration {
        self.auth.backoff.map_or(SECOND * 60, |span| span.0)
    }

    /// Whether the login uses a refresh token, which each login may replace.
    pub fn rotates(&self) -> bool {
        self.auth.refresh_token.is_some()
    }

    /// A hash of every credential but the secret. A new secret for the same account leaves it
    /// unchanged.
    pub fn account(&self) -> String {
        let mut known: Vec<(&String, &Secret)> = self
            .auth
            .credentials
            .iter()
            .filter(|(name, _)| **name != self.secret_name)
            .collect();
        known.sort_by_key(|(name, _)| *name);
        name_of(
            known
                .into_iter()
                .flat_map(|(name, value)| [name, value.expose()]),
        )
    }

    /// The value of the credential `name`. If that is the secret, `secret` says which of the two.
    pub fn credential(&self, name: &str, secret: usize) -> Option<&str> {
        let value = if name == self.secret_name {
            self.secrets.get(secret)
        } else {
            self.auth.credentials.get(name)
        };
        value.map(Secret::expose)
    }

    /// The value of `Authorization` for HTTP Basic, if there is both an id and a secret.
    pub fn basic(&self, secret: usize) -> Option<String> {
        let id = self.credential(&self.id_name, secret)?;
        let secret = self.credential(&self.secret_name, secret)?;
        if !self.auth.login.basic_encoded {
            return Some(fields::basic(id, secret));
        }
        // RFC 6749, section 2.3.1.
        let encode =
            |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        Some(fields::basic(&encode(id), &encode(secret)))
    }

    /// Fills a URL's template with the credentials and `{token}`, each percent-encoded.
    pub fn fill_url(&self, template: &str, secret: usize, token: &str) -> String {
        fill(template, |name| {
            let value = match name {
                TOKEN => token,
                credential => self.credential(credential, secret)?,
            };
            Some(query::encode(value).into())
        })
    }

    pub fn token_url(&self, secret: usize) -> String {
        self.fill_url(
            self.auth.token_url.as_deref().unwrap_or_default(),
            secret,
            "",
        )
    }

    /// The read of `auth.probe_path`, if that is set.
    pub fn probe_call(&self, base: &str) -> Option<Call> {
        let path = self.fill_url(self.auth.probe_path.as_ref()?, 0, "");
        Some(Call::new(
            Method::GET,
            format!("{base}{path}"),
            Purpose::Probe,
        ))
    }

    /// Takes a scheme such as `Bearer ` off a token. Some vendors give out the whole header's value.
    pub fn without_prefix<'a>(&self, token: &'a str) -> &'a str {
        if !self.prefix.ends_with(' ') {
            return token;
        }
        token.strip_prefix(&self.prefix).unwrap_or(token)
    }

    /// `None` if the token has a character that no header can hold.
    pub fn header_value(&self, token: &str) -> Option<HeaderValue> {
        HeaderValue::try_from(format!("{}{token}", self.prefix)).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sign_in_with(token_url: &str) -> SignIn {
        let table = format!(
            "url = 'https://vendor.example/api'
            [auth]
            token_url = '{token_url}'
            client_id = 'id'
            client_secret = 'secret'
            sign_in = true"
        );
        match AuthPlan::new(&toml::from_str(&table).unwrap(), "/api") {
            Ok(plan) => plan.sign_in.unwrap(),
            Err(faults) => panic!("{faults:?}"),
        }
    }

    #[test]
    fn a_token_url_under_the_base_path_is_served_without_it() {
        let sign_in = sign_in_with("https://vendor.example/api/oauth/token");
        assert_eq!(sign_in.token_paths, ["/oauth/token"]);
    }

    #[test]
    fn a_token_url_that_only_begins_like_the_base_path_is_served_whole() {
        let sign_in = sign_in_with("https://vendor.example/api-auth/token");
        assert_eq!(sign_in.token_paths, ["/api-auth/token"]);
    }
}
