//! A token, and when to stop sending it and to ask for the next.

use crate::clock::{Moment, SECOND};
use crate::config::AuthKind;
use crate::message::UserToken;
use crate::session::channel::mask::Mask;
use crate::session::plan::AuthPlan;
use http::{HeaderName, HeaderValue, header};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// The times at which a token is refreshed, and stops being sent. This is stored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TokenLife {
    /// From here, a call that uses the token also starts a login in the background.
    pub refresh_at: Moment,
    /// From here the token is not sent, since it might expire on the way.
    pub usable_until: Moment,
    /// A login before this would only bring the same token back.
    pub renew_at: Moment,
    /// When the login was sent. Earlier releases do not store it.
    #[serde(default)]
    pub asked: Option<Moment>,
    /// From here a login is made even if nobody calls, so that the refresh token does not expire unused.
    #[serde(default)]
    pub keep_alive_at: Option<Moment>,
}

impl TokenLife {
    pub const ENDLESS: TokenLife = TokenLife {
        refresh_at: Moment::NEVER,
        usable_until: Moment::NEVER,
        renew_at: Moment(0),
        asked: None,
        keep_alive_at: None,
    };

    /// The vendor counted `lifetime` from some time between `asked` and `answered`, and rounded it.
    /// So the token is sent only while it is certainly alive.
    ///
    /// Without `refresh_early`, the vendor repeats its token until that expires. The next login
    /// then waits until the token is certainly dead.
    ///
    /// With `refresh_early`, a token that is in use is replaced five minutes before it expires, or at half
    /// of its lifetime if that is later.
    pub fn new(
        asked: Moment,
        answered: Moment,
        lifetime: Duration,
        refresh_early: bool,
    ) -> TokenLife {
        let usable_until = asked + lifetime - (lifetime / 4).min(SECOND);
        if refresh_early {
            TokenLife {
                refresh_at: asked + lifetime - (lifetime / 2).min(SECOND * 300),
                usable_until,
                ..TokenLife::ENDLESS
            }
        } else {
            TokenLife {
                refresh_at: Moment::NEVER,
                usable_until,
                renew_at: answered + lifetime + SECOND,
                ..TokenLife::ENDLESS
            }
        }
    }

    /// The same times on another clock.
    pub fn map_times(self, convert: impl Fn(Moment) -> Moment) -> TokenLife {
        TokenLife {
            refresh_at: convert(self.refresh_at),
            usable_until: convert(self.usable_until),
            renew_at: convert(self.renew_at),
            asked: self.asked.map(&convert),
            keep_alive_at: self.keep_alive_at.map(&convert),
        }
    }
}

/// A login's result, as it is stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct TokenGrant {
    /// Differs for each login, even when the vendor repeats a token. Where there is no login, it is
    /// the index of the secret.
    pub serial: u64,
    pub value: String,
    pub life: TokenLife,
}

/// A token that is ready to be sent, with the mask that blanks it out of replies.
pub struct Token {
    pub grant: TokenGrant,
    pub header: (HeaderName, HeaderValue),
    pub mask: Arc<Mask>,
}

impl Token {
    /// `None` if no header can hold the token.
    pub fn new(grant: TokenGrant, plan: &AuthPlan) -> Option<Token> {
        let header = (plan.header.clone(), plan.header_value(&grant.value)?);
        Some(Token {
            header,
            mask: Arc::new(Mask::new(&[&grant.value], plan)),
            grant,
        })
    }

    /// A signed-in user's own token. The gateway never renews it.
    pub fn of_user(user: &UserToken, plan: &AuthPlan) -> Option<Token> {
        let grant = TokenGrant {
            serial: 0,
            value: user.expose().to_owned(),
            life: TokenLife::ENDLESS,
        };
        Token::new(grant, plan)
    }

    /// The header that stands in for a token where there is no login, made with the `secret`th secret.
    pub fn fixed(plan: &AuthPlan, secret: usize) -> Option<Token> {
        let grant = |value: String| TokenGrant {
            serial: secret as u64,
            value,
            life: TokenLife::ENDLESS,
        };
        match plan.kind {
            AuthKind::Header => Token::new(
                grant(plan.credential(&plan.secret_name, secret)?.to_owned()),
                plan,
            ),
            AuthKind::Basic => {
                let basic = plan.basic(secret)?;
                Some(Token {
                    header: (header::AUTHORIZATION, HeaderValue::try_from(&basic).ok()?),
                    ..Token::new(grant(basic), plan)?
                })
            }
            AuthKind::None | AuthKind::OAuth2 | AuthKind::Request => None,
        }
    }

    pub fn is_usable(&self, now: Moment) -> bool {
        now < self.grant.life.usable_until
    }

    /// Whether it is time to ask for the next token.
    pub fn is_due(&self, now: Moment) -> bool {
        !self.is_usable(now) || now >= self.grant.life.refresh_at || self.needs_keeping_alive(now)
    }

    pub fn needs_keeping_alive(&self, now: Moment) -> bool {
        self.grant.life.keep_alive_at.is_some_and(|at| now >= at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A vendor that repeats its token until it expires, and rounds what is left either way.
    #[test]
    fn a_day_with_a_repeating_vendor_takes_one_login_a_token_and_sends_none_expired() {
        for round in [f64::floor, f64::ceil] {
            let mut now = Moment::from_secs(1000);
            let mut expiry = Moment(1_003_400_000);
            let mut logins = 0;
            let mut life: Option<TokenLife> = None;
            while now < Moment::from_secs(1000 + 86_400) {
                match life {
                    Some(life) if now < life.usable_until => {
                        assert!(now < expiry, "sent an expired token")
                    }
                    _ => {
                        now = now.max(life.map_or(now, |life| life.renew_at));
                        expiry = if now < expiry {
                            expiry
                        } else {
                            now + SECOND * 7200
                        };
                        let left = Duration::from_secs_f64(round(expiry.since(now).as_secs_f64()));
                        life = Some(TokenLife::new(now, now + SECOND / 20, left, false));
                        logins += 1;
                    }
                }
                now = now + SECOND / 2;
            }
            assert_eq!(logins, 13);
        }
    }

    #[test]
    fn an_hour_long_token_is_refreshed_five_minutes_ahead() {
        let life = TokenLife::new(Moment(0), Moment(0), SECOND * 3600, true);
        assert_eq!(life.refresh_at.secs(), 3300, "when it is refreshed");
        assert_eq!(life.usable_until.secs(), 3599, "when it is last sent");
    }
}
