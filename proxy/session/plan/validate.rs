//! The faults that an `auth` table can have.

use super::AuthPlan;
use super::template::fill;
use crate::config::{Auth, AuthKind, Fault, ensure, suggest};
use serde_json::Value;

const AUTH_KEYS: [&str; 23] = [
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
    "probe_path",
    "expired",
    "denied",
    "refresh_token",
    "sign_in",
    "authorize_url",
    "revoke_url",
    "owner_paths",
];

/// The names of the placeholders in the login's and the logout's templates.
fn placeholders(auth: &Auth) -> Vec<String> {
    let texts = auth
        .token_url
        .iter()
        .chain(auth.login.form.values())
        .chain(auth.logout.as_ref().map(|logout| &logout.path));
    let mut names = Vec::new();
    for template in texts
        .cloned()
        .chain(auth.login.json.as_ref().map(Value::to_string))
    {
        fill(&template, |name| {
            names.push(name.to_owned());
            None
        });
    }
    names
}

/// Whether the table itself says what `credential` is for.
pub fn is_described(auth: &Auth, credential: &str) -> bool {
    let named = auth.id_name.iter().chain(&auth.secret_name);
    named
        .chain(&placeholders(auth))
        .any(|name| name == credential)
}

/// The credentials that this kind of login reads.
fn needed(plan: &AuthPlan) -> Vec<String> {
    let Auth { login, logout, .. } = &plan.auth;
    let mut names = Vec::new();
    if plan.logs_in() {
        let is_own = |name: &str| name == "token" || (name == "refresh_token" && plan.rotates());
        names = placeholders(&plan.auth);
        names.retain(|name| !is_own(name));
    }
    let sends_basic = login.basic || logout.as_ref().is_some_and(|logout| logout.basic);
    if plan.kind == AuthKind::Basic || (plan.logs_in() && sends_basic) {
        names.extend([plan.id_name.clone(), plan.secret_name.clone()]);
    }
    if plan.kind == AuthKind::Header {
        names.push(plan.secret_name.clone());
    }
    names
}

pub fn validate(plan: &AuthPlan) -> Result<(), Fault> {
    let Auth {
        login, credentials, ..
    } = &plan.auth;
    let needed = needed(plan);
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
    if plan.logs_in() {
        let url = plan.auth.token_url.as_deref().unwrap_or_default();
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
        let rooted = plan
            .auth
            .logout
            .as_ref()
            .is_none_or(|logout| logout.path.starts_with('/'));
        ensure(rooted, "logout.path", "must start with `/`")?;
    }
    validate_extras(plan)?;
    let named = plan.auth.next_secret.is_none() || credentials.contains_key(&plan.secret_name);
    ensure(
        named,
        "secret_name",
        "say which credential `next_secret` replaces",
    )?;
    ensure(
        plan.header_value("x").is_some(),
        "prefix",
        "a header cannot hold this",
    )
}

fn validate_extras(plan: &AuthPlan) -> Result<(), Fault> {
    let auth = &plan.auth;
    ensure(
        auth.sign_in != Some(true) || (plan.kind == AuthKind::OAuth2 && !plan.secrets.is_empty()),
        "sign_in",
        "this needs `type = \"oauth2\"`, with a `client_secret`",
    )?;
    ensure(
        !plan.rotates() || (plan.kind == AuthKind::OAuth2 && auth.login.json.is_none()),
        "refresh_token",
        "this needs `type = \"oauth2\"`, and a login that sends a form",
    )?;
    ensure(
        auth.probe_path
            .as_ref()
            .is_none_or(|path| path.starts_with('/') && !path.contains(char::is_whitespace)),
        "probe_path",
        "expected a path that starts with `/`",
    )?;
    for (key, signs) in [("expired", &auth.expired), ("denied", &auth.denied)] {
        for (index, sign) in signs.iter().enumerate() {
            let at = |name: &str| format!("{key}.{index}.{name}");
            ensure(
                (200..600).contains(&sign.status),
                &at("status"),
                "expected a status from 200 to 599",
            )?;
            ensure(
                sign.value
                    .as_ref()
                    .is_none_or(|value| crate::session::document::text(value).is_some()),
                &at("value"),
                "expected a string, a number, or true or false",
            )?;
            ensure(
                sign.field.is_some() || sign.value.is_none(),
                &at("value"),
                "this needs a `field` to look in",
            )?;
            ensure(
                sign.field.is_some() || sign.status >= 300,
                &at("status"),
                "this would match every success; add a `field`",
            )?;
        }
    }
    Ok(())
}
