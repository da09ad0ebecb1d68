//! One upstream's table, checked and made ready to build its stages from.

use crate::config::{self, Fault, Files, ensure};
use crate::digest::name_of;
use crate::message::link;
use crate::session::AuthPlan;
use crate::transport::{DialSettings, Origin, Transport};
use http::{HeaderMap, HeaderName, HeaderValue};
use std::sync::Arc;

pub struct CheckedUpstream {
    pub name: String,
    /// The caller whose own account this is. `None` for the account in the upstream's `auth`.
    pub owner: Option<String>,
    /// Tells it from all others: the name, or for a caller's own account `UPSTREAM@CALLER`.
    pub label: String,
    pub config: config::Upstream,
    pub auth: Arc<AuthPlan>,
    pub transport: Arc<Transport>,
    pub login_transport: Arc<Transport>,
    pub headers: HeaderMap,
    pub lists: Vec<Arc<config::Lists>>,
    pub key_headers: Vec<crate::cache::KeyHeader>,
    /// Whether the case of its header names has to be learnt. It is set once the callers are known.
    pub has_transparent_caller: bool,
    /// Stands for the URL and the account. Budget, session and cache carry over while it stays.
    pub identity: String,
}

fn header(name: &str, text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let name: HeaderName = name.parse().map_err(|_| "this is not a header that can be set: a name has only ASCII letters, digits and marks such as `-`")?;
    if matches!(
        name.as_str(),
        "host" | "content-length" | "transfer-encoding" | "connection"
    ) {
        return Err("this is not a header that can be set, as the gateway writes it itself");
    }
    let value = HeaderValue::try_from(text).map_err(|_| {
        if text.is_ascii() {
            "this value holds a line break or a control character"
        } else {
            "this value holds a character outside ASCII, which a header cannot carry; encode it as the vendor expects, such as %C3%A9 for é"
        }
    })?;
    Ok((name, value))
}

impl CheckedUpstream {
    pub fn new(
        name: &str,
        config: &config::Upstream,
        own_certificates: &[String],
        files: &mut Files,
    ) -> Result<CheckedUpstream, Fault> {
        let url = config.url.as_ref().ok_or(Fault::at(
            "url",
            "this is missing; give the API's address, such as \"https://api.example.com\"",
        ))?;
        let (origin, target) =
            Origin::parse(url, config.allow_http).map_err(|error| Fault::at("url", error))?;
        ensure(!target.contains('?'), "url", "this cannot have a query")?;
        let plan = AuthPlan::new(config, &origin.base).map_err(|fault| fault.under(&["auth"]))?;
        // With the base in `url` and again in every path, nothing would be found.
        let doubled = plan
            .auth
            .token_url
            .as_ref()
            .is_some_and(|path| path.starts_with(&format!("{}/", origin.base)));
        ensure(
            origin.base.is_empty() || !doubled,
            "url",
            "leave the path out: callers and the login both give whole paths",
        )?;
        let lists = config.routed_lists()?;
        config.validate_keep(&lists)?;
        let settings = DialSettings {
            tls: &config.tls,
            proxy: config.proxy.as_ref(),
            timeout: config.connect_timeout.0,
            retries: config.retries,
            own_certificates,
        };
        let transport = Transport::new(origin.clone(), settings, files)?;
        let mut login_transport = transport.clone();
        let token_url = plan.token_url(0);
        if plan.logs_in() && link::split_authority(&token_url).0.is_some() {
            let (other, _) = Origin::parse(&token_url, config.allow_http)
                .map_err(|error| Fault::at("auth.token_url", error))?;
            if !other.is_same_server(&origin) {
                // What is trusted for one host says nothing about another.
                let tls = plan
                    .auth
                    .tls
                    .clone()
                    .unwrap_or(if other.host == origin.host {
                        config.tls.clone()
                    } else {
                        Default::default()
                    });
                login_transport = Transport::new(
                    other,
                    DialSettings {
                        tls: &tls,
                        ..settings
                    },
                    files,
                )
                .map_err(|fault| fault.under(&["auth"]))?;
            }
        }
        let mut headers = HeaderMap::new();
        for (name, text) in &config.headers {
            let (name, value) = header(name, text)
                .map_err(|cause| Fault::at("", cause).under(&["headers", name]))?;
            headers.insert(name, value);
        }
        let budget = &config.budget;
        let signals = budget
            .headers
            .iter()
            .flat_map(|names| [&names.limit, &names.remaining, &names.reset])
            .chain([&budget.retry_at_header]);
        ensure(
            signals
                .flatten()
                .all(|name| name.parse::<HeaderName>().is_ok()),
            "budget.headers",
            "one of these is not a header name",
        )?;
        let key_headers = config
            .cache
            .key_headers
            .iter()
            .map(|name| name.parse())
            .collect::<Result<_, _>>();
        Ok(CheckedUpstream {
            key_headers: key_headers
                .map_err(|_| Fault::at("cache.key_headers", "one of these is not a header name"))?,
            identity: name_of([&*origin.to_string(), &plan.account()]),
            name: name.to_owned(),
            owner: None,
            label: name.to_owned(),
            config: config.clone(),
            auth: Arc::new(plan),
            transport,
            has_transparent_caller: false,
            login_transport,
            headers,
            lists,
        })
    }
}
