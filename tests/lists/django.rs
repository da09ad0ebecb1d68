//! Lists from a real Django REST framework, compared with its database.

use crate::support::django::Django;
use crate::support::*;

const PATHS: [&str; 4] = ["/pages/", "/sized/", "/offsets/", "/cursors/"];
const COMMON: &str = "cache.enabled = false\nlists.items = 'results'\nlists.id_field = 'id'\nlists.total_field = 'count'\n";
const BY_NEXT: &str = "lists.paging = 'cursor'\nlists.cursor_field = 'next'\n";
const BY_POSITION: &str = "lists.paging = 'page'\nlists.position_param = 'page'
[[upstreams.up.routes]]\npath = '/sized/**'\nlists = { size_param = 'page_size', page_size = 100 }
[[upstreams.up.routes]]\npath = '/offsets/**'\nlists = { paging = 'offset', position_param = 'offset', size_param = 'limit', page_size = 100 }
[[upstreams.up.routes]]\npath = '/cursors/**'\nlists = { paging = 'cursor', cursor_field = 'next', position_param = '' }";

#[track_caller]
fn rows_of(got: &Got) -> Vec<Value> {
    assert_eq!(got.is(200).header("sluicegate-list"), "complete", "{got:?}");
    let mut body = got.json();
    assert!(body["next"].is_null(), "{body}");
    serde_json::from_value(body["results"].take()).unwrap()
}

#[tokio::test]
async fn every_paginator_gives_the_databases_rows_even_when_one_is_deleted_meanwhile() {
    let django = Django::start().await;
    for paging in [BY_NEXT, BY_POSITION] {
        let gateway = Gateway::start(&django.table(&format!("{COMMON}{paging}"))).await;
        for path in PATHS {
            for rows in [0, 1, 20, 21, 100, 130] {
                django.reset(rows).await;
                assert_eq!(
                    rows_of(&gateway.up(path).await),
                    django.rows().await,
                    "{path} {rows}"
                );
            }
            django.delete_before_later_page(1).await;
            let mut rows = rows_of(&gateway.up(path).await);
            rows.retain(|row| row["id"] != 1);
            assert_eq!(rows.len(), 129, "{path}");
            assert_eq!(rows, django.rows().await, "{path}");
        }
        django.reset(21).await;
        django.delete_before_later_page(1).await;
        assert_eq!(
            rows_of(&gateway.up("/pages/").await),
            django.rows().await,
            "page 2 is 404"
        );
    }
}

#[tokio::test]
async fn a_record_survives_a_get_an_edit_and_a_put() {
    let django = Django::start().await;
    django.reset(1).await;
    for (paging, name) in [(BY_NEXT, "one"), (BY_POSITION, "two")] {
        let gateway = Gateway::start(&django.table(&format!("{COMMON}{paging}"))).await;
        let mut record = gateway.up("/sized/1/").await.is(200).json();
        record["name"] = name.into();
        gateway
            .ask("PUT", "/up/sized/1/")
            .json(record)
            .await
            .is(200);
        assert_eq!(
            django.rows().await,
            [json!({ "id": 1, "name": name, "count": 7 })],
            "{name}"
        );
    }
}

#[tokio::test]
async fn the_lines_that_check_suggests_work() {
    let django = Django::start().await;
    django.reset(45).await;
    for path in PATHS {
        let (passed, printed) = Site::new(&django.table(""))
            .run(&["check", "--connect", "--get", &format!("up{path}")])
            .await;
        assert!(passed, "{printed}");
        let lines: Vec<&str> = printed
            .lines()
            .filter(|line| line.trim().starts_with("lists."))
            .collect();
        let gateway = Gateway::start(&django.table(&lines.join("\n"))).await;
        assert_eq!(
            rows_of(&gateway.up(path).await),
            django.rows().await,
            "{printed}"
        );
    }
}

/// `count` stands for the time of a row's last change.
#[tokio::test]
async fn a_kept_list_follows_the_database_by_its_changes() {
    let django = Django::start().await;
    let other_client = Gateway::start(&django.table("")).await;
    let common = "lists.changes = { field = 'count', sort = 'ordering=-count,-id' }
lists.items = 'results'\nlists.id_field = 'id'\nlists.total_field = 'count'\n";
    for path in ["/sized/", "/offsets/"] {
        django.reset(2000).await;
        let keep = format!("keep = [{{ path = '{path}', every = '1h', full_every = '600h' }}]\n");
        let gateway = Gateway::start(&django.table(&format!("{keep}{common}{BY_POSITION}"))).await;
        gateway.up(path).await.is(200);
        let calls = async || {
            gateway.status().await["calls_by_caller"]["(keep)"]
                .as_u64()
                .unwrap()
        };
        let first_read = calls().await;

        let now = i32::MAX;
        other_client
            .ask("PATCH", "/up/sized/700/")
            .json(json!({ "name": "changed", "count": now }))
            .await
            .is(200);
        other_client
            .post("/sized/", json!({ "name": "new", "count": now }))
            .await
            .is(201);
        other_client.ask("DELETE", "/up/sized/1234/").await.is(204);
        let got = gateway.up(path).header("cache-control", "no-cache").await;
        assert_eq!(got.header("sluicegate-list"), "synced", "{path}");
        assert_eq!(got.json()["results"], json!(django.rows().await), "{path}");
        assert_eq!(got.json()["count"], 2000, "{path}");
        assert!(calls().await - first_read <= 8, "{path}");
    }
}
