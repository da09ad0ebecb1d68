//! Forty upstreams read well.

use crate::support::script::reply;
use crate::support::*;

#[tokio::test]
async fn the_status_page_has_a_table_with_the_failing_one_first() {
    let vendor = Script::start(|asked, _| {
        reply(
            if asked.path() == "/27/a" {
                "500"
            } else {
                "200"
            },
            "{}",
        )
    })
    .await;
    let table = |n| {
        format!(
            "[upstreams.fw{n}]\nurl = '{}/{n}'\nretries = 0\n",
            vendor.url
        )
    };
    let gateway = Gateway::start(&(0..40).map(table).collect::<String>()).await;
    gateway.get("/fw3/a").await.is(200);
    gateway.get("/fw27/a").await.is(500);
    let page = gateway.admin("GET", "/").await.text();
    let links = page.split("?upstream=").skip(1);
    let names: Vec<&str> = links.map(|rest| rest.split('"').next().unwrap()).collect();
    assert_eq!(names.len(), 40);
    assert_eq!(names[..3], ["fw27", "fw0", "fw1"]);
    assert!(!page.contains("<h2>"), "there are no cards: {page}");
    let chosen = gateway.admin("GET", "/?upstream=fw27").await.text();
    assert!(chosen.contains("<h2>fw27</h2>"), "{chosen}");
}

#[tokio::test]
async fn check_prints_a_line_for_each_with_a_pin_that_can_be_pasted() {
    let firewalls: Vec<Vendor> = (0..40).map(|_| vendor(Kind::Firewall)).collect();
    let table = |n: usize| {
        let url = &firewalls[n].url;
        let password = firewalls[n].world().secrets[0].clone();
        let auth = format!(
            "auth = {{ username = '{}', password = '{password}' }}",
            sandbox::world::ACCOUNT
        );
        format!("[upstreams.fw{n}]\npreset = 'cisco-asa'\nurl = '{url}'\n{auth}\n")
    };
    let site = Site::new(&(0..40).map(table).collect::<String>());
    let (passed, printed) = site.run(&["check", "--connect"]).await;
    assert!(!passed, "{printed}");
    let lines: Vec<&str> = printed
        .lines()
        .filter(|line| line.starts_with("fw"))
        .collect();
    assert_eq!(lines.len(), 40, "{printed}");

    let pinned = |n: usize| format!("{}{}\n", table(n), lines[n].rsplit("  ").next().unwrap());
    site.configure(&(0..40).map(pinned).collect::<String>());
    let (passed, printed) = site.run(&["check", "--connect"]).await;
    assert!(passed, "{printed}");
    assert_eq!(
        printed
            .lines()
            .filter(|line| line.ends_with("  ok"))
            .count(),
        40,
        "{printed}"
    );
}
