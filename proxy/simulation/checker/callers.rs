//! The programs that call the gateway. They write each request into the history, and judge nothing.

use super::history::{Answer, Asks, Item, Outcome, Request};
use super::plan::{Change, Pace, Paging, Program, Work, list_path};
use super::vendor::World;
use super::{Time, millis, seconds};
use bytes::Bytes;
use http::HeaderMap;
use serde_json::{Value, json};
use std::sync::Arc;

/// How often a program polls, retries, or asks for a further page.
const MAX_REQUESTS: usize = 40;

/// A driver's way to the gateway.
#[async_trait::async_trait]
pub trait Door: Send + Sync {
    /// `None` if the connection ended before a response began. Dropping the future hangs up.
    async fn send(&self, replica: usize, request: http::Request<Bytes>) -> Option<Received>;
}

pub struct Received {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub is_aborted: bool,
}

#[derive(Clone)]
pub struct Callers {
    pub world: World,
    pub door: Arc<dyn Door>,
}

/// One program while it runs.
struct Running {
    callers: Callers,
    step: usize,
    program: Program,
    /// The caller's key, or a user's token.
    bearer: String,
}

/// What a program needs of an answer in order to go on.
struct Glance {
    status: u16,
    body: Value,
    link: String,
    items: Vec<Item>,
}

impl Callers {
    pub async fn run(self, step: usize, program: Program) {
        let bearer = format!("the-key-of-caller-{:?}", program.caller).to_lowercase();
        let mut running = Running {
            callers: self,
            step,
            program,
            bearer,
        };
        running.run().await;
    }
}

impl Running {
    /// `None` if it gave up.
    async fn run(&mut self) -> Option<()> {
        if self.program.user.is_some() {
            let grant = self.send(Asks::SignIn, "/login").await?;
            self.bearer = grant.body["access_token"].as_str()?.to_owned();
        }
        let list = list_path(self.program.list);
        match self.program.work {
            Work::Item(id) => drop(self.send(Asks::Item(id), &format!("{list}/{id}")).await),
            Work::Forbidden => drop(self.send(Asks::Forbidden, "/forbidden").await),
            Work::Whole => drop(self.send(Asks::Whole, &list).await),
            Work::Stream => drop(self.send(Asks::Stream, &list).await),
            Work::FirstPage => self.read_pages(&list, 1).await?,
            Work::Pages => self.read_pages(&list, MAX_REQUESTS).await?,
            Work::Poll => self.poll(&list).await?,
            Work::Retry(timeout) => self.retry(&list, timeout).await,
            Work::Write(change) => self.write_and_read_back(&list, change).await?,
        }
        Some(())
    }

    async fn read_pages(&self, list: &str, most: usize) -> Option<()> {
        let setup = self.callers.world.lock().setup.clone();
        let size = setup.page_size as usize;
        let mut position = match setup.paging {
            Paging::Numbers | Paging::NumbersOfFixedSize => "page=1&".to_owned(),
            Paging::Offsets => "offset=0&".to_owned(),
            Paging::Links | Paging::Cursors | Paging::LastId => String::new(),
        };
        for read in 1..=most {
            let page = self
                .send(Asks::Page, &format!("{list}?{position}size={size}"))
                .await?;
            let last = page.items.get(size - 1)?;
            position = match setup.paging {
                Paging::Numbers | Paging::NumbersOfFixedSize => format!("page={}&", read + 1),
                Paging::Offsets => format!("offset={}&", read * size),
                Paging::Links => format!("{}&", page.link.split(['?', '&']).nth(1)?),
                Paging::Cursors => format!("cursor={}&", page.body["next"].as_str()?),
                Paging::LastId => format!("after={}&", last.id),
            };
            tokio::time::sleep(millis(100)).await;
        }
        Some(())
    }

    async fn poll(&self, list: &str) -> Option<()> {
        let pause = match self.callers.world.lock().setup.pace {
            Pace::Simulated => seconds(5),
            Pace::Real => millis(200),
        };
        for _ in 0..MAX_REQUESTS {
            if self.send(Asks::Whole, list).await?.status != 202 {
                break;
            }
            tokio::time::sleep(pause).await;
        }
        Some(())
    }

    async fn retry(&mut self, list: &str, timeout: Time) {
        self.program.hangs_up_after = Some(timeout);
        for _ in 0..MAX_REQUESTS {
            if self.send(Asks::Whole, list).await.is_some() {
                break;
            }
            tokio::time::sleep(timeout / 2).await;
        }
    }

