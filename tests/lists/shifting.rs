//! A list that changes while it is read loses nothing, or is called shifted.

use super::{fill, meddle};
use crate::support::*;

#[tokio::test]
async fn a_change_during_the_walk_loses_and_repeats_nothing() {
    type Change = fn(&mut Vec<Value>);
    let insert: Change = |items| items.insert(0, json!({ "id": 9000, "objectId": "new" }));
    let delete: Change = |items| drop(items.drain(10..13));
    let swap: Change = |items| {
        items.remove(10);
        items.push(json!({ "id": 9000, "objectId": "new" }));
    };
    for (kind, query, change) in [
        (Kind::Intra, "", insert),
        (Kind::Intra, "", delete),
        (Kind::Intra, "?sort=-id", swap),
        (Kind::Intra, "?range[id]=1,9999", swap),
        (Kind::Firewall, "", insert),
        (Kind::Firewall, "", delete),
        (Kind::Firewall, "", swap),
        (Kind::Okta, "", delete),
    ] {
        let (vendor, gateway) = pair(kind, "").await;
        let path = list_of(kind);
        let before = vendor.world().lists[path].clone();
        meddle(&vendor, path, move |items, read| {
            if read == 1 {
                change(items)
            }
        });
        let got = gateway.up(&format!("{path}{query}")).await;
        let items = got.items();
        for lasting in before
            .iter()
            .filter(|item| vendor.world().lists[path].contains(item))
        {
            assert_eq!(
                items.iter().filter(|item| *item == lasting).count(),
                1,
                "{kind:?} {lasting}"
            );
        }
        assert_eq!(
            got.header("sluicegate-list"),
            "complete",
            "{kind:?} {query}"
        );
    }
}

#[tokio::test]
async fn items_without_ids_are_all_kept_and_a_change_means_a_new_walk() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    let arp = "/api/monitoring/arp";
    assert_eq!(gateway.up(arp).await.items(), vendor.world().lists[arp]);
    meddle(&vendor, arp, |items, read| {
        drop(items.drain(..usize::from(read == 1)))
    });
    let got = gateway.up(arp).await;
    assert_eq!(got.items(), vendor.world().lists[arp].clone());
    assert_eq!(got.calls(), 4);
    assert_eq!(got.header("sluicegate-list"), "complete");
    meddle(&vendor, arp, |items, _| drop(items.remove(0)));
    let got = gateway.up(arp).await;
    assert_eq!(got.calls(), 6);
    assert_eq!(got.header("sluicegate-list"), "shifted");
}

#[tokio::test]
async fn a_list_that_will_not_settle_is_called_shifted_and_not_cached() {
    let (vendor, gateway) = pair(Kind::Intra, "").await;
    fill(&vendor, 400);
    meddle(&vendor, USERS, |items, read| {
        for (n, item) in items.iter_mut().enumerate() {
            *item = json!({ "id": read * 1000 + n });
        }
        items.pop();
    });
    assert_eq!(
        gateway.up(USERS).await.is(200).header("sluicegate-list"),
        "shifted"
    );
    assert_eq!(gateway.up(USERS).await.cache(), "fwd=miss");
}

#[tokio::test]
async fn a_stale_total_with_an_empty_page_ends_the_walk_as_shifted() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    hook(&vendor, |_, asked| {
        let offset = asked
            .param("offset")
            .filter(|offset| offset.parse::<u32>().unwrap() > 150)?;
        answer(
            200,
            &format!(r#"{{"rangeInfo":{{"offset":{offset},"limit":0,"total":250}},"items":[]}}"#),
        )
    });
    let got = gateway.up(OBJECTS).await;
    assert_eq!(got.is(200).header("sluicegate-list"), "shifted");
    assert!(got.calls() < 20);
    assert_eq!(got.json()["rangeInfo"]["total"], got.items().len());
}

const RULES: &str = "/api/access/in/inside/rules";

/// 350 access rules. Before each of the first `moves` second pages, rule 300 moves to place 50.
async fn moving_rules(mut moves: u32) -> (Vendor, Got) {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    let rules = (0..350).map(|id| json!({ "objectId": id.to_string() }));
    vendor.world().lists.insert(RULES.into(), rules.collect());
    let mut has_begun = false;
    hook(&vendor, move |world, asked| {
        let is_first = asked.path() == RULES && asked.param("offset").is_none();
        if std::mem::replace(&mut has_begun, is_first) && moves > 0 {
            moves -= 1;
            world.lists.get_mut(RULES).unwrap()[49..300].rotate_right(1);
        }
        None
    });
    let got = gateway.up(RULES).await;
    (vendor, got)
}

#[tokio::test]
async fn access_rules_that_move_during_a_walk_are_read_again() {
    let (vendor, got) = moving_rules(1).await;
    assert_eq!(got.header("sluicegate-list"), "complete");
    assert_eq!(got.json()["items"], json!(vendor.world().lists[RULES]));
}

#[tokio::test]
async fn access_rules_that_keep_moving_are_shifted() {
    let (_vendor, got) = moving_rules(u32::MAX).await;
    assert_eq!(got.header("sluicegate-list"), "shifted");
    let reason = got.header("sluicegate-list-reason");
    assert!(reason.starts_with("moved:"), "{reason}");
}
