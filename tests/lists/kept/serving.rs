//! Kept lists, on the real binary. `proxy/simulation/` has the hours and the real limits.

use crate::support::campus::*;
use crate::support::sandbox::member;
use crate::support::*;

#[tokio::test]
async fn a_kept_list_is_a_hit_in_every_shape() {
    let (vendor, table) = campus(950);
    let gateway = Gateway::start(&format!("{table}lists.max_pages = 2\n{SYNCED}")).await;
    until_fresh(&gateway).await;
    let spent = targets(&vendor).len();

    let whole = gateway.up(MEMBERS).header("accept", "*/*").await;
    assert_eq!(whole.items(), truth(&vendor));
    assert_eq!(whole.header("sluicegate-list"), "synced");
    assert_eq!(whole.cache(), "hit");
    assert!(whole.header("age").parse::<u64>().is_ok());
    assert!(whole.header("sluicegate-verified").parse::<u64>().is_ok());
    gateway
        .up(MEMBERS)
        .header("if-none-match", &whole.header("etag"))
        .await
        .is(304);
    let zipped = gateway.up(MEMBERS).header("accept-encoding", "gzip").await;
    assert_eq!(zipped.header("content-encoding"), "gzip");
    let lines = gateway
        .up(MEMBERS)
        .header("accept", "application/x-ndjson")
        .await
        .text();
    assert_eq!(
        lines
            .lines()
            .map(|line| line.parse().unwrap())
            .collect::<Vec<Value>>(),
        truth(&vendor)
    );
    let page = gateway.up(&format!("{MEMBERS}?page=3&per_page=50")).await;
    assert_eq!(page.items()[..], truth(&vendor)[100..150]);
    assert_eq!(page.header("x-total"), "950");
    assert_eq!(targets(&vendor).len(), spent);

    let renewed = gateway
        .up(MEMBERS)
        .header("cache-control", "no-cache")
        .await;
    assert_eq!(renewed.header("etag"), whole.header("etag"));
    change(&vendor, 500);
    let changed = gateway
        .up(MEMBERS)
        .header("cache-control", "no-cache")
        .await;
    assert_eq!(changed.items(), truth(&vendor));
    assert_ne!(changed.header("etag"), whole.header("etag"));
}

#[tokio::test]
async fn any_vendors_list_can_be_kept_and_shows_a_write() {
    for kind in [Kind::Intra, Kind::Okta, Kind::Firewall] {
        let (vendor, table) = roomy(kind);
        let path = list_of(kind);
        let gateway = Gateway::start(&format!(
            "{table}keep = [{{ path = '{path}', every = '1h' }}]"
        ))
        .await;
        until_fresh(&gateway).await;
        let len = vendor.world().lists[path].len();
        let got = gateway.up(path).await;
        assert_eq!(got.items().len(), len, "{kind:?}");
        assert_eq!(got.header("sluicegate-list"), "complete", "{kind:?}");
        assert_eq!(got.cache(), "hit", "{kind:?}");
        let lines = gateway
            .up(path)
            .header("accept", "application/x-ndjson")
            .await;
        assert_eq!(lines.text().lines().count(), len, "{kind:?}");
        assert_eq!(lines.calls(), 0, "{kind:?}");
        gateway.post(path, json!({ "name": "new" })).await.is(201);
        assert_eq!(gateway.up(path).await.items().len(), len + 1, "{kind:?}");
    }
}

