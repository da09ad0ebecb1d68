//! The status page. It is drawn here; its script only fetches it again.

use super::health::Health;
use super::status::{Status, UpstreamStatus};
use crate::clock;
use crate::message::{Reply, value};
use crate::telemetry::{FleetStatus, PathStatus, WalkStatus};
use http::{StatusCode, header};
use maud::{DOCTYPE, Markup, html};

pub const SCRIPT: &str = include_str!("page.js");
pub const STYLE: &str = include_str!("page.css");
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
const TOP_CALLERS: usize = 5;
/// With more upstreams than this, a table takes the place of their cards.
const MAX_CARDS: usize = 8;

/// `chosen` is the upstream whose card is shown above the table.
pub fn reply(status: &Status, chosen: Option<&str>) -> Reply {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Sluicegate" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="page.css";
                script src="page.js" defer {}
            }
            body {
                header { h1 { "Sluicegate" } span #link .pill.good role="status" { "live" } }
                main { (overview(status, chosen)) }
            }
        }
    };
    let mut reply = Reply::new(
        StatusCode::OK,
        "text/html; charset=utf-8",
        page.into_string(),
    );
    reply
        .headers
        .insert(header::CONTENT_SECURITY_POLICY, value(POLICY));
    reply
}

fn overview(status: &Status, chosen: Option<&str>) -> Markup {
    let has_table = status.stacks().count() > MAX_CARDS;
    html! {
        p.quiet {
            "Version " (status.version) " · up " (span(status.process.uptime_seconds as f64)) " · " (counted(status.process.connections as u64, "connection")) " · cache "
            (bytes(status.process.cache_bytes)) " of " (bytes(status.process.cache_limit_bytes as u64))
            " · config " (status.process.config.hash) " since " (status.process.config.loaded_at)
        }
        @if let Some(error) = &status.process.reload_error {
            div.notice.bad { b { "The last reload failed, so the old config is serving." } pre { (error.message) } }
        }
        @if let Some(cause) = &status.process.not_ready {
            div.notice.bad { b { "This replica is not ready, as it has never used its store." } pre { (cause) } }
        }
        @if !status.process.needs_restart.is_empty() {
            div.notice.warn { b { "These changes need a restart: " } (status.process.needs_restart.join(", ")) }
        }
        @if !status.warnings.is_empty() {
            div.notice.warn {
                b { "Warnings about the config" }
                ul { @for warning in &status.warnings { li { (warning) } } }
            }
        }
        div.cards {
            @for (label, upstream) in status.stacks() {
                @if !has_table || chosen == Some(label) { (card(label, upstream)) }
            }
            @if let Some(fleet) = &status.process.fleet { (fleet_card(fleet)) }
        }
        @if has_table { (table(status)) }
    }
}

/// One row for each upstream, with the failing ones first.
fn table(status: &Status) -> Markup {
    let mut rows: Vec<_> = status.stacks().collect();
    rows.sort_by_key(|(_, upstream)| Health::of(upstream).0.min(Health::Good));
    html! {
        section.card.compact {
            table {
                tr { @for heading in ["Upstream", "state", "calls, 5 min", "failed", "queued", "budget left", "last error"] { th { (heading) } } }
                @for (label, upstream) in rows { (row(label, upstream)) }
            }
        }
    }
}

fn row(label: &str, upstream: &UpstreamStatus) -> Markup {
    let (health, state) = Health::of(upstream);
    let name: String = form_urlencoded::byte_serialize(label.as_bytes()).collect();
    html! {
        tr {
            td { a href={ "?upstream=" (name) } { (label) } }
            td { span class={ "pill " (health.tone()) } { (state) } }
            td { (count(upstream.recent_failures.tried.into())) }
            td { (count(upstream.recent_failures.failed.into())) }
            td { (count(upstream.budget.queued as u64)) }
            td { @if let Some(window) = upstream.budget.windows.last() { (count(window.remaining)) } }
            td.quiet { @if let Some(error) = &upstream.last_error { (error.at) " " (error.message) } }
        }
    }
}

