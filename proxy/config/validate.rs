//! Rules that span several keys. Each stage checks its own settings when it is built.

use super::fault::{Fault, Faults, ensure, suggest};
use super::model::Listener;
use super::upstream::Route;
use super::{Budget, Config, Rate, Server, Span, Upstream};
use std::collections::HashSet;

impl Config {
    pub fn validate(&self) -> Result<(), Faults> {
        let mut faults = Faults::default();
        faults.record_under(&["server"], validate_server(&self.server));
        for (name, upstream) in &self.upstreams {
            let table = ["upstreams", name];
            faults.record_under(&table, validate_name(name));
            faults.record_under(&table, validate_upstream(upstream));
            faults.record_under(&table, self.validate_shared_budget(&upstream.budget));
        }
        for name in self.callers.keys() {
            faults.record_under(&["callers", name], validate_name(name));
        }
        for (index, listener) in self.listeners.iter().enumerate() {
            let table = ["listeners", &index.to_string()];
            faults.record_under(&table, self.validate_listener(listener));
        }
        faults.record(self.validate_addresses());
        faults.into_result()
    }

    fn validate_addresses(&self) -> Result<(), Faults> {
        let mut faults = Faults::default();
        let has_callers = !self.callers.is_empty();
        faults.ensure(
            !(has_callers && self.server.allow_anonymous),
            "server.allow_anonymous",
            "any caller could escape its `allow` rules by leaving its key out; remove this or [callers.*]",
        );
        let mut addresses = vec![("server.listen".to_owned(), self.server.listen)];
        for (index, listener) in self.listeners.iter().enumerate() {
            addresses.push((format!("listeners.{index}.listen"), listener.listen));
        }
        let may_be_public = has_callers || self.server.allow_anonymous;
        for (key, address) in &addresses {
            faults.ensure(
                address.is_loopback() || may_be_public,
                key,
                "this address is not loopback, so anybody who reaches it could use the vendors' credentials; \
                 add [callers.*], or set `server.allow_anonymous = true`",
            );
        }
        addresses.push(("server.admin".to_owned(), self.server.admin));
        for (index, (key, address)) in addresses.iter().enumerate() {
            // For port 0 the system chooses a free port each time.
            if address.0.port() == 0 {
                continue;
            }
            let mut earlier = addresses[..index].iter();
            if let Some((other, _)) = earlier.find(|(_, other)| other == address) {
                faults.add(Fault::at(key, format!("`{other}` has this address too")));
            }
        }
        faults.into_result()
    }

    fn validate_listener(&self, listener: &Listener) -> Result<(), Fault> {
        let name = &listener.upstream;
        let names = || self.upstreams.keys().map(String::as_str);
        ensure(
            name.is_empty() == listener.upstream_from_host,
            "upstream",
            "give either this or `upstream_from_host = true`",
        )?;
        if listener.upstream_from_host {
            let labels: HashSet<String> = names().map(str::to_ascii_lowercase).collect();
            return ensure(
                labels.len() == self.upstreams.len(),
                "upstream_from_host",
                "two upstreams' names differ only in case, which a host cannot tell apart; rename one",
            );
        }
        if self.upstreams.contains_key(name) {
            return Ok(());
        }
        let message = format!("there is no upstream `{name}`; {}", suggest(name, names()));
        Err(Fault::at("upstream", message))
    }

    /// Upstreams that share a budget by name must describe it as the first of them does.
    fn validate_shared_budget(&self, budget: &Budget) -> Result<(), Fault> {
        if budget.name.is_none() {
            return Ok(());
        }
        let shared_part = |budget: &Budget| Budget {
            max_wait: Span::default(),
            ..budget.clone()
        };
        let mut upstreams = self.upstreams.iter();
        if let Some((name, first)) = upstreams.find(|(_, other)| other.budget.name == budget.name)
            && shared_part(&first.budget) != shared_part(budget)
        {
            let message = format!(
                "`{name}` shares this budget but describes it differently; only `max_wait` may differ"
            );
            return Err(Fault::at("budget.name", message));
        }
        Ok(())
    }
}

