//! What a crash costs in calls, and what it must not bring back.

use super::kept::{MINUTE, USERS, keep, synced};
use super::*;
use tokio::time::sleep;

#[tokio::test(start_paused = true)]
async fn a_kept_list_costs_at_most_three_calls_after_a_crash() {
    for downtime in [Duration::ZERO, HOUR * 3] {
        let mut simulation = synced(9000).await;
        simulation.gateway.snapshot().upstreams[0]
            .lists
            .stop_keeping();
        sleep(downtime).await;
        let before = simulation.calls();
        simulation.crash().await;
        assert!(simulation.is_current(USERS, &simulation.get(USERS).await));
        sleep(SECOND * 30).await;
        assert!(
            simulation.calls() - before <= 3,
            "{}",
            simulation.calls() - before
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_half_read_list_goes_on_after_a_crash() {
    for config in [String::new(), keep(USERS, "6h")] {
        let mut simulation = Simulation::start(&[(USERS, 9000)], &config).await;
        assert!(
            simulation
                .ask(&format!("GET {USERS}"), &[], SECOND * 30)
                .await
                .is_none()
        );
        simulation.crash().await;
        assert!(simulation.is_current(USERS, &simulation.get(USERS).await));
        assert!(simulation.calls() <= 103 + 5, "{}", simulation.calls());
    }
}

#[tokio::test(start_paused = true)]
async fn a_cached_list_survives_a_crash_unless_persist_is_off() {
    for (persist, calls) in [(true, 0), (false, 3)] {
        let mut simulation =
            Simulation::start(&[(USERS, 250)], &format!("cache.persist = {persist}")).await;
        simulation.get(USERS).await;
        let before = simulation.calls();
        simulation.crash().await;
        assert_eq!(simulation.get(USERS).await.items().len(), 250);
        assert_eq!(simulation.calls() - before, calls);
        assert_eq!(
            simulation.folder.path().join("state/lists").exists(),
            persist
        );
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_that_a_write_outdated_comes_back_wherever_the_crash_falls() {
    for config in [String::new(), keep(USERS, "6h")] {
        for patience in [SECOND / 10, SECOND, SECOND * 20] {
            let mut simulation = Simulation::start(&[(USERS, 900)], &config).await;
            simulation.get(USERS).await;
            sleep(SECOND * 2).await;
            // No timestamp shows this change, so only the write's path can.
            simulation.edit(USERS, |users, _| users[500]["wallet"] = 1.into());
            let began = clock::now();
            simulation
                .ask(&format!("PATCH {USERS}/400"), &[], patience)
                .await;
            clock::sleep_until(began + patience).await;
            simulation.crash().await;
            assert!(
                simulation.is_current(USERS, &simulation.get(USERS).await),
                "{config} {patience:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn damaged_lists_cost_only_a_new_read() {
    let mut simulation = synced(900).await;
    for file in std::fs::read_dir(simulation.folder.path().join("state/lists")).unwrap() {
        let path = file.unwrap().path();
        let mut bytes = std::fs::read(&path).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        std::fs::write(path, bytes).unwrap();
    }
    simulation.crash().await;
    assert!(simulation.is_current(USERS, &simulation.get(USERS).await));
    sleep(MINUTE).await;
    assert!(simulation.calls() < 30);
}
