//! Which requests share an entry.

use super::TTL;
use crate::support::script::reply;
use crate::support::*;

#[tokio::test]
async fn at_42_only_the_json_api_content_type_selects_another_entry() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    gateway.up(USERS).await.is(200);
    assert_eq!(
        gateway
            .up(USERS)
            .header("content-type", "application/json")
            .await
            .cache(),
        "hit"
    );
    assert_eq!(
        gateway
            .up(USERS)
            .header("content-type", "Application/vnd.api+json; x=1")
            .await
            .cache(),
        "fwd=miss"
    );
}

#[tokio::test]
async fn the_key_holds_the_raw_target_and_the_credential() {
    let script = Script::start(|asked, _| {
        reply(
            "200",
            format!("{} {}", asked.target, asked.header("x-key").len()),
        )
    })
    .await;
    let table = |key: &str| {
        script.table(&format!(
            "{TTL}auth = {{ header = 'X-Key', value = '{key}' }}"
        ))
    };
    let gateway = Gateway::start(&table("a")).await;
    for target in ["/a?x=1&y=2", "/a?y=2&x=1", "/A", "/%61", "/a"] {
        assert_eq!(
            gateway.up(target).await.text(),
            format!("{target} 1"),
            "{target}"
        );
    }
    gateway.reconfigure(&table("bb")).await;
    assert_eq!(gateway.up("/a").await.text(), "/a 2");
}
