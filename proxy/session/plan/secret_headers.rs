//! Which of an upstream's `headers` hold a credential, so that an echo of it can be masked.
//!
//! The config does not mark them, and vendors choose the names freely. So this is a guess from the
//! words of the name: `X-Auth-Key` holds a credential, and `X-Auth-Email` does not. Only masking
//! depends on the guess.

use crate::config::Upstream;

/// A word that ends in one of these marks a credential. Names such as `X-ApiKey` join two words.
const SECRET: [&str; 13] = [
    "auth",
    "authentication",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "key",
    "pass",
    "password",
    "secret",
    "session",
    "signature",
    "token",
];
/// A name whose last word is one of these says who or how, whatever its other words are.
const PUBLIC_ENDS: [&str; 17] = [
    "account", "client", "domain", "email", "id", "login", "method", "mode", "name", "org",
    "project", "realm", "tenant", "type", "user", "username", "version",
];
/// These kinds of key name data, as in `Idempotency-Key`.
const PUBLIC_KEYS: [&str; 8] = [
    "idempotency",
    "org",
    "partition",
    "project",
    "public",
    "routing",
    "space",
    "tenant",
];

/// The values of the upstream's `headers` that look like credentials.
pub fn values_in(upstream: &Upstream) -> Vec<String> {
    let secret = upstream.headers.iter().filter(|(name, _)| is_secret(name));
    secret.map(|(_, value)| value.clone()).collect()
}

fn is_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let words: Vec<&str> = name.split(['-', '_']).collect();
    match words[..] {
        [.., "session", "id"] | [.., "sessionid" | "sig" | "passwd" | "passphrase"] => true,
        [.., kind, "key"] if PUBLIC_KEYS.contains(&kind) => false,
        [.., last] if PUBLIC_ENDS.contains(&last) => false,
        _ => words
            .iter()
            .any(|word| SECRET.iter().any(|secret| word.ends_with(secret))),
    }
}

#[cfg(test)]
mod tests {
    use super::is_secret;

    #[test]
    fn names_of_credentials_are_told_from_names_of_data() {
        let secret =
            "Authorization X-Auth-Key X-ApiKey PRIVATE-TOKEN X-Session-Id Cookie X-Token-V2";
        for name in secret.split(' ') {
            assert!(is_secret(name), "{name}");
        }
        let data = "X-Auth-Email X-Auth-User X-Key-Id X-Project-Key X-Author X-Design X-Header-Set";
        for name in data.split(' ') {
            assert!(!is_secret(name), "{name}");
        }
    }
}
