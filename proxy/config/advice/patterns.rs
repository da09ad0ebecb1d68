//! Path patterns that can match nothing, or not what was meant. A `deny` like that protects nothing.

use crate::config::{Caller, Upstream};
use crate::message::link;
use crate::message::path::{self, NormalizedPath, Pattern};

/// Which of a path's two readings a pattern is matched with.
#[derive(Clone, Copy, PartialEq)]
enum Matching {
    /// For `allow` rules.
    AsWritten,
    Normalized,
}

pub fn of_upstream(name: &str, upstream: &Upstream) -> Vec<String> {
    let mut rules = Vec::new();
    for (key, list) in [
        ("deny", &upstream.deny),
        ("cache.never", &upstream.cache.never),
        ("auth.owner_paths", &upstream.auth.owner_paths),
        ("auth.login.aliases", &upstream.auth.login.aliases),
    ] {
        rules.extend(list.iter().map(|rule| (key, rule)));
    }
    for route in &upstream.routes {
        rules.push(("routes", &route.path));
        let outdated = route.cache.outdates.iter().flatten();
        rules.extend(outdated.map(|rule| ("routes.cache.outdates", rule)));
    }
    let base = base_of(upstream);
    let warnings = rules.into_iter().filter_map(|(key, rule)| {
        let text = rule.to_string();
        let text = text.trim();
        let slip = slip_in(text, base, Matching::Normalized).or_else(|| own_name_in(text, name))?;
        Some(format!("upstreams.{name}.{key}: {}", slip.describe(text)))
    });
    warnings.collect()
}

/// `upstream_named` finds the upstream that a rule starts with.
pub fn of_caller<'a>(
    name: &str,
    caller: &Caller,
    upstream_named: impl Fn(&str) -> Option<&'a Upstream>,
) -> Vec<String> {
    let warnings = caller.allow.iter().filter_map(|rule| {
        let (before, path) = rule.trim().split_at(path_start(rule.trim())?);
        let upstream = before.rsplit([' ', '/']).next().and_then(&upstream_named);
        let mut slip = slip_in(path, upstream.map_or("", base_of), Matching::AsWritten)?;
        slip.spelling = slip.spelling.map(|path| format!("{before}{path}"));
        Some(format!("callers.{name}.allow: {}", slip.describe(rule)))
    });
    warnings.collect()
}

/// Where the path begins in an `allow` rule: at the slash after the upstream's name.
fn path_start(rule: &str) -> Option<usize> {
    let is_after_name = |at: &usize| !rule[..*at].ends_with([' ', '/']);
    rule.match_indices('/')
        .map(|(at, _)| at)
        .find(is_after_name)
}

/// The path in the upstream's `url`.
fn base_of(upstream: &Upstream) -> &str {
    link::split_authority(upstream.url.as_deref().unwrap_or_default()).1
}

struct Slip {
    /// Completes "the pattern …".
    cause: &'static str,
    /// What was probably meant.
    spelling: Option<String>,
}

impl Slip {
    fn describe(&self, written: &str) -> String {
        // A whole URL may hold a password.
        let shown = if written.contains("://") && written.contains('@') {
            "a pattern".to_owned()
        } else {
            format!("`{written}`")
        };
        match &self.spelling {
            Some(spelling) => format!("{shown} {}; write `{spelling}`", self.cause),
            None => format!("{shown} {}", self.cause),
        }
    }
}

fn slip(cause: &'static str, spelling: impl Into<Option<String>>) -> Option<Slip> {
    Some(Slip {
        cause,
        spelling: spelling.into(),
    })
}

fn own_name_in(text: &str, name: &str) -> Option<Slip> {
    let rest = text.trim_start_matches('/').strip_prefix(name)?;
    if !rest.starts_with('/') {
        return None;
    }
    let cause = "starts with the upstream's name, but these paths are the vendor's own, without it";
    slip(cause, rest.to_owned())
}

