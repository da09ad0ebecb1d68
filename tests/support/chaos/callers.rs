//! Callers that read, write, sign users in and hang up, and check every answer that they get.

use super::Chaos;
use super::vendor::{APPLICATION, LONG_PAGES, USERS, items_in};
use crate::support::{Ask, Got, Value, json};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Of every so many requests, the second half has no write. A write ends every paused walk.
const SPELL: u64 = 400;
/// How often the reader of a long list hangs up before it waits for the answer.
const IMPATIENT_TRIES: u32 = 4;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Item,
    List,
    Lines,
    LongList,
    Write,
}

#[derive(Clone)]
struct Request {
    number: u64,
    kind: Kind,
    path: String,
    /// It carries this user's token in place of the application's.
    user: Option<&'static str>,
    http2: bool,
    /// When the caller hangs up.
    patience: Duration,
}

/// A user's sealed tokens.
#[derive(Clone)]
pub struct SignedIn {
    access: Option<String>,
    refresh: String,
}

/// How a request ended, if not with an answer to check.
type Outcome = String;

impl Request {
    fn numbered(number: u64) -> Request {
        let mut random = fastrand::Rng::with_seed(number);
        let is_quiet = number % SPELL >= SPELL / 2;
        let kind = match random.u8(..100) {
            0..10 => Kind::Lines,
            10..30 => Kind::List,
            30..34 if is_quiet => Kind::LongList,
            80.. if !is_quiet => Kind::Write,
            _ => Kind::Item,
        };
        let path = match kind {
            Kind::Item | Kind::Write => format!("/item/{}", random.u8(..20)),
            Kind::List | Kind::Lines => format!("/list/{}", random.u8(..20)),
            Kind::LongList => format!("/long/{number}"),
        };
        let candidate = random.choice(USERS);
        let user = if random.u8(..5) == 0 { candidate } else { None };
        let http2 = random.u8(..4) == 0;
        let patience = match random.u8(..10) {
            0 => Duration::from_micros(random.u64(..5000)),
            _ => Duration::MAX,
        };
        Request {
            number,
            kind,
            path,
            user,
            http2,
            patience,
        }
    }

    fn ask(&self, address: &str) -> Ask {
        let target = format!("/up{}", self.path);
        let ask = match self.kind {
            Kind::Write => Ask::new("POST", address, &target).json(json!(self.number)),
            Kind::Lines => {
                Ask::new("GET", address, &target).header("accept", "application/x-ndjson")
            }
            _ => Ask::new("GET", address, &target),
        };
        if self.http2 { ask.http2() } else { ask }
    }

    fn items(&self, got: &Got) -> Vec<Value> {
        match self.kind {
            Kind::Item | Kind::Write => vec![got.json()],
            Kind::List | Kind::LongList => got.items(),
            Kind::Lines => got
                .text()
                .lines()
                .map(|line| serde_json::from_str(line).unwrap())
                .collect(),
        }
    }
}

impl Chaos {
    pub(super) async fn request(&self, number: u64) -> Outcome {
        let request = Request::numbered(number);
        let outcome = match request.kind {
            Kind::LongList => self.read_impatiently(&request).await,
            _ => self.checked(&request).await.map(|_| "right answer"),
        };
        match (outcome, request.user) {
            (Ok("right answer"), Some(_)) => "right answer for a user".into(),
            (Ok(outcome), _) => outcome.into(),
            (Err(outcome), _) => outcome,
        }
    }

