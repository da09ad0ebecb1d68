//! One spelling for all the targets that mean the same to a vendor. It goes into keys, and never to the vendor. No I/O.

use crate::config::{Lists, Paging};
use crate::message::query;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use std::borrow::Cow;

/// These mean something else when they are not escaped, or cannot stand in a target.
const ESCAPED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'#')
    .add(b'%')
    .add(b'&')
    .add(b'+')
    .add(b';')
    .add(b'=');

/// Parameters are sorted by name, and lose needless escapes, their aliases and default values.
///
/// The default values are the first page's position and `lists.default_page_size`. With
/// `lists.ignores_trailing_slash`, the path also loses a slash at its end. Without `lists.paging`, the
/// target stays as it is.
pub fn canonical<'a>(config: &Lists, target: &'a str) -> Cow<'a, str> {
    if config.paging == Paging::None {
        return target.into();
    }
    let mut path = query::path_of(target);
    if config.ignores_trailing_slash && path.len() > 1 {
        path = path.strip_suffix('/').unwrap_or(path);
    }
    if !target.contains('?') {
        return path.into();
    }
    let mut pairs: Vec<(String, String)> = Vec::new();
    for (_, pair) in query::pairs(target) {
        let (name, value) = pair.split_at(pair.find('=').unwrap_or(pair.len()));
        let name = respelled(name);
        let name = real_name(config, &name).unwrap_or(&name).to_owned();
        // Which of two positions or sizes counts is the vendor's to say.
        if config.is_paging_param(&name) && pairs.iter().any(|(earlier, _)| *earlier == name) {
            return target.into();
        }
        pairs.push((name, respelled(value)));
    }
    pairs.retain(|(name, value)| !is_default(config, name, value));
    // The values of one name keep their order, which may matter.
    pairs.sort_by(|one, other| one.0.cmp(&other.0));
    let mut canonical = path.to_owned();
    for (name, value) in pairs {
        query::push_raw(&mut canonical, &(name + &value));
    }
    canonical.into()
}

/// `text` with only the escapes that it needs. A bare `+`, `;` or `=` stays bare, since it may have a meaning so.
fn respelled(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for piece in text.split_inclusive(['+', ';', '=']) {
        let plain = piece.trim_end_matches(['+', ';', '=']);
        let bytes: Cow<[u8]> = percent_decode_str(plain).into();
        out.extend(percent_encode(&bytes, ESCAPED));
        out += &piece[plain.len()..];
    }
    out
}

fn real_name<'a>(config: &'a Lists, alias: &str) -> Option<&'a str> {
    let is_among = |aliases: &[String]| aliases.iter().any(|name| name == alias);
    if is_among(&config.position_aliases) {
        config.position_param.as_deref()
    } else if is_among(&config.size_aliases) {
        config.size_param.as_deref()
    } else {
        None
    }
}

/// Whether the vendor would take this value if the parameter were left out. `value` starts with its `=`.
fn is_default(config: &Lists, name: &str, value: &str) -> bool {
    let is_size = config.size_param.as_deref() == Some(name);
    let is_position = config.position_param.as_deref() == Some(name);
    // Some vendors page only when they are given a position.
    let first_is_default = config.is_positional() && !config.position_on_first_page;
    let default = if is_size {
        config.default_size()
    } else if is_position && first_is_default {
        Some(config.first_position())
    } else {
        None
    };
    default.is_some_and(|default| value == format!("={default}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(target: &str) -> String {
        let table = "paging = 'page'\nposition_param = 'page'\nsize_param = 'per_page'\ndefault_page_size = 30\n\
                     position_aliases = ['page[number]']\nsize_aliases = ['page[size]']\nignores_trailing_slash = true";
        canonical(&toml::from_str(table).unwrap(), target).into_owned()
    }

    #[test]
    fn targets_that_mean_the_same_have_one_key() {
        for (one, other) in [
            (
                "/a?page=2&per_page=100",
                "/a/?page%5bsize%5D=100&page[number]=2",
            ),
            ("/a", "/a?page=1&per_page=30"),
            (
                "/a?filter[id]=1,2&q=%C3%A9",
                "/a?q=%c3%a9&&filter%5Bid%5D=1%2C2",
            ),
        ] {
            assert_eq!(key(one), key(other), "{one} and {other}");
        }
    }

    #[test]
    fn targets_that_may_differ_have_two() {
        for (one, other) in [
            ("/a?q=x+y", "/a?q=x%2By"),
            ("/a?q=x&r=y", "/a?q=x%26r%3Dy"),
            ("/a?q=x;y", "/a?q=x%3By"),
            ("/a?q=%2541", "/a?q=%41"),
            ("/a?q", "/a?q="),
            ("/a?id=1&id=2", "/a?id=2&id=1"),
            ("/a?page=1&page[number]=2", "/a?page=2"),
            ("/a?q=%FF", "/a?q=%FE"),
        ] {
            assert_ne!(key(one), key(other), "{one} and {other}");
        }
    }
}