fn slip_in(text: &str, base: &str, matching: Matching) -> Option<Slip> {
    let without_base = |path: &str| path.strip_prefix(base).unwrap_or(path).to_owned();
    if let Some((methods, path)) = text.split_once(|c: char| c.is_whitespace() || c == ':')
        && !methods.is_empty()
        && !methods.contains('/')
        && !path.starts_with("//")
    {
        let cause = "matches nothing: this pattern is a path alone, and holds for every method. Methods go in callers' `allow` rules";
        return slip(cause, path.trim().to_owned());
    }
    if let Some((_, address)) = text.split_once("://") {
        let path = address.find('/').map_or("/**", |at| &address[at..]);
        return slip(
            "matches nothing: it is a URL, and not a path",
            without_base(path),
        );
    }
    if [", /", ",/", " /"].iter().any(|gap| text.contains(gap)) {
        return slip(
            "matches nothing: give each path as a string of its own",
            None,
        );
    }
    if is_regex(text) {
        let cause = "is read as plain text with `*` and `**`, and not as a regular expression";
        return slip(cause, from_regex(text));
    }
    if text.contains('{') && text.contains(',') {
        return slip(
            "matches only that very text: give each choice a pattern of its own",
            None,
        );
    }
    if text.split('/').any(is_foreign_variable) {
        let cause = "matches only that very text. One segment is `*`, `:id` or `{id}`";
        return slip(cause, with_stars(text, is_foreign_variable));
    }
    if !base.is_empty()
        && text
            .strip_prefix(base)
            .is_some_and(|rest| rest.starts_with('/'))
    {
        let cause = "starts with the path in `url`, which callers leave out";
        return slip(cause, without_base(text));
    }
    unmatchable(text, matching)
}

/// A variable as some router or template writes it, which a pattern takes for plain text.
fn is_foreign_variable(segment: &str) -> bool {
    let is_named_id = segment.starts_with('$') && segment.to_ascii_lowercase().ends_with("id");
    path::starred(segment).contains(['<', '>', '{', '}'])
        || is_named_id
        || matches!(segment, "%s" | "%d")
}

/// Tries the pattern on a path that is made from the pattern itself.
fn unmatchable(text: &str, matching: Matching) -> Option<Slip> {
    let pattern = Pattern::parse(text).ok()?;
    let example = format!("/{}", text.trim_start_matches('/').replace('*', "x"));
    let Ok(normalized) = NormalizedPath::read(&example) else {
        let cause = "matches nothing: a request with a dot segment, a backslash or a control character is refused anyway";
        return slip(cause, None);
    };
    if matching == Matching::AsWritten || pattern.covers(&normalized) {
        return None;
    }
    let cause =
        "matches nothing: paths are compared with their escapes undone and without `;parameters`";
    let spelling = NormalizedPath::read(text).ok();
    slip(cause, spelling.map(|path| path.as_str().to_owned()))
}

/// `$metadata`, `Users(1)` and `report.*` are real paths and patterns, so their marks alone do not count.
fn is_regex(text: &str) -> bool {
    let marks = ["^", "/.*", ".+", "\\", "|", "]+", "]*", "/[", "(.", "/("];
    text.ends_with('$') || marks.iter().any(|mark| text.contains(mark))
}

fn from_regex(text: &str) -> Option<String> {
    if text.contains('|') {
        return None;
    }
    let path = text.replace("[^/]", "[x]").replace("\\/", "/");
    let path = path.replace("/^", "").replace(['^', '$'], "");
    let segments = path
        .split('/')
        .map(|segment| match segment.trim_matches(['(', ')']) {
            ".*" | ".+" => "**",
            _ => segment,
        });
    let path = segments.collect::<Vec<_>>().join("/");
    Some(with_stars(&path, |segment| {
        segment.contains(['\\', '[', '(', '+'])
    }))
}

fn with_stars(path: &str, is_variable: impl Fn(&str) -> bool) -> String {
    let segments = path
        .split('/')
        .map(|segment| if is_variable(segment) { "*" } else { segment });
    segments.collect::<Vec<_>>().join("/")
}