    /// Each hang-up pauses the walk, and the next try takes it up.
    async fn read_impatiently(&self, request: &Request) -> Result<&'static str, Outcome> {
        for attempt in 1..=IMPATIENT_TRIES {
            let patience = Duration::from_millis(4) * attempt;
            if self
                .checked(&Request {
                    patience,
                    ..request.clone()
                })
                .await
                .is_ok()
            {
                return Ok("right answer");
            }
        }
        let got = self
            .checked(&Request {
                patience: Duration::MAX,
                ..request.clone()
            })
            .await?;
        let was_resumed =
            (1..LONG_PAGES).contains(&u64::from(got.calls())) && !got.cache().contains("collapsed");
        Ok(if was_resumed {
            "right answer from a paused walk"
        } else {
            "right answer"
        })
    }

    /// The answer, if it is a 200. One that is not whole, or is outdated or somebody else's, is a panic.
    async fn checked(&self, request: &Request) -> Result<Got, Outcome> {
        let token = match request.user {
            Some(user) => Some(self.access_token(user).await?),
            None => None,
        };
        let least = self.acknowledged.load(SeqCst);
        let got = self.send(request, token.as_deref()).await?;
        let items = request.items(&got);
        let ids = items.iter().map(|item| item["id"].as_u64().unwrap());
        assert!(
            ids.eq(0..items_in(&request.path).unwrap_or(1)),
            "not whole: {got:?}"
        );
        let owner = request.user.unwrap_or(APPLICATION);
        for item in &items {
            assert!(
                item["path"] == *request.path,
                "not of {}: {item} in {:?}",
                request.path,
                got.headers
            );
            assert!(
                item["owner"] == owner,
                "not for {owner}: {item} in {:?}",
                got.headers
            );
            assert!(
                item["version"].as_u64().unwrap() >= least,
                "older than {least}: {item} in {:?}",
                got.headers
            );
        }
        if request.kind == Kind::Write {
            self.acknowledged
                .fetch_max(items[0]["version"].as_u64().unwrap(), SeqCst);
        }
        Ok(got)
    }

    async fn send(&self, request: &Request, token: Option<&str>) -> Result<Got, Outcome> {
        let id = format!(
            "request-{}-{}",
            request.number,
            request.patience.subsec_micros()
        );
        let ask = |address: &str| {
            let ask = request.ask(address).header("x-request-id", &id);
            token.into_iter().fold(ask, Ask::key)
        };
        self.truth.lock().refused.insert(id.clone(), Vec::new());
        let was_denied = self.truth.lock().was_denied(&request.path);
        let outcome = self.exchange(ask, request.http2, request.patience).await;
        let refused = self.truth.lock().refused.remove(&id).unwrap();
        let got = outcome?;
        if got.status == 401 {
            let was_denied = was_denied && request.kind != Kind::Write;
            return Err(self.check_401(request, &got, &refused, was_denied).into());
        }
        whole_success(got).await
    }

    /// `refused` are the tokens that the vendor refused for this request.
    fn check_401(
        &self,
        request: &Request,
        got: &Got,
        refused: &[String],
        was_denied: bool,
    ) -> &'static str {
        // A refusal counts without its body, which the vendor may have cut short.
        let owner = request.user.unwrap_or(APPLICATION);
        assert!(
            got.body.is_empty() || got.json()["owner"] == owner,
            "not for {owner}: {got:?}"
        );
        // A read that joined another's fetch made no call of its own, and the leader's is checked.
        if got.cache().contains("collapsed") {
            return "status 401, for a joined read";
        }
        if let Some(user) = request.user {
            let has_only_own =
                !refused.is_empty() && refused.iter().all(|token| token.contains(user));
            assert!(
                has_only_own,
                "not the vendor's refusal of {user}: {refused:?} {got:?}"
            );
            self.users.lock().get_mut(user).unwrap().access = None;
            return "status 401, for a revoked user";
        }
        if refused.first() != refused.last() {
            return "status 401, after a replay";
        }
        assert!(
            was_denied,
            "a 401 without a replay with a new token: {refused:?} {got:?}"
        );
        "status 401, by an earlier denial"
    }

    /// Signs `user` in, or refreshes a token that the vendor has revoked.
    async fn access_token(&self, user: &'static str) -> Result<String, Outcome> {
        let signed_in = self.users.lock().get(user).cloned();
        let form = match signed_in {
            Some(SignedIn {
                access: Some(token),
                ..
            }) => return Ok(token),
            Some(SignedIn { refresh, .. }) => {
                format!("grant_type=refresh_token&refresh_token={refresh}")
            }
            None => format!("grant_type=authorization_code&code={user}"),
        };
        let ask = |address: &str| {
            Ask::new("POST", address, "/up/oauth/token")
                .body("application/x-www-form-urlencoded", form)
        };
        let got = self.exchange(ask, false, Duration::MAX).await?;
        assert!(
            !matches!(got.status, 400 | 401),
            "{user} was signed out: {got:?}"
        );
        let tokens = whole_success(got).await?.json();
        let [access, refresh] =
            ["access_token", "refresh_token"].map(|name| tokens[name].as_str().unwrap().to_owned());
        self.users.lock().insert(
            user,
            SignedIn {
                access: Some(access.clone()),
                refresh,
            },
        );
        Ok(access)
    }

    /// Only a restart may break an HTTP/1 connection before the answer's head.
    async fn exchange(
        &self,
        ask: impl FnOnce(&str) -> Ask,
        http2: bool,
        patience: Duration,
    ) -> Result<Got, Outcome> {
        let ask = ask(&self.gateway.read().await.ports[0]);
        let restarts = self.restarts.load(SeqCst);
        match tokio::time::timeout(patience, ask.try_send()).await {
            Ok(Ok(got)) => Ok(got),
            Err(_) => Err("hung up".into()),
            Ok(Err(_)) if self.restarts.load(SeqCst) > restarts => {
                Err("cut off by a restart".into())
            }
            Ok(Err(_)) if http2 => Err("aborted".into()),
            Ok(Err(error)) => panic!("{error}"),
        }
    }
}

async fn whole_success(got: Got) -> Result<Got, Outcome> {
    if got.aborted {
        return Err("aborted".into());
    }
    if got.headers.contains_key("x-bomb") {
        return Err("bomb streamed through".into());
    }
    if got.status != 200 {
        // A failed login answers at once for a while, and nothing is learnt by asking all that time.
        tokio::time::sleep(Duration::from_millis(20)).await;
        return Err(format!("status {}", got.status));
    }
    Ok(got)
}
