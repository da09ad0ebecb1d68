//! An `auth` table made ready for use. OAuth2 is turned into the described request that it is.

mod oauth2;
mod secret_headers;
pub mod sign_in;
pub mod template;
mod validate;

use crate::clock::SECOND;
use crate::config::{Auth, AuthKind, Fault, Secret, Upstream};
use crate::digest::name_of;
use crate::message::path::Pattern;
use crate::message::{Call, Purpose, fields, link, query};
use http::{HeaderName, HeaderValue, Method, header};
use secret_headers::is_secret;
use serde_json::json;
use sign_in::SignIn;
use std::collections::BTreeMap;
use std::time::Duration;
use template::fill;

const PASSWORD: &str = "password";

pub struct AuthPlan {
    pub kind: AuthKind,
    pub auth: Auth,
    pub header: HeaderName,
    pub id_name: String,
    pub secret_name: String,
    /// The secret, and the next one if there is one.
    pub secrets: Vec<Secret>,
    /// Those of the upstream's `headers` that look like credentials.
    pub header_secrets: Vec<String>,
    /// Tells whether the secrets have changed. It is too short to test a guess against.
    pub fingerprint: String,
    /// Stands for all that the login asks for, apart from the URL and the account.
    pub asked: String,
    /// Where clients log in and out. These paths are answered by the gateway.
    pub login_paths: Vec<Pattern>,
    pub logout_path: Option<Pattern>,
    pub sign_in: Option<SignIn>,
    /// For the reply to a call that carries the secret: a login, or with Basic any call.
    pub login_timeout: Duration,
    prefix: String,
    pub login_method: Method,
    pub logout_method: Method,
}

fn method(given: Option<&String>, default: Method, key: &str) -> Result<Method, Fault> {
    given.map_or(Ok(default), |name| {
        name.to_uppercase()
            .parse()
            .map_err(|_| Fault::at(key, "this is not an HTTP method"))
    })
}

