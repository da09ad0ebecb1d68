//! What a write outdates, and what readers share.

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
async fn a_joined_read_shares_an_error_only_if_it_asked_alike() {
    let play = |asked: &Asked, _| {
        held(reply(
            if asked.header("accept").contains("xml") {
                "406"
            } else {
                "200"
            },
            "",
        ))
    };
    let (script, gateway) = Script::behind("cache.ttl = '1h'", play).await;
    let ask = |accept| gateway.up("/a").header("accept", accept).spawn();
    let leader = ask("application/xml");
    script.until_asked(1).await;
    let all = [leader, ask("application/xml"), ask("application/json")];
    until("both have joined", async || {
        gateway.status().await["joined_requests"] == 2
    })
    .await;
    script.release();
    let statuses: Vec<u16> = futures_util::future::join_all(all)
        .await
        .into_iter()
        .map(|got| got.unwrap().status)
        .collect();
    assert_eq!((statuses, script.count()), (vec![406, 406, 200], 2));
}
