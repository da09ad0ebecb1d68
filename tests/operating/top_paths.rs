//! What `/status` says of where the budget goes.

use crate::support::campus::*;
use crate::support::*;

#[tokio::test]
async fn status_names_the_paths_that_spend_and_the_lines_that_would_save() {
    let (_vendor, table) = campus(950);
    let table = format!("{table}cache.ttl = '0s'\n");
    let gateway = Gateway::start(&table).await;
    for _ in 0..2 {
        for path in [MEMBERS, "/v2/users/1?secret=hidden", "/v2/users/2"] {
            gateway.up(path).await.is(200);
        }
    }
    let top = gateway.status().await["top_paths"].take();
    assert_eq!(top[0]["path"], "/v2/campus/*/users");
    assert_eq!(top[1]["path"], "/v2/users/*");
    assert_eq!(top[1]["calls"], 4);
    let page = gateway.admin("GET", "/").await.text();
    assert!(
        page.contains("add to the config:\n[[upstreams.up.keep]]"),
        "{page}"
    );
    assert!(!page.contains("hidden"), "{page}");

    gateway.up("/oauth/token/info").await.is(200);
    gateway.up("/oauth/token/info").await.is(200);
    let never_cached = gateway.status().await["top_paths"][2].take();
    assert_eq!(
        never_cached,
        json!({ "path": "/oauth/token/info", "calls": 2, "advice": null })
    );

    let advice = [0, 1]
        .map(|row| top[row]["advice"].as_str().unwrap())
        .join("\n");
    gateway.reconfigure(&format!("{table}{advice}")).await;
    until_fresh(&gateway).await;
    for path in [MEMBERS, "/v2/users/2"] {
        assert_eq!(gateway.up(path).await.cache(), "hit", "{path}");
    }
}