/// The pattern for a template's path, with any value in place of each placeholder.
fn pattern(template: &str, base: &str, key: &str) -> Result<Pattern, Fault> {
    let (authority, path) = link::split_authority(query::path_of(template));
    let path = path
        .strip_prefix(base)
        .filter(|_| authority.is_some())
        .unwrap_or(path);
    Pattern::parse(&fill(path, |_| Some("*".into()))).map_err(|error| Fault::at(key, error))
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

/// A token belongs to all of this, the upstream's `headers` included, which go with the login and may
/// name a tenant. A secret counts only where no id names the account, so that it can be rotated.
fn asked(auth: &Auth, id_name: &str, secret_name: &str, upstream: &Upstream) -> String {
    let login = &auth.login;
    let names_account = auth.credentials.contains_key(id_name);
    let secret = auth.credentials.get(secret_name).filter(|_| !names_account);
    // A refresh token names its tenant itself, and its successor must outlast a new `User-Agent`.
    let headers: BTreeMap<String, &String> = upstream
        .headers
        .iter()
        .filter(|_| auth.refresh_token.is_none())
        .map(|(name, value)| (name.to_ascii_lowercase(), value))
        .collect();
    let mut asked = json!({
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
    asked.sort_all_objects();
    name_of([asked.to_string().as_str()])
}

impl AuthPlan {
    pub fn new(upstream: &Upstream, base: &str) -> Result<AuthPlan, Fault> {
        let mut auth = upstream.auth.clone();
        let header_secrets = upstream
            .headers
            .iter()
            .filter(|(name, _)| is_secret(name))
            .map(|(_, value)| value.clone());
        let kind = auth.kind.unwrap_or_else(|| implied_kind(&auth));
        let (id_name, secret_name) = match kind {
            AuthKind::OAuth2 => ("client_id", "client_secret"),
            AuthKind::Header => ("", "value"),
            _ => ("username", PASSWORD),
        };
        let id_name = auth.id_name.clone().unwrap_or(id_name.into());
        let secret_name = auth.secret_name.clone().unwrap_or(secret_name.into());
        auth.login.basic |= auth.login.basic_encoded;
        if kind == AuthKind::OAuth2 {
            oauth2::describe(&mut auth, &id_name, &secret_name);
        }
        let header = auth
            .header
            .as_deref()
            .map_or(Ok(header::AUTHORIZATION), str::parse);
        let header = header.map_err(|_| Fault::at("header", "this is not a header name"))?;
        let bearer = header == header::AUTHORIZATION && kind != AuthKind::Header;
        let secrets: Vec<Secret> = auth
            .credentials
            .get(&secret_name)
            .into_iter()
            .chain(&auth.next_secret)
            .cloned()
            .collect();
        let mut login_paths: Vec<Pattern> = auth
            .login
            .aliases
            .iter()
            .map(|alias| alias.pattern.clone())
            .collect();
        login_paths.extend(
            auth.token_url
                .as_ref()
                .map(|url| pattern(url, base, "token_url"))
                .transpose()?,
        );
        let login_timeout = match (kind, auth.timeout) {
            (AuthKind::Basic, _) => upstream.timeout.0,
            (_, Some(given)) => given.0,
            (_, None) => upstream.timeout.0.min(SECOND * 30),
        };
        let mut plan = AuthPlan {
            sign_in: None,
            login_timeout,
            asked: asked(&auth, &id_name, &secret_name, upstream),
            kind,
            header,
            id_name,
            secret_name,
            fingerprint: name_of(secrets.iter().map(Secret::expose))[..4].to_owned(),
            secrets,
            header_secrets: header_secrets.collect(),
            login_paths,
            logout_path: auth
                .logout
                .as_ref()
                .map(|logout| pattern(&logout.path, base, "logout.path"))
                .transpose()?,
            prefix: auth.prefix.clone().unwrap_or(if bearer {
                "Bearer ".into()
            } else {
                String::new()
            }),
            login_method: method(auth.login.method.as_ref(), Method::POST, "login.method")?,
            logout_method: method(
                auth.logout.as_ref().and_then(|out| out.method.as_ref()),
                Method::DELETE,
                "logout.method",
            )?,
            auth,
        };
        validate::validate(&plan)?;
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

    pub fn logs_in(&self) -> bool {
        matches!(self.kind, AuthKind::OAuth2 | AuthKind::Request)
    }

    /// Whether the secret is an account's password, of which too many wrong ones lock the account.
    pub fn has_password(&self) -> bool {
        match self.kind {
            AuthKind::Basic => true,
            AuthKind::Request => self.secret_name == PASSWORD,
            AuthKind::None | AuthKind::Header | AuthKind::OAuth2 => false,
        }
    }

    /// The first pause after a refusal.
    pub fn backoff(&self) -> Duration {
        self.auth.backoff.map_or(SECOND * 60, |span| span.0)
    }

    /// Whether it logs in with a refresh token, which each login may replace.
    pub fn rotates(&self) -> bool {
        self.auth.refresh_token.is_some()
    }

    /// What names the account. A new secret for the same account leaves it unchanged.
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

    /// A credential, with the `secret`th secret standing for the secret.
    pub fn credential(&self, name: &str, secret: usize) -> Option<&str> {
        if name == self.secret_name {
            self.secrets.get(secret)
        } else {
            self.auth.credentials.get(name)
        }
        .map(Secret::expose)
    }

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

    pub fn fill_url(&self, template: &str, secret: usize, token: &str) -> String {
        fill(template, |name| {
            Some(
                query::encode(if name == "token" {
                    token
                } else {
                    self.credential(name, secret)?
                })
                .into(),
            )
        })
    }

    pub fn token_url(&self, secret: usize) -> String {
        self.fill_url(
            self.auth.token_url.as_deref().unwrap_or_default(),
            secret,
            "",
        )
    }

    pub fn probe_call(&self, base: &str) -> Option<Call> {
        let path = self.fill_url(self.auth.probe_path.as_ref()?, 0, "");
        Some(Call::new(
            Method::GET,
            format!("{base}{path}"),
            Purpose::Probe,
        ))
    }

    /// Some vendors give out the whole header's value.
    pub fn without_prefix<'a>(&self, token: &'a str) -> &'a str {
        let bare = token.strip_prefix(&self.prefix);
        bare.filter(|_| self.prefix.ends_with(' ')).unwrap_or(token)
    }

    pub fn header_value(&self, token: &str) -> Option<HeaderValue> {
        HeaderValue::try_from(format!("{}{token}", self.prefix)).ok()
    }
}
