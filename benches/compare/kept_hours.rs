//! What an hour of a synced list costs, through the real binary. The hour takes a minute: `every`,
//! `full_every`, `overlap` and the budget's windows are all a sixtieth of what they stand for.

use crate::support::campus::{MEMBERS, campus, truth, until_fresh};
use crate::support::sandbox::{member, timestamp};
use crate::support::*;
use crate::table;
use std::time::Duration;

const ITEMS: u64 = 9000;
const HOURS: u32 = 3;
const SCALED: &str = "budget.limits = ['120/s', '1200/60s']
routes = [{ path = '/v2/campus/*/users', lists.changes = { field = 'updated_at', sort = 'sort=-updated_at,-id', ids = 'filter[id]={ids}', overlap = '1s' } }]
keep = [{ path = '/v2/campus/1/users', every = '1s', full_every = '360s' }]";

#[derive(Clone, Copy)]
struct Hour {
    changes: u32,
    deletions: u32,
    inserts: u32,
    oddity: Option<Oddity>,
}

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
            (!std::mem::replace(&mut has_refused, true)).then(|| answer(400, "{}"))?
        }
        Oddity::NullTimestamp => None,
        Oddity::TotalTooHigh => {
            let mut users: Vec<&Value> = world.lists.get(asked.path())?.iter().collect();
            if asked.param("sort").is_some() {
                users.sort_by_key(|user| std::cmp::Reverse(user["updated_at"].as_str()));
            }
            let size = asked.number("per_page")?;
            let start = (asked.number("page").unwrap_or(1) - 1) * size;
            let page: Vec<_> = users.iter().skip(start).take(size).collect();
            let mut page = answer(200, &json!(page).to_string())?;
            page.headers_mut()
                .insert("x-total", (users.len() + 1).into());
            Some(page)
        }
    });
}

async fn measure(hour: Hour) -> String {
    let (vendor, upstream) = campus(ITEMS);
    if hour.oddity == Some(Oddity::NullTimestamp) {
        vendor.world().lists.get_mut(MEMBERS).unwrap()[5000]["updated_at"] = Value::Null;
    }
    let upstream = upstream.replace("budget.limits = [\"100000/h\"]", SCALED);
    let gateway = Gateway::start(&format!("access_log = false\n{upstream}")).await;
    until_fresh(&gateway).await;
    if let Some(oddity) = hour.oddity {
        misbehave(&vendor, oddity);
    }
    let mut random = fastrand::Rng::with_seed(7);
    let mut ticks = tokio::time::interval(Duration::from_secs(1));
    let (mut serial, mut spent) = (ITEMS, Vec::new());
    for _ in 0..HOURS {
        let before = seen(&vendor).calls;
        for minute in 0..60 {
            ticks.tick().await;
            let due = |in_all: u32| in_all * (minute + 1) / 60 - in_all * minute / 60;
            let mut world = vendor.world();
            let now = timestamp(world.now());
            let users = world.lists.get_mut(MEMBERS).unwrap();
            for _ in 0..due(hour.deletions) {
                users.remove(random.usize(..users.len()));
            }
            for _ in 0..due(hour.changes) {
                let at = random.usize(..users.len());
                users[at]["wallet"] = random.u32(..).into();
                users[at]["updated_at"] = now.clone().into();
            }
            for _ in 0..due(hour.inserts) {
                serial += 1;
                users.insert(0, member(serial));
                users[0]["updated_at"] = now.clone().into();
            }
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
        oddity,
    } = hour;
    let oddity = oddity.map_or(String::new(), |oddity| format!("{oddity:?}"));
    let is_right = last.items() == truth(&vendor);
    format!(
        "| {changes} | {deletions} | {inserts} | {oddity} | {mean:.0} | {spent:?} | {is_right} |"
    )
}

pub async fn run() {
    let calm = Hour {
        changes: 30,
        deletions: 2,
        inserts: 0,
        oddity: None,
    };
    let busy = Hour {
        changes: 600,
        deletions: 20,
        inserts: 60,
        oddity: None,
    };
    let oddities = [
        Oddity::OneRefusal,
        Oddity::NullTimestamp,
        Oddity::TotalTooHigh,
    ];
    let odd = oddities.map(|oddity| Hour {
        oddity: Some(oddity),
        ..calm
    });
    table("changes | deletions | inserts | oddity | calls an hour | each hour | right at the end");
    for row in
        futures_util::future::join_all([calm, busy].into_iter().chain(odd).map(measure)).await
    {
        println!("{row}");
    }
}
