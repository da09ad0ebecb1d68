//! The requests and timers of eight public applications, written from a survey of their source.
//! How often people ask for something, and how many ids a program holds, are assumptions.

use super::campus::{DAY, SECOND};
use super::client::Freshness::{Cursor, Stated};
use super::client::{Client, NOW, Paging, in_whole_seconds};
use crate::support::sandbox::seats::LOCATIONS;
use crate::support::sandbox::{listed, timestamp};

const USERS: &str = "/v2/campus/1/users?";
const ENROLMENTS: &str = "/v2/cursus_users?filter[campus_id]=1&filter[cursus_id]=21&";
const MEMBERS: &str = "/v2/coalitions_users?filter[coalition_id]=1,2,3";
const PROJECTS: &str = "/v2/cursus/21/projects?";
const SEATS: &str = "/v2/campus/1/locations";
/// How the fast42 library pages.
const FAST42: Paging = Paging::FirstThenRest;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Program {
    CoalitionSystem,
    Codamhero,
    WebGreeter,
    FindPeers,
    Stat42,
    Evaluators42,
    Where42,
    Friends42,
}

impl Program {
    pub const ALL: [Program; 8] = [
        Program::CoalitionSystem,
        Program::Codamhero,
        Program::WebGreeter,
        Program::FindPeers,
        Program::Stat42,
        Program::Evaluators42,
        Program::Where42,
        Program::Friends42,
    ];

    pub async fn run(self, client: &Client<'_>, id: &str, secret: &str) {
        let has_secret_in_query = self == Program::Evaluators42;
        client.log_in(id, secret, has_secret_in_query).await;
        match self {
            Program::CoalitionSystem => coalition_system(client).await,
            Program::Codamhero => codamhero(client).await,
            Program::WebGreeter => web_greeter(client).await,
            Program::FindPeers => find_peers(client).await,
            Program::Stat42 => stat42(client).await,
            Program::Evaluators42 => evaluators42(client).await,
            Program::Where42 => where42(client).await,
            Program::Friends42 => friends42(client).await,
        }
    }
}

fn range(column: &str, from: u64, to: u64) -> String {
    format!("range[{column}]={},{}", timestamp(from), timestamp(to))
}

/// Each of `lists` ends where a parameter can follow.
async fn read_changes(client: &Client<'_>, lists: &[&str], paging: Paging, last: u64, now: u64) {
    for list in lists {
        let target = format!("{list}{}", range("updated_at", last, now));
        client.read(&target, paging, Cursor).await;
    }
}

async fn read_by_id(client: &Client<'_>, path: &str, ids: &[u64], batch: usize, paging: Paging) {
    for ids in ids.chunks(batch) {
        let ids: Vec<String> = ids.iter().map(u64::to_string).collect();
        let target = format!("{path}?filter[id]={}", ids.join(","));
        client.read(&target, paging, Stated).await;
    }
}

/// Stands for the open locations in a program's own database.
fn open_locations(client: &Client<'_>) -> Vec<u64> {
    let world = client.campus.vendor.world();
    let open = listed(&world.lists, "/v2/locations?filter[active]=true");
    let open = open.unwrap().unwrap().into_iter();
    open.map(|item| item["id"].as_u64().unwrap()).collect()
}

/// The library starts by reading the rate headers of any reply.
async fn start_fast42(client: &Client<'_>) {
    client.read("/v2/cursus", Paging::Bare, Stated).await;
}

async fn coalition_system(client: &Client<'_>) {
    start_fast42(client).await;
    let sync = client.every(600, async |last, now| {
        let lists = [USERS, ENROLMENTS, &format!("{MEMBERS}&"), PROJECTS];
        read_changes(client, &lists, FAST42, last, now).await;
        client.read(MEMBERS, FAST42, Stated).await;
        client.post("/v2/titles_users").await;
    });
    let scores = client.every(120, async |_, _| {
        client.post("/v2/coalitions/1/scores").await;
        client.read_own("/v2/coalitions", 1).await;
    });
    tokio::join!(sync, scores);
}

async fn codamhero(client: &Client<'_>) {
    start_fast42(client).await;
    let sync = async |last, now| {
        let attempts = "/v2/projects_users?filter[campus]=1&filter[cursus]=21&";
        let lists = [USERS, ENROLMENTS, PROJECTS, attempts];
        read_changes(client, &lists, FAST42, last, now).await;
        let recent = format!("{SEATS}?{}", range("begin_at", last - 3 * DAY, now));
        client.read(&recent, FAST42, Cursor).await;
        read_by_id(client, LOCATIONS, &open_locations(client), 100, FAST42).await;
        let enrolled: Vec<u64> = (1..=300).collect();
        read_by_id(client, "/v2/cursus_users", &enrolled, 30, FAST42).await;
    };
    client.every(600, sync).await;
}