fn card(name: &str, upstream: &UpstreamStatus) -> Markup {
    let UpstreamStatus { budget, login, .. } = upstream;
    let (health, state) = Health::of(upstream);
    let failures = upstream.recent_failures;
    let until = |at: u64| at as f64 - clock::wall().secs() as f64;
    let mut spenders: Vec<(&String, &u64)> = upstream.calls_by_caller.iter().collect();
    spenders.sort_by_key(|(_, calls)| std::cmp::Reverse(**calls));
    let calls: u64 = upstream.calls_by_caller.values().sum();
    html! {
        section.card {
            div.row { h2 { (name) } span class={ "pill " (health.tone()) } { (state) } }
            p.quiet { (upstream.url) }
            @if budget.paused_seconds > 0.0 { div.notice.warn { "The vendor refused a call, so all are paused for " (span(budget.paused_seconds)) "." } }
            @for window in &budget.windows {
                div.row { b { (window.rate) } span { (count(window.remaining)) " left" @if window.reset_seconds > 0.0 { span.quiet { " · resets in " (span(window.reset_seconds)) } } } }
                (gauge(window.remaining as f64 / f64::from(window.limit)))
                @if let Some(limit) = window.announced_limit.filter(|limit| *limit > window.limit) {
                    p.quiet { "The vendor announces " (count(limit.into())) "; set budget.follow_vendor to use it." }
                }
                @if window.limit < window.configured_limit {
                    p.quiet { "The vendor announces less than the " (count(window.configured_limit.into())) " in the config." }
                }
                @if window.spent_by_others > 0 { p.quiet { (count(window.spent_by_others.into())) " spent by somebody else." } }
            }
            @if budget.windows.is_empty() { p.quiet { "No rate limit." } }
            @for own in &budget.allowances {
                p.quiet {
                    "The vendor limits " (own.paths) @if let Some(limit) = own.limit { " to " (count(limit.into())) }
                    ": " (count(own.remaining.into())) " left, resets in " (span(own.reset_seconds)) "."
                }
            }
            @if budget.paused_requests > 0 { p.quiet { "Requests that keep getting 429 and wait alone: " (budget.paused_requests) "." } }
            @for header in &budget.unreadable_headers { div.notice.warn { "The vendor's " (header) " header cannot be read, so it is ignored." } }
            (graph(&upstream.recent_calls))
            @if failures.failed > 0 {
                div class={ "notice " (health.tone()) } { (count(failures.failed.into())) " of " (counted(failures.tried.into(), "call")) " failed in the last 5 minutes." }
            }
            dl {
                @for (label, figure) in [("queued", budget.queued as u64), ("calls", calls), ("saved", upstream.calls_saved), ("vendor 429s", upstream.vendor_429s)] {
                    div { dt { (label) } dd { (count(figure)) } }
                }
            }
            @if !upstream.responses.is_empty() {
                p.quiet { "Responses to callers" @for (class, number) in &upstream.responses { " · " (class) ": " (count(*number)) } }
            }
            @if !spenders.is_empty() {
                table {
                    tr { th { "Spent by" } th { "calls" } }
                    @for (caller, calls) in spenders.iter().take(TOP_CALLERS) { tr { td { (caller) } td { (count(**calls)) } } }
                }
            }
            (kept_lists(upstream))
            (walks(&upstream.walks))
            (top_paths(&upstream.top_paths))
            @if let Some(at) = login.token_expires { p.quiet { "Token expires in " (span(until(at))) "." } }
            @if let Some(at) = login.secret_expires {
                p.quiet { @if until(at) > 0.0 { "Secret expires in " (span(until(at))) "." } @else { "Secret has expired." } }
            }
            @if login.using_next_secret { p.quiet { "Using auth.next_secret." } }
            @if let Some(error) = &upstream.last_error { div.notice { b { "Last error, " (error.at) } br; (error.message) } }
        }
    }
}

