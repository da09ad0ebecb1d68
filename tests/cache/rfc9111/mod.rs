//! A shared cache, section by section of RFC 9111. The rules that need time to pass are tested on
//! a simulated clock, in `proxy/cache/`.

mod directives;
mod reuse;
mod storage;

use crate::support::script::reply;
use crate::support::*;

const FRESH: &str = "200|Cache-Control: max-age=600";

/// An origin that answers with the head in the request's `X-Reply`, and with its count of requests as the body.
async fn origin(more: &str) -> (Script, Gateway) {
    let play = |asked: &Asked, n: usize| {
        let head = asked.header("x-reply");
        let empty = asked.method == "HEAD" || head.starts_with("304") || head.starts_with("204");
        reply(
            head,
            if empty {
                String::new()
            } else {
                format!("body {n}")
            },
        )
    };
    Script::behind(&format!("retries = 0\n{more}"), play).await
}

fn ask(gateway: &Gateway, path: &str, head: &str) -> Ask {
    gateway.up(path).header("x-reply", head)
}

/// Checks for each head whether a second request is served from the cache.
async fn stored(more: &str, cases: &[(&str, bool)]) {
    let (_origin, gateway) = origin(more).await;
    for (n, (head, expected)) in cases.iter().enumerate() {
        ask(&gateway, &format!("/{n}"), head).await;
        assert_eq!(
            ask(&gateway, &format!("/{n}"), head).await.cache() == "hit",
            *expected,
            "{head}"
        );
    }
}
