//! Rules that span several keys. Each stage checks its own settings when it is built.

use super::fault::{Fault, ensure, suggest};
use super::model::Listener;
use super::upstream::Route;
use super::{Budget, Config, Span, Upstream};
use std::collections::HashSet;

impl Config {
    /// The first fault of each table.
    pub fn faults(&self) -> Vec<Fault> {
        let mut faults = Vec::new();
        let mut note = |result: Result<(), Fault>, table: &[&str]| {
            faults.extend(result.err().map(|fault| fault.under(table)));
        };
        note(self.validate_server(), &["server"]);
        for (name, upstream) in &self.upstreams {
            note(ensure_name(name), &["upstreams", name]);
            note(self.validate_upstream(upstream), &["upstreams", name]);
        }
        for name in self.callers.keys() {
            note(ensure_name(name), &["callers", name]);
        }
        for (index, listener) in self.listeners.iter().enumerate() {
            note(
                self.validate_listener(listener),
                &["listeners", &index.to_string()],
            );
        }
        note(self.validate_addresses(), &[]);
        faults
    }

    fn validate_addresses(&self) -> Result<(), Fault> {
        ensure(
            self.callers.is_empty() || !self.server.allow_anonymous,
            "server.allow_anonymous",
            "any caller could escape its `allow` rules by leaving its key out; remove this or [callers.*]",
        )?;
        let mut addresses = vec![("server.listen".to_owned(), self.server.listen)];
        for (index, listener) in self.listeners.iter().enumerate() {
            addresses.push((format!("listeners.{index}.listen"), listener.listen));
        }
        for (key, address) in &addresses {
            ensure(
                address.is_loopback() || !self.callers.is_empty() || self.server.allow_anonymous,
                key,
                "this address is not loopback, so anybody who reaches it could use the vendors' credentials; \
                 add [callers.*], or set `server.allow_anonymous = true`",
            )?;
        }
        addresses.push(("server.admin".to_owned(), self.server.admin));
        for (index, (key, address)) in addresses.iter().enumerate() {
            if let Some((other, _)) = addresses[..index]
                .iter()
                .find(|(_, other)| other == address && other.0.port() != 0)
            {
                return Err(Fault::at(key, format!("`{other}` has this address too")));
            }
        }
        Ok(())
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

    fn validate_server(&self) -> Result<(), Fault> {
        let server = &self.server;
        ensure(
            server
                .threads
                .is_none_or(|threads| (1..=1024).contains(&threads)),
            "threads",
            "must be from 1 to 1024",
        )?;
        ensure(
            server.max_connections > 0,
            "max_connections",
            "must be at least 1",
        )?;
        ensure(
            (1024..1 << 20).contains(&server.max_headers.0),
            "max_headers",
            "must be at least 1KiB and under 1MiB",
        )?;
        ensure(
            server.max_body.0 <= server.max_buffered.0,
            "max_body",
            "cannot be more than `server.max_buffered`",
        )?;
        let is_url =
            |url: &String| url::Url::parse(url).is_ok_and(|url| url.scheme().starts_with("http"));
        ensure(
            server.public_url.as_ref().is_none_or(is_url),
            "public_url",
            "must start with http:// or https://",
        )?;
        ensure_positive(&[
            ("header_timeout", server.header_timeout),
            ("body_timeout", server.body_timeout),
            ("send_timeout", server.send_timeout),
            ("idle_timeout", server.idle_timeout),
            ("token_lifetime", server.token_lifetime),
        ])
    }

    fn validate_upstream(&self, upstream: &Upstream) -> Result<(), Fault> {
        let budget = &upstream.budget;
        ensure_positive(&[
            ("timeout", upstream.timeout),
            ("connect_timeout", upstream.connect_timeout),
        ])?;
        ensure(upstream.retries <= 10, "retries", "can be at most 10")?;
        ensure(
            budget.concurrency != Some(0),
            "budget.concurrency",
            "must be at least 1",
        )?;
        ensure(
            budget.write_concurrency != Some(0),
            "budget.write_concurrency",
            "must be at least 1",
        )?;
        ensure(
            budget.max_queue > 0,
            "budget.max_queue",
            "must be at least 1",
        )?;
        ensure(
            budget.reserve.0 < 1.0,
            "budget.reserve",
            "must be under 100%",
        )?;
        ensure_distinct(&budget.limits)?;
        for (index, route) in upstream.routes.iter().enumerate() {
            validate_route(route, upstream)
                .map_err(|fault| fault.under(&["routes", &index.to_string()]))?;
        }

        let shared = |budget: &Budget| Budget {
            max_wait: Span::default(),
            ..budget.clone()
        };
        let mut sharers = self
            .upstreams
            .iter()
            .filter(|(_, other)| budget.name.is_some() && other.budget.name == budget.name);
        match sharers.next() {
            Some((first, other)) if shared(&other.budget) != shared(budget) => Err(Fault::at(
                "budget.name",
                format!(
                    "`{first}` shares this budget but describes it differently; only `max_wait` may differ"
                ),
            )),
            _ => Ok(()),
        }
    }
}

fn validate_route(route: &Route, upstream: &Upstream) -> Result<(), Fault> {
    ensure_distinct(&route.budget.limits)?;
    ensure(
        !(route.writes && route.reads),
        "reads",
        "this route also says `writes`; keep one",
    )?;
    let Some(commands) = &route.commands else {
        return Ok(());
    };
    let routes = upstream.preset_routes.iter().chain(&upstream.routes);
    let mut tables = routes.filter_map(|route| route.commands.as_ref());
    ensure(
        tables.any(|table| table.field.is_some()),
        "commands.field",
        "name the field of the JSON body that holds the commands",
    )?;
    commands
        .validate()
        .map_err(|fault| fault.under(&["commands"]))
}

fn ensure_distinct(limits: &[super::Rate]) -> Result<(), Fault> {
    for (index, rate) in limits.iter().enumerate() {
        let twice = limits[..index]
            .iter()
            .any(|other| (other.period, other.utc) == (rate.period, rate.utc));
        ensure(
            !twice,
            &format!("budget.limits.{index}"),
            "an earlier limit has the same period; keep one",
        )?;
    }
    Ok(())
}

fn ensure_name(name: &str) -> Result<(), Fault> {
    let fits = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.len() <= 64
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    ensure(
        fits,
        "",
        "a name is up to 64 letters, digits, `-`, `_` and `.`, and starts with a letter or digit",
    )
}

fn ensure_positive(spans: &[(&str, Span)]) -> Result<(), Fault> {
    spans
        .iter()
        .try_for_each(|(key, span)| ensure(!span.0.is_zero(), key, "must be more than zero"))
}
