//! A faulty config is refused with the cause, and a likely slip gets a warning.

use super::{PLAIN, check};
use crate::support::*;

#[tokio::test]
async fn an_error_gives_file_line_key_text_and_a_hint_and_stops_start_up() {
    let site = Site::new("");
    site.write(
        "gw.toml",
        format!("{PLAIN}budget.limits = [\"2/s\", \"5/fortnight\"]\n"),
    );
    let expected = "error: gw.toml:3: upstreams.up.budget.limits.1: `fortnight` is not a unit of time; use ms, s, min, h or d\n    \
                    3 | budget.limits = [\"2/s\", \"5/fortnight\"]\n";
    for command in ["check", "run"] {
        assert_eq!(
            site.run(&[command, "--config", "gw.toml"]).await,
            (false, expected.into())
        );
    }
}

#[tokio::test]
async fn each_mistake_names_its_cause() {
    for (more, said) in [
        (
            "budget.limts = []",
            ":3: upstreams.up.budget.limts: unknown key; did you mean `limits`?",
        ),
        ("[servr]", "did you mean `server`?"),
        ("preset = 'asa'", "could mean `cisco-asa` or `okta-asa`"),
        (
            "preset = '42'\nauth.client_id = 'a'",
            "auth.client_secret: this is missing",
        ),
        (
            "preset = '42'\nauth.clientid = 'a'",
            ":4: upstreams.up.auth.clientid: unknown key; did you mean `client_id`?",
        ),
        ("cache.ttl = 60", "60 needs a unit"),
        ("budget.concurrency = 'two'", "expected a whole number"),
        (
            "budget.limits = ['1.200/h']",
            "could be a fraction or thousands",
        ),
        ("budget.limits = '2/s'", "expected a list"),
        ("lists.paging = 'pages'", "did you mean `page`?"),
        ("lists.items = 'rows'", "say how this API pages"),
        ("tls.pin_sha256 = 'abc'", "64 hex digits"),
        (
            "tls.ca_file = 'none.pem'",
            "upstreams.up.tls.ca_file: cannot read",
        ),
        (
            "[upstreams.b]\nurl = 'http://api.example.com'",
            "allow_http",
        ),
        (
            "[upstreams.b]\nurl = 'api.example.com'",
            "starts with https://",
        ),
        (
            "[upstreams.b]\npreset = 'cisco-asa'",
            ":3: upstreams.b.url: this is missing",
        ),
        (
            "[upstreams.'a/b']\nurl = 'https://a.example'",
            "a name is up to 64",
        ),
        (
            "[callers.a]\nkey = 'k'\nallow = ['GET upp/**']",
            "callers.a.allow.0: there is no upstream `upp`; did you mean `up`?",
        ),
        (
            "[callers.a]\nkey = 'k'\n[callers.b]\nkey = 'k'",
            "`a` has this too",
        ),
        ("[callers.a]\njwt_subject = 's'", "needs a [jwt] table"),
        (
            "[[listeners]]\nlisten = '127.0.0.1:8080'\nupstream = 'up'",
            "`server.listen` has this address too",
        ),
        (
            "[store]\nredis_url = 'redis://127.0.0.1'\nsecret = 'short'",
            "at least 16",
        ),
        ("timeout = “5s”", "typographic quotes"),
    ] {
        let (valid, printed) = check(format!("{PLAIN}{more}"), &[]).await;
        assert!(!valid && printed.contains(said), "{more}\n{printed}");
    }
}

#[tokio::test]
async fn no_error_shows_a_secret() {
    for more in [
        "auth.pasword = 'hunter2'",
        "pw = 'hunter2'",
        "auth.password = \"hunter2",
        "auth.password = hunter2",
        "hunter2",
        "auth = { username = 'a', password = 'hunter2', timeout = 5 }",
        "auth = 'hunter2'",
        "[upstreams.b]\nurl = 'https://b.example/?s=hunter2'",
        "[upstreams.b]\nurl = 'https://a:hunter2@b.example'",
        "[store]\nredis_url = 'redis:/:hunter2@'\nsecret = 'sixteen characters'",
        "[callers]\na = 'hunter2'",
        "timeout = '1 ${file:planted}'",
        "retries = '${file:planted}'",
        "preset = '${file:planted}'",
    ] {
        let site = Site::new(&format!("{PLAIN}{more}"));
        site.write("planted", "hunter2");
        let (valid, printed) = site.run(&["check"]).await;
        assert!(!valid && !printed.contains("hunter"), "{printed}");
    }
}

#[tokio::test]
async fn all_missing_variables_are_listed_at_once() {
    let (valid, printed) = check(
        format!("{PLAIN}auth.username = '${{SG_NO_USER}}'\nauth.password = '${{SG_NO_WORD}}'"),
        &[],
    )
    .await;
    assert!(
        !valid
            && printed.contains("SG_NO_USER is not set")
            && printed.contains("SG_NO_WORD is not set"),
        "{printed}"
    );
}

#[tokio::test]
async fn likely_slips_get_a_warning() {
    for (more, said) in [
        (
            "deny = ['/up/secret/**']",
            "starts with the upstream's name",
        ),
        ("auth.value = '$API_KEY'", "auth.value is taken as written"),
        (
            "[callers.a]\nkey = 'a key that is long enough'",
            "no `allow` rule",
        ),
        (
            "[callers.a]\nkey = 'abc'\nallow = ['* **']",
            "easy to guess",
        ),
    ] {
        let (valid, printed) = check(format!("{PLAIN}{more}"), &[]).await;
        assert!(
            valid && printed.matches("warning").count() == 1 && printed.contains(said),
            "{printed}"
        );
    }
}
