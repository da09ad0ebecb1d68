//! What the gateway learns from a vendor's rate headers, for which paths, and how ops clear it.

use crate::support::script::reply;
use crate::support::*;

const HOURLY: &str = "budget.limits = ['5000/h']
budget.headers = [{ window = '1h', limit = 'X-Limit', remaining = 'X-Left', reset = 'X-Reset' }]";

/// Reports on the search's own limit, which is spent, in the headers that otherwise report on the account's.
fn with_spent_search(asked: &Asked, n: usize) -> Vec<Act> {
    match asked.path() {
        "/search/refused" => reply(
            "429|Retry-After: 600|X-Limit: 30|X-Left: 0|X-Reset: 600",
            "",
        ),
        "/search/code" => reply("200|X-Limit: 30|X-Left: 0|X-Reset: 600", ""),
        _ => reply(
            &format!("200|X-Limit: 5000|X-Left: {}|X-Reset: 3000", 4999 - n),
            "",
        ),
    }
}

#[tokio::test]
async fn a_limit_that_one_route_announces_binds_only_that_route() {
    let route = "routes = [{ path = '/search/**', budget.limits = ['30/min'] }]";
    for (routes, first) in [
        (route, "/search/code"),
        ("", "/search/code"),
        (route, "/search/refused"),
    ] {
        let (_script, gateway) =
            Script::behind(&format!("{HOURLY}\n{routes}"), with_spent_search).await;
        together((0..40).map(|n| gateway.up(&format!("/repos/{n}")))).await;
        gateway.up(first).await;
        gateway.up("/repos/more").await.is(200);
        gateway.up("/users/7").await.is(200);
        gateway
            .up("/search/issues")
            .await
            .is_problem(429, "budget_exhausted", "max_wait");

        let learnt = gateway.status().await["budget"]["allowances"][0].take();
        assert_eq!(learnt["paths"], "/search/**", "{first} with {routes:?}");
        assert_eq!(learnt["limit"], 30, "{first} with {routes:?}");
        let page = gateway.admin("GET", "/").await.text();
        assert!(
            page.contains("The vendor limits /search/** to 30"),
            "{page}"
        );

        gateway.admin("POST", "/resume").await.is(200);
        gateway.up("/search/issues").await.is(200);
    }
}

#[tokio::test]
async fn a_lower_limit_that_two_paths_announce_is_the_accounts_until_ops_clear_it() {
    let play = |_: &Asked, n| {
        reply(
            &format!("200|X-Limit: 3|X-Left: {}", 2_usize.saturating_sub(n)),
            "",
        )
    };
    let (_script, gateway) = Script::behind(HOURLY, play).await;
    for path in ["/repos/1", "/users/1", "/teams/1"] {
        gateway.up(path).await.is(200);
    }
    gateway.up("/orgs/1").await.is(429);
    let page = gateway.admin("GET", "/").await.text();
    assert!(page.contains("The vendor announces less than"), "{page}");

    let gateway = gateway.stop().await.start().await;
    gateway.up("/orgs/1").await.is(429);
    gateway.admin("POST", "/resume").await.is(200);
    assert_eq!(gateway.left().await, 4997, "only our own calls count");
    let gateway = gateway.stop().await.start().await;
    gateway.up("/orgs/1").await.is(200);
}

#[tokio::test]
async fn a_limit_that_is_lowered_everywhere_becomes_the_accounts() {
    let play = |_: &Asked, n| match n {
        0 => reply("200|X-Limit: 5000|X-Left: 4999", ""),
        _ => reply(
            &format!("200|X-Limit: 10|X-Left: {}", 9_usize.saturating_sub(n)),
            "",
        ),
    };
    let (script, gateway) = Script::behind(HOURLY, play).await;
    for part in 'a'..='z' {
        gateway.up(&format!("/{part}/1")).await;
    }
    assert_eq!(script.count(), 10);
}

