//! 42's stand-in with several applications registered, each with its own secret, token and hour.

use crate::support::*;
use parking_lot::Mutex;
use std::sync::Arc;

/// As long as 42's newer ids.
pub const SEATS_ID: &str =
    "u-s4t2ud-0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
pub const SEATS_SECRET: &str = "s-s4t2ud-the-secret-of-seats";
pub const PEERS_ID: &str = "id-of-peers";
pub const PEERS_SECRET: &str = "s-s4t2ud-the-secret-of-peers";
pub const MAIN_ID: &str = "id-of-the-gateway";
pub const MAIN_SECRET: &str = "s-s4t2ud-the-secret-of-the-gateway";
pub const HOURLY: usize = 20;

pub struct Registry {
    pub vendor: Vendor,
    applications: Arc<Mutex<Applications>>,
}

struct Applications {
    all: Vec<Application>,
    /// Whose limits are in the stand-in's world.
    current: Option<usize>,
}

struct Application {
    id: &'static str,
    secret: String,
    limits: Vec<Limit>,
    /// The paths that it has called, logins too.
    calls: Vec<String>,
    scope: Option<String>,
}

fn field(asked: &Asked, name: &str) -> Option<String> {
    let mut fields = form_urlencoded::parse(&asked.body);
    let (_, value) = fields.find(|(given, _)| given == name)?;
    Some(value.into_owned())
}

impl Applications {
    /// Has the stand-in count a call against its application's limits, and answers logins and `/v2/me`.
    fn take(&mut self, world: &mut World, asked: &Asked) -> Option<Answer> {
        let named =
            field(asked, "client_id").unwrap_or_else(|| asked.header("authorization").into());
        let place = self
            .all
            .iter()
            .position(|known| named.ends_with(known.id))?;
        if let Some(last) = self.current.replace(place) {
            self.all[last].limits = std::mem::take(&mut world.limits);
        }
        let application = &mut self.all[place];
        world.limits = std::mem::take(&mut application.limits);
        application.calls.push(asked.path().to_owned());
        if !matches!(asked.path(), "/oauth/token" | "/v2/me") {
            return None;
        }
        if !Limit::admit(&mut world.limits, asked.at) {
            return answer(429, "{}");
        }
        if asked.path() == "/v2/me" {
            return answer(200, &json!({ "application": application.id }).to_string());
        }
        application.log_in(world, asked)
    }
}

impl Application {
    fn log_in(&mut self, world: &mut World, asked: &Asked) -> Option<Answer> {
        if field(asked, "client_secret").as_ref() != Some(&self.secret) {
            return answer(401, r#"{"error":"invalid_client"}"#);
        }
        self.scope = field(asked, "scope");
        let token = format!("{}-token-of-{}", field(asked, "grant_type")?, self.id);
        world.tokens.insert(token.clone(), asked.at + 7_200_000_000);
        let body = json!({ "access_token": token, "token_type": "bearer", "expires_in": 7200 });
        answer(200, &body.to_string())
    }
}

impl Registry {
    pub fn start() -> Registry {
        let register = |(id, secret): (&'static str, &str)| Application {
            id,
            secret: secret.to_owned(),
            limits: vec![
                Limit::new(8, 1, Windows::Rolling),
                Limit::new(HOURLY, 3600, Windows::Rolling),
            ],
            calls: Vec::new(),
            scope: None,
        };
        let known = [
            (MAIN_ID, MAIN_SECRET),
            (SEATS_ID, SEATS_SECRET),
            (PEERS_ID, PEERS_SECRET),
        ];
        let applications = Arc::new(Mutex::new(Applications {
            all: known.map(register).into(),
            current: None,
        }));
        let vendor = vendor(Kind::Intra);
        let shared = applications.clone();
        hook(&vendor, move |world, asked| {
            shared.lock().take(world, asked)
        });
        Registry {
            vendor,
            applications,
        }
    }

    /// The upstream `up`, which `more` continues, and three callers: `seats` and `peers` have
    /// accounts and no key, and `tool` has the key `tool-key`.
    pub fn config(&self, more: &str) -> String {
        self.config_with(more, &format!("client_secret = '{SEATS_SECRET}'"))
    }

    /// `seats` is the keys of that caller's account, apart from its id.
    pub fn config_with(&self, more: &str, seats: &str) -> String {
        format!(
            "{}{more}
            [callers.tool]
            key = 'tool-key'
            allow = ['* up/**']
            [callers.seats]
            allow = ['* up/**']
            transparent = true
            accounts.up = {{ client_id = '{SEATS_ID}', {seats} }}
            [callers.peers]
            allow = ['* up/**']
            accounts.up = {{ client_id = '{PEERS_ID}', client_secret = '{PEERS_SECRET}' }}
            ",
            self.upstream()
        )
    }

    pub fn upstream(&self) -> String {
        format!(
            "[upstreams.up]
            preset = '42'
            url = '{}'
            auth.client_id = '{MAIN_ID}'
            auth.client_secret = '{MAIN_SECRET}'
            budget.limits = ['8/s', '{HOURLY}/h']
            ",
            self.vendor.url
        )
    }

    fn with<T>(&self, id: &str, look: impl FnOnce(&mut Application) -> T) -> T {
        let all = &mut self.applications.lock().all;
        look(all.iter_mut().find(|known| known.id == id).unwrap())
    }

    pub fn calls_of(&self, id: &str) -> Vec<String> {
        self.with(id, |application| application.calls.clone())
    }

    pub fn scope_of(&self, id: &str) -> Option<String> {
        self.with(id, |application| application.scope.clone())
    }

    pub fn change_secret(&self, id: &str, secret: &str) {
        self.with(id, |application| application.secret = secret.to_owned());
        self.vendor.world().tokens.clear();
    }
}

/// A request to the token path of `up`, as an application sends it to 42.
pub fn grant(gateway: &Gateway, id: &str, secret: &str, fields: &str) -> Ask {
    let form = format!("{fields}&client_id={id}&client_secret={secret}");
    let asking = gateway.ask("POST", "/up/oauth/token");
    asking.body("application/x-www-form-urlencoded", form)
}

pub fn login(gateway: &Gateway, id: &str, secret: &str) -> Ask {
    grant(gateway, id, secret, "grant_type=client_credentials")
}

pub async fn token_of(asking: Ask) -> String {
    let body = asking.await.is(200).json();
    body["access_token"].as_str().unwrap().to_owned()
}

pub async fn seats_token(gateway: &Gateway) -> String {
    token_of(login(gateway, SEATS_ID, SEATS_SECRET)).await
}

pub async fn peers_token(gateway: &Gateway) -> String {
    token_of(login(gateway, PEERS_ID, PEERS_SECRET)).await
}
