//! The general list engine, against servers that page in other and stranger ways.

use crate::support::script::reply;
use crate::support::*;

const JSON: &str = "200|Content-Type: application/json";
const BY_LINK: &str = "lists = { paging = 'link', items = 'list', id_field = 'id' }";

/// Serves `pages` in order, each as its further headers and its body.
async fn serving(table: &str, pages: &'static [(&str, &str)]) -> (Script, Gateway) {
    Script::behind(table, |_, n| {
        reply(
            &format!("{JSON}{}", pages[n.min(pages.len() - 1)].0),
            pages[n.min(pages.len() - 1)].1,
        )
    })
    .await
}

#[tokio::test]
async fn items_keep_their_bytes() {
    let pages = &[
        (
            "|Link: <?p=2>; rel=next",
            r#"{"z": 1e400, "list": [ {"b":1,"a":123456789012345678901234567890} ]}"#,
        ),
        (
            "",
            "\u{feff}{\"list\":[{\"s\":\"\\u00e9\\n\",\r\n \"f\":1.10},7,null]}",
        ),
    ];
    let items = [
        "{\"b\":1,\"a\":123456789012345678901234567890}",
        "{\"s\":\"\\u00e9\\n\",\r\n \"f\":1.10}",
        "7",
        "null",
    ];
    assert_eq!(
        serving(BY_LINK, pages).await.1.up("/a").await.text(),
        format!("{{\"z\":1e400,\"list\":[{}]}}", items.join(","))
    );
    let lines = serving(BY_LINK, pages)
        .await
        .1
        .up("/a")
        .header("accept", "application/x-ndjson")
        .await
        .text();
    assert_eq!(
        lines,
        items.map(|item| item.replace("\r\n", "") + "\n").concat()
    );
}

