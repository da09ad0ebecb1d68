//! An `auth` table made ready for use. OAuth2 is turned into the described request that it is.

use super::template::{fill, fill_json};
use crate::config::{Auth, AuthKind, Fault, Secret, Upstream, ensure, is_sensitive, suggest};
use crate::digest::name_of;
use crate::message::path::Pattern;
use crate::message::{Call, Purpose, fields, link, query};
use http::{HeaderName, HeaderValue, Method, header};
use serde_json::{Value, json};

const AUTH_KEYS: [&str; 15] = [
    "type",
    "tls",
    "token_url",
    "header",
    "prefix",
    "query_param",
    "scope",
    "next_secret",
    "id_name",
    "secret_name",
    "refresh_early",
    "timeout",
    "backoff",
    "login",
    "logout",
];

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
    /// Where clients log in and out. These paths are answered by the gateway.
    pub login_paths: Vec<Pattern>,
    pub logout_path: Option<Pattern>,
    prefix: String,
    login_method: Method,
    logout_method: Method,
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
    if auth.login.token_field.is_some() || auth.login.token_header.is_some() {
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

impl AuthPlan {
    pub fn new(upstream: &Upstream, base: &str) -> Result<AuthPlan, Fault> {
        let mut auth = upstream.auth.clone();
        let header_secrets = upstream
            .headers
            .iter()
            .filter(|(name, _)| is_sensitive(name))
            .map(|(_, value)| value.clone());
        let kind = auth.kind.unwrap_or_else(|| implied_kind(&auth));
        let (id_name, secret_name) = match kind {
            AuthKind::OAuth2 => ("client_id", "client_secret"),
            AuthKind::Header => ("", "value"),
            _ => ("username", "password"),
        };
        let id_name = auth.id_name.clone().unwrap_or(id_name.into());
        let secret_name = auth.secret_name.clone().unwrap_or(secret_name.into());
        if kind == AuthKind::OAuth2 {
            describe_oauth2(&mut auth, &id_name, &secret_name);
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
        let plan = AuthPlan {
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
        plan.validate().map(|()| plan)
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

    /// The credentials that this kind of login reads.
    fn needed(&self) -> Vec<String> {
        let Auth {
            login,
            logout,
            token_url,
            ..
        } = &self.auth;
        let mut names = Vec::new();
        if self.logs_in() {
            let texts = token_url
                .iter()
                .chain(login.form.values())
                .chain(logout.as_ref().map(|logout| &logout.path));
            for template in texts
                .cloned()
                .chain(login.json.as_ref().map(Value::to_string))
            {
                fill(&template, |name| {
                    if name != "token" {
                        names.push(name.to_owned());
                    }
                    None
                });
            }
        }
        let sends_basic = login.basic || logout.as_ref().is_some_and(|logout| logout.basic);
        if self.kind == AuthKind::Basic || (self.logs_in() && sends_basic) {
            names.extend([self.id_name.clone(), self.secret_name.clone()]);
        }
        if self.kind == AuthKind::Header {
            names.push(self.secret_name.clone());
        }
        names
    }

    fn validate(&self) -> Result<(), Fault> {
        let Auth {
            login, credentials, ..
        } = &self.auth;
        let needed = self.needed();
        if let Some(name) = credentials.keys().find(|name| !needed.contains(name)) {
            let mut known: Vec<&str> = needed.iter().map(String::as_str).collect();
            known.dedup();
            let hint = suggest(name, known.into_iter().chain(AUTH_KEYS));
            return Err(Fault {
                key: vec![name.clone()],
                message: format!("unknown key; {hint}"),
            });
        }
        let missing: indexmap::IndexSet<&str> = needed
            .iter()
            .filter(|name| !credentials.contains_key(*name))
            .map(String::as_str)
            .collect();
        if let Some(name) = missing.first() {
            let all = missing
                .iter()
                .copied()
                .collect::<Vec<_>>()
                .join("`, `auth.");
            return Err(Fault::at(
                name,
                format!("this is missing; the login still needs `auth.{all}`"),
            ));
        }
        if self.logs_in() {
            let url = self.auth.token_url.as_deref().unwrap_or_default();
            ensure(
                url.starts_with('/') || url.contains("://"),
                "token_url",
                "give the login's path, or its whole URL",
            )?;
            ensure(
                login.token_field.is_some() || login.token_header.is_some(),
                "login",
                "give `token_field` or `token_header`",
            )?;
            ensure(
                login.json.is_none() || login.form.is_empty(),
                "login",
                "give either `json` or `form`",
            )?;
            let rooted = self
                .auth
                .logout
                .as_ref()
                .is_none_or(|logout| logout.path.starts_with('/'));
            ensure(rooted, "logout.path", "must start with `/`")?;
        }
        let named = self.auth.next_secret.is_none() || credentials.contains_key(&self.secret_name);
        ensure(
            named,
            "secret_name",
            "say which credential `next_secret` replaces",
        )?;
        ensure(
            self.header_value("x").is_some(),
            "prefix",
            "a header cannot hold this",
        )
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
        Some(fields::basic(
            self.credential(&self.id_name, secret)?,
            self.credential(&self.secret_name, secret)?,
        ))
    }

    pub fn header_value(&self, token: &str) -> Option<HeaderValue> {
        HeaderValue::try_from(format!("{}{token}", self.prefix)).ok()
    }

    fn fill_url(&self, template: &str, secret: usize, token: &str) -> String {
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

    pub fn login_call(&self, base: &str, secret: usize) -> Call {
        let login = &self.auth.login;
        let url = self.token_url(secret);
        let target = match link::split_authority(&url) {
            (Some(_), path) => format!("/{}", path.trim_start_matches('/')),
            (None, path) => format!("{base}{path}"),
        };
        let mut call = Call::new(self.login_method.clone(), target, Purpose::Login);
        call.headers
            .insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        call.headers.extend(
            self.basic(secret)
                .filter(|_| login.basic)
                .map(|basic| (header::AUTHORIZATION, fields::value(basic))),
        );
        let (kind, body) = if let Some(template) = &login.json {
            (
                "application/json",
                fill_json(template, &|name| {
                    self.credential(name, secret).map(Value::from)
                })
                .to_string(),
            )
        } else if !login.form.is_empty() {
            let filled = |template: &str| {
                fill(template, |name| {
                    self.credential(name, secret).map(str::to_owned)
                })
            };
            let pairs = login
                .form
                .iter()
                .map(|(name, template)| (name, filled(template)));
            (
                "application/x-www-form-urlencoded",
                form_urlencoded::Serializer::new(String::new())
                    .extend_pairs(pairs)
                    .finish(),
            )
        } else {
            return call;
        };
        call.headers
            .insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
        Call {
            body: body.into(),
            ..call
        }
    }

    pub fn logout_call(&self, base: &str, secret: usize, token: &str) -> Option<Call> {
        let logout = self.auth.logout.as_ref().filter(|_| self.logs_in())?;
        let target = format!("{base}{}", self.fill_url(&logout.path, secret, token));
        let mut call = Call::new(self.logout_method.clone(), target, Purpose::Logout);
        call.headers.insert(&self.header, self.header_value(token)?);
        call.headers.extend(
            self.basic(secret)
                .filter(|_| logout.basic)
                .map(|basic| (header::AUTHORIZATION, fields::value(basic))),
        );
        Some(call)
    }
}

/// RFC 6749, section 4.4.
fn describe_oauth2(auth: &mut Auth, id_name: &str, secret_name: &str) {
    let login = &mut auth.login;
    if login.json.is_none() {
        let mut pairs = vec![("grant_type", "client_credentials".to_owned())];
        if !login.basic {
            pairs.extend([
                ("client_id", format!("{{{id_name}}}")),
                ("client_secret", format!("{{{secret_name}}}")),
            ]);
        }
        for (name, value) in pairs
            .into_iter()
            .chain(auth.scope.clone().map(|scope| ("scope", scope)))
        {
            login.form.entry(name.into()).or_insert(value);
        }
    }
    login.token_field.get_or_insert("access_token".into());
    login.expires_in_field.get_or_insert("expires_in".into());
    let scope = auth.scope.as_deref().unwrap_or("public");
    login.reply.get_or_insert(json!({
        "access_token": "{token}", "token_type": "bearer", "expires_in": "{expires_in}", "scope": scope, "created_at": "{now}",
    }));
    login.refusal.get_or_insert(json!({
        "error": "invalid_client", "error_description": "Give a gateway caller's name and key.",
    }));
}
