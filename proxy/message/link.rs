//! The `Link` header (RFC 8288).

use super::fields::{parameter, split_unquoted};
use http::{HeaderMap, header};

#[derive(Debug, PartialEq)]
pub struct Link<'a> {
    pub target: &'a str,
    /// Everything after the closing `>`, as it was sent.
    pub parameters: &'a str,
}

impl Link<'_> {
    fn parameter(&self, wanted: &str) -> Option<&str> {
        let mut parameters = split_unquoted(self.parameters, ';').map(parameter);
        let (_, value) = parameters.find(|(name, _)| name.eq_ignore_ascii_case(wanted))?;
        value
    }

    /// Only the first `rel` counts (section 3.3), and an `anchor` makes it a link from something else.
    pub fn is(&self, relation: &str) -> bool {
        let relations = self.parameter("rel").unwrap_or_default().trim_matches('\'');
        if self
            .parameter("anchor")
            .is_some_and(|anchor| !anchor.is_empty())
        {
            return false;
        }
        relations
            .split_ascii_whitespace()
            .any(|given| given.eq_ignore_ascii_case(relation))
    }

    pub fn is_paging(&self) -> bool {
        ["next", "prev", "previous", "first", "last"]
            .iter()
            .any(|relation| self.is(relation))
    }
}

/// The links of one header line, or `None` if it is not a list of links.
pub fn parse(line: &str) -> Option<Vec<Link<'_>>> {
    let mut links = Vec::new();
    let mut rest = line;
    loop {
        rest = rest.trim_start_matches([' ', '\t', ',']);
        if rest.is_empty() {
            return Some(links);
        }
        let (target, after) = rest.strip_prefix('<')?.split_once('>')?;
        let parameters = split_unquoted(after, ',').next().unwrap_or_default();
        links.push(Link {
            target: target.trim(),
            parameters: parameters.trim_end(),
        });
        rest = &after[parameters.len()..];
    }
}

/// The links of every line that can be read.
pub fn all(headers: &HeaderMap) -> impl Iterator<Item = Link<'_>> {
    headers
        .get_all(header::LINK)
        .into_iter()
        .filter_map(|line| parse(line.to_str().ok()?))
        .flatten()
}

/// A `Link` line that cannot be parsed, and that may name the next page.
#[derive(Debug, PartialEq)]
pub struct UnreadableLink;

/// The target of `rel="next"`. A line that cannot be read may hide that link, so it is not passed over.
pub fn next(headers: &HeaderMap) -> Result<Option<String>, UnreadableLink> {
    let mut outcome = Ok(None);
    for line in headers.get_all(header::LINK) {
        let line = String::from_utf8_lossy(line.as_bytes());
        let links = parse(&line);
        if let Some(link) = links.iter().flatten().find(|link| link.is("next")) {
            return Ok(Some(link.target.to_owned()));
        }
        // A quote that is never closed swallows the links after it.
        let has_open_quote = |link: &Link| link.parameters.matches('"').count() % 2 == 1;
        let is_broken = links.is_none_or(|links| links.iter().any(has_open_quote));
        if is_broken && line.to_ascii_lowercase().contains("next") {
            outcome = Err(UnreadableLink);
        }
    }
    outcome
}

/// Splits a URL reference into its authority, if it has one, and what follows that.
pub fn split_authority(reference: &str) -> (Option<&str>, &str) {
    let Some(rest) = after_double_slash(reference) else {
        return (None, reference);
    };
    let end = rest.find(['/', '?', '#']).unwrap_or(rest.len());
    let (authority, tail) = rest.split_at(end);
    (Some(authority), tail)
}

/// What follows `scheme://` or `//`, if `reference` starts with either.
fn after_double_slash(reference: &str) -> Option<&str> {
    // Nearly all references are paths, which need not be searched.
    if reference.starts_with('/') {
        return reference.strip_prefix("//");
    }
    let (scheme, rest) = reference.split_once("://")?;
    let is_scheme = scheme
        .bytes()
        .all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b));
    if is_scheme { Some(rest) } else { None }
}

/// The path and query that `reference` means when it is found at `base`. Any host is left out.
pub fn resolve(base: &str, reference: &str) -> Option<String> {
    let base = url::Url::parse(&format!("http://origin{base}")).ok()?;
    let url = base
        .join(reference)
        .ok()
        .filter(|url| url.path().starts_with('/'))?;
    Some(url[url::Position::BeforePath..url::Position::AfterQuery].to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next_of(lines: &[&'static str]) -> Result<Option<String>, UnreadableLink> {
        next(
            &lines
                .iter()
                .map(|line| (header::LINK, http::HeaderValue::from_static(line)))
                .collect(),
        )
    }

    #[test]
    fn finds_next_in_every_spelling() {
        for (lines, target) in [
            (&["</a>; rel=\"prev\"", "</b>; rel=\"next\""][..], "/b"),
            (&["</a?x=1,2;3>; rel=next, </z>; rel=last"], "/a?x=1,2;3"),
            (
                &["</a>; title=\"x, <y>; rel=next\"; rel=prev,</b>;REL = \"Last NEXT\""],
                "/b",
            ),
            (
                &["</a>; title=\"q\\\", \"; rel=up, , <?p=2>; rel=next"],
                "?p=2",
            ),
            (
                &["</a>; rel=prev; rel=next, </c>; anchor=\"#x\"; rel=next, </b>; rel=next"],
                "/b",
            ),
        ] {
            assert_eq!(next_of(lines), Ok(Some(target.into())), "{lines:?}");
        }
        assert_eq!(next_of(&["</a>; rel=\"next-archive\""]), Ok(None));
    }

    #[test]
    fn a_broken_line_that_may_hide_next_is_not_the_end_of_the_list() {
        assert_eq!(next_of(&["/b; rel=next"]), Err(UnreadableLink));
        assert_eq!(
            next_of(&["</a>; rel=\"prev, </b>; rel=\"next\""]),
            Err(UnreadableLink)
        );
    }

    #[test]
    fn resolving_keeps_only_path_and_query() {
        for (reference, expected) in [
            ("http://elsewhere.example/v2/u?page=2#top", "/v2/u?page=2"),
            ("//elsewhere.example/x", "/x"),
            ("?filter[a]=b%2Fc", "/v2/users?filter[a]=b%2Fc"),
            ("groups?o=1", "/v2/groups?o=1"),
        ] {
            assert_eq!(
                resolve("/v2/users?page=1", reference).as_deref(),
                Some(expected)
            );
        }
        assert_eq!(resolve("/v2/users", "mailto:x"), None);
    }
}