fn validate_server(server: &Server) -> Result<(), Faults> {
    let mut faults = Faults::default();
    if let Some(threads) = server.threads {
        faults.ensure(
            (1..=1024).contains(&threads),
            "threads",
            "must be from 1 to 1024",
        );
    }
    faults.ensure(
        server.max_connections > 0,
        "max_connections",
        "must be at least 1",
    );
    faults.ensure(
        (1024..1 << 20).contains(&server.max_headers.0),
        "max_headers",
        "must be at least 1KiB and under 1MiB",
    );
    faults.ensure(
        server.max_body.0 <= server.max_buffered.0,
        "max_body",
        "cannot be more than `server.max_buffered`",
    );
    if let Some(url) = &server.public_url {
        faults.ensure(
            url::Url::parse(url).is_ok_and(|url| url.scheme().starts_with("http")),
            "public_url",
            "must start with http:// or https://",
        );
    }
    for (key, span) in [
        ("header_timeout", server.header_timeout),
        ("body_timeout", server.body_timeout),
        ("send_timeout", server.send_timeout),
        ("idle_timeout", server.idle_timeout),
        ("token_lifetime", server.token_lifetime),
    ] {
        faults.ensure(!span.0.is_zero(), key, "must be more than zero");
    }
    faults.into_result()
}

fn validate_upstream(upstream: &Upstream) -> Result<(), Faults> {
    let mut faults = Faults::default();
    let budget = &upstream.budget;
    for (key, span) in [
        ("timeout", upstream.timeout),
        ("connect_timeout", upstream.connect_timeout),
    ] {
        faults.ensure(!span.0.is_zero(), key, "must be more than zero");
    }
    faults.ensure(upstream.retries <= 10, "retries", "can be at most 10");
    for (key, is_zero) in [
        ("budget.concurrency", budget.concurrency == Some(0)),
        (
            "budget.write_concurrency",
            budget.write_concurrency == Some(0),
        ),
        ("budget.max_queue", budget.max_queue == 0),
    ] {
        faults.ensure(!is_zero, key, "must be at least 1");
    }
    faults.ensure(
        budget.reserve.0 < 1.0,
        "budget.reserve",
        "must be under 100%",
    );
    faults.record(validate_limits(&budget.limits));
    for (index, route) in upstream.routes.iter().enumerate() {
        faults.record_under(
            &["routes", &index.to_string()],
            validate_route(route, upstream),
        );
    }
    faults.into_result()
}

fn validate_route(route: &Route, upstream: &Upstream) -> Result<(), Faults> {
    let mut faults = Faults::default();
    faults.record(validate_limits(&route.budget.limits));
    faults.ensure(
        !(route.writes && route.reads),
        "reads",
        "this route also says `writes`; keep one",
    );
    if let Some(commands) = &route.commands {
        let routes = upstream.preset_routes.iter().chain(&upstream.routes);
        let mut tables = routes.filter_map(|route| route.commands.as_ref());
        faults.ensure(
            tables.any(|table| table.field.is_some()),
            "commands.field",
            "name the field of the JSON body that holds the commands",
        );
        faults.record_under(&["commands"], commands.validate());
    }
    faults.into_result()
}

fn validate_limits(limits: &[Rate]) -> Result<(), Faults> {
    let mut faults = Faults::default();
    for (index, rate) in limits.iter().enumerate() {
        let is_repeat = limits[..index]
            .iter()
            .any(|other| other.period == rate.period && other.utc == rate.utc);
        faults.ensure(
            !is_repeat,
            &format!("budget.limits.{index}"),
            "an earlier limit has the same period; keep one",
        );
    }
    faults.into_result()
}

fn validate_name(name: &str) -> Result<(), Fault> {
    let starts_well = name.starts_with(|c: char| c.is_ascii_alphanumeric());
    let is_plain = name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    ensure(
        starts_well && is_plain && name.len() <= 64,
        "",
        "a name is up to 64 letters, digits, `-`, `_` and `.`, and starts with a letter or digit",
    )
}
