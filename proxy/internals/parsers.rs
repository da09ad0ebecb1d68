//! Feeds any text to the parsers that were written here, and checks what must always hold of them.

use super::WHOLE;
use super::{FIREWALL, INTRA, OKTA, list_parsers, login_parsers, preset};
use crate::budget::signals::figures::{self, Figure, WantedWindow};
use crate::cache::conditions::{Wanted, wanted};
use crate::cache::directives::Directives;
use crate::clock::WallTime;
use crate::config::{Lists, Rate, Size, Span};
use crate::lists::parse::page::Page;
use crate::lists::render::merge;
use crate::lists::walk::collected::ItemBatch;
use crate::message::path::{NormalizedPath, Pattern};
use crate::message::{Memory, link, query};
use crate::transport::framing::ReplyHead;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde_json::value::RawValue;
use std::sync::{Arc, LazyLock};

type Parser = (fn(&str), &'static [&'static str]);

/// Each with inputs to start from. An input that once failed stays here as a test.
pub const PARSERS: [Parser; 13] = [
    (
        links,
        &[
            "<http://a.example/x?p=2,3>; rel=\"next last\"; title=\"a\\\"b\", <?p=1>;rel=prev",
            "<//b/../c#d>;rel=next",
        ],
    ),
    (
        units,
        &[
            "10,000 req/hour utc",
            "1.5k per 5 min",
            "1h30m",
            "16 MiB",
            "0.25",
        ],
    ),
    (
        paths,
        &[
            "/a/**/b*c\n/a/x/b%2Fc;d.json",
            "/oauth/token\n//OAuth/%2574oken/..%2f?a=b&&c",
        ],
    ),
    (
        directives,
        &[
            "max-age=60, private=\"a, b\", s-maxage=\"1\", max-stale",
            "bytes=1-5",
            "Fri, 15 Jan 2027 08:00:00 GMT",
            "1800000000.5",
        ],
    ),
    (
        envelopes,
        &[
            r#"[{"id":1},{"id":"\u00e9"},null]"#,
            r#"{"list":[{"id":"a"}],"related_objects":{"x":{}},"data":[],"included":[{"type":"t","id":"1"}],"links":{}}"#,
            r#"{"rangeInfo":{"offset":0,"limit":1,"total":9},"items":[{"objectId":1e9}]}"#,
        ],
    ),
    (
        replies,
        &[
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3;a=b\r\none\r\nA\r\n0123456789\r\n0\r\nX: 1\r\n\r\nnext",
            "HTTP/1.0 200 OK\r\nConnection: keep-alive, x\r\nX: 1\r\nY: a\r\n b\r\nContent-Length: 3, 3\r\n\r\nonenext",
        ],
    ),
    (
        list_parsers::item_places,
        &[
            r#" [{"id":1}, "a]" ,[2,[]],null]"#,
            r#"{"a":0,"page":{"items":[ {"b":"\u00e9"},1.5 ],"c":[]},"page.items":[3]}"#,
        ],
    ),
    (
        list_parsers::suggestions,
        &[
            "<http://a.example/list?page=2&per_page=1>; rel=next\n[{\"id\":1}]",
            "\n{\"data\":[{\"uuid\":\"a\"}],\"meta\":{\"total\":9,\"next_cursor\":\"b\"},\"has_more\":true}",
            "\n{\"value\":[1],\"@odata.count\":3,\"@odata.nextLink\":\"/list?$skip=1&$top=1\"}",
        ],
    ),
    (
        list_parsers::next_targets,
        &[
            "/list?a=1&limit=5\n{\"items\":[1],\"next\":\"http://a.example/list?cursor=b%20c#d\"}",
            "/list?cursor=\n{\"items\":[1],\"next\":\"a+b/=&c\"}",
        ],
    ),
    (
        list_parsers::changes,
        &[
            r#"[{"id":3,"updated_at":"2027-01-15T08:00:00.5Z"},{"id":2,"updated_at":null},{"id":1.5,"updated_at":1.8e12}]"#,
            r#"[{"id":"a","position":-1,"updated_at":"1800000000"},{"id":"b","position":1e999}]"#,
        ],
    ),
    (
        login_parsers::replies,
        &[
            "\u{feff}{\"access_token\":\"abc\",\"expires_in\":\"7.2e3\",\"secret_valid_until\":1800000000}",
            r#"{"bearer_token":"abc","expires_at":"2027-01-15T08:00:00.5+01:00"}"#,
            "access_token=a%2Bb&expires_in=60&error=",
            r#"{"error":"invalid_client","error_description":"not the-client-secret"}"#,
        ],
    ),
    (
        login_parsers::requests,
        &[
            "grant_type=client_credentials&client_id=a&_method=put\ngrant_type=&scope=b",
            "{\"grant_type\":\"authorization_code\",\"code\":1,\"state\":null}\n",
            "--b\r\nContent-Disposition: form-data; name=\"grant_type\"\r\n\r\nrefresh_token\r\n--b\r\nContent-Disposition: form-data; name=\"_method\"\r\n\r\nPUT\r\n--b--\r\n\ncode=a",
        ],
    ),
    (login_parsers::templates, &["{a}", "x{{a}}{b}{}{a_1{a"]),
];