fn kept_lists(upstream: &UpstreamStatus) -> Markup {
    html! {
        @if !upstream.kept.is_empty() { h3 { "Kept lists" } }
        @if let Some(warning) = &upstream.kept_warning { div.notice.warn { "Too little budget: " (warning) "." } }
        @for kept in &upstream.kept {
            @let tone = match kept.state { "fresh" => "good", "failing" => "bad", "reading" => "", _ => "warn" };
            div.row { b { (kept.path) } span class={ "pill " (tone) } { (kept.state.replace('_', " ")) } }
            p.quiet {
                @if let Some((items, age)) = kept.items.zip(kept.age_seconds) { (counted(items as u64, "item")) " · " (span(age as f64)) " old · " }
                (counted(kept.calls_last_hour.into(), "call")) " in the last hour"
                @if kept.method == "fallback" { " · read whole each time" }
            }
            @if let Some(error) = &kept.last_error { div.notice { b { "Last error, " (error.at) } br; (error.message) } }
        }
    }
}

fn walks(walks: &[WalkStatus]) -> Markup {
    html! {
        @if !walks.is_empty() { h3 { "Being read" } }
        @for WalkStatus { path, caller, progress } in walks {
            div.row { b { (path) } span.quiet { (count(progress.items)) @if let Some(total) = progress.total { " of " (count(total)) } " items, for " (caller) } }
            @match progress.total {
                Some(total) => progress value=(progress.items) max=(total) aria-label=(path) {},
                None => progress aria-label=(path) {},
            }
        }
    }
}

fn top_paths(paths: &[PathStatus]) -> Markup {
    html! {
        @if !paths.is_empty() {
            table {
                tr { th { "Spent on" } th { "calls" } }
                @for PathStatus { path, calls, advice, .. } in paths {
                    tr { td { (path) @if let Some(lines) = advice { pre.quiet { "# To save calls, add to the config:\n" (lines) } } } td { (count(*calls)) } }
                }
            }
        }
    }
}

fn gauge(left: f64) -> Markup {
    let tone = if left < 0.1 {
        "bad"
    } else if left < 0.3 {
        "warn"
    } else {
        "good"
    };
    let percent = format!("{:.1}%", left * 100.0);
    html! { svg class={ "gauge " (tone) } role="img" aria-label={ (percent) " left" } { rect width=(percent) height="100%" {} } }
}

fn graph(bars: &[u32]) -> Markup {
    let peak = bars.iter().copied().max().unwrap_or(0);
    html! {
        svg.graph viewBox={ "0 0 " (bars.len() * 5) " 40" } preserveAspectRatio="none" role="img" aria-label="Vendor calls in the last five minutes" {
            @for (at, calls) in bars.iter().enumerate().filter(|(_, calls)| **calls > 0) {
                @let height = (u64::from(*calls) * 40).div_ceil(peak.into());
                rect x=(at * 5) y=(40 - height) width="4" height=(height) {}
            }
        }
        div.row.quiet { span { "Calls, last 5 minutes" } span { "peak " (count(peak.into())) " in 5 s" } }
    }
}

fn fleet_card(fleet: &FleetStatus) -> Markup {
    html! {
        section.card {
            div.row { h2 { "Fleet" } @if fleet.store_error.is_some() { span.pill.bad { "Redis unavailable" } } @else { span.pill.good { "Redis connected" } } }
            @if let Some(error) = &fleet.store_error { div.notice.bad { (error) } }
            table {
                tr { th { "Replica" } th { "open calls" } th { "waiting" } }
                @for replica in &fleet.replicas {
                    tr { td { (replica.name) @if replica.this { " (this one)" } } td { (replica.open) } td { (replica.waiting) } }
                }
            }
        }
    }
}

fn count(number: u64) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", count(number / 1000), number % 1000)
    }
}

fn counted(number: u64, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", count(number))
}

fn bytes(number: u64) -> String {
    if number < 1 << 20 {
        format!("{} KiB", number.div_ceil(1024))
    } else {
        format!("{} MiB", count(number >> 20))
    }
}

fn span(seconds: f64) -> String {
    match seconds.max(0.0).ceil() as u64 {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}
