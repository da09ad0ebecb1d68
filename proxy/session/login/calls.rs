//! The calls that an `auth` table describes: login, a user's grant and logout.

use crate::config::Secret;
use crate::message::{Call, Effect, Purpose, fields, link};
use crate::session::plan::AuthPlan;
use crate::session::plan::template::{REFRESH_TOKEN, fill, fill_json};
use http::{HeaderValue, Method, header};
use serde_json::Value;
use std::sync::Arc;

pub struct LoginCalls {
    plan: Arc<AuthPlan>,
    /// The path in the upstream's `url`.
    base: String,
}

impl LoginCalls {
    pub fn new(plan: Arc<AuthPlan>, base: String) -> LoginCalls {
        LoginCalls { plan, base }
    }

    /// The gateway's own login. `rotated` is the refresh token that has taken the place of
    /// `auth.refresh_token`, if any.
    pub fn login(&self, secret: usize, rotated: Option<&str>) -> Call {
        let login = &self.plan.auth.login;
        let configured = self.plan.auth.refresh_token.as_ref().map(Secret::expose);
        let lookup = |name: &str| match rotated.or(configured) {
            Some(token) if name == REFRESH_TOKEN => Some(token.to_owned()),
            _ => self.plan.credential(name, secret).map(str::to_owned),
        };
        let call = self.call_to(&self.plan.token_url(secret), secret);
        if let Some(template) = &login.json {
            return with_json(
                call,
                &fill_json(template, &|name| lookup(name).map(Value::from)),
            );
        }
        if login.form.is_empty() {
            return call;
        }
        let pairs = login.form.iter();
        with_form(
            call,
            pairs.map(|(name, template)| (name.clone(), fill(template, lookup))),
        )
    }

    pub fn grant(&self, secret: usize, fields: &[(String, String)]) -> Call {
        self.for_user(&self.plan.token_url(secret), secret, fields)
    }

    pub fn revocation(&self, secret: usize, fields: &[(String, String)]) -> Call {
        let url = self
            .plan
            .sign_in
            .as_ref()
            .and_then(|sign_in| sign_in.revoke_url.as_deref());
        self.for_user(url.unwrap_or_default(), secret, fields)
    }

    /// A POST of a user's `fields` with the application's credentials. It queues as its caller's
    /// other calls do, and not ahead of them as a login does.
    fn for_user(&self, url: &str, secret: usize, fields: &[(String, String)]) -> Call {
        let mut fields = fields.to_vec();
        if !self.plan.auth.login.basic {
            for (field, name) in [
                ("client_id", &self.plan.id_name),
                ("client_secret", &self.plan.secret_name),
            ] {
                let credential = self.plan.credential(name, secret).unwrap_or_default();
                fields.push((field.to_owned(), credential.to_owned()));
            }
        }
        let call = Call {
            method: Method::POST,
            purpose: Purpose::Request,
            effect: Effect::Write,
            ..self.call_to(url, secret)
        };
        if self.plan.auth.login.json.is_some() {
            return with_json(call, &fields.into_iter().collect());
        }
        with_form(call, fields)
    }

    /// A call to the token endpoint or one beside it, still without a body.
    fn call_to(&self, url: &str, secret: usize) -> Call {
        let target = match link::split_authority(url) {
            (Some(_), path) => format!("/{}", path.trim_start_matches('/')),
            (None, path) => format!("{}{path}", self.base),
        };
        let mut call = Call::new(self.plan.login_method.clone(), target, Purpose::Login);
        call.headers
            .insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        if self.plan.auth.login.basic {
            self.add_basic(&mut call, secret);
        }
        call
    }

    /// `None` if the vendor has no logout, or if no header can hold `token`.
    pub fn logout(&self, secret: usize, token: &str) -> Option<Call> {
        if !self.plan.logs_in() {
            return None;
        }
        let logout = self.plan.auth.logout.as_ref()?;
        let path = self.plan.fill_url(&logout.path, secret, token);
        let target = format!("{}{path}", self.base);
        let mut call = Call::new(self.plan.logout_method.clone(), target, Purpose::Logout);
        call.headers
            .insert(&self.plan.header, self.plan.header_value(token)?);
        if logout.basic {
            self.add_basic(&mut call, secret);
        }
        Some(call)
    }

    /// If the call has a token in `Authorization`, the channel sends this later line in its place.
    fn add_basic(&self, call: &mut Call, secret: usize) {
        if let Some(basic) = self.plan.basic(secret) {
            call.headers
                .append(header::AUTHORIZATION, fields::value(basic));
        }
    }
}

fn with_json(call: Call, body: &Value) -> Call {
    with_body(call, "application/json", body.to_string())
}

fn with_form(call: Call, pairs: impl IntoIterator<Item = (String, String)>) -> Call {
    let body = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(pairs)
        .finish();
    with_body(call, "application/x-www-form-urlencoded", body)
}

fn with_body(mut call: Call, kind: &'static str, body: String) -> Call {
    call.headers
        .insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    call.body = body.into();
    call
}
