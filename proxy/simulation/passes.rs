//! A caller that pages by itself lacks no item that was there all along, and pays no more than going direct.

use super::kept::{MINUTE, USERS, keep};
use super::*;
use futures_util::future::join_all;
use std::collections::BTreeSet;
use tokio::time::sleep;

/// How a program finds its pages.
#[derive(Clone, Copy, Debug)]
enum Way {
    UntilShort,
    ByTotal,
    AllAtOnce,
    AfterHead,
}

const WAYS: [Way; 4] = [
    Way::UntilShort,
    Way::ByTotal,
    Way::AllAtOnce,
    Way::AfterHead,
];

fn target(page: usize) -> String {
    format!("{USERS}?page={page}&per_page=100")
}

fn ids(items: &[Value]) -> BTreeSet<u64> {
    items
        .iter()
        .map(|item| item["id"].as_u64().unwrap())
        .collect()
}

fn listed(simulation: &Simulation) -> BTreeSet<u64> {
    ids(&simulation.vendor.world().lists[USERS])
}

/// The items of one pass. `between` runs after its first request.
async fn pass(simulation: &Simulation, way: Way, between: impl AsyncFnOnce()) -> Vec<Value> {
    let method = if let Way::AfterHead = way {
        "HEAD"
    } else {
        "GET"
    };
    let first = simulation
        .ask(&format!("{method} {}", target(1)), &[], HOUR)
        .await
        .unwrap();
    let pages = first
        .header("x-total")
        .parse::<usize>()
        .unwrap()
        .div_ceil(100);
    between().await;
    let page = async |page| simulation.get(&target(page)).await.items();
    let mut items = first.items();
    match way {
        Way::UntilShort => {
            let mut last = items.len();
            for number in 2.. {
                if last < 100 {
                    break;
                }
                let more = page(number).await;
                last = more.len();
                items.extend(more);
            }
        }
        Way::ByTotal => {
            for number in 2..=pages {
                items.extend(page(number).await);
            }
        }
        Way::AllAtOnce => items.extend(join_all((2..=pages).rev().map(page)).await.concat()),
        Way::AfterHead => items = join_all((1..=pages).rev().map(page)).await.concat(),
    }
    items
}

/// Deletes, inserts and moves a few items anywhere.
fn stir(simulation: &Simulation, random: &mut fastrand::Rng) {
    simulation.edit(USERS, |users, now| {
        for _ in 0..random.usize(1..8) {
            let place = |random: &mut fastrand::Rng| {
                let reach = if random.bool() { 100 } else { 380 };
                random.usize(..reach)
            };
            match random.u8(..5) {
                0 | 1 => drop(users.remove(place(random))),
                2 | 3 => {
                    let mut user = member(random.u64(10_000..1 << 40));
                    user["updated_at"] = now.clone();
                    users.insert(place(random), user);
                }
                _ => {
                    let user = users.remove(place(random));
                    users.insert(0, user);
                }
            }
        }
    });
}

