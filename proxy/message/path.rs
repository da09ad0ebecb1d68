//! Paths are forwarded raw, so rules must hold however a vendor reads them.
//!
//! A rule that grants (`allow`) matches the path as it is written. A rule that forbids or redirects
//! (never cache, login) matches every spelling that a lenient vendor would take for the same path.

use percent_encoding::{percent_decode, percent_decode_str};
use std::borrow::Cow;

/// Layers of percent-encoding that are looked through. A path with more is refused.
const MAX_LAYERS: usize = 3;

/// A path in its most lenient reading: decoded, in lower case, without `;parameters`.
#[derive(Clone, Debug)]
pub struct NormalizedPath<'a>(Cow<'a, str>);

impl<'a> NormalizedPath<'a> {
    /// Fails, saying what it found, if the path could lead somewhere other than it seems to.
    pub fn read(raw: &'a str) -> Result<NormalizedPath<'a>, &'static str> {
        // Most paths are in this form already, and are not copied.
        let plain =
            |b: u8| b.is_ascii_lowercase() || b.is_ascii_digit() || matches!(b, b'/' | b'-' | b'_');
        if raw.bytes().all(plain) && !raw.contains("//") {
            return Ok(NormalizedPath(raw.trim_end_matches('/').into()));
        }
        let bytes = decode_every_layer(raw)?;
        check_characters(&bytes)?;
        let mut path = String::new();
        for segment in String::from_utf8_lossy(&bytes).split('/') {
            if segment
                .split([';', '?', '#'])
                .any(|part| matches!(part.trim(), "." | ".."))
            {
                return Err("a dot segment");
            }
            let name = segment
                .split([';', '?', '#'])
                .next()
                .unwrap_or_default()
                .trim();
            if !name.is_empty() {
                path.push('/');
                path.push_str(&name.to_lowercase());
            }
        }
        Ok(NormalizedPath(path.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn into_owned(self) -> NormalizedPath<'static> {
        NormalizedPath(self.0.into_owned().into())
    }
}

fn decode_every_layer(raw: &str) -> Result<Vec<u8>, &'static str> {
    let mut bytes = raw.as_bytes().to_vec();
    for _ in 0..=MAX_LAYERS {
        match Cow::from(percent_decode(&bytes)) {
            Cow::Borrowed(_) => return Ok(bytes),
            Cow::Owned(decoded) => bytes = decoded,
        }
    }
    Err("too many layers of percent-encoding")
}

/// Refuses what some vendors would read as a slash, a dot or the end of the path.
fn check_characters(decoded: &[u8]) -> Result<(), &'static str> {
    if decoded.contains(&b'\\') {
        return Err("a backslash");
    }
    if decoded.iter().any(u8::is_ascii_control) {
        return Err("a control character");
    }
    // Such as `%u002e` for a dot.
    let is_wide_escape = |six: &[u8]| {
        six[..2].eq_ignore_ascii_case(b"%u") && six[2..].iter().all(u8::is_ascii_hexdigit)
    };
    // UTF-8 in more bytes than it needs, such as `%c0%ae` for a dot.
    let is_overlong = |two: &[u8]| {
        matches!(
            two,
            [0xC0 | 0xC1, 0x80..=0xBF] | [0xE0, 0x80..=0x9F] | [0xF0, 0x80..=0x8F]
        )
    };
    if decoded.windows(6).any(is_wide_escape) || decoded.windows(2).any(is_overlong) {
        return Err("a non-standard escape");
    }
    Ok(())
}

/// A path pattern: `*` stands for anything within a segment, `**` for any number of segments.
/// `:id` and `{id}`, as API manuals write them, stand for what `*` does.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    segments: Vec<Segment>,
}

#[derive(Clone, Debug, PartialEq)]
enum Segment {
    /// `**`.
    Many,
    /// One segment, which may hold `*`: as it is written, and in lower case.
    One { exact: String, lower: String },
}

impl Segment {
    fn parse(text: &str) -> Result<Segment, String> {
        if text == "**" {
            return Ok(Segment::Many);
        }
        if text.contains("**") {
            return Err("`**` must be a whole segment, as in `/users/**`".to_owned());
        }
        let exact = percent_decode_str(&starred(text))
            .decode_utf8_lossy()
            .into_owned();
        let lower = exact.to_lowercase();
        Ok(Segment::One { exact, lower })
    }
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Pattern, String> {
        if text.contains(['?', '#']) {
            return Err("a pattern covers only the path, so it cannot hold `?` or `#`".into());
        }
        let segments = segments(text).map(Segment::parse);
        Ok(Pattern {
            segments: segments.collect::<Result<_, _>>()?,
        })
    }

    /// The normalized path up to the first wildcard, and whether there is none.
    pub fn literal_start(&self) -> (String, bool) {
        let mut path = String::new();
        for segment in &self.segments {
            let Segment::One { lower, .. } = segment else {
                return (path, false);
            };
            path.push('/');
            if let Some((start, _)) = lower.split_once('*') {
                return (path + start, false);
            }
            path.push_str(lower);
        }
        (path, true)
    }

    /// For rules that grant. Case counts, and an encoded slash stays inside its segment.
    pub fn grants(&self, raw: &str) -> bool {
        self.matches(segments(raw), |exact, _, segment| {
            // A segment such as `;x` or `%2F` vanishes at some vendors, which shifts the ones after it.
            let segment = percent_decode_str(segment).decode_utf8_lossy();
            let may_vanish =
                segment.starts_with(';') || segment.trim_matches(['/', ' ']).is_empty();
            !may_vanish && glob(exact, &segment)
        })
    }

