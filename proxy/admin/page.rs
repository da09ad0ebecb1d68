//! The status page. It is drawn here; its script only fetches it again.

use super::card::card;
use super::figures::{bytes, count, counted, duration};
use super::health::Health;
use super::status::{Status, UpstreamStatus};
use crate::message::{Reply, value};
use crate::telemetry::FleetStatus;
use http::{StatusCode, header};
use maud::{DOCTYPE, Markup, html};

pub const SCRIPT: &str = include_str!("page.js");
pub const STYLE: &str = include_str!("page.css");
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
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
            "Version " (status.version) " · up " (duration(status.process.uptime_seconds as f64)) " · " (counted(status.process.connections as u64, "connection")) " · cache "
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
    // Idle upstreams rank with the good ones, so that a login does not move a row.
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
