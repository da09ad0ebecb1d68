//! One upstream's card on the status page.

use super::figures::{count, counted, duration};
use super::health::Health;
use super::status::UpstreamStatus;
use crate::budget::BudgetStatus;
use crate::clock;
use crate::lists::{KeptState, RefreshedBy};
use crate::session::LoginStatus;
use crate::telemetry::{LastError, PathStatus, WalkStatus};
use maud::{Markup, html};

const TOP_CALLERS: usize = 5;

pub fn card(name: &str, upstream: &UpstreamStatus) -> Markup {
    let (health, state) = Health::of(upstream);
    let failures = upstream.recent_failures;
    html! {
        section.card {
            div.row { h2 { (name) } span class={ "pill " (health.tone()) } { (state) } }
            p.quiet { (upstream.url) }
            (budget(&upstream.budget))
            (graph(&upstream.recent_calls))
            @if failures.failed > 0 {
                div class={ "notice " (health.tone()) } {
                    (count(failures.failed.into())) " of " (counted(failures.tried.into(), "call"))
                    " failed in the last 5 minutes."
                }
            }
            (totals(upstream))
            (top_callers(upstream))
            (kept_lists(upstream))
            (walks(&upstream.walks))
            (top_paths(&upstream.top_paths))
            (login(&upstream.login))
            @if let Some(error) = &upstream.last_error { (last_error(error)) }
        }
    }
}

fn budget(budget: &BudgetStatus) -> Markup {
    html! {
        @if budget.paused_seconds > 0.0 {
            div.notice.warn { "The vendor refused a call, so all are paused for " (duration(budget.paused_seconds)) "." }
        }
        @for window in &budget.windows {
            div.row {
                b { (window.rate) }
                span {
                    (count(window.remaining)) " left"
                    @if window.reset_seconds > 0.0 { span.quiet { " · resets in " (duration(window.reset_seconds)) } }
                }
            }
            (gauge(window.remaining as f64 / f64::from(window.limit)))
            @if let Some(limit) = window.announced_limit.filter(|limit| *limit > window.limit) {
                p.quiet { "The vendor announces " (count(limit.into())) "; set budget.follow_vendor to use it." }
            }
            @if window.limit < window.configured_limit {
                p.quiet { "The vendor announces less than the " (count(window.configured_limit.into())) " in the config." }
            }
            @if window.spent_by_others > 0 {
                p.quiet { (count(window.spent_by_others.into())) " spent by somebody else." }
            }
        }
        @if budget.windows.is_empty() { p.quiet { "No rate limit." } }
        @for own in &budget.allowances {
            p.quiet {
                "The vendor limits " (own.paths) @if let Some(limit) = own.limit { " to " (count(limit.into())) }
                ": " (count(own.remaining.into())) " left, resets in " (duration(own.reset_seconds)) "."
            }
        }
        @if budget.paused_requests > 0 {
            p.quiet { "Requests that keep getting 429 and wait alone: " (budget.paused_requests) "." }
        }
        @for header in &budget.unreadable_headers {
            div.notice.warn { "The vendor's " (header) " header cannot be read, so it is ignored." }
        }
    }
}

fn totals(upstream: &UpstreamStatus) -> Markup {
    let figures = [
        ("queued", upstream.budget.queued as u64),
        ("calls", upstream.calls_by_caller.values().sum()),
        ("saved", upstream.calls_saved),
        ("vendor 429s", upstream.vendor_429s),
    ];
    html! {
        dl {
            @for (label, figure) in figures { div { dt { (label) } dd { (count(figure)) } } }
        }
        @if !upstream.responses.is_empty() {
            p.quiet {
                "Responses to callers"
                @for (class, number) in &upstream.responses { " · " (class) ": " (count(*number)) }
            }
        }
    }
}

fn top_callers(upstream: &UpstreamStatus) -> Markup {
    let mut spenders: Vec<(&String, &u64)> = upstream.calls_by_caller.iter().collect();
    spenders.sort_by_key(|(_, calls)| std::cmp::Reverse(**calls));
    spenders.truncate(TOP_CALLERS);
    html! {
        @if !spenders.is_empty() {
            table {
                tr { th { "Spent by" } th { "calls" } }
                @for (caller, calls) in spenders { tr { td { (caller) } td { (count(*calls)) } } }
            }
        }
    }
}

fn login(login: &LoginStatus) -> Markup {
    let until = |at: u64| at as f64 - clock::wall().secs() as f64;
    html! {
        @if let Some(at) = login.token_expires { p.quiet { "Token expires in " (duration(until(at))) "." } }
        @if let Some(at) = login.secret_expires {
            p.quiet {
                @if until(at) > 0.0 { "Secret expires in " (duration(until(at))) "." } @else { "Secret has expired." }
            }
        }
        @if login.using_next_secret { p.quiet { "Using auth.next_secret." } }
    }
}

fn last_error(error: &LastError) -> Markup {
    html! { div.notice { b { "Last error, " (error.at) } br; (error.message) } }
}

/// A kept list's class in `page.css`, and its state in words.
fn pill_of(state: KeptState) -> (&'static str, &'static str) {
    match state {
        KeptState::Reading => ("", "reading"),
        KeptState::Fresh => ("good", "fresh"),
        KeptState::Behind => ("warn", "behind"),
        KeptState::WaitingForBudget => ("warn", "waiting for budget"),
        KeptState::Failing => ("bad", "failing"),
    }
}

fn kept_lists(upstream: &UpstreamStatus) -> Markup {
    html! {
        @if !upstream.kept.is_empty() { h3 { "Kept lists" } }
        @if let Some(warning) = &upstream.kept_warning { div.notice.warn { "Advice: " (warning) "." } }
        @for kept in &upstream.kept {
            @let (tone, state) = pill_of(kept.state);
            div.row { b { (kept.path) } span class={ "pill " (tone) } { (state) } }
            p.quiet {
                @if let Some((items, age)) = kept.items.zip(kept.age_seconds) { (counted(items as u64, "item")) " · " (duration(age as f64)) " old · " }
                (counted(kept.calls_last_hour.into(), "call")) " in the last hour"
                @if kept.method == RefreshedBy::Fallback { " · read whole each time" }
            }
            @if let Some(error) = &kept.last_error { (last_error(error)) }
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

/// `left` is a share, from 0 to 1.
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
