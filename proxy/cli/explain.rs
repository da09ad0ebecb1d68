//! `sluicegate explain`: what the gateway would do with one request. It connects to nothing.
//!
//! The path is read as on the main listener, and the request has no further headers. Of a vendor's login,
//! logout and sign-in paths, it says only that the gateway answers them itself.

use super::{ConfigFile, Outcome, block_on, say};
use crate::admin::GatewayControl;
use crate::config::{Config, Keep, Paging, Scope, Span, suggest};
use crate::gateway::{CheckedConfig, Gateway};
use crate::message::query;
use crate::pipeline::explain::{self, Explanation, Forwarded};
use crate::problem::Problem;
use crate::snapshot::Stack;
use http::request::Parts;
use http::{Method, header};

#[derive(clap::Args)]
pub struct ExplainOptions {
    /// Such as GET
    method: String,
    /// As a caller sends it, with any query: /intra/v2/users
    path: String,
    /// Who sends it
    #[arg(long, value_name = "NAME")]
    caller: Option<String>,
    /// Its JSON body, which may decide whether a POST only reads
    #[arg(long, value_name = "JSON")]
    body: Option<String>,
    #[command(flatten)]
    file: ConfigFile,
}

pub fn explain(options: &ExplainOptions) -> Outcome {
    let path = &options.file.config;
    let mut files = options.file.files()?;
    let mut checked = CheckedConfig::load(path, &mut files, None)?;
    let caller = options.caller.as_deref();
    if let Some(name) = caller
        && !checked.config.callers.contains_key(name)
    {
        let hint = suggest(name, checked.config.callers.keys().map(String::as_str));
        return Err(format!("--caller: there is no caller `{name}`; {hint}"));
    }
    let head = head_of(options)?;
    let body = options.body.clone().unwrap_or_default();
    // The stages are built on a state folder of their own, so a running gateway is not disturbed.
    let scratch =
        tempfile::tempdir().map_err(|error| format!("cannot make a temporary folder: {error}"))?;
    checked.state_dir = scratch.path().to_owned();
    checked.redis = None;
    block_on(async {
        let started = Gateway::start(checked, path.clone(), files).await;
        let snapshot = started.map_err(|error| error.0)?.snapshot();
        match explain::explain(&snapshot, &head, body.into(), caller).map_err(refused)? {
            Explanation::Own(text) => {
                line("answer", text);
                Ok(())
            }
            Explanation::Forwarded(forwarded) => print(*forwarded, &snapshot.config, caller),
        }
    })
}

fn head_of(options: &ExplainOptions) -> Result<Parts, String> {
    let mut request = http::Request::builder()
        .method(options.method.to_ascii_uppercase().as_str())
        .uri(format!("/{}", options.path.trim_start_matches('/')));
    if options.body.is_some() {
        request = request.header(header::CONTENT_TYPE, "application/json");
    }
    let request = request.body(()).map_err(|error| {
        format!("{error}; write a method and a path, as in GET /intra/v2/users")
    })?;
    Ok(request.into_parts().0)
}

fn line(label: &str, text: impl std::fmt::Display) {
    say(format!("{label:<8} {text}"));
}

fn refused(Problem { code, detail, .. }: Problem) -> String {
    format!(
        "the request would be refused with {} {}. {detail}",
        code.status().as_str(),
        code.name()
    )
}

/// Prints a line for each stage. It fails if the request would be refused.
fn print(forwarded: Forwarded, config: &Config, caller: Option<&str>) -> Outcome {
    let Forwarded {
        upstream, request, ..
    } = &forwarded;
    let is_write = request.call.is_write();
    line("access", access(&forwarded, config, caller));
    line("effect", if is_write { "write" } else { "read" });
    line("route", routes(&forwarded));
    line("account", account(upstream));
    line("budget", budget(&forwarded));
    if is_write {
        line("cache", outdating(&forwarded));
    } else {
        line("cache", caching(&forwarded));
        line("list", listing(&forwarded, caller.unwrap_or_default()));
    }
    forwarded.access.map(drop).map_err(refused)
}

fn access(forwarded: &Forwarded, config: &Config, caller: Option<&str>) -> String {
    let Forwarded {
        upstream,
        request,
        access,
    } = forwarded;
    if caller.is_none() && !config.callers.is_empty() {
        return "refused, as no caller is named".into();
    }
    let Ok(indexes) = access else {
        let mut denials = upstream.config.deny.iter();
        return match denials.find(|rule| rule.pattern.covers(&request.path)) {
            Some(rule) => format!("refused by \"{rule}\" in upstreams.{}.deny", upstream.name),
            None => "refused, as no rule allows it".into(),
        };
    };
    let Some((name, table)) = config.callers.get_key_value(caller.unwrap_or_default()) else {
        return "allowed, as the config has no callers".into();
    };
    let rules = indexes.iter().filter_map(|index| table.allow.get(*index));
    let rules: Vec<String> = rules.map(|rule| format!("\"{rule}\"")).collect();
    format!("allowed by {} in callers.{name}.allow", rules.join(" and "))
}

