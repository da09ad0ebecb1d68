//! What the reply to a login means: a token and its life, or the cause of the failure.

use crate::clock::{self, Moment, SECOND, WallTime};
use crate::message::{Reply, fields, query};
use crate::problem::Problem;
use crate::session::document::{self, number};
use crate::session::plan::AuthPlan;
use crate::session::token::value::{Grant, Life};
use http::{HeaderMap, header};
use serde_json::Value;
use std::time::Duration;

const MAX_LIFETIME: Duration = Duration::from_secs(365 * 86_400);

/// Where vendors say for how many seconds a refresh token lasts. No standard names the field.
const REFRESH_LIFETIME: [&str; 3] = [
    "refresh_token_expires_in",
    "refresh_expires_in",
    "x_refresh_token_expires_in",
];
/// Others let one expire after some days without a word, so each is used at least this often.
const KEEP_ALIVE: Duration = Duration::from_secs(86_400);

pub enum LoginError {
    /// The vendor turned the secret down. Trying it again could lock the account.
    WrongSecret(String),
    /// The vendor turned the login down for another reason, which will not pass by itself.
    Refused(String),
    /// It went wrong in a way that may pass.
    Failed(String),
    /// The credentials were never judged.
    NotTried(Problem),
}

pub struct Granted {
    pub grant: Grant,
    pub secret: usize,
    pub secret_expires: Option<u64>,
}

pub struct LoginReply<'a> {
    plan: &'a AuthPlan,
    reply: &'a Reply,
    bytes: &'a [u8],
    body: Value,
}

