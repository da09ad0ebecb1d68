//! What the 42 preset's lists answer, and what they leave to the vendor.

mod postgres;
mod sql;

use super::{CopyFacts, Query};
use crate::clock::WallTime;
use crate::config::{self, Files};
use crate::message::path::NormalizedPath;
use crate::message::query;
use serde_json::{Value, json};
use std::sync::{Arc, LazyLock};

/// 2025-06-01T12:00:00Z.
const READ_AT: WallTime = WallTime(1_748_779_200_000_000);
const COMPLETE: CopyFacts = CopyFacts {
    is_synced: false,
    read_at: READ_AT,
};
const SYNCED: CopyFacts = CopyFacts {
    is_synced: true,
    read_at: READ_AT,
};
const USERS: &str = "/v2/campus/1/users";
const SEATS: &str = "/v2/campus/1/locations";

/// The preset's `lists` table for `target`.
fn table_for(target: &str) -> Arc<config::Lists> {
    static UPSTREAM: LazyLock<(config::Upstream, Vec<Arc<config::Lists>>)> = LazyLock::new(|| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("config");
        let text = "[upstreams.up]\npreset = '42'\nurl = 'http://127.0.0.1:1'\nauth = { client_id = 'id', client_secret = 'secret' }";
        std::fs::write(&path, text).unwrap();
        let loaded = config::load(&path, &mut Files::beside(&path)).unwrap();
        let upstream = config::Upstream::clone(&loaded.config.upstreams["up"]);
        let tables = upstream.routed_lists().unwrap();
        (upstream, tables)
    });
    let (upstream, tables) = &*UPSTREAM;
    let path = NormalizedPath::read(query::path_of(target)).unwrap();
    tables[upstream.rules_for(&path).lists].clone()
}

/// The ids that a copy of `kept` with `items` answers `asked` with.
fn answer(kept: &str, asked: &str, copy: CopyFacts, items: &[Value]) -> Option<Vec<u64>> {
    let query = Query::narrowing(&table_for(kept), kept, asked, copy)?;
    let texts: Vec<String> = items.iter().map(Value::to_string).collect();
    let bytes: Vec<&[u8]> = texts.iter().map(String::as_bytes).collect();
    let id_at = |position: u32| items[position as usize]["id"].as_u64().unwrap();
    Some(query.select(&bytes)?.into_iter().map(id_at).collect())
}

fn users(query: &str, copy: CopyFacts) -> Option<Vec<u64>> {
    let items = [
        json!({ "id": 3, "login": "a-z", "pool_year": "2024", "staff?": false, "wallet": 5, "updated_at": "2025-06-01T11:00:00.000Z" }),
        json!({ "id": 2, "login": "ab", "pool_year": null, "staff?": true, "wallet": 5, "updated_at": "2025-05-01T11:00:00.000Z" }),
        json!({ "id": 1, "login": "jdoe", "pool_year": "2024", "staff?": false, "wallet": 0, "updated_at": "2025-05-20T11:00:00.000Z" }),
    ];
    answer(USERS, &format!("{USERS}?{query}"), copy, &items)
}

fn seats(kept_query: &str, query: &str) -> Option<Vec<u64>> {
    let items = [
        json!({ "id": 9, "begin_at": "2025-06-01T10:00:00.000Z", "end_at": null, "primary": true, "campus_id": 1, "user": { "id": 3 } }),
        json!({ "id": 7, "begin_at": "2025-06-01T09:00:00.000Z", "end_at": null, "primary": false, "campus_id": 1, "user": { "id": 2 } }),
        json!({ "id": 8, "begin_at": "2025-06-01T08:00:00.000Z", "end_at": null, "primary": true, "campus_id": 1, "user": { "id": 1 } }),
    ];
    let kept = format!("{SEATS}?{kept_query}");
    answer(&kept, &format!("{SEATS}?{query}"), COMPLETE, &items)
}

#[test]
fn commas_mean_or_and_several_filters_mean_and() {
    let query = "filter[login]=jdoe,ab&filter%5Bstaff?%5D=false";
    assert_eq!(users(query, SYNCED), Some(vec![1]));
}

#[test]
fn what_the_columns_cannot_tell_goes_to_the_vendor() {
    for query in [
        "filter[wallet]=5",
        "filter[primary_campus_id]=1",
        "search[login]=j",
        "sort=login",
        "sort=pool_year,id",
        "sort=staff?,id",
        "range[login]=ab,abz",
        "filter[login]=JDoe",
        "filter[login]=",
        "filter[login]=ab&filter[login]=jdoe",
        "filter[login]=ab;x=1",
        "filter[email]=field-is-missing",
        "filter[id]=01",
        "filter[staff?]=yes",
        "range[id]=3,1",
        "range[id]=1,",
        "sort=",
    ] {
        assert_eq!(users(query, COMPLETE), None, "{query}");
    }
}

#[test]
fn the_order_of_text_does_not_matter_for_one_item() {
    assert_eq!(users("filter[login]=ab&sort=login", SYNCED), Some(vec![2]));
}

