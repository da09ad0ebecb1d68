//! Which of an upstream's `headers` hold a credential, as their names tell.

/// A name with one of these at the end of a word is a credential's.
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
/// Unless it ends in one of these, and so says who or how, as `X-Auth-Email` does.
const PUBLIC_ENDS: [&str; 17] = [
    "account", "client", "domain", "email", "id", "login", "method", "mode", "name", "org",
    "project", "realm", "tenant", "type", "user", "username", "version",
];
/// Or it is one of these kinds of key, which name data.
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

pub fn is_secret(name: &str) -> bool {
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