fn routes(forwarded: &Forwarded) -> String {
    let Forwarded {
        upstream, request, ..
    } = forwarded;
    let table = &upstream.config;
    let mut found = Vec::new();
    for (whose, routes) in [
        ("the preset", &table.preset_routes),
        ("the config", &table.routes),
    ] {
        if let Some(route) = routes
            .iter()
            .find(|route| route.path.pattern.covers(&request.path))
        {
            found.push(format!("\"{}\" of {whose}", route.path));
        }
    }
    if found.is_empty() {
        return "none, so the upstream's own settings hold".into();
    }
    found.join(", overridden by ")
}

fn account(upstream: &Stack) -> String {
    let Stack {
        name,
        owner,
        origin,
        ..
    } = upstream;
    match owner {
        Some(caller) => format!("callers.{caller}.accounts.{name}, at {origin}"),
        None => format!("upstreams.{name}.auth, at {origin}"),
    }
}

fn budget(forwarded: &Forwarded) -> String {
    let Forwarded {
        upstream, request, ..
    } = forwarded;
    let terms = &upstream.config.budget;
    // Upstreams that share a budget are all held to the strictest limits, which only the budget knows.
    let windows = upstream.budget.status().windows;
    let mut parts: Vec<String> = windows.into_iter().map(|window| window.rate).collect();
    if parts.is_empty() {
        parts.push("no rate limit".into());
    }
    let mut routes = upstream.config.routes.iter();
    if let Some(route) = routes.find(|route| route.path.pattern.covers(&request.path)) {
        for rate in &route.budget.limits {
            parts.push(format!("{rate} for the route"));
        }
    }
    if let Some(most) = terms.concurrency {
        parts.push(format!("{most} calls at once"));
    }
    if request.call.is_write()
        && let Some(most) = terms.write_concurrency
    {
        parts.push(format!("{most} writing at once"));
    }
    if let Some(name) = &terms.name {
        parts.push(format!("shared as \"{name}\""));
    }
    format!(
        "{}; a call queues for up to {}",
        parts.join(", "),
        Span(request.rules.max_wait)
    )
}

fn outdating(forwarded: &Forwarded) -> String {
    let Forwarded {
        upstream, request, ..
    } = forwarded;
    let (scope, declared) = upstream.config.outdated_by_write(&request.path);
    let mut text = match scope {
        Scope::Upstream => return "outdates the whole upstream".into(),
        Scope::Caller => {
            "outdates the whole upstream for this caller, and for others its own path".to_owned()
        }
        Scope::Path => "outdates its own path".to_owned(),
    };
    for rule in declared {
        text += &format!(", \"{rule}\"");
    }
    text
}

fn caching(forwarded: &Forwarded) -> String {
    let Forwarded {
        upstream, request, ..
    } = forwarded;
    let call = &request.call;
    let rules = &request.rules;
    if upstream.config.never_caches(&request.path) {
        return "never, whatever a route says".into();
    }
    if !crate::cache::is_cacheable(&call.method, &call.headers, rules) {
        return "off".into();
    }
    let mut text = match rules.ttl {
        Some(ttl) => format!("fresh for {}", Span(ttl)),
        None => "as the vendor's headers say".into(),
    };
    if let Some(grace) = rules.stale_while_revalidate {
        text += &format!(", stale for {} while it is refreshed", Span(grace));
    }
    if let Some(grace) = rules.stale_if_error {
        text += &format!(", stale for {} in place of an error", Span(grace));
    }
    text
}

fn listing(forwarded: &Forwarded, caller: &str) -> String {
    let Forwarded {
        upstream, request, ..
    } = forwarded;
    if !matches!(request.call.method, Method::GET | Method::HEAD) {
        return "only a GET is read as a list".into();
    }
    let (table, kept) = upstream.lists.plan_for(request, caller);
    let way = match table.paging {
        Paging::None => return "no paging is set for this path".into(),
        Paging::Link => "following links",
        Paging::Page => "page number",
        Paging::Offset => "offset",
        Paging::Cursor => "cursor",
    };
    if !request.shape.whole {
        return "one page, as the vendor would give it".into();
    }
    if let Some(keep) = kept {
        return format!(
            "from the kept list \"{}\", which is refreshed every {}",
            keep.path, keep.every
        );
    }
    let size = table
        .page_size
        .map(|size| format!(" of {size}"))
        .unwrap_or_default();
    let mut text = format!(
        "if it is a list, read whole by {way}, in up to {} pages{size}",
        table.max_pages
    );
    let is_wider =
        |keep: &&Keep| keep.queries && query::path_of(&keep.path) == request.path.as_str();
    if let Some(keep) = upstream.config.keep.iter().find(is_wider) {
        text += &format!(
            ", unless the kept list \"{}\" can answer the query",
            keep.path
        );
    }
    text
}
