//! `check --connect --get` shows ops what the gateway makes of a list.

use crate::support::*;

async fn get(table: &str, wanted: &str) -> (bool, String) {
    Site::new(table)
        .run(&["check", "--connect", "--get", wanted])
        .await
}

#[tokio::test]
async fn it_prints_each_call_and_the_verdict_and_leaves_no_session_open() {
    for kind in [Kind::Intra, Kind::Okta, Kind::Firewall] {
        let (vendor, table) = roomy(kind);
        let (passed, printed) = get(&table, &format!("up{}", list_of(kind))).await;
        assert!(passed, "{printed}");
        assert!(
            printed.contains("verdict: 250 items, complete ("),
            "{printed}"
        );
        for target in targets(&vendor) {
            assert!(
                printed.contains(&format!("GET {target}\n")),
                "no {target} in {printed}"
            );
        }
        assert_eq!(
            seen(&vendor).logouts,
            usize::from(kind == Kind::Firewall),
            "{kind:?}"
        );
    }
}

#[tokio::test]
async fn it_reads_at_most_three_pages_and_names_a_field_that_never_matched() {
    let (vendor, table) = roomy(Kind::Intra);
    vendor.world().max_page = 10;
    let (passed, printed) = get(
        &format!("{table}lists.total_header = 'X-Totl'\nlists.id_field = 'uid'"),
        "/up/v2/users",
    )
    .await;
    assert!(!passed, "{printed}");
    assert!(
        printed.contains("lists.total_header = \"X-Totl\""),
        "{printed}"
    );
    assert!(printed.contains("lists.id_field = \"uid\""), "{printed}");
    assert_eq!(targets(&vendor).len(), 3);
    assert!(
        get(&table, "pu/v2/users")
            .await
            .1
            .contains("there is no upstream `pu`")
    );
}
