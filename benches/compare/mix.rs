//! Twenty services at 42, each making eight seeded requests up to 10 s apart: 35% the list of 250
//! users, 60% one of 20 users, 5% a change to one, which the service then reads back.

use crate::support::*;
use crate::{peers, table};
use futures_util::future::join_all;
use std::time::{Duration, Instant};

const MAX_TRIES: usize = 400;

const SERVICES: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Direct,
    Nginx,
    Sluicegate,
    /// Each service is a caller of its own, under `cache.invalidate = "caller"`.
    SluicegateByCaller,
}

pub struct Outcome {
    pub seen: sandbox::world::Seen,
    /// Writes that their own service did not see.
    pub unseen: usize,
    seconds: u64,
}

struct Service<'a> {
    address: &'a str,
    /// Through the gateway, a list is one request.
    whole_lists: bool,
    token: String,
    rng: fastrand::Rng,
}

impl Service<'_> {
    /// After a 429, waits one to two seconds and tries again.
    async fn send(&self, method: &str, target: &str, body: Option<(&str, String)>) -> Got {
        let ask = Ask::new(method, self.address, target)
            .key(&self.token)
            .header("user-agent", "service");
        let ask = body.map_or(ask.clone(), |(kind, body)| ask.body(kind, body));
        for _ in 0..MAX_TRIES {
            let got = ask.clone().await;
            if got.status != 429 {
                return got;
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(1000..2000))).await;
        }
        panic!("never got through");
    }

    /// Returns how many of its own writes it did not see.
    async fn work(mut self, (id, secret): (String, String)) -> usize {
        let form = format!("grant_type=client_credentials&client_id={id}&client_secret={secret}");
        let login = self
            .send(
                "POST",
                "/oauth/token",
                Some(("application/x-www-form-urlencoded", form)),
            )
            .await;
        self.token = login.json()["access_token"].as_str().unwrap().to_owned();
        let mut unseen = 0;
        for _ in 0..8 {
            tokio::time::sleep(Duration::from_millis(self.rng.u64(..10_000))).await;
            let user = format!("{USERS}/{}", self.rng.u8(1..=20));
            match self.rng.u8(..100) {
                0..35 if self.whole_lists => {
                    assert_eq!(self.send("GET", USERS, None).await.items().len(), 250)
                }
                0..35 => {
                    for page in 1..=3 {
                        self.send("GET", &format!("{USERS}?per_page=100&page={page}"), None)
                            .await
                            .is(200);
                    }
                }
                35..95 => assert_eq!(self.send("GET", &user, None).await.status, 200),
                _ => {
                    let mark = self.rng.u32(..).to_string();
                    self.send(
                        "PATCH",
                        &user,
                        Some(("application/json", json!({ &mark: true }).to_string())),
                    )
                    .await
                    .is(204);
                    unseen += usize::from(
                        self.send("GET", &user, None)
                            .await
                            .json()
                            .get(&mark)
                            .is_none(),
                    );
                }
            }
        }
        unseen
    }
}

/// The name and key of a service that is a caller of its own.
fn caller(number: u64) -> (String, String) {
    let name = format!("service-{number}");
    let key = format!("the-key-of-{name}-at-the-gateway");
    (name, key)
}

fn gateway_config(vendor: &Vendor, way: Way) -> String {
    let mut config = format!("[upstreams.up]\n{}", vendor.upstream_table());
    if way == Way::SluicegateByCaller {
        config += "cache.invalidate = 'caller'\n";
        for (name, key) in (0..SERVICES).map(caller) {
            config += &format!("[callers.{name}]\nkey = '{key}'\nallow = ['* up/**']\n");
        }
    }
    config + "[[listeners]]\nlisten = '127.0.0.1:0'\nupstream = 'up'"
}

pub async fn through(way: Way) -> Outcome {
    let is_gateway = matches!(way, Way::Sluicegate | Way::SluicegateByCaller);
    let vendor = vendor(Kind::Intra);
    vendor.world().jitter = Duration::from_millis(80);
    vendor.world().latency = Duration::from_millis(100);
    let (mut address, secret) = (
        vendor.url[7..].to_owned(),
        vendor.world().secrets[0].clone(),
    );
    let (mut _nginx, mut _gateway) = (None, None);
    if way == Way::Nginx {
        // The limit is in a second server behind the cache, so that hits do not wait for it.
        let http = format!(
            "proxy_cache_path FOLDER/cache keys_zone=all:8m; limit_req_zone all zone=limit:1m rate=110r/m;
             server {{ listen unix:FOLDER/inner; location / {{ limit_req zone=limit burst=1000; proxy_pass {}; }} }}
             server {{ listen ADDRESS; location / {{ proxy_pass http://unix:FOLDER/inner; proxy_cache all; proxy_cache_valid 200 60s;
             proxy_cache_lock on; proxy_cache_lock_timeout 60s; proxy_cache_lock_age 60s; proxy_ignore_headers Cache-Control Set-Cookie; }} }}",
            vendor.url
        );
        address.clone_from(
            &_nginx
                .insert(peers::nginx("nginx", "0,1", &http).await)
                .address,
        );
    } else if is_gateway {
        let config = gateway_config(&vendor, way);
        address.clone_from(&_gateway.insert(Gateway::start(&config).await).ports[2]);
    }
    let began = Instant::now();
    let service = |seed| Service {
        address: &address,
        whole_lists: is_gateway,
        token: "none".into(),
        rng: fastrand::Rng::with_seed(seed),
    };
    let credentials = |number| match way {
        Way::SluicegateByCaller => caller(number),
        _ => (sandbox::world::ACCOUNT.to_owned(), secret.clone()),
    };
    let working = (0..SERVICES).map(|number| service(number).work(credentials(number)));
    let unseen = join_all(working).await.iter().sum();
    Outcome {
        seen: seen(&vendor),
        unseen,
        seconds: began.elapsed().as_secs(),
    }
}

pub async fn run() {
    let ways = [
        Way::Direct,
        Way::Nginx,
        Way::Sluicegate,
        Way::SluicegateByCaller,
    ];
    let outcomes = join_all(ways.map(through)).await;
    table("through | vendor calls | logins | 429s | own writes not seen | seconds");
    for (
        way,
        Outcome {
            seen,
            unseen,
            seconds,
        },
    ) in ways.iter().zip(outcomes)
    {
        println!(
            "| {way:?} | {} | {} | {} | {unseen} of {} | {seconds} |",
            seen.calls, seen.logins, seen.throttled, seen.writes
        );
    }
}
