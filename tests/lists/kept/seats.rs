//! A campus's active locations, kept by the real binary. `proxy/simulation/seats.rs` has the hours.

use crate::support::campus::until_fresh;
use crate::support::sandbox::{listed, seats};
use crate::support::*;

const ACTIVE: &str = "/v2/campus/1/locations?filter[active]=true";

fn truth(vendor: &Vendor, target: &str) -> Vec<Value> {
    let world = vendor.world();
    let items = listed(&world.lists, target).unwrap().unwrap();
    items.into_iter().cloned().collect()
}

#[tokio::test]
async fn seats_follow_the_people_who_come_and_leave_for_three_calls_a_refresh() {
    let (vendor, table) = roomy(Kind::Intra);
    seats::fill(&mut vendor.world(), 850);
    let keep = format!("keep = [{{ path = '{ACTIVE}', every = '1h', full_every = '60h' }}]");
    let gateway = Gateway::start(&format!("{table}{keep}")).await;
    until_fresh(&gateway).await;

    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..10 {
        for _ in 0..random.u8(..6) {
            seats::arrive(&mut vendor.world());
        }
        for _ in 0..random.u8(..6) {
            seats::leave(&mut vendor.world(), &mut random);
        }
        let before = targets(&vendor).len();
        let got = gateway.up(ACTIVE).header("cache-control", "no-cache").await;
        assert!(got.items() == truth(&vendor, ACTIVE), "round {round}");
        assert_eq!(got.header("sluicegate-list"), "synced", "round {round}");
        let calls = &targets(&vendor)[before..];
        assert!(calls.len() <= 3, "round {round}: {calls:#?}");
    }
}

/// A request straight to the stand-in.
fn direct(vendor: &Vendor, method: &str, target: &str) -> Ask {
    Ask::new(method, &vendor.url["http://".len()..], target).header("user-agent", "test")
}

async fn token_of(vendor: &Vendor, client_id: &str) -> String {
    let secret = vendor.world().register(client_id);
    let login = format!(
        "/oauth/token?grant_type=client_credentials&client_id={client_id}&client_secret={secret}"
    );
    let reply = direct(vendor, "POST", &login).await.is(200).json();
    reply["access_token"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn the_stand_in_refuses_what_locations_cannot_be_asked_by() {
    let (vendor, _) = roomy(Kind::Intra);
    seats::fill(&mut vendor.world(), 5);
    let token = token_of(&vendor, "map").await;
    for query in [
        "filter[user]=1",
        "sort=-updated_at",
        "sort=active",
        "range[begin_at]=soon",
    ] {
        let got = direct(&vendor, "GET", &format!("/v2/campus/1/locations?{query}"));
        assert_eq!(got.key(&token).await.status, 400, "{query}");
    }
}

#[tokio::test]
async fn the_stand_in_has_a_budget_for_each_application() {
    let vendor = vendor(Kind::Intra);
    vendor.world().limits = vec![Limit::new(2, 3600, Windows::Rolling)];
    let busy = token_of(&vendor, "busy").await;
    let quiet = token_of(&vendor, "quiet").await;
    direct(&vendor, "HEAD", USERS).key(&busy).await.is(200);
    direct(&vendor, "GET", USERS).key(&busy).await.is(429);
    direct(&vendor, "GET", USERS).key(&quiet).await.is(200);
}