#[tokio::test]
async fn rules_apply_and_another_query_or_format_is_another_list() {
    let (vendor, table) = campus(250);
    let keep = "keep = [{ path = '/v2/campus/1/users?filter[wallet]=0&sort=id', every = '1h', full_every = '6h' }]";
    let callers = "[callers.all]\nkey = 'a-key-of-sixteen-letters'\nallow = ['GET up/**']\n[callers.other]\nkey = 'another-key-of-sixteen'\nallow = ['GET up/v2/users']";
    let gateway = Gateway::start(&format!("{table}{keep}\n{callers}")).await;
    until_fresh(&gateway).await;
    let ask = |query: &str| {
        gateway
            .up(&format!("{MEMBERS}{query}"))
            .key("a-key-of-sixteen-letters")
    };
    let kept = "?sort=id&filter%5Bwallet%5D=0";
    assert_eq!(ask(kept).await.cache(), "hit");
    ask(kept).key("another-key-of-sixteen").await.is(403);
    assert_eq!(ask("").await.header("sluicegate-list"), "complete");
    assert_eq!(
        ask(kept)
            .header("content-type", "application/vnd.api+json")
            .await
            .header("sluicegate-list"),
        "complete"
    );
    vendor.world().lists.get_mut(MEMBERS).unwrap().remove(100);
    let synced = ask(kept).header("cache-control", "no-cache").await;
    assert_eq!(
        synced.items(),
        truth(&vendor).into_iter().rev().collect::<Vec<_>>()
    );
}

#[tokio::test]
async fn a_keep_that_cannot_work_is_refused_with_its_cause() {
    let (vendor, table) = campus(1);
    for (keep, cause) in [
        ("path = '/oauth/token/info', every = '1m'", "cache.never"),
        ("path = 'v2/users', every = '1m'", "starting with `/`"),
        ("path = '/v2/campus/*/users', every = '1m'", "wildcard"),
        ("path = '/v2/users?page=2', every = '1m'", "one page"),
        ("path = '/v2/users', every = '0s'", "at least 1s"),
        (
            "path = '/v2/users', every = '1h', full_every = '1m'",
            "longer than `every`",
        ),
        (
            "path = '/v2/slots', every = '1m', full_every = '1h'",
            "lists.changes",
        ),
        ("path = '/v2/users'", "every"),
    ] {
        let (passed, said) = Site::new(&format!("{table}keep = [{{ {keep} }}]"))
            .run(&["check"])
            .await;
        assert!(!passed, "{keep}: {said}");
        assert!(said.contains(cause), "{keep}: {said}");
    }
    let tight =
        table_of(&vendor, "up", &["1200/h"]) + "keep = [{ path = '/v2/users', every = '2s' }]";
    let (passed, said) = Site::new(&tight).run(&["check"]).await;
    assert!(passed, "{said}");
    assert!(said.contains("need 1800 calls an hour"), "{said}");
}

#[tokio::test]
async fn max_bytes_bounds_a_list_that_grows_by_its_changes() {
    let (vendor, table) = campus(250);
    let gateway = Gateway::start(&format!("{table}lists.max_bytes = '32KiB'\n{SYNCED}")).await;
    until_fresh(&gateway).await;
    vendor.world().lists.get_mut(MEMBERS).unwrap()[0]["notes"] = "x".repeat(20_000).into();
    change(&vendor, 0);
    gateway
        .up(MEMBERS)
        .header("cache-control", "no-cache")
        .await
        .is_problem(422, "list_too_large", "lists.max_bytes");
}

/// An API with no preset, whose pages are `{"items", "total", "included"}` and which knows no sort.
fn enveloped(len: u64, more: &str) -> (Vendor, String) {
    let vendor = vendor(Kind::Intra);
    let item = |id| json!({ "id": format!("k{id:03}é"), "changed": id, "wallet": 0 });
    vendor
        .world()
        .lists
        .insert(MEMBERS.into(), (1..=len).rev().map(item).collect());
    vendor.world().lists.insert("included".into(), Vec::new());
    hook(&vendor, |world, asked| {
        let number = |name| asked.param(name).and_then(|text| text.parse().ok());
        let ids = asked.param("ids");
        let items = world.lists[MEMBERS].iter().filter(|item| {
            ids.as_ref()
                .is_none_or(|ids| ids.split(',').any(|id| item["id"] == id))
        });
        let page: Vec<&Value> = items
            .clone()
            .skip(number("offset").unwrap_or(0))
            .take(number("limit").unwrap_or(10))
            .collect();
        let body = json!({ "items": page, "total": items.count() + world.forbidden.len(), "included": world.lists["included"] });
        answer(200, &body.to_string().replace('é', "\\u00e9"))
    });
    let lists = "paging = 'offset', position_param = 'offset', size_param = 'limit', page_size = 10, items = 'items', id_field = 'id', total_field = 'total'";
    let changes = "changes = { field = 'changed', sort = 'sort=-changed', ids = 'ids={ids}' }";
    let table = format!(
        "[upstreams.up]\nurl = '{}'\nlists = {{ {lists}, {changes}{more} }}\n",
        vendor.url
    );
    (vendor, table)
}

