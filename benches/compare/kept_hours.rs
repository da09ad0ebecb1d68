//! What an hour of a synced list costs, through the real binary. The hour takes a minute: `every`,
//! `full_every`, `overlap` and the budget's windows are all a sixtieth of what they stand for.

use crate::hours::{BUSY, CALM, Hour, count_one_too_many};
use crate::support::campus::{MEMBERS, campus, truth, until_fresh};
use crate::support::sandbox::timestamp;
use crate::support::*;
use crate::table;
use std::time::Duration;

const ITEMS: u64 = 9000;
const HOURS: u32 = 3;
const SCALED: &str = "budget.limits = ['120/s', '1200/60s']
routes = [{ path = '/v2/campus/*/users', lists.changes = { field = 'updated_at', sort = 'sort=-updated_at,-id', ids = 'filter[id]={ids}', overlap = '1s' } }]
keep = [{ path = '/v2/campus/1/users', every = '1s', full_every = '360s' }]";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Oddity {
    OneRefusal,
    NullTimestamp,
    TotalTooHigh,
}

fn misbehave(vendor: &Vendor, oddity: Oddity) {
    let mut has_refused = false;
    hook(vendor, move |world, asked| match oddity {
        Oddity::OneRefusal => {
            asked.param("sort")?;
            if has_refused {
                return None;
            }
            has_refused = true;
            answer(400, "{}")
        }
        Oddity::NullTimestamp => None,
        Oddity::TotalTooHigh => count_one_too_many(world, asked),
    });
}

async fn measure(hour: Hour, oddity: Option<Oddity>) -> String {
    let (vendor, upstream) = campus(ITEMS);
    if oddity == Some(Oddity::NullTimestamp) {
        vendor.world().lists.get_mut(MEMBERS).unwrap()[5000]["updated_at"] = Value::Null;
    }
    let upstream = upstream.replace("budget.limits = [\"100000/h\"]", SCALED);
    let gateway = Gateway::start(&format!("access_log = false\n{upstream}")).await;
    until_fresh(&gateway).await;
    if let Some(oddity) = oddity {
        misbehave(&vendor, oddity);
    }
    let mut random = fastrand::Rng::with_seed(7);
    let mut ticks = tokio::time::interval(Duration::from_secs(1));
    let mut last_id = ITEMS;
    let mut spent = Vec::new();
    for _ in 0..HOURS {
        let before = seen(&vendor).calls;
        for minute in 0..60 {
            ticks.tick().await;
            let mut world = vendor.world();
            let now = timestamp(world.now()).into();
            let users = world.lists.get_mut(MEMBERS).unwrap();
            hour.edit(users, minute, &now, &mut random, &mut last_id);
        }
        spent.push(seen(&vendor).calls - before);
    }
    let last = gateway
        .up(MEMBERS)
        .header("cache-control", "no-cache")
        .await;
    let mean = spent.iter().sum::<usize>() as f64 / f64::from(HOURS);
    let Hour {
        changes,
        deletions,
        inserts,
    } = hour;
    let oddity = oddity.map_or(String::new(), |oddity| format!("{oddity:?}"));
    let is_right = last.items() == truth(&vendor);
    format!(
        "| {changes} | {deletions} | {inserts} | {oddity} | {mean:.0} | {spent:?} | {is_right} |"
    )
}

pub async fn run() {
    let hours = [
        measure(CALM, None),
        measure(BUSY, None),
        measure(CALM, Some(Oddity::OneRefusal)),
        measure(CALM, Some(Oddity::NullTimestamp)),
        measure(CALM, Some(Oddity::TotalTooHigh)),
    ];
    table("changes | deletions | inserts | oddity | calls an hour | each hour | right at the end");
    for row in futures_util::future::join_all(hours).await {
        println!("{row}");
    }
}