#[test]
fn a_complete_list_is_read_by_id() {
    assert_eq!(users("filter[id]=1,3,99", COMPLETE), Some(vec![3, 1]));
}

#[test]
fn a_synced_list_is_not_read_by_id() {
    for query in ["filter[id]=1,3", "range[id]=1,3"] {
        assert_eq!(users(query, SYNCED), None, "{query}");
    }
}

#[test]
fn a_range_that_ended_before_the_list_was_read_is_answered() {
    let query =
        "range[updated_at]=2025-05-10T00:00:00Z,2025-06-01T14:00:00%2B02:00&sort=updated_at";
    assert_eq!(users(query, SYNCED), Some(vec![1, 3]));
}

#[test]
fn a_range_on_the_time_of_change_that_ends_later_is_a_cursor() {
    for end in [
        "2025-06-01T12:00:01Z",
        "2025-06-01T03:00:00",
        "2100-01-01T00:00:00Z",
    ] {
        let query = format!("range[updated_at]=2025-05-10T00:00:00Z,{end}");
        assert_eq!(users(&query, SYNCED), None, "{end}");
    }
}

#[test]
fn a_range_on_another_time_is_a_cursor_up_to_a_month_ahead() {
    let query = "range[begin_at]=2023-01-01T00:00:00Z,2025-06-30T00:00:00Z";
    assert_eq!(seats("", query), None);
}

#[test]
fn a_seat_map_is_answered_from_the_active_locations() {
    let query = "sort=begin_at&filter[active]=true&filter[primary]=true&range[begin_at]=2023-06-10T00:00:00.000Z,2500-01-01T00:00:00.000Z";
    assert_eq!(seats("filter[active]=true", query), Some(vec![8, 9]));
}

#[test]
fn a_time_without_a_zone_is_answered_if_no_zone_changes_the_answer() {
    let query = "range[begin_at]=2025-05-30T00:00:00,2500-01-01";
    assert_eq!(seats("", query), Some(vec![9, 7, 8]));
}

#[test]
fn a_time_without_a_zone_near_an_item_goes_to_the_vendor() {
    let query = "range[begin_at]=2025-06-01T00:00:00,2500-01-01";
    assert_eq!(seats("", query), None);
}

#[test]
fn another_name_for_the_kept_filter_is_the_same_filter() {
    let query = "filter[end]=false&filter[user_id]=2";
    assert_eq!(seats("filter[active]=true", query), Some(vec![7]));
}

#[test]
fn ties_go_to_the_vendor() {
    let query = "filter[active]=true&sort=-end_at";
    assert_eq!(seats("filter[active]=true", query), None);
}

#[test]
fn a_sorted_copy_does_not_show_the_default_order() {
    assert_eq!(seats("sort=-begin_at", "filter[primary]=true"), None);
}

#[test]
fn a_filter_that_only_the_vendor_knows_may_be_repeated() {
    let query = "filter[primary]=false&filter[future]=false";
    assert_eq!(seats("filter[future]=false", query), Some(vec![7]));
}

#[test]
fn a_part_answers_for_the_whole_if_it_has_every_id() {
    let found = seats("filter[active]=true", "filter[id]=8,9,8");
    assert_eq!(found, Some(vec![9, 8]));
}

#[test]
fn absent_from_a_part_is_not_absent() {
    for query in ["filter[id]=8,5", "filter[user_id]=2", ""] {
        assert_eq!(seats("filter[active]=true", query), None, "{query}");
    }
}

#[test]
fn another_path_is_another_list() {
    for asked in ["/v2/users?filter[login]=ab", "/v2/campus/1/users/7"] {
        assert_eq!(answer(USERS, asked, COMPLETE, &[]), None, "{asked}");
    }
}

#[test]
fn a_trailing_slash_makes_no_difference() {
    let asked = "/v2/campus/1/users/?filter[login]=ab";
    assert_eq!(answer(USERS, asked, COMPLETE, &[]), Some(vec![]));
}

#[test]
fn a_list_that_the_vendor_cannot_sort_is_not_sorted() {
    let asked = "/v2/projects_users?sort=id";
    assert_eq!(answer("/v2/projects_users", asked, COMPLETE, &[]), None);
}

#[test]
fn the_preset_has_columns_for_the_lists_that_applications_read() {
    for (path, filter) in [
        ("/v2/users", "login"),
        ("/v2/locations", "host"),
        ("/v2/users/7/locations", "host"),
        ("/v2/cursus/21/cursus_users", "cursus_id"),
        ("/v2/coalitions_users", "coalition_id"),
        ("/v2/projects/1/projects_users", "project_id"),
        ("/v2/teams", "final_mark"),
        ("/v2/scale_teams", "flag_id"),
        ("/v2/campus/1/events", "kind"),
    ] {
        let asked = format!("{path}?filter[{filter}]=1");
        assert_eq!(answer(path, &asked, SYNCED, &[]), Some(vec![]), "{asked}");
    }
}
