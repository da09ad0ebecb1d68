//! The status page's advice loads, works, and caches nothing that must stay live.

use crate::support::campus::*;
use crate::support::script::reply;
use crate::support::*;

fn advice_in(status: &Value) -> Vec<String> {
    let rows = status["top_paths"].as_array().unwrap().iter();
    rows.filter_map(|row| Some(row["advice"].as_str()?.to_owned()))
        .collect()
}

#[tokio::test]
async fn what_the_preset_leaves_uncached_gets_no_advice() {
    let (_vendor, gateway) = pair(Kind::Okta, "").await;
    for _ in 0..3 {
        gateway.up("/v1/teams/example/auditsV2").await;
        gateway.up("/v1/teams/example/mfa_approvals/17").await;
    }
    let status = gateway.status().await;
    assert_eq!(status["top_paths"][0]["path"], "/v1/teams/example/auditsV2");
    assert_eq!(advice_in(&status), [""; 0]);
}

#[tokio::test]
async fn advice_for_odd_paths_loads_and_covers_no_others() {
    let vendor = Script::start(|_, _| reply("200", "{}")).await;
    let table = vendor.table("[[upstreams.up.routes]]\npath = '/live/**'\ncache.ttl = '0s'\n");
    let gateway = Gateway::start(&table).await;
    for path in [
        "/plain",
        "/**",
        "/a*",
        "/$%7BHOME%7D",
        "/${HOME}",
        "/it's",
        "/",
        "/live/1",
    ] {
        for _ in 0..3 {
            gateway.up(path).await;
        }
    }
    let advice = advice_in(&gateway.status().await).join("\n");
    assert!(
        !advice.contains("/live"),
        "an earlier route would win: {advice}"
    );
    gateway.reconfigure(&format!("{table}{advice}")).await;
    for (path, second_read) in [("/plain", "hit"), ("/another", "fwd=miss")] {
        gateway.up(path).await.is(200);
        assert_eq!(gateway.up(path).await.cache(), second_read, "{advice}");
    }
}

#[tokio::test]
async fn a_list_that_is_advised_for_a_callers_own_account_answers_that_caller() {
    let (vendor, table) = campus(950);
    let secret = vendor.world().register("own-application");
    let key = "the-key-of-the-caller";
    let config = format!(
        "{table}cache.ttl = '0s'
[callers.app]
key = '{key}'
allow = ['GET up/**']
accounts.up = {{ client_id = 'own-application', client_secret = '{secret}' }}
"
    );
    let gateway = Gateway::start(&config).await;
    for _ in 0..2 {
        gateway.up(MEMBERS).key(key).await.is(200);
    }
    let advice = advice_in(&gateway.status().await["accounts"]["app"]).join("\n");
    gateway.reconfigure(&format!("{config}{advice}")).await;
    until_fresh(&gateway).await;
    assert_eq!(
        gateway.up(MEMBERS).key(key).await.cache(),
        "hit",
        "{advice}"
    );
    let again = advice_in(&gateway.status().await["accounts"]["app"]);
    assert_eq!(again, [""; 0], "a second table for the list would not load");
}
