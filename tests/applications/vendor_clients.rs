//! The vendors' own clients log in at the gateway, and never reach the vendor's session.

use crate::support::pki::Authority;
use crate::support::*;

const CALLER: &str = "[callers.sdk]\nkey = 'sdk+key'\nallow = ['* up/**']\n[[listeners]]\nlisten = '127.0.0.1:0'\nupstream = 'up'\n";
const LISTENER: &str = "[[listeners]]\nlisten = '127.0.0.1:0'\nupstream = 'up'\n";
const FORM: &str = "application/x-www-form-urlencoded";

fn own(gateway: &Gateway, method: &str, target: &str) -> Ask {
    Ask::new(method, &gateway.ports[2], target)
}

async fn firewall_token(gateway: &Gateway) -> String {
    own(gateway, "POST", "/api/tokenservices")
        .basic("sdk", "sdk+key")
        .await
        .is(204)
        .header("x-auth-token")
}

#[tokio::test]
async fn oauth_clients_log_in_by_form_basic_multipart_or_query() {
    let (vendor, gateway) = pair(Kind::Intra, CALLER).await;
    let pairs = "grant_type=client_credentials&client_id=sdk&client_secret=sdk%2Bkey";
    let part = |name, value| {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let multipart = part("client_id", "sdk") + &part("client_secret", "sdk+key") + "--b--\r\n";
    for (case, login) in [
        own(&gateway, "POST", "/oauth/token").body(FORM, pairs),
        own(&gateway, "POST", "/v2/oauth/token").basic("sdk", "sdk+key"),
        own(&gateway, "POST", "/oauth/token").body("multipart/form-data; boundary=b", multipart),
        gateway.ask("POST", &format!("/up/oauth/token?{pairs}")),
    ]
    .into_iter()
    .enumerate()
    {
        let reply = login.await.is(200).json();
        assert_eq!(reply["token_type"], "bearer", "case {case}");
        assert_eq!(reply["expires_in"], 3600, "case {case}");
        assert!(reply["created_at"].is_u64(), "case {case}");
        let token = reply["access_token"].as_str().unwrap();
        own(&gateway, "GET", "/v2/users/1").key(token).await.is(200);
        gateway
            .up(&format!("/v2/users/1?access_token={token}"))
            .await
            .is(200);
    }
    assert_eq!(targets(&vendor), ["/v2/users/1?per_page=100"]);
    assert_eq!(seen(&vendor).logins, 1);
    assert_eq!(
        own(&gateway, "POST", "/oauth/token")
            .basic("sdk", "wrong")
            .await
            .is(401)
            .json()["error"],
        "invalid_client"
    );
}

#[tokio::test]
async fn an_okta_client_gets_the_reply_that_it_checks() {
    let (_vendor, gateway) = pair(Kind::Okta, CALLER).await;
    let login = |secret| {
        own(&gateway, "POST", "/v1/teams/example/service_token")
            .json(json!({ "key_id": "sdk", "key_secret": secret }))
    };
    let reply = login("sdk+key").await.is(200).json();
    assert_eq!(reply["team_name"], "example");
    assert!(chrono::DateTime::parse_from_rfc3339(reply["expires_at"].as_str().unwrap()).is_ok());
    assert_eq!(
        own(&gateway, "GET", PROJECTS)
            .key(reply["bearer_token"].as_str().unwrap())
            .await
            .items()
            .len(),
        250
    );
    assert_eq!(
        login("wrong").await.is(401).json()["type"],
        "authentication_error"
    );
}

#[tokio::test]
async fn logging_out_ends_the_gateway_token_and_not_the_vendors_session() {
    let (vendor, gateway) = pair(Kind::Firewall, CALLER).await;
    let token = firewall_token(&gateway).await;
    let other = firewall_token(&gateway).await;
    let read = |token| own(&gateway, "GET", OBJECTS).header("x-auth-token", token);
    read(&token).await.is(200);
    own(&gateway, "GET", OBJECTS)
        .basic("sdk", "sdk+key")
        .await
        .is(200);
    own(&gateway, "DELETE", &format!("/api/tokenservices/{token}"))
        .await
        .is(204);
    read(&token)
        .await
        .is_problem(401, "unauthenticated", "logged out");
    read(&other).await.is(200);
    own(&gateway, "DELETE", "/api/tokenservices/guess")
        .await
        .is(401);
    assert_eq!(seen(&vendor).logouts, 0);
    assert_eq!(vendor.world().tokens.len(), 1);
}

#[tokio::test]
async fn no_spelling_of_a_login_or_logout_reaches_the_vendor() {
    for (kind, paths) in [
        (
            Kind::Intra,
            &[
                "/oauth/token.json",
                "//oauth//token/",
                "/OAuth/%54oken",
                "/oauth%2Ftoken",
                "/oauth/token;x",
                "/oauth/revoke",
            ][..],
        ),
        (
            Kind::Okta,
            &[
                "/v1/teams/other/service_token",
                "/v1/teams/example/Service_Token/",
                "/v2/teams/example/service_token",
            ],
        ),
        (
            Kind::Firewall,
            &[
                "/api/tokenservices/",
                "/api/TokenServices/abc",
                "/api/tokenservices/a/b",
                "/pai/tokenservices/abc",
            ],
        ),
    ] {
        let (vendor, gateway) = pair(kind, CALLER).await;
        for (method, path) in paths
            .iter()
            .flat_map(|path| ["GET", "POST", "DELETE"].map(|method| (method, path)))
        {
            assert_eq!(
                gateway
                    .ask(method, &format!("/up{path}"))
                    .key("sdk+key")
                    .await
                    .calls(),
                0,
                "{kind:?}, {method} {path}"
            );
        }
        assert_eq!(seen(&vendor).calls, 0, "{kind:?}");
    }
}

#[tokio::test]
async fn a_gateway_token_outlives_a_restart_but_not_its_key_and_keeps_to_its_upstream() {
    let vendor = unlimited(Kind::Firewall);
    let upstreams = table_of(&vendor, "other", AMPLE) + &table_of(&vendor, "up", AMPLE);
    let config =
        |key: &str| format!("{upstreams}[callers.sdk]\nkey = {key}\nallow = ['* **']\n{LISTENER}");
    let gateway = Gateway::start(&config("'sdk+key'")).await;
    let token = firewall_token(&gateway).await;
    let gateway = gateway.crash().start().await;
    let read = |upstream| {
        gateway
            .get(&format!("/{upstream}{OBJECTS}"))
            .header("x-auth-token", &token)
    };
    read("other")
        .await
        .is_problem(401, "unauthenticated", "another upstream");
    gateway.reconfigure(&config("['next', 'sdk+key']")).await;
    read("up").await.is(200);
    gateway.reconfigure(&config("'next'")).await;
    read("up")
        .await
        .is_problem(401, "unauthenticated", "key was removed");
}

#[tokio::test]
async fn a_gateway_token_expires() {
    let (_vendor, table) = roomy(Kind::Firewall);
    let gateway = Gateway::start(&format!("token_lifetime = '4s'\n{table}{CALLER}")).await;
    let read =
        own(&gateway, "GET", OBJECTS).header("x-auth-token", &firewall_token(&gateway).await);
    read.clone().await.is(200);
    until("it has expired", async || read.clone().await.status == 401).await;
}

#[tokio::test]
async fn api42lib_works_unmodified() {
    let (vendor, gateway) = pair(Kind::Intra, CALLER).await;
    for base in [
        format!("http://{}", gateway.ports[2]),
        format!("http://{}/up", gateway.ports[0]),
    ] {
        let expected = vendor.world().lists[USERS].len();
        let got = python_client("intra.py", &[&base, "sdk", "sdk+key"]).await;
        assert_eq!(
            got,
            json!({ "pages": expected, "threaded": expected, "whole": expected, "created": 201 }),
            "{base}"
        );
    }
    assert_eq!(seen(&vendor).logins, 1);
    assert_eq!(seen(&vendor).writes, 2);
}

#[tokio::test]
async fn thirty_napalm_sessions_use_one_session_on_the_device() {
    let (vendor, table) = roomy(Kind::Firewall);
    let site = Site::new(&format!(
        "{table}{CALLER}tls = {{ cert = 'gw.crt', key = 'gw.key' }}"
    ));
    Authority::create().issue("127.0.0.1").install(&site);
    let gateway = site.start().await;
    let got = python_client(
        "firewall.py",
        &[
            gateway.ports[2].rsplit(':').next().unwrap(),
            "sdk",
            "sdk+key",
            "30",
        ],
    )
    .await;
    assert_eq!(got, json!(vec![130; 30]));
    assert_eq!(seen(&vendor).logins, 1);
    assert_eq!(seen(&vendor).logouts, 0);
    assert!(seen(&vendor).open[1] <= 2);
    assert_eq!(
        gateway
            .metric(
                "sluicegate_requests_total",
                &["caller='sdk'", "outcome='logout'"]
            )
            .await,
        30.0
    );
}