#[tokio::test(start_paused = true)]
async fn three_who_leave_a_cached_first_page_make_no_hole() {
    for way in WAYS {
        let simulation = Simulation::start(&[(USERS, 450)], "").await;
        simulation.get(&target(1)).await;
        let before = ids(&simulation.vendor.world().lists[USERS]);
        simulation.edit(USERS, |users, _| drop(users.drain(10..13)));
        sleep(SECOND).await;
        let items = pass(&simulation, way, async || {}).await;
        assert!(ids(&items).is_superset(&listed(&simulation)), "{way:?}");
        assert!(ids(&items).is_subset(&before), "{way:?}");
        assert!(
            simulation.calls() - 1 <= 5,
            "{way:?} took {} calls",
            simulation.calls() - 1
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_change_since_a_cached_page_makes_a_hole_or_costs_a_call() {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let way = WAYS[seed as usize % WAYS.len()];
        // The changes take some of these lengths across the end of a page.
        let simulation = Simulation::start(&[(USERS, random.u64(397..=403))], "").await;
        if random.bool() {
            pass(&simulation, Way::ByTotal, async || {}).await;
        } else {
            simulation.get(&target(1)).await;
        }
        let before = listed(&simulation);
        stir(&simulation, &mut random);
        sleep(SECOND * random.u32(1..58)).await;
        let (spent, pause) = (simulation.calls(), SECOND * random.u32(..5));
        let items = pass(&simulation, way, async || sleep(pause).await).await;
        let all_along = &before & &listed(&simulation);
        let missing = &all_along - &ids(&items);
        assert_eq!(missing, BTreeSet::new(), "seed {seed}, {way:?}");
        let len = listed(&simulation).len();
        let direct = match way {
            Way::UntilShort => len / 100 + 1,
            Way::ByTotal | Way::AllAtOnce => len.div_ceil(100),
            Way::AfterHead => len.div_ceil(100) + 1,
        };
        let calls = simulation.calls() - spent;
        assert!(
            calls <= direct,
            "seed {seed}, {way:?}: {calls} calls, and {direct} going direct"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_pass_keeps_its_version_of_a_kept_list_that_is_refreshed_meanwhile() {
    for way in WAYS {
        let simulation = Simulation::start(&[(USERS, 900)], &keep(USERS, "6h")).await;
        sleep(MINUTE * 2 - SECOND * 2).await;
        let before = listed(&simulation);
        simulation.edit(USERS, |users, _| drop(users.remove(7)));
        let items = pass(&simulation, way, async || sleep(SECOND * 10).await).await;
        assert!(ids(&items) == before, "{way:?}");
        let next = pass(&simulation, way, async || {}).await;
        assert!(ids(&next) == listed(&simulation), "the next pass, {way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_in_a_pass_shows_on_its_later_pages_and_makes_no_hole() {
    for config in [String::new(), keep(USERS, ""), keep(USERS, "6h")] {
        let simulation = Simulation::start(&[(USERS, 450)], &config).await;
        simulation.get(USERS).await;
        let deleting = async || {
            for id in [445, 20] {
                simulation
                    .ask(&format!("DELETE {USERS}/{id}"), &[], HOUR)
                    .await;
            }
        };
        let items = ids(&pass(&simulation, Way::UntilShort, deleting).await);
        assert!(items.is_superset(&listed(&simulation)), "under {config:?}");
        assert!(!items.contains(&20), "under {config:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_pass_and_a_reader_of_the_first_page_get_hits() {
    for way in WAYS {
        let simulation = Simulation::start(&[(USERS, 450)], "").await;
        let first = pass(&simulation, way, async || {}).await;
        assert_eq!(simulation.calls(), 5, "{way:?}");
        assert_eq!(pass(&simulation, way, async || {}).await, first, "{way:?}");
        simulation.get(&target(1)).await;
        assert_eq!(simulation.calls(), 5, "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_of_one_later_page_of_a_kept_list_gets_each_new_version() {
    let simulation = Simulation::start(&[(USERS, 450)], &keep(USERS, "")).await;
    for round in 0..4 {
        simulation.edit(USERS, |users, _| users[250]["wallet"] = round.into());
        for _ in 0..7 {
            sleep(SECOND * 10).await;
            simulation.get(&target(3)).await;
        }
        assert_eq!(
            simulation.get(&target(3)).await.items()[50]["wallet"],
            round
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_pass_with_a_hole_that_the_total_hides_is_not_served_again() {
    // The first list's items say when they changed, and the second's do not.
    for path in [USERS, "/v2/campus/1/products"] {
        let simulation = Simulation::start(&[(path, 250)], "").await;
        let page = async |number| {
            simulation
                .get(&format!("{path}?page={number}&per_page=100"))
                .await
                .items()
        };
        page(1).await;
        simulation.edit(path, |users, now| {
            users.remove(7);
            users.push(member(9000));
            users[249]["updated_at"] = now;
        });
        page(2).await;
        page(3).await;
        let truth = ids(&simulation.vendor.world().lists[path]);
        for round in 0..3 {
            sleep(SECOND).await;
            let spent = simulation.calls();
            let items = [page(1).await, page(2).await, page(3).await].concat();
            assert!(ids(&items).is_superset(&truth), "{path}, in round {round}");
            let most = if round == 2 { 0 } else { 3 };
            assert!(
                simulation.calls() - spent <= most,
                "{path}, in round {round}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn pages_that_overtake_their_first_page_are_of_one_pass_with_it() {
    for config in [String::new(), keep(USERS, "")] {
        for (earlier, order) in [(5, [5, 2, 1, 3, 4]), (1, [2, 1, 3, 4, 5])] {
            let simulation = Simulation::start(&[(USERS, 450)], &config).await;
            sleep(SECOND * 45).await;
            for page in 1..=earlier {
                simulation.get(&target(page)).await;
            }
            let before = listed(&simulation);
            simulation.edit(USERS, |users, _| {
                drop(users.splice(..0, (451..454).map(member)))
            });
            sleep(SECOND * 30).await;
            let pages =
                join_all(order.map(async |page| simulation.get(&target(page)).await.items())).await;
            assert!(
                ids(&pages.concat()).is_superset(&before),
                "{order:?} under {config:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_counts_by_a_cached_head_gets_the_end_of_a_list_that_has_grown() {
    for head in ["per_page=100", "per_page=1"] {
        let simulation = Simulation::start(&[(USERS, 490)], "").await;
        let head = format!("HEAD {USERS}?{head}");
        simulation.ask(&head, &[], HOUR).await;
        let before = listed(&simulation);
        simulation.edit(USERS, |users, _| {
            drop(users.splice(..0, (491..511).map(member)))
        });
        sleep(SECOND * 59).await;
        assert_eq!(
            simulation
                .ask(&head, &[], HOUR)
                .await
                .unwrap()
                .header("x-total"),
            "490"
        );
        sleep(SECOND * 2).await;
        let mut items = Vec::new();
        for page in 1..=5 {
            items.extend(simulation.get(&target(page)).await.items());
        }
        assert!(ids(&items).is_superset(&before), "after {head}");
    }
}

#[tokio::test(start_paused = true)]
async fn stored_pages_stand_in_when_the_budget_is_spent() {
    let simulation = Simulation::start(&[(USERS, 450)], "budget.limits = ['2/s', '3/h']").await;
    for round in 0..2 {
        for page in 1..=2 {
            assert_eq!(
                simulation.get(&target(page)).await.status,
                200,
                "page {page} in round {round}"
            );
        }
        sleep(SECOND).await;
    }
}
