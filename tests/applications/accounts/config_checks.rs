//! What `check` says of callers' own accounts.

use crate::applications::registry::*;
use crate::support::*;

const UPSTREAMS: &str = "
[upstreams.up]
preset = '42'
url = 'http://127.0.0.1:1'
auth = { client_id = 'id', client_secret = 'of-the-gateway' }
[upstreams.open]
url = 'http://127.0.0.1:1'
[upstreams.later]
optional = true
url = '${NO_SUCH_VARIABLE}'
[callers.seats]
allow = ['GET */**']
";

async fn check(more: &str) -> (bool, String) {
    Site::new(&format!("{UPSTREAMS}{more}"))
        .run(&["check"])
        .await
}

#[tokio::test]
async fn a_faulty_account_is_refused_with_its_place_and_without_its_values() {
    let twice = "accounts.up = { client_id = 'a', client_secret = 'hush' }";
    for (account, error) in [
        (
            "accounts.upp = { value = 'hush' }",
            "callers.seats.accounts.upp: there is no upstream `upp`; did you mean `up`?",
        ),
        (
            "accounts.up = { client_secret = 'hush' }",
            "callers.seats.accounts.up.client_id: this is missing",
        ),
        (
            "accounts.up = { client_id = 'hush' }",
            "callers.seats.accounts.up.client_secret: this is missing",
        ),
        (
            "accounts.up = { client_id = 'a', client_secert = 'hush' }",
            "client_secert: unknown key; did you mean `client_secret`?",
        ),
        ("accounts.open = { value = 'hush' }", "has no credentials"),
        ("accounts.up = 'hush'", "expected a table"),
        (
            &format!("{twice}\n[callers.peers]\n{twice}"),
            "`seats` has this too",
        ),
    ] {
        let (is_valid, printed) = check(account).await;
        assert!(!is_valid, "{account}");
        assert!(printed.contains(error), "{printed}");
        assert!(!printed.contains("hush"), "{printed}");
    }
}

#[tokio::test]
async fn an_account_at_an_upstream_that_is_left_out_is_left_out_too() {
    let (is_valid, printed) = check("accounts.later = { value = 'hush' }").await;
    assert!(is_valid, "{printed}");
}

#[tokio::test]
async fn a_placeholder_for_a_secret_is_warned_of() {
    let (_, printed) = check("accounts.up = { client_id = 'a', client_secret = '$SECRET' }").await;
    let warning = "callers.seats.accounts.up.client_secret is taken as written";
    assert!(printed.contains(warning), "{printed}");
}

#[tokio::test]
async fn connect_logs_in_with_each_account_and_names_the_one_that_fails() {
    let registry = Registry::start();
    registry.change_secret(PEERS_ID, "changed-at-the-vendor");
    let site = Site::new(&registry.config(""));
    let (worked, printed) = site.run(&["check", "--connect"]).await;
    assert!(!worked, "{printed}");
    assert!(
        printed.contains("a step failed for up@peers\n"),
        "{printed}"
    );
    assert!(!printed.contains("s-s4t2ud"), "{printed}");
    assert_eq!(registry.calls_of(SEATS_ID), ["/oauth/token"]);
}