fn links(text: &str) {
    let Some(parsed) = link::parse(text) else {
        return;
    };
    let written: Vec<String> = parsed
        .iter()
        .map(|link| format!("<{}>{}", link.target, link.parameters))
        .collect();
    assert_eq!(
        link::parse(&written.join(", ")).map(|again| again.len()),
        Some(parsed.len())
    );
    for target in parsed
        .iter()
        .filter(|link| link.is("next"))
        .filter_map(|link| link::resolve("/a/b?c", link.target))
    {
        assert!(
            target.starts_with('/') && !target.contains([' ', '\r', '\n', '#']),
            "{target}"
        );
    }
}

fn units(text: &str) {
    if let Ok(rate) = text.parse::<Rate>() {
        assert!(rate.limit > 0 && !rate.period.is_zero());
        assert_eq!(rate.to_string().parse(), Ok(rate));
    }
    if let Ok(span) = text.parse::<Span>() {
        assert_eq!(span.to_string().parse(), Ok(span));
    }
    let _ = text.parse::<Size>();
}

fn paths(text: &str) {
    let (pattern, target) = text.split_once('\n').unwrap_or(("/**", text));
    assert!(query::get(&query::without(target, |name| name == "a"), "a").is_none());
    let Ok(path) = NormalizedPath::read(query::path_of(target)) else {
        return;
    };
    assert!(
        !path
            .as_str()
            .split('/')
            .any(|segment| matches!(segment, "." | ".."))
            && !path.as_str().contains('\\')
    );
    if let Ok(pattern) = Pattern::parse(pattern) {
        let _ = (pattern.grants(target), pattern.covers(&path));
    }
}

fn directives(text: &str) {
    let Ok(value) = HeaderValue::from_str(text) else {
        return;
    };
    let names = [
        header::CACHE_CONTROL,
        header::RANGE,
        header::RETRY_AFTER,
        header::DATE,
    ];
    let headers: HeaderMap = names
        .map(|name| (name, value.clone()))
        .into_iter()
        .collect();
    assert!(
        Directives::of(&headers)
            .max_age
            .is_none_or(|age| age.as_secs() <= 1 << 31)
    );
    let _ = crate::budget::wait_in(&headers, "retry-after", WallTime(0));
    let meant = WantedWindow {
        period: std::time::Duration::from_secs(60),
        policies: text,
    };
    for figure in [Figure::Limit, Figure::Remaining, Figure::Reset] {
        if let Some(part) = figure.find(text, meant) {
            assert_eq!(figures::replace(text, part, part).as_deref(), Some(text));
        }
    }
    if let Wanted::Part(part) = wanted(&headers, StatusCode::OK, &HeaderMap::new(), Some(10)) {
        assert!(part.start < part.end && part.end <= 10);
    }
}

/// Whatever is taken for a page, two of it merge into JSON that holds its items twice.
fn envelopes(text: &str) {
    static STYLES: LazyLock<[Lists; 3]> =
        LazyLock::new(|| [INTRA, OKTA, FIREWALL].map(|text| preset(text).lists));
    let body = text.to_owned().into();
    let headers = HeaderMap::new();
    let memory = Memory::new(usize::MAX);
    for config in STYLES.iter() {
        let Ok(page) = Page::read(config, &headers, &body, None).map(Arc::new) else {
            continue;
        };
        if page.items.is_empty() {
            continue;
        }
        let batches = [false, true].map(|at_front| ItemBatch {
            at_front,
            ..ItemBatch::of_all(&page)
        });
        let whole = merge::whole(config, &batches, &WHOLE, &memory)
            .unwrap()
            .body
            .bytes()
            .unwrap()
            .clone();
        serde_json::from_slice::<&RawValue>(&whole).unwrap();
        assert_eq!(
            Page::read(config, &headers, &whole, page.items_at.as_ref())
                .unwrap()
                .items
                .len(),
            2 * page.items.len()
        );
    }
}

/// However the network splits a reply, it is read the same, and the same bytes are left over.
fn replies(text: &str) {
    let read = |step: usize| {
        let mut unread = Vec::new();
        let mut body = Vec::new();
        let mut head = None;
        for piece in text.as_bytes().chunks(step) {
            unread.extend_from_slice(piece);
            let mut rest = &unread[..];
            if head.is_none() {
                head = ReplyHead::take(&mut rest, false).ok()?;
            }
            if let Some(head) = &mut head {
                body.extend(head.body.take(&mut rest).ok()?);
            }
            unread = rest.to_vec();
        }
        head.map(|head| {
            (
                head.status,
                head.headers,
                head.body,
                head.keep_alive,
                body,
                unread,
            )
        })
    };
    let whole = read(usize::MAX);
    assert_eq!((&read(1), &read(7)), (&whole, &whole));
}

#[test]
fn seeded_mutations_break_no_parser() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (parser, inputs) in PARSERS {
        inputs.iter().for_each(|input| parser(input));
        let alphabet: Vec<char> = inputs
            .concat()
            .chars()
            .chain(['é', '\u{a0}', '\\', '\t'])
            .collect();
        for _ in 0..5000 {
            let mut text: Vec<char> = rng.choice(inputs).unwrap().chars().collect();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..=text.len());
                let end = (at + rng.usize(..3)).min(text.len());
                let letter = rng.choice(&alphabet).copied();
                let replacement = if rng.bool() { letter } else { None };
                text.splice(at..end, replacement);
            }
            parser(&text.into_iter().collect::<String>());
        }
    }
}