    /// For rules that restrict. A format suffix such as `.json` does not escape them either.
    pub fn covers(&self, path: &NormalizedPath) -> bool {
        self.matches(segments(&path.0), |_, lower, segment| {
            let one = |name: &str| glob(lower, name);
            one(segment)
                || segment.split_once('.').is_some_and(|(stem, _)| one(stem))
                || segment.rsplit_once('.').is_some_and(|(stem, _)| one(stem))
        })
    }

    /// `same` gets a segment of the pattern as written, the same in lower case, and a segment of the path.
    fn matches<'a>(
        &self,
        path: impl Iterator<Item = &'a str> + Clone,
        same: impl Fn(&str, &str, &str) -> bool,
    ) -> bool {
        wildcard(
            &self.segments,
            path,
            |segment| *segment == Segment::Many,
            |pattern, segment| matches!(pattern, Segment::One { exact, lower } if same(exact, lower, segment)),
        )
    }
}

/// `segment` with `*` in place of a leading `:name` and of each `{name}`.
pub fn starred(segment: &str) -> String {
    let mut starred = String::new();
    let mut rest = segment;
    if let Some(after) = rest.strip_prefix(':').and_then(after_name) {
        starred.push('*');
        rest = after;
    }
    while let Some((before, inside)) = rest.split_once('{') {
        starred.push_str(before);
        let after = after_name(inside).and_then(|after| after.strip_prefix('}'));
        starred.push(if after.is_some() { '*' } else { '{' });
        rest = after.unwrap_or(inside);
    }
    starred + rest
}

/// What follows the name that `text` starts with, if it starts with one.
fn after_name(text: &str) -> Option<&str> {
    if !text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
        return None;
    }
    Some(text.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-')))
}

fn segments(path: &str) -> impl Iterator<Item = &str> + Clone {
    path.split('/').filter(|segment| !segment.is_empty())
}

/// Whether `text` matches `pattern`, in which `*` stands for any run of characters.
pub fn glob(pattern: &str, text: &str) -> bool {
    wildcard(
        pattern.as_bytes(),
        text.bytes(),
        |byte| *byte == b'*',
        |a, b| *a == b,
    )
}

/// Matches `input` against a pattern with stars. On a mismatch it goes back only to the latest star, and lets
/// that take one more item. So the time is at most the length of the pattern times that of the input.
fn wildcard<P, I: Iterator + Clone>(
    pattern: &[P],
    mut input: I,
    is_star: impl Fn(&P) -> bool,
    same: impl Fn(&P, I::Item) -> bool,
) -> bool {
    let mut at = 0;
    let mut star: Option<(usize, I)> = None;
    loop {
        if pattern.get(at).is_some_and(&is_star) {
            at += 1;
            if at == pattern.len() {
                return true;
            }
            star = Some((at, input.clone()));
            continue;
        }
        let Some(item) = input.next() else {
            return at == pattern.len();
        };
        if pattern.get(at).is_some_and(|expected| same(expected, item)) {
            at += 1;
        } else if let Some((after, resume)) = &mut star {
            resume.next();
            at = *after;
            input = resume.clone();
        } else {
            return false;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_paths_that_may_lead_elsewhere() {
        for path in [
            "/a/../b",
            "/a/./b",
            "/a/%2e%2E/b",
            "/a/.%2e",
            "/a%2F..%2Fb",
            "/a/..;x/b",
            "/a/x;../b",
            "/a/%252e%252e/b",
            "/a\\b",
            "/a%5cb",
            "/a/%00",
            "/a/..%20/b",
            "/a/%c0%ae%c0%ae/b",
            "/a/%u002e%u002e/b",
            "/%25252525252e",
        ] {
            assert!(NormalizedPath::read(path).is_err(), "{path}");
        }
        for path in [
            "/Lab%20Printers",
            "/10.0.0.0%2F24",
            "/a..b/.well-known/x.json",
            "/100%",
            "/caf%C3%A9",
            "/50%25up",
        ] {
            assert!(NormalizedPath::read(path).is_ok(), "{path}");
        }
    }

    #[test]
    fn restrictions_cover_every_spelling() {
        let pattern = Pattern::parse("/oauth/token").unwrap();
        for path in [
            "/oauth/token/",
            "//oauth//token",
            "/OAuth/%74oken",
            "/oauth/token.json",
            "/oauth;a/token;b",
            "/oauth%2ftoken",
        ] {
            assert!(
                pattern.covers(&NormalizedPath::read(path).unwrap()),
                "{path}"
            );
        }
        assert!(!pattern.covers(&NormalizedPath::read("/oauth/tokens").unwrap()));
    }

    #[test]
    fn grants_are_literal() {
        for (pattern, path, expected) in [
            ("/a/**", "/a", true),
            ("/a/**/z", "/a/b/z/c/z", true),
            ("/a/**/z", "/a/z/c", false),
            ("/a/*", "/a/b/c", false),
            ("/a/*", "/a/10.0.0.0%2F24", true),
            ("/a/*/b", "/a/;x/b", false),
            ("/a/Lab Printers", "/a/Lab%20Printers", true),
            ("/a/web-*", "/a/web-1", true),
            ("/a/b", "/a/B", false),
            ("/a/**", "/ab", false),
            ("/a/:id/b", "/a/7/b", true),
            ("/a/{user_id}/b", "/a/7/b", true),
            ("/a/{id}", "/a/7/b", false),
            ("/a/:id.json", "/a/7.json", true),
            ("/a/{name}:cancel", "/a/7:cancel", true),
            ("/a/b:cancel", "/a/b:start", false),
            ("/a/::1", "/a/7", false),
            ("/a/%3Aid", "/a/7", false),
        ] {
            assert_eq!(
                Pattern::parse(pattern).unwrap().grants(path),
                expected,
                "{pattern} {path}"
            );
        }
    }
}
