//! Eight public 42 applications, replayed direct and through the gateway, with every answer compared.
//!
//! Nothing is scaled. Every setup has a stand-in of its own with 42's limits, and all run side by side
//! for ten minutes, or for `BENCH_MINUTES`. Each application has its own key. A timer longer than the
//! run fires once. The calls are all that the stand-in admitted, from a cold start: logins and a kept
//! list's first read count too. `campus.rs` has the sizes and rates that are assumed.
//!
//! Call counts need no optimised build: `cargo test --bench compare -- applications`.

mod campus;
mod client;
mod judge;
mod programs;

use crate::support::*;
use crate::{mix, table};
use campus::Campus;
use client::Client;
use futures_util::future::join_all;
use judge::Tally;
use programs::Program;
use std::time::Duration;
use tokio::time::{Instant, sleep_until};

/// The first program starts this long after the gateway.
const HEAD_START: Duration = Duration::from_secs(10);

const RECIPE: Way = Way::Keeping("filter[active]=true");
/// Under where42's sort all seats tie, so only a list that is kept with that sort answers it. The order of
/// such a list drifts from the vendor's order of ties, and those answers are counted as out of order.
const SORTED: Way = Way::Keeping("filter[active]=true&sort=-end_at");

#[derive(Clone, Copy)]
enum Way {
    Direct,
    /// Through the gateway, with nothing kept.
    Transparent,
    /// The same with the seats kept under this query, and writes that outdate little for the others.
    Keeping(&'static str),
}

/// A program with its client id, and when in the run it starts.
#[derive(Clone)]
struct Installation {
    program: Program,
    name: String,
    delay: Duration,
}

struct Outcome {
    /// For each installation: the calls with its key, and what its answers were worth.
    each: Vec<(usize, Tally)>,
    /// With any key, the gateway's own included.
    calls: usize,
    throttled: usize,
}

fn config(vendor: &Vendor, way: Way, names: &[&str], secrets: &[String]) -> String {
    let mut config = format!("[upstreams.up]\n{}", vendor.upstream_table());
    if let Way::Keeping(query) = way {
        config += &format!(
            "cache.invalidate = 'caller'
             [[upstreams.up.keep]]
             path = '/v2/campus/1/locations?{query}'
             every = '90s'
             full_every = '1h'
             queries = true
             shared_with = {names:?}\n"
        );
    }
    for (name, secret) in names.iter().zip(secrets) {
        config += &format!(
            "[callers.{name}]
             transparent = true
             allow = ['* up/**']
             accounts.up = {{ client_id = '{name}', client_secret = '{secret}' }}\n"
        );
    }
    config + "[[listeners]]\nlisten = '127.0.0.1:0'\nupstream = 'up'"
}

async fn replay(installations: &[Installation], way: Way, length: Duration) -> Outcome {
    let reads_history = |one: &Installation| one.program == Program::Codamhero;
    let campus = Campus::new(installations.iter().any(reads_history));
    let names: Vec<&str> = installations.iter().map(|one| &*one.name).collect();
    let register = |name: &&str| campus.vendor.world().register(name);
    let secrets: Vec<String> = names.iter().map(register).collect();
    let gateway = match way {
        Way::Direct => None,
        _ => Some(Gateway::start(&config(&campus.vendor, way, &names, &secrets)).await),
    };
    let address = match &gateway {
        Some(gateway) => &gateway.ports[2],
        None => &campus.vendor.url["http://".len()..],
    };

    let began = Instant::now() + HEAD_START;
    let work = async |(installation, secret): (&Installation, &String)| {
        sleep_until(began + installation.delay).await;
        let client = Client::new(&campus, address, began + length);
        let program = installation.program;
        program.run(&client, &installation.name, secret).await;
        sleep_until(began + length).await;
        client.into_tally()
    };
    let tallies = tokio::select! {
        tallies = join_all(installations.iter().zip(&secrets).map(work)) => tallies,
        () = campus.live() => unreachable!("a campus never rests"),
    };

    let world = campus.vendor.world();
    let calls = names.iter().map(|name| world.applications[*name].admitted);
    Outcome {
        each: calls.zip(tallies).collect(),
        calls: world.seen.calls - world.seen.throttled,
        throttled: world.seen.throttled,
    }
}

fn installed(programs: &[Program], seconds_apart: u64) -> Vec<Installation> {
    let install = |(index, program): (usize, &Program)| Installation {
        program: *program,
        name: format!("application-{index}"),
        delay: Duration::from_secs(index as u64 * seconds_apart),
    };
    programs.iter().enumerate().map(install).collect()
}

fn ratio(calls: usize, of: usize) -> f64 {
    calls as f64 / of as f64
}

fn print_answers(setups: &[(&str, &[Outcome])]) {
    table("setup | answers | wrong items | missing items | out of order | oldest answer s | 429s");
    for (name, outcomes) in setups {
        let mut sum = Tally::default();
        for (_, tally) in outcomes.iter().flat_map(|outcome| &outcome.each) {
            sum.add(tally);
        }
        let throttled: usize = outcomes.iter().map(|outcome| outcome.throttled).sum();
        println!(
            "| {name} | {} | {} | {} | {} | {} | {throttled} |",
            sum.answers, sum.wrong, sum.missing, sum.out_of_order, sum.oldest
        );
    }
}

pub async fn run() {
    let minutes = std::env::var("BENCH_MINUTES").map_or(10, |text| text.parse().unwrap());
    let length = Duration::from_secs(60 * minutes);
    let eight = installed(&Program::ALL, 3);
    let maps = installed(&[Program::Friends42; 5], 11);
    let one_by_one = eight.chunks(1);
    let (direct, alone, recipe, sorted, maps_direct, maps_kept, nginx, by_caller) = tokio::join!(
        replay(&eight, Way::Direct, length),
        join_all(one_by_one.map(|one| replay(one, Way::Transparent, length))),
        replay(&eight, RECIPE, length),
        replay(&eight, SORTED, length),
        replay(&maps, Way::Direct, length),
        replay(&maps, RECIPE, length),
        mix::through(mix::Way::Nginx),
        mix::through(mix::Way::SluicegateByCaller),
    );

    table("application | calls direct | alone, transparent | of direct | with the recipe");
    let mut worst = (0, 1);
    for (index, program) in Program::ALL.iter().enumerate() {
        let (through, direct) = (alone[index].calls, direct.each[index].0);
        let share = ratio(through, direct);
        if share > ratio(worst.0, worst.1) {
            worst = (through, direct);
        }
        let with_recipe = recipe.each[index].0;
        println!("| {program:?} | {direct} | {through} | {share:.2} | {with_recipe} |");
    }
    let of_callers: usize = recipe.each.iter().map(|(calls, _)| calls).sum();
    println!("| (the kept seats) | | | | {} |", recipe.calls - of_callers);

    table(&format!(
        "{minutes} minutes | calls | compared with | share"
    ));
    let mix = format!(
        "20 services under `invalidate = \"caller\"`, beside nginx; {} of {} own writes not seen",
        by_caller.unseen, by_caller.seen.writes
    );
    let maps = (maps_kept.calls, maps_direct.calls);
    for (name, (calls, of)) in [
        ("Each application alone, at worst", worst),
        ("All eight, with the recipe", (recipe.calls, direct.calls)),
        (
            "The same, kept with where42's sort",
            (sorted.calls, direct.calls),
        ),
        ("Five seat maps on a campus of 850", maps),
        (&mix, (by_caller.seen.calls, nginx.seen.calls)),
    ] {
        println!("| {name} | {calls} | {of} | {:.2} |", ratio(calls, of));
    }

    print_answers(&[
        ("All eight, direct", &[direct]),
        ("Each alone, transparent", &alone),
        ("All eight, with the recipe", &[recipe]),
        ("The same, kept with where42's sort", &[sorted]),
        ("Five seat maps, direct", &[maps_direct]),
        ("Five seat maps, kept", &[maps_kept]),
    ]);
}
