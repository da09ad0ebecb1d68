//! Finds a window's limit, what remains of it and its reset, in the value of a rate header.
//!
//! | Form | Example |
//! |---|---|
//! | Alone | `2`, `2.0`, or any time that [`super::time`] reads |
//! | With its window | `100;w=3600`, or `100, 10;w=1, 100;w=3600` |
//! | Named | `limit=100, remaining=2, reset=600` |
//! | A structured field's parameters | `"hour";q=100;w=3600` and `"hour";r=2;t=600` |
//!
//! A figure is found as a part of the text, so that a cached reply can have just that part replaced.
//! A library for structured fields gives no such places, and refuses some of these forms.

use super::time;
use crate::message::fields::{parameter, split_unquoted};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Figure {
    Limit,
    Remaining,
    Reset,
}

/// Which of a header's windows is meant, where it speaks of several.
#[derive(Clone, Copy)]
pub struct WantedWindow<'a> {
    pub period: Duration,
    /// `RateLimit-Policy`, which gives each named window's period.
    pub policies: &'a str,
}

impl Figure {
    /// Its name in a list, and as a parameter.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Figure::Limit => ("limit", "q"),
            Figure::Remaining => ("remaining", "r"),
            Figure::Reset => ("reset", "t"),
        }
    }

    /// The part of `text` that holds this figure. It may yet prove to be no number or time.
    pub fn find<'a>(self, text: &'a str, meant: WantedWindow) -> Option<&'a str> {
        let is_alone = !text.contains([',', ';', '=']);
        // A date has a comma of its own.
        let is_one_time = || self == Figure::Reset && time::parse(text).is_some();
        if is_alone || is_one_time() {
            return Some(text);
        }
        let (name, short_name) = self.names();
        if let Some(value) = named(members(text), name) {
            return Some(value);
        }
        let member = meant.among(text)?;
        named(parts(member), short_name).or(parts(member).next())
    }
}

impl WantedWindow<'_> {
    /// The member of the list `text` that is about the window which is meant.
    fn among(self, text: &str) -> Option<&str> {
        let seconds = |member, name| named(parts(member), name)?.parse::<u64>().ok();
        let period = self.period.as_secs();
        if let Some(member) = members(text).find(|member| seconds(member, "w") == Some(period)) {
            return Some(member);
        }
        // A proxy on the way may have repeated the header.
        let first = members(text).next()?;
        if members(text).all(|member| member == first) {
            return Some(first);
        }
        let is_policy =
            |policy: &&str| named(parts(policy), "w").is_some_and(|w| w.parse() == Ok(period));
        if let Some(policy) = members(self.policies).find(is_policy) {
            return members(text).find(|member| parts(member).next() == parts(policy).next());
        }
        // With nothing else to go by, it is the member whose reset is furthest off and yet within the period.
        let resets = members(text).filter_map(|member| Some((seconds(member, "t")?, member)));
        let (_, member) = resets.filter(|(reset, _)| *reset <= period).max()?;
        Some(member)
    }
}

fn members(text: &str) -> impl Iterator<Item = &str> {
    split_unquoted(text, ',').map(str::trim)
}

fn parts(member: &str) -> impl Iterator<Item = &str> {
    split_unquoted(member, ';').map(str::trim)
}

fn named<'a>(pairs: impl Iterator<Item = &'a str>, wanted: &str) -> Option<&'a str> {
    let mut pairs = pairs.map(parameter);
    pairs.find(|(name, _)| name.eq_ignore_ascii_case(wanted))?.1
}

/// A number of calls. A fraction is rounded down, and a negative number counts as zero.
pub fn count(text: &str) -> Option<u32> {
    let number: f64 = text.parse().ok()?;
    number.is_finite().then_some(number as u32)
}

/// `text` with `new` in place of `part`, which [`Figure::find`] has found in it.
pub fn replace(text: &str, part: &str, new: &str) -> Option<String> {
    let start = part.as_ptr().addr().checked_sub(text.as_ptr().addr())?;
    Some([text.get(..start)?, new, text.get(start + part.len()..)?].concat())
}
