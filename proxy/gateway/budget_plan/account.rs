//! Tells apart the accounts of upstreams that have the same URL and no id for their account.

use crate::config::{AuthKind, Secret};
use crate::digest::name_of;
use crate::gateway::checked_upstream::CheckedUpstream;

/// Stands for the account whose budget `upstream` spends.
///
/// Where a header is the whole credential, upstreams with the same identity may still be different
/// accounts. The first such account goes by the identity alone. Each other is named after its first
/// upstream, and not after its secret, so that it keeps its budget when the secret is rotated.
pub fn account_of(upstream: &CheckedUpstream, all: &[CheckedUpstream]) -> String {
    let credentials = credentials_of(upstream);
    let mut same_identity = all
        .iter()
        .filter(|other| other.identity == upstream.identity)
        .enumerate();
    match same_identity.find(|(_, other)| credentials_of(other) == credentials) {
        Some((1.., first)) => name_of([&*upstream.identity, &first.label]),
        _ => upstream.identity.clone(),
    }
}

/// Stands for the credentials that an upstream sends in headers.
fn credentials_of(upstream: &CheckedUpstream) -> String {
    let mut values = Vec::new();
    if upstream.auth.kind == AuthKind::Header {
        values.extend(upstream.auth.secrets.first().map(Secret::expose));
    }
    for (name, value) in &upstream.config.headers {
        if holds_credential(name) {
            values.push(value);
        }
    }
    name_of(values)
}

/// The config does not say which of its `headers` are credentials, so this is a guess from the name. It goes
/// by whole words, since a header that is wrongly taken for a credential gives one account two budgets.
fn holds_credential(header: &str) -> bool {
    const WORDS: [&str; 4] = ["jwt", "pass", "sig", "sessionid"];
    // These may also end a word, as in `X-AccessToken`.
    const ENDINGS: [&str; 15] = [
        "auth",
        "authentication",
        "authorisation",
        "authorization",
        "cookie",
        "credential",
        "credentials",
        "key",
        "passcode",
        "passphrase",
        "password",
        "secret",
        "session",
        "signature",
        "token",
    ];

    let is_telling =
        |word: &str| WORDS.contains(&word) || ENDINGS.iter().any(|ending| word.ends_with(ending));
    header
        .to_ascii_lowercase()
        .split(['-', '_', '.'])
        .any(is_telling)
}
