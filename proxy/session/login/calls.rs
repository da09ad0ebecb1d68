//! The calls that an `auth` table describes: login, a user's grant, probe and logout.

use crate::config::Secret;
use crate::message::{Call, Purpose, fields, link, query};
use crate::session::plan::AuthPlan;
use crate::session::plan::template::{fill, fill_json};
use http::{HeaderValue, Method, header};
use serde_json::Value;

impl AuthPlan {
    fn fill_url(&self, template: &str, secret: usize, token: &str) -> String {
        fill(template, |name| {
            Some(
                query::encode(if name == "token" {
                    token
                } else {
                    self.credential(name, secret)?
                })
                .into(),
            )
        })
    }

    pub fn token_url(&self, secret: usize) -> String {
        self.fill_url(
            self.auth.token_url.as_deref().unwrap_or_default(),
            secret,
            "",
        )
    }

    /// `rotated` has taken the place of `auth.refresh_token`.
    pub fn login_call(&self, base: &str, secret: usize, rotated: Option<&str>) -> Call {
        let login = &self.auth.login;
        let configured = self.auth.refresh_token.as_ref().map(Secret::expose);
        let lookup = |name: &str| match rotated.or(configured) {
            Some(token) if name == "refresh_token" => Some(token.to_owned()),
            _ => self.credential(name, secret).map(str::to_owned),
        };
        let call = self.token_call(base, secret);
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

    /// A user's grant. It queues as its caller's other calls do, and not ahead of them as a login does.
    pub fn grant_call(&self, base: &str, secret: usize, fields: &[(String, String)]) -> Call {
        let mut fields = fields.to_vec();
        if !self.auth.login.basic {
            for (field, name) in [
                ("client_id", &self.id_name),
                ("client_secret", &self.secret_name),
            ] {
                let credential = self.credential(name, secret).unwrap_or_default();
                fields.push((field.to_owned(), credential.to_owned()));
            }
        }
        let call = Call {
            method: Method::POST,
            purpose: Purpose::Request,
            ..self.token_call(base, secret)
        };
        if self.auth.login.json.is_some() {
            return with_json(call, &fields.into_iter().collect());
        }
        with_form(call, fields)
    }

    /// A call to the token endpoint, still without a body.
    fn token_call(&self, base: &str, secret: usize) -> Call {
        let url = self.token_url(secret);
        let target = match link::split_authority(&url) {
            (Some(_), path) => format!("/{}", path.trim_start_matches('/')),
            (None, path) => format!("{base}{path}"),
        };
        let mut call = Call::new(self.login_method.clone(), target, Purpose::Login);
        call.headers
            .insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        call.headers.extend(
            self.basic(secret)
                .filter(|_| self.auth.login.basic)
                .map(|basic| (header::AUTHORIZATION, fields::value(basic))),
        );
        call
    }

    pub fn probe_call(&self, base: &str) -> Option<Call> {
        let path = self.fill_url(self.auth.probe_path.as_ref()?, 0, "");
        Some(Call::new(
            Method::GET,
            format!("{base}{path}"),
            Purpose::Probe,
        ))
    }

    pub fn logout_call(&self, base: &str, secret: usize, token: &str) -> Option<Call> {
        let logout = self.auth.logout.as_ref().filter(|_| self.logs_in())?;
        let target = format!("{base}{}", self.fill_url(&logout.path, secret, token));
        let mut call = Call::new(self.logout_method.clone(), target, Purpose::Logout);
        call.headers.insert(&self.header, self.header_value(token)?);
        call.headers.extend(
            self.basic(secret)
                .filter(|_| logout.basic)
                .map(|basic| (header::AUTHORIZATION, fields::value(basic))),
        );
        Some(call)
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
