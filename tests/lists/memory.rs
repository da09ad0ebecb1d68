//! Pages whose items take far more memory than their bytes.

use crate::support::script::reply;
use crate::support::*;

/// A list of `pages` pages of `numbers` bare numbers each, under a `max_buffered` of 16 MiB.
async fn bare_numbers(pages: usize, numbers: usize) -> (Script, Gateway) {
    let body = serde_json::to_vec(&vec![1; numbers]).unwrap();
    let script = Script::start(move |asked, _| {
        let next = asked.number("after").unwrap_or(0) + 1;
        let link = if next < pages {
            format!("|Link: </a?after={next}>; rel=\"next\"")
        } else {
            String::new()
        };
        let body = [format!("[{next},").as_bytes(), &body[1..]].concat();
        reply(&format!("200|Content-Type: application/json{link}"), body)
    })
    .await;
    let table = script.table("lists.paging = 'link'");
    let gateway = Gateway::start(&format!("max_buffered = '16MiB'\n{table}")).await;
    (script, gateway)
}

#[tokio::test]
async fn what_is_held_for_each_item_counts_toward_max_buffered() {
    let (_script, gateway) = bare_numbers(100, 5000).await;
    gateway
        .up("/a")
        .await
        .is_problem(503, "overloaded", "server.max_buffered");
}

#[tokio::test]
async fn a_stream_of_small_items_lets_go_of_them_in_time() {
    let (_script, gateway) = bare_numbers(100, 5000).await;
    let got = gateway
        .up("/a")
        .header("accept", "application/x-ndjson")
        .await;
    assert_eq!(got.is(200).text().lines().count(), 100 * 5001);
}

#[tokio::test]
async fn a_page_with_more_items_than_fit_is_refused_before_it_is_taken_apart() {
    let (_script, gateway) = bare_numbers(2, 500_000).await;
    gateway
        .up("/a")
        .await
        .is_problem(422, "list_too_large", "500001 items");
    gateway
        .up("/a")
        .header("sluicegate-flatten", "off")
        .await
        .is(200);
}
