//! The gateway's processor time and added memory at the usual size and at ten times that.

use crate::support::script::{held, reply};
use crate::support::*;
use crate::{cpu_seconds, lists, median, megabytes, table};

fn spent(gateway: &Gateway) -> [f64; 2] {
    [
        cpu_seconds(gateway.child.id()) * 1000.0,
        megabytes(&gateway.child, "VmHWM"),
    ]
}

async fn cost(gateway: &Gateway, work: impl Future) -> [f64; 2] {
    let before = spent(gateway);
    work.await;
    [0, 1].map(|at| spent(gateway)[at] - before[at])
}

async fn list(items: usize) -> [f64; 2] {
    let vendor = lists::stocked(Kind::Firewall, items);
    let gateway = Gateway::start(&format!(
        "[upstreams.up]\n{}lists.max_pages = 1000",
        vendor.upstream_table()
    ))
    .await;
    cost(&gateway, async {
        assert_eq!(gateway.up(OBJECTS).await.items().len(), items)
    })
    .await
}

async fn queue(calls: usize) -> [f64; 2] {
    let (script, gateway) =
        Script::behind("budget.concurrency = 8", |_, _| held(reply("200", ""))).await;
    let work = async {
        let mut waiting = Vec::new();
        for n in 0..calls {
            waiting.push(gateway.up(&format!("/{n}")).spawn());
            if n % 500 == 499 {
                gateway.until_queued(n as u64 - 7).await;
            }
        }
        script.release();
        assert!(
            futures_util::future::join_all(waiting)
                .await
                .iter()
                .all(|got| got.as_ref().unwrap().status == 200)
        );
    };
    cost(&gateway, work).await
}

/// Loading them, ten requests to each, and a scrape. Each has an account, and so a budget, of its own.
async fn upstreams(count: usize) -> [f64; 2] {
    let (script, gateway) = Script::behind("", |_, _| reply("200", "")).await;
    let tables: Vec<String> = (0..count)
        .map(|n| {
            script
                .table(&format!(
                    "auth.value = 'key-{n}'\nbudget.limits = ['1000/h']"
                ))
                .replace(".up]", &format!(".u{n}]"))
        })
        .collect();
    let work = async {
        gateway.reconfigure(&tables.concat()).await;
        for n in 0..count * 10 {
            gateway.get(&format!("/u{}/a", n % count)).await.is(200);
        }
        gateway.admin("GET", "/metrics").await.is(200);
    };
    cost(&gateway, work).await
}

async fn row(name: &str, usual: usize, measure: impl AsyncFn(usize) -> [f64; 2]) {
    let mut runs = Vec::new();
    for _ in 0..3 {
        runs.push([measure(usual).await, measure(usual * 10).await]);
    }
    let [time, memory] = [0, 1].map(|at| {
        let [small, large] = [0, 1].map(|size| median(runs.iter().map(|run| run[size][at])));
        format!("{small:.0} → {large:.0} ({:.1}x)", large / small)
    });
    println!("| {name}, {usual} → {} | {time} | {memory} |", usual * 10);
}

pub async fn run() {
    table("size | CPU ms | added MB");
    row("items in a list", 3000, list).await;
    row("queued calls", 1000, queue).await;
    row("upstreams", 30, upstreams).await;
}