#[tokio::test]
async fn a_write_shows_without_a_preset_and_an_ignored_sort_is_noticed_on_a_newest_first_list() {
    let (vendor, table) = enveloped(35, "");
    let gateway = Gateway::start(&format!("{table}{SYNCED}")).await;
    until_fresh(&gateway).await;
    vendor.world().lists.get_mut(MEMBERS).unwrap()[20]["wallet"] = 1.into();
    gateway
        .ask("PATCH", &format!("/up{MEMBERS}/k015%C3%A9"))
        .await
        .is(200);
    assert_eq!(
        gateway.up(MEMBERS).await.json()["items"],
        json!(truth(&vendor))
    );
    assert!(
        targets(&vendor)
            .iter()
            .any(|target| target.contains("ids=k015"))
    );
    assert_eq!(gateway.status().await["kept"][0]["method"], "fallback");
}

#[tokio::test]
async fn what_stands_beside_the_items_is_kept_current_too() {
    let (vendor, table) = enveloped(35, ", unite = ['included']");
    let gateway = Gateway::start(&format!("{table}{SYNCED}")).await;
    let before = gateway.up(MEMBERS).await;
    vendor
        .world()
        .lists
        .insert("included".into(), vec![json!({ "name": "new" })]);
    let after = gateway
        .up(MEMBERS)
        .header("cache-control", "no-cache")
        .await;
    assert_eq!(after.json()["included"][0]["name"], "new");
    assert_ne!(after.header("etag"), before.header("etag"));
}

#[tokio::test]
async fn a_list_that_comes_out_shifted_is_served_as_if_it_were_not_kept() {
    let (vendor, table) = enveloped(35, "");
    // This makes its total one too high.
    vendor.world().forbidden.push(String::new());
    let gateway = Gateway::start(&format!("{table}{SYNCED}")).await;
    assert_eq!(
        gateway.up(MEMBERS).await.is(200).header("sluicegate-list"),
        "shifted"
    );
    assert_eq!(gateway.status().await["kept"][0]["state"], "failing");
}

#[tokio::test]
async fn a_list_that_comes_back_into_the_config_has_not_missed_a_write() {
    let (vendor, table) = campus(950);
    let gateway = Gateway::start(&format!("{table}{SYNCED}")).await;
    until_fresh(&gateway).await;
    gateway.reconfigure(&table).await;
    gateway
        .ask("PATCH", &format!("/up{MEMBERS}/300"))
        .json(json!({ "wallet": 5 }))
        .await
        .is(204);
    gateway.reconfigure(&format!("{table}{SYNCED}")).await;
    assert_eq!(gateway.up(MEMBERS).await.items(), truth(&vendor));
}

#[tokio::test]
async fn a_list_that_grows_from_one_item_keeps_the_vendors_order() {
    let (vendor, table) = campus(1);
    let gateway = Gateway::start(&format!("{table}{SYNCED}")).await;
    until_fresh(&gateway).await;
    vendor
        .world()
        .lists
        .insert(MEMBERS.into(), (1..=5).map(member).collect());
    assert_eq!(
        gateway
            .up(MEMBERS)
            .header("cache-control", "no-cache")
            .await
            .items(),
        truth(&vendor)
    );
}

#[tokio::test]
async fn a_path_that_is_no_list_gives_the_vendors_own_answer() {
    let (_vendor, table) = campus(1);
    let gateway = Gateway::start(&format!(
        "{table}keep = [{{ path = '/v2/nothing', every = '1h' }}]"
    ))
    .await;
    assert_eq!(gateway.up("/v2/nothing").await.is(404).text(), "{}");
    let kept = &gateway.status().await["kept"][0];
    assert_eq!(kept["state"], "failing");
    assert_eq!(
        kept["last_error"]["message"],
        "The vendor answers 404 with no list."
    );
}
