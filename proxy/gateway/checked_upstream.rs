//! One upstream's table, checked and made ready to build its stages from.

use crate::cache::KeyHeader;
use crate::config::{self, Fault, Faults, Files, ensure};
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
    pub key_headers: Vec<KeyHeader>,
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
    ) -> Result<CheckedUpstream, Faults> {
        let mut faults = Faults::default();
        let origin = faults.record(origin_of(config));
        let base = origin.as_ref().map_or("", |origin| &origin.base);
        let plan = faults.record_under(&["auth"], AuthPlan::new(config, base));
        if let Some(plan) = &plan {
            faults.record(check_base_is_not_doubled(plan, base));
        }
        let lists = faults.record(config.routed_lists()).unwrap_or_default();
        faults.record(config.validate_keep(&lists));
        let headers = extra_headers(config, &mut faults);
        faults.record(check_rate_headers(&config.budget));
        let key_headers = faults.record(key_headers(config)).unwrap_or_default();

        let Some(origin) = origin else {
            return Err(faults);
        };
        let settings = DialSettings {
            tls: &config.tls,
            proxy: config.proxy.as_ref(),
            timeout: config.connect_timeout.0,
            retries: config.retries,
            own_certificates,
        };
        let transport = faults.record(Transport::new(origin.clone(), settings, files));
        let (Some(plan), Some(transport)) = (plan, transport) else {
            return Err(faults);
        };
        let to_login_server = login_transport(config, &plan, &origin, settings, files);
        let login_transport = faults.record_under(&["auth"], to_login_server).flatten();
        faults.into_result()?;

        Ok(CheckedUpstream {
            key_headers,
            identity: name_of([&*origin.to_string(), &plan.account()]),
            name: name.to_owned(),
            owner: None,
            label: name.to_owned(),
            config: config.clone(),
            auth: Arc::new(plan),
            login_transport: login_transport.unwrap_or_else(|| transport.clone()),
            transport,
            has_transparent_caller: false,
            headers,
            lists,
        })
    }
}

fn origin_of(config: &config::Upstream) -> Result<Origin, Fault> {
    let url = config.url.as_ref().ok_or(Fault::at(
        "url",
        "this is missing; give the API's address, such as \"https://api.example.com\"",
    ))?;
    let (origin, target) =
        Origin::parse(url, config.allow_http).map_err(|error| Fault::at("url", error))?;
    ensure(!target.contains('?'), "url", "this cannot have a query")?;
    Ok(origin)
}

/// With the base in `url` and again in every path, nothing would be found.
fn check_base_is_not_doubled(plan: &AuthPlan, base: &str) -> Result<(), Fault> {
    let token_url = plan.auth.token_url.as_deref().unwrap_or_default();
    ensure(
        base.is_empty() || !token_url.starts_with(&format!("{base}/")),
        "url",
        "leave the path out: callers and the login both give whole paths",
    )
}

/// `None` if logins go to the upstream's own server. A fault is at a key under `auth`.
fn login_transport(
    config: &config::Upstream,
    plan: &AuthPlan,
    origin: &Origin,
    settings: DialSettings,
    files: &mut Files,
) -> Result<Option<Arc<Transport>>, Faults> {
    let token_url = plan.token_url(0);
    let names_a_server = link::split_authority(&token_url).0.is_some();
    if !plan.logs_in() || !names_a_server {
        return Ok(None);
    }
    let (login_origin, _) = Origin::parse(&token_url, config.allow_http)
        .map_err(|error| Fault::at("token_url", error))?;
    if login_origin.is_same_server(origin) {
        return Ok(None);
    }
    // What is trusted for one host says nothing about another.
    let inherited = if login_origin.host == origin.host {
        config.tls.clone()
    } else {
        config::Tls::default()
    };
    let tls = plan.auth.tls.as_ref().unwrap_or(&inherited);
    let settings = DialSettings { tls, ..settings };
    Ok(Some(Transport::new(login_origin, settings, files)?))
}

/// The `headers` that go with every call.
fn extra_headers(config: &config::Upstream, faults: &mut Faults) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, text) in &config.headers {
        match header(name, text) {
            Ok((name, value)) => {
                headers.insert(name, value);
            }
            Err(cause) => faults.add(Fault::at("", cause).under(&["headers", name])),
        }
    }
    headers
}

fn check_rate_headers(budget: &config::Budget) -> Result<(), Fault> {
    let mut names = budget
        .headers
        .iter()
        .flat_map(|names| [&names.limit, &names.remaining, &names.reset])
        .chain([&budget.retry_at_header])
        .flatten();
    ensure(
        names.all(|name| name.parse::<HeaderName>().is_ok()),
        "budget.headers",
        "one of these is not a header name",
    )
}

fn key_headers(config: &config::Upstream) -> Result<Vec<KeyHeader>, Fault> {
    let names = config.cache.key_headers.iter();
    let parsed: Result<_, _> = names.map(|name| name.parse()).collect();
    parsed.map_err(|_| Fault::at("cache.key_headers", "one of these is not a header name"))
}
