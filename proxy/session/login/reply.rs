//! What the reply to a login means: a token and its life, or the cause of the failure.
//!
//! The body may be JSON, a form, or with `token_field = ""` the bare token.

use crate::clock::{self, Moment, SECOND, WallTime};
use crate::message::{Reply, fields, query};
use crate::problem::Problem;
use crate::session::document::{self, number};
use crate::session::plan::AuthPlan;
use crate::session::token::value::{TokenGrant, TokenLife};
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
/// Some vendors let a refresh token expire after some days without saying so. So each is used at
/// least this often.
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

/// What a login has brought.
pub struct Granted {
    pub grant: TokenGrant,
    /// The index of the secret that worked.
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

    /// The token's lifetime in seconds, as the reply states it.
    pub fn expires_in(&self) -> Option<f64> {
        let path = &self.plan.auth.login.expires_in_field;
        self.field(path)
            .or_else(|| self.beside_token(path.as_ref()?))
            .and_then(number)
    }

    /// When to use the refresh token of a login that was sent at `asked`, if nothing else has by then.
    /// That is after half of the lifetime that the reply states for the refresh token, and within a day
    /// in any case.
    fn keep_alive_at(&self, asked: Moment) -> Moment {
        let stated = REFRESH_LIFETIME
            .iter()
            .find_map(|name| number(self.beside_token(name)?));
        // Zero means that the refresh token never expires. A lifetime under 2 s is ignored too, or
        // logins would follow each other without a break.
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

    /// Some vendors refuse with a 200, whose body has an error code and no token.
    pub fn is_error(&self) -> bool {
        let has_code = self.error_code().is_some()
            && self.beside_token("access_token").is_none_or(Value::is_null);
        !self.reply.status.is_success() || has_code
    }

    /// The token of a successful reply: from `token_header` if that is there, and else from the body.
    fn token(&self) -> Option<String> {
        if !self.reply.status.is_success() {
            return None;
        }
        let header_name = self.plan.auth.login.token_header.as_ref();
        let in_header = header_name.and_then(|name| fields::text(&self.reply.headers, name));
        let given = match in_header {
            Some(token) => token.to_owned(),
            None => self.token_in_body()?,
        };
        let token = self.plan.without_prefix(given.trim());
        // A plain body with spaces in it is a message, such as "Login failed".
        let is_plain_body = in_header.is_none() && self.body.is_string();
        let is_message = is_plain_body && token.contains(' ');
        if token.is_empty() || is_message {
            return None;
        }
        Some(token.to_owned())
    }

    fn token_in_body(&self) -> Option<String> {
        let value = self.field(&self.plan.auth.login.token_field)?;
        if value.is_boolean() || self.is_html() {
            return None;
        }
        document::text(value)
    }

    /// `None` if the reply states neither a lifetime nor an expiry that can be used.
    fn lifetime(&self) -> Option<Duration> {
        if let Some(secs) = self.expires_in() {
            return Duration::try_from_secs_f64(secs.max(0.0)).ok();
        }
        let expiry = expiry_in(self.field(&self.plan.auth.login.expires_at_field)?)?;
        lifetime_until(expiry, &self.reply.headers, clock::wall())
    }

    /// When the vendor says that the secret expires, in Unix seconds.
    pub fn secret_expires(&self) -> Option<u64> {
        let field = self.field(&self.plan.auth.login.secret_expiry_field)?;
        expiry_in(field).map(WallTime::secs)
    }

    /// What the reply has brought, for a login that was sent at `asked` with the secret of this
    /// index.
    pub fn granted(&self, secret: usize, asked: Moment) -> Result<Granted, LoginError> {
        let value = self.token().ok_or_else(|| self.error())?;
        let early = self.plan.auth.refresh_early.unwrap_or(true);
        let mut life = match self.lifetime() {
            Some(lifetime) => {
                TokenLife::new(asked, clock::now(), lifetime.min(MAX_LIFETIME), early)
            }
            None => TokenLife::ENDLESS,
        };
        life.asked = Some(asked);
        if self.plan.rotates() {
            life.keep_alive_at = Some(self.keep_alive_at(asked));
        }
        Ok(Granted {
            grant: TokenGrant {
                serial: fastrand::u64(..),
                value,
                life,
            },
            secret,
            secret_expires: self.secret_expires(),
        })
    }

    /// Why a reply without a token has none.
    fn error(&self) -> LoginError {
        self.error_by_code()
            .unwrap_or_else(|| self.error_by_status())
    }

    /// The codes of RFC 6749, section 5.2, are all that is ever quoted from the body.
    fn error_by_code(&self) -> Option<LoginError> {
        let number = self.reply.status.as_u16();
        // A vendor that is failing or throttling may not have looked at the credentials.
        if number >= 500 || number == 429 {
            return None;
        }
        let code = self.error_code()?;
        let remedy = match code {
            "invalid_grant" if self.plan.rotates() => {
                "The refresh token has expired, or was revoked or used elsewhere. Put a new one in `auth.refresh_token`."
            }
            "invalid_client" | "invalid_grant" => {
                return Some(self.wrong_secret(&format!("{number} {code}")));
            }
            "invalid_scope" => "Check `auth.scope`.",
            "unauthorized_client" | "unsupported_grant_type" => {
                "The application may not use this grant: check how it is registered at the vendor."
            }
            "invalid_request" if number == 400 => "Check `auth.login` against the vendor's manual.",
            _ => return None,
        };
        Some(LoginError::Refused(format!(
            "The vendor refused the login ({number} {code}). {remedy}"
        )))
    }

    fn error_by_status(&self) -> LoginError {
        let status = self.reply.status;
        let number = status.as_u16();
        let hint = self.hint();
        // An HTML page comes from a proxy in front of the vendor, which has not judged the secret.
        let is_from_vendor = !self.is_html();
        if number == 401 || (number == 403 && is_from_vendor) {
            return self.wrong_secret(status.as_str());
        }
        // Some vendors say 400 to a wrong password, so it is not tried again soon.
        if number == 400 && is_from_vendor {
            let detail = if hint.is_empty() {
                "The vendor refused the login (400). Check `auth.token_url`, `auth.login` and the credentials.".into()
            } else {
                format!("The login got 400.{hint}")
            };
            return LoginError::WrongSecret(detail);
        }
        if hint.is_empty() {
            LoginError::Failed(self.describe_failure())
        } else {
            LoginError::Failed(format!("The login got {number}.{hint}"))
        }
    }

    /// `answer` is the status, and the error code if there is one.
    fn wrong_secret(&self, answer: &str) -> LoginError {
        let secret = &self.plan.secret_name;
        let hint = self.hint();
        LoginError::WrongSecret(format!(
            "The vendor refused the credentials ({answer}). Check `auth.{secret}`.{hint}"
        ))
    }

    /// What `auth.login.hints` says of the reply's status, after a space. Empty if it says nothing.
    fn hint(&self) -> String {
        match self.plan.auth.login.hints.get(self.reply.status.as_str()) {
            Some(hint) => format!(" {hint}"),
            None => String::new(),
        }
    }

    fn describe_failure(&self) -> String {
        let status = self.reply.status;
        let number = status.as_u16();
        let login = &self.plan.auth.login;
        let wanted = login.token_header.as_ref().or(login.token_field.as_ref());
        let wanted = wanted
            .filter(|name| !name.is_empty())
            .map_or("bare token".to_owned(), |name| format!("`{name}`"));
        let location = fields::text(&self.reply.headers, header::LOCATION);
        if status.is_redirection()
            && let Some(location) = location
        {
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
    if expiry <= now {
        return None;
    }
    Some(expiry.since(now))
}
