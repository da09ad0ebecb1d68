//! `check` reports all faults in one run, and warns of settings that do nothing.

use super::check;
use crate::support::*;

const INTRA: &str = "[upstreams.intra]
preset = '42'
url = 'http://127.0.0.1:1'
auth.client_id = 'id'
auth.client_secret = 'secret'
";

/// The numbers of the lines that are found at fault.
async fn faulty_lines(config: &str) -> Vec<u32> {
    let (_, printed) = check(config).await;
    let places = printed.split("sluicegate.toml:").skip(1);
    places
        .map(|rest| rest.split(':').next().unwrap().parse().expect(&printed))
        .collect()
}

async fn warnings(config: &str) -> String {
    let (is_valid, printed) = check(config).await;
    assert!(is_valid, "{printed}");
    printed
        .lines()
        .filter(|line| line.starts_with("warning"))
        .collect()
}

#[tokio::test]
async fn three_misspelt_keys_are_reported_together() {
    let config = format!("{INTRA}cache.tll = '1s'\nretrys = 1\n[server]\nthreds = 1");
    assert_eq!(faulty_lines(&config).await, [6, 7, 9]);
}

#[tokio::test]
async fn faults_in_arrays_keep_their_lines_and_cause_no_others() {
    let config = format!(
        "{INTRA}timeout = '${{SLUICEGATE_TEST_UNSET}}'
[[upstreams.intra.routes]]
pth = '/a'
[[upstreams.intra.routes]]
path = '/b'
cache.ttl = 'soon'
lists.pageing = 'link'"
    );
    assert_eq!(faulty_lines(&config).await, [6, 8, 11, 12]);
}

#[tokio::test]
async fn faults_of_meaning_in_several_tables_are_reported_together() {
    let config = format!(
        "{INTRA}retries = 11
[upstreams.other]
url = 'ftp://127.0.0.1'
[callers.a]
key = 'a'
allow = [
  'GET intro/**',
  'FETCH intra/**',
]"
    );
    assert_eq!(faulty_lines(&config).await, [6, 8, 12, 13]);
}

#[tokio::test]
async fn a_slip_gets_its_remedy() {
    for (line, said) in [
        ("cache.tll = '1s'", "did you mean `ttl`?"),
        ("auth.scope = ${FT_SCOPE}", "put a variable in quotes"),
    ] {
        let (_, printed) = check(&format!("{INTRA}{line}")).await;
        assert!(printed.contains(said), "{printed}");
    }
}

async fn check_with_secret(secret: &str) -> (bool, String) {
    let site = Site::new("");
    let config = "[upstreams.intra]
preset = '42'
url = 'http://127.0.0.1:1'
auth.client_id = 'id'
auth.client_secret = '${file:secret}'";
    site.write("sluicegate.toml", config);
    site.write("secret", secret);
    site.run(&["check"]).await
}

#[tokio::test]
async fn an_empty_secret_names_its_own_key_and_line() {
    let (_, printed) = check_with_secret("\n").await;
    let said = "sluicegate.toml:5: upstreams.intra.auth.client_secret: this value is empty";
    assert!(printed.contains(said), "{printed}");
}

#[tokio::test]
async fn a_secret_that_ends_in_a_space_is_named() {
    for (secret, code) in [("hunter2 \n", "U+0020"), ("hunter2\u{200b}", "U+200B")] {
        let (is_valid, printed) = check_with_secret(secret).await;
        assert!(is_valid, "{printed}");
        assert!(
            printed.contains("warning: upstreams.intra.auth.client_secret"),
            "{printed}"
        );
        assert!(printed.contains(code), "{printed}");
        assert!(!printed.contains("hunter2"), "{printed}");
    }
}

#[tokio::test]
async fn a_setting_that_does_nothing_or_drops_a_window_is_warned_of() {
    for (more, said) in [
        ("[server]\ncache_size = 256", "is 256 bytes"),
        ("budget.limits = ['1000/h']", "drops 2/s"),
        (
            "routes = [{ path = '/v2/**', cache.ttl = '1h' }, { path = '/v2/locations', cache.ttl = '0s' }]",
            "`/v2/locations` is never reached",
        ),
    ] {
        let warnings = warnings(&format!("{INTRA}{more}")).await;
        assert!(warnings.contains(said), "{more}: {warnings}");
    }
}

#[tokio::test]
async fn settings_that_work_are_not_warned_of() {
    for more in [
        "budget.limits = ['8/s', '4000/h']",
        "routes = [{ path = '/v2/locations', cache.ttl = '0s' }, { path = '/v2/**', cache.ttl = '1h' }]",
        "routes = [{ path = '/v2/*', cache.ttl = '0s' }, { path = '/v2/**', cache.ttl = '1h' }]",
        "routes = [{ path = '/v2/**', cache.ttl = '1h' }, { path = '/v2/me', cache.never = true }]",
    ] {
        assert_eq!(warnings(&format!("{INTRA}{more}")).await, "", "{more}");
    }
}