async fn web_greeter(client: &Client<'_>) {
    start_fast42(client).await;
    let agenda = client.every(900, async |_, now| {
        let coming = range("end_at", now, now + 365 * DAY);
        for target in [
            format!("/v2/campus/1/events?{coming}&filter[kind]=event,workshop,conference"),
            format!("/v2/campus/1/exams?{coming}&filter[visible]=true"),
        ] {
            client.read(&target, FAST42, Stated).await;
        }
    });
    let faces = client.every(30, async |_, now| {
        let target = format!("/v2/users/?filter[login]=user{}", now / SECOND % 3000 + 1);
        client.read(&target, Paging::Bare, Stated).await;
    });
    tokio::join!(agenda, faces);
}

async fn find_peers(client: &Client<'_>) {
    let sync = async |last, now| {
        let users = format!("{USERS}filter[primary_campus_id]=1&");
        read_changes(client, &[&users], Paging::UntilEmpty, last, now).await;
        for project in 1..=5 {
            let attempts = format!("/v2/projects/{project}/projects_users?");
            read_changes(client, &[&attempts], Paging::UntilEmpty, last, now).await;
        }
    };
    client.every(86_400, sync).await;
}

async fn stat42(client: &Client<'_>) {
    let sync = async |last, now| {
        let lists = [
            "/v2/campus/1/users?sort=created_at&",
            "/v2/cursus_users?filter[campus_id]=1&sort=created_at&",
            "/v2/coalitions_users?filter[coalition_id]=1,2,3&sort=created_at&",
            "/v2/projects_users?filter[campus]=1&",
            "/v2/teams?filter[campus]=1&sort=created_at&",
            "/v2/scale_teams?filter[campus_id]=1&sort=created_at&",
            "/v2/cursus/21/projects?sort=created_at&",
            "/v2/campus/1/events?sort=created_at&",
            "/v2/campus/1/exams?sort=created_at&",
        ];
        read_changes(client, &lists, Paging::Escaped, last, now).await;
        for (has_ended, column) in [(false, "begin_at"), (true, "end_at")] {
            let target = format!(
                "{LOCATIONS}?filter[campus_id]=1&sort=begin_at&filter[end]={has_ended}&{}",
                range(column, last, now)
            );
            client.read(&target, Paging::Escaped, Cursor).await;
        }
        let open = open_locations(client);
        read_by_id(client, LOCATIONS, &open, 100, Paging::Escaped).await;
        let open_teams: Vec<u64> = (1..=200).collect();
        read_by_id(client, "/v2/teams", &open_teams, 100, Paging::Escaped).await;
    };
    client.every(600, sync).await;
}

async fn evaluators42(client: &Client<'_>) {
    let paging = Paging::HeadThenAll;
    let seated = "/v2/locations?filter[active]=true";
    client.read(seated, paging, Stated).await;
    let locations = client.every(60, async |last, now| {
        let (last, now) = (in_whole_seconds(last), in_whole_seconds(now));
        for column in ["begin_at", "end_at"] {
            let target = format!("{LOCATIONS}?range[{column}]={last},{now}");
            client.read(&target, paging, Cursor).await;
        }
    });
    let users = client.every(7200, async |last, _| {
        let last = in_whole_seconds(last);
        let target = format!("{ENROLMENTS}range[updated_at]={last},{NOW}");
        client.read(&target, paging, Cursor).await;
    });
    tokio::join!(locations, users);
}

async fn where42(client: &Client<'_>) {
    let locations = client.every(180, async |last, now| {
        for column in ["end_at", "begin_at"] {
            let target = format!("{SEATS}?{}", range(column, last, now));
            client.read(&target, Paging::UntilShort(100), Cursor).await;
        }
        let seated = format!("{SEATS}?sort=-end_at&filter[active]=true");
        client.read(&seated, Paging::UntilShort(100), Stated).await;
    });
    let searches = client.every(60, async |_, now| {
        let start = format!("user{}", now / SECOND % 199 + 100);
        let target = format!("{USERS}sort=login&range[login]={start},{start}z");
        client.read(&target, Paging::UntilShort(10), Stated).await;
    });
    tokio::join!(locations, searches);
}

async fn friends42(client: &Client<'_>) {
    let target = format!(
        "{SEATS}?sort=begin_at&filter[active]=true&filter[primary]=true&range[begin_at]=2023-01-01T00:00:00.000Z,2500-01-01T00:00:00.000Z"
    );
    let draw = async |_, _| client.read(&target, Paging::Slowly, Stated).await;
    client.every(55, draw).await;
}
