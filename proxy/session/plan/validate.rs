//! The faults that an `auth` table can have.

use super::AuthPlan;
use super::template::{REFRESH_TOKEN, TOKEN, fill};
use crate::config::{Auth, AuthKind, Fault, Faults, Sign};
use crate::session::document;
use indexmap::IndexSet;
use serde_json::Value;

/// The fixed keys of an `auth` table. Any other key is taken for a credential, so a misspelt key
/// shows up as a credential that nothing reads. These are offered as its correction.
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

/// Whether the table itself says what `credential` is for, by a placeholder, `id_name` or
/// `secret_name`.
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
        // The gateway fills these placeholders itself.
        let is_built_in = |name: &str| match name {
            TOKEN => true,
            REFRESH_TOKEN => plan.rotates(),
            _ => false,
        };
        names = placeholders(&plan.auth);
        names.retain(|name| !is_built_in(name));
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

/// Returns the first fault. The order of the checks decides which of several is reported.
pub fn validate(plan: &AuthPlan) -> Result<(), Faults> {
    let mut faults = Faults::default();
    let auth = &plan.auth;
    check_credentials(plan, &mut faults);
    if plan.logs_in() {
        check_login(auth, &mut faults);
    }
    check_oauth2_features(plan, &mut faults);
    if let Some(path) = &auth.probe_path {
        faults.ensure(
            path.starts_with('/') && !path.contains(char::is_whitespace),
            "probe_path",
            "expected a path that starts with `/`",
        );
    }
    check_signs("expired", &auth.expired, &mut faults);
    check_signs("denied", &auth.denied, &mut faults);
    faults.ensure(
        auth.next_secret.is_none() || auth.credentials.contains_key(&plan.secret_name),
        "secret_name",
        "say which credential `next_secret` replaces",
    );
    faults.ensure(
        plan.header_value("x").is_some(),
        "prefix",
        "a header cannot hold this",
    );
    faults.into_result()
}

/// The table must have every credential that the login reads, and no other.
fn check_credentials(plan: &AuthPlan, faults: &mut Faults) {
    let given: Vec<&str> = plan.auth.credentials.keys().map(String::as_str).collect();
    let needed: IndexSet<String> = needed(plan).into_iter().collect();
    let needed: Vec<&str> = needed.iter().map(String::as_str).collect();
    let missing = faults.check_keys(&given, &needed, &AUTH_KEYS);
    if !missing.is_empty() {
        let all = missing.join("`, `auth.");
        let message = format!("this is missing; the login still needs `auth.{all}`");
        faults.add(Fault::at(missing[0], message));
    }
}

fn check_login(auth: &Auth, faults: &mut Faults) {
    let login = &auth.login;
    let url = auth.token_url.as_deref().unwrap_or_default();
    faults.ensure(
        url.starts_with('/') || url.contains("://"),
        "token_url",
        "give the login's path, or its whole URL",
    );
    faults.ensure(
        login.token_field.is_some() || login.token_header.is_some(),
        "login",
        "give `token_field` or `token_header`",
    );
    faults.ensure(
        login.json.is_none() || login.form.is_empty(),
        "login",
        "give either `json` or `form`",
    );
    if let Some(logout) = &auth.logout {
        faults.ensure(
            logout.path.starts_with('/'),
            "logout.path",
            "must start with `/`",
        );
    }
}

fn check_oauth2_features(plan: &AuthPlan, faults: &mut Faults) {
    let is_oauth2 = plan.kind == AuthKind::OAuth2;
    if plan.auth.sign_in == Some(true) {
        faults.ensure(
            is_oauth2 && !plan.secrets.is_empty(),
            "sign_in",
            "this needs `type = \"oauth2\"`, with a `client_secret`",
        );
    }
    if plan.rotates() {
        faults.ensure(
            is_oauth2 && plan.auth.login.json.is_none(),
            "refresh_token",
            "this needs `type = \"oauth2\"`, and a login that sends a form",
        );
    }
}

/// `key` is where the config gives `signs`.
fn check_signs(key: &str, signs: &[Sign], faults: &mut Faults) {
    for (index, sign) in signs.iter().enumerate() {
        let at = |name: &str| format!("{key}.{index}.{name}");
        faults.ensure(
            (200..600).contains(&sign.status),
            &at("status"),
            "expected a status from 200 to 599",
        );
        if let Some(value) = &sign.value {
            faults.ensure(
                document::text(value).is_some(),
                &at("value"),
                "expected a string, a number, or true or false",
            );
            faults.ensure(
                sign.field.is_some(),
                &at("value"),
                "this needs a `field` to look in",
            );
        }
        faults.ensure(
            sign.field.is_some() || sign.status >= 300,
            &at("status"),
            "this would match every success; add a `field`",
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn every_key_of_the_auth_table_is_offered_as_a_correction() {
        let schema = schemars::schema_for!(Auth).to_value();
        let properties = schema["properties"].as_object().unwrap();
        let keys: BTreeSet<&str> = properties.keys().map(String::as_str).collect();
        assert_eq!(BTreeSet::from(AUTH_KEYS), keys);
    }
}
