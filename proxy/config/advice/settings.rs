//! Settings that do nothing, or that drop a protection of the preset.

use crate::config::upstream::Route;
use crate::config::{Rate, Server, Upstream, presets};
use crate::message::path::{NormalizedPath, starred};

/// A cache below this size holds hardly one reply.
const TINY_CACHE: usize = 64 << 10;

pub fn of_server(server: &Server) -> Option<String> {
    let bytes = server.cache_size.0;
    if bytes == 0 || bytes >= TINY_CACHE {
        return None;
    }
    Some(format!(
        "server.cache_size is {bytes} bytes, so next to nothing stays cached; give a unit, as in \"256MiB\""
    ))
}

pub fn of_upstream(name: &str, upstream: &Upstream) -> Vec<String> {
    let mut advice = Vec::new();
    let preset = upstream.preset.as_deref().unwrap_or_default();
    for window in presets::limits_of(preset) {
        let mut limits = upstream.budget.limits.iter();
        if !limits.any(|limit| stands_in_for(limit, &window)) {
            advice.push(format!(
                "upstreams.{name}.budget.limits replaces the preset's limits, and so drops {window}; add \"{window}\", or your own limit for that period"
            ));
        }
    }
    for (index, route) in upstream.routes.iter().enumerate() {
        let mut earlier = upstream.routes[..index].iter();
        if needs_first_match(route)
            && let Some(wider) = earlier.find(|earlier| hides(earlier, route))
        {
            advice.push(format!(
                "upstreams.{name}.routes: `{}` is never reached, since `{}` matches first; move it above that route",
                route.path, wider.path
            ));
        }
    }
    advice
}

/// Whether `limit` is for the period of `window`, or is so low that it keeps to `window` anyway.
fn stands_in_for(limit: &Rate, window: &Rate) -> bool {
    let periods = (window.period.as_secs_f64() / limit.period.as_secs_f64()).ceil();
    limit.period == window.period || f64::from(limit.limit) * periods <= f64::from(window.limit)
}

/// Whether it has a setting that counts only in the first route that matches.
fn needs_first_match(route: &Route) -> bool {
    let Route { cache, budget, .. } = route;
    let spans = [
        cache.ttl,
        cache.stale_if_error,
        cache.stale_while_revalidate,
        budget.max_wait,
    ];
    spans.iter().any(Option::is_some)
        || cache.enabled.is_some()
        || cache.invalidate.is_some()
        || cache.outdates.is_some()
        || !route.lists.is_empty()
        || !budget.limits.is_empty()
}

/// Tries `earlier` on paths that are made from `later`, with a name in each wildcard that no pattern has.
fn hides(earlier: &Route, later: &Route) -> bool {
    let text = later.path.to_string();
    let segments: Vec<String> = text.trim().split('/').map(starred).collect();
    let pattern = segments.join("/");
    ["", "~", "~/~/~/~/~/~/~/~"].iter().all(|many| {
        let example = pattern.replace("**", many).replace('*', "~");
        NormalizedPath::read(&format!("/{example}"))
            .is_ok_and(|path| earlier.path.pattern.covers(&path))
    })
}
