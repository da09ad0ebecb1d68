//! What a write or a purge outdates.

use super::TTL;
use crate::support::script::{held, reply};
use crate::support::*;

const PATHS: [&str; 4] = ["/books/1", "/books", "/me/slots", "/shelves/7"];

/// The paths that a write to `/books/1` with this status has outdated.
async fn outdated(table: &str, status: &'static str) -> Vec<&'static str> {
    let (_script, gateway) = Script::behind(table, move |asked, _| {
        reply(if asked.method == "GET" { "200" } else { status }, "")
    })
    .await;
    together(PATHS.map(|path| gateway.up(path))).await;
    gateway.ask("DELETE", "/up/books/1").await;
    let again = together(PATHS.map(|path| gateway.up(path))).await;
    PATHS
        .into_iter()
        .zip(again)
        .filter(|(_, got)| got.cache() != "hit")
        .map(|(path, _)| path)
        .collect()
}

#[tokio::test]
async fn under_a_ttl_a_write_outdates_everything_unless_it_was_refused_or_the_config_knows_better()
{
    let declared =
        "[[upstreams.up.routes]]\npath = '/books/*'\ncache.outdates = ['/me/slots', '/shelves/*']";
    for (more, status, expected) in [
        ("", "204", &PATHS[..]),
        ("", "422", &PATHS),
        ("", "401", &[]),
        ("", "403", &[]),
        ("", "405", &[]),
        ("", "404", &PATHS[..1]),
        ("cache.invalidate = 'path'", "204", &PATHS[..1]),
        (declared, "204", &["/books/1", "/me/slots", "/shelves/7"]),
    ] {
        assert_eq!(
            outdated(&format!("cache.ttl = '1h'\n{more}"), status).await,
            expected,
            "{more} {status}"
        );
    }
}

#[tokio::test]
async fn any_write_outdates_the_whole_upstream_and_no_other() {
    let (_firewall, table) = roomy(Kind::Firewall);
    let intra = unlimited(Kind::Intra);
    let gateway = Gateway::start(&(table_of(&intra, "other", AMPLE) + &table)).await;
    together([gateway.up(OBJECTS), gateway.get("/other/v2/users")]).await;
    gateway
        .post("/api/cli", json!({ "commands": [] }))
        .await
        .is(200);
    assert_eq!(gateway.up(OBJECTS).await.cache(), "fwd=miss");
    assert_eq!(gateway.get("/other/v2/users").await.cache(), "hit");
}

#[tokio::test]
async fn a_write_can_be_set_to_outdate_only_its_path() {
    let (_vendor, gateway) = pair(Kind::Intra, "cache.invalidate = 'path'").await;
    let targets = [USERS, "/v2/users?page=2", "/v2/campus"];
    together(targets.map(|target| gateway.up(target))).await;
    gateway.post(USERS, json!({})).await.is(201);
    assert_eq!(
        together(targets.map(|target| gateway.up(target)))
            .await
            .iter()
            .map(Got::cache)
            .collect::<Vec<_>>(),
        ["fwd=miss", "fwd=miss", "hit"]
    );
}

#[tokio::test]
async fn a_fetch_begun_before_a_write_is_neither_joined_nor_stored() {
    let (script, gateway) = Script::behind(TTL, |_, n| {
        if n == 0 {
            held(reply("200", "before"))
        } else {
            reply("200", "after")
        }
    })
    .await;
    let early = gateway.up("/a").spawn();
    script.until_asked(1).await;
    gateway.post("/b", json!({})).await.is(200);
    assert_eq!(gateway.up("/a").await.text(), "after");
    script.release();
    assert_eq!(early.await.unwrap().text(), "before");
    assert_eq!(gateway.up("/a").await.text(), "after");
}

#[tokio::test]
async fn a_write_whose_fate_is_unknown_outdates_too_and_one_that_was_never_sent_does_not() {
    let play = |asked: &Asked, _| match asked.path() {
        "/reset" => vec![Act::Reset],
        "/slow" => held(reply("200", "")),
        _ => reply("200", ""),
    };
    let (script, gateway) = Script::behind(&format!("{TTL}budget.limits = ['5/h']"), play).await;
    gateway.up("/a").await;
    gateway.post("/reset", json!({})).await.is(502);
    assert_eq!(gateway.up("/a").await.cache(), "fwd=miss");
    let abandoned = gateway.post("/slow", json!({})).spawn();
    script.until_asked(4).await;
    abandoned.abort();
    script.release();
    until("the abandoned write has outdated it", async || {
        gateway.up("/a").await.cache() == "fwd=miss"
    })
    .await;
    gateway.post("/b", json!({})).await.is(429);
    assert_eq!(gateway.up("/a").await.cache(), "hit");
}

#[tokio::test]
async fn purge_takes_an_upstream_and_a_prefix() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    let outcomes = async || {
        [
            gateway.up("/v2/users/1").await.cache(),
            gateway.up("/v2/campus").await.cache(),
        ]
    };
    outcomes().await;
    for prefix in ["/v2/users", "/up/v2/users", "/v2/users/**", "/v2/us*"] {
        gateway
            .admin("POST", &format!("/purge?upstream=up&prefix={prefix}"))
            .await
            .is(200);
        assert_eq!(outcomes().await, ["fwd=miss", "hit"], "{prefix}");
    }
    gateway
        .admin("POST", "/purge?upstream=&prefix=")
        .await
        .is(200);
    assert_eq!(outcomes().await, ["fwd=miss", "fwd=miss"]);
    gateway
        .admin("POST", "/purge?upstream=none")
        .await
        .is_problem(404, "unknown_upstream", "");
    gateway
        .admin("POST", "/purge?prefx=/a")
        .await
        .is_problem(400, "bad_request", "");
}

#[tokio::test]
async fn a_write_within_the_same_second_is_not_hidden_by_a_304() {
    let date = "Wed, 01 Jan 2020 00:00:00 GMT";
    let (_script, gateway) = Script::behind(TTL, move |_, n| {
        reply(&format!("200|Date: {date}"), n.to_string())
    })
    .await;
    gateway.up("/a").await;
    gateway.post("/a", json!({})).await;
    assert_eq!(
        gateway
            .up("/a")
            .header("if-modified-since", date)
            .await
            .is(200)
            .text(),
        "2"
    );
}