    async fn write_and_read_back(&mut self, list: &str, change: Change) -> Option<()> {
        let target = match change {
            Change::Insert => list.to_owned(),
            Change::Edit { id, .. } | Change::Delete(id) => format!("{list}/{id}"),
        };
        let id = self
            .send(Asks::Write(change), &target)
            .await?
            .items
            .first()?
            .id;
        let replicas = self.callers.world.lock().setup.replicas;
        self.program.replica = (self.program.replica + 1) % replicas;
        self.send(Asks::Item(id), &format!("{list}/{id}")).await?;
        if self.step.is_multiple_of(2) {
            self.send(Asks::Whole, list).await?;
        }
        Some(())
    }

    /// `None` if no answer came.
    async fn send(&self, asks: Asks, path: &str) -> Option<Glance> {
        let Callers { world, door } = &self.callers;
        let upstream = if self.program.is_twin { "twin" } else { "up" };
        let target = format!("/{upstream}{path}");
        let number = self.begin(asks, &target);
        let sending = door.send(self.program.replica, self.request(number, asks, &target));
        let patience = self.program.hangs_up_after.unwrap_or(Time::MAX);
        let (outcome, glance) = match tokio::time::timeout(patience, sending).await {
            Err(_) => (Outcome::HungUp, None),
            Ok(None) => (Outcome::Cut, None),
            Ok(Some(received)) => {
                let (answer, glance) = read(received, asks);
                (Outcome::Answered(answer), Some(glance))
            }
        };
        let mut world = world.lock();
        let now = world.now();
        let request = &mut world.history.requests[number];
        request.ended = now;
        request.outcome = outcome;
        glance
    }

    fn begin(&self, asks: Asks, target: &str) -> usize {
        let mut world = self.callers.world.lock();
        let began = world.now();
        let number = world.history.requests.len();
        world.history.requests.push(Request {
            number,
            step: self.step,
            program: self.program,
            asks,
            target: target.to_owned(),
            began,
            ended: Time::MAX,
            outcome: Outcome::Open,
        });
        number
    }

    fn request(&self, number: usize, asks: Asks, target: &str) -> http::Request<Bytes> {
        let program = &self.program;
        let mut request = http::Request::builder()
            .uri(target)
            .header("host", "localhost")
            .header("x-request-id", format!("request-{number}"));
        if asks == Asks::SignIn {
            let caller = format!("{:?}", program.caller).to_lowercase();
            let form = format!(
                "grant_type=authorization_code&code={}&client_id={caller}&client_secret={}",
                program.user.unwrap_or_default(),
                self.bearer
            );
            let request = request.header("content-type", "application/x-www-form-urlencoded");
            return request.method("POST").body(form.into()).unwrap();
        }
        request = request.header("authorization", format!("Bearer {}", self.bearer));
        if program.says_no_cache {
            request = request.header("cache-control", "no-cache");
        }
        if let Some(wait) = program.wait {
            request = request.header("prefer", format!("wait={}", wait.as_secs()));
        }
        if program.work == Work::Poll {
            request = request.header("prefer", "respond-async");
        }
        let mut body = String::new();
        request = match asks {
            Asks::Stream => request.header("accept", "application/x-ndjson"),
            Asks::Page => request.header("sluicegate-flatten", "off"),
            Asks::Write(Change::Insert) => request.method("POST"),
            Asks::Write(Change::Delete(_)) => request.method("DELETE"),
            Asks::Write(Change::Edit { is_stamped, .. }) => {
                body = json!({ "is_stamped": is_stamped }).to_string();
                request
                    .method("PATCH")
                    .header("content-type", "application/json")
            }
            _ => request,
        };
        request.body(body.into()).unwrap()
    }
}

fn read(received: Received, asks: Asks) -> (Answer, Glance) {
    let text = String::from_utf8_lossy(&received.body).into_owned();
    let parse = |text: &str| serde_json::from_str::<Value>(text).unwrap_or_default();
    let body = match asks {
        Asks::Stream => text.lines().map(parse).collect(),
        _ => parse(&text),
    };
    let values = match body.as_array().or(body["items"].as_array()) {
        Some(values) => &values[..],
        None => std::slice::from_ref(&body),
    };
    let items: Vec<Item> = values
        .iter()
        .filter_map(|value| serde::Deserialize::deserialize(value).ok())
        .collect();
    let answer = Answer {
        status: received.status,
        headers: received.headers,
        body: text,
        is_aborted: received.is_aborted,
        items: items.clone(),
    };
    let glance = Glance {
        status: answer.status,
        body,
        link: answer.header("link").to_owned(),
        items,
    };
    (answer, glance)
}