#[tokio::test]
async fn next_links_are_followed_on_the_configured_origin_with_the_callers_filters() {
    let elsewhere = Script::start(|_, _| reply("200", "")).await;
    let links = [
        format!(
            "|Link: <{}/things?at=a,b;c>; REL=\"Next last\"",
            elsewhere.url
        ),
        "|Link: </things?at=0>; rel=prev|Link: <more?at=2&sort=b>;rel=next, </doc>; rel=help"
            .to_owned(),
        String::new(),
    ];
    let (script, gateway) = Script::behind(BY_LINK, move |_, n| {
        reply(
            &format!("{JSON}{}", links[n]),
            format!(r#"{{"list":[{n}]}}"#),
        )
    })
    .await;
    assert_eq!(
        gateway.up("/things?kind=x%20y&sort=a").await.items(),
        [0, 1, 2]
    );
    assert_eq!(
        script.targets()[1..],
        [
            "/things?at=a,b;c&kind=x%20y&sort=a",
            "/more?at=2&sort=b&kind=x%20y"
        ]
    );
    assert_eq!(elsewhere.count(), 0);
}

#[tokio::test]
async fn null_and_missing_lists_are_empty_pages_and_repeats_are_dropped() {
    let pages = &[
        ("|Link: <?p=2>; rel=next, </doc>; rel=help", "{}"),
        ("|Link: <?p=3>; rel=next", r#"{"list":[{"id":1},{"n":0}]}"#),
        ("|Link: <?p=4>; rel=next", r#"{"list":null}"#),
        ("", r#"{"list":[{"id":1},{"n":0},{"id":2}]}"#),
    ];
    let got = serving(BY_LINK, pages).await.1.up("/a").await;
    assert_eq!(
        got.text(),
        r#"{"list":[{"id":1},{"n":0},{"n":0},{"id":2}]}"#
    );
    assert_eq!(got.header("link"), "</up/doc>; rel=help");
}

#[tokio::test]
async fn loops_and_unreadable_links_end_the_walk_with_an_error() {
    let looping = &[
        ("|Link: <?p=2>; rel=next", r#"{"list":[1]}"#),
        ("|Link: <?p=3>; rel=next", r#"{"list":[2]}"#),
        ("|Link: <?p=2>; rel=next", r#"{"list":[3]}"#),
    ];
    let (script, gateway) = serving(BY_LINK, looping).await;
    gateway
        .up("/a")
        .await
        .is_problem(502, "list_incomplete", "in a loop");
    assert_eq!(script.count(), 3);
    serving(BY_LINK, &[("|Link: ?p=2; rel=next", r#"{"list":[1]}"#)])
        .await
        .1
        .up("/a")
        .await
        .is_problem(502, "list_incomplete", "Link header");
    serving(BY_LINK, &[("|Link: <?p=2>; rel=next", r#"{"list":[1"#)])
        .await
        .1
        .up("/a")
        .await
        .is_problem(502, "list_incomplete", "not JSON");
}

#[tokio::test]
async fn a_cursor_in_the_body() {
    let table = "lists = { paging = 'cursor', items = 'result.rows', cursor_field = 'meta.next', position_param = 'after' }";
    let pages = &[
        (
            "",
            r#"{"meta":{"next":"a b/c","v":1},"result":{"rows":[1]}}"#,
        ),
        ("", r#"{"meta":{"next":""},"result":{"rows":[2]}}"#),
    ];
    let (script, gateway) = serving(table, pages).await;
    assert_eq!(
        gateway.up("/a?q=1").await.text(),
        r#"{"meta":{"next":null,"v":1},"result":{"rows":[1,2]}}"#
    );
    assert_eq!(script.targets(), ["/a?q=1", "/a?q=1&after=a%20b%2Fc"]);

    let table = "lists = { paging = 'cursor', items = 'value', cursor_field = '@odata.nextLink' }";
    let (script, gateway) = serving(
        table,
        &[
            ("", r#"{"value":[1],"@odata.nextLink":"/a?skip=1"}"#),
            ("", r#"{"value":[2]}"#),
        ],
    )
    .await;
    assert_eq!(gateway.up("/a").await.json()["value"].take(), json!([1, 2]));
    assert_eq!(script.targets().remove(1), "/a?skip=1");
}

#[tokio::test]
async fn numbered_pages_without_a_total_are_read_until_one_is_empty() {
    let table = "lists = { paging = 'page', position_param = 'p', first_page = 0, size_param = 'n', page_size = 50 }";
    let (script, gateway) = serving(
        table,
        &[("", "[1,2]"), ("", "[3,4]"), ("", "[5]"), ("", "[]")],
    )
    .await;
    assert_eq!(gateway.up("/a").await.text(), "[1,2,3,4,5]");
    assert_eq!(
        script.targets(),
        ["/a?n=50", "/a?p=1&n=2", "/a?p=2&n=2", "/a?p=3&n=2"]
    );
}

#[tokio::test]
async fn a_vendor_that_ignores_paging_is_never_called_complete() {
    let table = "lists = { paging = 'page', position_param = 'p', total_header = 'X-Total', position_header = 'X-Page', id_field = 'id' }";
    serving(table, &[("|X-Total: 4|X-Page: 1", "[1,2]")])
        .await
        .1
        .up("/a")
        .await
        .is_problem(502, "list_incomplete", "ignores paging");
    let got = serving(table, &[("|X-Total: 4", r#"[{"id":1},{"id":2}]"#)])
        .await
        .1
        .up("/a")
        .await;
    assert_eq!(got.header("sluicegate-list"), "shifted");
}

#[tokio::test]
async fn what_is_no_list_passes_unchanged_even_if_the_page_size_is_refused() {
    let table =
        "lists = { paging = 'link', items = 'list', size_param = 'count', page_size = 1000 }";
    let play = |asked: &Asked, _| {
        if asked.param("count").is_some() {
            reply("400", "")
        } else {
            reply(JSON, "{ \"list\": \"no\" }\n")
        }
    };
    let (script, gateway) = Script::behind(table, play).await;
    let got = gateway.up("/a").await;
    assert_eq!(got.is(200).text(), "{ \"list\": \"no\" }\n");
    assert_eq!(got.header("sluicegate-list"), "");
    assert_eq!(script.targets(), ["/a?count=1000", "/a"]);
}

#[tokio::test]
async fn a_reply_that_is_not_paged_is_not_walked_for_ever() {
    let (vendor, gateway) = pair(Kind::Intra, "").await;
    gateway.up("/v2/campus").await.is(200);
    let array = |len: u32| Value::from_iter(0..len).to_string();
    for (n, (body, calls, list)) in [
        (array(150), 1, "complete"),
        (array(100), 2, "complete"),
        (format!(r#"{{"id":1,"data":{}}}"#, array(120)), 1, ""),
        (r#"{"id":1,"data":null}"#.into(), 1, ""),
    ]
    .into_iter()
    .enumerate()
    {
        let sent = body.clone();
        hook(&vendor, move |_, _| answer(200, &sent));
        let got = gateway.up(&format!("/v2/{n}")).await;
        assert_eq!(got.text(), body, "case {n}");
        assert_eq!(got.calls(), calls, "case {n}");
        assert_eq!(got.header("sluicegate-list"), list, "case {n}");
    }
    let (_script, gateway) = serving(
        "lists = { paging = 'page', position_param = 'p' }",
        &[("", "[1,2,3]")],
    )
    .await;
    let got = gateway.up("/a").await;
    assert_eq!(got.text(), "[1,2,3]");
    assert_eq!(got.calls(), 2);
    assert_eq!(got.header("sluicegate-list"), "complete");
}

#[tokio::test]
async fn a_failed_walks_pages_serve_only_a_request_that_they_fit() {
    for (head, tenant, calls) in [
        ("|Vary: X-Tenant", "a", 1),
        ("|Vary: X-Tenant", "b", 2),
        ("|Vary: *", "a", 2),
        ("|Cache-Control: private", "a", 2),
    ] {
        let play = move |asked: &Asked, n| match (asked.param("p"), n) {
            (_, 1) => reply("403", ""),
            (page, _) => {
                let link = if page.is_none() {
                    "|Link: <?p=2>; rel=next"
                } else {
                    ""
                };
                reply(
                    &format!("{JSON}{head}{link}"),
                    json!({ "list": [asked.header("x-tenant")] }).to_string(),
                )
            }
        };
        let (_script, gateway) = Script::behind(BY_LINK, play).await;
        gateway.up("/a").header("x-tenant", "a").await.is(502);
        let retry = gateway.up("/a").header("x-tenant", tenant).await;
        assert_eq!(retry.items(), vec![json!(tenant); 2], "{head}");
        assert_eq!(retry.calls(), calls, "{head}");
    }
}

#[tokio::test]
async fn the_pages_that_made_a_loop_are_not_used_again() {
    let pages = &[
        ("|Link: <?p=2>; rel=next", r#"{"list":[1]}"#),
        ("|Link: <?p=2>; rel=next", r#"{"list":[1]}"#),
        ("", r#"{"list":[7]}"#),
    ];
    let (_script, gateway) = serving(BY_LINK, pages).await;
    gateway.up("/a").await.is(502);
    assert_eq!(gateway.up("/a").await.items(), [7]);
}

#[tokio::test]
async fn the_tail_of_a_list_is_never_called_complete() {
    let middle = &[
        ("|Link: <?at=1>; rel=prev, <?at=3>; rel=next", "[2]"),
        ("|Link: <?at=2>; rel=prev", "[3]"),
    ];
    for (query, body, list) in [("page=2", "[2]", ""), ("at=2", "[2,3]", "shifted")] {
        let got = serving("lists.paging = 'link'", middle)
            .await
            .1
            .up(&format!("/a?{query}"))
            .await;
        assert_eq!(got.text(), body, "{query}");
        assert_eq!(got.header("sluicegate-list"), list, "{query}");
    }
}