impl<'a> LoginReply<'a> {
    pub fn new(plan: &'a AuthPlan, reply: &'a Reply) -> LoginReply<'a> {
        let bytes = reply.body.bytes().map_or(&[][..], |bytes| bytes);
        let body = if plan.auth.login.token_field.as_deref() == Some("") {
            document::parse(bytes)
        } else {
            document::parse_login(bytes)
        };
        LoginReply {
            plan,
            reply,
            bytes,
            body,
        }
    }

    fn field(&self, path: &Option<String>) -> Option<&Value> {
        document::field(&self.body, path.as_ref()?)
    }

    /// The path of the field `name`: beside the token if it is there, as in a wrapped reply, or else at the top.
    pub fn path_of(&self, name: &str) -> String {
        let token_field = self
            .plan
            .auth
            .login
            .token_field
            .as_deref()
            .unwrap_or_default();
        let beside = token_field
            .rsplit_once('.')
            .map(|(wrapper, _)| format!("{wrapper}.{name}"));
        beside
            .filter(|path| document::field(&self.body, path).is_some())
            .unwrap_or_else(|| name.to_owned())
    }

    fn beside_token(&self, name: &str) -> Option<&Value> {
        document::field(&self.body, &self.path_of(name))
    }

    pub fn expires_in(&self) -> Option<f64> {
        let path = &self.plan.auth.login.expires_in_field;
        self.field(path)
            .or_else(|| self.beside_token(path.as_ref()?))
            .and_then(number)
    }

    /// When to use the refresh token of a login that was sent at `asked`, if nothing else has by then.
    fn keep_alive_at(&self, asked: Moment) -> Moment {
        let stated = REFRESH_LIFETIME
            .iter()
            .find_map(|name| number(self.beside_token(name)?));
        // Zero means that it never expires. One that is all but gone is not worth a login every moment.
        let half = stated
            .filter(|secs| *secs >= 2.0)
            .and_then(|secs| Duration::try_from_secs_f64(secs / 2.0).ok());
        asked + half.map_or(KEEP_ALIVE, |half| half.min(KEEP_ALIVE))
    }

    fn is_html(&self) -> bool {
        self.body.as_str().is_some_and(|text| text.starts_with('<'))
    }

    pub fn refresh_token(&self) -> Option<&str> {
        self.beside_token("refresh_token")?
            .as_str()
            .filter(|token| self.reply.status.is_success() && !token.is_empty())
    }

    pub fn body(&self) -> &Value {
        &self.body
    }

    /// The code of RFC 6749, section 5.2.
    pub fn error_code(&self) -> Option<&str> {
        self.body["error"].as_str()
    }

    pub fn is_error(&self) -> bool {
        let has_code = self.error_code().is_some()
            && self.beside_token("access_token").is_none_or(Value::is_null);
        !self.reply.status.is_success() || has_code
    }

    fn token(&self) -> Option<String> {
        let login = &self.plan.auth.login;
        let in_header = login
            .token_header
            .as_ref()
            .and_then(|name| fields::text(&self.reply.headers, name));
        let in_body = self
            .field(&login.token_field)
            .filter(|value| !value.is_boolean() && !self.is_html())
            .and_then(document::text);
        let given = in_header.map(str::to_owned).or(in_body)?;
        let token = self.plan.without_prefix(given.trim());
        let is_prose = in_header.is_none() && self.body.is_string() && token.contains(' ');
        (self.reply.status.is_success() && !token.is_empty() && !is_prose).then(|| token.to_owned())
    }

    /// Unix seconds.
    pub fn secret_expires(&self) -> Option<u64> {
        let field = self.field(&self.plan.auth.login.secret_expiry_field)?;
        expiry_in(field).map(WallTime::secs)
    }

    /// The login was sent at `asked`, with the `secret`th secret.
    pub fn granted(&self, secret: usize, asked: Moment) -> Result<Granted, LoginError> {
        let login = &self.plan.auth.login;
        let value = self.token().ok_or_else(|| self.error())?;
        let lifetime = match self.expires_in() {
            Some(secs) => Duration::try_from_secs_f64(secs.max(0.0)).ok(),
            None => self
                .field(&login.expires_at_field)
                .and_then(expiry_in)
                .and_then(|at| lifetime_until(at, &self.reply.headers, clock::wall())),
        };
        let early = self.plan.auth.refresh_early.unwrap_or(true);
        let mut life = lifetime.map_or(Life::ENDLESS, |lifetime| {
            Life::new(asked, clock::now(), lifetime.min(MAX_LIFETIME), early)
        });
        life.asked = Some(asked);
        life.keep_alive_at = self.plan.rotates().then(|| self.keep_alive_at(asked));

        Ok(Granted {
            grant: Grant {
                serial: fastrand::u64(..),
                value,
                life,
            },
            secret,
            secret_expires: self.secret_expires(),
        })
    }

    fn error(&self) -> LoginError {
        let status = self.reply.status;
        let hints = &self.plan.auth.login.hints;
        let hint = hints
            .get(status.as_str())
            .map_or(String::new(), |hint| format!(" {hint}"));
        let number = status.as_u16();
        let secret = &self.plan.secret_name;
        let wrong_secret = |code: &str| {
            LoginError::WrongSecret(format!(
                "The vendor refused the credentials ({number}{code}). Check `auth.{secret}`.{hint}"
            ))
        };
        // The error codes of RFC 6749, section 5.2, are all that is ever quoted from the body.
        let code = self.error_code().filter(|_| number < 500 && number != 429);
        let refused = |code: &str, remedy: &str| {
            LoginError::Refused(format!(
                "The vendor refused the login ({number} {code}). {remedy}"
            ))
        };
        match (code.unwrap_or_default(), number) {
            ("invalid_client", _) => wrong_secret(" invalid_client"),
            ("invalid_grant", _) if self.plan.auth.refresh_token.is_some() => refused(
                "invalid_grant",
                "The refresh token has expired, or was revoked or used elsewhere. Put a new one in `auth.refresh_token`.",
            ),
            ("invalid_grant", _) => wrong_secret(" invalid_grant"),
            (code @ "invalid_scope", _) => refused(code, "Check `auth.scope`."),
            (code @ ("unauthorized_client" | "unsupported_grant_type"), _) => refused(
                code,
                "The application may not use this grant: check how it is registered at the vendor.",
            ),
            (code @ "invalid_request", 400) => {
                refused(code, "Check `auth.login` against the vendor's manual.")
            }
            (_, 401) => wrong_secret(""),
            (_, 403) if !self.is_html() => wrong_secret(""),
            (_, 400) if !self.is_html() && hint.is_empty() => LoginError::WrongSecret(
                "The vendor refused the login (400). Check `auth.token_url`, `auth.login` and the credentials.".into(),
            ),
            // Some vendors say 400 to a wrong password, so it is not tried again soon.
            (_, 400) if !self.is_html() => {
                LoginError::WrongSecret(format!("The login got 400.{hint}"))
            }
            _ if !hint.is_empty() => LoginError::Failed(format!("The login got {number}.{hint}")),
            _ => LoginError::Failed(self.failure()),
        }
    }

    fn failure(&self) -> String {
        let status = self.reply.status;
        let number = status.as_u16();
        let login = &self.plan.auth.login;
        let wanted = login.token_header.as_ref().or(login.token_field.as_ref());
        let wanted = wanted
            .filter(|name| !name.is_empty())
            .map_or("bare token".to_owned(), |name| format!("`{name}`"));
        let location = fields::text(&self.reply.headers, header::LOCATION);
        if let Some(location) = location.filter(|_| status.is_redirection()) {
            let location = query::path_of(location);
            format!(
                "The login was redirected ({number}) to {location:.200}, and redirects are not followed. Correct `url` or `auth.token_url`."
            )
        } else if number == 429 {
            "The login got 429, so the vendor limits logins or the budget is spent.".to_owned()
        } else if self.is_html() {
            format!(
                "The login got an HTML page ({number}), so a proxy or CDN in front of the vendor answered. Check `url`."
            )
        } else if !status.is_success() {
            format!(
                "The login got {number}. Check `url` and `auth.token_url`, and the vendor's status."
            )
        } else if self.bytes.trim_ascii().is_empty() {
            format!(
                "The login's reply ({number}) is empty, with no {wanted}. Check `auth.token_url`."
            )
        } else {
            format!(
                "The login's reply ({number}) has no {wanted}. Check `auth.token_url` and `auth.login`."
            )
        }
    }
}

/// An expiry in a login's reply. Zero stands for none.
fn expiry_in(value: &Value) -> Option<WallTime> {
    let expiry = match number(value) {
        Some(unix) => WallTime::from_unix(unix),
        None => WallTime::parse(value.as_str()?)?,
    };
    if expiry.0 == 0 { None } else { Some(expiry) }
}

/// Goes by the vendor's own clock when its `Date` shows that ours differs. An expiry that seems
/// to have passed already is a wrong clock, and the token is used until it draws a 401.
fn lifetime_until(expiry: WallTime, headers: &HeaderMap, wall: WallTime) -> Option<Duration> {
    let differing = fields::date(headers, header::DATE)
        .filter(|date| wall < *date || wall > *date + SECOND * 2);
    let now = differing.map_or(wall, |date| date + SECOND);
    (expiry > now).then(|| expiry.since(now))
}