#[tokio::test]
async fn a_wait_that_is_longer_than_the_spent_window_is_kept() {
    for status in [429, 403] {
        let config = "budget.limits = ['10/s']
budget.headers = [{ window = '1s', limit = 'X-Limit', remaining = 'X-Left', reset = 'X-Reset' }]";
        let head = format!("{status}|Retry-After: 900|X-Limit: 2|X-Left: 0");
        let (script, gateway) = Script::behind(config, move |_, _| reply(&head, "")).await;
        gateway.up("/users/1").await;
        let refused = gateway.up("/users/2").await;
        let wait: u32 = refused.is(429).header("retry-after").parse().unwrap();
        assert!(wait > 800, "{status}: {wait} s");
        assert_eq!(script.count(), 1, "{status}");
    }
}

#[tokio::test]
async fn the_strictest_limit_holds_for_a_route_that_two_upstreams_of_an_account_limit() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let table = |name, rate| {
        script.table_named(
            name,
            &format!("routes = [{{ path = '/s/**', budget.limits = ['{rate}'] }}]"),
        )
    };
    let gateway = Gateway::start(&(table("up", "2/h") + &table("zz", "9/h"))).await;
    for n in 0..9 {
        gateway.up(&format!("/s/{n}")).await;
    }
    assert_eq!(script.count(), 2);
}

#[tokio::test]
async fn a_window_that_resets_this_very_second_holds_nothing_up() {
    let head =
        "200|Date: Fri, 15 Jan 2027 08:00:00 GMT|X-Limit: 5000|X-Left: 0|X-Reset: 1800000000";
    let (_script, gateway) = Script::behind(HOURLY, move |_, _| reply(head, "")).await;
    gateway.up("/a").await.is(200);
    gateway.up("/b").await.is(200);
}

#[tokio::test]
async fn each_form_is_obeyed_and_keeps_its_form_on_a_hit() {
    let apart = "remaining = 'X-Left', reset = 'X-Reset'";
    let structured = "remaining = 'RateLimit', reset = 'RateLimit'";
    for (names, head, header, start) in [
        (apart, "X-Left: 2.0|X-Reset: 600", "x-left", "0.0"),
        (apart, "X-Left: 2, 2|X-Reset: 600", "x-left", "0"),
        (apart, "X-Left: 2|X-Reset: 6m0s", "x-reset", "m"),
        (
            apart,
            "X-Left: 2|X-Reset: 2099-01-01T00:00:00Z",
            "x-reset",
            "Z",
        ),
        (
            structured,
            "RateLimit: \"requests\";r=2;t=600",
            "ratelimit",
            "\"requests\";r=0;t=",
        ),
    ] {
        let config = format!(
            "cache.ttl = '1h'
            budget.limits = ['100/h']
            budget.headers = [{{ window = '1h', {names} }}]"
        );
        // Only the first reply reports, so that the gateway has to count on from it.
        let play = move |_: &Asked, n| match n {
            0 => reply(&format!("200|{head}"), ""),
            _ => reply("200", ""),
        };
        let (script, gateway) = Script::behind(&config, play).await;
        for n in 0..5 {
            gateway.up(&format!("/{n}")).await;
        }
        assert_eq!(script.count(), 3, "calls after {head}");
        let shown = gateway.up("/0").await.is(200).header(header);
        assert!(shown.contains(start), "{head} became {shown}");
    }
}

#[tokio::test]
async fn a_header_that_cannot_be_read_is_named_once_and_left_as_it_is() {
    let config = format!("{HOURLY}\ncache.ttl = '1h'");
    let (_script, gateway) =
        Script::behind(&config, |_, _| reply("200|X-Left: 32/40|X-Reset: soon", "")).await;
    gateway.up("/a").await.is(200);
    gateway.up("/b").await.is(200);
    let hit = gateway.up("/a").await;
    assert_eq!(hit.cache(), "hit", "the second read");
    assert_eq!(hit.header("x-left"), "32/40", "the count");
    assert_eq!(hit.header("x-reset"), "soon", "the time");
    let named = gateway.status().await["budget"]["unreadable_headers"].take();
    assert_eq!(named, json!(["X-Left", "X-Reset"]), "on the status page");
    // The log is in order, so all that came before this line is there.
    gateway.post("/the-last-request", json!({})).await;
    gateway.until_logged("the-last-request").await;
    assert_eq!(
        gateway.log().matches("X-Left").count(),
        1,
        "{}",
        gateway.log()
    );
}
