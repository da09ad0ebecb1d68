//! A credential that the vendor echoes is masked, however the reply is packed or cut.

use crate::support::script::reply;
use crate::support::*;
use std::io::Write;

const KEY: &str = "the-vendors-own-api-key";

fn table(more: &str) -> String {
    format!("auth = {{ header = 'X-Api-Key', value = '{KEY}' }}\n{more}")
}

fn deflated(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn an_echo_in_a_packed_page_or_reply_is_masked() {
    let play = |asked: &Asked, _| {
        let echo = json!([{ "id": asked.target, "sent": KEY }]).to_string();
        let json = "Content-Type: application/json|Content-Encoding";
        match &*asked.target {
            "/list" => reply(
                &format!("200|Link: </list?page=2>; rel=next|{json}: deflate"),
                deflated(&echo),
            ),
            "/plain" => reply(&format!("200|{json}: deflate"), deflated("{}")),
            "/denied" => reply(&format!("401|{json}: deflate"), deflated(&echo)),
            _ => reply(
                &format!("200|{json}: zstd"),
                zstd::bulk::compress(echo.as_bytes(), 1).unwrap(),
            ),
        }
    };
    let (_script, gateway) = Script::behind(&table("lists.paging = 'link'"), play).await;
    let masked = "*".repeat(KEY.len());
    let list = gateway.up("/list").await.items();
    assert_eq!(list.len(), 2);
    for item in list {
        assert_eq!(item["sent"], masked);
    }
    for path in ["/one", "/denied"] {
        let got = gateway.up(path).header("sluicegate-flatten", "off").await;
        assert_eq!(got.json()[0]["sent"], masked, "{path}");
    }
    let untouched = gateway
        .up("/plain")
        .header("sluicegate-flatten", "off")
        .await;
    assert_eq!(untouched.body, deflated("{}"));
}

/// Serves one range of `body`, of at most `longest` bytes.
fn ranges(body: String, longest: usize) -> impl Fn(&Asked, usize) -> Vec<Act> {
    move |asked, _| {
        let Some((first, last)) = asked
            .header("range")
            .trim_start_matches("bytes=")
            .split_once('-')
        else {
            return reply("200", &body);
        };
        let len = body.len();
        let (start, end) = match (first.parse::<usize>(), last.parse::<usize>()) {
            (Ok(first), last) => (first, last.map_or(len, |last| len.min(last + 1))),
            (Err(_), count) => (len.saturating_sub(count.unwrap()), len),
        };
        if start >= len {
            return reply(&format!("416|Content-Range: bytes */{len}"), "");
        }
        let end = end.min(start + longest);
        reply(
            &format!("206|Content-Range: bytes {start}-{}/{len}", end - 1),
            &body[start..end],
        )
    }
}

#[tokio::test]
async fn no_range_shows_a_part_of_an_echo_and_each_is_otherwise_exact() {
    let filler = "0123456789".repeat(10_000);
    let body = format!("{filler}{KEY}{filler}");
    let masked = body.replace(KEY, &"*".repeat(KEY.len()));
    let at = filler.len();
    let len = body.len();
    let (_script, gateway) = Script::behind(&table(""), ranges(body, len)).await;
    let mut cases = vec![
        (format!("0-{}", at + 9), 0..at + 10),
        (format!("{}-", at + 10), at + 10..len),
        (format!("-{}", at + 5), len - at - 5..len),
        ("3-8".into(), 3..9),
    ];
    cases.extend((at - 1..=at + KEY.len()).map(|byte| (format!("{byte}-{byte}"), byte..byte + 1)));
    for (range, span) in cases {
        let got = gateway
            .up("/file")
            .header("range", &format!("bytes={range}"))
            .await;
        let place = format!("bytes {}-{}/{len}", span.start, span.end - 1);
        assert_eq!(got.is(206).header("content-range"), place, "{range}");
        assert!(got.text() == masked[span], "{range}");
    }
    let past = gateway
        .up("/file")
        .header("range", &format!("bytes={len}-"))
        .await;
    assert_eq!(
        past.is(416).header("content-range"),
        format!("bytes */{len}")
    );
    let several = gateway.up("/file").header("range", "bytes=0-1,5-6").await;
    assert!(several.is(200).text() == masked);
}

#[tokio::test]
async fn a_range_that_the_vendor_cuts_short_ends_in_no_part_of_an_echo() {
    let (_script, gateway) = Script::behind(&table(""), ranges(format!("sent {KEY}"), 15)).await;
    let got = gateway.up("/file").header("range", "bytes=0-").await;
    assert_eq!(got.is(206).text(), "sent **********");
}
