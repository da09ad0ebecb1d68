//! Keys and secrets that are a placeholder, easy to guess, or used twice. No warning quotes one.

use crate::config::{Config, Secret};
use indexmap::IndexMap;
use std::collections::HashSet;

const SHORT_KEY: usize = 16;
/// A key of random hex digits has more different ones than this, all but always.
const FEW_CHARACTERS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
enum Maker {
    /// Ops choose it, so it can be strong and used for nothing else.
    Ops,
    /// The vendor, Redis or an issuer of tokens asks for it.
    Elsewhere,
}

struct SecretSetting<'a> {
    key: String,
    value: &'a str,
    maker: Maker,
}

pub fn advice(config: &Config) -> Vec<String> {
    let settings = settings(config);
    let mut advice = Vec::new();
    for (place, SecretSetting { key, value, maker }) in settings.iter().enumerate() {
        if is_placeholder(value, *maker) {
            advice.push(format!(
                "{key} is taken as written, but looks like a placeholder; to read a variable write \"${{NAME}}\", and to read a file \"${{file:PATH}}\""
            ));
            continue;
        }
        if *maker == Maker::Elsewhere {
            continue;
        }
        let remedy = "make one with `openssl rand -hex 32`";
        if value.is_empty() {
            advice.push(format!("{key} is blank, so no key is accepted; {remedy}"));
        } else if is_weak(value) {
            advice.push(format!("{key} is easy to guess; {remedy}"));
        }
        if let Some(other) = settings[..place].iter().find(|other| other.value == *value) {
            advice.push(format!(
                "{key} is the same as {}, so whoever has the one has the other; {remedy}",
                other.key
            ));
        }
    }
    advice
}

/// Those made elsewhere come first, so that each of ours is compared with them all.
fn settings(config: &Config) -> Vec<SecretSetting<'_>> {
    let mut given: Vec<(String, Option<&Secret>)> = Vec::new();
    let mut own = vec![(
        "server.admin_key".to_owned(),
        config.server.admin_key.as_ref(),
    )];
    for (name, upstream) in &config.upstreams {
        let auth = &upstream.auth;
        for (key, value) in login_secrets(&auth.credentials, &auth.next_secret, &auth.refresh_token)
        {
            given.push((format!("upstreams.{name}.auth.{key}"), value));
        }
    }
    for (name, caller) in &config.callers {
        for (upstream, own) in &caller.accounts {
            for (key, value) in
                login_secrets(&own.credentials, &own.next_secret, &own.refresh_token)
            {
                given.push((format!("callers.{name}.accounts.{upstream}.{key}"), value));
            }
        }
    }
    if let Some(store) = &config.store {
        given.push(("store.password".into(), store.password.as_ref()));
        own.push(("store.secret".into(), Some(&store.secret)));
        own.push(("store.other_secret".into(), store.other_secret.as_ref()));
    }
    if let Some(jwt) = &config.jwt {
        given.push(("jwt.jwks_token".into(), jwt.jwks_token.as_ref()));
        own.push(("jwt.secret".into(), jwt.secret.as_ref()));
    }
    for (name, caller) in &config.callers {
        own.extend(
            caller
                .all_keys()
                .map(|key| (format!("callers.{name}.key"), Some(key))),
        );
    }

    let mut settings = Vec::new();
    for (name, upstream) in &config.upstreams {
        settings.extend(
            upstream
                .headers
                .iter()
                .map(|(header, value)| SecretSetting {
                    key: format!("upstreams.{name}.headers.{header}"),
                    // What follows a scheme such as `Bearer`.
                    value: value.rsplit(' ').next().unwrap_or_default(),
                    maker: Maker::Elsewhere,
                }),
        );
    }
    for (secrets, maker) in [(given, Maker::Elsewhere), (own, Maker::Ops)] {
        settings.extend(secrets.into_iter().filter_map(|(key, secret)| {
            let value = secret?.expose().trim();
            Some(SecretSetting { key, value, maker })
        }));
    }
    settings
}

/// What one login is given, each with its key.
fn login_secrets<'a>(
    credentials: &'a IndexMap<String, Secret>,
    next_secret: &'a Option<Secret>,
    refresh_token: &'a Option<Secret>,
) -> impl Iterator<Item = (&'a str, Option<&'a Secret>)> {
    let named = credentials.iter().map(|(key, value)| (&**key, Some(value)));
    named.chain([
        ("next_secret", next_secret.as_ref()),
        ("refresh_token", refresh_token.as_ref()),
    ])
}

/// The ways in which shells, Kubernetes, templates and other proxies name a variable or a file.
fn is_placeholder(value: &str, maker: Maker) -> bool {
    let is_name = |name: &str| {
        let is_one_case = name == name.to_uppercase() || name == name.to_lowercase();
        // A password such as `$Ecret1` is no variable.
        (is_one_case || maker == Maker::Ops)
            && name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    let between = |open: &str, close: &str| value.strip_prefix(open)?.strip_suffix(close);
    let is_bare_name = [("$", ""), ("%", "%"), ("{", "}"), ("@", "@")]
        .iter()
        .any(|(open, close)| between(open, close).is_some_and(is_name));
    let is_bracketed = [
        ("$(", ")"),
        ("${", "}"),
        ("{{", "}}"),
        ("{$", "}"),
        ("{env.", "}"),
        ("{file.", "}"),
        ("<", ">"),
    ]
    .iter()
    .any(|(open, close)| between(open, close).is_some());
    let has_scheme = ["file:", "env:", "$env:", "vault:", "op://"]
        .iter()
        .any(|scheme| value.starts_with(scheme));
    is_bare_name || is_bracketed || has_scheme
}

fn is_weak(value: &str) -> bool {
    let letters: String = value.chars().filter(char::is_ascii_alphabetic).collect();
    let letters = letters.to_ascii_lowercase();
    let is_an_example = ["changeme", "replaceme", "yourkey", "yoursecret"]
        .iter()
        .any(|words| letters.contains(words));
    let characters: HashSet<char> = value.chars().collect();
    value.len() < SHORT_KEY || characters.len() <= FEW_CHARACTERS || is_an_example
}
